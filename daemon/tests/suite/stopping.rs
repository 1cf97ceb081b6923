//! Aborts, rollbacks in mid-rollout, and devices that do not answer.

use p3_testkit::process::{Ran, Running};
use p3_testkit::site::{Site, string};
use rustix::process::Signal;
use serde_json::json;

use crate::fleet::{fleet, marks, stuck_push, watched_push};
use crate::{device, mark_on, save};

/// Runs `p3ctl` for people.
pub fn text(site: &Site, words: &str) -> Ran {
    Ran::of(&mut site.command("p3ctl", &format!("--server {} {words}", site.socket("p3d"))))
}

#[test]
fn abort_reject_and_rollback_each_end_a_watch() {
    let (site, _daemon, _devices) = fleet();
    site.ctl("abort").failed("no rollout is running");
    save(&site, 2);
    site.json("push s --selector site");
    save(&site, 3);
    for (command, why) in [
        ("abort", "aborted it"),
        ("confirm --reject", "rejected it"),
        ("rollback --device b", "rolled one of its devices back"),
        ("rollback --selector site", "rolled one of its devices back"),
    ] {
        let mut push = watched_push(&site);
        assert_eq!(marks(&site), [3, 2, 2]);
        if command.starts_with("rollback") {
            let plan = site.json(&format!("{command} --dry-run"));
            assert!(string(&plan["warnings"][0]).ends_with("would be aborted first"));
        }
        assert_eq!(site.json(command)["state"], "succeeded");
        // For a rollback, the abort was the step back.
        assert_eq!(marks(&site), [2, 2, 2], "{command}");
        assert!(push.log.wait_for("was undone").contains(why));
        assert_eq!(push.wait().code(), Some(1));
    }
    site.ctl("abort 1").failed("rollout 1 is over");
    site.ctl("abort 999").failed("there is no rollout 999");
    site.json("rollback --selector site");
    assert_eq!(marks(&site), [1, 1, 1]);
}

#[test]
fn an_abort_does_not_wait_for_a_device_that_hangs() {
    let (site, _daemon, devices) = fleet();
    save(&site, 2);
    let mut events = site.events();
    devices[2].signal(Signal::STOP);
    let mut push = Running::start(&mut site.ctl_command("push s --selector site --request-id x"));
    events.out.wait_for(r#""state":"staged""#);
    let running = site.json("history --request-id x");
    assert_eq!(
        (&running[0]["state"], &site.json("status")["rollouts"][0]["request_id"]),
        (&json!("planned"), &json!("x"))
    );
    let stopped = site.json(&format!("abort {}", running[0]["generation"]));
    // Had it waited for the device, that would be the reason.
    assert!(stopped["state"] == "failed" && string(&stopped["detail"]).ends_with("aborted it"));
    push.log.wait_for("no device was changed");
    devices[2].signal(Signal::CONT);
    assert_eq!(marks(&site), [1, 1, 1]);
}

#[test]
fn a_decided_rollout_that_is_stuck_can_be_rolled_back() {
    let (site, _daemon, mut devices) = fleet();
    let first = save(&site, 1);
    save(&site, 2);
    let mut push = stuck_push(&site, &mut devices);
    let back = site.json("rollback --selector site");
    assert_eq!(back["devices"][0]["state"], "skipped");
    push.log.wait_for("was undone");
    devices[0] = site.device("a");
    site.until_runs("a", &first);
    assert_eq!(marks(&site), [1, 1, 1]);
}

#[test]
fn a_dead_device_is_skipped_on_request_and_moved_when_it_returns() {
    let (site, mut daemon, mut devices) = fleet();
    let first = save(&site, 1);
    save(&site, 2);
    site.json("push s --selector site");
    devices[0].kill();
    let plan = text(&site, "rollback --selector site --dry-run").ok();
    assert!(plan.err.contains("unreachable: a; --skip-unreachable"), "{plan:?}");
    site.ctl("rollback --selector site").failed("--skip-unreachable moves the rest");
    let done =
        text(&site, "rollback --selector site --skip-unreachable --canary 1 --canary-watch 1ms");
    assert!(done.out.contains("active (canary)") && done.out.contains("skipped a"), "{done:?}");
    assert_eq!([mark_on(&site, "b"), mark_on(&site, "c")], [1, 1]);

    daemon.kill();
    let _daemon = site.daemon("");
    devices[0] = site.device("a");
    site.until_runs("a", &first);
}

#[test]
fn an_undone_rollout_leaves_followers_following() {
    let (site, _daemon, _devices) = fleet();
    let old = save(&site, 1);
    save(&site, 2);
    site.json("follow s --selector site=ams");
    site.json(&format!("push s@{old} --selector site --confirm-within 1h"));
    assert_eq!(device(&site, "a")["pinned"], true);
    site.json("abort");
    site.ctl("confirm").failed("was undone");
    site.save("s.p3", &p3_testkit::specs::marked(3));
    site.json("build s --wait");
    assert_eq!(marks(&site), [3, 3, 1]);
}
