//! Every choice that a rollout makes, as pure functions. A dry run prints what they give.

use std::time::SystemTime;

use p3_store::records::{Device, Generation, Move, Target, Undo, Version};
use p3_tables::ReleaseId;

use crate::error::summarise;
use crate::link::Observed;
use crate::{Canary, DeployError, Intent, Request};

/// A device as the planner sees it.
pub(crate) struct Subject {
    pub name: String,
    pub record: Device,
    /// What it last said that it runs.
    pub running: Option<ReleaseId>,
}

/// One device's part in a plan.
pub(crate) struct Step {
    pub movement: Move,
    /// Its record afterwards, but for the target.
    after: Device,
    undo: Option<Undo>,
}

impl Step {
    /// The device's record once `generation` is decided. With a deadline it can still be undone.
    pub fn decided(&self, generation: Generation, confirm_by: Option<SystemTime>) -> Device {
        let mut target = Target::new(self.movement.to.clone(), generation);
        (target.confirm_by, target.undo) = (confirm_by, confirm_by.and(self.undo.clone()));
        let mut record = self.after.clone();
        record.target = Some(target);
        record
    }
}

/// What `request` would do to `subjects`, which stand in order of name.
pub(crate) fn plan(request: &Request, subjects: Vec<Subject>) -> Result<Vec<Step>, DeployError> {
    let (mut steps, mut faults) = (Vec::new(), Vec::new());
    for (place, subject) in subjects.into_iter().enumerate() {
        match step(request, &subject, request.canary.is_some_and(|canary| place < canary.devices)) {
            Ok(step) => steps.push(step),
            Err(fault) => faults.push(format!("{} {fault}", subject.name)),
        }
    }
    if faults.is_empty() { Ok(steps) } else { Err(DeployError::Precondition(summarise(faults))) }
}

fn step(request: &Request, subject: &Subject, canary: bool) -> Result<Step, String> {
    let before = &subject.record;
    let current = before.target.as_ref().map(|target| &target.version);
    if let Some(target) = before.target.as_ref().filter(|target| target.undo.is_some()) {
        return Err(format!("waits for rollout {} to be confirmed or rejected", target.generation));
    }
    if let Some(wanted) = &request.if_running {
        let running = subject
            .running
            .ok_or(format!("does not answer, or runs nothing, so it may not run {wanted}"))?;
        let ids = [running].into_iter().chain(current.map(|version| version.release));
        if let Some(other) = ids.into_iter().find(|id| !id.to_string().starts_with(wanted)) {
            return Err(format!("runs {other:.12}, not {wanted}"));
        }
    }
    let mut after = before.clone();
    let forward = |earlier: &mut Vec<Version>, to: &Version| {
        earlier.extend(current.filter(|current| *current != to).cloned());
        earlier.drain(..earlier.len().saturating_sub(Device::ROLLBACK_DEPTH));
        to.clone()
    };
    let to = match &request.intent {
        Intent::Push(version) | Intent::Follow(version) => forward(&mut after.earlier, version),
        Intent::Rollback => after.earlier.pop().ok_or("has no earlier release to go back to")?,
        Intent::RollbackTo(versions) => {
            match after.earlier.iter().rposition(|version| versions.contains(version)) {
                Some(place) if current.is_none_or(|current| !versions.contains(current)) => {
                    after.earlier.split_off(place).swap_remove(0)
                }
                _ => {
                    let same_spec = versions.iter().find(|version| {
                        current.is_some_and(|current| current.spec == version.spec)
                    });
                    forward(
                        &mut after.earlier,
                        same_spec
                            .ok_or("never ran that release, and it is of another spec; push it")?,
                    )
                }
            }
        }
        Intent::Repair => current.ok_or("has nothing to be repaired to")?.clone(),
    };
    let this = current.map(|from| (from.release, to.release));
    if request
        .only_moves
        .as_ref()
        .is_some_and(|moves| this.is_none_or(|this| !moves.contains(&this)))
    {
        return Err("was moved by another rollout meanwhile".to_owned());
    }
    match request.intent {
        Intent::Follow(_) => (after.follows, after.pinned) = (Some(to.spec.clone()), false),
        Intent::Repair => {}
        _ => after.pinned = true,
    }
    let undo =
        current.map(|version| Undo { version: version.clone(), earlier: before.earlier.clone() });
    if undo.is_none() && (canary || request.confirm_within.is_some()) {
        return Err(
            "has no release to go back to, should this be undone; push to it plainly first"
                .to_owned(),
        );
    }
    let mut movement = Move::new(subject.name.clone(), current.map(|version| version.release), to);
    movement.canary = canary;
    Ok(Step { movement, after, undo })
}

/// `record` with its last rollout undone by `generation`; `None` if that is past undoing.
pub(crate) fn undone(record: &Device, generation: Generation) -> Option<Device> {
    let undo = record.target.as_ref()?.undo.clone()?;
    let mut record = record.clone();
    (record.target, record.earlier) = (Some(Target::new(undo.version, generation)), undo.earlier);
    Some(record)
}

