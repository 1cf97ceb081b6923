//! Real etcd members on loopback, with etcd's default limits. This needs `etcd` and `etcdctl`.

use std::process::Command;

use tempfile::TempDir;

use crate::process::{Ran, Running};

/// A loopback address that no other test is likely to have, so that its ports can be fixed.
pub fn own_host() -> String {
    format!("127.{}.{}.{}", fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255))
}

/// The members of one etcd.
pub struct Members {
    /// The processes, in order.
    pub running: Vec<Running>,
    host: String,
    count: usize,
    flags: String,
    folder: TempDir,
}

impl Members {
    /// Starts `count` members, and waits until they serve.
    pub fn start(count: usize) -> Self {
        Self::start_on(own_host(), count, "")
    }

    /// As [`start`](Self::start), with more `flags`. With a `--cert-file` among them, they use TLS.
    pub fn start_on(host: String, count: usize, flags: &str) -> Self {
        let folder = tempfile::tempdir().expect("a temporary folder");
        let mut members = Self { running: Vec::new(), host, count, flags: flags.into(), folder };
        members.running = (0..count).map(|nth| members.launch(nth)).collect();
        (0..count).for_each(|nth| members.until_serving(nth));
        members
    }

    fn launch(&self, nth: usize) -> Running {
        let peer = |nth| format!("http://{}:{}", self.host, 2480 + nth);
        let all: Vec<_> = (0..self.count).map(|nth| format!("m{nth}={}", peer(nth))).collect();
        let scheme = if self.flags.contains("--cert-file") { "https" } else { "http" };
        let (client, peer) = (format!("{scheme}://{}", self.address(nth)), peer(nth));
        let flags = format!(
            "--name m{nth} --listen-client-urls {client} --advertise-client-urls {client} \
             --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} --initial-cluster {} {}",
            all.join(","),
            self.flags
        );
        Running::start(
            Command::new("etcd").args(flags.split_whitespace()).current_dir(self.folder.path()),
        )
    }

    fn until_serving(&mut self, nth: usize) {
        self.running[nth].log.wait_for("ready to serve client requests");
    }

    /// Starts members again that were killed. They have their data.
    pub fn restart(&mut self, killed: &[usize]) {
        for &nth in killed {
            self.running[nth] = self.launch(nth);
        }
        killed.iter().for_each(|&nth| self.until_serving(nth));
    }

    /// Where one member takes calls.
    pub fn address(&self, nth: usize) -> String {
        format!("{}:{}", self.host, 2379 + nth)
    }

    /// Where they all do, with commas between.
    pub fn addresses(&self) -> String {
        (0..self.count).map(|nth| self.address(nth)).collect::<Vec<_>>().join(",")
    }

    /// Runs `etcdctl`, which must succeed, and gives what it prints.
    #[track_caller]
    pub fn ctl(&self, words: &str) -> String {
        let mut etcdctl = Command::new("etcdctl");
        etcdctl.args(["--endpoints", &self.addresses(), "--command-timeout", "60s"]);
        Ran::of(etcdctl.args(words.split_whitespace())).ok().out
    }

    /// The first member's revision, and the size of its database, which is what the quota limits.
    pub fn revision_and_bytes(&self) -> (u64, u64) {
        let status: serde_json::Value =
            serde_json::from_str(&self.ctl("endpoint status -w json")).expect("it is JSON");
        let number = |path| status.pointer(path).and_then(|it| it.as_u64()).expect("it is there");
        (number("/0/Status/header/revision"), number("/0/Status/dbSize"))
    }
}
