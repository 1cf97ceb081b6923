use std::num::NonZeroU32;
use std::sync::Arc;

use fastrand::Rng;
use p3_engine::{Batch, Datum, Form, Origin, Parser, Pick, SelectError, Selector};
use p3_tables::model::{HeadIndex, Segment, Source};
use p3_tables::{Bits, Release, Setup};
use p3_testkit::frames::{self, Frame};
use p3_testkit::specs;

use crate::native::NATIVE;
use crate::{build_file, build_text, pick_model};

pub fn full() -> Arc<Parser> {
    Parser::new(build_file(p3_testkit::example("full.p3")).release().unwrap().clone()).into()
}

fn packet_bits(offset: u32, width: u32) -> Datum {
    Datum::Packet(Segment { source: Source::Packet, offset: Bits(offset), width: Bits(width) })
}

fn origin(layer: usize, head: u16, value: Datum, tag: u32) -> Origin {
    Origin { layer, head: HeadIndex(head), value, tag: NonZeroU32::new(tag).unwrap() }
}

/// The register `name` of every layer that has one. A tag is 1 more than the layer's place.
pub fn innermost(release: &Release, name: &str) -> Pick {
    let layers = release.layers().iter().map(|layer| layer.tables()).enumerate();
    let having = layers.filter(|(_, tables)| tables.registers().any(|found| found.1.name == name));
    let origins = having.flat_map(|(layer, tables)| {
        tables.indexed_heads().map(move |(head, _)| {
            origin(layer, head.0, Datum::Register(name.into()), layer as u32 + 1)
        })
    });
    Pick::Last(origins.collect())
}

/// `value` of every head for `protocol`, with the tag 1.
fn of_protocol(release: &Release, protocol: &str, value: Datum) -> Pick {
    let heads = release.layers().iter().enumerate().flat_map(|(place, layer)| {
        layer.tables().indexed_heads().map(move |(index, head)| (place, index, head))
    });
    let taking = heads.filter(|(.., head)| head.protocol == protocol);
    Pick::Last(taking.map(|(place, index, _)| origin(place, index.0, value.clone(), 1)).collect())
}

pub fn random_picks(random: &mut Rng, release: &Release) -> Vec<Pick> {
    // Picks from the first layers alone leave the later ones out of the plan.
    let layers = if random.bool() {
        release.layers().len()
    } else {
        random.usize(1..=release.layers().len())
    };
    let random_origin = |random: &mut Rng| {
        let layer = random.usize(..layers);
        let tables = release.layers()[layer].tables();
        let (head, _) = random.choice(Vec::from_iter(tables.indexed_heads()))?;
        let value = match random.u8(..8) {
            0 if random.bool() => Datum::Recorded,
            0 => Datum::Nothing,
            1 => packet_bits(random.u32(..80), random.u32(1..140)),
            2 => packet_bits(random.u32(..48), random.u32(1..20)),
            3 => packet_bits(8 * random.u32(..6), 8 * random.u32(1..4)),
            _ => Datum::Register(random.choice(Vec::from_iter(tables.registers()))?.1.name.clone()),
        };
        Some(origin(layer, head.0, value, random.u32(1..)))
    };
    let mut picks = Vec::new();
    for _ in 0..random.usize(1..6) {
        let count = random.usize(..4 * layers);
        picks.push(Pick::Last((0..count).filter_map(|_| random_origin(random)).collect()));
    }
    let outcomes = [Pick::Status, Pick::Reason, Pick::End, Pick::NextHeader];
    picks.extend(outcomes.into_iter().filter(|_| random.u8(..5) == 0));
    random.shuffle(&mut picks);
    picks
}

