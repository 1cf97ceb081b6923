use p3_compiler::{Compiler, Level, Lints, MemorySources};
use p3_testkit::specs::examples;

use crate::{HEAD, PROTOCOL, build, in_cell};

/// Each diagnostic as `LINE:CODE`, with a `!` if it stops the build.
fn found(build: &p3_compiler::Build) -> String {
    let each = build
        .diagnostics()
        .iter()
        .map(|d| format!("{}:{}{}", d.place.line, d.code, if d.is_error() { "!" } else { "" }));
    each.collect::<Vec<_>>().join(" ")
}

/// Two layers: `first` in cell A of one, on line 4, and `second` in that of the next, from line 6.
fn two(first: &str, second: &str) -> String {
    format!(
        "{HEAD}{PROTOCOL}l {{ ARegisters {{ r = IRF[7:0]; s = IRF[15:8]; }} p h; cellA {{\n{first} }} }}\n\
         m {{ ARegisters {{ t = IRF[7:0]; }} p g; cellA {{\n{second} }} }}"
    )
}

#[test]
fn a_layer_is_judged_by_what_the_one_before_can_leave() {
    let tests = "if (r == 1) set t, 1;\nelseif (r == 2) set t, 2; endif\nmov t, s;";
    for (first, expected) in [
        ("mov r, h.a; mov s, h.b; next_header = p;", ""),
        ("set r, 1; set s, 0; next_header = p;", "7:W0004"),
        ("mov r, h.a; if (h.a == 2) next_header = p; else set s, 1; endif", "6:W0004 8:W0006"),
        (
            "mov r, h.a; mov s, h.b; if (h.a > 9 && h.a < 3) next_header = p; endif",
            "4:W0004 5:W0005",
        ),
        ("mov r, h.a; mov s, h.b; next_header = p; length = 0 - 1;", "5:W0005"),
    ] {
        assert_eq!(found(&build(two(first, tests))), expected, "{first}");
    }
}

#[test]
fn only_the_outermost_dead_branch_is_named_and_only_if_it_is_dead_everywhere() {
    let nested = "if (h.a == 1)\nif (h.a == 2)\nif (h.b == 3) set r, 1; endif endif endif";
    assert_eq!(found(&build(in_cell(nested))), "6:W0004");
    let covered = "if (h.a[0] == 0) set r, 1; elseif (h.a[0] == 1) set r, 2;\nelse set r, 3; endif";
    assert_eq!(found(&build(in_cell(covered))), "6:W0004");

    // The protocol's branch is dead behind `l`, but not behind `m`.
    let shared = |second: &str| {
        format!(
            "lreglen = 3 bytes; creglen = 1 bytes; pset = {{ p, q }}; lset = {{ l, m, n }};\n{PROTOCOL}\
             protocol q {{ fields = {{ a : 8; }} next_header = q;\nif (k == 1) bypass = 2; endif }}\n\
             l {{ B0Registers {{ k = IRF[0]; }} p h; cellA {{ next_header = q; }} cellB0 {{ set k, 0; }} }}\n\
             m {{ B0Registers {{ k = IRF[0]; }} q h; cellB0 {{ set k, {second}; }} }} n {{ q h; }}"
        )
    };
    assert_eq!(found(&build(shared("1"))), "");
    assert_eq!(found(&build(shared("0"))), "4:W0004");
}

#[test]
fn a_look_ahead_is_flagged_only_where_it_can_matter() {
    let flagged = |statements: &str| {
        found(&build(format!(
            "// warn(W0007)\n{HEAD}{PROTOCOL}l {{ p h; p x; cellA {{\n{statements} }} }}"
        )))
    };
    assert_eq!(flagged("if (h.a == 1 && x.b == 2) length = 4; endif"), "5:W0007");
    assert_eq!(
        flagged("if (h.a == 1 && x.b == 2) length = 5; elseif (h.a == 1) length = 4; endif"),
        ""
    );
    assert_eq!(flagged("length = x.a;"), "5:W0007");
    assert_eq!(flagged("length = x.a + 3;"), "");
}

#[test]
fn levels_come_from_the_top_then_the_caller_then_the_line() {
    let dead = "if (h.a == 1 && h.a == 2) set r, 1; endif";
    let levels = |top: &str, given: Option<Level>, statements: &str| {
        let mut lints = Lints::default();
        given.into_iter().for_each(|level| lints.set("warnings".parse().unwrap(), level));
        let text = format!("{top} {}", in_cell(statements));
        let build = Compiler::with_lints(lints).build("t.p3", &MemorySources::single("t.p3", text));
        assert_eq!(build.release().is_none(), found(&build).contains('!'));
        found(&build)
    };
    assert_eq!(levels("", None, dead), "5:W0004");
    assert_eq!(levels("", Some(Level::Deny), dead), "5:W0004!");
    assert_eq!(levels("/* deny(W0004) */", None, dead), "5:W0004!");
    assert_eq!(levels("/* deny(W0004) */", Some(Level::Warn), dead), "5:W0004");
    assert_eq!(levels("", Some(Level::Deny), &format!("{dead} // allow(W0004): on purpose")), "");
    assert_eq!(
        levels("", None, &format!("// allow(W0006, W0004)\n// Why.\n{dead}\n{dead}")),
        "8:W0004"
    );
    assert_eq!(levels("", None, &format!("{dead} // allow(W0006)")), "5:W0004");
}

#[test]
fn a_level_at_the_top_of_a_library_is_for_that_file() {
    let mut sources = MemorySources::single(
        "t.p3",
        format!("{HEAD}import \"q.p3\";\nprotocol p {{ fields = {{ a : 7; }} }}"),
    );
    sources.insert("q.p3", "// allow(W0002)\n\nconst A = 1;\nprotocol q { fields = { a : 7; } }");
    assert_eq!(found(&Compiler::new().build("t.p3", &sources)), "3:W0002");
}

#[test]
fn the_examples_have_no_warnings() {
    let mut sources = MemorySources::default();
    examples::files(str::to_owned).into_iter().for_each(|(name, text)| sources.insert(&name, text));
    for name in examples::NAMES {
        assert_eq!(found(&Compiler::new().build(&format!("{name}.p3"), &sources)), "", "{name}");
    }
}

#[test]
fn a_number_that_looks_like_hex_and_is_decimal_is_warned_of() {
    let with = |number: &str| build(in_cell(&format!("if (h.a == {number}) set r, 1; endif")));
    assert_eq!(found(&with("080")), "5:W0010");
    for (number, same) in [("080", "80"), ("0X1F", "0x1f"), ("007", "7")] {
        assert_eq!(with(number).release().unwrap().id(), with(same).release().unwrap().id());
    }
    assert_eq!(found(&with("0X1F")) + &found(&with("007")), "");
}
