//! How each device's target follows from the records of rollouts.
//!
//! A decision is one write however many devices it moves: the rollout's own record. A device's
//! record is left as it is, and what the device should run is that record with every later rollout
//! taken in, in order. For example, the record of `edge1` says release A, from generation 3. Rollout
//! 5 is a push of B that is decided for it. So it is to run B, and a rollback would go to A.
//!
//! Invariant: taking in a rollout again, or one older than the device's target, changes nothing. So
//! a device's record may be written at any time, with whatever it has taken in by then.

use std::collections::BTreeMap;

use super::{Decided, Device, Generation, Kind, Move, Rollout, State, Target, Undo, Version};

impl Rollout {
    /// Whether it has been decided for the device that makes `movement`.
    pub fn decides(&self, movement: &Move) -> bool {
        match self.decided {
            Decided::Nobody => false,
            Decided::Canaries(_) => movement.canary,
            Decided::Everyone => true,
        }
    }

    pub(crate) fn apply_to(&self, devices: &mut BTreeMap<String, Device>) {
        for movement in &self.moves {
            if let Some(device) = devices.get_mut(&movement.device) {
                device.take_in(self, movement);
            }
        }
    }
}

impl Device {
    /// The rollout that decided its target.
    pub fn generation(&self) -> Option<Generation> {
        self.target.as_ref().map(|target| target.generation)
    }

    /// Brings the record up to date with `rollout`, in which `movement` is this device's part.
    pub fn take_in(&mut self, rollout: &Rollout, movement: &Move) {
        let newest = self.generation().unwrap_or_default().max(self.added_after);
        if rollout.generation > newest && rollout.decides(movement) {
            self.move_to(&movement.to, rollout);
        }
        let Some(target) = &mut self.target else { return };
        if target.generation != rollout.generation {
            return;
        }
        target.confirm_by = match (rollout.state, rollout.decided) {
            (State::Canary, Decided::Canaries(deadline)) => Some(deadline),
            // In format 1 only the canaries' own records have their deadline.
            (State::Canary, _) => target.confirm_by,
            _ => rollout.confirm_by,
        };
        if matches!(rollout.state, State::Succeeded | State::Incomplete) {
            target.undo = None;
        }
    }

    fn move_to(&mut self, to: &Version, rollout: &Rollout) {
        let before = self.target.replace(Target::new(to.clone(), rollout.generation));
        if rollout.kind == Kind::Revert {
            let undone = before.filter(|before| Some(before.generation) == rollout.undoes);
            if let Some(undo) = undone.and_then(|undone| undone.undo) {
                self.earlier = undo.earlier;
                (self.follows, self.pinned) =
                    undo.mode.unwrap_or((self.follows.take(), self.pinned));
            }
            return;
        }
        let current = before.map(|before| before.version);
        let undo = current.clone().map(|version| Undo {
            version,
            earlier: self.earlier.clone(),
            mode: Some((self.follows.clone(), self.pinned)),
        });
        if let Some(target) = &mut self.target {
            (target.undo, target.adopted) = (undo, rollout.kind == Kind::Adopt);
        }
        if let Some(current) = current.filter(|current| current != to) {
            match self.earlier.iter().rposition(|earlier| earlier == to) {
                Some(place) if rollout.kind == Kind::Rollback => self.earlier.truncate(place),
                _ => self.earlier.push(current),
            }
            self.earlier.drain(..self.earlier.len().saturating_sub(Self::ROLLBACK_DEPTH));
        }
        match rollout.kind {
            Kind::Push | Kind::Rollback => self.pinned = true,
            Kind::Follow => (self.follows, self.pinned) = (Some(to.spec.clone()), false),
            Kind::Revert | Kind::Repair | Kind::Adopt => {}
        }
        self.restored_at = None;
    }
}
