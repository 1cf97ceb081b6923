//! `p3ctl compile` for the hardware core, and assembly as its input.

use std::fs;

use p3_testkit::process::Ran;
use p3_testkit::site::Site;
use serde_json::json;

fn ctl(site: &Site, words: &str) -> Ran {
    Ran::of(&mut site.command("p3ctl", words))
}

#[test]
fn a_target_shows_each_tables_use_or_all_that_does_not_fit() {
    let site = Site::with_examples();
    let shown = ctl(&site, "compile specs/edge.p3 --target default").ok().out;
    let first: Vec<_> = shown.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(first[..4], ["l2", "A", "1/8", "14/64"]);
    assert!(
        shown.ends_with("it fits the core `default`: 5/10 stages, 16/127 header ids\n"),
        "{shown}"
    );

    let refused =
        ctl(&site, "compile specs/edge.p3 --target stages=4,heads=2,reach=32 --emit config -o c")
            .failed("layer inner_l2 needs 5 stages, and the limit is 4 (`stages`)")
            .failed("layer l3 needs 40 bytes of reach, and the limit is 32 (`reach`)");
    assert!(refused.out.is_empty() && !site.path("c").exists());

    let report = ctl(&site, "--format json compile specs/edge.p3 --target stages=4")
        .failed("not fit")
        .json();
    let stages =
        json!({ "layer": "inner_l2", "cell": null, "resource": "stages", "need": 5, "limit": 4 });
    assert_eq!((&report["fits"], &report["usage"]), (&json!(false), &json!([stages])));

    for flags in ["--target rows=0", "--target default -o c", ""] {
        assert_eq!(
            ctl(&site, &format!("compile specs/edge.p3 {flags}")).status,
            Some(2),
            "{flags}"
        );
    }
}

#[test]
fn the_configuration_file_is_alone_on_standard_output() {
    let site = Site::with_examples();
    let plain = ctl(&site, "compile specs/edge.p3 --emit config").ok();
    let headings: Vec<_> =
        plain.out.lines().filter(|line| line.starts_with("Cell")).take(7).collect();
    assert_eq!(
        headings.join(", "),
        "CellA PB, CellA PC CUR, CellA PC NXT, CellB0 PB, CellB0 PC CUR, CellB1 PB, CellB1 PC CUR"
    );
    let targeted = ctl(&site, "compile specs/edge.p3 --emit config --target default").ok();
    assert!(targeted.out == plain.out && targeted.err.contains("it fits") && plain.err.is_empty());
    let report = ctl(&site, "compile specs/edge.p3 --emit config --target default --format json")
        .ok()
        .json();
    assert_eq!((&report["config"], &report["fits"]), (&json!(plain.out), &json!(true)));
    ctl(&site, "compile specs/full.p3 --emit config")
        .failed("layer l2 uses `end`, which the core cannot do");
}

#[test]
fn assembly_reads_back_into_the_same_image() {
    let site = Site::with_examples();
    ctl(&site, "compile specs/full.p3 --emit asm -o full.asm").ok();
    ctl(&site, "compile specs/full.p3 --emit image -o direct.p3i").ok();
    let text = fs::read_to_string(site.path("full.asm")).unwrap();
    let saved = format!("\u{feff}// für später\n{text}").replace('\n', "\r\n");
    fs::write(
        site.path("utf16.txt"),
        Vec::from_iter(saved.encode_utf16().flat_map(u16::to_le_bytes)),
    )
    .unwrap();
    ctl(&site, "compile utf16.txt --emit image -o read.p3i").ok();
    assert_eq!(
        fs::read(site.path("read.p3i")).unwrap(),
        fs::read(site.path("direct.p3i")).unwrap()
    );

    ctl(&site, "compile full.asm --emit image -o full.asm").failed("is not overwritten");
    fs::write(site.path("full.asm"), text.replacen("(eth,", "(ether,", 3)).unwrap();
    ctl(&site, "parse full.asm specs/sample.pcap")
        .failed("full.asm: line 28, column 7: the layer has no instance `eth`");
}

#[test]
fn a_hand_edit_of_assembly_is_checked_with_diff() {
    let site = Site::with_examples();
    let text = ctl(&site, "compile specs/enterprise.p3 --emit asm").ok().out;
    let diff_after = |edit: &dyn Fn(&mut Vec<String>, usize)| {
        let mut lines: Vec<_> = text.lines().map(str::to_owned).collect();
        let ipv4 = lines.iter().position(|line| line.contains("(eth, 96, 16) == 0x800}")).unwrap();
        edit(&mut lines, ipv4);
        fs::write(site.path("edited.asm"), lines.join("\n")).unwrap();
        ctl(&site, "diff specs/enterprise.p3 edited.asm --witness w.pcap")
    };
    // The rows for IPv4 and IPv6 match different packets, so their order means nothing.
    diff_after(&|lines, ipv4| lines.swap(ipv4, ipv4 + 1)).ok();

    let changed = diff_after(&|lines, ipv4| lines[ipv4] = lines[ipv4].replace("0x800", "0x801"));
    assert_eq!(changed.status, Some(1), "{changed:?}");
    let [old, new] = ["specs/enterprise.p3", "edited.asm"]
        .map(|file| ctl(&site, &format!("parse {file} w.pcap --format json")).ok().lines());
    assert_ne!(old[0], new[0]);

    let broken = diff_after(&|lines, ipv4| lines[ipv4] += " ,");
    assert!(broken.status == Some(2) && broken.err.contains("edited.asm: line "), "{broken:?}");
}
