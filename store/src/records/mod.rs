//! The ledger's records. They are stored as JSON, so a field can be added with a default.

mod decision;
mod groups;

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
    /// Whether a restored daemon found the device running it, and left it so.
    #[serde(default)]
    pub adopted: bool,
}

impl Target {
    /// A decision for good.
    pub fn new(version: Version, generation: Generation) -> Self {
        Self { version, generation, confirm_by: None, undo: None, adopted: false }
    }
}

/// A device's record as it was before a rollout.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Undo {
    /// What it ran.
    pub version: Version,
    /// See [`Device::earlier`].
    pub earlier: Vec<Version>,
    /// [`Device::follows`] and [`Device::pinned`]. A record in format 1 lacks them.
    #[serde(default)]
    pub mode: Option<(Option<String>, bool)>,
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
    /// The lasting identity that it last gave, by which it is known under any address.
    #[serde(default)]
    pub identity: Option<String>,
    /// The newest generation when it was added. Rollouts up to that one mean an earlier device of
    /// the same name.
    #[serde(default)]
    pub added_after: Generation,
    /// Set by a restore, to its generation in the backup. The device may have moved on since, so
    /// it is left alone until it has been asked what it runs.
    #[serde(default)]
    pub restored_at: Option<Generation>,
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
    /// The keeping of what a device ran, which a restored ledger did not know.
    Adopt,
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
    /// Every device ran it, except any that were skipped.
    Succeeded,
    /// No device was changed.
    Failed,
    /// A later rollout undid it.
    Reverted,
    /// It stands, but some device was removed or moved on before it was seen to run it for good.
    Incomplete,
}

impl State {
    /// Whether nothing more will happen.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Succeeded | Self::Failed | Self::Reverted | Self::Incomplete)
    }
}

/// How far one device has got in a rollout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
    /// It did not answer, and the rollout went on without it.
    Skipped,
}

/// One device's part in a rollout.
#[derive(Clone, Debug, PartialEq, Eq)]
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

/// The devices that a rollout has been decided for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Decided {
    /// None. A rollout in format 1 reads so too, as its devices' own records were written with it.
    #[default]
    Nobody,
    /// The canaries, which go back by themselves at this time unless they hear more.
    Canaries(SystemTime),
    /// All.
    Everyone,
}

/// How two releases parsed a sample of real traffic. Packets are estimated from the sample.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShadowReport {
    /// The packets that came.
    pub packets: u64,
    /// Those that were parsed with both releases.
    pub sampled: u64,
    /// Those that lose a header or stop being ok.
    pub harmed: u64,
    /// The most common first.
    pub differences: Vec<ShadowDifference>,
}

/// One kind of difference on real traffic.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShadowDifference {
    /// The part of the result that differs.
    pub kind: String,
    /// In plain words.
    pub message: String,
    /// The packets whose first difference it is.
    pub packets: u64,
    /// Whether they lose a header or stop being ok.
    pub harmful: bool,
}

/// One attempt to move some devices. This one record is the decision for all of them; see
/// [`Device::take_in`].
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
    #[serde(with = "groups")]
    pub moves: Vec<Move>,
    /// Why it ended as it did, where that needs saying.
    pub detail: String,
    /// The devices that it has been decided for. This stays as it is when the rollout is undone.
    #[serde(default)]
    pub decided: Decided,
    /// The rollout that it undoes.
    #[serde(default)]
    pub undoes: Option<Generation>,
    /// What did not stop it, but should be known.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// What its shadow found.
    #[serde(default)]
    pub shadow: Option<ShadowReport>,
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
            decided: Decided::Nobody,
            undoes: None,
            warnings: Vec::new(),
            shadow: None,
        }
    }

    /// The place in `moves` of the device with this name.
    pub fn place_of(&self, device: &str) -> Option<usize> {
        self.moves.binary_search_by(|movement| movement.device.as_str().cmp(device)).ok()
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
