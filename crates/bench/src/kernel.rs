//! Generated XDP programs against C that is written by hand, and the time that loading one takes.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use p3_compiler::Compiler;
use p3_ebpf::{Hook, Job, Layout, Loader, Onward, time_pinned};
use p3_files::DiskSources;
use p3_tables::{Parsed, Release, Setup};
use p3_testkit::frames::Frame;
use p3_testkit::process::Ran;
use p3_testkit::site::Site;
use p3_testkit::{pin_program, root};

use crate::Samples;

const RUNS: u32 = 3_000_000;

fn release(path: &Path) -> Arc<Release> {
    let build = Compiler::new().build(path.to_str().unwrap(), &DiskSources::anywhere());
    build.release().unwrap().clone()
}

fn loader(hook: Hook) -> Loader {
    Loader::new(Job { hook, flow: Vec::new(), inputs: Vec::new() }).unwrap()
}

/// The results that the peer has left on each CPU.
fn peers_results(layout: &Layout) -> Vec<Parsed> {
    let map = format!("/sys/fs/bpf/peer/{}", layout.name());
    let words = ["-j", "map", "lookup", "pinned", &map, "key", "0", "0", "0", "0"];
    let found = Ran::of(Command::new("bpftool").args(words)).ok().json();
    let values = found["values"].as_array().unwrap().iter().map(|cpu| {
        let bytes = cpu["value"].as_array().unwrap().iter().map(|byte| byte.as_str().unwrap());
        Vec::from_iter(bytes.map(|byte| u8::from_str_radix(&byte[2..], 16).unwrap()))
    });
    values.filter_map(|result| layout.decode(&result)).collect()
}

pub fn all() {
    p3_testkit::wire::isolate_with_pins();
    let xdp = Hook::Xdp { drop: Vec::new(), onward: Onward::Pass };
    let (full, folder) =
        (release(&root().join("examples/full.p3")), root().join("crates/bench/kernel"));
    let first_full = release(&root().join("daemon/tests/fixtures/0.1.0/specs/full.p3"));
    for (name, release, hook) in [
        ("full for XDP", &full, xdp.clone()),
        ("full for the flow dissector", &full, Hook::FlowDissector),
        ("the first release's full for XDP", &first_full, xdp.clone()),
    ] {
        let (loader, mut times, mut instructions) = (loader(hook), Samples::default(), 0);
        for _ in 0..11 {
            let began = Instant::now();
            instructions = loader.load(release).unwrap().instructions();
            times.add(began.elapsed());
        }
        println!(
            "{name}: {instructions} instructions, made and verified in {:.1} ms",
            times.median()
        );
    }

    let (site, same_job) = (Site::with(&[]), release(&folder.join("vxlan.p3")));
    let (layout, loader) = (Layout::new(&same_job).unwrap(), loader(xdp));
    std::fs::write(site.path("p3_result.h"), layout.c_header()).unwrap();
    let peer = pin_program(&folder.join("peer.c"), &site.path(""), "peer");
    let ours = [&same_job, &full].map(|release| loader.load(release).unwrap());
    let tcp = Frame::payload(0, 64).tcp(49152, 443, 3).ipv4(1, 7, 0).ethernet();
    let vxlan = tcp.clone().vxlan(5001).udp(50_000, 4789).ipv4(2, 3, 0).ethernet();
    for (name, packet) in [("TCP", tcp.bytes), ("VXLAN", vxlan.bytes)] {
        let mut times = <[Samples; 3]>::default();
        for _ in 0..15 {
            let each = |time: Duration| time.as_nanos() as f64 / f64::from(RUNS);
            times[0].0.push(each(time_pinned(&peer, &packet, RUNS).unwrap()));
            for (loaded, times) in ours.iter().zip(&mut times[1..]) {
                times.0.push(each(loaded.time(&packet, RUNS).unwrap()));
            }
        }
        assert!(
            peers_results(&layout).contains(&ours[0].parse(&Setup::default(), &packet).unwrap())
        );
        let [peer, same_job, full] = times.map(|times| times.median());
        println!(
            "{name}: C {peer:.1} ns; ours {same_job:.1} ns, {:.2} x its rate; full {full:.1} ns, {:.2} x",
            peer / same_job,
            peer / full
        );
    }
}
