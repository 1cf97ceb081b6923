//! The reference interpreter: runs a parser's states on one packet, written to be read rather than to
//! be fast. The tables are tested against it.

use num_bigint::BigUint;
use num_traits::{ToPrimitive, Zero};
use p3_compiler::Place;
use p3_tables::model::Register;
use p3_tables::view::{NOT_COMPUTED, Viewed};
use p3_tables::{Bytes, Setup, SetupError, Status};

use crate::Program;
use crate::machine::{
    BlockId, Exit, Instruction, Location, Machine, Operand, Part, Pattern, Shown, Slot, SlotId,
    StepKind, ones,
};
use crate::source::{Spot, Texts};

/// A way out of a state.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Transition {
    /// The state. A sub-parser's are `Parser.state`.
    pub from: String,
    /// The next, or `accept` or `reject`.
    pub to: String,
    /// The condition as it is written; empty if there is none.
    pub when: String,
    /// Where it is written.
    pub place: Place,
}

/// One packet's way through the states.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trace {
    /// The result.
    pub viewed: Viewed,
    /// The places in [`Program::transitions`] of those that it took, in order.
    pub taken: Vec<usize>,
    /// If it was not accepted: in which state, why, and at what.
    pub stop: Option<(String, String, Place)>,
}

impl Program {
    pub(crate) fn new(machine: Machine, texts: Texts) -> Self {
        let transitions = machine.transitions.iter().map(|step| {
            let place = texts.place(step.spot);
            let when = match step.kind {
                StepKind::Always => String::new(),
                StepKind::Case => place.excerpt.marked.clone(),
                StepKind::Fails => format!("not {}", place.excerpt.marked),
                StepKind::NoMatch => "no match".to_owned(),
                StepKind::Applies => "apply".to_owned(),
            };
            Transition { from: step.from.to_string(), to: step.to.to_string(), when, place }
        });
        Self { transitions: transitions.collect(), machine, texts }
    }

    /// Every transition, whether or not a packet can take it.
    pub fn transitions(&self) -> &[Transition] {
        &self.transitions
    }

    /// Parses `packet`, which was `length` bytes long on the wire.
    pub fn run(&self, packet: &[u8], length: u32, setup: &Setup) -> Result<Trace, SetupError> {
        let machine = &self.machine;
        let registers: Vec<Register> =
            machine.inputs.iter().map(|(input, _)| input.clone()).collect();
        let given = setup.resolve(&[crate::FIRST_HEAD.to_owned()], &registers)?;
        let given = given.iter().rev().fold(BigUint::ZERO, |sum, &word| (sum << 64) + word);
        let slots = vec![(Content::Number(BigUint::ZERO), false); machine.slots.len()];
        let mut run = Run { machine, packet, cursor: 0, slots, state: "start", taken: Vec::new() };
        for (Register { bits, .. }, slot) in &machine.inputs {
            let value = (&given >> bits.offset.0) & ones(bits.width);
            slot.iter()
                .for_each(|slot| run.slots[slot.0 as usize].0 = Content::Number(value.clone()));
        }
        if let Some(slot) = machine.packet_length {
            run.slots[slot.0 as usize].0 = Content::Number(length.into());
        }
        let stop = run.states().err();
        let viewed = run.result(stop.as_ref().map(|stop| stop.error));
        let stop = stop.map(|stop| (run.state.to_owned(), stop.why, self.texts.place(stop.spot)));
        Ok(Trace { viewed, taken: run.taken, stop })
    }
}

#[derive(Clone)]
enum Content {
    Number(BigUint),
    Bytes(Vec<u8>),
    Unknown,
}

struct Stop<'a> {
    error: &'a str,
    why: String,
    spot: Spot,
}

struct Run<'a> {
    machine: &'a Machine,
    packet: &'a [u8],
    /// The bits that have been consumed.
    cursor: u64,
    /// What each slot holds, and whether the parser has written it.
    slots: Vec<(Content, bool)>,
    state: &'a str,
    taken: Vec<usize>,
}

