use std::fs;
use std::process::Command;
use std::time::Duration;

use p3_client::v1::{self, event::Kind};
use p3_proto::v1::device_service_client::DeviceServiceClient;
use p3_testkit::process::{Ran, Running};
use p3_testkit::site::{Site, named, string};
use p3_testkit::specs::{large, marked};
use serde_json::json;
use tonic::Code;

use crate::{block_on, mark_on, save, site};

#[test]
fn two_hundred_kills_in_mid_rollout_lose_nothing_and_split_nothing() {
    const NAMES: [&str; 3] = ["a", "b", "c"];
    let (site, mut random) = (site(), fastrand::Rng::with_seed(9));
    let mut daemon = site.daemon("");
    let mut devices = NAMES.map(|name| site.added_device(name, ""));
    let releases = [1, 2, 3].map(|mark| save(&site, mark));
    site.json("push s --device a b c");
    let (mut running, mut kills, mut acknowledged) = (2, [0; 2], Vec::new());
    block_on(async {
        let connect = || p3_client::connect(&site.socket("p3d").parse().unwrap(), None);
        for round in 0.. {
            let (mut client, next) = (connect(), (running + 1) % 3);
            let mut events =
                client.watch_events(v1::WatchEventsRequest {}).await.unwrap().into_inner();
            let request = v1::PushRequest {
                spec: "s".into(),
                release: releases[next].clone(),
                devices: Some(v1::Selection {
                    names: NAMES.map(Into::into).into(),
                    ..Default::default()
                }),
                options: Some(v1::RolloutOptions {
                    request_id: format!("round-{round}"),
                    ..Default::default()
                }),
            };
            let first = tokio::spawn({
                let request = request.clone();
                async move { client.push(request).await }
            });
            // A rollout has eight steps before its end: its plan, three stages, its decision and three swaps.
            for _ in 0..random.usize(1..8) {
                while !matches!(
                    events.message().await.unwrap().unwrap().kind,
                    Some(Kind::Rollout(_) | Kind::Progress(_))
                ) {}
            }
            let (victim, in_flight) = (random.usize(..6), !first.is_finished());
            match devices.get_mut(victim) {
                Some(device) => {
                    device.kill();
                    *device = site.device(NAMES[victim]);
                }
                None => {
                    daemon.kill();
                    daemon = site.daemon("");
                }
            }
            kills[usize::from(victim >= 3)] += usize::from(in_flight);

            let (first, again) = (first.await.unwrap(), connect().push(request).await);
            if let Ok(first) = first {
                assert_eq!(
                    first.get_ref().generation,
                    again.as_ref().expect("what was acknowledged is kept").get_ref().generation
                );
            }
            match again {
                Ok(done) => {
                    running = next;
                    acknowledged.push(done.get_ref().generation);
                }
                Err(failed) => assert_eq!(failed.code(), Code::Aborted, "{failed}"),
            }
            for device in &devices {
                let mut direct = DeviceServiceClient::new(p3_transport::connect(
                    &device.address.parse().unwrap(),
                    None,
                ));
                let status = tokio::time::timeout(
                    Duration::from_secs(60),
                    direct.get_status(v1::GetDeviceStatusRequest {}),
                )
                .await;
                assert_eq!(
                    status.unwrap().unwrap().get_ref().release,
                    releases[running],
                    "round {round}"
                );
            }
            if kills[0] + kills[1] >= 200 {
                println!(
                    "{} rounds, {} succeeded; kills of devices and of the daemon: {kills:?}",
                    round + 1,
                    acknowledged.len()
                );
                break;
            }
        }
    });
    let history = site.json("history --limit 1000");
    let succeeded =
        history.as_array().unwrap().iter().rev().filter(|rollout| rollout["state"] == "succeeded");
    assert_eq!(
        succeeded
            .skip(1)
            .map(|rollout| rollout["generation"].as_u64().unwrap())
            .collect::<Vec<_>>(),
        acknowledged
    );
}

