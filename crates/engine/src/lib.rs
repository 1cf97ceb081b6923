//! Runs compiled P3 tables on packets. This crate knows nothing of P3 source or of gRPC.
//!
//! A [`Parser`] is made from a release, never changes, and can be shared between threads. Each
//! thread brings its own [`Batch`], which holds the results; once that has grown to the size
//! needed, parsing allocates nothing.
//!
//! ```no_run
//! use p3_engine::{Batch, Parser};
//! use p3_tables::Release;
//!
//! # let packets: Vec<Vec<u8>> = Vec::new();
//! let parser = Parser::new(Release::from_image(&std::fs::read("full.p3i")?)?.into());
//! parser.compile();
//! let port = parser.register("l4", "dport").ok_or("no such register")?;
//! let mut batch = Batch::new();
//! for result in parser.parse(&packets, &mut batch) {
//!     println!("{} {:?}", result.status(), result.get(port));
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A new parser walks the tables. [`Parser::compile`] turns them into machine code, and may be
//! called from another thread while packets are being parsed. The results are the same.
//!
//! A program that always wants the same few values should ask for an [`Extractor`], which is
//! compiled for just those and is much the faster. A [`Selector`] does the same for values that are
//! chosen at run time, and tells a value of 0 from one that the packet does not have.
//!
//! A batch goes through the pipeline a layer at a time. Each head of each layer is a *station*
//! with a queue of the packets that have come to it, so that like packets are handled together.

#[doc(hidden)]
mod graph;
mod lookup;
#[cfg(all(feature = "native", target_arch = "x86_64"))]
mod native;
#[cfg(not(all(feature = "native", target_arch = "x86_64")))]
#[path = "native/absent.rs"]
mod native;
mod parser;
#[doc(hidden)]
mod prepare;
mod record;
mod results;
mod rows;
mod step;

pub use parser::{Coverage, Parser, Start};
pub use record::Batch;
pub use results::{LayerHandle, LayerResult, PacketResult, RegisterHandle, Results};
pub use rows::{Column, Datum, Extractor, Origin, Pick, SelectError, Selector};
// For other generators of code, and no part of the promised interface.
#[doc(hidden)]
pub use rows::plan;
