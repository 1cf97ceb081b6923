//! What each feature means, by results that were worked out from the language's specification.

use crate::{build, parser, result};

/// The result of a parser whose one state has `statements`.
#[track_caller]
fn after(declarations: &str, statements: &str, packet: &[u8]) -> String {
    let state = format!("state start {{ {statements} transition accept; }}");
    result(&build(&parser(declarations, &state), ""), packet)
}

#[test]
fn expressions() {
    let declarations = "
        typedef bit<8> byte_t; type bit<8> port_t; const byte_t TEN = 5 * 2;
        enum bit<8> Kind { One = 1, Big = 0xf3 }
        bit<8> least(in bit<8> x) { if (x < 3) { return x; } return 3; }";
    for (expression, value) in [
        ("h.a.x + 20", 0x07),
        ("TEN - h.a.x", 0x17),
        ("h.a.x |+| 20", 0xff),
        ("h.a.x * 3", 0xd9),
        ("~h.a.x", 0x0c),
        ("h.a.x[3:0] ++ h.a.x[7:4]", 0x3f),
        ("(h.a.x & 0x3c) << 1", 0x60),
        ("(bit<8>)((int<8>)h.a.x >> 2)", 0xfc),
        ("(int<8>)h.a.x < 0 ? 8w1 : 8w2", 1),
        ("(bit<8>)(bit<1>)(h.a.x == Kind.Big)", 1),
        ("(bit<8>)(port_t)h.a.x", 0xf3),
        ("least(h.a.x)", 3),
        ("p.lookahead<a_t>().x", 0x55),
        ("h.b.x", 0),
    ] {
        let got =
            after(declarations, &format!("p.extract(h.a); m.m = {expression};"), &[0xf3, 0x55]);
        assert_eq!(got, format!("ok at 1 a.x=0xf3 m.m={value:#x}"), "{expression}");
    }
}

#[test]
fn the_languages_errors() {
    let sized = "p.extract(h.a); p.extract(h.v, (bit<32>)h.a.x);";
    for (statements, packet, expected) in [
        (sized, &[16, 0xab, 0xcd][..], "ok at 3 a.x=0x10 v.rest=abcd"),
        (sized, &[16, 0xab], "PacketTooShort a.x=0x10"),
        (sized, &[24, 1, 2, 3], "HeaderTooShort a.x=0x18"),
        (sized, &[3, 1], "ParserInvalidArgument a.x=0x3"),
        ("m.m = p.lookahead<bit<16>>()[7:0];", &[1], "PacketTooShort"),
        ("m.m = h.s.last.x;", &[], "StackOutOfBounds"),
        ("m.m = 1; verify(false, error.Mine); m.m = 2;", &[], "Mine m.m=0x1"),
        (
            "p.advance(16); p.extract(h.a); h.b = h.a; h.a.setInvalid();",
            &[0, 0, 7],
            "ok at 3 b.x=0x7",
        ),
    ] {
        assert_eq!(after("error { Mine }", statements, packet), expected, "{statements}");
    }
}

#[test]
fn a_loop_ends_at_its_stack_or_at_the_bound() {
    let looping = |into: &str, key: &str, flags| {
        let state = format!(
            "state start {{ p.extract({into}); transition select({key}) {{ 0: accept; 1: start; }} }}"
        );
        build(&parser("", &state), flags)
    };
    let stack = looping("h.s.next", "h.s.last.x", "");
    assert_eq!(crate::said(&stack), "");
    assert_eq!(result(&stack, &[1, 0]), "ok at 2 s[0].x=0x1 s[1].x=0x0");
    assert_eq!(result(&stack, &[1, 1, 0]), "StackOutOfBounds s[0].x=0x1 s[1].x=0x1");
    assert_eq!(result(&stack, &[2]), "NoMatch s[0].x=0x2");

    assert!(crate::said(&looping("h.a", "h.a.x", "")).contains("W0011"));
    let bounded = looping("h.a", "h.a.x", "--loop-bound 2");
    assert_eq!(crate::said(&bounded), "");
    assert_eq!(result(&bounded, &[1, 1, 0]), "ok at 3 a.x=0x0");
    assert_eq!(result(&bounded, &[1, 1, 1, 0]), "ParserTimeout a.x=0x1");
}

#[test]
fn a_value_set_has_the_members_that_it_is_built_with() {
    let text = parser(
        "",
        "value_set<bit<8>>(4) kinds;
         state start { p.extract(h.a); transition select(h.a.x) { kinds: accept; } }",
    );
    let accepted = |flags| {
        let built = build(&text, flags);
        Vec::from_iter((0..20).filter(|&byte| result(&built, &[byte]).starts_with("ok")))
    };
    assert_eq!(accepted(""), [0_u8; 0]);
    assert_eq!(accepted("--value-set 'kinds=3, 7..8, 0x10 &&& 0xfe'"), [3, 7, 8, 16, 17]);
}

#[test]
fn a_checksum_is_not_computed() {
    let text = parser(
        "#include <psa.p4>",
        "InternetChecksum() sum; state start { p.extract(h.a); sum.add(h.a.x); m.m = sum.get()[7:0]; transition accept; }",
    );
    assert_eq!(result(&build(&text, ""), &[1]), "ok at 1 a.x=0x1 m.m=not computed");
    let decided = text.replace("transition accept;", "transition select(m.m) { 0: accept; }");
    let said = crate::said(&build(&decided, ""));
    assert!(said.contains("error[") && said.contains("checksum"), "{said}");
}
