//! Adds slots, instructions and branches to the machine.

use p3_tables::Bits;

use super::Checker;
use crate::limits;
use crate::machine::{
    BlockId, Exit, Instruction, Operand, Operation, Slot, SlotId, Step, StepKind,
};
use crate::source::{Checked, Name, Spot};

impl Checker<'_> {
    pub(super) fn count_step(&mut self, spot: Spot) -> Checked<()> {
        p3_budget::checkpoint();
        self.steps += 1;
        spot.at_most(self.machine.slots.len(), limits::SLOTS, "values, with every call inlined,")?;
        spot.at_most(self.steps, limits::STEPS, "steps, with every call inlined,")
    }

    pub(super) fn emit(&mut self, instruction: Instruction) {
        self.steps += 1;
        self.machine.blocks[self.block.0].instructions.push(instruction);
    }

    /// Ends the current block with `exit`, and goes on in `next`.
    pub(super) fn leave(&mut self, exit: Exit, next: BlockId) {
        self.machine.blocks[self.block.0].exit = exit;
        self.block = next;
    }

    pub(super) fn temporary(&mut self, width: Bits) -> SlotId {
        self.machine.add_slot(Slot::temporary(width))
    }

    /// The result of `operation`, which is a constant if its sides are.
    pub(super) fn compute(
        &mut self,
        operation: Operation,
        sides: [Operand; 2],
        width: Bits,
        spot: Spot,
    ) -> Checked<Operand> {
        spot.at_most(width.get(), p3_compiler::limits::VALUE.get(), "bits")?;
        self.count_step(spot)?;
        if let [Operand::Constant(left, above), Operand::Constant(right, below)] = &sides {
            return Ok(Operand::Constant(
                operation.apply([(left, *above), (right, *below)], width),
                width,
            ));
        }
        let to = self.temporary(width);
        self.emit(Instruction::Compute { to, operation, sides, spot });
        Ok(Operand::Slot(to))
    }

    /// Emits `side(true)` for where `condition` holds and `side(false)` for where it does not, and
    /// returns what each gave. A side that a constant condition rules out is left out.
    pub(super) fn branch<T>(
        &mut self,
        condition: &Operand,
        spot: Spot,
        mut side: impl FnMut(&mut Self, bool) -> Checked<T>,
    ) -> Checked<[Option<T>; 2]> {
        if let Some(value) = condition.as_constant() {
            let made = Some(side(self, value.bit(0))?);
            return Ok(if value.bit(0) { [made, None] } else { [None, made] });
        }
        let [then, otherwise, after] = [(); 3].map(|()| self.machine.add_block());
        self.leave(Exit::branch(condition.clone(), [then, otherwise], spot), then);
        let first = side(self, true)?;
        self.leave(Exit::Goto(after), otherwise);
        let second = side(self, false)?;
        self.leave(Exit::Goto(after), after);
        Ok([Some(first), Some(second)])
    }

    /// Emits `work` for where `condition` comes out as `wanted`.
    pub(super) fn only_if(
        &mut self,
        (condition, wanted): (&Operand, bool),
        spot: Spot,
        mut work: impl FnMut(&mut Self) -> Checked<()>,
    ) -> Checked<()> {
        self.branch(condition, spot, |own, holds| if holds == wanted { work(own) } else { Ok(()) })
            .map(drop)
    }

    /// The first of `sides` if `condition` holds, and else the second.
    pub(super) fn choose(
        &mut self,
        condition: Operand,
        sides: [Vec<Operand>; 2],
        spot: Spot,
    ) -> Checked<Vec<Operand>> {
        if let Some(value) = condition.as_constant() {
            return Ok(sides[usize::from(!value.bit(0))].clone());
        }
        let slots: Vec<SlotId> =
            sides[0].iter().map(|part| self.temporary(self.machine.width(part))).collect();
        self.branch(&condition, spot, |own, holds| {
            for (&to, from) in slots.iter().zip(&sides[usize::from(!holds)]) {
                own.emit(Instruction::Store { to: to.into(), from: from.clone() });
            }
            Ok(())
        })?;
        Ok(slots.into_iter().map(Operand::Slot).collect())
    }

    /// Stops the parser with `error`. What is emitted next is never reached.
    pub(super) fn reject(&mut self, error: Operand, why: &'static str, spot: Spot) {
        let unreached = self.machine.add_block();
        self.leave(Exit::Reject { error, why, spot }, unreached);
    }

    /// Notes that a packet which gets here goes from the current state to `to`.
    pub(super) fn note_transition(&mut self, to: Name, kind: StepKind, spot: Spot) {
        let (step, all) = (
            Step { from: self.frame.state.clone(), to, kind, spot },
            &mut self.machine.transitions,
        );
        let place = *self.transitions.entry(step).or_insert_with_key(|step| {
            all.push(step.clone());
            all.len() - 1
        });
        self.emit(Instruction::Transition(place));
    }
}
