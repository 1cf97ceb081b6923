//! Releases that are judged by real packets: on canaries, and in a shadow.

use std::sync::atomic::{AtomicBool, Ordering};

use p3_testkit::frames::Frame;
use p3_testkit::process::Running;
use p3_testkit::site::{Site, string};
use p3_testkit::specs::marked;
use p3_testkit::wire::{isolate, send, wire};
use serde_json::{Value, json};

use crate::fleet::{fleet, marks, watched_push};
use crate::stopping::text;
use crate::{device, save};

fn save_broken(site: &Site) {
    site.save("s.p3", &marked(2).replace("set mark", "length = 9999; set mark"));
}

fn send_sample(site: &Site, device: &str) {
    site.ctl(&format!("device parse {device} {}", p3_testkit::example("sample.pcap"))).ok();
}

/// Runs `work` while `traffic` is repeated.
pub fn during<T>(traffic: impl Fn() + Sync, work: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                traffic();
            }
        });
        let _stop = Stop(&done);
        work()
    })
}

#[test]
fn a_canary_counts_rejected_packets_as_bad() {
    let (site, _daemon, _devices) = fleet();
    site.save("s.p3", &marked(2).replace("set mark, 2", "reject unwanted"));
    let mut push = watched_push(&site);
    send_sample(&site, "a");
    push.log.wait_for("the canary a: found 100.0% of 9 packets not ok");
    assert_eq!((push.wait().code(), marks(&site)), (Some(1), [1, 1, 1]));
}

#[test]
fn a_canary_that_stops_parsing_is_rolled_back_long_before_its_watch_ends() {
    let (site, _daemon, _devices) = fleet();
    save_broken(&site);
    let mut push = watched_push(&site);
    send_sample(&site, "a");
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
fn a_canary_that_restarts_or_dies_fails() {
    let (site, daemon, mut devices) = fleet();
    let first = save(&site, 1);
    save(&site, 2);
    let mut push = watched_push(&site);
    // The daemon does not see it while it is away.
    daemon.signal(rustix::process::Signal::STOP);
    devices[0].kill();
    devices[0] = site.device("a");
    daemon.signal(rustix::process::Signal::CONT);
    push.log.wait_for("the canary a: it restarted");
    site.until_runs("a", &first);

    let mut push = watched_push(&site);
    devices[0].kill();
    push.log.wait_for("the canary a: its counters cannot be read");
    devices[0] = site.device("a");
    site.until_runs("a", &first);
    assert_eq!(marks(&site), [1, 1, 1]);
}

#[test]
fn a_device_that_has_the_release_already_is_no_canary() {
    let (site, _daemon, _devices) = fleet();
    save_broken(&site);
    site.json("push s --device a");
    let mut push = watched_push(&site);
    send_sample(&site, "b");
    push.log.wait_for("the canary b: found 100.0%");
    let alone = site.json("push s --device a --canary 1");
    assert_eq!(alone["warnings"], json!(["no device changes its release, so none was a canary"]));
}

/// A daemon and the device `edge`, which runs `full`. Then VXLAN's port is mistyped.
fn with_a_mistyped_port(flags: &str) -> (Site, Running, Running) {
    let site = Site::with_examples();
    let daemon = site.daemon("");
    let words = format!("--state edge --listen {} {flags}", site.socket("edge"));
    let edge = Running::server(&mut site.command("p3dev", &words));
    site.json(&format!("device add edge {}", edge.address));
    site.json("push full --device edge");
    site.edit("lib/transport.p3", "case 4789", "case 4798");
    (site, daemon, edge)
}

#[test]
fn a_canary_warns_of_a_header_that_it_no_longer_sees() {
    let (site, _daemon, _edge) = with_a_mistyped_port("");
    send_sample(&site, "edge");
    let words = format!(
        "--server {} push full --device edge --canary 1 --canary-watch 1h",
        site.socket("p3d")
    );
    let mut push =
        Running::start(&mut site.command("p3ctl", &format!("{words} --canary-tolerance 50")));
    push.log.wait_for("active (canary)");
    let warning = during(|| send_sample(&site, "edge"), || push.log.wait_for("warning"));
    assert!(warning.contains("the canary edge: `vxlan` was in 11.1% of packets"), "{warning}");
    site.json("abort");
}

#[test]
fn a_shadow_tells_of_registers_but_not_of_their_values_or_of_secrets() {
    let site = crate::site();
    let with_secret = |mark| {
        let text = marked(mark).replace("any h;", "B0Registers { secret key = IRF[7:0]; } any h;");
        text.replace("; }\n}", &format!("; }} cellB0 {{ set key, {}; }}\n}}", mark % 256))
    };
    site.save("s.p3", &with_secret(1));
    let _daemon = site.daemon("");
    site.ctl("push s --device local --shadow 0s").failed("above 0");
    site.json("push s --device local");
    let shadow = |flags: &str| {
        let words = format!("push s --device local --shadow 300ms {flags}");
        // On a busy machine, no packet may come within one shadow.
        let mut tries = std::iter::repeat_with(|| site.json(&words));
        during(|| send_sample(&site, "local"), || tries.find(|it| it["shadow"]["sampled"] != 0))
    };
    site.save("s.p3", &with_secret(1).replace("set key, 1", "set key, 2"));
    assert_eq!(shadow("--dry-run").unwrap()["shadow"]["differences"], json!([]));
    site.save("s.p3", &with_secret(0x5ec));
    let message = "for `any`, the register `only.mark` differs";
    assert_eq!(
        shadow("--dry-run").unwrap()["shadow"]["differences"],
        json!([{ "kind": "register", "message": message, "share": 1.0, "harmful": false }])
    );
    assert_eq!(site.json("history").as_array().unwrap().len(), 1);
    let quiet = site.json("push s --device local --shadow 1ms");
    assert_eq!(quiet["warnings"], json!(["local: no packet came during the shadow"]));
    assert_eq!(crate::mark_on(&site, "local"), 0x5ec);
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_shadow_catches_a_mistyped_port_on_a_live_interface() {
    isolate();
    let socket = wire();
    let (site, _daemon, _edge) = with_a_mistyped_port("--interface near");
    let before = device(&site, "edge")["release"].clone();
    let plain = Frame::payload(0, 8).tcp(1, 2, 0).ipv4(1, 2, 0).ethernet();
    let tunnelled = plain.clone().vxlan(7).udp(1, 4789).ipv4(3, 4, 0).ethernet();
    let traffic = || {
        for _ in 0..10 {
            [&plain, &plain, &plain, &tunnelled]
                .iter()
                .for_each(|frame| send(&socket, &frame.bytes));
        }
        std::thread::sleep(std::time::Duration::from_millis(1));
    };
    during(traffic, || {
        let push = "push full --device edge --shadow 1s";
        let report: Value = site.json(&format!("{push} --dry-run"))["shadow"].take();
        let [found] = report["differences"].as_array().unwrap().as_slice() else {
            panic!("{report}")
        };
        assert!(
            string(&found["message"]).ends_with("comes `vxlan` in the old, and nothing in the new")
        );
        assert!((0.18..0.32).contains(&found["share"].as_f64().unwrap()), "{report}");

        let refused = text(&site, push).failed("would lose a header or stop being ok");
        println!("{}{}", refused.out, refused.err);
        let counted = site.json("device stats edge")["releases"].take();
        assert_eq!((counted.as_array().unwrap().len(), &counted[0]["release"]), (1, &before));
        site.json(&format!("{push} --shadow-tolerance 50"));
    });
    assert_ne!(device(&site, "edge")["release"], before);
}
