//! The two hardware parser cores, as software sees them: their geometries, what a release becomes in
//! each, and one driver over their registers. This crate knows nothing of P3 source or of gRPC.
//!
//! ```no_run
//! use p3_hardware::{AnyCore, CoreAddress};
//! use p3_tables::Release;
//!
//! let release = Release::from_image(&std::fs::read("full.p3i")?)?;
//! let mut core = AnyCore::attach("/dev/uio0".parse::<CoreAddress>()?.open()?)?;
//! core.activate(&release.into())?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The Verilog is in `rtl/`, and `docs/hardware.md` describes it.

mod any;
mod compact;
mod contents;
mod counts;
mod driver;
mod error;
mod fit;
mod map;
mod parameters;
mod pipelined;
mod port;
mod registers;
mod words;

pub use any::AnyCore;
pub use compact::{CompactGeometry, Cost, Program, RecordLayout};
pub use contents::Contents;
pub use counts::Counts;
pub use driver::Core;
pub use error::{CoreError, FitError};
pub use fit::{Misfit, Resource, Usage};
pub use map::CORE_VERSION;
pub use pipelined::configuration::Configuration;
pub use pipelined::geometry::{Geometry, GeometryError};
pub use registers::{CoreAddress, Registers};
