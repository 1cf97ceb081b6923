use p3_hardware::{Configuration, Geometry, Resource};
use p3_testkit::{example, samples, specs};

use crate::{PUBLISHED, build_file, build_text, fitted};

/// Two layers. The second has the registers `r` and `s`, the instance `h`, and `cell` as cell A.
fn spec(cell: &str) -> String {
    format!(
        "lreglen = 48 bytes; creglen = 16 bytes; pset = {{ p }}; lset = {{ first, second }};
         port = IRF[199:192];
         protocol p {{ fields = {{ a : 8; b : 8; c : 32; long : 256; }} next_header = p; }}
         first {{ ARegisters {{ low = IRF[31:0]; }} B0Registers {{ high = IRF[127:120]; }} p x; }}
         second {{ ARegisters {{ r = IRF[15:0]; s = IRF[31:16]; }} p h; p far after h; cellA {{ {cell} }} }}"
    )
}

#[track_caller]
fn misfit(text: &str, target: &str) -> String {
    let release = build_text(text).release().unwrap().clone();
    let misfit = Configuration::fit(release, target.parse().unwrap()).unwrap_err();
    misfit.excesses().iter().map(ToString::to_string).collect::<Vec<_>>().join("\n")
}

#[test]
fn a_misfit_names_the_layer_the_resource_the_need_and_the_limit() {
    let three_ways = "if (h.a == 1) set r, 1; elseif (h.a == 2) set r, 2; endif";
    let cases = [
        ("", "stages=1", "layer second needs 2 stages, and the limit is 1 (`stages`)"),
        (
            "",
            "reach=8,window=32,data_bytes=4",
            "layer second needs 38 bytes for a head, and the limit is 32",
        ),
        ("", "register_bytes=8", "the spec needs 25 bytes of input registers, and the limit is 24"),
        (
            "",
            "register_bytes=12",
            "layer first, cell B0, needs 16 bytes in a register file, and the limit is 12",
        ),
        (
            "mov r, far.long[15:0];",
            "default",
            "layer second needs 76 bytes of reach, and the limit is 64",
        ),
        (three_ways, "rows=2", "layer second, cell A, needs 3 rows, and the limit is 2"),
        (three_ways, "rows=2", "needs 3 entries, and the limit is 2"),
        (
            "if (h.long == 0) set r, 1; endif",
            "default",
            "needs 32 packet bytes in a key, and the limit is 22",
        ),
        (
            "if (low == 0) set r, 1; endif",
            "default",
            "needs 4 register bytes in a key, and the limit is 2",
        ),
        ("mov r, h.a ++ h.a;", "moves=1", "needs 2 moves in an entry, and the limit is 1"),
        (
            "lg r, h.a, 1; eq s, h.b, 1;",
            "compares=1",
            "needs 2 comparisons in an entry, and the limit is 1",
        ),
        ("lg r, low ++ high, 7;", "default", "needs 2 register files for one side of a comparison"),
        (
            "length = h.a * 2 + h.b * 3;",
            "terms=1",
            "needs 2 fields in a length, and the limit is 1",
        ),
        ("length = h.c;", "default", "needs 32 bits for a field in a length, and the limit is 16"),
        ("length = h.long;", "terms=8", "needs 256 bits for a field in a length"),
        (
            "length = h.a * 16384;",
            "default",
            "needs 16384 as a factor in a length, and the limit is 16383",
        ),
    ];
    for (cell, target, expected) in cases {
        let found = misfit(&spec(cell), target);
        assert!(found.contains(expected), "{cell} on {target}: {found}");
    }
    let found = misfit(&specs::large(128, 2, 0), "stages=64");
    assert!(found.contains("the spec needs 128 header ids, and the limit is 127"), "{found}");
    let found = misfit(&specs::random_plain(1), "heads=2");
    assert!(found.contains("heads, and the limit is 2"), "{found}");
}

#[test]
fn what_is_just_within_a_limit_fits() {
    let build =
        build_text(&spec("mov r, h.a ++ h.b; mov s, h.c[15:0]; length = h.c[15:0] * 16383;"));
    let fitted =
        fitted(&build, "stages=2,moves=2,terms=1,register_bytes=16,reach=6".parse().unwrap());
    let full = fitted.usage().iter().filter(|usage| usage.need == usage.limit);
    use Resource::*;
    assert_eq!(
        full.map(|usage| usage.resource).collect::<Vec<_>>(),
        [Stages, RegisterBytes, Reach, Moves, Terms, TermBits, Factor]
    );
}

