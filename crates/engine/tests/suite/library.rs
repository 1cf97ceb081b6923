//! The protocol library, on packets that are made here. `tshark.rs` has real ones.

use p3_compiler::Build;
use p3_tables::{Parsed, Setup};
use p3_testkit::frames::{Frame, from_hex};

use crate::{agreed, build_file};

fn example(name: &str) -> Build {
    let build = build_file(p3_testkit::example(name));
    assert_eq!(build.diagnostics(), []);
    build
}

/// The result of `packet`, once every engine has agreed on it and on each cut of it.
fn parsed(build: &Build, link_type: u16, packet: &[u8]) -> Parsed {
    let (release, mut setup) = (build.release().unwrap(), Setup::default());
    setup.start = release.header_name(release.start_for(link_type).unwrap()).map(str::to_owned);
    let cuts: Vec<_> = (0..=packet.len()).map(|end| &packet[..end]).collect();
    agreed(build, &setup, &cuts).pop().unwrap()
}

/// The headers after the first, and the ending.
fn headers(parsed: &Parsed) -> String {
    let headers: Vec<_> = parsed.layers.iter().skip(1).map(|layer| layer.header.as_str()).collect();
    let reason = parsed.reason.as_ref().map(|reason| format!(" {reason}")).unwrap_or_default();
    format!("{}: {}{reason}", headers.join(" "), parsed.status)
}

/// The last value of a register that is not 0.
fn value(parsed: &Parsed, register: &str) -> Option<u128> {
    let values = parsed.layers.iter().filter_map(|layer| layer.register(register)?.to_u128());
    values.rev().find(|value| *value != 0)
}

fn web() -> Frame {
    Frame::payload(0, 4).tcp(1111, 2222, 0).ipv4(1, 2, 0)
}

#[test]
fn odd_packets_end_as_they_should() {
    let full = example("full.p3");
    for line in include_str!("faults.tsv").lines().skip(1) {
        let [what, expected, hex] = line.split('\t').collect::<Vec<_>>()[..] else { panic!() };
        assert_eq!(headers(&parsed(&full, 1, &from_hex(hex))), expected, "{what}");
    }
}

#[test]
fn full_follows_each_link_layer_to_the_ports() {
    let full = example("full.p3");
    let macs = "020000000002 020000000001";
    for (link_type, before) in [
        (0, "02000000"),
        (108, "00000002"),
        (9, "ff03 0021"),
        (9, "21"),
        (101, ""),
        (228, ""),
        (113, "0000 0001 0006 0200000000010000 0800"),
        (276, "0800 0000 00000002 0001 00 06 0200000000010000"),
        (1, &format!("{macs} 8864 1100 0007 002e 0021")),
        (1, &format!("{macs} 0034 aaaa03 000000 0800")),
    ] {
        let parsed = parsed(&full, link_type, &[from_hex(before), web().bytes].concat());
        assert_eq!(value(&parsed, "dport"), Some(2222), "{link_type} {before}: {parsed:?}");
    }
}

#[test]
fn full_follows_each_tunnel_to_the_ports() {
    let full = example("full.p3");
    let over_udp = |frame: Frame, port| frame.udp(9, port).ipv4(3, 4, 0);
    let sctp = Frame::payload(0, 0).behind(132, "0457 08ae 00000001 00000000").ipv4(1, 2, 0);
    let segments = "04 04 04 01 01 00 0000 20010db8000000000000000000000001 \
                    20010db8000000000000000000000002";
    for (frame, expected, register) in [
        (sctp, "ipv4 sctp", None),
        (over_udp(web().mpls(5), 6635), "ipv4 udp mpls ipv4 tcp", Some(("label", 5))),
        (web().mpls(5).gre(1).ipv4(3, 4, 0), "ipv4 gre mpls ipv4 tcp", Some(("label", 5))),
        (
            over_udp(web().behind(0, "30ff 002c 00000009"), 2152),
            "ipv4 udp gtpu ipv4 tcp",
            Some(("teid", 9)),
        ),
        (
            over_udp(web().behind(0, "34ff 0034 00000009 0000 00 85 01 10 05 00"), 2152),
            "ipv4 udp gtpu gtpu_extension gtpu_extension ipv4 tcp",
            Some(("qfi", 5)),
        ),
        (
            over_udp(web().behind(0, "0c000004 00000700  0fc2 0201 00002aff"), 4790),
            "ipv4 udp vxlan_gpe nsh ipv4 tcp",
            Some(("service_path", 42)),
        ),
        (
            web().ethernet().behind(115, "00000007 00000000").ipv4(3, 4, 0),
            "ipv4 l2tpv3 ethernet ipv4 tcp",
            None,
        ),
        (
            web().behind(43, segments).ipv6(3, 4),
            "ipv6 ipv6_extension ipv4 tcp",
            Some(("segment", 0x2001_0db8 << 96 | 2)),
        ),
    ] {
        let parsed = parsed(&full, 1, &frame.ethernet().bytes);
        assert_eq!(headers(&parsed), format!("{expected}: ok"));
        assert_eq!(value(&parsed, "dport"), Some(2222), "{expected}");
        if let Some((name, expected)) = register {
            assert_eq!(value(&parsed, name), Some(expected), "{name}");
        }
    }
}

#[test]
fn a_total_length_of_zero_still_parses() {
    let mut frame = web();
    frame.bytes[2..4].fill(0);
    assert_eq!(headers(&parsed(&example("full.p3"), 1, &frame.ethernet().bytes)), "ipv4 tcp: ok");
}

#[test]
fn tcp_options_are_walked_to_the_end_of_the_header() {
    let spec = example("tcp_options.p3");
    let with = |options: &str| {
        let options = from_hex(options);
        // The payload would pass for an MSS.
        let mut tcp =
            Frame::payload(0, 0).behind(0, "0204 0001").tcp(1, 2, options.len() as u8 / 4);
        tcp.bytes[20..20 + options.len()].copy_from_slice(&options);
        parsed(&spec, 1, &tcp.ipv4(1, 2, 0).ethernet().bytes)
    };
    let syn = with("020405b4 0402 080a0000000700000009 01 030307");
    let found =
        ["mss", "timestamp", "timestamp_echo", "window_scale"].map(|name| value(&syn, name));
    assert_eq!((found, syn.offset.get()), ([1460, 7, 9, 7].map(Some), 74));
    let ended = with("01000204 05b40000");
    assert_eq!((value(&ended, "mss"), ended.offset.get()), (None, 62));
    assert_eq!(with("01010501").reason.as_deref(), Some("bad_option_size"));
    assert_eq!(with("01010204").status, p3_tables::Status::Truncated);
}
