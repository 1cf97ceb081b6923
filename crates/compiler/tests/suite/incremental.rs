use std::collections::HashMap;
use std::sync::Mutex;

use fastrand::Rng;
use p3_compiler::{Compiler, LayerCache, LayerOutcome, MemorySources};
use p3_tables::Digest;
use p3_testkit::{mangle, specs};

#[derive(Default)]
struct Cache(Mutex<HashMap<Digest, Vec<u8>>>);

impl LayerCache for Cache {
    fn get(&self, key: Digest) -> Option<Vec<u8>> {
        self.0.lock().unwrap().get(&key).cloned()
    }

    fn put(&self, key: Digest, value: &[u8]) {
        self.0.lock().unwrap().insert(key, value.to_vec());
    }
}

const BASE: &str =
    "lreglen = 12 bytes; creglen = 4 bytes; pset = { p, q, t }; lset = { first, a, b };
    const WIDTH = 8; const PORT = 1; const own = 2; const UNUSED = 3;
    protocol p { fields = { x : 8; } next_header = q; }
    protocol q { fields = { y : WIDTH; } if (y == PORT) next_header = p; endif }
    protocol t { fields = { z : 8; } bypass = 1; }
    a { ARegisters { own = IRF[7:0]; kept = IRF[15:8]; } p h; t tag; cellA { mov own, tag.z; } }
    b { ARegisters { own = IRF[7:0]; } q h; cellA { mov own, kept; } }";

#[track_caller]
fn check(old: &str, new: &str, expected: &[&str]) {
    let mut compiler = Compiler::new();
    compiler.build("t.p3", &MemorySources::single("t.p3", BASE));
    assert!(BASE.contains(old));
    let build = compiler.build("t.p3", &MemorySources::single("t.p3", BASE.replacen(old, new, 1)));
    let compiled = build.layers().iter().filter(|layer| layer.result == LayerOutcome::Compiled);
    assert_eq!(
        compiled.map(|layer| format!("{}: {}", layer.name, layer.reason)).collect::<Vec<_>>(),
        expected
    );
}

#[test]
fn an_edit_recompiles_exactly_the_layers_that_read_it() {
    check("p h;", "p /* the head */\n h ;", &[]);
    check("p, q, t", "t, new, q, p", &[]);
    check("UNUSED = 3", "UNUSED = 4", &[]);
    check("PORT = 1", "PORT = 2 - 1", &[]);
    check("own = 2", "own = 3", &[]);
    check("bypass = 1", "bypass = 2", &[]);
    check("z : 8;", "z : 8; more : 8;", &["a: protocol t changed"]);
    check("PORT = 1", "PORT = 2", &["b: constant PORT changed"]);
    check("WIDTH = 8", "WIDTH = 16", &["b: protocol q changed"]);
    check("own = IRF[7:0]", "own = IRF[31:24]", &["a: layer a changed"]);
    check(
        "kept = IRF[15:8]",
        "kept = IRF[23:16]",
        &["a: layer a changed", "b: register kept of the previous layer changed"],
    );
    check(
        "    a {",
        "first { p h; } a {",
        &[
            "first: layer first changed, the entry layer changed",
            "a: the entry layer changed, protocol t changed",
        ],
    );
    check(
        "12 bytes; creglen = 4",
        "15 bytes; creglen = 5",
        &[
            "first: creglen changed",
            "a: creglen changed",
            "b: creglen changed, register kept of the previous layer changed",
        ],
    );
}

#[test]
fn an_edit_to_the_library_recompiles_only_the_layers_that_it_touches() {
    let mut compiler = Compiler::new();
    let mut compiled = |old: &str, new: &str| {
        let mut sources = MemorySources::default();
        for (name, text) in specs::examples::files(|text| text.replacen(old, new, 1)) {
            sources.insert(&name, text);
        }
        let build = compiler.build("full.p3", &sources);
        assert_eq!(build.diagnostics(), []);
        let compiled = build.layers().iter().filter(|layer| layer.result == LayerOutcome::Compiled);
        compiled.map(|layer| format!("{}: {}", layer.name, layer.reason)).collect::<Vec<_>>()
    };
    assert!(compiled("", "").len() > 10);
    let port = compiled("case 4789", "case 4789, 8472");
    assert_eq!(port[0], "l4: definition by_udp_port changed");
    assert!(port.iter().all(|layer| layer.contains("l4: ")), "{port:?}");
    // A header that no layer takes yet breaks no spec.
    let header = compiled("case 4789:", "case 443: next_header = peek; case 4789:");
    assert_eq!(header, port);
}

fn edit(random: &mut Rng, text: &str) -> String {
    let mut lines: Vec<String> = text.split('\n').map(str::to_owned).collect();
    let (one, other) = (random.usize(..lines.len()), random.usize(..lines.len()));
    match random.u8(..8) {
        0 => lines.insert(one, "// a comment { that moves the rest".to_owned()),
        1 if lines.len() > 1 => drop(lines.remove(one)),
        2 => lines.swap(one, other),
        3 => return String::from_utf8_lossy(&mangle(random, text.as_bytes())).into_owned(),
        turn => {
            // Half of these go near the top, where the shared declarations are.
            let line = &mut lines[if turn % 2 == 0 { one % 24 } else { one }];
            let digits: Vec<_> = line
                .match_indices(char::is_numeric)
                .map(|(at, digit)| at..at + digit.len())
                .collect();
            random
                .choice(digits)
                .into_iter()
                .for_each(|digit| line.replace_range(digit, &random.u8(..4).to_string()));
        }
    }
    lines.join("\n")
}

#[test]
fn any_history_of_edits_gives_what_a_clean_build_gives() {
    let (cache, mut good, mut cached) = (Cache::default(), 0, 0);
    for seed in 0..std::env::var("P3_SEEDS").map_or(40, |n| n.parse().unwrap()) {
        let (mut random, mut compiler, text) =
            (Rng::with_seed(seed), Compiler::new(), specs::random(seed));
        let (start, end) = (text.find("const").unwrap(), text.find("l0 {").unwrap());
        let mut history = vec![[
            format!("{}import \"lib.p3\";\n{}", &text[..start], &text[end..]),
            text[start..end].to_owned(),
        ]];
        for _ in 0..25 {
            let mut files = history[random.usize(..history.len())].clone();
            let file = &mut files[random.usize(..2)];
            *file = edit(&mut random, file);
            if random.u8(..8) == 0 {
                compiler = Compiler::new();
            }
            let mut sources = MemorySources::single("t.p3", files[0].as_str());
            sources.insert("lib.p3", files[1].as_str());
            let (warm, clean) = (
                compiler.build_cached("t.p3", &sources, &cache),
                Compiler::new().build("t.p3", &sources),
            );
            assert_eq!(warm.diagnostics(), clean.diagnostics(), "seed {seed}");
            assert_eq!(
                warm.release().map(|release| release.to_image()),
                clean.release().map(|release| release.to_image()),
                "seed {seed}"
            );
            cached +=
                warm.layers().iter().filter(|layer| layer.result == LayerOutcome::Cached).count();
            if clean.release().is_some() {
                history.push(files);
                good += 1;
            }
        }
    }
    assert!(good > 200 && cached > 1000, "{good} good builds, {cached} cached layers");
}
