//! The tables that a P3 spec compiles to: their model, their validity check, the link step, and
//! their forms as an image and as assembly.
//!
//! This crate knows nothing of P3 source. A [`Layer`] or a [`Release`] can only be made from
//! tables that passed the check, so whoever holds one need not check again.

pub mod assembly;
// Shared by `diff` and the devices, and no part of the promised interface.
#[doc(hidden)]
pub mod contrast;
mod digest;
// Shared with the crates that store things, and no part of the promised interface.
#[doc(hidden)]
pub mod envelope;
mod explain;
pub mod extension;
mod format;
mod image;
mod layer;
pub mod limits;
// Shared with the engines, and no part of the promised interface.
#[doc(hidden)]
pub mod load;
mod manifest;
pub mod model;
mod parsed;
mod release;
mod units;
mod validate;
// Shared by the P4 front end and the programs, and no part of the promised interface.
#[doc(hidden)]
pub mod view;

pub use digest::{Digest, ParseDigestError, ReleaseId};
pub use explain::MatchedRow;
pub use format::Format;
// Shared by the compiler and the programs, and no part of the promised interface.
#[doc(hidden)]
pub use format::HeaderField;
pub use image::{IMAGE_VERSION, ImageError, is_image};
pub use layer::{Key, Layer};
pub use manifest::{Annex, HeadRegister, Manifest, Unlinked};
pub use parsed::{Parsed, ParsedLayer, RegisterValue, Setup, SetupError, Status};
pub use release::{NextKey, Release};
pub use units::{Bits, Bytes, HeaderId};
pub use validate::InvalidTables;
