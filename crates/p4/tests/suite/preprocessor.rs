//! Macros, conditions, includes and flags.

use crate::{build, build_with, compiler, parser, result, said};

#[test]
fn macros_and_conditions() {
    for (lines, flags, value) in [
        ("#define X (2 + 3)", "", 5),
        ("#define TWICE(x) ((x) * 2)\n#define X TWICE(TWICE(3))", "", 12),
        ("#define JOIN(a, b) a ## b\n#define X JOIN(0x, 1f)", "", 31),
        (
            "#define SUM(a, b, c) a + b + c\n#define ALL(...) SUM(__VA_ARGS__)\n#define X ALL(1, 2, 3)",
            "",
            6,
        ),
        ("const bit<8> X = 4;\n#define X X + \\\n 1", "", 5),
        ("#if defined(A) && A > 2\n#define X 1\n#elif !defined B\n#define X 2\n#endif", "-DA=3", 1),
        ("#if defined(A) && A > 2\n#define X 1\n#elif !defined B\n#define X 2\n#endif", "-D A", 2),
        (
            "#ifdef A\n#error never ' closed\n#else\n#define X 1\n#undef X\n#define X 9\n#endif",
            "",
            9,
        ),
        ("#define CALL(f) f ## (7)\n#define ID(x) x\n#define X CALL(ID)", "", 7),
        ("#ifdef _CORE_P4_\n@pragma old style, of=annotation\nconst bit<8> X = 8;\n#endif", "", 8),
        ("", "# A comment.\n-D 'X=1 + 2'", 3),
    ] {
        let built = build(&parser(lines, "state start { m.m = X; transition accept; }"), flags);
        assert_eq!(result(&built, &[]), format!("ok at 0 m.m={value:#x}"), "{lines}");
    }
}

#[test]
fn an_error_points_through_includes_and_macros() {
    let main = parser("#include <steps.p4>", "state start { READ(a); transition accept; }");
    let files = |header| {
        let step = format!("// Reads.\n#define READ(x) p.extract({header}.x)\n");
        let files =
            [("src/main.p4", &*main), ("src/main.p4flags", "-I ../lib"), ("lib/steps.p4", &step)];
        build_with(&mut compiler(), &files)
    };
    assert_eq!(result(&files("h"), &[1]), "ok at 1 a.x=0x1");
    let said = said(&files("nothing"));
    assert!(said.contains("lib/steps.p4:2") && said.contains("READ(a)"), "{said}");
}

#[test]
fn every_standard_include_needs_no_file() {
    for name in ["v1model", "psa", "pna", "ebpf_model", "bmv2/psa"] {
        let text = parser(&format!("#include <{name}.p4>"), "state start { transition accept; }");
        assert_eq!(result(&build(&text, ""), &[]), "ok at 0");
    }
}