impl<'a> Run<'a> {
    fn states(&mut self) -> Result<(), Stop<'a>> {
        let (machine, mut next) = (self.machine, BlockId::default());
        loop {
            let block = &machine.blocks[next.0];
            block.instructions.iter().try_for_each(|instruction| self.obey(instruction))?;
            next = match &block.exit {
                Exit::Accept => return Ok(()),
                Exit::Reject { error, why, spot } => {
                    let error =
                        machine.errors.get(self.count(error)).map_or("NoError", |name| name);
                    return Err(Stop { error, why: (*why).to_owned(), spot: *spot });
                }
                Exit::Goto(next) => *next,
                Exit::Select { keys, cases, .. } => {
                    let keys: Vec<BigUint> =
                        keys.iter().map(|key| self.number(key).unwrap_or_default()).collect();
                    let matches = |(key, pattern): (&BigUint, &Pattern)| match pattern {
                        Pattern::Masked { value, mask } => key & mask == *value,
                        Pattern::Range(low, high) => (low..=high).contains(&key),
                    };
                    let case =
                        cases.iter().find(|case| keys.iter().zip(&case.patterns).all(matches));
                    case.expect("the last case takes anything").next
                }
            };
        }
    }

    fn obey(&mut self, instruction: &'a Instruction) -> Result<(), Stop<'a>> {
        match instruction {
            Instruction::Compute { to, operation, sides, .. } => {
                let [left, right] = sides
                    .each_ref()
                    .map(|side| Some((self.number(side)?, self.machine.width(side))));
                let result = left.zip(right).map(|(left, right)| {
                    operation.apply(
                        [(&left.0, left.1), (&right.0, right.1)],
                        self.machine.slot(*to).width,
                    )
                });
                self.write(*to, result.map_or(Content::Unknown, Content::Number));
            }
            Instruction::Load { to, from } => {
                self.write(*to, self.content(&Operand::Slot(self.find(*from))))
            }
            Instruction::Store { to, from } => self.write(self.find(*to), self.content(from)),
            Instruction::Index { to, index, size, stride, spot } => {
                let index = self.count(index);
                if index >= *size {
                    let why = format!("the index is outside a stack of {size}");
                    return Err(Stop { error: "StackOutOfBounds", why, spot: *spot });
                }
                self.write(*to, Content::Number((index * stride).into()));
            }
            Instruction::Take { parts, is_lookahead, spot } => {
                let start = self.cursor;
                self.take(parts, *spot)?;
                if *is_lookahead {
                    self.cursor = start;
                }
            }
            Instruction::Unknown { to, .. } => self.write(*to, Content::Unknown),
            Instruction::Enter(state) => self.state = state,
            Instruction::Transition(place) => self.taken.push(*place),
        }
        Ok(())
    }

    fn take(&mut self, parts: &[Part], spot: Spot) -> Result<(), Stop<'a>> {
        let bits = |part: &Part| match part {
            Part::Field(slot) => u64::from(self.machine.slot(*slot).width.0),
            Part::Skipped(width) => width.0.into(),
            Part::Bytes(count, _) => 8 * self.count(count) as u64,
        };
        let widths: Vec<u64> = parts.iter().map(bits).collect();
        let (needed, left) =
            (widths.iter().sum::<u64>(), 8 * self.packet.len() as u64 - self.cursor);
        if needed > left {
            let why = format!("it needs {needed} bits, and the packet has {left} left");
            return Err(Stop { error: "PacketTooShort", why, spot });
        }
        for (part, width) in parts.iter().zip(widths) {
            let start = self.cursor;
            match part {
                Part::Field(slot) => self.write(*slot, Content::Number(self.bits(start, width))),
                Part::Bytes(_, Some(slot)) => {
                    let byte = |at| self.bits(at, 8).to_u8().unwrap_or_default();
                    self.write(
                        *slot,
                        Content::Bytes((start..start + width).step_by(8).map(byte).collect()),
                    );
                }
                Part::Skipped(_) | Part::Bytes(_, None) => {}
            }
            self.cursor += width;
        }
        Ok(())
    }

    fn bits(&self, start: u64, width: u64) -> BigUint {
        let bit = |at: u64| self.packet[(at / 8) as usize] >> (7 - at % 8) & 1;
        (start..start + width).fold(BigUint::ZERO, |sum, at| (sum << 1) + bit(at))
    }

    fn find(&self, Location { base, shift }: Location) -> SlotId {
        base.plus(shift.map_or(0, |shift| self.count(&Operand::Slot(shift))))
    }

    fn write(&mut self, slot: SlotId, content: Content) {
        self.slots[slot.0 as usize] = (content, true);
    }

    fn content(&self, operand: &Operand) -> Content {
        match operand {
            Operand::Constant(value, _) => Content::Number(value.clone()),
            Operand::Slot(slot) => self.slots[slot.0 as usize].0.clone(),
        }
    }

    fn number(&self, operand: &Operand) -> Option<BigUint> {
        if let Content::Number(number) = self.content(operand) { Some(number) } else { None }
    }

    fn count(&self, operand: &Operand) -> usize {
        self.number(operand).and_then(|number| number.to_usize()).unwrap_or(usize::MAX >> 8)
    }

    /// What the parser leaves, having stopped with `error` or accepted.
    fn result(&self, error: Option<&str>) -> Viewed {
        let status = match error {
            None => Status::Ok,
            Some("PacketTooShort") => Status::Truncated,
            Some(_) => Status::Rejected,
        };
        let mut viewed =
            Viewed::new(status, error.unwrap_or("NoError"), Bytes((self.cursor / 8) as u32));
        let is_set = |slot: SlotId| self.count(&Operand::Slot(slot)) != 0;
        for (id, (slot, (content, is_written))) in
            (0..).map(SlotId).zip(self.machine.slots.iter().zip(&self.slots))
        {
            match slot.shown {
                _ if !is_written || slot.header.is_some_and(|header| !is_set(header)) => {}
                Shown::Header if is_set(id) => viewed.add_header(&slot.name),
                Shown::Field => viewed.add_field(&slot.name, text(slot, content)),
                Shown::Value => viewed.values.push((slot.name.clone(), text(slot, content))),
                Shown::Hidden | Shown::Header => {}
            }
        }
        viewed
    }
}

fn text(slot: &Slot, content: &Content) -> String {
    match content {
        Content::Unknown => NOT_COMPUTED.to_owned(),
        Content::Bytes(bytes) => bytes.iter().map(|byte| format!("{byte:02x}")).collect(),
        Content::Number(number) if slot.is_varbit && number.is_zero() => String::new(),
        Content::Number(number) => {
            match number.to_usize().and_then(|place| slot.members.get(place)) {
                Some(member) => member.to_string(),
                None => format!("{number:#x}"),
            }
        }
    }
}
