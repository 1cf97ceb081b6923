use std::fs;

use p3_testkit::process::Running;
use p3_testkit::site::{Site, named, string};
use p3_testkit::specs::marked;
use rustix::process::Signal;

use crate::{device, mark_on, save, site};

/// A daemon, and the devices `a` and `b` at one site and `c` at another, all at mark 1.
pub fn fleet() -> (Site, Running, [Running; 3]) {
    let site = site();
    let daemon = site.daemon("");
    let devices = [("a", "ams"), ("b", "ams"), ("c", "fra")]
        .map(|(name, at)| site.added_device(name, &format!("--label site={at}")));
    site.json("push s --selector site");
    (site, daemon, devices)
}

pub fn marks(site: &Site) -> [u32; 3] {
    ["a", "b", "c"].map(|name| mark_on(site, name))
}

/// Starts a push of `s` with one canary and a watch of an hour, and waits until the canary runs it.
pub fn watched_push(site: &Site) -> Running {
    let mut events = site.events();
    let words = "push s --selector site --canary 1 --canary-watch 1h";
    let push = Running::start(&mut site.ctl_command(words));
    events.out.wait_for(r#""state":"active""#);
    push
}

/// Starts a push of `s` that is decided, and then waits for `a`, which has died after its stage.
pub fn stuck_push(site: &Site, [a, _, c]: &mut [Running; 3]) -> Running {
    let mut events = site.events();
    c.signal(Signal::STOP);
    let push = Running::start(&mut site.ctl_command("push s --selector site"));
    (0..2).for_each(|_| _ = events.out.wait_for(r#""state":"staged""#));
    a.kill();
    c.signal(Signal::CONT);
    (0..2).for_each(|_| _ = events.out.wait_for(r#""state":"active""#));
    push
}

/// The metrics of a daemon that was started with `--metrics`.
pub fn metrics(daemon: &Running) -> String {
    let serving = daemon.log.seen.iter().find(|line| line.contains("metrics")).unwrap();
    let mut page = std::net::TcpStream::connect(p3_testkit::process::address_in(serving)).unwrap();
    std::io::Write::write_all(&mut page, b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    std::io::read_to_string(page).unwrap()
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
fn an_unconfirmed_push_is_undone_with_the_daemon_dead_and_across_a_restart() {
    let (site, mut daemon, mut devices) = fleet();
    save(&site, 2);
    assert_eq!(site.json("push s --selector site --confirm-within 1h")["state"], "unconfirmed");
    site.ctl("push s --device a").failed("waits for rollout");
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
    site.ctl(&format!("confirm {generation}")).failed("was undone: it was not confirmed in time");
    site.ctl("confirm").failed(&format!("rollout {generation} was undone"));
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
    let page = metrics(&daemon);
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
fn a_restored_daemon_keeps_what_devices_run_and_fences_the_original_out() {
    let (site, _original, _devices) = fleet();
    site.json("follow s --device b");
    let known = save(&site, 1);
    site.json("backup saved");
    let newer = save(&site, 2);
    site.json("push s --device a");
    site.until_runs("b", &newer);

    let restored = Site::with(&[("s.p3", &marked(1))]);
    let restore = |site: &Site, file: &std::path::Path| {
        let words = format!("--state state --restore {}", file.display());
        p3_testkit::process::Ran::of(&mut site.command("p3d", &words))
    };
    fs::write(site.path("cut"), &fs::read(site.path("saved")).unwrap()[..500]).unwrap();
    restore(&restored, &site.path("cut")).failed("damaged");
    restore(&restored, &site.path("saved")).ok();
    restore(&restored, &site.path("saved")).failed("already holds a ledger");
    let _daemon = restored.daemon("");
    for (name, release) in [("a", &newer), ("b", &newer), ("c", &known)] {
        restored.until_runs(name, release);
    }
    let says = format!("`p3ctl rollback` goes to the backup's s@{known:.12}");
    assert!(string(&device(&restored, "a")["detail"]).ends_with(&says));
    assert_eq!(restored.json("history --device a")[0]["kind"], "adopt");
    ["a", "c"].iter().for_each(|name| {
        _ = site.ctl(&format!("push s --device {name}")).failed("obeys another daemon")
    });
    assert_eq!(marks(&restored), [2, 2, 1]);

    // Only the devices had the newer release, and now the ledger has it.
    restored.json("rollback --device a");
    restored.json(&format!("push s@{newer} --device c"));
    assert_eq!(marks(&restored), [1, 2, 2]);
    restored.json(&format!("rollback --to {newer} --device a"));
    restored.save("s.p3", &marked(3));
    restored.json("build s --wait");
    assert_eq!(marks(&restored), [2, 3, 2]);
}

#[test]
fn build_can_wait_for_the_followers() {
    let site = site();
    let _daemon = site.daemon("--follow s --settle 300");
    for mark in [2, 3] {
        site.save("s.p3", &marked(mark));
        site.json("build s --wait");
        assert_eq!(mark_on(&site, "local"), mark);
    }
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
