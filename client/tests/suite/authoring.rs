//! `init`, `fmt`, `graph` and `explain`.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use p3_testkit::process::Ran;
use p3_testkit::site::{Site, string};

use crate::text;

#[test]
fn init_gives_a_spec_that_works_and_overwrites_nothing() {
    let site = Site::with(&[]);
    text(&site, "init new/one").ok();
    text(&site, "check new/one/parser.p3 --deny warnings").ok();
    text(&site, "fmt --check new/one/parser.p3").ok();
    assert_eq!(site.json("test new/one/parser.p3")["passed"], 1);
    assert_eq!(
        site.ctl("parse new/one/parser.p3 new/one/sample.pcap").ok().lines()[0]["layers"][2]["layer"],
        "l4"
    );

    site.save("sample.pcap", "mine");
    text(&site, "init specs").failed("specs/sample.pcap: it is there already");
    assert!(!site.path("specs/parser.p3").exists());
}

#[test]
fn fmt_rewrites_in_place_and_leaves_a_broken_file_alone() {
    let site =
        Site::with(&[("a.p3", "const A=1;"), ("broken.p3", "const  B=;"), ("c.p3", "const C=3;")]);
    let read = |name: &str| fs::read_to_string(site.path("specs").join(name)).unwrap();
    fs::set_permissions(site.path("specs/a.p3"), Permissions::from_mode(0o640)).unwrap();
    symlink("a.p3", site.path("specs/link.p3")).unwrap();
    assert_eq!(
        text(&site, "fmt --check specs/a.p3").failed("").out,
        "specs/a.p3: not in the style\n"
    );
    assert_eq!(read("a.p3"), "const A=1;");

    text(&site, "fmt specs/link.p3 specs/broken.p3 specs/gone.p3 specs/c.p3")
        .failed("broken.p3: it has syntax errors");
    assert_eq!(
        ["a.p3", "broken.p3", "c.p3"].map(read),
        ["const A = 1;\n", "const  B=;", "const C = 3;\n"]
    );
    assert!(site.path("specs/link.p3").is_symlink());
    assert_eq!(fs::metadata(site.path("specs/a.p3")).unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(site.json("fmt --check specs/a.p3")["changed"], false);

    site.save("d.p3", "const D=4;");
    let piped = Ran::of(
        site.command("p3ctl", "fmt -").stdin(fs::File::open(site.path("specs/d.p3")).unwrap()),
    );
    assert_eq!(piped.ok().out, "const D = 4;\n");
}

#[test]
fn a_graph_has_each_way_that_a_packet_can_go() {
    let site = Site::with_examples();
    let edges = |flags: &str| {
        let graph = site.json(&format!("graph specs/edge.p3 {flags}"));
        let name = |end: &serde_json::Value| {
            let node = &graph["nodes"][end.as_u64().unwrap() as usize];
            format!("{}/{}", node["layer"].as_str().unwrap_or(""), node["header"].as_str().unwrap())
        };
        graph["edges"]
            .as_array()
            .unwrap()
            .iter()
            .map(|edge| format!("{} {} {}", name(&edge["from"]), name(&edge["to"]), edge["when"]))
            .collect::<Vec<_>>()
    };
    for (flags, edge) in [
        ("", r#"/ethernet /mpls ["type == 0x8847, 0x8848"]"#),
        ("", r#"/mpls /mpls ["bottom == 0"]"#),
        ("", r#"/mpls /ipv6 ["entry.bottom == 1","payload.nibble == 6"]"#),
        ("--layers", r#"label1/mpls label2/mpls ["bottom == 0"]"#),
        ("--layers", r#"l3/control_word inner_l2/ethernet []"#),
        ("--layers --unparsed", r#"l3/ipv6 /ethernet ["next == IP_ETHERNET"]"#),
    ] {
        assert!(edges(flags).iter().any(|found| found == edge), "{edge} in {:#?}", edges(flags));
    }
    assert!(edges("").iter().all(|edge| !edge.starts_with("/ipv")));
    assert!(
        text(&site, "graph specs/edge.p3 --emit mermaid")
            .ok()
            .out
            .contains(r#"-->|"bottom == 0"|"#)
    );
}

#[test]
fn the_graph_of_full_has_each_header_once_and_shares_its_choices() {
    let site = Site::with_examples();
    let graph = site.json("graph specs/full.p3");
    let (nodes, edges) = (graph["nodes"].as_array().unwrap(), graph["edges"].as_array().unwrap());
    let count = |header: &str| nodes.iter().filter(|node| node["header"] == header).count();
    assert_eq!(["ipv4", "mpls", "by_ethertype", "by_ip_protocol"].map(count), [1; 4]);
    assert!(edges.len() < 100, "{}", edges.len());
    let by_layer = text(&site, "graph specs/full.p3 --layers").ok().out;
    assert!(by_layer.contains("label &#42; 4") && !by_layer.contains("label3"), "{by_layer}");
}

/// A site whose `edge.p3` has a comment in a condition, which would end a label or add to the graph.
fn hostile() -> Site {
    let site = Site::with_examples();
    site.edit("plain/headers.p3", "bottom == 0", "bottom /*\"];x->y;\\N<b>&\u{1b}*/ == 0");
    site
}

#[test]
fn source_text_in_a_graph_stays_text() {
    for (emit, escaped) in [
        ("dot", "&#34;]&#59;x-&#62;y&#59;\\\\N&#60;b"),
        ("mermaid", "#34;]#59;x-#62;y#59;#92;N#60;b"),
    ] {
        let graph = text(&hostile(), &format!("graph specs/edge.p3 --emit {emit}")).ok().out;
        assert!(graph.contains(escaped) && !graph.contains('\u{1b}'), "{graph}");
    }
}

#[test]
#[ignore = "needs Graphviz"]
fn graphviz_draws_what_the_source_says() {
    let site = hostile();
    fs::write(site.path("edge.dot"), text(&site, "graph specs/edge.p3").ok().out).unwrap();
    let drawn = Ran::of(Command::new("dot").arg("-Tsvg").arg(site.path("edge.dot"))).ok();
    assert!(drawn.out.contains(r"/*&quot;];x&#45;&gt;y;\N&lt;b&gt;&amp;"), "{}", drawn.out);
    assert_eq!(
        drawn.out.matches("class=\"node\"").count(),
        site.json("graph specs/edge.p3")["nodes"].as_array().unwrap().len()
    );
}

#[test]
fn headers_are_drawn_as_rfcs_draw_them() {
    let site = Site::with_examples();
    let drawn = [
        ("lib/ip", "ipv4"),
        ("lib/link", "ethernet"),
        ("full", "gre"),
        ("full", "ipv6"),
        ("full", "peek"),
    ]
    .map(|(file, protocol)| {
        text(&site, &format!("graph specs/{file}.p3 --header {protocol}")).ok().out
    });
    insta::assert_snapshot!(drawn.join("\n"));
    text(&site, "graph specs/edge.p3 --header ip")
        .failed("it has no protocol ip (it has: ethernet,");
}

#[test]
fn explain_knows_each_code() {
    let site = Site::with(&[]);
    assert!(
        text(&site, "explain w0004")
            .ok()
            .out
            .starts_with("W0004: No packet takes a branch.\n\nThe branch")
    );
    assert_eq!(site.ctl("explain").ok().lines().len(), p3_compiler::Code::ALL.len());
    text(&site, "explain E9999").failed("there is no code E9999");
}

#[test]
fn a_directory_stands_for_the_files_in_it() {
    let site = Site::with_examples();
    assert_eq!(site.ctl("fmt --check specs").ok().lines().len(), 22);
    text(&site, "check specs --deny warnings").ok();
    text(&site, "test specs").failed("specs: there is no spec with cases in it");
    text(&site, "test specs/edge.p3 --generate").ok();
    assert_eq!(site.json("test specs")["file"], "specs/edge.p3t");
    let coverage = site.ctl("test specs --coverage specs/sample.pcap --time-limit 0s");
    assert_eq!(coverage.ok().lines().len(), 9);

    site.edit("edge.p3", "mov ttl, v4.ttl;", "mov ttl, v4.tll;");
    let checked = text(&site, "check specs").failed("specs/edge.p3: 1 error");
    assert!(checked.out.contains("specs/full.p3: ok"));
}

#[test]
fn missed_rows_name_what_they_test() {
    let spec = "lreglen = 6 bytes; creglen = 2 bytes; pset = { p }; lset = { a, b };
        port = IRF[3:0];
        protocol p { fields = { x : 4; y : 12; } }
        a { B0Registers { r = IRF[9:2]; } p h;
            cellA { next_header = p; if (port == 2) bypass = 2; endif } cellB0 { mov r, h.y[7:0]; } }
        b { p h; p g after h;
            cellA { if (h.x ++ h.y[11:8] == 0x12 && g.y[0] == 1 && r == 7) bypass = 2; endif } }";
    let site = Site::with(&[("s.p3", spec)]);
    site.copy(&p3_testkit::root().join("examples"), "examples");
    text(&site, "compile specs/s.p3 --emit image -o s.p3i").ok();
    let missed = |file: &str| {
        let coverage = site.json(&format!("test {file} --coverage examples/sample.pcap"));
        let rows = coverage["missed"].as_array().unwrap().iter();
        rows.flat_map(|row| row["tests"].as_array().unwrap()).map(string).collect::<Vec<_>>()
    };
    let fields = ["h.x == 0x1", "h.y[11:8] == 0x2", "g.y[0] == 0x1"];
    assert_eq!(missed("specs/s.p3"), [&["port == 0x2"], &fields[..], &["r == 0x7"]].concat());
    assert_eq!(missed("s.p3i"), ["port == 0x2", "h[15:8] == 0x12", "g[0] == 0x1", "r == 0x7"]);
}

#[test]
fn a_reader_that_goes_away_changes_no_status_and_cuts_no_work_short() {
    let broken = "const A = B;\n".repeat(900);
    let site = Site::with(&[
        ("broken.p3", &broken),
        ("tidy.p3", "const A = 1;\n"),
        ("z.p3", "const  A = 1;"),
    ]);
    let unread = |words: &str| {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        site.ctl_command(words).stdout(writer).output().unwrap().status.code()
    };
    assert_eq!(unread("check specs/broken.p3"), Some(1));
    let many = "specs/tidy.p3 ".repeat(2000);
    assert_eq!(unread(&format!("fmt --check {many} specs/z.p3")), Some(1));
    assert_eq!(unread(&format!("fmt {many} specs/z.p3")), Some(0));
    assert_eq!(fs::read_to_string(site.path("specs/z.p3")).unwrap(), "const A = 1;\n");
}
