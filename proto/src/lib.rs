//! The `p3.v1` gRPC API: its generated code, and conversions for the types that both services
//! share. This crate knows no policy.
//!
//! Messages gain fields over time, so build them with `..Default::default()`.

mod convert;
mod outcome;

pub use convert::{duration_from, duration_to};

/// The messages, clients and servers generated from `p3/v1/*.proto`.
#[allow(missing_docs, clippy::large_enum_variant, reason = "generated code")]
pub mod v1 {
    tonic::include_proto!("p3.v1");
}

/// The encoded `FileDescriptorSet` of the API, for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/p3.bin"));

/// The largest message that either service takes or sends, in bytes.
pub const MAX_MESSAGE: usize = 64 << 20;

/// The most packets in one `ParseRequest`.
pub const MAX_PACKETS: usize = 4096;
