use std::fs;

use p3_testkit::process::Running;
use p3_testkit::site::{Site, named, string};
use p3_testkit::specs::marked;
use rustix::process::Signal;

use crate::{device, mark_on, save, site};

/// A daemon, and the devices `a` and `b` at one site and `c` at another, all at mark 1.
fn fleet() -> (Site, Running, [Running; 3]) {
    let site = site();
    let daemon = site.daemon("");
    let devices = [("a", "ams"), ("b", "ams"), ("c", "fra")]
        .map(|(name, at)| site.added_device(name, &format!("--label site={at}")));
    site.json("push s --selector site");
    (site, daemon, devices)
}

fn marks(site: &Site) -> [u32; 3] {
    ["a", "b", "c"].map(|name| mark_on(site, name))
}

#[test]
fn selectors_dry_runs_conditions_and_request_ids() {
    let (site, _daemon, _devices) = fleet();
    let (first, second) = (save(&site, 1), save(&site, 2));
    let plan = site.json("push s --selector site=ams --dry-run");
    assert_eq!(
        (&plan["state"], &plan["devices"][1]["from"], &plan["devices"][1]["release"]),
        (&"planned".into(), &first.as_str().into(), &second.as_str().into())
    );
    site.ctl(&format!("push s --selector site --if-running {second}")).failed("a runs");
    site.ctl("push s --selector site=lon").failed("no device matches");
    assert_eq!(marks(&site), [1, 1, 1]);

    let push = format!("push s --selector site=ams --if-running {first} --request-id once");
    let done = site.json(&push);
    assert!(done["spread_ms"].is_number());
    save(&site, 3);
    assert_eq!(site.json(&push), done);
    site.ctl("push s --device c --request-id once").failed("asked for something else");
    assert_eq!(marks(&site), [2, 2, 1]);

    site.json("device label b site=fra");
    site.json("push s --selector site!=ams,site");
    site.json(&format!("rollback --to {} --device b", &first[..12]));
    assert_eq!(marks(&site), [2, 1, 3]);
}

