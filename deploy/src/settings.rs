//! How a fleet keeps time, and what it tells its observer.

use std::time::{Duration, SystemTime};

use p3_store::records::{Move, Rollout};
use tokio_util::sync::CancellationToken;

use crate::DeviceView;

/// Something that happened.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A rollout began, its state changed, or it has a new warning.
    Rollout(&'a Rollout),
    /// A device took a step in a rollout.
    Progress(&'a Rollout, &'a Move),
    /// A device was added, or its state or release changed.
    Device(&'a DeviceView),
    /// The device of this name was removed.
    DeviceRemoved(&'a str),
}

/// How a fleet keeps time, and whom it tells.
#[non_exhaustive]
pub struct Settings {
    /// How long a device has to answer.
    pub call_timeout: Duration,
    /// The longest that a stage may take, even if the device says that it is still loading.
    pub load_timeout: Duration,
    /// About how often a healthy device is asked what it runs.
    pub probe_interval: Duration,
    /// The first and the longest pause before another try.
    pub backoff: (Duration, Duration),
    /// How long a caller waits for devices that cannot be reached after the decision.
    pub patience: Duration,
    /// Seeds the jitter.
    pub seed: u64,
    /// The wall clock, for deadlines that outlast a restart.
    pub clock: Box<dyn Fn() -> SystemTime + Send + Sync>,
    /// Is told of each event. It must be quick, and must not call the fleet.
    pub observer: Box<dyn Fn(Event<'_>) + Send + Sync>,
    /// Cancelling it is the same as [`Fleet::stop`](crate::Fleet::stop).
    pub stop: CancellationToken,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            call_timeout: Duration::from_secs(5),
            load_timeout: Duration::from_secs(600),
            probe_interval: Duration::from_secs(2),
            backoff: (Duration::from_millis(50), Duration::from_secs(5)),
            patience: Duration::from_secs(20),
            seed: fastrand::u64(..),
            clock: Box::new(SystemTime::now),
            observer: Box::new(|_| {}),
            stop: CancellationToken::new(),
        }
    }
}
