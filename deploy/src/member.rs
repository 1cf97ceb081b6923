//! One registered device, and what is known of it.

use std::sync::{Arc, Mutex, MutexGuard};

use p3_store::backend::Revision;
use p3_store::records::{Device, Generation};
use p3_tables::{Release, ReleaseId};
use tokio::sync::{Notify, OwnedMutexGuard};

use crate::link::{Fault, Observed};
use crate::plan::{self, Need, Subject};
use crate::{Connector, Event, Fleet, lock};

/// How a device stands against the ledger.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Health {
    /// It has not been heard from since the daemon started.
    #[default]
    Unknown,
    /// Nothing was decided for it.
    Idle,
    /// It runs what was decided.
    Live,
    /// It is being moved to what was decided.
    Updating,
    /// It does not answer.
    Unreachable,
    /// It was found wiped or on another release.
    Drifted,
    /// It refused a release, or obeys another daemon.
    Refused,
}

/// A device as others see it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeviceView {
    /// Its name.
    pub name: String,
    /// What the ledger says.
    pub record: Device,
    /// How it stands against that.
    pub health: Health,
    /// Why, if that is bad.
    pub detail: String,
    /// The spec and the release that it ran when last heard from.
    pub running: Option<(String, ReleaseId)>,
    /// The geometry of its hardware core, if it had one when last heard from.
    pub geometry: Option<String>,
}

pub(crate) struct Member<L> {
    pub name: String,
    pub link: L,
    /// Whoever changes its record holds this. Several are taken in order of name.
    turn: Arc<tokio::sync::Mutex<()>>,
    /// Wakes its keeper.
    pub wake: Notify,
    known: Mutex<Known>,
}

#[derive(Default)]
pub(crate) struct Known {
    pub record: Device,
    pub revision: Revision,
    pub removed: bool,
    pub observed: Option<Observed>,
    pub health: Health,
    detail: String,
    /// The release whose layers it is believed to have.
    pub held: Option<Arc<Release>>,
    /// A release that it refused, and why. It is not sent again unasked.
    pub refused: Option<(ReleaseId, String)>,
    /// Whether a rollout is calling it, so that its keeper must not.
    pub in_rollout: bool,
    /// Counts changes, so that an answer which was under way during one can be ignored.
    pub epoch: u64,
}

/// The right to change some devices' records.
pub(crate) struct Turn<L> {
    pub members: Vec<Arc<Member<L>>>,
    _guards: Vec<OwnedMutexGuard<()>>,
}

impl<L> Turn<L> {
    /// Waits for `members`, which stand in order of name. Those removed meanwhile are left out.
    pub async fn take(mut members: Vec<Arc<Member<L>>>) -> Self {
        let mut guards = Vec::with_capacity(members.len());
        for member in &members {
            guards.push(member.turn.clone().lock_owned().await);
        }
        members.retain(|member| !member.known().removed);
        Self { members, _guards: guards }
    }

    /// Keeps the keepers off these devices, until the turn ends.
    pub fn begin_calls(&self) {
        self.members.iter().for_each(|member| member.known().in_rollout = true);
    }
}

impl<L> Drop for Turn<L> {
    fn drop(&mut self) {
        self.members.iter().for_each(|member| member.known().in_rollout = false);
    }
}

impl<L> Member<L> {
    pub fn new(name: String, link: L, revision: Revision, record: Device) -> Self {
        let known = Mutex::new(Known { record, revision, ..Known::default() });
        Self { name, link, turn: Arc::default(), wake: Notify::new(), known }
    }

    pub fn known(&self) -> MutexGuard<'_, Known> {
        lock(&self.known)
    }

    pub fn view(&self) -> DeviceView {
        let known = self.known();
        let running =
            known.observed.as_ref().and_then(|seen| Some((seen.spec.clone(), seen.release?)));
        DeviceView {
            name: self.name.clone(),
            record: known.record.clone(),
            health: known.health,
            detail: known.detail.clone(),
            running,
            geometry: known
                .observed
                .as_ref()
                .map(|seen| seen.geometry.clone())
                .filter(|text| !text.is_empty()),
        }
    }

    pub fn subject(&self) -> Subject {
        let known = self.known();
        let running = known
            .observed
            .as_ref()
            .filter(|_| known.health != Health::Unreachable)
            .and_then(|seen| seen.release);
        Subject { name: self.name.clone(), record: known.record.clone(), running }
    }
}

