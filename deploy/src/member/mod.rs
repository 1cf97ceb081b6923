//! One registered device, and what is known of it.

mod calls;
mod view;

use std::sync::{Arc, Mutex, MutexGuard};

use p3_store::records::{Device, Generation, Move, Rollout, Version};
use p3_store::{Change, StoreError};
use p3_tables::{Release, ReleaseId};
use tokio::sync::Notify;

pub use self::view::{DeviceView, Health};
use crate::context::Context;
use crate::link::{Fault, Observed};
use crate::machine::Input;
use crate::plan::{self, Need, Owner};
use crate::{Event, lock};

pub(crate) struct Member<L> {
    pub name: String,
    pub link: L,
    pub context: Arc<Context>,
    /// Wakes its keeper.
    pub wake: Notify,
    known: Mutex<Known>,
}

#[derive(Default)]
pub(crate) struct Known {
    /// With every rollout in the ledger taken in.
    pub record: Device,
    pub removed: bool,
    pub observed: Option<Observed>,
    pub health: Health,
    detail: String,
    /// The identity that is registered under this name.
    identity: Option<String>,
    /// The other name that the device at this address is registered under.
    pub twin: Option<String>,
    /// Whether its target was decided after it was last seen to run its target.
    on_its_way: bool,
    /// The release whose layers it is believed to have.
    held: Option<Arc<Release>>,
    /// A release that it refused, and why. It is not sent again unasked.
    pub refused: Option<(ReleaseId, String)>,
    /// Counts changes, so that an answer which was under way during one can be ignored.
    pub epoch: u64,
}

impl Known {
    /// What the device must be told to reach its target.
    fn orders(&self) -> Option<(Generation, Option<std::time::SystemTime>)> {
        self.record.target.as_ref().map(|target| (target.generation, target.confirm_by))
    }

    /// What others are told of when it changes.
    fn shown(&self) -> (Health, Option<ReleaseId>) {
        (self.health, self.observed.as_ref().and_then(|seen| seen.release))
    }
}

impl<L> Member<L> {
    pub fn new(context: &Arc<Context>, name: String, link: L, record: Device) -> Arc<Self> {
        context.saw_generation(record.added_after);
        let identity = record.identity.clone();
        let (context, known) = (context.clone(), Mutex::new(Known { record, ..Known::default() }));
        let member = Self { name, link, context, wake: Notify::new(), known };
        member.identify(identity.as_deref());
        Arc::new(member)
    }

