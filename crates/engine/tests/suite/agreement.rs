use std::sync::Arc;

use fastrand::Rng;
use p3_engine::{Batch, Parser};
use p3_tables::{Bytes, Layer, Manifest, Release, Setup, Status};
use p3_testkit::{mangle, specs};

use crate::{agreed, build_text};

#[test]
fn random_specs_mean_the_same_as_tables() {
    let (mut statuses, mut deep) = (std::collections::HashSet::new(), 0);
    for seed in 0..std::env::var("P3_SEEDS").map_or(150, |n| n.parse().unwrap()) {
        let mut random = Rng::with_seed(seed);
        let mut setup = Setup::default();
        setup.inputs.extend((seed % 3 > 0).then(|| ("port".into(), random.u64(..256).into())));
        setup.start = (seed % 4 == 0).then(|| format!("p{}", random.u8(..4)));
        let packets: Vec<_> = (0..100).map(|_| specs::packet(&mut random)).collect();
        for parsed in agreed(&build_text(&specs::random(seed)), &setup, &packets) {
            statuses.insert(parsed.status);
            deep += usize::from(parsed.layers.len() > 1);
        }
    }
    assert_eq!(statuses.len(), 4);
    assert!(deep > 2500, "only {deep} packets got past one layer");
}

fn one_layer(fields: &str, cell: &str) -> String {
    format!(
        "lreglen = 48 bytes; creglen = 16 bytes; pset = {{ p }}; lset = {{ l }};
         protocol p {{ fields = {{ {fields} }} }}
         l {{ ARegisters {{ r = IRF[15:0]; }} p h; cellA {{ {cell} }} }}"
    )
}

/// Checks `r` against `expected` for every value of two bytes' worth of samples.
#[track_caller]
fn check(cell: &str, expected: impl Fn(i64, i64) -> i64) {
    let packets: Vec<[u8; 2]> = (0..=255).flat_map(|a| [0, 1, 7, 200, a].map(|b| [a, b])).collect();
    let results =
        agreed(&build_text(&one_layer("a : 8; b : 8;", cell)), &Setup::default(), &packets);
    for (parsed, [a, b]) in results.iter().zip(packets) {
        let wanted = expected(a.into(), b.into()) as u64;
        assert_eq!(parsed.layers[0].register("r"), Some(&wanted.into()), "{cell} on {a}, {b}");
    }
}

#[test]
fn operators_mean_what_the_language_says() {
    let holds = |condition: &str, expected: fn(i64, i64) -> bool| {
        check(&format!("if ({condition}) set r, 1; endif"), |a, b| expected(a, b).into());
    };
    holds("h.a * 3 + 1 > 100", |a, _| a * 3 + 1 > 100);
    holds("10 - h.a * 4 < 0 - 7", |a, _| 10 - a * 4 < -7);
    holds("h.a * 4 == 10 || h.a * 256 + h.b == 0x0707", |a, b| (a, b) == (7, 7));
    holds("h.a / 8 == 3 && h.a % 4 != 1", |a, _| a / 8 == 3 && a % 4 != 1);
    holds("h.a ++ h.a == 0x2121", |a, _| a == 0x21);
    holds("not (h.a >= 17 && h.a <= 99) && h.b <> 7", |a, b| !(17..=99).contains(&a) && b != 7);
    holds("(h.a << 2) > 0x80", |a, _| (a << 2) & 0xff > 0x80);
    holds("(int h.a << 2) > 0x200", |a, _| a << 2 > 0x200);
    holds("(0 - 7) / 2 == 0 - 4 && (0 - 7) % 2 == 1 && (~0x0f ^ 0x3c) == 0xcc", |_, _| true);
    check("mov r, (h.a * 4 + 1) bits 16;", |a, _| a * 4 + 1);
    check("mov r, h.b ++ h.a; mov r[3:0] ++ r[15:12], r[11:4];", |a, b| {
        (a >> 4) << 12 | (b & 15) << 8 | a & 0xf0 | b & 15
    });
    check("lg r, h.a, h.b; mov r[9], r[0];", |a, b| i64::from(a > b) * 0x201);
    check("lg r, 0x10000000000000000, h.a; eq r[4], h.a, 0 - 1;", |_, _| 1);
}

#[test]
fn lengths_are_exact_at_any_width() {
    let build = build_text(&one_layer("a : 128; b : 128;", "length = h.a - h.b;"));
    let packet = |a: u128, b: u128| [a.to_be_bytes(), b.to_be_bytes()].concat();
    let packets = [
        packet(1 << 100, (1 << 100) - 5),
        packet(1 << 64, 0),
        packet(0, 1 << 127),
        packet(u128::MAX, u128::MAX),
    ];
    let ends: Vec<_> = agreed(&build, &Setup::default(), &packets)
        .iter()
        .map(|p| (p.status, p.offset.0))
        .collect();
    assert_eq!(
        ends,
        [(Status::Ok, 5), (Status::Truncated, 0), (Status::Malformed, 0), (Status::Ok, 0)]
    );
}

