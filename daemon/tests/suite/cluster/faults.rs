//! Three daemons and three members of etcd, with rollouts under way through a hundred faults.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Sender, channel};

use p3_client::v1;
use p3_client::v1::device_service_client::DeviceServiceClient;
use p3_testkit::process::PATIENCE;
use p3_testkit::relay::Passing;

use super::*;

const DEVICES: [&str; 3] = ["a", "b", "c"];

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillLeader,
    StopLeader,
    PauseLeader,
    /// Between the leader and etcd.
    Split(Passing),
    KillMember,
}

/// Stops the threads when the test ends, even by a panic.
struct Until<'a>(&'a AtomicBool);

impl Drop for Until<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Cluster {
    /// Waits until a later leader than `old` serves, as the other daemons tell.
    fn until_replaced(&self, old: usize) {
        let deadline = std::time::Instant::now() + PATIENCE;
        loop {
            let ran = Ran::of(&mut self.command_to((0..3).filter(|nth| *nth != old), "status"));
            if ran.status == Some(0) && ran.json()["cluster"]["leader"] != self.address(old) {
                return;
            }
            assert!(std::time::Instant::now() < deadline, "{ran:?}");
        }
    }

    /// Causes `fault`, and mends it after `meanwhile`.
    fn suffer(&mut self, fault: Fault, (leader, member): (usize, usize), meanwhile: impl Fn()) {
        match fault {
            Fault::KillLeader => self.daemons[leader].kill(),
            Fault::StopLeader => self.daemons[leader].stop(),
            Fault::PauseLeader => self.daemons[leader].signal(Signal::STOP),
            Fault::Split(passing) => self.paths[leader].0.pass(passing),
            Fault::KillMember => self.etcd.running[member].kill(),
        }
        if !matches!(fault, Fault::KillMember) {
            self.until_replaced(leader);
        }
        meanwhile();
        match fault {
            Fault::KillLeader | Fault::StopLeader => self.daemons[leader] = self.launch(leader),
            Fault::PauseLeader => self.daemons[leader].signal(Signal::CONT),
            Fault::Split(_) => self.paths[leader].0.pass(Passing::Both),
            Fault::KillMember => self.etcd.restart(&[member]),
        }
    }
}

fn statuses(devices: &[String]) -> Vec<v1::DeviceStatus> {
    let status = async |address: &String| {
        let channel = p3_transport::connect(&address.parse().unwrap(), None);
        DeviceServiceClient::new(channel).get_status(v1::GetDeviceStatusRequest {}).await
    };
    let all = crate::block_on(futures_util::future::try_join_all(devices.iter().map(status)));
    all.unwrap().into_iter().map(tonic::Response::into_inner).collect()
}

/// Pushes and rolls back until it is told to stop. Gives the ids and generations that were acknowledged.
fn operate(
    command: impl Fn(&str) -> std::process::Command,
    (releases, devices): (&[String], &[String]),
    (stop, done): (&AtomicBool, Sender<()>),
) -> Vec<(String, u64)> {
    let (mut acknowledged, mut random) = (Vec::new(), fastrand::Rng::with_seed(2));
    for round in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
        let what = match round % 3 {
            2 => "rollback".to_owned(),
            _ => format!("push s@{}", releases[random.usize(..releases.len())]),
        };
        let words = format!("{what} --device a b c --request-id r{round}");
        let ran = Ran::of(&mut command(&words));
        if ran.status == Some(0) && ran.json()["state"] == "succeeded" {
            let rollout = ran.json();
            for (device, status) in statuses(devices).iter().enumerate() {
                assert_eq!(
                    rollout["devices"][device]["release"], status.release,
                    "{words}: {rollout}"
                );
            }
            acknowledged.push((format!("r{round}"), rollout["generation"].as_u64().unwrap()));
            let _ = done.send(());
        } else {
            println!("{words}: {}", ran.err.trim());
        }
    }
    acknowledged
}

