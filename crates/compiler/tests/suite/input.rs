use p3_compiler::{Compiler, MemorySources};
use p3_testkit::{mangle, specs};

use crate::{HEAD, build, in_cell};

#[test]
fn every_encoding_reads_like_the_clean_file() {
    let clean = in_cell("set r, 1; // note\nif (h.a > 255) endif");
    let expected = build(clean.as_str());
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{mark}{clean}").encode_utf16().flat_map(bytes).collect()
    };
    let noted = |note: &[u8]| clean.split("note").map(str::as_bytes).collect::<Vec<_>>().join(note);
    let forms: [Vec<u8>; 9] = [
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        format!("\u{feff}{clean}").into(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        utf16("", u16::to_be_bytes),
        noted(b"caf\xe9"),
        noted(b"\xd0\xad\xd2\xe9\x81\x7b"),
    ];
    for form in forms {
        let built = build(form);
        assert_eq!(built.release().unwrap().id(), expected.release().unwrap().id());
        assert_eq!(built.diagnostics(), expected.diagnostics());
    }
}

#[test]
fn a_file_is_read_once_however_often_it_is_named() {
    let mut sources = MemorySources::single(
        "top/t.p3",
        in_cell("set r, B;") + "import \"lib/a.p3\"; import \"./lib/../lib/b.p3\";",
    );
    sources.insert(
        "top/lib/a.p3",
        "const A = 1; import \"b.p3\"; protocol unlisted { fields = { x : 0; } }",
    );
    sources.insert("top/lib/b.p3", "import \"a.p3\"; const B = A + 1;");
    let built = Compiler::new().build("top/t.p3", &sources);
    assert_eq!((built.diagnostics(), built.files().len()), (&[][..], 3));
    assert_eq!(built.release().unwrap().id(), build(in_cell("set r, 2;")).release().unwrap().id());
}

#[test]
fn each_limit_is_reached_and_then_refused_by_name() {
    let names = |count: usize| (0..count).map(|n| format!("n{n}")).collect::<Vec<_>>().join(", ");
    let wide = |cell: String| in_cell(&cell).replace("a : 8", "a : 16");
    let cases: [(usize, &dyn Fn(usize) -> String); 8] = [
        (128, &|n| in_cell(&format!("length = {}h.a{};", "(1 + 1 * ".repeat(n), ")".repeat(n)))),
        (128, &|n| in_cell(&("if (h.a == 1) ".repeat(n) + &"endif ".repeat(n)))),
        (256, &|n| HEAD.replace("l, m", &names(n))),
        (4095, &|n| HEAD.replace("p, q", &names(n))),
        (256, &|n| HEAD.replace("12", &(3 * n).to_string()).replace("= 4", &format!("= {n}"))),
        (4096, &|n| in_cell("").replace("a : 8", &format!("a : {n}"))),
        (4096, &|n| {
            wide(format!(
                "if (h.a == 0) set r, 1; {} endif",
                (2..n).map(|v| format!("elseif (h.a == {v}) set r, 1;")).collect::<String>()
            ))
        }),
        (16, &|n| HEAD.to_owned() + &" ".repeat((n << 20) - HEAD.len())),
    ];
    for (limit, spec) in cases {
        let (within, past) = (build(spec(limit)), build(spec(limit + 1)));
        assert!(within.release().is_some(), "{limit}: {:?}", within.diagnostics());
        let [refusal] = past.diagnostics() else { panic!("{limit}: {:?}", past.diagnostics()) };
        assert!(
            refusal.code == "E0002" && refusal.message.contains(&format!("limit of {limit}")),
            "{refusal:?}"
        );
    }
    let doubling: String = (0..40).map(|n| format!("const c{} = c{n} ++ c{n};", n + 1)).collect();
    let multiplying: String = (0..16)
        .map(|n| {
            format!("if ((h.a ++ h.b)[{n}] == 1) set {}[{}], 1; endif ", ["r", "s"][n / 8], n % 8)
        })
        .collect();
    for spec in [
        format!("{HEAD}const c0 = 0xff; {doubling}"),
        in_cell(&multiplying),
        in_cell(&format!("set r, {};", "(".repeat(1 << 20))),
    ] {
        assert_eq!(
            build(spec).diagnostics().iter().map(|found| found.code.as_str()).collect::<Vec<_>>(),
            ["E0002"]
        );
    }
}

#[test]
fn a_flood_of_errors_is_cut_short() {
    let constants: String = (0..20_000).map(|n| format!("const c{n} = d;")).collect();
    let names: String = (0..20_000).map(|n| format!("set x{n}, 1;")).collect();
    for spec in [
        format!("{HEAD}{constants}"),
        format!("{HEAD}{}", "l{}".repeat(40_000)),
        in_cell(&names),
        "$ ".repeat(50_000),
    ] {
        let built = build(spec);
        assert_eq!(built.diagnostics().len(), 1000);
        assert!(built.diagnostics()[999].help.as_ref().unwrap().contains("there are more"));
    }
}

#[test]
fn mangled_specs_never_panic() {
    let mut random = fastrand::Rng::with_seed(3);
    let (mut compiler, mut good) = (Compiler::new(), 0);
    for seed in 0..std::env::var("P3_SEEDS").map_or(100, |n| n.parse().unwrap()) {
        let text = specs::random(seed);
        for _ in 0..30 {
            let built = compiler.build(
                "t.p3",
                &MemorySources::single("t.p3", mangle(&mut random, text.as_bytes())),
            );
            assert!(
                built.diagnostics().iter().all(|found| found.render(false).contains(&found.code))
            );
            assert!(
                built
                    .diagnostics()
                    .iter()
                    .all(|found| !found.message.starts_with("invalid tables")),
                "{:?}",
                built.diagnostics()
            );
            assert_eq!(
                built.release().is_none(),
                built.is_library() || built.diagnostics().iter().any(|found| found.is_error())
            );
            good += usize::from(built.release().is_some());
        }
    }
    assert!(good > 50, "{good}");
}
