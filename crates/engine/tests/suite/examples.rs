use p3_capture::{LinkType, write_pcap};
use p3_tables::Setup;
use p3_testkit::frames::{self, Frame};

use crate::{agreed, build_file};

/// Checks the headers that an example records for each frame.
#[track_caller]
fn check(example: &str, cases: Vec<(Frame, &str)>) {
    let build = build_file(p3_testkit::example(&format!("{example}.p3")));
    assert_eq!(build.diagnostics(), []);
    for (frame, expected) in cases {
        let packet = frame.ethernet().bytes;
        let cuts: Vec<_> = (0..=packet.len()).map(|end| &packet[..end]).collect();
        let whole = agreed(&build, &Setup::default(), &cuts).pop().unwrap();
        let headers: Vec<_> =
            whole.layers.iter().skip(1).map(|layer| layer.header.as_str()).collect();
        assert_eq!(headers.join(" "), expected);
    }
}

fn data() -> Frame {
    Frame::payload(0, 40)
}

fn web() -> Frame {
    data().tcp(1, 443, 10).ipv4(1, 2, 10)
}

fn arp() -> Frame {
    let mut frame = Frame::payload(0x0806, 28);
    frame.bytes[..6].copy_from_slice(&[0, 1, 8, 0, 6, 4]);
    frame
}

#[test]
fn enterprise() {
    check(
        "enterprise",
        vec![
            (web().vlan(0x8100, 1).vlan(0x9200, 2), "vlan vlan ipv4 tcp"),
            (web().vlan(0x8100, 1).vlan(0x8100, 2).vlan(0x88a8, 3), "vlan vlan"),
            (data().udp(1, 4789).ipv6(1, 2), "ipv6 udp"),
            (data().ping().ipv4(1, 2, 0), "ipv4 icmp"),
            (data().ping().ipv6(1, 2), "ipv6"),
            (arp(), "arp arp_ipv4"),
            (web().mpls(1), ""),
        ],
    );
}

#[test]
fn datacenter() {
    let nested = |depth: usize| {
        let mut frame = Frame::payload(47, 0);
        frame.bytes =
            [[0x20, 0, 0x65, 0x59].repeat(depth - 1), web().ethernet().gre(5).bytes].concat();
        frame.ipv4(1, 2, 0)
    };
    check(
        "datacenter",
        vec![
            (web().ethernet().vxlan(1).udp(1, 4789).ipv4(1, 2, 0), "ipv4 udp vxlan ethernet"),
            (nested(1), "ipv4 gre nvgre ethernet"),
            (nested(3), "ipv4 gre gre gre nvgre ethernet"),
            (nested(4), "ipv4 gre gre gre"),
            (data().udp(1, 2).ipv6(1, 2), ""),
        ],
    );
}

#[test]
fn edge() {
    check(
        "edge",
        vec![
            (web().mpls(1).mpls(2), "mpls mpls ipv4"),
            (web().mpls(1).mpls(2).mpls(3), "mpls mpls"),
            (web().ethernet().control_word().mpls(1), "mpls control_word ethernet"),
            (Frame::payload(143, 40).ipv6(1, 2), "ipv6"),
        ],
    );
}

#[test]
fn service_provider() {
    let under = |labels| (0..labels).fold(data().ipv6(1, 2), Frame::mpls);
    check(
        "service_provider",
        vec![
            (under(5), "mpls mpls mpls mpls mpls ipv6"),
            (under(6), "mpls mpls mpls mpls mpls"),
            (web().ethernet().control_word().mpls(1), "mpls"),
        ],
    );
}

#[test]
fn full() {
    check(
        "full",
        vec![
            (
                web().vlan(0x8100, 1).ethernet().geneve(1).udp(1, 6081).hop_by_hop().ipv6(1, 2),
                "ipv6 ipv6_extension udp geneve ethernet vlan ipv4 tcp",
            ),
            (
                web().gre(1).ipv4(1, 2, 0).mpls(1).vlan(0x8100, 1).vlan(0x88a8, 1),
                "vlan vlan mpls ipv4 gre ipv4 tcp",
            ),
        ],
    );
}

/// With `P3_WRITE_SAMPLE` set, this writes the file.
#[test]
fn the_sample_capture_is_the_generated_one() {
    let (path, mut bytes) = (p3_testkit::example("sample.pcap"), Vec::new());
    write_pcap(&mut bytes, LinkType::ETHERNET, &frames::sample()).unwrap();
    if std::env::var_os("P3_WRITE_SAMPLE").is_some() {
        std::fs::write(&path, &bytes).unwrap();
    }
    assert_eq!(std::fs::read(path).unwrap(), bytes);
}