#[test]
fn the_published_parsers_fit_the_default_core() {
    for name in PUBLISHED {
        let fitted = fitted(&build_file(example(&format!("{name}.p3"))), Geometry::default());
        assert_eq!(
            fitted.text().to_string().matches("CellB1 PC CUR").count(),
            fitted.release().layers().len()
        );
    }
}

#[test]
fn a_geometry_reads_back_and_a_bad_one_is_explained() {
    let geometry: Geometry = " Rows = 48, stages=12".parse().unwrap();
    assert_eq!(geometry.to_string(), "stages=12,rows=48");
    assert_eq!(format!("{geometry:#}").parse(), Ok(geometry));
    for (text, expected) in [
        ("big", "is not NAME=NUMBER"),
        ("rows=99999999999", "is not NAME=NUMBER"),
        ("row=3", "it has stages, heads, rows"),
        ("rows=128", "rows must be from 2 to 127, not 128"),
        ("key_bytes=6", "a multiple of 4"),
        ("window=32,data_bytes=32", "reach must be at most the window"),
        ("window=100", "a multiple of data_bytes"),
    ] {
        let found = text.parse::<Geometry>().unwrap_err().to_string();
        assert!(found.contains(expected), "{found}");
    }
}

#[test]
fn the_configuration_file_has_the_documented_words() {
    let build = build_text(
        "lreglen = 12 bytes; creglen = 4 bytes; pset = { p, q }; lset = { a, b };
         protocol p { fields = { words : 4; kind : 12; } }
         protocol q { fields = { x : 8; y : 8; } }
         a { ARegisters { r = IRF[15:4]; big = IRF[16]; one = IRF[31]; } p h;
             cellA { if (h.kind == 0x123) mov r, h.kind; lg big, h.words, 9; set one, 1;
                     length = h.words * 4 + 2; next_header = q; endif } }
         b { B1Registers { s = IRF[0]; } q h; cellB1 { if (big == 1 && h.y == 7) set s, 1; endif } }",
    );
    let geometry =
        "key_bytes=4,key_register_bytes=1,moves=1,compares=1,terms=1,register_bytes=4,reach=4";
    let text = fitted(&build, geometry.parse().unwrap()).text().to_string();
    // The source is 4 bytes of packet above 12 of registers: `kind` is at bit 0x70, `words` at 0x7c.
    for lines in [
        "Start 01\n\na:\nHeads\n01_002_002_02 00 00_00 00 01 00_00 00 00 00_00 00 00 00\n",
        "CellA PB\n01_00 0f ff 00_00 01 23 00_01_02_0\n",
        "CellA PC CUR\n80000000_0400408c_0101007c 00001000 00000009 00000000_00000002 0008407c_00000100 00000000\n",
        "CellA PC NXT\n02_00 00 00 00_00 00 00 00_0a 01 00 00\nCellB0 PB\nCellB0 PC CUR\n",
        "CellB1 PB\n02_01 ff 00 00_01 07 00 00_01\n",
    ] {
        assert!(text.contains(lines), "{lines}is not in\n{text}");
    }
}

/// The header, mask and value of each row in the first table after `heading`.
fn branch_rows<'a>(text: &'a str, heading: &str) -> Vec<Vec<&'a str>> {
    let is_row = |line: &&str| line.starts_with("01_");
    let lines = text.split_once(heading).unwrap().1.lines().skip_while(|line| !is_row(line));
    lines.take_while(is_row).map(|line| line.split('_').take(3).collect()).collect()
}

#[test]
#[ignore = "reads ../shared"]
fn the_masks_and_values_of_demo_are_its_authors() {
    let ours = fitted(&build_file(samples("upstream").join("demo.ppp")), Geometry::default());
    let (ours, theirs) =
        (ours.text().to_string(), std::fs::read(samples("upstream").join("pe_cfg.txt")).unwrap());
    let theirs = String::from_utf8_lossy(&theirs);

    // After these rows theirs has one for LLDP, which `demo.ppp` leaves out.
    assert_eq!(branch_rows(&ours, "CellA PB")[..5], branch_rows(&theirs, "cella_pb")[..5]);
    // `demo.ppp` writes the broadcast address with eight digits, and theirs has twelve.
    let (ours, theirs) = (branch_rows(&ours, "CellB0 PB"), branch_rows(&theirs, "cellb0_pb"));
    assert_eq!((&ours[0][..2], &ours[1]), (&theirs[0][..2], &theirs[1]));
    assert_eq!(ours[0][2], theirs[0][2].replacen("ff", "00", 2));
}
