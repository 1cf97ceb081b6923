//! The ledger's records. They are stored as JSON, so a field can be added with a default.

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, SystemTime};

use p3_tables::{Digest, ReleaseId};
use serde::{Deserialize, Serialize};

/// A rollout's number. It only grows.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Generation(pub u64);

impl fmt::Display for Generation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A release, under the name of its spec.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Version {
    /// The spec.
    pub spec: String,
    /// The release.
    pub release: ReleaseId,
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{:.12}", self.spec, self.release)
    }
}

/// What was decided for a device.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Target {
    /// What it is to run.
    pub version: Version,
    /// The rollout that decided so.
    pub generation: Generation,
    /// When it goes back, unless that rollout is confirmed first.
    pub confirm_by: Option<SystemTime>,
    /// What to go back to, while that rollout may still be undone.
    pub undo: Option<Undo>,
}

impl Target {
    /// A decision for good.
    pub fn new(version: Version, generation: Generation) -> Self {
        Self { version, generation, confirm_by: None, undo: None }
    }
}

/// A device's record as it was before a rollout.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Undo {
    /// What it ran.
    pub version: Version,
    /// See [`Device::earlier`].
    pub earlier: Vec<Version>,
}

/// A registered device.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Device {
    /// Where it listens.
    pub address: String,
    /// For selectors.
    pub labels: BTreeMap<String, String>,
    /// The spec whose releases it gets unasked.
    pub follows: Option<String>,
    /// Whether a push or a rollback holds it where it is.
    pub pinned: bool,
    /// What it is to run.
    pub target: Option<Target>,
    /// What rollbacks would go to, the next one last.
    pub earlier: Vec<Version>,
}

impl Device {
    /// How many rollbacks in a row a device can make.
    pub const ROLLBACK_DEPTH: usize = 16;

    /// Every version that it runs or could go back to.
    pub fn versions(&self) -> impl Iterator<Item = &Version> {
        let undo = self.target.iter().flat_map(|target| &target.undo);
        let undo = undo.flat_map(|undo| undo.earlier.iter().chain([&undo.version]));
        self.earlier.iter().chain(undo).chain(self.target.iter().map(|target| &target.version))
    }
}

/// What began a rollout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Kind {
    /// A push.
    Push,
    /// A rollback.
    Rollback,
    /// A call to follow, or a new release of a followed spec.
    Follow,
    /// The undoing of another rollout.
    Revert,
    /// The mending of a device whose generation had got ahead of the ledger.
    Repair,
}

/// How far a rollout has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// Nothing is decided. This is never stored.
    Planned,
    /// It is decided for the canaries alone.
    Canary,
    /// It is decided, and some device has yet to report it.
    Committing,
    /// Every device runs it, and will go back unless it is confirmed.
    Unconfirmed,
    /// Every device ran it, or was moved on.
    Succeeded,
    /// No device was changed.
    Failed,
    /// A later rollout undid it.
    Reverted,
}

impl State {
    /// Whether nothing more will happen.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Succeeded | Self::Failed | Self::Reverted)
    }
}

/// How far one device has got in a rollout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MoveState {
    /// It does not run the new release.
    Pending,
    /// It has accepted the new release.
    Staged,
    /// It has said that it runs the new release.
    Active,
    /// It is why the rollout failed.
    Failed,
    /// A later rollout, or its removal, came first.
    Superseded,
}

/// One device's part in a rollout.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Move {
    /// The device.
    pub device: String,
    /// What it was to run before.
    pub from: Option<ReleaseId>,
    /// What it is to run.
    pub to: Version,
    /// How far it has got.
    pub state: MoveState,
    /// What went wrong, if anything.
    pub detail: String,
    /// Whether it goes first.
    pub canary: bool,
}

impl Move {
    /// A move not yet begun.
    pub fn new(device: String, from: Option<ReleaseId>, to: Version) -> Self {
        Self { device, from, to, state: MoveState::Pending, detail: String::new(), canary: false }
    }
}

/// A caller's name for a call, so that a repeat of it acts once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestId {
    /// The name.
    pub id: String,
    /// A hash of what was asked, to tell a repeat from another use of the name.
    pub fingerprint: Digest,
}

/// One attempt to move some devices.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rollout {
    /// Its number.
    pub generation: Generation,
    /// What began it.
    pub kind: Kind,
    /// Who asked.
    pub actor: String,
    /// The caller's name for it.
    pub request: Option<RequestId>,
    /// How far it has got.
    pub state: State,
    /// When it began.
    pub started: SystemTime,
    /// When it reached a final state.
    pub finished: Option<SystemTime>,
    /// When it is undone, unless confirmed first.
    pub confirm_by: Option<SystemTime>,
    /// From the first device's swap to the last's.
    pub spread: Option<Duration>,
    /// In order of device name.
    pub moves: Vec<Move>,
    /// Why it ended as it did, where that needs saying.
    pub detail: String,
}

impl Rollout {
    /// A plan, with no generation yet.
    pub fn new(kind: Kind, actor: String, started: SystemTime, moves: Vec<Move>) -> Self {
        Self {
            generation: Generation::default(),
            kind,
            actor,
            request: None,
            state: State::Planned,
            started,
            finished: None,
            confirm_by: None,
            spread: None,
            moves,
            detail: String::new(),
        }
    }
}

/// A stored release.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Release {
    /// Its spec and id.
    pub version: Version,
    /// When the spec last came to have this content.
    pub built: SystemTime,
    /// Orders releases, whatever the clock does.
    pub(crate) sequence: u64,
    /// Each source file's name and pieces.
    pub(crate) sources: Vec<(String, Vec<Digest>)>,
}

/// A spec's last good release, which followers get.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Head {
    /// The spec and the release.
    pub version: Version,
    /// Whether it came from a watched directory, and not in a call.
    pub watched: bool,
}