#[test]
fn a_canary_that_stops_parsing_is_rolled_back() {
    let (site, _daemon, _devices) = fleet();
    site.save("s.p3", &marked(2).replace("set mark", "length = 9999; set mark"));
    let mut events = site.events();
    let mut push = Running::start(
        &mut site.ctl_command("push s --selector site --canary 1 --canary-watch 5s"),
    );
    events.out.wait_for(r#""state":"active""#);
    site.ctl(&format!("device parse a {}", p3_testkit::example("sample.pcap"))).ok();
    assert_eq!(mark_on(&site, "b"), 1);
    push.log.wait_for("the canary a: found 100.0% of 9 packets not ok, against 0.0% before");
    assert_eq!((push.wait().code(), marks(&site)), (Some(1), [1, 1, 1]));

    save(&site, 3);
    site.ctl("push s --selector site --canary 2 --canary-watch 1ms --canary-min-packets 1")
        .failed("saw 0 packets");
    site.json("push s --selector site --canary 2 --canary-watch 1ms");
    assert_eq!(marks(&site), [3, 3, 3]);
    site.json("rollback --selector site");
    assert_eq!(marks(&site), [1, 1, 1]);
}

#[test]
fn an_unconfirmed_push_is_undone_with_the_daemon_dead_and_across_a_restart() {
    let (site, mut daemon, mut devices) = fleet();
    save(&site, 2);
    assert_eq!(site.json("push s --selector site --confirm-within 1h")["state"], "unconfirmed");
    site.ctl("rollback --device a").failed("waits for rollout");
    assert_eq!(site.json("confirm")["state"], "succeeded");
    save(&site, 3);
    site.json("push s --selector site --confirm-within 1h");
    assert_eq!(site.json("confirm --reject")["kind"], "revert");
    assert_eq!(marks(&site), [2, 2, 2]);

    let generation = site.json("push s --selector site --confirm-within 5s")["generation"].clone();
    daemon.kill();
    devices[0].kill();
    devices[0] = site.device("a");
    for device in &mut devices {
        if !device.log.seen.iter().any(|line| line.contains("not confirmed in time")) {
            device.log.wait_for("not confirmed in time");
        }
    }
    let _daemon = site.daemon("");
    site.until(|status| status["rollouts"] == serde_json::json!([]));
    site.ctl(&format!("confirm {generation}")).failed("not confirmed in time");
    assert_eq!(marks(&site), [2, 2, 2]);
}

#[test]
fn a_wiped_device_is_shown_and_mended() {
    let site = site();
    let daemon = site.daemon("--metrics 127.0.0.1:0 --log-format json --follow s");
    let mut edge = site.added_device("edge", "");
    site.json("push s --device edge");
    let mut events = site.events();
    edge.kill();
    events.out.wait_for(r#""state":"unreachable""#);
    fs::remove_dir_all(site.path("edge")).unwrap();
    let _edge = site.device("edge");
    events.out.wait_for(r#""state":"drifted""#);
    events.out.wait_for(r#""state":"live""#);
    assert_eq!(mark_on(&site, "edge"), 1);

    site.until_runs("local", &save(&site, 2));
    assert!(daemon.log.seen.iter().all(|line| {
        serde_json::from_str::<serde_json::Value>(line).unwrap()["message"].is_string()
    }));
    let address = p3_testkit::process::address_in(
        daemon.log.seen.iter().find(|line| line.contains("metrics")).unwrap(),
    );
    let mut page = std::net::TcpStream::connect(address).unwrap();
    std::io::Write::write_all(&mut page, b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let page = std::io::read_to_string(page).unwrap();
    for line in [
        "p3d_drift_total 1",
        "p3d_builds_total{ok=\"true\"} 2",
        "p3d_layers_total{cached=\"false\"} 2",
        "p3d_save_to_live_seconds_count 1",
        "p3d_rollouts_total{kind=\"push\",state=\"succeeded\"} 1",
        "p3d_devices{state=\"live\"} 2",
    ] {
        assert!(page.lines().any(|found| found == line), "{line} is not in {page}");
    }
}

#[test]
fn a_slow_follower_delays_no_other_and_skips_to_the_newest() {
    let (site, _daemon, devices) = fleet();
    site.json("follow s --selector site");
    devices[0].signal(Signal::STOP);
    let newest = (2..8)
        .map(|mark| save(&site, mark))
        .inspect(|release| site.until_runs("b", release))
        .collect::<Vec<_>>()
        .pop()
        .unwrap();
    devices[0].signal(Signal::CONT);
    site.until_runs("a", &newest);
    // The push, the follow, the one that was under way, and the newest.
    assert!(site.json("history --device a").as_array().unwrap().len() <= 4);
}

#[test]
fn a_caller_that_hangs_up_leaves_nothing_half_done() {
    let (site, _daemon, devices) = fleet();
    let (release, mut events) = (save(&site, 2), site.events());
    devices[2].signal(Signal::STOP);
    let mut push = Running::start(&mut site.ctl_command("push s --selector site"));
    events.out.wait_for(r#""state":"staged""#);
    push.kill();
    devices[2].signal(Signal::CONT);
    ["a", "b", "c"].iter().for_each(|name| site.until_runs(name, &release));
}

#[test]
fn a_second_daemon_is_refused_until_it_takes_over() {
    let (first, _daemon, devices) = fleet();
    (2..5).for_each(|mark| _ = (save(&first, mark), first.json("push s --device a")));
    let second = Site::with(&[("s.p3", &marked(9))]);
    let _other = second.daemon("");
    assert_eq!(second.json(&format!("device add a {}", devices[0].address))["state"], "refused");
    second.ctl("push s --device a").failed("obeys another daemon");
    second.json("device take-over a");
    second.json("push s --device a");
    first.ctl("push s --device a b").failed("a: the device obeys another daemon");
    assert_eq!(marks(&first), [9, 1, 1]);

    first.json("device remove b");
    assert_eq!(second.json(&format!("device add b {}", devices[1].address))["state"], "idle");
}

#[test]
fn a_restored_backup_takes_devices_back_to_what_it_knew() {
    let (site, mut daemon, _devices) = fleet();
    let (known, history) = (string(&device(&site, "a")["release"]), site.json("history"));
    site.json("backup saved");
    save(&site, 2);
    site.json("push s --device a");
    daemon.stop();
    let restore = |file: &str| {
        p3_testkit::process::Ran::of(
            &mut site.command("p3d", &format!("--state state --restore {file}")),
        )
    };
    restore("saved").failed("already holds a ledger");
    fs::remove_dir_all(site.path("state")).unwrap();
    fs::write(site.path("cut"), &fs::read(site.path("saved")).unwrap()[..500]).unwrap();
    restore("cut").failed("damaged");
    restore("saved").ok();
    let _daemon = site.daemon("");
    site.until_runs("a", &known);
    let restored = site.json("history");
    assert_eq!((&restored[0]["kind"], &restored[1]), (&"repair".into(), &history[0]));
}

#[test]
fn a_file_does_what_flags_do() {
    let site = site();
    let config = |text: &str| {
        fs::create_dir_all(site.path("etc"))
            .and_then(|()| fs::write(site.path("etc/p3d.toml"), text))
            .unwrap()
    };
    config(
        "watch = [\"../specs\"]\nstate = \"../state\"\nfollow = \"s\"\nsettle = 0\nlog_format = \"json\"\nlisten = \"unix:unused\"\ninsecure = false",
    );
    let start =
        || site.command("p3d", &format!("--config etc/p3d.toml --listen {}", site.socket("p3d")));
    let daemon = Running::server(&mut start());
    site.until(|status| named(&status["devices"], "local")["spec"] == "s");
    assert!(daemon.log.seen[0].starts_with('{') && site.path("state/format").exists());
    for (text, why) in [
        ("setle = 1", "no setting \"setle\""),
        ("settle = \"soon\"", "--settle"),
        ("settle =", "line 1"),
    ] {
        config(text);
        let ran = p3_testkit::process::Ran::of(&mut start());
        assert!(ran.status == Some(2) && ran.err.contains(why), "{ran:?}");
    }
}
