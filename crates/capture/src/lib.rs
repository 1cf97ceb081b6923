//! pcap and pcapng, read and written as streams. This crate knows nothing of P3.
//!
//! A [`Capture`] reads a file or a pipe, plain or compressed with gzip or zstd, and lends out
//! [`Packet`]s that point into its buffer. A [`Writer`] saves them again.
//!
//! ```
//! use p3_capture::{Capture, LinkType, Writer, write_pcap};
//!
//! let mut input = Vec::new();
//! write_pcap(&mut input, LinkType::ETHERNET, &[vec![0; 60], vec![0; 1500]])?;
//!
//! let mut capture = Capture::new(&input[..])?;
//! let mut writer = Writer::new(Vec::new(), capture.container());
//! while let Some(batch) = capture.next_batch()? {
//!     for packet in batch.iter().filter(|packet| packet.length > 1000) {
//!         writer.write(packet)?;
//!     }
//! }
//! let output = writer.finish(capture.link_type())?;
//! assert_eq!(output.len(), 24 + 16 + 1500);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod buffer;
mod decompress;
mod error;
mod input;
mod link_type;
mod packet;
mod pcap;
mod pcapng;
mod reader;
mod record;
mod time;
mod writer;

pub use error::{CaptureError, WriteError};
pub use link_type::LinkType;
pub use packet::{Batch, Packet};
pub use reader::Capture;
pub use record::{Container, MAX_RECORD};
pub use time::Time;
pub use writer::{Writer, write_pcap};
