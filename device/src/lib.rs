//! A device: the device service over a [`Backend`]. This crate knows nothing of P3 source.
//!
//! [`Device`] is the control side, where calls may wait for the back end or for the disk. [`Plane`]
//! is the packet side, which never waits for the control side: a swap replaces one pointer.
//!
//! The programs share this library; it is no part of the promised interface.

#![doc(hidden)]

mod backend;
mod codegen;
mod control;
mod counters;
mod error;
mod live;
mod loads;
mod metrics;
mod output;
mod parse;
mod plane;
mod ring;
mod service;
mod shadow;
mod state;
mod storage;
mod tap;
mod watch;
mod wire;

pub use backend::{Backend, Fpga, Kernel, Software};
pub use control::{Device, STAGED_LIFE};
pub use error::DeviceError;
pub use live::Live;
pub use output::Output;
pub use p3_hardware::CoreAddress;
pub use plane::{Plane, Worker};
pub use service::{SERVICE_NAME, routes};
pub use shadow::Shadow;
pub use state::{Program, STATE_FORMAT};
pub use storage::{FileStorage, Storage};

/// A panic elsewhere leaves plain data as usable as it was.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
