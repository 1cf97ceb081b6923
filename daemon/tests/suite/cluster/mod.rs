//! Several daemons on a real etcd.

mod faults;
mod guards;
mod leading;

use p3_testkit::etcd::Members;
use p3_testkit::process::{Ran, Running};
use p3_testkit::relay::Relays;
use p3_testkit::site::{Site, named, string};
use p3_testkit::specs::marked;
use rustix::process::Signal;
use serde_json::Value;

/// Daemons that each watch their own copy of the spec `s`, and reach etcd through their own relays.
struct Cluster {
    daemons: Vec<Running>,
    /// Each daemon's relays, and the addresses that it has for etcd.
    paths: Vec<(Relays, String)>,
    flags: &'static str,
    etcd: Members,
    site: Site,
}

impl Cluster {
    /// The first daemon leads, and the others stand by in order.
    fn start(daemons: usize, members: usize, flags: &'static str) -> Self {
        let (etcd, site) = (Members::start(members), Site::with(&[]));
        let path = |_| {
            let relays = Relays::default();
            (relays.clone(), relays.to(&etcd.addresses()))
        };
        let paths = (0..daemons).map(path).collect();
        let mut cluster = Self { daemons: Vec::new(), paths, flags, etcd, site };
        for nth in 0..daemons {
            cluster.save(nth, 1);
            cluster.daemons.push(cluster.launch(nth));
        }
        cluster
    }

    fn launch(&self, nth: usize) -> Running {
        let (address, etcd, flags) = (self.address(nth), &self.paths[nth].1, self.flags);
        let words = format!(
            "--watch specs/{nth} --state state{nth} --listen {address} --etcd {etcd} {flags}"
        );
        Running::server(&mut self.site.command("p3d", &words))
    }

    fn address(&self, nth: usize) -> String {
        self.site.socket(&format!("p3d{nth}"))
    }

    fn save(&self, nth: usize, mark: u32) {
        self.site.save(&format!("{nth}/s.p3"), &marked(mark));
    }

    fn id(&self, mark: u32) -> String {
        self.site.id_of(&marked(mark))
    }

    fn command_to(
        &self,
        daemons: impl IntoIterator<Item = usize>,
        words: &str,
    ) -> std::process::Command {
        let servers: Vec<_> = daemons.into_iter().map(|nth| self.address(nth)).collect();
        self.site.command("p3ctl", &format!("--server {} --format json {words}", servers.join(",")))
    }

    fn ctl_to(&self, nth: usize, words: &str) -> Ran {
        Ran::of(&mut self.command_to([nth], words))
    }

    #[track_caller]
    fn json(&self, words: &str) -> Value {
        Ran::of(&mut self.command_to(0..self.daemons.len(), words)).ok().json()
    }

    fn leader(&self) -> usize {
        let leader = self.json("status")["cluster"]["leader"].clone();
        (0..self.daemons.len()).find(|nth| leader == self.address(*nth)).unwrap()
    }

    fn add_device(&self, name: &str) -> Running {
        let device = self.site.device(name);
        self.json(&format!("device add {name} {}", device.address));
        device
    }

    /// Waits until `status` satisfies `holds`. Events end with a leader, so this asks again and again.
    #[track_caller]
    fn until(&self, holds: impl Fn(&Value) -> bool) -> Value {
        let deadline = std::time::Instant::now() + p3_testkit::process::PATIENCE;
        loop {
            let ran = Ran::of(&mut self.command_to(0..self.daemons.len(), "status"));
            if ran.status == Some(0) && holds(&ran.json()) {
                return ran.json();
            }
            assert!(std::time::Instant::now() < deadline, "{ran:?}");
        }
    }

    #[track_caller]
    fn until_runs(&self, device: &str, mark: u32) {
        let id = self.id(mark);
        self.until(|status| {
            let device = named(&status["devices"], device);
            device["release"] == id && device["state"] == "live"
        });
    }
}
