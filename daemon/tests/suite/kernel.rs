//! The XDP and flow dissector devices, on a veth pair in a network namespace of the test's own.

use std::os::fd::OwnedFd;
use std::process::Command;
use std::sync::mpsc;

use p3_client::v1;
use p3_testkit::frames::Frame;
use p3_testkit::process::{Ran, Running, program};
use p3_testkit::site::{Site, named, string};
use p3_testkit::wire::{FanOut, ip, isolate_with_pins, send, wire};
use serde_json::json;

use crate::canaries::during;

const XDP: &str = "--backend xdp --interface near";

/// The examples under a daemon, and a socket that sends into `near`.
fn rig() -> (Site, Running, OwnedFd) {
    isolate_with_pins();
    let site = Site::with_examples();
    let daemon = site.daemon("");
    (site, daemon, wire())
}

fn command(site: &Site, name: &str, flags: &str) -> Command {
    site.command("p3dev", &format!("--state {name} --listen {} {flags}", site.socket(name)))
}

/// Starts the device `edge` with `flags`, and pushes `spec` to it.
fn edge(site: &Site, flags: &str, spec: &str) -> Running {
    let edge = Running::server(&mut command(site, "edge", flags));
    site.json(&format!("device add edge {}", edge.address));
    site.json(&format!("push {spec} --device edge"));
    edge
}

fn flow(number: u16, dport: u16) -> Frame {
    Frame::payload(0, 8).tcp(40_000 + number, dport, 0).ipv4(number as u8, 9, 0)
}

/// The same flow, the other way.
fn reply(number: u16) -> Frame {
    let mut reply = flow(number, 443);
    reply.bytes[12..20].rotate_left(4);
    reply.bytes[20..24].rotate_left(2);
    reply
}

fn in_gtpu(inner: Frame) -> Vec<u8> {
    inner.gtpu(7).udp(2152, 2152).ipv4(1, 2, 0).ethernet().bytes
}

const TUNNELS: [fn(Frame) -> Vec<u8>; 3] = [
    in_gtpu,
    |inner| inner.mpls(100).ethernet().bytes,
    |inner| inner.ethernet().vxlan(7).udp(50_000, 4789).ipv4(1, 2, 0).ethernet().bytes,
];

/// Which of `sockets` gets `packet`.
fn socket_for(packet: &[u8], wire: &OwnedFd, sockets: &FanOut) -> usize {
    send(wire, packet);
    let (socket, received) = sockets.next();
    assert_eq!(received, packet);
    socket
}

/// How 1,000 flows in one tunnel are shared, from the least share to the most.
fn shares<const N: usize>(
    tunnel: fn(Frame) -> Vec<u8>,
    wire: &OwnedFd,
    sockets: &FanOut,
) -> [u32; N] {
    let mut shares = [0; N];
    (0..1000).for_each(|number| shares[socket_for(&tunnel(flow(number, 443)), wire, sockets)] += 1);
    shares.sort_unstable();
    shares
}

/// Whether `packet` gets through. One that always does follows it.
fn passes(packet: &[u8], wire: &OwnedFd, sockets: &FanOut) -> bool {
    let last = Frame::payload(0x88b5, 46).ethernet().bytes;
    [packet, &last].iter().for_each(|packet| send(wire, packet));
    std::iter::repeat_with(|| sockets.next().1).take_while(|received| *received != last).count()
        == 1
}

#[test]
#[ignore = "needs root and iproute2"]
fn the_flow_dissector_spreads_a_tunnel_and_keeps_a_flow_together() {
    let (site, _daemon, wire) = rig();
    let sockets = FanOut::by_hash(4);
    let undissected =
        || TUNNELS.map(|tunnel| shares(tunnel, &wire, &sockets)) == [[0, 0, 0, 1000]; 3];
    assert!(undissected());
    let mut edge = edge(&site, "--backend flow-dissector", "full");
    assert!(
        edge.log.seen.iter().any(|line| line.contains("every interface of this network namespace"))
    );
    for tunnel in TUNNELS {
        let shares @ [least, _, _, most] = shares(tunnel, &wire, &sockets);
        println!("{shares:?}");
        assert!(least >= 200 && most <= 300, "{shares:?}");
        for number in 0..50 {
            let ways =
                [tunnel(flow(number, 443)), tunnel(reply(number)), reply(number).ethernet().bytes];
            let [there, back, plain] = ways.map(|packet| socket_for(&packet, &wire, &sockets));
            assert!(there == back && there == plain);
        }
    }
    assert!(site.json("device stats edge")["releases"][0]["ok"].as_u64().unwrap() >= 3450);
    site.ctl("device tap edge").failed("gives no samples");
    Ran::of(&mut command(&site, "other", "--backend flow-dissector"))
        .failed("another owner's program");

    edge.stop();
    assert!(shares::<4>(in_gtpu, &wire, &sockets)[0] > 0);
    Ran::of(&mut site.command("p3dev", "--backend flow-dissector --detach")).ok();
    assert!(undissected());
}

