//! How a daemon in a cluster tells a caller that another try may succeed.

use std::error::Error;

use tonic::metadata::MetadataValue;
use tonic::{ConnectError, Status};

const KEY: &str = "p3-setback";

/// Why a call failed for no fault of its own. It travels in the metadata of an `UNAVAILABLE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Setback {
    /// Whether the lead is changing hands, so that the same daemon will soon do better.
    pub will_pass: bool,
    /// Whether a leader may have acted on the call.
    pub has_begun: bool,
}

impl Setback {
    const ALL: [(Self, &str); 4] = [
        (Self { will_pass: true, has_begun: false }, "handover"),
        (Self { will_pass: true, has_begun: true }, "handover,begun"),
        (Self { will_pass: false, has_begun: false }, "cut-off"),
        (Self { will_pass: false, has_begun: true }, "cut-off,begun"),
    ];

    /// The setback that a daemon put in `status`.
    pub fn told_in(status: &Status) -> Option<Self> {
        let told = status.metadata().get(KEY)?;
        Self::ALL.into_iter().find(|(_, word)| told == word).map(|(setback, _)| setback)
    }

    /// The setback of a call whose connection failed. It has begun unless none was made.
    pub fn of_connection(error: &(dyn Error + 'static)) -> Self {
        let mut causes = std::iter::successors(Some(error), |&error| error.source());
        Self { will_pass: false, has_begun: !causes.any(|cause| cause.is::<ConnectError>()) }
    }

    /// The error that tells of it.
    pub fn into_status(self, why: impl Into<String>) -> Status {
        let mut status = Status::unavailable(why);
        for (_, word) in Self::ALL.into_iter().filter(|(setback, _)| *setback == self) {
            status.metadata_mut().insert(KEY, MetadataValue::from_static(word));
        }
        status
    }
}
