//! `p3ctl parse` and `p3dev --output` against tcpdump, tshark and a device with no output, by the
//! CPU time of the whole process.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use fastrand::Rng;
use p3_capture::{Capture, Container, LinkType, Packet, Time, Writer};
use p3_testkit::process::{Ran, Running, program};
use p3_testkit::site::Site;
use p3_testkit::wire::{isolate, send, wire};

use crate::Samples;

const FRAMES: u64 = 4_000_000;
/// tshark gets only so many, as it is slow.
const FEW_FRAMES: u64 = 100_000;
const LIVE_FRAMES: u64 = 1_000_000;
const ROUNDS: usize = 5;
const FIVE_TUPLE: &str = "--fields time,src,dst,next,sport,dport --format csv";

/// The Ethernet frames of `captures`.
fn frames(captures: &[PathBuf]) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    for path in captures {
        let mut capture = Capture::new(File::open(path).unwrap()).unwrap();
        while let Some(packet) = capture.next_packet().unwrap() {
            let is_frame = packet.link_type == LinkType::ETHERNET && packet.data.len() >= 18;
            frames.extend(is_frame.then(|| packet.data.to_vec()));
        }
    }
    let bytes: usize = frames.iter().map(Vec::len).sum();
    println!("drawn from {} frames of {} bytes on average", frames.len(), bytes / frames.len());
    frames
}

/// `count` of `frames`, drawn at random.
fn drawn(frames: &[Vec<u8>], count: u64) -> impl Iterator<Item = &Vec<u8>> {
    let mut random = Rng::with_seed(1);
    (0..count).map(move |_| &frames[random.usize(..frames.len())])
}

/// The CPU seconds that a command takes in `site`, with its output thrown away.
fn cpu_seconds(site: &Site, command: &str) -> f64 {
    let script = format!("TIMEFORMAT='%3U %3S'; time {command} >/dev/null 2>&1");
    let timed = Ran::of(Command::new("bash").args(["-c", &script]).current_dir(site.path(""))).ok();
    timed.err.split_whitespace().map(|seconds| seconds.parse::<f64>().unwrap()).sum()
}

pub fn from_captures(captures: &[PathBuf]) {
    let (site, frames) = (Site::with_examples(), frames(captures));
    for (name, count) in [("all.pcap", FRAMES), ("few.pcap", FEW_FRAMES), ("none.pcap", 0)] {
        let mut writer = Writer::new(File::create(site.path(name)).unwrap(), Container::Pcap);
        for (nth, frame) in (0..).zip(drawn(&frames, count)) {
            let mut packet = Packet::new(LinkType::ETHERNET, frame);
            packet.time = Some(Time::from_microseconds(1_700_000_000_000_000 + 37 * nth));
            writer.write(&packet).unwrap();
        }
        writer.finish(None).unwrap();
    }
    let parse = format!("{} parse specs/full.p3", program("p3ctl").display());
    let columns = "frame.time_epoch ip.src ipv6.src ip.dst ipv6.dst ip.proto ipv6.nxt \
        tcp.srcport udp.srcport tcp.dstport udp.dstport";
    let tshark = format!("tshark -n -r few.pcap -T fields -e {}", columns.replace(' ', " -e "));
    // Each job's name, command and packets, and the place of its peer.
    let jobs = [
        ("tcpdump -nnq -tt", "tcpdump -nnq -tt -r all.pcap".to_owned(), FRAMES, 0),
        ("tshark -T fields", tshark, FEW_FRAMES, 0),
        ("time and 5-tuple as CSV", format!("{parse} all.pcap {FIVE_TUPLE}"), FRAMES, 0),
        ("whole results as JSON", format!("{parse} all.pcap --format json"), FRAMES, 0),
        ("tcpdump's filter", "tcpdump -r all.pcap -w - dst port 4789".to_owned(), FRAMES, 4),
        (
            "--where --write",
            format!("{parse} all.pcap --where 'l4.dport == 4789' --write -"),
            FRAMES,
            4,
        ),
    ];
    let (mut times, mut start) = (<[Samples; 6]>::default(), Samples::default());
    for _ in 0..ROUNDS {
        for ((_, command, count, _), times) in jobs.iter().zip(&mut times) {
            times.0.push(cpu_seconds(&site, command) * 1e9 / *count as f64);
        }
        start.0.push(cpu_seconds(&site, &format!("{parse} none.pcap {FIVE_TUPLE}")));
    }
    for ((name, .., peer), time) in jobs.iter().zip(&times) {
        let (time, ratio) = (time.median(), times[*peer].median() / time.median());
        println!("{name:26} {time:7.0} ns a packet; {ratio:.2} x the rate of {}", jobs[*peer].0);
    }
    println!("those include compiling the spec, which takes {:.0} ms", start.median() * 1e3);
}

/// The nanoseconds for which a process's threads have run.
fn cpu_nanoseconds(process: u32) -> u64 {
    let threads = fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten();
    let times =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
    times.map(|line| line.split(' ').next().unwrap().parse::<u64>().unwrap()).sum()
}

/// Needs root, for a network namespace of its own.
pub fn from_a_link(captures: &[PathBuf]) {
    isolate();
    let (site, mut frames, socket) = (Site::with_examples(), frames(captures), wire());
    frames.retain(|frame| frame.len() <= 1514);
    let _daemon = site.daemon("");
    let outputs = [String::new(), format!("--output out {FIVE_TUPLE}"), "--output out".to_owned()];
    let mut times = <[Samples; 3]>::default();
    for round in 0..ROUNDS * outputs.len() {
        let (flags, name) = (&outputs[round % outputs.len()], format!("edge{round}"));
        let words =
            format!("--state {name} --listen {} --interface near {flags}", site.socket(&name));
        let device = Running::server(&mut site.command("p3dev", &words));
        site.json(&format!("device add {name} {}", device.address));
        site.json(&format!("push full --device {name}"));
        // Machine code is made in the background, and is no cost of a packet.
        std::thread::sleep(Duration::from_secs(1));
        let before = cpu_nanoseconds(device.id());
        drawn(&frames, LIVE_FRAMES).for_each(|frame| send(&socket, frame));
        std::thread::sleep(Duration::from_millis(500));
        let spent = cpu_nanoseconds(device.id()) - before;
        let drops =
            site.json(&format!("device stats {name}"))["releases"][0]["kernel_drops"].as_u64();
        times[round % outputs.len()].0.push(spent as f64 / (LIVE_FRAMES - drops.unwrap()) as f64);
        site.json(&format!("device remove {name}"));
        let _ = fs::remove_file(site.path("out"));
    }
    for (name, time) in
        ["no output", "time and 5-tuple as CSV", "whole results as JSON"].iter().zip(&times)
    {
        let time = time.median();
        println!(
            "{name:26} {time:5.0} ns a packet; {:.2} x the cost of none",
            time / times[0].median()
        );
    }
}
