//! Where devices are to go, and what each needs to get there, as pure functions. A dry run prints
//! what they give.

use std::collections::BTreeSet;
use std::time::SystemTime;

use p3_store::records::{
    Decided, Device, Generation, Kind, Move, MoveState, Rollout, State, Target, Version,
};

use crate::error::summarise;
use crate::link::Observed;
use crate::machine::{Place, Policy};
use crate::{DeployError, DeviceView, Health, Intent, Request};

/// The rollouts that a rollback aborts before it begins, and those of its devices that they had.
#[derive(Debug, Default)]
pub(crate) struct Interrupted {
    pub rollouts: BTreeSet<Generation>,
    pub devices: BTreeSet<String>,
}

/// The rollout that `request` makes of `devices`, which stand in order of name. It has no number yet.
pub(crate) fn plan(
    request: &Request,
    devices: &[DeviceView],
    interrupted: &Interrupted,
    now: SystemTime,
) -> Result<(Rollout, Policy), DeployError> {
    let Request { shadow, canary, confirm_within, dry_run, unasked, .. } = *request;
    let mut policy =
        Policy { shadow, canary, confirm_within, dry_run, unasked, ..Policy::default() };
    let (mut moves, mut faults) = (Vec::new(), Vec::new());
    for (place, device) in devices.iter().enumerate() {
        // The abort has sent it back already, whether or not it answers.
        let skippable = request.skip_unreachable || interrupted.devices.contains(&device.name);
        match plan_move(request, device, interrupted, skippable) {
            Ok(movement) => moves.push(movement),
            Err(fault) => faults.push(format!("{} {fault}", device.name)),
        }
        policy.skippable.extend((skippable || dry_run).then_some(place));
    }
    if !faults.is_empty() {
        return Err(DeployError::Precondition(summarise(faults)));
    }
    if canary.is_some() {
        // A device that keeps its release would be compared with itself.
        let changes = |&place: &Place| moves[place].from != Some(moves[place].to.release);
        policy.candidates = (0..moves.len()).filter(changes).collect();
        let rank =
            |&place: &Place| (moves[place].from.is_none(), devices[place].health != Health::Live);
        policy.candidates.sort_by_key(rank);
        policy.candidates = with_a_way_back(&policy.candidates, &moves)?;
        policy.choose_canaries(&mut moves);
    }
    let mut rollout = Rollout::new(request.intent.kind(), request.actor.clone(), now, moves);
    rollout.request.clone_from(&request.id);
    let was = if dry_run { "would be" } else { "was" };
    let aborted = |generation| format!("rollout {generation} {was} aborted first");
    rollout.warnings.extend(interrupted.rollouts.iter().map(aborted));
    let silent = devices.iter().filter(|device| device.health == Health::Unreachable);
    let silent = summarise(silent.map(|device| device.name.clone()));
    if dry_run && !silent.is_empty() && !request.skip_unreachable {
        rollout.warnings.push(format!("unreachable: {silent}; --skip-unreachable moves the rest"));
    }
    Ok((rollout, policy))
}

const NO_WAY_BACK: &str =
    "has no release to go back to, should this be undone; push to it plainly first";

/// The `candidates` that ran something before. It is an error if there are others, and none of these.
fn with_a_way_back(candidates: &[Place], moves: &[Move]) -> Result<Vec<Place>, DeployError> {
    let fit: Vec<_> = candidates.iter().copied().filter(|&at| moves[at].from.is_some()).collect();
    match candidates.first() {
        Some(&first) if fit.is_empty() => {
            Err(DeployError::Precondition(format!("{} {NO_WAY_BACK}", moves[first].device)))
        }
        _ => Ok(fit),
    }
}

