//! What goes into a rollout's state machine, and what comes out.

use std::collections::BTreeSet;
use std::time::Duration;

use p3_store::StoreError;
use p3_store::records::{Generation, Move, MoveState, Rollout, ShadowReport};

use crate::link::Fault;
use crate::{Canary, DeployError, Shadow};

/// A device, by the index of its move in the rollout.
pub(crate) type Place = usize;

/// How a rollout is to be carried out. It is not stored: all that a restart needs is in the record.
#[derive(Clone, Debug, Default)]
pub(crate) struct Policy {
    pub shadow: Option<Shadow>,
    pub canary: Option<Canary>,
    /// The devices that could be canaries, the best first.
    pub candidates: Vec<Place>,
    pub confirm_within: Option<Duration>,
    /// The devices that the rollout goes on without, if they do not answer.
    pub skippable: BTreeSet<Place>,
    /// Whether it ends after its shadow.
    pub dry_run: bool,
    /// Whether a device's keeper began it, and will begin it again if it fails.
    pub unasked: bool,
}

impl Policy {
    /// Makes canaries of the best candidates that are not skipped, and gives their number.
    pub fn choose_canaries(&self, moves: &mut [Move]) -> usize {
        let mut chosen = 0;
        for &place in &self.candidates {
            let is_wanted = self.canary.is_some_and(|canary| chosen < canary.devices);
            moves[place].canary = is_wanted && moves[place].state != MoveState::Skipped;
            chosen += usize::from(moves[place].canary);
        }
        chosen
    }
}

/// Something that happened to a rollout.
#[derive(Debug)]
pub(crate) enum Input {
    /// It has its devices' turn.
    Began,
    /// The last run of the daemon left it unfinished.
    Resumed,
    /// Answers [`Effect::Renumber`].
    Renumbered(Generation),
    /// Answers [`Effect::Stage`], once for each device.
    Staged(Place, Result<(), Fault>),
    /// Answers [`Effect::Shadow`], once for each device.
    Shadowed(Place, Result<Option<ShadowReport>, Fault>),
    /// Answers [`Effect::TryCanaries`], once for each canary.
    Judged(Place, Result<u64, String>),
    /// Answers [`Effect::Record`] and [`Effect::Undo`].
    Recorded(Result<(), StoreError>),
    /// A call of [`Effect::Commit`] failed.
    Missed(Place, Fault),
    /// All the calls of [`Effect::Commit`] have ended.
    RoundOver,
    /// Answers [`Effect::Wake`].
    TimeUp,
    /// A device says that it runs the release, and with `for_good`, that it has no timer to go back.
    Arrived { place: Place, for_good: bool },
    /// A later rollout was decided for a device.
    Superseded(Place),
    /// A device was removed.
    Removed(Place),
    /// Something should be known that does not stop the rollout.
    Warned(String),
    /// An operator keeps it.
    Confirm { actor: String },
    /// An operator stops it.
    Abort { actor: String, why: String },
}

/// Something for the executor to do.
#[derive(Debug)]
pub(crate) enum Effect {
    /// Tell listeners how the rollout stands.
    Announce,
    /// Tell listeners how a device's move stands.
    Progress(Place),
    /// Stage the release on these devices.
    Stage(Vec<Place>),
    /// Ask these devices for their generations, and find a higher one.
    Renumber(Vec<Place>),
    /// Have these devices compare the staged release with the active one.
    Shadow(Vec<Place>),
    /// Commit on these devices, and watch their packets.
    TryCanaries(Vec<Place>),
    /// Try once to commit on these devices. Unless `staged`, they do not hold the release yet.
    Commit { places: Vec<Place>, staged: bool },
    /// Drop the calls that are under way, and have these devices drop what they have staged.
    Withdraw(Vec<Place>),
    /// Write this record.
    Record(Box<Rollout>),
    /// Write this last record together with a new rollout that sends the devices back.
    Undo { ended: Box<Rollout>, actor: String },
    /// Let other rollouts, and the keepers, at the devices.
    EndTurn,
    /// Give [`Input::TimeUp`] after this long, in place of any that is due.
    Wake(Duration),
    /// Tell the operator who gave the last input that it was not carried out.
    Refuse(DeployError),
}

/// What a caller who waits for a rollout is to be told.
#[derive(Debug)]
pub(crate) enum Answer {
    /// Nothing yet. Each step up to the decision has a time limit.
    Soon,
    /// Nothing yet, and it depends on a device or a disk that may never recover.
    Eventually,
    /// The rollout's record, or this error.
    Ready(Result<(), DeployError>),
}
