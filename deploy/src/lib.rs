//! Rollouts: a pure planner, a pure state machine, and an executor that talks to devices. This crate
//! knows nothing of P3 source.
//!
//! A rollout stages on every device, writes its decision to the ledger, and only then commits.
//! Before the decision a failure changes nothing. After it the ledger is the truth, and each
//! device's *keeper* drives the device to it for as long as that takes.
//!
//! | module | job |
//! | --- | --- |
//! | `fleet` | what the daemon calls: the register of devices, and requests for rollouts |
//! | `plan` | where each device is to go, and what it needs to get there |
//! | `machine` | every transition of a rollout |
//! | `executor`, `run` | the task around a machine, and the handle that others have on it |
//! | `canary`, `shadow` | judging a release by real packets |
//! | `member`, `link` | what is known of one device, and the calls to it |
//! | `keeper` | one device over time: following, probing, mending |
//! | `turns`, `context` | who may change which devices, and what all of these share |
//!
//! The programs share this library; it is no part of the promised interface.

#![doc(hidden)]

mod canary;
mod context;
mod error;
mod executor;
mod fleet;
mod keeper;
mod link;
mod machine;
mod member;
mod plan;
mod request;
mod run;
mod selector;
mod settings;
mod shadow;
mod turns;

pub use error::DeployError;
pub use fleet::Fleet;
pub use keeper::ACTOR;
pub use link::{Connector, GrpcLink, Link};
pub use member::{DeviceView, Health};
pub use request::{Canary, Intent, Request, Shadow};
pub use selector::{Selection, Selector};
pub use settings::{Event, Settings};

/// Short calls that one rollout has under way at once.
const FAN_OUT: usize = 256;
/// Rollouts that callers may have queued or running at once.
pub const MAX_ROLLOUTS: usize = 256;
/// Registered devices.
pub const MAX_DEVICES: usize = 10_000;

/// A panic elsewhere leaves plain data as usable as it was.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
