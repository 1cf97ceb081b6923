//! The hardware parser core, as software sees it: its geometry, the fit of a release to it, its
//! words, and a driver over its registers. This crate knows nothing of P3 source or of gRPC.
//!
//! ```no_run
//! use std::sync::Arc;
//!
//! use p3_hardware::{Configuration, Core, CoreAddress};
//! use p3_tables::Release;
//!
//! let release = Release::from_image(&std::fs::read("edge.p3i")?)?;
//! let mut core = Core::attach("/dev/uio0".parse::<CoreAddress>()?.open()?)?;
//! let configuration = Configuration::fit(release.into(), core.geometry())?;
//! core.activate(&Arc::new(configuration))?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The Verilog is in `rtl/`, and `docs/hardware.md` describes it.

mod configuration;
mod counts;
mod driver;
mod entry;
mod error;
mod fit;
mod geometry;
mod map;
mod port;
mod registers;
mod results;
mod text;
mod words;

pub use configuration::Configuration;
pub use counts::Counts;
pub use driver::Core;
pub use error::CoreError;
pub use fit::{Misfit, Resource, Usage};
pub use geometry::{Geometry, GeometryError};
pub use map::CORE_VERSION;
pub use registers::{CoreAddress, Registers};
