//! Compression changes no packet, and a fault in it loses none that came before.

use p3_capture::{Capture, CaptureError};

use crate::made::*;
use crate::read;

#[test]
fn members_and_frames_may_end_anywhere() {
    let skippable = [&words(false, &[0x184d_2a53, 5])[..], b"notes"].concat();
    let form = pcapng(true);
    for at in 0..form.len() {
        let (first, second) = form.split_at(at);
        let members = [gzip(first), gzip(second), vec![0; 9]].concat();
        let frames = [&skippable[..], &zstd(first), &skippable, &zstd(second), &skippable].concat();
        for bytes in [members, frames] {
            let (packets, error) = read(&bytes);
            assert!(packets == PACKETS && error.is_none(), "{at}: {error:?}");
        }
    }
}

#[test]
fn the_position_rises_to_the_size_of_the_file() {
    let (packets, plain) = large();
    for bytes in [gzip(&plain), zstd(&plain)] {
        assert!(read(&bytes).0 == packets);
        let (mut capture, mut positions) = (Capture::new(&bytes[..]).unwrap(), Vec::new());
        while capture.next_batch().unwrap().is_some() {
            positions.push(capture.position());
        }
        assert!(positions.is_sorted() && positions[0] < bytes.len() as u64 / 2);
        assert_eq!(capture.position(), bytes.len() as u64);
    }
}

#[test]
fn every_cut_is_an_error() {
    for bytes in [gzip(&pcapng(false)), zstd(&pcapng(false))] {
        for end in 4..bytes.len() {
            let (packets, error) = read(&bytes[..end]);
            assert_eq!(packets, PACKETS[..packets.len()]);
            assert!(matches!(error, Some(CaptureError::CompressionCutOff { .. })), "{error:?}");
        }
        assert_eq!(read(&bytes[..bytes.len() - 1]).0, PACKETS);
    }
}

#[test]
fn a_wrong_checksum_or_trailing_rubbish_comes_after_every_packet() {
    for plain in [pcapng(false), large().1] {
        let expected = read(&plain).0;
        for mut bytes in [gzip(&plain), zstd(&plain)] {
            let rubbish = [&bytes[..], b"trailing rubbish"].concat();
            *bytes.last_mut().unwrap() ^= 1;
            for (packets, error) in [read(&bytes), read(&rubbish)] {
                assert!(packets == expected, "{} packets, then {error:?}", packets.len());
                assert!(matches!(error, Some(CaptureError::Decompression { .. })), "{error:?}");
            }
        }
    }
}

#[test]
fn a_zstd_window_is_at_most_128_mib() {
    let mut bytes = zstd(&pcapng(false));
    let window_descriptor = |bits: u8| (bits - 10) << 3;
    bytes[5] = window_descriptor(27);
    assert_eq!(read(&bytes).0, PACKETS);
    bytes[5] = window_descriptor(28);
    assert!(read(&bytes).1.unwrap().to_string().contains("too much memory"));
}
