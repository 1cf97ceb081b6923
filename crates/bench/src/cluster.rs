//! From the loss of a leader to a rollback, with three daemons, three members of etcd and default settings.

use std::time::Instant;

use p3_testkit::etcd::Members;
use p3_testkit::process::{Ran, Running};
use p3_testkit::site::Site;
use p3_testkit::specs::marked;
use rustix::process::Signal;

use crate::Samples;

pub fn handovers() {
    let (site, etcd) = (Site::with(&[("s.p3", &marked(1))]), Members::start(3));
    let addresses = [0, 1, 2].map(|nth| site.socket(&format!("p3d{nth}")));
    let start = |nth: usize| {
        let (listen, etcd) = (&addresses[nth], etcd.addresses());
        let flags = format!("--watch specs --state state{nth} --listen {listen} --etcd {etcd}");
        Running::server(&mut site.command("p3d", &flags))
    };
    let ctl = |words: &str| {
        let words = format!("--server {} --format json {words}", addresses.join(","));
        Ran::of(&mut site.command("p3ctl", &words)).ok().json()
    };
    let (mut daemons, edge) = ([0, 1, 2].map(start), site.device("edge"));
    ctl(&format!("device add edge {}", edge.address));
    let mut mark = 1;
    let signals = [None, Some(Signal::TERM), Some(Signal::KILL), Some(Signal::STOP)];
    for (name, signal) in ["no fault", "SIGTERM", "SIGKILL", "SIGSTOP"].into_iter().zip(signals) {
        let mut times = Samples::default();
        for _ in 0..10 {
            for _ in 0..2 {
                mark += 1;
                site.save("s.p3", &marked(mark));
                ctl("push s --device edge");
            }
            let leader = ctl("status")["cluster"]["leader"].clone();
            let leader = addresses.iter().position(|address| leader == *address).unwrap();
            let began = Instant::now();
            signal.inspect(|signal| daemons[leader].signal(*signal));
            ctl("rollback --device edge");
            times.add(began.elapsed());
            if signal.is_some() {
                daemons[leader].kill();
                daemons[leader] = start(leader);
            }
        }
        let worst = times.0.iter().copied().fold(0.0, f64::max);
        println!("{name}: median {:.0} ms, worst of 10 {worst:.0} ms", times.median());
    }
}
