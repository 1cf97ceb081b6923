//! What is wrong, or cannot be held, gets an error at its place.

use fastrand::Rng;
use p3_compiler::MemorySources;
use p3_testkit::mangle;

use crate::{FLOWS, build, compiler, parser, said, seeds};

#[test]
fn each_refusal_names_its_cause_and_its_line() {
    let declarations =
        "extern Dice { Dice(); bit<8> roll(); } header wide_t { bit<32> x; bit<32> y; }";
    for (statement, cause) in [
        ("p.extract(h.nothing);", "nothing"),
        ("m.m = 16w1;", "bit<16>"),
        ("m.m = h.a.x[9:2];", "no such bits"),
        ("p.extract(h.v);", "varbit"),
        ("p.extract(h.a); p.advance(3); p.advance((bit<32>)h.a.x * 8);", "start on a byte"),
        ("m.m = dice.roll();", "roll"),
        ("wide_t w; p.extract(w); m.m = (w.x * w.y)[7:0];", "multipl"),
        ("m.m = ;", "expected"),
    ] {
        let body = format!("Dice() dice; state start {{\n{statement}\ntransition accept; }}");
        let built = build(&parser(declarations, &body), "");
        let said = said(&built);
        assert!(built.release().is_none() && said.contains("main.p4:9:"), "{statement}: {said}");
        assert!(said.contains(cause), "{statement}: {said}");
    }
}

#[test]
fn what_would_never_end_is_refused() {
    let doubling: String = (0..40).map(|n| format!("#define M{} M{n} M{n}\n", n + 1)).collect();
    for text in [
        "#include \"main.p4\"".to_owned(),
        format!("{doubling}M40"),
        format!("const int X = {}1;", "(".repeat(100_000)),
        parser("", "bit<2000000000> x; state start { transition accept; }"),
        parser("", "a_t[2000000000] x; state start { transition accept; }"),
        parser(
            "const int X = 1 << 4000000000;",
            "state start { m.m = (bit<8>)X; transition accept; }",
        ),
        parser("bit<8> f() { return f(); }", "state start { m.m = f(); transition accept; }"),
    ] {
        let built = build(&text, "");
        assert!(built.release().is_none() && said(&built).contains("main.p4:"), "{text:.300}");
    }
}

#[test]
fn bad_flags_are_refused_at_their_line() {
    assert!(said(&build(FLOWS, "-DA\n--loop-bond 3")).contains("main.p4flags:2"));
    assert!(said(&build(FLOWS, "--parser Flow")).contains("Flows"));
    assert!(build(FLOWS, "--value-set nothing=1").release().is_none());
}

#[test]
fn a_mangled_program_compiles_or_gets_an_error() {
    for seed in seeds(400) {
        let mut sources = MemorySources::default();
        sources.insert("main.p4", mangle(&mut Rng::with_seed(seed), FLOWS.as_bytes()));
        let built = compiler().build("main.p4", &sources);
        let said = said(&built);
        assert!(built.release().is_some() || said.contains("main.p4:"), "{seed}: {said}");
        assert!(!said.contains("E0025"), "{seed}: {said}");
    }
}
