//! Every form of capture gives the same packets, and no damage causes a panic.

use p3_capture::{Capture, CaptureError, LinkType};

const PACKETS: [&[u8]; 3] = [b"first", b"", b"the third packet"];

fn words(big_endian: bool, words: &[u32]) -> Vec<u8> {
    words
        .iter()
        .flat_map(|word| if big_endian { word.to_be_bytes() } else { word.to_le_bytes() })
        .collect()
}

/// Two 16-bit numbers as one word.
fn halves(big_endian: bool, first: u32, second: u32) -> u32 {
    if big_endian { first << 16 | second } else { second << 16 | first }
}

fn pcap(big: bool, magic: u32) -> Vec<u8> {
    let record =
        |packet: &[u8]| [words(big, &[1, 2, packet.len() as u32, 99]), packet.to_vec()].concat();
    [words(big, &[magic, halves(big, 2, 4), 0, 0, 65535, 1]), PACKETS.map(record).concat()].concat()
}

fn pcapng(big: bool) -> Vec<u8> {
    let block = |kind: u32, fields: &[u32], data: &[u8]| {
        let padding = vec![0; data.len().next_multiple_of(4) - data.len()];
        let length = (12 + 4 * fields.len() + data.len() + padding.len()) as u32;
        [
            words(big, &[kind, length]),
            words(big, fields),
            data.to_vec(),
            padding,
            words(big, &[length]),
        ]
        .concat()
    };
    [
        block(0x0a0d_0d0a, &[0x1a2b_3c4d, halves(big, 1, 0), !0, !0], &[]),
        block(1, &[halves(big, 1, 0), 0], &[]),
        block(3, &[5], PACKETS[0]),
        block(0xbad, &[1], b"custom"),
        block(2, &[0, 0, 0, 0, 0], PACKETS[1]),
        block(6, &[0, 0, 0, 16, 99], PACKETS[2]),
    ]
    .concat()
}

fn forms() -> Vec<Vec<u8>> {
    [false, true]
        .into_iter()
        .flat_map(|big| [pcap(big, 0xa1b2_c3d4), pcap(big, 0xa1b2_3c4d), pcapng(big)])
        .collect()
}

fn read(bytes: &[u8]) -> (Vec<Vec<u8>>, Option<CaptureError>) {
    let mut packets = Vec::new();
    let ending = Capture::new(bytes).and_then(|mut capture| {
        while let Some(packet) = capture.next_packet()? {
            packets.extend((packet.link_type == LinkType::ETHERNET).then(|| packet.data.to_vec()));
        }
        Ok(())
    });
    (packets, ending.err())
}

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
fn mangled_captures_never_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    let refused = forms()
        .iter()
        .cycle()
        .take(60_000)
        .filter(|form| read(&p3_testkit::mangle(&mut random, form)).1.is_some())
        .count();
    assert!((20_000..60_000).contains(&refused), "{refused}");
}
