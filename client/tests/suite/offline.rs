//! `check`, `compile` and `parse`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use p3_capture::{LinkType, write_pcap};
use p3_testkit::frames;
use p3_testkit::process::Ran;
use p3_testkit::site::Site;

use crate::text;

#[test]
fn check_reports_every_error_as_a_line_of_json() {
    let site = Site::with_examples();
    assert!(text(&site, "check specs/lib/ip.p3").ok().out.contains("ok as a library"));
    assert_eq!(site.ctl("check specs/edge.p3").ok().out, "");
    site.edit("edge.p3", "v4.ttl", "v4.tll");
    site.edit("plain/headers.p3", "ihl * 4", "ihl << 2");
    let lines = site.ctl("check specs/edge.p3").failed("2 errors").lines();
    let brief: Vec<_> = lines
        .iter()
        .map(|line| {
            format!("{} {} {} {}", line["severity"], line["code"], line["file"], line["column"])
        })
        .collect();
    assert_eq!(
        brief,
        [r#""error" "E0009" "specs/edge.p3" 21"#, r#""error" "E0021" "specs/plain/headers.p3" 14"#]
    );
    text(&site, "check nowhere.p3").failed("no such file");
    text(&site, "check specs/sample.pcap").failed("is not text");
    assert_eq!(text(&site, "check").status, Some(2));
}

#[test]
fn an_image_parses_as_its_spec_does() {
    let site = Site::with_examples();
    site.json("compile specs/full.p3 --emit image -o full.p3i");
    let expected = site.ctl("parse specs/full.p3 specs/sample.pcap --engine reference").ok().out;
    assert_eq!(site.ctl("parse full.p3i specs/sample.pcap --engine tables").ok().out, expected);
    assert_eq!(
        text(&site, "compile full.p3i --emit asm").ok().out,
        text(&site, "compile specs/full.p3 --emit asm").ok().out
    );
    text(&site, "compile specs/full.p3 --emit asm -o specs/lib/ip.p3").failed("is not overwritten");

    let mut image = fs::read(site.path("full.p3i")).unwrap();
    image[8] = 5;
    fs::write(site.path("full.p3i"), image).unwrap();
    site.ctl("parse full.p3i specs/sample.pcap").failed("in format 5");
}

#[test]
fn a_cut_capture_gives_its_packets_and_then_an_error() {
    let site = Site::with_examples();
    let whole = fs::read(site.path("specs/sample.pcap")).unwrap();
    fs::write(site.path("cut"), &whole[..whole.len() - 5]).unwrap();
    let mut piped = site.ctl_command("parse specs/full.p3 -");
    assert_eq!(
        Ran::of(piped.stdin(File::open(site.path("cut")).unwrap()))
            .failed("cut off after packet 8")
            .lines()
            .len(),
        8
    );
}

#[test]
fn a_link_type_that_the_spec_lacks_needs_a_start() {
    let site = Site::with_examples();
    let raw = [&frames::sample()[0][14..]];
    write_pcap(File::create(site.path("raw")).unwrap(), LinkType(101), &raw).unwrap();
    assert!(site.ctl("parse specs/edge.p3 raw").failed("raw IP (101)").err.contains("--start"));
    assert_eq!(site.json("parse specs/edge.p3 raw --start ipv4")["layers"][0]["header"], "ipv4");
    assert_eq!(site.json("parse specs/full.p3 raw")["layers"][2]["registers"]["dport"], "0x1bb");
    site.ctl("parse specs/full.p3 raw --start ip").failed("no protocol \"ip\"");
    site.ctl("parse specs/full.p3 raw --start ipv4 --set port=1").failed("no input register");
}

#[test]
fn a_pipe_is_parsed_as_it_comes_and_head_ends_it_quietly() {
    let site = Site::with_examples();
    let mut command = site.command("p3ctl", "parse specs/full.p3 -");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut input, capture) =
        (child.stdin.take().unwrap(), fs::read(site.path("specs/sample.pcap")).unwrap());
    input.write_all(&capture).unwrap();
    let first = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert_eq!(first, "packet 1: ok, payload at 66");
    while input.write_all(&capture[24..]).is_ok() {}
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr.as_slice()), (Some(0), &b""[..]));
}

#[test]
fn explain_names_the_rows_and_their_lines() {
    let site = Site::with(&[(
        "s.p3",
        "lreglen = 3 bytes; creglen = 1 bytes; pset = { p }; lset = { a, b }; port = IRF[7:0];
         protocol p { fields = { x : 8; } }
         a { B0Registers { r = IRF[3:0]; } p h; cellA { next_header = p; } cellB0 { if (port == 1) set r, 4;
             elseif (port == 2) set r, 5; endif } }
         b { p h; cellA { if (r == 4) bypass = 2;
             elseif (r == 5) length = 9999; endif } }",
    )]);
    let rows = site
        .ctl(&format!(
            "parse specs/s.p3 {} --explain --set port=2",
            p3_testkit::example("sample.pcap")
        ))
        .ok()
        .lines()[0]["rows"]
        .clone();
    let brief: Vec<_> = rows
        .as_array()
        .unwrap()
        .iter()
        .map(|row| {
            format!("{} {} {} {}", row["layer"], row["cell"], row["row"], row["source"][0]["line"])
        })
        .collect();
    assert_eq!(brief, [r#""a" "A" 1 null"#, r#""a" "B0" 2 4"#, r#""b" "A" 2 6"#]);
}

#[test]
fn a_compact_target_reports_memories_and_clocks() {
    let site = Site::with_examples();
    let report =
        site.json("compile specs/full.p3 --target compact,engines=1 --capture specs/sample.pcap");
    let steps = &report["usage"][0];
    assert!(steps["resource"] == "steps" && steps["need"].as_u64() <= steps["limit"].as_u64());
    assert!(
        report["capture"]["packets"] == 9
            && report["capture"]["clocks"] == report["capture"]["steps"]
    );
    assert!(report["capture"]["most_steps"].as_u64() < report["longest_path"]["steps"].as_u64());
    assert_eq!(
        (&report["records"][0]["tag"], &report["records"][0]["header"]),
        (&8.into(), &"ethernet".into())
    );
    assert!(
        text(&site, "compile specs/edge.p3 --target compact --emit config")
            .ok()
            .out
            .contains("\nBranches\n")
    );

    text(&site, "compile specs/full.p3 --target compact,steps=512")
        .failed("the limit is 512 (`steps`)");
    text(&site, "compile specs/edge.p3 --target default --capture specs/sample.pcap")
        .failed("--target compact");
    assert!(
        text(&site, "compile specs/edge.p3 --target compact,rows=4")
            .err
            .contains("it has engines, steps")
    );
}
