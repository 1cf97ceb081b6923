//! Fields, conditions and templates against whole results, on random specs.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use fastrand::Rng;
use p3_capture::{LinkType, Packet};
use p3_compiler::{Compiler, MemorySources};
use p3_engine::{Batch, Parser};
use p3_query::{Lines, Names, Prepared, Query, Scope, Style, WholeJson, Work};
use p3_tables::{Parsed, RegisterValue, Setup, Status};
use p3_testkit::specs;

/// A packet's fields, as text.
type Fields = BTreeMap<String, String>;

fn parser(text: &str) -> Arc<Parser> {
    let build = Compiler::new().build("s.p3", &MemorySources::single("s.p3", text));
    Parser::new(build.release().unwrap().clone()).into()
}

fn names(parser: &Parser) -> Names<'_> {
    Names { release: parser.release(), header_fields: &[], scope: Scope::Packets }
}

/// The number and the fields of each packet that passes, the same with and without machine code.
fn answers(parser: &Arc<Parser>, query: &Query, packets: &[Packet<'_>]) -> Vec<(u64, Fields)> {
    let prepared = Prepared::new(query, parser, names(parser), &[Setup::default()]).unwrap();
    let (prepared, mut work) = (prepared.strictly().unwrap(), Work::default());
    let mut run = || -> Vec<(u64, Fields)> {
        let fields = |answer: p3_query::Answer<'_>| {
            (answer.number(), answer.fields().map(|(name, text, _)| (name.into(), text)).collect())
        };
        prepared.run(0, packets, 0, usize::MAX, &mut work).map(fields).collect()
    };
    let walked = run();
    prepared.compile();
    assert_eq!(run(), walked);
    walked
}

/// The number that a value was printed from, in whichever format.
fn number(text: &str) -> RegisterValue {
    let wide = |n: u128| RegisterValue::from_words([n as u64, (n >> 64) as u64]);
    let ipv4 = text.parse::<Ipv4Addr>().map(|address| wide(address.to_bits().into()));
    let ipv6 = || text.parse::<Ipv6Addr>().map(|address| wide(address.to_bits()));
    let mac = || format!("0x{}", text.replace(':', "")).parse();
    text.parse().or(ipv4).or_else(|_| ipv6()).or_else(|_| mac()).unwrap()
}

/// Holds a packet's fields to its whole result. Returns how many registers it has.
fn check_fields(fields: &Fields, parsed: &Parsed, registers: &[String]) -> usize {
    let get = |name: &str| fields.get(name).map(String::as_str);
    assert_eq!(get("status"), Some(parsed.status.name()));
    assert_eq!(get("reason"), parsed.reason.as_deref());
    assert_eq!(get("next_header"), parsed.next_header.as_deref());
    assert_eq!(fields["offset"], parsed.offset.to_string());
    let path: Vec<_> = parsed.layers.iter().map(|layer| layer.layer.as_str()).collect();
    assert_eq!(get("layers").unwrap_or_default(), path.join(":"));
    let mut innermost = BTreeMap::new();
    for name in registers {
        let (layer, register) = name.split_once('.').unwrap();
        let recorded = parsed.layers.iter().find(|own| own.layer == layer);
        match (recorded.and_then(|own| own.register(register)), get(name)) {
            (Some(whole), Some(text)) => assert_eq!(*whole, number(text), "{name}"),
            (Some(whole), None) => assert_eq!(*whole, 0.into(), "{name} is left out"),
            (None, Some(_)) => assert_eq!(parsed.status, Status::Truncated, "{name} is made up"),
            (None, None) => {}
        }
        let last: &mut Option<&str> = innermost.entry(register).or_default();
        *last = get(name).or(*last);
    }
    innermost
        .into_iter()
        .for_each(|(register, last)| assert_eq!(get(register), last, "{register}"));
    registers.iter().filter(|name| fields.contains_key(*name)).count()
}

type Meaning = Box<dyn Fn(&Fields) -> bool>;

