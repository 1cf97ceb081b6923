//! Rollouts: a pure planner, and an executor that talks to devices. This crate knows nothing of P3
//! source.
//!
//! A rollout stages on every device, writes its decision to the ledger, and only then commits.
//! Before the decision a failure changes nothing. After it the ledger is the truth, and each
//! device's *keeper* drives the device to it for as long as that takes.
//!
//! | module | job |
//! | --- | --- |
//! | `plan` | every choice, as pure functions |
//! | `fleet`, `member` | the devices and what is known of them |
//! | `execute`, `canary` | a rollout up to its decision and its first commits |
//! | `conclude` | a decided rollout up to its end: arrivals, confirmation, undoing |
//! | `keeper` | one device over time: following, probing, mending |
//! | `link`, `transfer` | calls to one device |
//!
//! The programs share this library; it is no part of the promised interface.

#![doc(hidden)]

mod canary;
mod conclude;
mod error;
mod execute;
mod fleet;
mod keeper;
mod link;
mod member;
mod plan;
mod request;
mod selector;
mod transfer;

pub use error::DeployError;
pub use fleet::{Event, Fleet, Settings};
pub use keeper::ACTOR;
pub use link::{Connector, GrpcLink, Link};
pub use member::{DeviceView, Health};
pub use request::{Canary, Intent, Request};
pub use selector::{Selection, Selector};

/// Rollouts that callers may have queued or running at once.
pub const MAX_ROLLOUTS: usize = 256;
/// Registered devices.
pub const MAX_DEVICES: usize = 10_000;

/// A panic elsewhere leaves plain data as usable as it was.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
