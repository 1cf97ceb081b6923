//! The keys that the flow dissector gives, under rbpf.

use p3_ebpf::Hook;
use p3_testkit::frames::Frame;

use crate::machine::Machine;
use crate::{example, job};

fn dissector(flow: &[&str]) -> Machine {
    let mut job = job(Hook::FlowDissector);
    job.flow = flow.iter().map(|name| name.to_string()).collect();
    Machine::new(&job.generate(example("full").release().unwrap()).unwrap().code)
}

fn inner() -> Frame {
    Frame::payload(0, 8).tcp(0x1234, 0x01bb, 0).ipv4(7, 9, 0)
}

fn in_gtpu(inner: Frame, teid: u32) -> Vec<u8> {
    inner.gtpu(teid).udp(2152, 2152).ipv4(1, 2, 0).ethernet().bytes
}

/// What Linux hashes: the protocol, the type, the ports and the addresses.
fn hashed(keys: Option<[u8; 56]>) -> Vec<u8> {
    keys.unwrap()[9..48].to_vec()
}

#[test]
fn a_tunnel_gets_the_keys_of_the_packet_inside() {
    let mut machine = dissector(&[]);
    let keys = machine.dissect(&in_gtpu(inner(), 1), 0).unwrap();
    assert_eq!(keys[..9], [14, 0, 70, 0, 0x00, 0x08, 0, 0, 1]);
    assert_eq!(keys[9..24], [6, 0x08, 0x00, 0x12, 0x34, 0x01, 0xbb, 192, 0, 2, 7, 198, 51, 100, 9]);
    for frame in [
        inner().mpls(5).mpls(6).ethernet().bytes,
        inner().ethernet().vxlan(3).udp(1, 4789).ipv6(1, 2).vlan(0x8100, 4).ethernet().bytes,
    ] {
        assert_eq!(hashed(machine.dissect(&frame, 0)), keys[9..48]);
    }

    let ipv6 = Frame::payload(0, 8).udp(5, 6).ipv6(7, 9);
    let keys = machine.dissect(&in_gtpu(ipv6.clone(), 1), 0).unwrap();
    assert_eq!(
        (&keys[9..16], &keys[16..48]),
        (&[17, 0x86, 0xdd, 0, 5, 0, 6][..], &ipv6.bytes[8..40])
    );
    let ping = machine.dissect(&in_gtpu(Frame::payload(0, 8).ping().ipv4(7, 9, 0), 1), 0).unwrap();
    assert_eq!(ping[9..16], [1, 0x08, 0x00, 0, 0, 0, 0]);
}

#[test]
fn plain_packets_bad_ones_and_callers_with_flags_get_the_built_in_dissector() {
    let (mut machine, tunnelled) = (dissector(&[]), in_gtpu(inner(), 1));
    let plain =
        [inner(), inner().vlan(0x8100, 1), Frame::payload(0, 8).udp(1, 2).hop_by_hop().ipv6(1, 2)];
    for frame in
        plain.map(|packet| packet.ethernet().bytes).iter().chain([&tunnelled[..60].to_vec()])
    {
        assert_eq!(machine.dissect(frame, 0), None, "{frame:02x?}");
    }
    let taken = [0, 1, 2, 4, 8].map(|flags| machine.dissect(&tunnelled, flags).is_some());
    assert_eq!(taken, [true, false, true, false, false]);
    let mut labelled = inner().gtpu(1).udp(1, 2152).ipv6(1, 2).ethernet().bytes;
    labelled[17] = 1;
    assert_eq!([0, 2].map(|flags| machine.dissect(&labelled, flags).is_some()), [true, false]);
}

#[test]
fn the_fragments_of_one_datagram_get_the_same_keys() {
    let mut machine = dissector(&[]);
    let (first, later) = ([0x20, 0x00], [0x00, 0x10]);
    let fragment = |mut frame: Vec<u8>, at: usize, bits: [u8; 2]| {
        frame[at + 6..at + 8].copy_from_slice(&bits);
        frame
    };
    // Inside a tunnel, and then the tunnel's own datagram behind a label.
    let labelled = inner().gtpu(1).udp(1, 2152).ipv4(1, 2, 0).mpls(5).ethernet().bytes;
    for (frame, at) in [(in_gtpu(inner(), 1), 50), (labelled, 18)] {
        let [one, other] = [first, later]
            .map(|bits| hashed(machine.dissect(&fragment(frame.clone(), at, bits), 0)));
        assert_eq!(
            (&one, &one[3..7], &one[7..15]),
            (&other, &[0; 4][..], &frame[at + 12..at + 20])
        );
    }
    assert_eq!(machine.dissect(&fragment(in_gtpu(inner(), 1), 14, first), 0), None);
    let [one, other] = ["11000001 00000007", "11000080 00000007"].map(|header| {
        let datagram = Frame::payload(0, 8).udp(5, 6).behind(44, header).ipv6(7, 9);
        hashed(machine.dissect(&in_gtpu(datagram, 1), 0))
    });
    assert_eq!((&one, &one[3..7]), (&other, &[0; 4][..]));
}

#[test]
fn named_registers_make_the_flow_of_the_packets_that_have_them() {
    let mut machine = dissector(&["teid"]);
    let other = Frame::payload(0, 8).udp(1, 2).ipv4(3, 4, 0);
    let [one, same, another] = [(inner(), 1), (other, 1), (inner(), 2)]
        .map(|(inner, teid)| hashed(machine.dissect(&in_gtpu(inner, teid), 0)));
    assert!(one == same && one != another);
    assert_eq!(machine.dissect(&inner().ethernet().bytes, 0), None);
    assert_eq!(
        hashed(machine.dissect(&inner().mpls(5).ethernet().bytes, 0))[3..7],
        [0x12, 0x34, 1, 0xbb]
    );
}
