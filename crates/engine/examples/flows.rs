//! Loads an image, parses a capture in batches, and reads registers by handle.
//!
//! ```sh
//! p3ctl compile examples/full.p3 --emit image -o full.p3i
//! cargo run --example flows -- full.p3i examples/sample.pcap
//! ```

use std::error::Error;
use std::fs::{self, File};

use p3_capture::Capture;
use p3_engine::{Batch, Parser};
use p3_tables::Release;

fn main() -> Result<(), Box<dyn Error>> {
    let [_, image, capture] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: flows IMAGE CAPTURE".into());
    };
    let parser = Parser::new(Release::from_image(&fs::read(image)?)?.into());
    parser.compile();
    let handle = |layer, name| {
        parser.register(layer, name).ok_or(format!("the image has no register {name} in {layer}"))
    };
    let (source, port) = (handle("l3", "src")?, handle("l4", "dport")?);

    let (mut capture, mut packets) = (Capture::new(File::open(capture)?)?, Vec::new());
    while let Some(packet) = capture.next_packet()? {
        packets.push(packet.data.to_vec());
    }
    let mut batch = Batch::new();
    for chunk in packets.chunks(Batch::PACKETS) {
        for result in parser.parse(chunk, &mut batch) {
            match result.get_u128(source).zip(result.get(port)) {
                Some((source, port)) => println!("from {source:#x} to port {port}"),
                None => println!("{} at byte {}", result.status(), result.offset()),
            }
        }
    }
    Ok(())
}