fn plan_move(
    request: &Request,
    device: &DeviceView,
    interrupted: &Interrupted,
    skippable: bool,
) -> Result<Move, String> {
    let target = device.record.target.as_ref();
    let is_aborted = |target: &Target| interrupted.rollouts.contains(&target.generation);
    if let Some(target) = target.filter(|target| target.confirm_by.is_some() && !is_aborted(target))
    {
        return Err(format!("waits for rollout {} to be confirmed or rejected", target.generation));
    }
    let (from, is_unreachable) =
        (target.map(|target| target.version.release), device.health == Health::Unreachable);
    if let Some(wanted) = &request.if_running {
        let running = device.running.as_ref().filter(|_| !is_unreachable).map(|(_, id)| *id);
        let running = running.or(from.filter(|_| is_unreachable && skippable));
        let running = running
            .ok_or(format!("does not answer, or runs nothing, so it may not run {wanted}"))?;
        let mut ids = [running].into_iter().chain(from);
        if let Some(other) = ids.find(|id| !id.to_string().starts_with(wanted)) {
            return Err(format!("runs {other:.12}, not {wanted}"));
        }
    }
    let to = match &request.intent {
        // The abort is the step back. In a dry run it has yet to happen.
        Intent::Rollback if interrupted.devices.contains(&device.name) => target
            .and_then(|target| match is_aborted(target) {
                true => target.undo.as_ref().map(|undo| &undo.version),
                false => Some(&target.version),
            })
            .ok_or(NOTHING_EARLIER)?,
        intent => destination(intent, &device.record)?,
    };
    let is_vetted = |moves: &BTreeSet<_>| {
        from.is_some_and(|from| from == to.release || moves.contains(&(from, to.release)))
    };
    if !request.only_moves.as_ref().is_none_or(is_vetted) {
        return Err("was moved by another rollout meanwhile".to_owned());
    }
    if from.is_none() && request.confirm_within.is_some() {
        return Err(NO_WAY_BACK.to_owned());
    }
    let mut movement = Move::new(device.name.clone(), from, to.clone());
    if is_unreachable && (skippable || request.dry_run) {
        movement.state = if skippable { MoveState::Skipped } else { MoveState::Pending };
        movement.detail = format!("unreachable: {}", device.detail);
    }
    Ok(movement)
}

const NOTHING_EARLIER: &str = "has no earlier release to go back to";

fn destination<'a>(intent: &'a Intent, record: &'a Device) -> Result<&'a Version, &'static str> {
    let current = record.target.as_ref().map(|target| &target.version);
    match intent {
        Intent::Push(version) | Intent::Follow(version) | Intent::Adopt(version) => Ok(version),
        Intent::Rollback => record.earlier.last().ok_or(NOTHING_EARLIER),
        Intent::RollbackTo(versions) => {
            let mut ran = record.earlier.iter().chain(current).rev();
            let of_its_spec =
                |to: &&Version| current.is_some_and(|current| current.spec == to.spec);
            ran.find(|version| versions.contains(version))
                .or_else(|| versions.iter().find(of_its_spec))
                .ok_or("never ran that release, and it is of another spec; push it")
        }
        Intent::Repair => current.ok_or("has nothing to be repaired to"),
    }
}

/// The rollout that undoes `undone`, and the places in `undone` of the devices that it moves.
/// `records` has the record of each device of `undone` that is still registered.
pub(crate) fn revert(
    undone: &Rollout,
    records: impl Iterator<Item = Option<Device>>,
    actor: String,
    now: SystemTime,
) -> (Rollout, Vec<Place>) {
    let (mut moves, mut places, mut staying) = (Vec::new(), Vec::new(), Vec::new());
    for (place, (movement, record)) in undone.moves.iter().zip(records).enumerate() {
        let Some(target) = record.and_then(|record| record.target) else { continue };
        let device = &movement.device;
        match target.undo {
            Some(undo) if target.generation == undone.generation => {
                let mut back =
                    Move::new(device.clone(), Some(target.version.release), undo.version);
                back.state = MoveState::Staged;
                moves.push(back);
                places.push(place);
            }
            _ if target.generation == undone.generation => {
                staying.push(format!("{device} ran nothing before"));
            }
            _ if target.generation > undone.generation => {
                staying.push(format!("{device} was moved by rollout {}", target.generation));
            }
            _ => {}
        }
    }
    let mut revert = Rollout::new(Kind::Revert, actor, now, moves);
    (revert.state, revert.decided) = (State::Committing, Decided::Everyone);
    revert.undoes = Some(undone.generation);
    revert.detail = format!("undoes rollout {}", undone.generation);
    if !staying.is_empty() {
        revert.warnings.push(format!("not every device goes back: {}", summarise(staying)));
    }
    (revert, places)
}

