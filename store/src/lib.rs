//! What `p3d` keeps: the build [`Cache`], which can be thrown away, and the [`Ledger`] of
//! releases, devices and rollouts, which cannot, and is on disk or in etcd. This crate knows nothing
//! of gRPC.
//!
//! The programs share this library; it is no part of the promised interface.

#![doc(hidden)]

pub mod backend;
mod backup;
mod cache;
mod disk;
mod error;
mod etcd;
mod ledger;
mod lineage;
pub mod records;
mod releases;
mod retention;

pub use cache::Cache;
pub use disk::{DiskBackend, LEDGER_FORMAT};
pub use error::StoreError;
pub use etcd::EtcdBackend;
pub use ledger::{Change, Ledger};
pub use releases::{Publication, StoredSource};
pub use retention::Retention;
