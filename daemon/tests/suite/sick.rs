//! Devices that are full, down, registered twice or removed, and what callers are told.

use std::fs;
use std::process::Command;
use std::time::Duration;

use p3_client::v1;
use p3_testkit::process::{Running, program};
use p3_testkit::site::{Site, named, string};
use p3_testkit::specs::large;
use p3_testkit::wire::{ip, isolate, wire};
use rustix::process::Signal;
use tonic::Code;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::fleet::{fleet, marks, metrics, stuck_push};
use crate::stopping::text;
use crate::{block_on, device, mark_on, save, site};

fn until_state(site: &Site, name: &str, state: &str) -> String {
    let status = site.until(|status| named(&status["devices"], name)["state"] == state);
    named(&status["devices"], name)["detail"].as_str().unwrap_or_default().to_owned()
}

fn until_health(device: &Running, wanted: ServingStatus) {
    block_on(async {
        let channel = p3_transport::connect(&device.address.parse().unwrap(), None);
        let request = HealthCheckRequest { service: "p3.v1.DeviceService".into() };
        let mut changes = HealthClient::new(channel).watch(request).await.unwrap().into_inner();
        let seen = async { while changes.message().await.unwrap().unwrap().status() != wanted {} };
        tokio::time::timeout(p3_testkit::process::PATIENCE, seen).await.unwrap();
    });
}

#[test]
#[ignore = "needs root, to mount a small disk"]
fn a_full_device_fails_the_stage_and_one_that_fills_afterwards_still_commits() {
    let (site, _daemon, devices) = fleet();
    fs::create_dir(site.path("small")).unwrap();
    let script = "mount -t tmpfs -o size=1m p3 small && exec \"$0\" --state small --listen \"$1\"";
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", script]).arg(program("p3dev")).arg(site.socket("small"));
    let small = Running::server(command.current_dir(site.path("")));
    let ballast = format!("/proc/{}/root{}/ballast", small.id(), site.path("small").display());
    let fill = || assert!(fs::write(&ballast, vec![1; 1 << 20]).is_err());
    site.json(&format!("device add small {} --label site=ams", small.address));
    site.json("push s --device small");

    fill();
    site.save("s.p3", &large(16, 32, 5));
    site.ctl("push s --selector site --skip-unreachable").failed("no device was changed: small");
    assert_eq!((marks(&site), mark_on(&site, "small")), ([1, 1, 1], 1));
    assert!(until_state(&site, "small", "degraded").contains("No space left"));
    until_health(&small, ServingStatus::NotServing);
    fs::remove_file(&ballast).unwrap();
    until_health(&small, ServingStatus::Serving);

    let mut events = site.events();
    devices[0].signal(Signal::STOP);
    let mut push =
        Running::start(&mut site.ctl_command("push s --device a small --confirm-within 1h"));
    events.out.wait_for(r#""state":"staged""#);
    fill();
    devices[0].signal(Signal::CONT);
    assert!(push.wait().success());
    fill();
    assert_eq!(site.json("confirm")["state"], "succeeded");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_device_whose_interface_is_down_is_degraded() {
    isolate();
    ip("link set lo up");
    let (site, _socket) = (site(), wire());
    let daemon = site.daemon("--metrics 127.0.0.1:0");
    let words = format!("--state edge --listen {} --interface near", site.socket("edge"));
    let edge = Running::server(&mut site.command("p3dev", &words));
    site.json(&format!("device add edge {}", edge.address));
    site.json("push s --device edge");
    ip("link set near down");
    assert_eq!(until_state(&site, "edge", "degraded"), "cannot read near: it is down");
    assert!(metrics(&daemon).contains("p3d_devices{state=\"degraded\"} 1"));
    until_health(&edge, ServingStatus::NotServing);
    save(&site, 2);
    site.ctl("push s --device edge --canary 1").failed("the canary edge: cannot read near");
    site.json("push s --device edge");
    ip("link set near up");
    until_state(&site, "edge", "live");
    until_health(&edge, ServingStatus::Serving);
}

#[test]
fn one_device_under_two_addresses_obeys_one_name() {
    let site = site();
    let mut daemon = site.daemon("");
    let mut edge = site.added_device("edge", "");
    site.json("push s --device edge");
    let identity = string(&device(&site, "edge")["identity"]);
    edge.kill();
    std::os::unix::fs::symlink("edge.sock", site.path("alias.sock")).unwrap();
    let add_alias = format!("device add alias {}", site.socket("alias"));
    site.json(&add_alias);
    save(&site, 2);
    site.json("push s --device alias --skip-unreachable");

    // Neither of the two has anything in memory to go by.
    daemon.stop();
    let _edge = site.device("edge");
    let _daemon = site.daemon("");
    assert!(until_state(&site, "alias", "refused").contains("registered as edge"));
    until_state(&site, "edge", "live");
    site.ctl("push s --device alias").failed("registered as edge");
    assert_eq!((mark_on(&site, "edge"), string(&device(&site, "edge")["identity"])), (1, identity));
    site.json("device remove alias");
    site.ctl(&add_alias).failed("registered already, as edge");
}

#[test]
fn removing_a_device_tells_the_truth_about_it_and_its_rollout() {
    let (site, _daemon, mut devices) = fleet();
    let second = save(&site, 2);
    let mut push = stuck_push(&site, &mut devices);
    let removed = text(&site, "device remove a").ok().out;
    assert_eq!(removed.trim(), format!("a is removed, and was not seen to get {second:.12}"));
    push.log.wait_for("did not reach every device: a: it was removed");
    assert_eq!(
        (push.wait().code(), &site.json("history")[0]["state"]),
        (Some(1), &"incomplete".into())
    );

    save(&site, 3);
    site.json("push s --selector site --confirm-within 1h");
    assert!(text(&site, "device remove b").ok().out.contains("not confirmed, so it goes back at"));
    site.ctl("confirm").failed("b: it was removed before the release was confirmed");
    assert!(text(&site, "device remove c").ok().out.contains("goes on running its release"));
}

#[test]
fn an_error_has_the_outcome_and_a_callers_own_deadline_has_none() {
    let (site, _daemon, mut devices) = fleet();
    let push = |id: &str| {
        let options = v1::RolloutOptions { request_id: id.into(), ..Default::default() };
        let devices = Some(v1::Selection { selector: "site".into(), ..Default::default() });
        let (spec, options) = ("s".into(), Some(options));
        tonic::Request::new(v1::PushRequest { spec, devices, options, ..Default::default() })
    };
    devices[0].signal(Signal::STOP);
    block_on(async {
        let mut client = p3_client::connect(&site.socket("p3d").parse().unwrap(), None);
        let mut hurried = push("one");
        hurried.set_timeout(Duration::from_millis(500));
        assert_eq!(v1::Outcome::of(&client.push(hurried).await.unwrap_err()), None);
        devices[0].kill();
        let failed = client.push(push("one")).await.unwrap_err();
        let outcome = v1::Outcome::of(&failed).unwrap();
        assert_eq!((failed.code(), outcome.state()), (Code::Aborted, v1::RolloutState::Failed));
        assert_eq!((outcome.generation, outcome.request_id.as_str()), (2, "one"));
    });
}
