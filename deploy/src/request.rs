//! What a caller can ask of a rollout.

use std::collections::BTreeSet;
use std::time::Duration;

use p3_store::records::{Kind, RequestId, Version};
use p3_tables::ReleaseId;

use crate::{DeployError, Selection};

/// Where devices are to go.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Intent {
    /// To this version, and stay there.
    Push(Version),
    /// One step back, and stay there.
    Rollback,
    /// Back to one release, given under each spec that has it, and stay there.
    RollbackTo(Vec<Version>),
    /// To this version, and on to each later release of its spec.
    Follow(Version),
    /// To where they are meant to be, under a new generation.
    Repair,
    /// To the version that they run already, which a restored ledger did not know.
    Adopt(Version),
}

impl Intent {
    pub(crate) fn kind(&self) -> Kind {
        match self {
            Self::Push(_) => Kind::Push,
            Self::Rollback | Self::RollbackTo(_) => Kind::Rollback,
            Self::Follow(_) => Kind::Follow,
            Self::Repair => Kind::Repair,
            Self::Adopt(_) => Kind::Adopt,
        }
    }
}

/// Some devices go first, and the rest only if those still parse their packets.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Canary {
    /// How many: the first by name of those whose release changes, healthy ones before others.
    pub devices: usize,
    /// How long to watch them.
    pub watch: Duration,
    /// By how much a canary's share of packets that are not ok may rise, from 0 to 1.
    pub tolerance: f64,
    /// The fewest packets that each canary must see.
    pub min_packets: u64,
}

impl Canary {
    /// Watches this many devices for 10 s, and allows a rise of one in a hundred.
    pub fn of(devices: usize) -> Self {
        Self { devices, watch: Duration::from_secs(10), tolerance: 0.01, min_packets: 0 }
    }
}

/// Devices first parse a sample of their packets with both releases, and compare the results.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Shadow {
    /// For how long.
    pub time: Duration,
    /// The share of any device's packets, from 0 to 1, that may lose a header or stop being ok.
    pub tolerance: f64,
}

impl Shadow {
    /// Compares for `time`, and allows harm to one packet in a hundred.
    pub fn lasting(time: Duration) -> Self {
        Self { time, tolerance: 0.01 }
    }
}

/// A rollout to carry out.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    /// Where the devices are to go.
    pub intent: Intent,
    /// Which devices.
    pub devices: Selection,
    /// Who asks, for the history.
    pub actor: String,
    /// Makes a repeat of the request act once.
    pub id: Option<RequestId>,
    /// Refuses unless every device runs a release whose id starts so.
    pub if_running: Option<String>,
    /// Refuses unless each device's move, from and to, is one of these.
    pub only_moves: Option<BTreeSet<(ReleaseId, ReleaseId)>>,
    /// Changes nothing. With a shadow, that is run and only reports.
    pub dry_run: bool,
    /// Goes on without the devices that do not answer. Each is moved when it returns.
    pub skip_unreachable: bool,
    /// Compares the releases on real packets first.
    pub shadow: Option<Shadow>,
    /// Moves some devices first.
    pub canary: Option<Canary>,
    /// Undoes the rollout unless it is confirmed within this time.
    pub confirm_within: Option<Duration>,
    /// Whether a device's keeper made it, and will make it again if it fails.
    pub(crate) unasked: bool,
}

impl Request {
    /// A plain rollout.
    pub fn new(intent: Intent, devices: Selection, actor: impl Into<String>) -> Self {
        Self {
            intent,
            devices,
            actor: actor.into(),
            id: None,
            if_running: None,
            only_moves: None,
            dry_run: false,
            skip_unreachable: false,
            shadow: None,
            canary: None,
            confirm_within: None,
            unasked: false,
        }
    }

    pub(crate) fn check(&self) -> Result<(), DeployError> {
        const HOUR: Duration = Duration::from_secs(3600);
        let canary = |fault: fn(&Canary) -> bool| self.canary.as_ref().is_some_and(fault);
        let shadow = |fault: fn(&Shadow) -> bool| self.shadow.as_ref().is_some_and(fault);
        let careful =
            self.canary.is_some() || self.shadow.is_some() || self.confirm_within.is_some();
        let faults = [
            (
                self.id
                    .as_ref()
                    .is_some_and(|id| id.id.len() > 128 || id.id.contains(char::is_control)),
                "a request id is at most 128 bytes of plain text",
            ),
            (canary(|canary| canary.devices == 0), "a canary needs at least one device"),
            (canary(|canary| canary.watch > HOUR), "canaries are watched for at most an hour"),
            (
                canary(|canary| !(0.0..=1.0).contains(&canary.tolerance)),
                "a canary's tolerance is from 0 to 1",
            ),
            (
                shadow(|shadow| shadow.time.is_zero() || shadow.time > HOUR),
                "a shadow's time is above 0 and at most an hour",
            ),
            (
                shadow(|shadow| !(0.0..=1.0).contains(&shadow.tolerance)),
                "a shadow's tolerance is from 0 to 1",
            ),
            (
                self.confirm_within.is_some_and(|time| time.is_zero() || time > 24 * HOUR),
                "the time to confirm is above 0 and at most a day",
            ),
            (
                careful && matches!(self.intent, Intent::Follow(_)),
                "following takes no canary, no shadow and no confirmation",
            ),
        ];
        faults
            .iter()
            .find(|(found, _)| *found)
            .map_or(Ok(()), |(_, fault)| Err(DeployError::Invalid((*fault).to_owned())))
    }
}
