//! Captures made byte by byte, without the crate's writer.

use std::io::Write;

pub const PACKETS: [&[u8]; 3] = [b"first", b"", b"the third packet"];

pub const MICRO: u32 = 0xa1b2_c3d4;
pub const NANO: u32 = 0xa1b2_3c4d;
pub const MODIFIED: u32 = 0xa1b2_cd34;

pub fn words(big_endian: bool, words: &[u32]) -> Vec<u8> {
    words
        .iter()
        .flat_map(|word| if big_endian { word.to_be_bytes() } else { word.to_le_bytes() })
        .collect()
}

/// Two 16-bit numbers as one word.
pub fn halves(big_endian: bool, first: u32, second: u32) -> u32 {
    if big_endian { first << 16 | second } else { second << 16 | first }
}

pub fn pcap_header(big: bool, magic: u32, link: u32) -> Vec<u8> {
    words(big, &[magic, halves(big, 2, 4), 0, 0, 65535, link])
}

/// A little-endian pcap of one packet.
pub fn pcap_of(magic: u32, link: u32, time: [u32; 2], data: &[u8], length: u32) -> Vec<u8> {
    let record = words(false, &[time[0], time[1], data.len() as u32, length]);
    [&pcap_header(false, magic, link), &record, data].concat()
}

pub fn pcap(big: bool, magic: u32) -> Vec<u8> {
    let extra = vec![7; if magic == MODIFIED { 8 } else { 0 }];
    let record = |data: &[u8]| [&words(big, &[1, 2, data.len() as u32, 99]), &extra, data].concat();
    [pcap_header(big, magic, 1), PACKETS.map(record).concat()].concat()
}

fn padded(bytes: &[u8]) -> Vec<u8> {
    [bytes, &vec![0; bytes.len().next_multiple_of(4) - bytes.len()]].concat()
}

pub fn block(big: bool, kind: u32, fields: &[u32], rest: &[u8]) -> Vec<u8> {
    let body = [words(big, fields), padded(rest)].concat();
    let length = 12 + body.len() as u32;
    [words(big, &[kind, length]), body, words(big, &[length])].concat()
}

pub fn option(big: bool, code: u32, value: &[u8]) -> Vec<u8> {
    [words(big, &[halves(big, code, value.len() as u32)]), padded(value)].concat()
}

/// A section with one Ethernet interface, which has these options.
pub fn section(big: bool, options: &[u8]) -> Vec<u8> {
    let section = block(big, 0x0a0d_0d0a, &[0x1a2b_3c4d, halves(big, 1, 0), !0, !0], &[]);
    [section, block(big, 1, &[halves(big, 1, 0), 0], options)].concat()
}

pub fn enhanced(big: bool, ticks: u64, data: &[u8], length: u32, options: &[u8]) -> Vec<u8> {
    let fields = [0, (ticks >> 32) as u32, ticks as u32, data.len() as u32, length];
    block(big, 6, &fields, &[&padded(data), options].concat())
}

/// A pcapng of one packet, with this `if_tsresol` and `if_tsoffset`.
pub fn timed(big: bool, resolution: u8, offset: i64, ticks: u64) -> Vec<u8> {
    let offset = if big { offset.to_be_bytes() } else { offset.to_le_bytes() };
    let options = [option(big, 9, &[resolution]), option(big, 14, &offset)].concat();
    [section(big, &options), enhanced(big, ticks, &[0; 14], 14, &[])].concat()
}

/// A pcapng of one packet of 10 bytes, with this `if_fcslen` and this FCS in `epb_flags`.
pub fn with_fcs(big: bool, if_fcslen: u8, flagged: u32, captured: &[u8]) -> Vec<u8> {
    let flags = [option(big, 1, b"remark!"), option(big, 2, &words(big, &[flagged << 5 | 1]))];
    let packet = enhanced(big, 0, captured, 10, &flags.concat());
    [section(big, &option(big, 13, &[if_fcslen])), packet].concat()
}

pub fn pcapng(big: bool) -> Vec<u8> {
    [
        section(big, &[]),
        block(big, 3, &[5], PACKETS[0]),
        block(big, 0xbad, &[1], b"custom"),
        block(big, 2, &[0, 0, 0, 0, 0], PACKETS[1]),
        enhanced(big, 0, PACKETS[2], 99, &[]),
    ]
    .concat()
}

/// [`PACKETS`] in every uncompressed form.
pub fn forms() -> Vec<Vec<u8>> {
    let each = |big| [pcap(big, MICRO), pcap(big, NANO), pcap(big, MODIFIED), pcapng(big)];
    [false, true].into_iter().flat_map(each).collect()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn zstd(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.include_checksum(true).unwrap();
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Many packets, one of them larger than the reader's buffer, and a pcap of them.
pub fn large() -> (Vec<Vec<u8>>, Vec<u8>) {
    let mut random = fastrand::Rng::with_seed(2);
    let mut packets: Vec<_> = (0..6000).map(|_| vec![random.u8(..); random.usize(..200)]).collect();
    packets[3000] = (0..700_000).map(|_| random.u8(..)).collect();
    let mut bytes = Vec::new();
    p3_capture::write_pcap(&mut bytes, p3_capture::LinkType::ETHERNET, &packets).unwrap();
    (packets, bytes)
}
