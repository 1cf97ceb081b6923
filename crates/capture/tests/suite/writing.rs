//! A copy loses nothing, and a pcap refuses what it cannot hold.

use p3_capture::{Capture, Container, LinkType, Packet, WriteError, Writer, write_pcap};

use crate::made::*;
use crate::{copy, file, seen};

#[test]
fn pcapng_holds_everything() {
    let clocks = [timed(true, 0xa0, -9, !0), timed(false, 12, 1 << 40, 5), pcapng(true)].concat();
    let sections = [pcapng(false), with_fcs(false, 24, 0, b"packetCRC")].concat();
    let mut inputs = forms();
    inputs.extend([sections, file("mixed-link-types.pcapng")]);
    for bytes in inputs {
        assert_eq!(seen(&copy(&bytes, Container::PcapNg).unwrap()), seen(&bytes));
    }
    let copied = seen(&copy(&clocks, Container::PcapNg).unwrap());
    assert_eq!(copied[..2], seen(&clocks)[..2]);
    assert_eq!(copied[2].time.as_deref(), Some("0.000000"), "it is not on the first interface");
}

#[test]
fn a_pcap_comes_back_the_same_by_way_of_pcapng() {
    for (magic, link) in [(MICRO, 0x2400_0001), (NANO, 0xf400_0009), (NANO, 101)] {
        for kept in [20, 38, 40] {
            let bytes = pcap_of(magic, link, [!0, 999_999], &Vec::from_iter(0..kept), 40);
            let back = copy(&copy(&bytes, Container::PcapNg).unwrap(), Container::Pcap).unwrap();
            // Only the snap length differs.
            assert_eq!((&back[..16], &back[20..]), (&bytes[..16], &bytes[20..]));
        }
    }
}

#[test]
fn a_pcap_says_when_pcapng_is_needed() {
    let refusal = |bytes: &[u8]| {
        let error = copy(bytes, Container::Pcap).unwrap_err();
        assert!(error.to_string().ends_with("write pcapng instead"), "{error}");
        *error.downcast::<WriteError>().unwrap()
    };
    let after_micro = |next| refusal(&[timed(false, 6, 0, 1), next].concat());
    use WriteError::*;
    assert!(matches!(refusal(&file("mixed-link-types.pcapng")), SecondLinkType { packet: 2, .. }));
    assert!(matches!(after_micro(timed(false, 9, 0, 1)), FinerResolution { held: 6, .. }));
    assert!(matches!(refusal(&timed(false, 12, 0, 1)), FinerResolution { held: 9, .. }));
    assert!(matches!(after_micro(timed(false, 6, -1, 1)), TimeOutOfRange { .. }));
    assert!(matches!(after_micro(timed(false, 0, 0, 1 << 32)), TimeOutOfRange { .. }));
    assert!(matches!(after_micro(with_fcs(false, 32, 0, b"")), FcsLength { found: 4, .. }));
    assert!(matches!(refusal(&with_fcs(false, 24, 0, b"")), FcsLength { found: 3, .. }));

    let coarse = copy(&timed(false, 0x83, 5, 9), Container::Pcap).unwrap();
    assert_eq!(seen(&coarse)[0].time.as_deref(), Some("6.125000"));
}

#[test]
fn a_capture_of_no_packets_keeps_its_link_type() {
    for container in [Container::Pcap, Container::PcapNg] {
        let bytes = copy(&pcap_header(true, MICRO, 113), container).unwrap();
        let mut capture = Capture::new(&bytes[..]).unwrap();
        assert!(capture.next_batch().unwrap().is_none());
        assert_eq!((capture.container(), capture.link_type()), (container, Some(LinkType(113))));
    }
}

#[test]
fn a_packet_that_the_caller_shortened_loses_its_fcs() {
    let bytes = file("declared-fcs.pcap");
    let mut capture = Capture::new(&bytes[..]).unwrap();
    let mut packet: Packet<'_> = capture.next_packet().unwrap().unwrap();
    packet.data = &packet.data[..20];
    let mut writer = Writer::new(Vec::new(), Container::Pcap);
    writer.write(&packet).unwrap();
    assert_eq!(seen(&writer.finish(None).unwrap())[0].data, packet.data);
}

#[test]
fn write_pcap_spaces_packets_a_millisecond_apart() {
    let mut bytes = Vec::new();
    write_pcap(&mut bytes, LinkType(101), &[b"a", b"b"]).unwrap();
    let start = words(false, &[MICRO, 0x0004_0002, 0, 0, 256 << 10, 101, 0, 0, 1, 1]);
    assert_eq!(bytes, [&start[..], b"a", &words(false, &[0, 1000, 1, 1]), b"b"].concat());
    assert!(write_pcap(&mut [0; 30][..], LinkType(101), &[b"a"]).is_err(), "the output is full");
}
