//! Every form of capture gives the same packets, with the right times, lengths and FCS.

use std::panic::{RefUnwindSafe, UnwindSafe};

use p3_capture::{Batch, Capture, CaptureError, LinkType, Packet, Time};

use crate::made::*;
use crate::{file, read, seen};

#[test]
fn every_form_gives_the_same_packets() {
    for form in forms() {
        let (packets, error) = read(&form);
        assert_eq!(packets, PACKETS, "{error:?}");
        assert!(error.is_none());
    }
    assert_eq!(read(&[pcapng(false), pcapng(true)].concat()).0.len(), 6);
}

#[test]
fn a_cut_gives_the_packets_before_it() {
    for form in forms() {
        let clean_ends = (4..form.len()).filter(|&end| {
            let (packets, error) = read(&form[..end]);
            assert_eq!(packets, PACKETS[..packets.len()]);
            assert!(matches!(error, None | Some(CaptureError::CutOff { .. })), "{error:?}");
            error.is_none()
        });
        assert!(matches!(clean_ends.count(), 3 | 5), "only the ends of records are clean");
    }
}

#[test]
fn a_capture_has_the_auto_traits_of_its_input() {
    fn check<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    check::<Capture<std::fs::File>>();
    check::<Packet<'_>>();
    check::<Batch<'_>>();
}

#[test]
fn batches_and_single_packets_can_be_mixed() {
    let (packets, bytes) = large();
    let mut capture = Capture::new(&bytes[..]).unwrap();
    let (mut found, mut largest) = (Vec::new(), 0);
    while let Some(batch) = capture.next_batch().unwrap() {
        largest = largest.max(batch.len());
        found.extend(batch.iter().map(|packet| packet.as_ref().to_vec()));
        found.extend(capture.next_packet().unwrap().map(|packet| packet.data.to_vec()));
    }
    assert!(found == packets);
    assert_eq!((largest, capture.position()), (Batch::PACKETS, bytes.len() as u64));
}

#[test]
fn damage_is_reported_after_the_packets_before_it() {
    let unknown_interface = block(false, 6, &[9, 0, 0, 0, 0], &[]);
    let too_large = words(false, &[0, 0, !0, 0]);
    for (good, bad) in [(pcapng(false), unknown_interface), (pcap(false, MICRO), too_large)] {
        let (packets, error) = read(&[&good[..], &bad].concat());
        assert_eq!(packets, PACKETS);
        let end = good.len() as u64;
        assert!(matches!(error, Some(CaptureError::Damaged { packets: 3, at, .. }) if at == end));
    }
}

#[test]
fn times_are_exact() {
    let shown = |bytes: &[u8]| seen(bytes)[0].time.clone().unwrap_or_default();
    assert_eq!(shown(&pcap_of(MICRO, 1, [1_700_000_000, 123], b"", 0)), "1700000000.000123");
    assert_eq!(shown(&pcap_of(NANO, 1, [!0, 123], b"", 0)), "4294967295.000000123");
    assert_eq!(shown(&pcap_of(MICRO, 1, [1, 2_000_003], b"", 0)), "3.000003");
    assert_eq!(shown(&pcapng(false)), "", "a simple block has no time");
    for big in [false, true] {
        assert_eq!(shown(&timed(big, 0, 0, 17)), "17");
        assert_eq!(shown(&timed(big, 12, 1_700_000_000, 5)), "1700000000.000000000005");
        assert_eq!(shown(&timed(big, 0x8a, 0, 1025)), "1.0009765625");
        assert_eq!(shown(&timed(big, 2, -2, 25)), "-1.75");
        assert_eq!(shown(&timed(big, 2, -1, 25)), "-0.75");
        assert_eq!(shown(&timed(big, 0, i64::MAX, !0)), "27670116110564327422");
        assert_eq!(shown(&timed(big, 20, 0, 1)), "");
    }

    let bytes = timed(false, 0x8a, 7, 1025);
    let time = Capture::new(&bytes[..]).unwrap().next_packet().unwrap().unwrap().time.unwrap();
    assert_eq!((time.seconds(), time.nanoseconds(), time.digits()), (8, 976_562, 10));
    assert_eq!(time.fraction(), (1, 1024));
    assert_eq!(Time::from_nanoseconds(5000), Time::from_microseconds(5));
    assert_ne!(Time::from_nanoseconds(5001), Time::from_microseconds(5));
}

#[test]
fn a_declared_fcs_is_left_out_however_much_of_it_was_captured() {
    for kept in 0..=10 {
        let captured = &b"packetCRC!"[..kept];
        let declaring = [
            pcap_of(MICRO, 0x2400_0001, [0, 0], captured, 10),
            with_fcs(false, 32, 0, captured),
            with_fcs(true, 4, 0, captured),
            with_fcs(false, 16, 4, captured),
            with_fcs(true, 0, 4, captured),
        ];
        for bytes in declaring {
            let packet = &seen(&bytes)[0];
            assert_eq!((&packet.data[..], packet.length), (&captured[..kept.min(6)], 10));
        }
        let not_flagged = pcap_of(MICRO, 0x2000_0001, [0, 0], captured, 10);
        assert_eq!(seen(&not_flagged)[0].data, captured);
    }
}

#[test]
fn the_small_files_read_as_they_should() {
    let shapes = |name| -> Vec<_> {
        let packets = seen(&file(name));
        packets
            .iter()
            .map(|packet| (packet.link_type.0, packet.data.len(), packet.length))
            .collect()
    };
    assert_eq!(shapes("declared-fcs.pcap"), [(1, 50, 54)]);
    assert_eq!(shapes("modified-big-endian.pcap"), [(1, 54, 54)]);
    assert_eq!(shapes("mixed-link-types.pcapng"), [(1, 54, 54), (101, 40, 40), (1, 54, 54)]);
    assert_eq!(LinkType(101).to_string(), "raw IP (101)");
}