#[test]
#[ignore = "needs etcd, and takes minutes"]
fn a_hundred_faults_lose_nothing_split_nothing_and_move_no_device_back() {
    let mut cluster = Cluster::start(3, 3, "--lease 2 --keep-rollouts 1000000");
    let devices = DEVICES.map(|name| cluster.add_device(name));
    let addresses = devices.each_ref().map(|device| device.address.clone());
    let releases = [1, 2, 3].map(|mark| {
        (0..3).for_each(|nth| cluster.save(nth, mark));
        string(&cluster.json("push s --device a b c")["devices"][0]["release"])
    });
    let servers = [0, 1, 2].map(|nth| cluster.address(nth)).join(",");
    let command = |words: &str| {
        let mut command = p3_testkit::process::command("p3ctl");
        command.args(["--server", &servers, "--format", "json"]).args(words.split(' '));
        command
    };
    let (stop, (done, successes), mut random) =
        (AtomicBool::new(false), channel(), fastrand::Rng::with_seed(1));
    let successes = Mutex::new(successes);
    // Waits for a rollout that ends after this call begins.
    let next_success = || {
        let successes = successes.lock().unwrap();
        successes.try_iter().for_each(drop);
        successes.recv_timeout(PATIENCE).expect("rollouts go on");
    };

    let acknowledged = std::thread::scope(|threads| {
        let until = Until(&stop);
        let operator = threads.spawn(|| operate(command, (&releases, &addresses), (&stop, done)));
        threads.spawn(|| {
            let mut seen = [0; 3];
            while !stop.load(Ordering::Relaxed) {
                let now = statuses(&addresses);
                for (seen, now) in seen.iter_mut().zip(now) {
                    assert!(std::mem::replace(seen, now.generation) <= now.generation);
                }
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
        });
        let faults = [
            Fault::KillLeader,
            Fault::KillMember,
            Fault::PauseLeader,
            Fault::Split(Passing::Neither),
            Fault::KillLeader,
            Fault::KillMember,
            Fault::PauseLeader,
            Fault::Split(Passing::Requests),
            Fault::StopLeader,
            Fault::KillMember,
        ];
        for fault in faults.into_iter().cycle().take(100) {
            next_success();
            let leader = cluster.leader();
            // Each rollout has eight steps. The fault comes after one of them, at random.
            let mut events = Running::start(&mut cluster.command_to([leader], "events"));
            events.log.wait_for("listening");
            for _ in 0..random.usize(1..9) {
                events.out.wait_for("event");
            }
            println!("{fault:?}");
            cluster.suffer(fault, (leader, random.usize(..3)), next_success);
        }
        drop(until);
        operator.join().unwrap()
    });

    let is_live = |status: &Value| {
        DEVICES.iter().all(|name| named(&status["devices"], name)["state"] == "live")
    };
    cluster.until(|status| status["rollouts"] == Value::Array(Vec::new()) && is_live(status));
    assert!(statuses(&addresses).windows(2).all(|pair| pair[0].release == pair[1].release));
    let history = cluster.json("history --limit 1000000");
    let history = history.as_array().unwrap();
    let by_id: std::collections::HashMap<_, _> = history
        .iter()
        .filter_map(|rollout| Some((rollout["request_id"].as_str()?, rollout)))
        .collect();
    assert_eq!(
        by_id.len(),
        history.iter().filter(|rollout| rollout["request_id"].is_string()).count()
    );
    for (id, generation) in &acknowledged {
        let rollout = by_id[id.as_str()];
        assert!(
            rollout["generation"] == *generation && rollout["state"] == "succeeded",
            "{rollout}"
        );
    }
    assert!(
        history
            .iter()
            .all(|rollout| rollout["state"] == "succeeded" || rollout["state"] == "failed")
    );
    let term = &cluster.json("status")["cluster"]["term"];
    println!("{} rollouts, {} acknowledged, {term} terms", history.len(), acknowledged.len());
}
