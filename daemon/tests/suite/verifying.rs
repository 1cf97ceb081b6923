//! Comparisons, test cases, denied warnings and secrets, through the programs.

use std::fs;
use std::process::Command;

use p3_client::v1::{self, diff_operand::Source};
use p3_testkit::process::{Ran, Running};
use p3_testkit::site::{Site, named, string};
use p3_testkit::specs::marked;

use crate::{block_on, goes_live, mark_on, save, site};

fn status_of(site: &Site, words: &str) -> Option<i32> {
    site.ctl_command(words).output().unwrap().status.code()
}

#[test]
fn diff_takes_files_images_and_stored_releases_and_has_a_status_for_each_verdict() {
    let site = site();
    let _daemon = site.daemon("");
    let first = save(&site, 1);
    site.ctl("compile specs/s.p3 --emit image -o one.p3i").ok();
    save(&site, 2);
    for (words, status) in [
        (format!("one.p3i s@{first:.8}"), 0),
        ("s@ specs/s.p3".to_owned(), 0),
        ("one.p3i specs/s.p3".to_owned(), 1),
        ("one.p3i specs/s.p3 --only status,offset".to_owned(), 0),
        ("one.p3i specs/s.p3 --assume length==0".to_owned(), 0),
        ("one.p3i gone.p3".to_owned(), 2),
        ("one.p3i s@ffffffff".to_owned(), 2),
        ("one.p3i specs/s.p3 --witness specs/s.p3".to_owned(), 2),
        ("one.p3i specs/s.p3 --time-limit 0s".to_owned(), 3),
    ] {
        assert_eq!(status_of(&site, &format!("diff {words}")), Some(status), "{words}");
    }
    let found = site.ctl("diff one.p3i s@ --witness w.pcap").json();
    assert_eq!(
        (&found["verdict"], &found["differences"][0]["packet"]),
        (&"different".into(), &"00".into())
    );
    for (file, side) in [("one.p3i", "old"), ("specs/s.p3", "new")] {
        assert_eq!(
            site.json(&format!("parse {file} w.pcap"))["layers"],
            found["differences"][0][side]["layers"]
        );
    }
}

#[test]
#[ignore = "needs tshark"]
fn wireshark_opens_the_witnesses() {
    let site = Site::with_examples();
    let found = site.ctl("diff specs/enterprise.p3 specs/full.p3 --witness w.pcap").json();
    let mut tshark = Command::new("tshark");
    let read =
        Ran::of(tshark.args(["-T", "fields", "-e", "frame.len", "-r"]).arg(site.path("w.pcap")))
            .ok();
    let lengths = found["differences"]
        .as_array()
        .unwrap()
        .iter()
        .map(|found| string(&found["packet"]).len() / 2);
    assert!(lengths.len() > 3);
    assert_eq!(read.lines(), lengths.map(serde_json::Value::from).collect::<Vec<_>>());

    site.copy(&site.path("specs"), "before");
    site.edit("plain/headers.p3", "dport == 4789", "dport == 4789 || dport == 9");
    let dissected = |assumed: &str| {
        let diff = "diff before/datacenter.p3 specs/datacenter.p3 --witness w.pcap --assume";
        site.ctl(&format!("{diff} {assumed}")).failed("");
        let mut tshark = Command::new("tshark");
        tshark.args(["-c", "1", "-T", "fields", "-e", "udp.dstport", "-e", "udp.length", "-r"]);
        Ran::of(tshark.arg(site.path("w.pcap"))).ok().out.trim().to_owned()
    };
    assert_eq!(dissected("eth.type==0x800"), "9\t8");
    // What was asked for is not made more plausible.
    assert_eq!(dissected("eth.type==0x800&&v4.version==0"), "");
}

#[test]
fn the_api_compares_stored_releases_images_and_sent_specs() {
    let site = site();
    let _daemon = site.daemon("");
    let release = save(&site, 1);
    block_on(async {
        let mut daemon = p3_client::connect(&site.socket("p3d").parse().unwrap(), None);
        let stored = v1::GetReleaseRequest { spec: "s".into(), release };
        let image = daemon.get_release(stored.clone()).await.unwrap().into_inner().image;
        let sent = |text: String| {
            Source::Spec(v1::SpecFiles {
                files: vec![v1::SourceFile { path: "a.p3".into(), content: text.into() }],
            })
        };
        let mut against = async |new: Source, assume: &str| {
            let [old, new] = [Source::Stored(stored.clone()), new]
                .map(|source| Some(v1::DiffOperand { source: Some(source) }));
            let request =
                v1::DiffRequest { old, new, assume: vec![assume.into()], ..Default::default() };
            daemon.diff(request).await.map(tonic::Response::into_inner)
        };
        assert_eq!(
            against(Source::Image(image), "length > 0").await.unwrap().verdict(),
            v1::Verdict::Same
        );
        let found = against(sent(marked(2)), "h.first == 7").await.unwrap();
        assert_eq!(
            (found.verdict(), &found.differences[0].packet[..]),
            (v1::Verdict::Different, &[7][..])
        );
        assert_eq!(found.differences[0].new.as_ref().unwrap().layers[0].registers[0].value, "0x2");
        for (new, assume) in [
            (sent("nonsense".into()), "length > 0"),
            (Source::Image(vec![1]), "length > 0"),
            (sent(marked(2)), "("),
        ] {
            assert_eq!(
                against(new, assume).await.unwrap_err().code(),
                tonic::Code::InvalidArgument
            );
        }
    });
}