#[test]
#[ignore = "needs root, to mount a small disk"]
fn a_full_disk_fails_the_call_and_damages_nothing() {
    let site = site();
    fs::create_dir(site.path("state")).unwrap();
    // The mount is the daemon's alone, and is reached from here through its root.
    let script = "mount -t tmpfs -o size=8m p3 state && exec \"$0\" --watch specs --state state --listen \"$1\"";
    let mut command = Command::new("unshare");
    command
        .args(["--mount", "sh", "-c", script])
        .arg(p3_testkit::process::program("p3d"))
        .arg(site.socket("p3d"));
    let daemon = Running::server(command.current_dir(site.path("")));
    let state = format!("/proc/{}/root{}", daemon.id(), site.path("state").display());
    let _edge = site.added_device("edge", "");
    let first = string(&site.json("push s --device edge")["devices"][0]["release"]);

    assert!(fs::write(format!("{state}/ballast"), vec![1; 8 << 20]).is_err());
    site.save("s.p3", &large(32, 200, 5));
    site.ctl("push s --device edge").failed("the disk is full");
    assert_eq!((mark_on(&site, "edge"), site.json("history").as_array().unwrap().len()), (1, 1));

    fs::remove_file(format!("{state}/ballast")).unwrap();
    site.json("push s --device edge");
    assert_eq!(site.json("rollback --device edge")["devices"][0]["release"], first);
}