/// The rows for `packets` with each setup in turn, having checked every form against the model.
#[track_caller]
fn agreed_rows(
    parser: &Arc<Parser>,
    picks: &[Pick],
    setups: &[Setup],
    packets: &[Vec<u8>],
) -> Vec<Vec<u64>> {
    let (selector, mut batch) =
        (Selector::new(parser.clone(), picks, setups).unwrap(), Batch::new());
    let mut expected = Vec::new();
    for setup in setups {
        let start = parser.start(setup).unwrap();
        let results = packets.iter().zip(start.parse(packets, &mut batch));
        expected.extend(results.map(|(packet, result)| {
            pick_model::row(parser.release(), setup, picks, packet, result)
        }));
    }
    for form in [None, Some(Form::Branching), Some(Form::Shuffle)] {
        if let Some(form) = form {
            assert_eq!(selector.compile(), NATIVE);
            batch.force(form);
        }
        for (setup, expected) in expected.chunks(packets.len()).enumerate() {
            let mut rows = vec![!0; packets.len() * selector.words()];
            selector.run(setup, packets, &mut batch, &mut rows);
            for ((row, expected), packet) in
                rows.chunks(selector.words()).zip(expected).zip(packets)
            {
                assert_eq!(row, expected, "{form:?}, setup {setup}, {packet:02x?}, {picks:?}");
            }
        }
    }
    expected
}

#[test]
fn random_picks_agree_with_whole_results_and_the_model() {
    let (mut had, mut lacked) = (0, 0);
    for seed in 0..std::env::var("P3_SEEDS").map_or(150, |n| n.parse().unwrap()) {
        let mut random = Rng::with_seed(seed);
        let parser =
            Arc::new(Parser::new(build_text(&specs::random(seed)).release().unwrap().clone()));
        let mut setups = [(); 3].map(|()| Setup::default());
        setups[1].inputs.push(("port".into(), random.u64(..256).into()));
        setups[2].start = Some(format!("p{}", random.u8(..4)));
        let packets: Vec<_> = (0..60).map(|_| specs::packet(&mut random)).collect();
        for _ in 0..3 {
            let picks = random_picks(&mut random, parser.release());
            let rows = agreed_rows(&parser, &picks, &setups, &packets);
            if matches!(picks[0], Pick::Last(_)) {
                had += rows.iter().filter(|row| row[0] != 0).count();
                lacked += rows.iter().filter(|row| row[0] == 0).count();
            }
        }
    }
    assert!(had > 20_000 && lacked > 20_000, "{had} values were had, and {lacked} were not");
}

#[test]
fn every_cut_of_the_samples_agrees_with_the_model() {
    let parser = full();
    let cuts = |packet: Vec<u8>| (0..=packet.len()).map(move |end| packet[..end].to_vec());
    let packets: Vec<_> = frames::sample().into_iter().flat_map(cuts).collect();
    let mut picks = ["src", "dport", "vni", "label", "segment"]
        .map(|name| innermost(parser.release(), name))
        .to_vec();
    agreed_rows(&parser, &picks, &[Setup::default()], &packets);
    picks.extend([Pick::Status, Pick::Reason, Pick::End, Pick::NextHeader]);
    agreed_rows(&parser, &picks, &[Setup::default()], &packets);
}

#[test]
#[cfg(target_arch = "x86_64")]
fn the_shuffle_form_is_chosen_for_mixed_traffic_and_not_for_one_shape() {
    let parser = full();
    let picks = ["src", "dport"].map(|name| innermost(parser.release(), name));
    let selector = Selector::new(parser, &picks, &[Setup::default()]).unwrap();
    let can_shuffle = selector.compile() && std::is_x86_feature_detected!("avx2");
    let shuffled = |mut frame: Box<dyn FnMut() -> Frame>| {
        let (packets, mut batch) =
            (Vec::from_iter((0..256).map(|_| frame().ethernet().bytes)), Batch::new());
        let mut rows = vec![0; packets.len() * selector.words()];
        (0..10).for_each(|_| selector.run(0, &packets, &mut batch, &mut rows));
        batch.shuffled()
    };
    let (mut random, tcp) = (Rng::with_seed(1), || Frame::payload(0, 18).tcp(1, 2, 0));
    let mixed = move || {
        let ip = if random.bool() { tcp().ipv4(1, 2, 0) } else { tcp().ipv6(1, 2) };
        if random.bool() { ip.vlan(0x8100, 7) } else { ip }
    };
    assert_eq!(shuffled(Box::new(mixed)), if can_shuffle { 2560 } else { 0 });
    assert!(shuffled(Box::new(move || tcp().ipv4(1, 2, 0))) <= 64);
}