/// Whom a device obeys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    /// This daemon, or none yet.
    Us,
    /// The daemon whose backup this one was restored from.
    Predecessor,
    Other,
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
    /// For a trial to end, which its deadline will bring about.
    Wait,
    /// To be taken from an earlier leader, or from the daemon that this one was restored from.
    Fence,
    /// To be left on its release, which is later than the one in the restored ledger.
    Adopt,
    /// To be treated like any other again, as it has not moved on since the backup.
    Trust,
    /// An operator, as it obeys another daemon or is registered twice.
    Operator,
}

pub(crate) fn need(owner: Owner, record: &Device, seen: &Observed) -> Need {
    match (owner, record.restored_at, &record.target) {
        (Owner::Other, ..) => Need::Operator,
        (Owner::Predecessor, ..) => Need::Fence,
        (_, Some(backed_up), target) => need_after_restore(backed_up, target.as_ref(), seen),
        (.., None) => Need::Idle,
        (.., Some(target)) => need_to_reach(target, seen),
    }
}

fn need_after_restore(backed_up: Generation, target: Option<&Target>, seen: &Observed) -> Need {
    let is_behind = seen.generation < backed_up || seen.release.is_none();
    if is_behind || seen.generation == backed_up && seen.on_trial {
        Need::Trust
    } else if seen.on_trial || target.is_some_and(|target| target.confirm_by.is_some()) {
        Need::Wait
    } else if seen.release == target.map(|target| target.version.release) {
        Need::Trust
    } else {
        Need::Adopt
    }
}

fn need_to_reach(target: &Target, seen: &Observed) -> Need {
    let on_trial = target.confirm_by.is_some();
    let runs_it = seen.release == Some(target.version.release) && !seen.reverted;
    match seen.generation.cmp(&target.generation) {
        std::cmp::Ordering::Less => Need::Drive,
        std::cmp::Ordering::Equal if runs_it && (on_trial || !seen.on_trial) => Need::Arrived,
        _ if on_trial => Need::Wait,
        std::cmp::Ordering::Equal if runs_it || seen.reverted => Need::Drive,
        _ => Need::Repair,
    }
}

#[cfg(test)]
mod tests {
    use p3_tables::{Digest, ReleaseId};

    use super::*;
    use crate::Selection;

    fn version(number: u8) -> Version {
        Version { spec: "s".into(), release: ReleaseId(Digest([number; 32])) }
    }

    fn plan_one(request: &Request, record: &Device) -> Result<Rollout, DeployError> {
        let view = DeviceView { name: "d".into(), record: record.clone(), ..DeviceView::default() };
        Ok(plan(request, &[view], &Interrupted::default(), SystemTime::UNIX_EPOCH)?.0)
    }

    /// Applies `intents` to a new device; gives what it runs, then what rollbacks would go to.
    fn after(intents: impl IntoIterator<Item = Intent>) -> Result<Vec<u8>, DeployError> {
        let mut record = Device::default();
        for (generation, intent) in (1..).map(Generation).zip(intents) {
            let mut rollout = plan_one(&Request::new(intent, Selection::default(), "t"), &record)?;
            (rollout.generation, rollout.state) = (generation, State::Succeeded);
            rollout.decided = Decided::Everyone;
            record.take_in(&rollout, &rollout.moves[0]);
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
            assert_eq!(plan_one(&request, &record).is_ok(), allowed);
        }
    }
}