#[test]
fn a_decision_in_doubt_is_announced_as_that_and_a_restart_settles_it() {
    let site = site();
    let source = p3_testkit::root().join("daemon/tests/suite/failing_flush.c");
    let shim = site.path("failing_flush.so");
    Ran::of(Command::new("cc").args(["-shared", "-fPIC", "-o"]).arg(&shim).arg(source)).ok();
    let mut daemon = Running::server(site.daemon_command("").env("LD_PRELOAD", shim));
    let _edge = site.added_device("edge", "");
    site.json("push s --device edge");
    let (release, mut events) = (save(&site, 2), site.events());
    site.until(|status| status["specs"][0]["release"] == release.as_str());

    fs::write(site.path("fail"), "").unwrap();
    let push = format!("push s@{release} --device edge --request-id x");
    site.ctl(&push).failed("rollout 2 is in doubt");
    events.out.wait_for("in doubt");
    assert!(events.out.seen.iter().all(|line| !line.contains(r#""state":"failed""#)));
    site.ctl(&push).failed("rollout 2 is in doubt");
    site.ctl("rollback --device edge").failed("in doubt");
    assert_eq!(mark_on(&site, "edge"), 1);

    daemon.kill();
    let _daemon = site.daemon("");
    assert_eq!(site.json(&push)["generation"], 2);
    assert_eq!(mark_on(&site, "edge"), 2);
}

/// The daemon was killed while `canary` was being watched, `waiting` was unconfirmed and `stuck` had
/// yet to commit, each on its way from mark 1 to mark 2. The deadlines have passed since.
#[test]
fn rollouts_that_were_under_way_go_on_from_either_format() {
    for format in [1, 2] {
        let site = Site::with(&[]);
        site.copy(&fixture().with_file_name(format!("under-way-{format}")), "");
        let names = ["canary", "waiting", "stuck"];
        let (_devices, mut daemon) = (names.map(|name| site.device(name)), site.daemon(""));
        // This is refused as too late, unless the clock is behind that of the fixture.
        site.ctl("confirm --reject");
        let is_live =
            |status: &serde_json::Value, name| named(&status["devices"], name)["state"] == "live";
        site.until(|status| {
            status["rollouts"] == json!([]) && names.iter().all(|name| is_live(status, name))
        });
        assert_eq!(names.map(|name| mark_on(&site, name)), [1, 1, 2]);

        daemon.stop();
        let _daemon = site.daemon("");
        site.ctl("rollback --device canary").failed("no earlier release");
        site.json("rollback --device stuck");
        assert_eq!(mark_on(&site, "stuck"), 1);
        assert_eq!(fs::read_to_string(site.path("state/format")).unwrap(), "2\n");
    }
}

/// What format 1 looks like on disk. These files never change; a later format adds a folder.
fn fixture() -> std::path::PathBuf {
    p3_testkit::root().join("daemon/tests/fixtures/format-1")
}

#[test]
fn state_from_format_one_opens_whole() {
    let site = Site::with(&[]);
    site.copy(&fixture(), "");
    let recorded = |name: &str| {
        serde_json::from_slice::<serde_json::Value>(&fs::read(site.path(name)).unwrap()).unwrap()
    };
    assert_eq!(
        site.ctl(&format!("parse full.p3i {}", p3_testkit::example("sample.pcap"))).ok().lines(),
        *recorded("full.json").as_array().unwrap()
    );
    let edge = site.device("edge");
    assert!(
        edge.log.seen[0].contains(&string(&recorded("history.json")[0]["devices"][0]["release"]))
    );

    for restored in [false, true] {
        if restored {
            fs::remove_dir_all(site.path("state")).unwrap();
            Ran::of(&mut site.command("p3d", "--state state --restore ledger.backup")).ok();
        }
        let mut daemon = site.daemon("");
        let mut history = site.json("history");
        for rollout in history.as_array_mut().unwrap() {
            rollout.as_object_mut().unwrap().retain(|key, _| key != "warnings" && key != "shadow");
        }
        assert_eq!(
            (history, site.json("releases")),
            (recorded("history.json"), recorded("releases.json"))
        );
        assert_eq!(crate::device(&site, "edge")["labels"]["site"], "ams");
        site.until(|status| {
            status["devices"].as_array().unwrap().iter().all(|device| device["state"] == "live")
        });
        assert_eq!([mark_on(&site, "edge"), mark_on(&site, "local")], [2, 2]);
        if restored {
            site.json("rollback --device edge");
            assert_eq!(mark_on(&site, "edge"), 1);
        }
        daemon.stop();
    }
}

/// Format 2 is that of a manifest with secrets, in an image, a device's state and a backup.
#[test]
fn state_from_format_two_keeps_its_secrets() {
    let site = Site::with(&[]);
    site.copy(&fixture().with_file_name("format-2"), "");
    let compiled = site.json("compile secret.p3i --emit asm");
    assert!(string(&compiled["assembly"]).contains("Secret (key)"));
    assert!(site.device("edge").log.seen[0].contains(&string(&compiled["release"])));
    Ran::of(&mut site.command("p3d", "--state state --restore ledger.backup")).ok();
    let _daemon = site.daemon("");
    assert_eq!(site.json("releases")[0]["release"], compiled["release"]);
    assert_eq!(site.json("diff s@ secret.p3i")["verdict"], "same");
}

#[test]
fn a_newer_ledger_is_refused_and_left_untouched() {
    let site = Site::with(&[("s.p3", &marked(1))]);
    site.copy(&fixture(), "");
    fs::write(site.path("state/format"), "3\n").unwrap();
    Ran::of(&mut site.daemon_command("")).failed("is in format 3");
    assert_eq!(
        fs::read(site.path("state/ledger.redb")).unwrap(),
        fs::read(fixture().join("state/ledger.redb")).unwrap()
    );
}

/// Format 3 is that of tables with a `reject`, an `end`, a sum or a header of no bytes.
#[test]
fn state_from_format_three_keeps_its_additions() {
    let site = Site::with(&[]);
    site.copy(&fixture().with_file_name("format-3"), "");
    let compiled = site.json("compile options.p3i --emit asm");
    let assembly = string(&compiled["assembly"]);
    assert!(
        ["reject bad_", ", end ", "(sum ", "Link (", "Show ("]
            .iter()
            .all(|part| assembly.contains(part))
    );
    let parse =
        format!("parse options.p3i {} --fields src,dport", p3_testkit::example("sample.pcap"));
    assert_eq!(
        site.ctl(&parse).ok().lines()[0],
        serde_json::json!({ "src": "192.0.2.1", "dport": 443 })
    );
    assert!(site.device("edge").log.seen[0].contains(&string(&compiled["release"])));
    Ran::of(&mut site.command("p3d", "--state state --restore ledger.backup")).ok();
    let _daemon = site.daemon("");
    assert_eq!(site.json("diff s@ options.p3i")["verdict"], "same");
}

/// Format 4 is that of P4 programs, whose results are in P4's names.
#[test]
fn state_from_format_four_keeps_its_view() {
    let site = Site::with(&[]);
    site.copy(&fixture().with_file_name("format-4"), "");
    let query =
        format!("{} --fields outer.ipv4.src,flow.dport", p3_testkit::example("sample.pcap"));
    let expected = serde_json::json!({ "outer.ipv4.src": "192.0.2.1", "flow.dport": 443 });
    assert_eq!(site.ctl(&format!("parse flows.p3i {query}")).ok().lines()[0], expected);
    let release = string(&site.json("compile flows.p3i --emit asm")["release"]);
    assert!(site.device("edge").log.seen[0].contains(&release));
    Ran::of(&mut site.command("p3d", "--state state --restore ledger.backup")).ok();
    let _daemon = site.daemon("");
    assert_eq!(site.json("diff s@ flows.p3i")["verdict"], "same");
}
