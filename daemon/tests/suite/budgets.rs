//! No spec or caller holds up another. The slow spec here would take many minutes to build, so a test
//! that waited for it would run out of patience.

use p3_client::v1::{self, diff_operand::Source};
use p3_testkit::process::{PATIENCE, Running};
use p3_testkit::site::{Site, named, string};
use p3_testkit::specs::{marked, slow};
use tonic::Code;

use crate::{block_on, goes_live, mark_on, save, site};

fn endless() -> String {
    slow(250)
}

fn building(site: &Site, spec: &str) -> serde_json::Value {
    named(&site.json("status")["specs"], spec)["building"].clone()
}

#[test]
fn a_slow_build_holds_up_no_save_push_rollback_or_stop() {
    let site = site();
    let mut daemon = site.daemon("--follow s");
    let _edge = site.added_device("edge", "");
    site.json("push s --device edge");
    // More than there are cores, and one that sorts before `s`.
    ["a", "slow", "t"].iter().for_each(|name| site.save(&format!("{name}.p3"), &endless()));
    site.save("s.p3", &marked(2));
    goes_live(&site, 2);
    site.json("push s --device edge");
    assert!(building(&site, "slow")["seconds"].is_f64());
    assert_eq!(site.json("status")["build_budget"]["seconds"], 600.0);
    let mut waiting = Running::start(&mut site.ctl_command("build slow"));
    daemon.stop();
    assert_eq!(waiting.wait().code(), Some(1));

    let mut daemon = Running::listening(&mut site.daemon_command(""));
    site.json("rollback --device edge");
    assert_eq!(mark_on(&site, "edge"), 1);
    save(&site, 3);
    daemon.log.wait_for("ready, and still building");
    assert!(crate::stopping::text(&site, "status").ok().out.contains(" of 600 s, "));
}

#[test]
fn a_newer_save_cancels_a_slow_build() {
    let site = Site::with(&[("s.p3", &endless())]);
    let _daemon = Running::listening(&mut site.daemon_command("--follow s"));
    while building(&site, "s")["bytes"].as_u64().unwrap_or(0) == 0 {}
    site.save("s.p3", &marked(2));
    goes_live(&site, 2);
    assert!(building(&site, "s").is_null());
}

#[test]
fn a_build_is_stopped_at_its_budget_and_the_error_names_the_flag() {
    for (flag, why) in [
        ("--build-time 1", "takes more than its limit of 1s; `p3d --build-time`"),
        ("--build-memory 4", "needs more than its limit of 4 MiB; `p3d --build-memory`"),
    ] {
        let site = Site::with(&[("s.p3", &endless())]);
        let _daemon = site.daemon(&format!("--follow s {flag}"));
        let error = &site.json("status")["specs"][0]["diagnostics"][0];
        assert!(error["code"] == "E0002" && string(&error["message"]).contains(why), "{error}");
        site.ctl("push s --device local").failed(why);
        site.save("s.p3", &marked(2));
        goes_live(&site, 2);
    }
}

fn files(text: String) -> Vec<v1::SourceFile> {
    vec![v1::SourceFile { path: "a.p3".into(), content: text.into() }]
}

fn diff_with_itself(text: String) -> v1::DiffRequest {
    let side = v1::DiffOperand { source: Some(Source::Spec(v1::SpecFiles { files: files(text) })) };
    v1::DiffRequest { old: Some(side.clone()), new: Some(side), ..Default::default() }
}

#[test]
fn what_a_caller_sends_is_built_within_the_budget() {
    let site = site();
    let daemon = site.daemon("--build-memory 4");
    block_on(async {
        let mut client = p3_client::connect(&daemon.address.parse().unwrap(), None);
        let refusal = client.diff(diff_with_itself(endless())).await.unwrap_err();
        assert_eq!(refusal.code(), Code::ResourceExhausted);
        assert!(refusal.message().contains("limit of 4 MiB"), "{refusal}");
        let sent = v1::BuildRequest { spec: "sent".into(), sources: files(endless()) };
        let report = client.build(sent).await.unwrap().into_inner();
        assert!(!report.ok && report.diagnostics[0].message.contains("limit of 4 MiB"));
    });
}

#[test]
fn a_callers_work_ends_when_the_caller_goes() {
    let site = site();
    let daemon = site.daemon("");
    block_on(async {
        let mut client = p3_client::connect(&daemon.address.parse().unwrap(), None);
        let mut calls = tokio::task::JoinSet::new();
        for mut caller in vec![client.clone(); 5] {
            let mut request = diff_with_itself(endless());
            request.time_limit = Some(p3_proto::duration_to(PATIENCE));
            calls.spawn(async move { caller.diff(request).await });
        }
        // Four take every place, and would keep it for longer than the test's patience.
        let fifth = calls.join_next().await.unwrap().unwrap().unwrap_err();
        assert!(fifth.message().contains("running already"), "{fifth}");
        calls.shutdown().await;
        let answered = async { while client.diff(diff_with_itself(marked(1))).await.is_err() {} };
        tokio::time::timeout(PATIENCE, answered).await.unwrap();
    });
}

#[test]
fn a_spec_whose_compiler_was_let_go_still_recompiles_only_what_changed() {
    let site = site();
    let _daemon = site.daemon("");
    for number in 0..40 {
        site.save(&format!("other{number}.p3"), &marked(100 + number));
    }
    (0..40).for_each(|number| drop(site.json(&format!("build other{number}"))));
    site.save("s.p3", &format!("// a comment\n{}", marked(1)));
    assert_eq!(site.json("build s")["layers"][0]["reason"], "unchanged");
}