/// A condition on `names` with values from `all`, and what it means.
fn condition(
    random: &mut Rng,
    names: &[String],
    all: &[(u64, Fields)],
    depth: u8,
) -> (String, Meaning) {
    let name = random.choice(names).unwrap().clone();
    let mut seen = || {
        let values = all.iter().filter_map(|(_, fields)| fields.get(&name));
        random.choice(values.collect::<Vec<_>>()).map(|text| number(text)).unwrap_or_default()
    };
    let mut bounds = [seen(), seen(), seen()];
    bounds[1..].sort();
    let [one, low, high] = bounds;
    let key = name.clone();
    let value = move |fields: &Fields| fields.get(&key).map(|text| number(text));
    match random.u8(if depth == 0 { 3 } else { 0 }..10) {
        0..3 => {
            let [(a, left), (b, right)] =
                [(); 2].map(|()| condition(random, names, all, depth - 1));
            match random.bool() {
                true => (format!("({a} && {b})"), Box::new(move |f| left(f) && right(f))),
                false => (format!("!({a} or {b})"), Box::new(move |f| !(left(f) || right(f)))),
            }
        }
        3 => (name, Box::new(move |f| value(f).is_some())),
        4 => (format!("{name} != {one}"), Box::new(move |f| value(f).is_some_and(|v| v != one))),
        5 => (format!("{name} < {one}"), Box::new(move |f| value(f).is_some_and(|v| v < one))),
        6 => (format!("{one} <= {name}"), Box::new(move |f| value(f).is_some_and(|v| v >= one))),
        7 if name != "packet" => {
            let low_bits = |v: &RegisterValue| v.words().first().unwrap_or(&0) >> 1 & 7;
            let text = format!("{name}[3:1] == {}", low_bits(&one));
            (text, Box::new(move |f| value(f).is_some_and(|v| low_bits(&v) == low_bits(&one))))
        }
        8 => ("status in {truncated, rejected}".into(), {
            Box::new(|f| ["truncated", "rejected"].contains(&f["status"].as_str()))
        }),
        _ => (format!("{name} in {{{low}..{high}, {one}}}"), {
            Box::new(move |f| value(f).is_some_and(|v| v == one || low <= v && v <= high))
        }),
    }
}

#[test]
fn fields_conditions_and_templates_agree_with_whole_results() {
    let (mut values, mut verdicts) = (0, [0; 2]);
    for seed in 0..120 {
        let (mut random, parser) = (Rng::with_seed(seed), parser(&specs::random(seed)));
        let bytes: Vec<_> = (0..70).map(|_| specs::packet(&mut random)).collect();
        let packets: Vec<_> =
            bytes.iter().map(|data| Packet::new(LinkType::ETHERNET, data)).collect();
        let registers = names(&parser).registers();
        let mut numbers = ["packet", "length", "offset"].map(String::from).to_vec();
        numbers.extend(
            registers
                .iter()
                .flat_map(|name| [name, name.split_once('.').unwrap().1].map(String::from)),
        );
        let words = ["status", "reason", "next_header", "layers"].map(String::from);
        let all = answers(
            &parser,
            &Query::new(&[&numbers[..], &words].concat(), None).unwrap(),
            &packets,
        );

        let (templates, mut batch) = (WholeJson::new(&parser, Scope::Packets), Batch::new());
        for (result, (number, fields)) in parser.parse(&packets, &mut batch).zip(&all) {
            let (parsed, mut line) = (result.to_parsed(), Vec::new());
            values += check_fields(fields, &parsed, &registers);
            templates.open(&mut line, *number, result);
            let expected =
                format!(r#"{{"packet":{number},{}"#, &serde_json::to_string(&parsed).unwrap()[1..]);
            assert_eq!(String::from_utf8(line).unwrap() + "}", expected);
        }
        for _ in 0..4 {
            let (text, holds) = condition(&mut random, &numbers, &all, 3);
            let passed = answers(&parser, &Query::new(&["offset"], Some(&text)).unwrap(), &packets);
            let brief = |(number, fields): &(u64, Fields)| (*number, fields["offset"].clone());
            let expected = all.iter().filter(|(_, fields)| holds(fields)).map(brief);
            assert_eq!(
                Vec::from_iter(passed.iter().map(brief)),
                Vec::from_iter(expected),
                "{seed}: {text}"
            );
            verdicts = [verdicts[0] + passed.len(), verdicts[1] + all.len() - passed.len()];
        }
    }
    assert!(values > 5000 && verdicts.iter().all(|&count| count > 5000), "{values} {verdicts:?}");
}

#[test]
fn a_mangled_condition_is_refused_or_runs() {
    let (mut random, parser) = (Rng::with_seed(1), parser(&specs::marked(7)));
    let text =
        b"!(packet[0:9][70:2] >= 0x10 or mark not in {1..3, 10.0.0.0/8, fe80::1}) && time < 1.5 \
        || status in [ok] && present(only.h) && only.mark[99:0] == 02:00:00:00:00:01";
    let (mut work, mut ran) = (Work::default(), 0);
    for _ in 0..5000 {
        let text = String::from_utf8_lossy(&p3_testkit::mangle(&mut random, text)).into_owned();
        let Ok(query) = Query::new(&["mark"], Some(&text)) else { continue };
        let Ok(prepared) = Prepared::new(&query, &parser, names(&parser), &[Setup::default()])
        else {
            continue;
        };
        let (packets, mut line) = ([Packet::new(LinkType::ETHERNET, &[1, 2])], Vec::new());
        let lines = Lines::new(Style::Json, query.fields());
        prepared
            .run(0, &packets, 0, 1, &mut work)
            .for_each(|answer| lines.write(answer, &mut line));
        assert!([&b""[..], b"{\"mark\":7}\n"].contains(&&line[..]));
        ran += 1;
    }
    assert!(ran > 200, "{ran}");
}
