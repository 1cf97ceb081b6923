use p3_compiler::Code;

use crate::{HEAD, PROTOCOL, build, in_cell};

fn declaring(declarations: &str) -> String {
    format!("{HEAD}{PROTOCOL}{declarations}\n")
}

/// Specs with one mistake each.
fn cases() -> Vec<String> {
    let statements = [
        "set r, 4294967296;",
        "set r, 1 set s, 2;",
        "if (h.a = 1) set r, 1; endif",
        "if (h.a == 1) set r, 1; else if (h.a == 2) set r, 2; endif",
        "if (h.a == 1) action = { bypass = 1; } endif",
        "r = 1;",
        "mvo r, h.a;",
        "set rr, 1;",
        "mov r, a;",
        "set other, 1;",
        "length = h.a-1;",
        "length = SIZE-1;",
        "mov r, h.c;",
        "next_header = P;",
        "if (h.a) set r, 1; endif",
        "if (h.a & 1 == 1) set r, 1; endif",
        "mov r, 1;",
        "set r, h.a;",
        "mov r, h.a & h.b;",
        "set r, 256;",
        "mov r, (h.a ++ h.b) bits 8;",
        "bypass = 3;",
        "mov r, h.a[3:0];",
        "set r, 65536 * 65536;",
        "set h, 1;",
        "length = h.a << 2;",
        "mov r, h.a[8:1];",
        "if (h.a == h.b) set r, 1; endif",
        "lg r, h.a, 3; if (r == 1) set s, 1; endif",
        "length = h.a * h.b;",
        "\tif (h.a >= 0) set r, 1; endif",
        "if ((h.a & 0xf0) == 1) set r, 1; endif",
        "if (h.a == 1 && h.a == 2) set r, 1; endif",
        "if (h.a < 9) set r, 1; elseif (h.a == 3) set r, 2; endif",
        "mov r, s;",
        "set r, 1; // allow(W9999)",
        "match (h.a) case 7..4: set r, 1; endmatch",
        "match (h.a) case h.b: set r, 1; endmatch",
        "match (h.a) case 1: set r, 1;",
        "match (h.a) case 1..9: set r, 1; case 3: set r, 2; endmatch",
        "reject;",
        "keep(r);",
        "mov r, h.a - h.b;",
        "mov r, previous.nothing;",
    ];
    let declarations = [
        "import \"gone.p3\";",
        "/* open",
        "const A = B; const B = 1;",
        "const A = 1; const A = 2;",
        "const A = 1 / 0;",
        "n { }",
        "protocol r { fields = { a : 8; } }",
        "protocol q { fields = { a : 4097; } }",
        "protocol q { fields = { a : 7; } }",
        "protocol q { fields = { a : 16; } length = 1; } l { q h; }",
        "protocol q { fields = { a : 8; } length = a; } l { p h; q t after h; }",
        "protocol q { fields = { a : 8; } set nowhere, 1; next_header = q; } l { q h; } m { q h; }",
        "l { q h; }",
        "l { p h; cella { } }",
        "l { ARegisters { r = IRF[32:0]; } }",
        "l { ARegisters { r = IRF[7:0]; s = IRF[8:7]; } }",
        "l { p h; cellB0 { bypass = 1; } }",
        "l { p h; cellA { next_header = p; } } m { p x; p y; }",
        "l { p h; } m { p x; }",
        "l { p h; cellA { }\nm { }",
        "l { p h; cellB0 { reject bad; } }",
        "protocol q { fields = { a : 16 as mac; } }",
        "define keep(x) { keep(x); } l { p h; cellA { keep(1); } }",
        "define go(to) { next_header = to; } l { p h; cellA { go(1); } }",
        "define go(to) { next_header = to; } l { p h; cellA { go(p, q); } }",
        "protocol q { fields = { a : 8; } next_header = p; } l { p h; q other; }",
        "protocol q { fields = { key : 8 secret; } if (key == 1) reject one; endif } l { q h; }",
        "import library \"nothing.p3\";",
        "const IPV4 = 0800;",
        "l { p h; cellA { next_header = p; bypass = 1; } } m { p x; }",
        "l { p h; p x; cellA { if (x.a == 4) length = 3; endif } } // warn(W0007)",
        "protocol q { fields = { key : 8 secret; } }\nl { ARegisters { secret k = IRF[7:0]; } q h;\n\
         cellA { mov k, h.key; next_header = p; } }\nm { p h; cellA { if (k == 1)\nbypass = 2; endif } }",
    ];
    let whole = [
        HEAD.replace("12", "13"),
        HEAD.replace("lset = { l, m };", ""),
        "lset = { l * 0 }; l { }".to_owned(),
        "lset = { tag, inner = tga }; tag { }".to_owned(),
    ];
    statements.map(in_cell).into_iter().chain(declarations.map(declaring)).chain(whole).collect()
}

#[test]
fn one_mistake_is_one_diagnostic() {
    let mut rendered = String::new();
    for case in cases() {
        let build = build(case.as_str());
        let all: Vec<_> = build.diagnostics().iter().map(|found| found.render(false)).collect();
        assert_eq!(all.len(), 1, "{case}\n{}", all.join("\n"));
        assert_eq!(build.release().is_none(), build.diagnostics()[0].is_error());
        rendered += &format!("{}\n\n", all[0]);
    }
    // No spec gives the first, and the others are about test cases and P4.
    let (cases, p4) = (
        [Code::BadCase, Code::CaseFails],
        [Code::Preprocessor, Code::BadFlags, Code::UnboundedLoop],
    );
    let elsewhere = [&[Code::Mismatch][..], &cases, &p4].concat();
    for code in Code::ALL.iter().filter(|code| !elsewhere.contains(code)) {
        assert!(rendered.contains(code.id()), "no case gives {code}");
    }
    insta::assert_snapshot!(rendered);
}

#[test]
fn every_layer_is_checked_in_one_pass() {
    let text = declaring(
        "l { ARegisters { r = IRF[7 0]; s = IRF[15:8]; } p h;
             cellA { set r, 1; if (h.a == ) set s, 999; endif next_header = p; set s 1; mov s, h.z; }
         m { ARegisters { t = IRF[99]; } p h; cellA { mov t, r[0]; set u, 1; } }",
    );
    let found: Vec<_> =
        build(text).diagnostics().iter().map(|d| format!("{}:{}", d.place.line, d.code)).collect();
    assert_eq!(found.join(" "), "3:E0004 4:E0004 4:E0015 4:E0004 4:E0009 5:E0004 5:E0011 5:E0008");
}

#[test]
fn every_code_is_explained_with_an_example_that_gets_it() {
    for code in Code::ALL {
        let (text, example) =
            code.explanation().split_once("\n\n    ").unwrap_or((code.explanation(), ""));
        assert!(text.len() > 60, "{code}");
        let around = [in_cell(example), format!("{}{example}", in_cell(""))];
        let gets_it =
            |spec: String| build(spec).diagnostics().iter().any(|found| found.code == code.id());
        assert!(example.is_empty() || around.into_iter().any(gets_it), "{code}");
    }
}

#[test]
fn the_manual_lists_every_code() {
    let manual = std::fs::read_to_string(p3_testkit::root().join("docs/language.md")).unwrap();
    for code in Code::ALL {
        assert!(manual.contains(&format!("| {code} | {} |", code.summary())), "{code}");
    }
}