impl Known {
    pub fn generation(&self) -> Option<Generation> {
        self.record.target.as_ref().map(|target| target.generation)
    }

    /// What others are told of when it changes.
    fn shown(&self) -> (Health, Option<ReleaseId>) {
        (self.health, self.observed.as_ref().and_then(|seen| seen.release))
    }
}

impl<C: Connector> Fleet<C> {
    fn update<T>(&self, member: &Member<C::Link>, change: impl FnOnce(&mut Known) -> T) -> T {
        let mut known = member.known();
        let before = known.shown();
        known.epoch += 1;
        let outcome = change(&mut known);
        let changed = known.shown() != before && !known.removed;
        drop(known);
        if changed {
            self.emit(Event::Device(&member.view()));
        }
        outcome
    }

    /// Takes in a record that the ledger now holds.
    pub(crate) fn recorded(&self, member: &Member<C::Link>, revision: Revision, record: Device) {
        let superseded = self.update(member, |known| {
            let before = known.generation();
            if record.target != known.record.target {
                known.refused = None;
                if known.health != Health::Unreachable {
                    (known.health, known.detail) = (Health::Updating, String::new());
                }
            }
            (known.revision, known.record) = (revision, record);
            before.filter(|_| before != known.generation())
        });
        superseded.into_iter().for_each(|generation| self.superseded(generation, &member.name));
    }

    /// Takes in what the device says of itself, and gives what it needs.
    pub(crate) fn observed(&self, member: &Member<C::Link>, seen: Observed) -> Need {
        self.saw_generation(seen.generation);
        let (need, generation) = self.update(member, |known| {
            let need = plan::need(self.controller(), known.record.target.as_ref(), &seen);
            let same_device = |old: &Observed| {
                old.instance == seen.instance && (old.owner == seen.owner || old.owner.is_empty())
            };
            if !known.observed.as_ref().is_some_and(same_device) {
                known.refused = None;
            }
            known.held.take_if(|held| Some(held.id()) != seen.release);
            let awaited =
                known.generation().is_some_and(|generation| self.awaits(generation, &member.name));
            (known.health, known.detail) = match (need, &known.refused, seen.release) {
                (Need::TakeOver, ..) => (
                    Health::Refused,
                    "it obeys another daemon; see `p3ctl device take-over`".into(),
                ),
                (_, Some((release, why)), _) => {
                    (Health::Refused, format!("it refused {release:.12}: {why}"))
                }
                (Need::Idle, ..) => (Health::Idle, String::new()),
                (Need::Arrived, ..) => (Health::Live, String::new()),
                _ if awaited => (Health::Updating, String::new()),
                (.., None) => (Health::Drifted, "it runs nothing; was its state wiped?".into()),
                (.., Some(release)) => (
                    Health::Drifted,
                    format!("it runs {release:.12} as generation {}", seen.generation),
                ),
            };
            known.observed = Some(seen);
            (need, known.generation())
        });
        if let Some(generation) = generation.filter(|_| need == Need::Arrived) {
            self.arrived(generation, &member.name);
        }
        need
    }

    /// Takes in a failed call, which was about `release` if one is given.
    pub(crate) fn faulted(
        &self,
        member: &Member<C::Link>,
        release: Option<ReleaseId>,
        fault: &Fault,
    ) {
        self.update(member, |known| match (fault, release) {
            (Fault::Refused(why), Some(release)) => {
                (known.health, known.detail) =
                    (Health::Refused, format!("it refused {release:.12}: {why}"));
                known.refused = Some((release, why.clone()));
            }
            (Fault::Unreachable(why) | Fault::Refused(why), _) => {
                (known.health, known.detail) = (Health::Unreachable, why.clone())
            }
            (Fault::Stale(_) | Fault::NotStaged, _) => {}
        });
    }
}