#[test]
fn the_longest_pipeline_records_every_layer() {
    let packets = [vec![0; 1024], vec![0; 4 * 127], vec![0; 4 * 64 + 1], vec![1; 9]];
    let results = agreed(&build_text(&specs::large(256, 2, 7)), &Setup::default(), &packets);
    assert_eq!(
        results.iter().map(|parsed| parsed.layers.len()).collect::<Vec<_>>(),
        [256, 127, 64, 1]
    );
}

#[test]
fn long_flat_chains_are_not_nesting() {
    let arms: String =
        (1..4000).map(|n| format!("elseif (h.a == {}) set r, {n};", n * 7)).collect();
    let any: Vec<_> = (0..4000).map(|n| format!("h.a == {}", n * 7)).collect();
    let none: Vec<_> = (0..4000).map(|n| format!("h.a != {}", n * 7)).collect();
    let packets = [27993_u16, 27994].map(u16::to_be_bytes);
    for (cell, expected) in [
        (format!("if (h.a == 0) {arms} endif"), [3999, 0]),
        (format!("if ({}) set r, 1; endif", any.join(" || ")), [1, 0]),
        (format!("if ({}) set r, 1; endif", none.join(" && ")), [0, 1]),
    ] {
        let results =
            agreed(&build_text(&one_layer("a : 16;", &cell)), &Setup::default(), &packets);
        assert_eq!(
            [0, 1].map(|n| results[n].layers[0].registers[0].1.to_u128().unwrap()),
            expected
        );
    }
}

#[test]
fn conditions_that_look_exponential_fit() {
    let clauses: Vec<_> =
        (0..30).map(|n| format!("(h.a[{}] == 1 || h.a[{}] == 1)", 2 * n, 2 * n + 1)).collect();
    let flags: String = (0..60).map(|n| format!("if (h.a[{n}] == 1) set r, 1; endif ")).collect();
    let ranges: String = (1..200)
        .map(|n| {
            format!(
                "elseif (h.a[15:0] >= {} && h.a[15:0] < {}) set r, {n};",
                n * 300,
                n * 300 + 170
            )
        })
        .collect();
    let unless: String = (1..250)
        .map(|n| format!("elseif (h.a[15:8] != {n} && h.a[7:0] == {n}) set r, {n};"))
        .collect();
    let mut random = Rng::with_seed(1);
    let packets: Vec<Vec<u8>> = (0..300)
        .map(|n| (0..512).map(|_| random.u8(..) | if n % 2 == 0 { 0x55 } else { 0 }).collect())
        .collect();
    for cell in [
        format!("if ({}) set r, 1; endif", clauses.join(" && ")),
        format!("if (h.a[15:0] == 0) {ranges} endif"),
        "if (h.a > 0) set r, 1; endif".to_owned(),
        format!("if (h.a[15:0] == 0) {unless} endif"),
        flags,
    ] {
        let results =
            agreed(&build_text(&one_layer("a : 4096;", &cell)), &Setup::default(), &packets);
        assert!(results.iter().any(|parsed| parsed.layers[0].registers[0].1 != 0.into()));
    }
}

/// Layers are mangled behind the checksum, so that the validity check is what must stop them.
#[test]
fn whatever_passes_the_validity_check_runs() {
    let mut accepted = 0;
    for seed in 0..40 {
        let mut random = Rng::with_seed(seed);
        let build = build_text(&specs::random(seed));
        let release = build.release().unwrap();
        let image = release.to_image();
        assert_eq!(Release::from_image(&image).unwrap().id(), release.id());
        let packets: Vec<_> = (0..20).map(|_| specs::packet(&mut random)).collect();
        for _ in 0..100 {
            let damaged = mangle(&mut random, &image);
            assert!(damaged == image || Release::from_image(&damaged).is_err());
            let _ = Manifest::decode(&mangle(&mut random, release.encoded_manifest()));

            let (mut manifest, mut layers) =
                (release.manifest().clone(), release.layers().to_vec());
            let place = random.usize(..layers.len());
            let Ok(layer) = Layer::decode(mangle(&mut random, layers[place].encoded())) else {
                continue;
            };
            manifest.layers[place].1 = layer.digest();
            layers[place] = Arc::new(layer);
            let Ok(mangled) = Release::link(manifest, layers) else { continue };
            assert!(mangled.assembly().to_string().contains("Abegin"));
            let parser = Parser::new(mangled.into());
            let by_tables: Vec<_> = parser
                .parse(&packets, &mut Batch::new())
                .map(|result| result.to_parsed())
                .collect();
            assert!(
                by_tables
                    .iter()
                    .zip(&packets)
                    .all(|(parsed, packet)| parsed.offset <= Bytes(packet.len() as u32))
            );
            if accepted % 16 == 0 {
                crate::native::check_fenced(&parser, &packets);
            }
            accepted += 1;
        }
    }
    assert!(accepted > 50, "only {accepted} mangled layers were valid");
}