#[test]
fn a_cut_header_gives_its_fixed_fields_and_an_absent_option_is_absent() {
    let parser = full();
    let picks = [
        innermost(parser.release(), "dport"),
        of_protocol(parser.release(), "tcp", packet_bits(160, 8)),
        Pick::Status,
    ];
    let tcp = |options| Frame::payload(0, 18).tcp(1, 443, options).ipv4(1, 2, 0).ethernet().bytes;
    let packets =
        [tcp(3), tcp(0), tcp(3)[..55].to_vec(), tcp(3)[..54].to_vec(), tcp(3)[..53].to_vec()];
    let rows = agreed_rows(&parser, &picks, &[Setup::default()], &packets);
    let seen: Vec<_> = rows.iter().map(|row| (row[1], row[2], row[4])).collect();
    assert_eq!(seen, [(443, 1, 0), (443, 0, 0), (443, 1, 1), (443, 0, 1), (0, 0, 1)]);
}

#[test]
fn bad_picks_are_errors_and_bad_calls_do_no_harm() {
    let parser =
        Arc::new(Parser::new(build_text(&specs::large(2, 2, 7)).release().unwrap().clone()));
    let error =
        |origin| Selector::new(parser.clone(), &[Pick::Last(vec![origin])], &[]).unwrap_err();
    assert_eq!(error(origin(2, 0, Datum::Nothing, 1)), SelectError::UnknownLayer(2));
    assert_eq!(error(origin(1, 9, Datum::Nothing, 1)), SelectError::UnknownHead(1, HeadIndex(9)));
    assert_eq!(
        error(origin(0, 0, Datum::Register("x".into()), 1)).to_string(),
        "layer 0 has no register \"x\""
    );
    for (offset, width) in [(0, 0), (u32::MAX, 8), (8, u32::MAX)] {
        assert!(matches!(
            error(origin(0, 0, packet_bits(offset, width), 1)),
            SelectError::BadSegment(_)
        ));
    }
    let mut setup = Setup::default();
    setup.start = Some("unheard_of".into());
    assert!(matches!(Selector::new(parser.clone(), &[], &[setup]), Err(SelectError::Setup(_))));

    let run = |picks: &[Pick], setups: &[Setup], setup| {
        let (selector, mut rows) = (Selector::new(parser.clone(), picks, setups).unwrap(), [9; 3]);
        selector.compile();
        assert_eq!((selector.place(1).len(), selector.place(2).len()), (picks.len() / 2, 0));
        selector.run(setup, &[[0; 8]; 2], &mut Batch::new(), &mut rows);
        rows
    };
    assert_eq!(run(&[], &[Setup::default()], 0), [9; 3]);
    assert_eq!(run(&[Pick::End, Pick::End], &[Setup::default()], 0), [8, 8, 9]);
    assert_eq!(run(&[Pick::End, Pick::End], &[Setup::default()], 1), [0, 0, 9]);
    assert_eq!(run(&[Pick::End, Pick::End], &[], 0), [0, 0, 9]);
}

#[test]
fn a_selector_may_be_compiled_while_it_runs() {
    let (parser, packets) = (full(), frames::sample());
    let picks = [innermost(parser.release(), "dst"), Pick::End];
    let selector = Arc::new(Selector::new(parser, &picks, &[Setup::default()]).unwrap());
    let run = || {
        let mut rows = vec![0; packets.len() * selector.words()];
        selector.run(0, &packets, &mut Batch::new(), &mut rows);
        rows
    };
    let (expected, shared) = (run(), selector.clone());
    let compiler = std::thread::spawn(move || shared.compile());
    while !compiler.is_finished() {
        assert_eq!(run(), expected);
    }
    assert_eq!((compiler.join().unwrap(), run()), (NATIVE, expected));
}
