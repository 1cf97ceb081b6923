//! Live traffic, on a veth pair in a network namespace of the test's own.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::Command;
use std::time::{Duration, SystemTime};

use p3_client::v1;
use p3_testkit::frames::{self, Frame};
use p3_testkit::process::{PATIENCE, Ran, Running, program};
use p3_testkit::site::{Site, string};
use p3_testkit::wire::{ip, isolate, send, sending_from, wire};
use rustix::process::Signal;

fn reading_device(site: &Site, flags: &str) -> Running {
    let device = Running::server(&mut site.command(
        "p3dev",
        &format!("--state edge --listen {} --interface near {flags}", site.socket("edge")),
    ));
    site.json(&format!("device add edge {}", device.address));
    device
}

#[test]
#[ignore = "needs root and iproute2"]
fn live_results_equal_a_files_even_after_the_interface_was_away() {
    isolate();
    let site = Site::with_examples();
    let _daemon = site.daemon("");
    let mut device = reading_device(&site, "--output -");
    let release = site.json("push full --device edge")["devices"][0]["release"].clone();
    assert_eq!(
        site.json("device stats edge")["interface_error"],
        "cannot read near: there is no such interface"
    );
    let mut tap = Running::start(&mut site.ctl_command("device tap edge"));
    tap.log.wait_for("sampling");
    for round in 0..2 {
        let socket = wire();
        device.log.wait_for("reading packets");
        let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
        let began = now();
        frames::sample().iter().for_each(|packet| send(&socket, packet));
        let sending = began - 0.001..now() + 0.001;
        let results = site.ctl("parse specs/full.p3 specs/sample.pcap").ok().lines();
        for (mut expected, packet) in results.into_iter().zip(frames::sample()) {
            (expected["release"], expected["packet"]) =
                (release.clone(), (9 * round + expected["packet"].as_u64().unwrap()).into());
            let [written, tapped] = [&mut device, &mut tap].map(|own| own.out.wait_for("packet"));
            assert_eq!(written, tapped);
            let written: serde_json::Value = serde_json::from_str(&written).unwrap();
            assert!(sending.contains(&written["time"].as_f64().unwrap()), "{written}");
            (expected["time"], expected["length"]) = (written["time"].clone(), packet.len().into());
            assert_eq!(written, expected);
        }
        ip("link delete near");
        device.log.wait_for("waiting for it");
    }
    let stats = site.json("device stats edge")["releases"][0].clone();
    assert_eq!(
        [
            &stats["ok"],
            &stats["truncated"],
            &stats["kernel_drops"],
            &stats["headers"][1]["packets"]
        ],
        [16, 2, 0, 4]
    );
    device.stop();

    let mut unprivileged = Command::new("setpriv");
    unprivileged.arg("--bounding-set=-net_raw").arg("--inh-caps=-net_raw").arg(program("p3dev"));
    Ran::of(
        unprivileged
            .args("--state edge --listen unix:x --interface lo".split(' '))
            .current_dir(site.path("")),
    )
    .failed("CAP_NET_RAW");
}