/// `record` with its last rollout made for good.
pub(crate) fn confirmed(record: &Device) -> Device {
    let mut record = record.clone();
    record.target = record.target.map(|target| Target::new(target.version, target.generation));
    record
}

/// What a device needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// Nothing: nothing was decided for it.
    Idle,
    /// Nothing: it runs what was decided.
    Arrived,
    /// The decided release, under the decided generation.
    Drive,
    /// A new generation, as it has seen the decided one or a later.
    Repair,
    /// For its rollout to be undone, which the deadline will bring about.
    Wait,
    /// An operator, as it obeys another daemon.
    TakeOver,
}

pub(crate) fn need(controller: &str, target: Option<&Target>, observed: &Observed) -> Need {
    if !observed.owner.is_empty() && observed.owner != controller {
        return Need::TakeOver;
    }
    let Some(target) = target else { return Need::Idle };
    let on_trial = target.confirm_by.is_some();
    let runs_it = observed.release == Some(target.version.release) && !observed.reverted;
    match observed.generation.cmp(&target.generation) {
        std::cmp::Ordering::Less => Need::Drive,
        std::cmp::Ordering::Equal if runs_it && (on_trial || !observed.on_trial) => Need::Arrived,
        _ if on_trial => Need::Wait,
        std::cmp::Ordering::Equal if runs_it || observed.reverted => Need::Drive,
        _ => Need::Repair,
    }
}

/// Packets counted under one release.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub all: u64,
    /// Truncated, malformed or beyond a core's window.
    pub bad: u64,
}

impl Tally {
    fn share(self) -> f64 {
        self.bad as f64 / self.all.max(1) as f64
    }
}

/// Why a canary fails, if it does.
pub(crate) fn objection(canary: &Canary, before: Tally, watched: Tally) -> Option<String> {
    if watched.all < canary.min_packets {
        return Some(format!("saw {} packets, and needs {}", watched.all, canary.min_packets));
    }
    let [now, then] = [watched, before].map(|tally| 100.0 * tally.share());
    (watched.share() > before.share() + canary.tolerance).then(|| {
        format!("found {now:.1}% of {} packets not ok, against {then:.1}% before", watched.all)
    })
}

#[cfg(test)]
mod tests {
    use p3_tables::Digest;

    use super::*;
    use crate::Selection;

    fn version(number: u8) -> Version {
        Version { spec: "s".into(), release: ReleaseId(Digest([number; 32])) }
    }

    /// Applies `intents` to a new device; gives what it runs, then what rollbacks would go to.
    fn after(intents: impl IntoIterator<Item = Intent>) -> Result<Vec<u8>, DeployError> {
        let mut record = Device::default();
        for intent in intents {
            let subject = Subject { name: "d".into(), record, running: None };
            record = plan(&Request::new(intent, Selection::default(), "t"), vec![subject])?[0]
                .decided(Generation(1), None);
        }
        let versions: Vec<_> = record.versions().map(|version| version.release.0.0[0]).collect();
        Ok(versions.into_iter().rev().collect())
    }

    #[test]
    fn rollbacks_walk_back_through_distinct_releases() {
        let pushes = || [1, 2, 2, 3, 4].map(|number| Intent::Push(version(number))).into_iter();
        let to = |number| Intent::RollbackTo(vec![version(number)]);
        assert_eq!(after(pushes()).unwrap(), [4, 3, 2, 1]);
        assert_eq!(after(pushes().chain([Intent::Rollback, Intent::Rollback])).unwrap(), [2, 1]);
        assert_eq!(after(pushes().chain([to(2)])).unwrap(), [2, 1]);
        assert_eq!(after(pushes().chain([to(9)])).unwrap(), [9, 4, 3, 2, 1]);
        assert!(after(pushes().chain([to(1), Intent::Rollback])).is_err());
        assert_eq!(
            after((0..99).map(|number| Intent::Push(version(number)))).unwrap().len(),
            1 + Device::ROLLBACK_DEPTH
        );
    }

    #[test]
    fn a_move_that_was_not_vetted_is_refused() {
        let mut record = Device::default();
        record.target = Some(Target::new(version(1), Generation(1)));
        let mut request = Request::new(Intent::Push(version(3)), Selection::default(), "t");
        for (from, allowed) in [(1, true), (2, false)] {
            request.only_moves = Some([(version(from).release, version(3).release)].into());
            let subject = Subject { name: "d".into(), record: record.clone(), running: None };
            assert_eq!(plan(&request, vec![subject]).is_ok(), allowed);
        }
    }

    #[test]
    fn a_canary_is_judged_against_its_own_past() {
        let passes = |before, now| {
            objection(
                &Canary::of(1),
                Tally { all: 1000, bad: before },
                Tally { all: 1000, bad: now },
            )
            .is_none()
        };
        assert!(passes(0, 9) && passes(200, 205) && passes(200, 0));
        assert!(!passes(0, 11) && !passes(200, 215));
    }
}