#[test]
#[ignore = "needs root, iproute2 and two CPUs"]
fn xdp_spreads_flows_over_cpus() {
    let (site, _daemon, wire) = rig();
    let _edge = edge(&site, &format!("{XDP} --spread 0-1"), "full");
    let sockets = FanOut::by_cpu(2);
    for tunnel in TUNNELS {
        assert!(shares::<2>(tunnel, &wire, &sockets)[0] >= 400);
        for number in 0..50 {
            let ways = [tunnel(flow(number, 443)), reply(number).ethernet().bytes];
            let [there, back] = ways.map(|packet| socket_for(&packet, &wire, &sockets));
            assert_eq!(there, back);
        }
    }
    let absent = "--backend xdp --interface far --spread 1,60000";
    Ran::of(&mut command(&site, "other", absent)).failed("there is no CPU 60000");
}

/// Has `gtpu` reject Telnet.
fn reject_telnet(site: &Site) {
    site.edit(
        "lib/transport.p3",
        "length = data_offset * 4;",
        "length = data_offset * 4; if (dport == 23) reject telnet; endif",
    );
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_xdp_device_moves_with_the_others_and_drops_what_is_rejected() {
    let (site, _daemon, wire) = rig();
    let _edge = edge(&site, &format!("{XDP} --drop rejected,truncated"), "gtpu");
    let (sockets, telnet) = (FanOut::by_hash(1), in_gtpu(flow(1, 23)));
    site.json("push gtpu --device local");
    let parsed = |device| site.ctl(&format!("device parse {device} specs/sample.pcap")).ok().out;
    assert_eq!(parsed("edge"), parsed("local"));
    assert!(passes(&telnet, &wire, &sockets) && !passes(&telnet[..80], &wire, &sockets));

    let mut tap = Running::start(
        &mut site.ctl_command("device tap edge --fields length,teid,dport --where tcp"),
    );
    tap.log.wait_for("sampling");
    assert!(passes(&telnet, &wire, &sockets));
    assert_eq!(tap.out.wait_for(""), r#"{"length":98,"teid":"0x00000007","dport":23}"#);
    drop(tap);

    reject_telnet(&site);
    let traffic = || assert!(passes(&telnet, &wire, &sockets));
    during(traffic, || site.ctl("push gtpu --device edge --shadow 1s").failed("stop being ok"));
    let traffic = || _ = passes(&telnet, &wire, &sockets);
    let canary = "push gtpu --device edge local --canary 1 --canary-watch 1h";
    during(traffic, || site.ctl(canary).failed("the canary edge"));
    assert!(passes(&telnet, &wire, &sockets));

    site.json("push gtpu --device edge local --confirm-within 1h");
    let rejected =
        || site.json("device stats edge")["releases"][0]["reasons"]["telnet"].as_u64().unwrap();
    let before = rejected();
    assert!(!passes(&telnet, &wire, &sockets) && passes(&in_gtpu(flow(1, 443)), &wire, &sockets));
    assert_eq!(rejected(), before + 1);
    site.json("confirm");
    site.json("rollback --device edge");
    assert!(passes(&telnet, &wire, &sockets));

    site.save("wide.p3", &p3_testkit::specs::of_cells(1, |_| "length = h.wide[39:0];".to_owned()));
    site.ctl("push wide --device edge local")
        .failed("layer l0 has a length that reads more than 32 bits");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_jumbo_frame_in_several_buffers_is_not_taken_for_a_truncated_one() {
    let (site, _daemon, wire) = rig();
    ["link set far mtu 9000", "link set near mtu 9000"].into_iter().for_each(ip);
    // The second layer starts in the packet's second buffer.
    site.save(
        "deep.p3",
        "lset = { a, b }; protocol p { fields = { first : 8; } }
        a { p h; cellA { length = 6000; next_header = p; } } b { p h; }",
    );
    let _edge = edge(&site, &format!("{XDP} --drop truncated"), "deep");
    let sockets = FanOut::by_hash(1);
    [5000, 8000].iter().for_each(|&length| send(&wire, &vec![(length / 1000) as u8; length]));
    assert_eq!(sockets.next().1[0], 8);
    let counted = &site.json("device stats edge")["releases"][0];
    assert_eq!((&counted["truncated"], &counted["beyond_window"]), (&json!(1), &json!(1)));
}

#[test]
#[ignore = "needs root, iproute2 and setpriv"]
fn the_program_is_put_back_and_what_stands_in_its_way_is_named() {
    let (site, _daemon, _) = rig();
    reject_telnet(&site);
    let mut edge = edge(&site, &format!("{XDP} --drop rejected"), "gtpu");
    let refused = |flags: &str, why| Ran::of(&mut command(&site, "other", flags)).failed(why);
    refused(XDP, "near has another owner's program");
    refused("--backend xdp --interface lo", "no Ethernet interface");
    refused(&format!("{XDP} --pins specs"), "is not on a BPF file system");
    let mut unprivileged = Command::new("setpriv");
    unprivileged.args(["--bounding-set=-all", "--inh-caps=-all"]).arg(program("p3dev"));
    let unprivileged = unprivileged.args(command(&site, "other", XDP).get_args());
    Ran::of(unprivileged.current_dir(site.path(""))).failed("setcap cap_bpf");

    ip("link delete near");
    site.until(|status| named(&status["devices"], "edge")["state"] == "unreachable");
    let (wire, sockets) = (wire(), FanOut::by_hash(1));
    edge.log.wait_for("and is again");
    let telnet = in_gtpu(flow(1, 23));
    assert!(!passes(&telnet, &wire, &sockets));

    // A device that has lost its state leaves the program running until it is told what to run.
    edge.kill();
    std::fs::remove_dir_all(site.path("edge")).unwrap();
    let mut edge = Running::server(&mut command(&site, "edge", &format!("{XDP} --drop rejected")));
    assert!(edge.log.seen[0].contains("stays until a push") && !passes(&telnet, &wire, &sockets));
    edge.stop();
    Ran::of(&mut site.command("p3dev", &format!("{XDP} --detach"))).ok();
    assert!(passes(&telnet, &wire, &sockets));
    assert_eq!(std::fs::read_dir("/sys/fs/bpf/p3dev").unwrap().count(), 0);
}

#[test]
#[ignore = "needs root, iproute2, clang, libbpf's headers and bpftool"]
fn the_users_program_gets_the_result_and_its_layout_is_kept() {
    let (site, _daemon, wire) = rig();
    site.json("compile specs/gtpu.p3 --emit c-header -o p3_result.h");
    let source = site.path("specs/kernel/subscribers.c");
    let pinned = p3_testkit::pin_program(&source, &site.path(""), "subscribers");
    let mut edge = edge(&site, &format!("{XDP} --then {}", pinned.display()), "gtpu");
    let sockets = FanOut::by_hash(1);
    let verdicts = || [23, 443].map(|port| passes(&in_gtpu(flow(1, port)), &wire, &sockets));
    assert_eq!(verdicts(), [false, true]);
    let dump = ["-j", "map", "dump", "pinned", "/sys/fs/bpf/subscribers/tunnel_bytes"];
    let counted = Ran::of(Command::new("bpftool").args(dump)).ok().json();
    assert_eq!(counted[0]["formatted"], json!({ "key": 7, "value": 98 }));

    site.ctl("push full --device edge").failed("was not built for this release's layout");
    site.edit(
        "lib/transport.p3",
        "length = data_offset * 4;",
        "length = data_offset * 4; if (dport == 1) reject new; endif",
    );
    site.json("push gtpu --device edge");
    edge.kill();
    assert_eq!(verdicts(), [false, true]);

    // A program that takes only one buffer cannot be had with jumbo frames.
    let text = std::fs::read_to_string(&source).unwrap();
    std::fs::write(&source, text.replace("xdp.frags", "xdp")).unwrap();
    let pinned = p3_testkit::pin_program(&source, &site.path(""), "small");
    Ran::of(&mut site.command("p3dev", &format!("{XDP} --detach"))).ok();
    ["link set far mtu 9000", "link set near mtu 9000"].into_iter().for_each(ip);
    let mut small = command(&site, "edge", &format!("{XDP} --then {}", pinned.display()));
    Ran::of(&mut small).failed("ip link set near mtu 1500");
    ["link set far mtu 1500", "link set near mtu 1500"].into_iter().for_each(ip);
    let _edge = Running::server(&mut small);
    assert_eq!(verdicts(), [false, true]);
}

/// It drops each odd packet, and would drop any that met a layer of each release.
fn filtering_spec(mark: u32) -> String {
    format!(
        "lset = {{ a, b }}; protocol eth {{ fields = {{ all : 112; }} }} protocol p {{ fields = {{ number : 32; }} }}
         a {{ ARegisters {{ first : 8; }} eth e; cellA {{ set first, {mark}; next_header = p; }} }}
         b {{ p h; cellA {{ if (first != {mark}) reject mixed; elseif (h.number[0] == 1) reject odd; endif }} }}"
    )
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_million_packets_through_a_thousand_swaps_and_a_kill() {
    const EACH: u32 = 1000;
    let (site, daemon, wire) = rig();
    let releases = [0, 1].map(|mark| {
        site.save("s.p3", &filtering_spec(mark));
        string(&site.json("build s")["release"])
    });
    let flags = format!("{XDP} --drop rejected");
    let (mut edge, sockets) = (edge(&site, &flags, "s"), FanOut::by_hash(1));
    // Each batch of packets goes while the next swap is made.
    let (begin, begun) = mpsc::sync_channel::<u32>(0);
    let traffic = std::thread::spawn(move || {
        for first in begun.iter().map(|batch| batch * EACH) {
            for even in (first..first + EACH).step_by(2) {
                let packets =
                    [even + 1, even].map(|number| [&[2; 14][..], &number.to_be_bytes()].concat());
                packets.iter().for_each(|packet| send(&wire, packet));
                assert_eq!(sockets.next().1, packets[1]);
            }
        }
    });
    let mut counted = 0;
    let mut count = || {
        for release in site.json("device stats edge")["releases"].as_array().unwrap() {
            assert_eq!(release["reasons"]["mixed"], 0);
            counted += release["ok"].as_u64().unwrap() + release["rejected"].as_u64().unwrap();
        }
    };
    crate::block_on(async {
        let mut client = p3_client::connect(&daemon.address.parse().unwrap(), None);
        for swap in 0..1000 {
            begin.send(swap).unwrap();
            if swap == 500 {
                count();
                edge.kill();
                (1000..1010).for_each(|batch| begin.send(batch).unwrap());
                edge = Running::server(&mut command(&site, "edge", &flags));
            }
            let devices = Some(v1::Selection { names: vec!["edge".into()], ..Default::default() });
            let release = releases[swap as usize % 2].clone();
            let push = v1::PushRequest { spec: "s".into(), release, devices, options: None };
            client.push(push).await.unwrap();
        }
    });
    drop(begin);
    traffic.join().unwrap();
    count();
    // Only what came while no process was there goes uncounted.
    assert!((998_000..=1_001_000).contains(&counted), "{counted}");
}

#[test]
#[ignore = "needs root, iproute2 and Python"]
fn the_guide_works() {
    isolate_with_pins();
    let site = Site::with(&[]);
    site.copy(&p3_testkit::root().join("examples"), "examples");
    assert_eq!(
        crate::manuals::run_guide("kernel-guide.md", program("p3ctl").parent().unwrap(), &site),
        5
    );
}

#[test]
fn flags_that_do_not_go_together_are_refused() {
    let site = crate::site();
    for (flags, why) in [
        ("--drop rejected", "go with `--backend xdp`"),
        (
            "--backend xdp --interface x --drop beyond_window",
            "write rejected, malformed or truncated",
        ),
        ("--backend xdp --interface x --flow teid", "--flow goes with --spread"),
        ("--backend xdp --interface x --output -", "device tap"),
        ("--backend xdp --interface x --spread 3-1", "such as 0-3,8"),
        ("--backend flow-dissector --interface x", "whole network namespace"),
        ("--detach", "--detach goes with"),
    ] {
        let ran = Ran::of(&mut command(&site, "edge", flags));
        assert!(ran.status == Some(2) && ran.err.contains(why), "{flags}: {ran:?}");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_p4_parser_filters_at_xdp_and_dissects_flows() {
    let (site, _daemon, wire) = rig();
    let (sockets, in_vxlan) = (FanOut::by_hash(4), TUNNELS[2]);
    let _dissector = edge(&site, "--backend flow-dissector", "p4/flows");
    assert!(shares::<4>(in_vxlan, &wire, &sockets)[0] >= 200);

    let filter = Running::server(&mut command(&site, "filter", &format!("{XDP} --drop rejected")));
    site.json(&format!("device add filter {}", filter.address));
    site.json("push p4/flows --device filter");
    let mut packet = flow(1, 23).ethernet().bytes;
    assert!(passes(&packet, &wire, &sockets));
    // An IPv4 header of 16 bytes fails the parser's `verify`.
    packet[14] = 0x44;
    assert!(!passes(&packet, &wire, &sockets));
}
