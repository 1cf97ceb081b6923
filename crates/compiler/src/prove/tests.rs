//! The proof against tables that were spoiled on purpose.

use fastrand::Rng;
use p3_engine::{Batch, Parser};
use p3_tables::model::Command;
use p3_tables::{Layer, Manifest, Release, Setup};
use p3_testkit::specs::{self, small, small::Small};

use super::Proof;
use crate::compile::shrink_and_prove;
use crate::syntax::ast::Span;
use crate::{Code, Compiler, MemorySources};

/// A spec of one layer reads two bytes at most, so trying all of them says whether it is right.
#[test]
fn spoiled_tables_are_refused_exactly_when_some_packet_shows_it() {
    let (mut refused, mut harmless) = (0, 0);
    for seed in 0..400 {
        let build = Compiler::new()
            .build("a.p3", &MemorySources::single("a.p3", Small::new(seed, 1).text()));
        let (release, program) = (build.release().unwrap(), build.program().unwrap());
        let spoiled = small::spoil(&release.layers()[0], &mut Rng::with_seed(seed));
        let typed = &program.layers[0].1;
        let mut proof = Proof::new(typed);
        let runs = proof.run(spoiled.extended_tables());
        let mismatch = proof.mismatch(&runs).unwrap();

        let layers = vec![(release.manifest().layers[0].0.clone(), spoiled.digest())];
        let copy = Layer::extended(spoiled.extended_tables().clone()).unwrap();
        let linked =
            Release::link(Manifest { layers, ..release.manifest().clone() }, vec![copy.into()]);
        let (good, bad) = (Parser::new(release.clone()), Parser::new(linked.unwrap().into()));
        let mut setup = Setup::default();
        let Some(mismatch) = mismatch else {
            harmless += 1;
            for port in 0..2 {
                setup.inputs = vec![("b".into(), port.into())];
                let (mut one, mut other, packets) = (Batch::new(), Batch::new(), small::packets(2));
                let (good, bad) = (good.start(&setup).unwrap(), bad.start(&setup).unwrap());
                let results = good.parse(&packets, &mut one).zip(bad.parse(&packets, &mut other));
                results.for_each(|(a, b)| assert_eq!(a.to_parsed(), b.to_parsed(), "seed {seed}"));
            }
            continue;
        };
        refused += 1;
        let finding =
            shrink_and_prove(typed, (spoiled, trails(&bad)), Span::default()).unwrap_err();
        assert_eq!(finding.code, Code::Mismatch, "seed {seed}");
        assert!(finding.help.unwrap().contains("` packet "));

        // The packet shows it, unless only the pipeline hides it.
        let mut packet = mismatch.packet;
        packet.resize(64, 0);
        let port = mismatch.previous.words().first().map_or(0, |word| word & 1);
        setup.inputs = vec![("b".into(), port.into())];
        let expected = program.interpreter(&setup).unwrap().parse(&packet);
        let mut batch = Batch::new();
        let start = bad.start(&setup).unwrap();
        let found = start.parse(&[&packet], &mut batch).next().unwrap().to_parsed();
        let hidden =
            ["`bypass`", "`end`"].contains(&mismatch.what.as_str()) || expected.layers.is_empty();
        assert!(hidden || found != expected, "seed {seed}: {} on {packet:02x?}", mismatch.what);
    }
    assert!(refused > 250 && harmless > 5, "{refused} refused, {harmless} harmless");
}

/// So large a table is proved in parts, each with some of the packet's bits fixed.
#[test]
fn one_wrong_row_among_hundreds_is_found() {
    let mut random = Rng::with_seed(1);
    let arms: String = (1..600)
        .map(|n| format!("elseif (h.a[31:{}] == {}) set r, {n};", n / 60, random.u32(..1 << 22)))
        .collect();
    let text = format!(
        "lreglen = 6 bytes; creglen = 2 bytes; pset = {{ p }}; lset = {{ l }}; protocol p {{ fields = {{ v : 8; a : 32; }} }}
         l {{ ARegisters {{ r = IRF[15:0]; }} p h; cellA {{ if (h.v == 4) if (h.a == 0) {arms} endif endif }} }}"
    );
    let build = Compiler::new().build("a.p3", &MemorySources::single("a.p3", text));
    let program = build.program().unwrap();
    for row in [1, 299, 590] {
        let mut tables = build.release().unwrap().layers()[0].extended_tables().clone();
        let wrong = tables.cells[0].rows.remove(row);
        let mut proof = Proof::new(&program.layers[0].1);
        let runs = proof.run(&tables);
        let mismatch = proof.mismatch(&runs).unwrap().unwrap();
        let parsed = program.interpreter(&Setup::default()).unwrap().parse(&mismatch.packet);
        let [Command::Set(_, value)] = tables.cells[0].entries[wrong.entry.get()].commands[..]
        else {
            panic!()
        };
        assert_eq!(
            (mismatch.what.as_str(), &parsed.layers[0].registers[0].1),
            ("r", &value.into())
        );
    }
}

#[test]
fn long_multiplications_of_what_a_branch_chose_are_proved() {
    let chosen = "if (h.a[0] == 1) mov r, h.a; else mov r, h.b; endif";
    for statements in [
        format!("{chosen} length = r * 1001 + h.c * 77 - 5;"),
        format!(
            "{chosen} lg f, h.a, 3; mov s, r; if (h.c == 1) set s[7:0], 9; endif length = s * 12345 - r * 999;"
        ),
        "if (h.a[0] == 1) set r, 4; else set r, 12345; endif length = r * h.b;".to_owned(),
        "if (h.a[0] == 1) set r, 4; else set r, 8; endif length = h.b / r + h.c % r;".to_owned(),
    ] {
        let text = format!(
            "lreglen = 51 bytes; creglen = 17 bytes; pset = {{ p }}; lset = {{ l }};
             protocol p {{ fields = {{ a : 64; b : 64; c : 64; }} }}
             l {{ ARegisters {{ r = IRF[63:0]; s = IRF[127:64]; f = IRF[128]; }} p h; cellA {{ {statements} }} }}"
        );
        let build = Compiler::new().build("a.p3", &MemorySources::single("a.p3", text));
        assert!(build.release().is_some(), "{statements}: {:?}", build.diagnostics());
    }
}

/// This is what keeps a build of large plain tables linear.
#[test]
fn a_plain_table_is_proved_by_building_it() {
    for rows in [3, 200, 1000] {
        let build =
            Compiler::new().build("a.p3", &MemorySources::single("a.p3", specs::large(1, rows, 7)));
        let program = build.program().unwrap();
        let mut proof = Proof::new(&program.layers[0].1);
        let runs = proof.run(build.release().unwrap().layers()[0].extended_tables());
        assert!(proof.mismatch(&runs).unwrap().is_none());
        assert_eq!(proof.circuit.looked_at(), 0, "{rows} rows");
    }
}

fn trails(parser: &Parser) -> crate::finding::Trails {
    parser.release().layers()[0]
        .tables()
        .cells
        .each_ref()
        .map(|cell| vec![Vec::new(); cell.rows.len()])
}