#[test]
fn a_push_shows_what_would_change_and_can_insist_that_nothing_does() {
    let site = site();
    let (_daemon, _edge) = (site.daemon(""), site.added_device("edge", ""));
    site.ctl("push s --device edge --require-same").failed("edge runs nothing");
    site.ctl("push s --device local").ok();
    save(&site, 2);
    site.ctl("push s --device edge").ok();

    site.save("s.p3", &marked(2).replace("IRF[31:0]", "IRF[15:0]"));
    let plan = site.json("push s --device local edge --dry-run");
    for (device, verdict) in [("local", "different"), ("edge", "same")] {
        let kind = plan["comparisons"]
            .as_array()
            .unwrap()
            .iter()
            .find(|kind| kind["devices"][0] == device);
        assert_eq!(kind.unwrap()["diff"]["verdict"], verdict);
    }
    let refusal =
        "local would parse differently: for `any`, the register `only.mark` is 0x1 in the old";
    site.ctl("push s --device local edge --require-same").failed(refusal);
    assert_eq!(site.json("history").as_array().unwrap().len(), 2);
    assert_eq!(site.json("push s --device edge --require-same")["state"], "succeeded");
    assert_eq!((mark_on(&site, "local"), mark_on(&site, "edge")), (1, 2));
}

#[test]
fn a_release_that_fails_its_cases_is_held_back_until_they_pass() {
    let site = site();
    site.ctl("test specs/s.p3").failed("it has no cases");
    assert_eq!(site.json("test specs/s.p3 --generate")["generated"], 1);
    assert_eq!(site.json("test specs/s.p3t --generate")["generated"], 0);
    let mut daemon = site.daemon("--follow s");
    goes_live(&site, 1);

    site.save("s.p3", &marked(2));
    site.until(|status| named(&status["specs"], "s")["held"] == "its cases fail");
    let build = site.ctl("build s").failed("").json();
    assert_eq!(
        (&build["ok"], &build["cases"]["errors"][0]["code"]),
        (&true.into(), &"E0027".into())
    );
    site.ctl("push s --device local").failed("the cases of s fail (specs/s.p3t:");
    site.ctl("build sent --from specs/s.p3").failed("");
    site.ctl("follow sent --device local").failed("sent");
    daemon.stop();
    let _daemon = site.daemon("--follow s");
    assert_eq!(mark_on(&site, "local"), 1);

    site.edit("s.p3t", "mark = 0x1", "mark = 2");
    goes_live(&site, 2);
    site.save("s.p3", &marked(3));
    site.until(|status| named(&status["specs"], "s")["held"] == "its cases fail");
    fs::remove_file(site.path("specs/s.p3t")).unwrap();
    goes_live(&site, 3);
}

#[test]
fn generated_cases_cover_what_a_capture_misses() {
    let site = Site::with_examples();
    let coverage = site.json("test specs/edge.p3 --coverage specs/sample.pcap");
    let (missed, rows) =
        (coverage["missed"].as_array().unwrap(), coverage["rows"].as_u64().unwrap());
    assert_eq!(missed.len() as u64 + coverage["hit"].as_u64().unwrap(), rows);
    let is_udp =
        |row: &&serde_json::Value| row["layer"] == "inner_l2" && row["unreachable"] == false;
    assert!(
        missed
            .iter()
            .any(|row| is_udp(&row) && row["source"][0]["file"] == "specs/plain/headers.p3")
    );
    assert!(missed.iter().any(|row| row["tests"] == serde_json::json!(["eth.type == 0x88a8"])));

    let kept = "// mine\ncase nothing\npacket =\nstatus = truncated";
    site.save("edge.p3t", kept);
    let run = site.json("test specs/edge.p3 --generate");
    assert_eq!(run["passed"].as_u64(), run["generated"].as_u64().map(|added| added + 1));
    assert!(fs::read_to_string(site.path("specs/edge.p3t")).unwrap().starts_with(kept));
    site.edit("plain/headers.p3", "0x8035", "0x8036");
    site.ctl("test specs/edge.p3").failed("");
}

#[test]
fn a_denied_warning_stops_a_build() {
    let site = site();
    site.edit("s.p3", "set mark, 1;", "if (h.first == 1 && h.first == 2) set mark, 1; endif");
    assert_eq!(site.json("check specs/s.p3")["severity"], "warning");
    assert_eq!(
        site.ctl("check specs/s.p3 --deny warnings").failed("1 error").json()["code"],
        "W0004"
    );
    assert!(site.ctl("check specs/s.p3 --deny warnings --allow W0004").ok().lines().is_empty());
    assert_eq!(status_of(&site, "check specs/s.p3 --deny E0001"), Some(2));
    let _daemon = site.daemon("--deny W0004");
    assert_eq!(site.ctl("build s").failed("").json()["ok"], false);
}

#[test]
fn taps_and_output_files_leave_secrets_out() {
    let site = site();
    site.edit("s.p3", "mark = IRF[31:0];", "mark = IRF[7:0]; secret key = IRF[15:8];");
    site.edit("s.p3", "set mark, 1;", "set mark, 1; set key, 77;");
    let _daemon = site.daemon("");
    let words = format!("--state edge --listen {} --output results.json", site.socket("edge"));
    let edge = Running::server(&mut site.command("p3dev", &words));
    site.ctl(&format!("device add edge {}", edge.address)).ok();
    site.ctl("push s --device edge").ok();
    let mut tap = Running::start(&mut site.ctl_command("device tap edge"));
    tap.log.wait_for("");
    let asked = site.ctl(&format!("device parse edge {}", p3_testkit::example("sample.pcap"))).ok();
    assert_eq!(asked.lines()[0]["layers"][0]["registers"]["key"], "0x4d");
    for shown in
        [tap.out.wait_for("registers"), fs::read_to_string(site.path("results.json")).unwrap()]
    {
        assert!(
            shown.contains(r#""registers":{"mark":"0x1"}"#) && !shown.contains("key"),
            "{shown}"
        );
    }
}