    pub fn known(&self) -> MutexGuard<'_, Known> {
        lock(&self.known)
    }

    /// The rollout that decided its target.
    pub fn generation(&self) -> Option<Generation> {
        self.known().record.generation()
    }

    pub fn is_on(&self, generation: Generation) -> bool {
        self.generation() == Some(generation)
    }

    pub fn record_unless_removed(&self) -> Option<Device> {
        let known = self.known();
        (!known.removed).then(|| known.record.clone())
    }

    pub fn view(&self) -> DeviceView {
        DeviceView::of(&self.name, &self.known())
    }

    /// The release that a follower has yet to be given.
    pub fn due(&self) -> Option<Version> {
        let known = self.known();
        let Device { follows, pinned, target, earlier, restored_at, .. } = &known.record;
        let head =
            self.context.head(follows.as_ref().filter(|_| !pinned && restored_at.is_none())?)?;
        // After a restore, the spec's head may be the very release that the device has left behind.
        let is_past = target.as_ref().is_some_and(|target| {
            target.version == head || target.adopted && earlier.last() == Some(&head)
        });
        let refused = known.refused.as_ref().is_some_and(|(release, _)| *release == head.release);
        (!is_past && !refused).then_some(head)
    }

    pub fn wake_keeper_if_needed(&self) {
        let health = self.known().health;
        if !health.is_settled() || self.due().is_some() {
            self.wake.notify_one();
        }
    }

    fn update<T>(&self, change: impl FnOnce(&mut Known) -> T) -> T {
        let mut known = self.known();
        let before = known.shown();
        known.epoch += 1;
        let outcome = change(&mut known);
        let changed = known.shown() != before && !known.removed;
        drop(known);
        if changed {
            self.context.emit(Event::Device(&self.view()));
        }
        outcome
    }

    /// Changes its record, in the ledger and then here. The caller has its turn.
    pub async fn edit(&self, edit: impl Fn(&mut Device)) -> Result<(), StoreError> {
        let before = self.known().record.clone();
        let mut after = before.clone();
        edit(&mut after);
        if after != before {
            let mut change = Change::default();
            change.device(&self.name, Some(&after));
            self.context.ledger.apply(change).await?;
            // A rollout may have been confirmed meanwhile, so the record is edited, not replaced.
            self.update(|known| edit(&mut known.record));
        }
        Ok(())
    }

    /// Takes in that the ledger no longer has the device.
    pub fn removed(&self) {
        self.known().removed = true;
        self.identify(None);
        if let Some(generation) = self.generation() {
            self.context.tell(generation, &self.name, Input::Removed);
        }
        self.context.emit(Event::DeviceRemoved(&self.name));
        self.wake.notify_one();
    }

    /// Takes in a rollout that the ledger now holds.
    pub fn take_in(&self, rollout: &Rollout, movement: &Move) {
        let superseded = self.update(|known| {
            let before = known.orders();
            known.record.take_in(rollout, movement);
            if known.orders() != before {
                (known.refused, known.on_its_way) = (None, true);
                if known.health != Health::Unreachable {
                    (known.health, known.detail) = (Health::Updating, String::new());
                }
            }
            before
                .map(|(generation, _)| generation)
                .filter(|old| Some(*old) < known.record.generation())
        });
        if let Some(generation) = superseded {
            self.context.tell(generation, &self.name, Input::Superseded);
        }
    }

    /// Says that a rollout still waits for the device, so that it does not count as drifted.
    pub fn expect_arrival(&self) {
        self.known().on_its_way = true;
    }

    /// Registers `identity` under this name in place of any other, unless another name has it.
    fn identify(&self, identity: Option<&str>) {
        let mut known = self.known();
        let identity = identity.filter(|_| !known.removed);
        if identity.is_some() && known.identity.as_deref() == identity {
            return;
        }
        let mut names = lock(&self.context.identities);
        known.identity.take().and_then(|old| names.remove(&old));
        known.twin = identity.and_then(|identity| names.get(identity).cloned());
        if let Some(identity) = identity.filter(|_| known.twin.is_none()) {
            names.insert(identity.to_owned(), self.name.clone());
            known.identity = Some(identity.to_owned());
        }
    }

    /// Takes in what the device says of itself, and gives what it needs.
    pub fn observed(&self, seen: Observed) -> Need {
        let ledger = &self.context.ledger;
        let owner = match seen.owner.as_str() {
            owner if owner.is_empty() || owner == ledger.controller() => Owner::Us,
            owner if ledger.succeeds(owner) => Owner::Predecessor,
            _ => Owner::Other,
        };
        self.context.saw_generation(seen.generation);
        self.identify(Some(seen.identity_or_instance()));
        let for_good = !seen.on_trial;
        let (need, generation) = self.update(|known| {
            let need = match known.twin {
                Some(_) => Need::Operator,
                None => plan::need(owner, &known.record, &seen),
            };
            let same_device = |old: &Observed| {
                old.instance == seen.instance && (old.owner == seen.owner || old.owner.is_empty())
            };
            if need == Need::Operator || !known.observed.as_ref().is_some_and(same_device) {
                known.refused = None;
            }
            known.held.take_if(|held| Some(held.id()) != seen.release);
            known.on_its_way &= need != Need::Arrived;
            (known.health, known.detail) = view::standing(known, need, &seen);
            known.observed = Some(seen);
            (need, known.record.generation())
        });
        if let Some(generation) = generation.filter(|_| need == Need::Arrived) {
            self.context.tell(generation, &self.name, |place| Input::Arrived { place, for_good });
        }
        need
    }

    /// Takes in a failed call, which was about `release` if one is given.
    pub fn faulted(&self, release: Option<ReleaseId>, fault: &Fault) {
        self.update(|known| match (fault, release) {
            (Fault::Refused(why), Some(release)) => {
                (known.health, known.detail) = view::refusal(release, why);
                known.refused = Some((release, why.clone()));
            }
            (Fault::Failed(why), Some(_)) => {
                (known.health, known.detail) = (Health::Degraded, why.clone());
            }
            (Fault::Unreachable(why) | Fault::Refused(why) | Fault::Failed(why), _) => {
                (known.health, known.detail) = (Health::Unreachable, why.clone());
            }
            (Fault::Stale(_) | Fault::NotStaged, _) => {}
        });
    }
}