/// Each packet is late enough to get a block of the ring to itself.
#[test]
#[ignore = "needs root and iproute2"]
fn a_trickle_outlasts_a_stalled_device() {
    isolate();
    let (site, socket) = (Site::with_examples(), wire());
    let _daemon = site.daemon("");
    let mut device = reading_device(&site, "--output -");
    site.json("push edge --device edge");
    device.signal(Signal::STOP);
    for _ in 0..100 {
        send(&socket, &frames::sample()[0]);
        std::thread::sleep(Duration::from_millis(12));
    }
    device.signal(Signal::CONT);
    device.out.wait_for(r#"{"packet":100,"#);
    assert_eq!(site.json("device stats edge")["releases"][0]["kernel_drops"], 0);
}

fn numbering_spec(mark: u32) -> String {
    format!(
        "lreglen = 24 bytes; creglen = 8 bytes; pset = {{ eth, tag, ip }}; lset = {{ a, b }};
         protocol eth {{ fields = {{ macs : 96; type : 16; }} }} protocol tag {{ fields = {{ id : 16; type : 16; }} }}
         protocol ip {{ fields = {{ headers : 160; number : 32; }} }}
         a {{ ARegisters {{ first = IRF[7:0]; vlan = IRF[31:16]; }} eth e; tag t;
              cellA {{ set first, {mark}; next_header = ip; if (e.type == 0x8100) mov vlan, t.id; length = 18; endif }} }}
         b {{ ARegisters {{ second = IRF[7:0]; number = IRF[63:32]; }} ip p; cellA {{ set second, {mark}; mov number, p.number; }} }}"
    )
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_million_packets_through_a_thousand_swaps() {
    const PACKETS: usize = 1_000_000;
    const SWAP_EVERY: usize = 1000;
    /// The sender stays no further ahead of the results, which keeps it to the device's own rate.
    const AHEAD: usize = 4 * SWAP_EVERY;
    isolate();
    let (site, socket) = (Site::with(&[]), wire());
    let daemon = site.daemon("");
    let releases = [0, 1].map(|mark| {
        site.save("s.p3", &numbering_spec(mark));
        string(&site.json("build s")["release"])
    });
    rustix::fs::mkfifoat(rustix::fs::CWD, site.path("results"), rustix::fs::Mode::RWXU).unwrap();
    let results =
        BufReader::new(File::options().read(true).write(true).open(site.path("results")).unwrap());
    let _device = reading_device(&site, "--threads 2 --output results");
    site.json("push s --device edge");

    let (progress, checked) = std::sync::mpsc::channel();
    let caught_up = || {
        let heard = checked.recv_timeout(PATIENCE);
        assert!(heard.is_ok(), "packets are lost: {}", site.json("device stats edge"));
    };
    let ids = releases.clone();
    let checker = std::thread::spawn(move || {
        let (mut seen, mut by_release) = (vec![false; PACKETS], [0; 2]);
        for (line, count) in results.lines().map(Result::unwrap).zip(1..).take(PACKETS) {
            let register = |name: &str| {
                usize::from_str_radix(
                    line.split_once(name).unwrap().1[5..].split('"').next().unwrap(),
                    16,
                )
                .unwrap()
            };
            let (number, mark) = (register("number"), register("first"));
            assert!(register("second") == mark && line.contains(&ids[mark]), "mixed: {line}");
            assert!(
                register("vlan") == number % 2 * (number % 4096)
                    && !std::mem::replace(&mut seen[number], true),
                "wrong or repeated: {line}"
            );
            by_release[mark] += 1;
            if count % SWAP_EVERY == 0 {
                progress.send(()).unwrap();
            }
        }
        by_release
    });
    crate::block_on(async {
        let mut client = p3_client::connect(&daemon.address.parse().unwrap(), None);
        for first in (0..PACKETS).step_by(SWAP_EVERY) {
            for number in first..first + SWAP_EVERY {
                let frame =
                    Frame::payload(0, 18).udp((number >> 16) as u16, number as u16).ipv4(1, 2, 0);
                send(
                    &socket,
                    &if number % 2 == 1 { frame.vlan(0x8100, number as u16 % 4096) } else { frame }
                        .ethernet()
                        .bytes,
                );
            }
            let devices = Some(v1::Selection { names: vec!["edge".into()], ..Default::default() });
            client
                .push(v1::PushRequest {
                    spec: "s".into(),
                    release: releases[first / SWAP_EVERY % 2].clone(),
                    devices,
                    options: None,
                })
                .await
                .unwrap();
            if first >= AHEAD {
                caught_up();
            }
        }
    });
    (0..AHEAD / SWAP_EVERY).for_each(|_| caught_up());
    let by_release = checker.join().unwrap();
    assert!(by_release.iter().all(|&count| count > PACKETS / 10), "{by_release:?}");
    for counted in site.json("device stats edge")["releases"].as_array().unwrap() {
        assert_eq!(
            [&counted["ok"], &counted["kernel_drops"]],
            [by_release[usize::from(counted["release"] == releases[1])], 0]
        );
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn what_the_host_sends_takes_no_room_and_a_name_is_followed_to_another_interface() {
    isolate();
    let (site, socket) = (crate::site(), wire());
    let _daemon = site.daemon("");
    let mut device = reading_device(&site, "--threads 2 --output - --fields length");
    site.json("push s --device edge");
    device.signal(Signal::STOP);
    let outward = sending_from("near");
    // Twice what the rings hold.
    for _ in 0..100_000 {
        let _ = rustix::net::send(&outward, &[2; 1400], rustix::net::SendFlags::empty());
    }
    device.signal(Signal::CONT);
    send(&socket, &[2; 61]);
    assert_eq!(device.out.wait_for(""), r#"{"length":61}"#);
    let stats = &site.json("device stats edge")["releases"][0];
    assert_eq!((&stats["ok"], &stats["kernel_drops"]), (&1.into(), &0.into()));

    // Kernels before 6.2 rename only an interface that is down, which a socket hears of anyway.
    let renamed = Ran::of(Command::new("ip").args(["link", "set", "near", "name", "old"]));
    if renamed.status != Some(0) {
        ["link set near down", "link set near name old"].into_iter().for_each(ip);
    }
    device.log.wait_for("waiting for it");
    ["link set far down", "link set far name older"].into_iter().for_each(ip);
    let socket = wire();
    device.log.wait_for("reading packets");
    send(&socket, &[2; 62]);
    assert_eq!(device.out.wait_for(""), r#"{"length":62}"#);
}
