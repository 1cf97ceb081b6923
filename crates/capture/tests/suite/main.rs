//! The crate's tests, as one program, and the ways of reading that they share.

mod compression;
mod made;
mod mangling;
mod pipes;
mod reading;
mod wireshark;
mod writing;

use std::path::Path;

use p3_capture::{Capture, CaptureError, Container, LinkType, Writer};

/// Everything that a caller can see of a packet.
#[derive(Debug, PartialEq)]
struct Seen {
    data: Vec<u8>,
    link_type: LinkType,
    time: Option<String>,
    length: u32,
}

fn file(name: &str) -> Vec<u8> {
    std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/files").join(name)).unwrap()
}

/// The packets' data, read in batches, and the error that ended them.
fn read(bytes: &[u8]) -> (Vec<Vec<u8>>, Option<CaptureError>) {
    let mut packets = Vec::new();
    let ending = Capture::new(bytes).and_then(|mut capture| {
        while let Some(batch) = capture.next_batch()? {
            packets.extend(batch.iter().map(|packet| packet.data.to_vec()));
        }
        Ok(())
    });
    (packets, ending.err())
}

/// The packets of a sound capture, read one at a time.
fn seen(bytes: &[u8]) -> Vec<Seen> {
    let (mut capture, mut packets) = (Capture::new(bytes).unwrap(), Vec::new());
    while let Some(packet) = capture.next_packet().unwrap() {
        packets.push(Seen {
            data: packet.data.to_vec(),
            link_type: packet.link_type,
            time: packet.time.map(|time| time.to_string()),
            length: packet.length,
        });
    }
    packets
}

/// The capture, read and written again.
fn copy(bytes: &[u8], container: Container) -> Result<Vec<u8>, Box<dyn std::error::Error>> {
    let mut capture = Capture::new(bytes)?;
    let mut writer = Writer::new(Vec::new(), container);
    while let Some(batch) = capture.next_batch()? {
        batch.iter().try_for_each(|packet| writer.write(packet))?;
    }
    Ok(writer.finish(capture.link_type())?)
}
