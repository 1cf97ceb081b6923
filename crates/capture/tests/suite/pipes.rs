//! A packet is given as soon as its last byte arrives. One thread holds both ends of each pipe,
//! so a read that should not have been made would never return.

use std::io::{self, Write};

use p3_capture::{Capture, Container, LinkType, Packet, Writer};

use crate::made::*;

#[test]
fn may_wait_is_true_exactly_when_no_whole_packet_is_buffered() {
    for form in forms().into_iter().chain([[pcapng(false), pcapng(true)].concat()]) {
        for end in 28..=form.len() {
            let whole = crate::read(&form[..end]).0.len();
            let (from, mut to) = io::pipe().unwrap();
            to.write_all(&form[..end]).unwrap();
            let mut capture = Capture::new(from).unwrap();
            let mut given = 0;
            while !capture.may_wait() {
                given += capture.next_batch().unwrap().unwrap().len();
            }
            assert_eq!(given, whole);
        }
    }
}

#[test]
fn flushed_packets_arrive_while_the_pipe_is_open() {
    type Wrap = fn(io::PipeWriter) -> Box<dyn Write>;
    let wraps: [Wrap; 3] = [
        |to| Box::new(to),
        |to| Box::new(flate2::write::GzEncoder::new(to, flate2::Compression::fast())),
        |to| Box::new(zstd::Encoder::new(to, 1).unwrap()),
    ];
    for (wrap, container) in
        wraps.iter().flat_map(|w| [(w, Container::Pcap), (w, Container::PcapNg)])
    {
        let (from, to) = io::pipe().unwrap();
        let mut writer = Writer::new(wrap(to), container);
        let mut send = |data| {
            writer.write(&Packet::new(LinkType::ETHERNET, data)).unwrap();
            writer.flush().unwrap();
        };
        send(PACKETS[0]);
        let mut capture = Capture::new(&from).unwrap();
        assert_eq!(capture.next_batch().unwrap().unwrap().len(), 1);
        for data in PACKETS {
            assert!(capture.may_wait());
            send(data);
            assert_eq!(capture.next_batch().unwrap().unwrap()[0].data, data);
        }
    }
}

/// Gives one byte at a time, and is interrupted before each.
struct Trickle<'a>(&'a [u8], bool);

impl io::Read for Trickle<'_> {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        self.1 = !self.1;
        if self.1 { Err(io::ErrorKind::Interrupted.into()) } else { self.0.read(&mut room[..1]) }
    }
}

#[test]
fn short_and_interrupted_reads_change_nothing() {
    for bytes in forms().into_iter().flat_map(|form| [gzip(&form), zstd(&form), form]) {
        let mut capture = Capture::new(Trickle(&bytes, false)).unwrap();
        for data in PACKETS {
            assert_eq!(capture.next_packet().unwrap().unwrap().data, data);
        }
        assert!(capture.next_packet().unwrap().is_none());
    }
}
