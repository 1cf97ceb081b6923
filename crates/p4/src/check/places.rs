//! Variables and their parts: finding them, reading them and writing them.

use num_traits::ToPrimitive;
use p3_compiler::Code;
use p3_tables::Bits;

use super::types::{COUNT, Leaf, Record, Role, Type};
use super::values::{Value, zeros};
use super::{Checker, Meaning};
use crate::machine::{Instruction, Location, Operand, Operation, Slot, SlotId};
use crate::source::{Checked, Spot};
use crate::syntax::ast::{Ident, RecordKind};

/// Something that can be written to.
#[derive(Clone)]
pub(super) struct Place {
    pub of: Type,
    /// Its first slot.
    pub at: Location,
    /// For a field, whether its header is valid.
    header: Option<Location>,
    /// For a member of a union, that union and its count of slots.
    union: Option<(Location, usize)>,
    /// For a slice, its lowest bit in the slot.
    low: Option<Bits>,
    /// How it was found in a stack, if not by a constant.
    pub reached: Option<Reached>,
}

#[derive(Clone, Copy)]
pub(super) enum Reached {
    /// As `next`, by the index in this slot.
    AsNext(Location),
    /// By any other index, in a stack of this size.
    ByIndex(usize),
}

impl Place {
    fn new(of: Type, at: Location) -> Self {
        Self { of, at, header: None, union: None, low: None, reached: None }
    }

    pub fn slice(self, low: Bits, width: Bits) -> Self {
        Self { of: Type::unsigned(width), low: Some(self.low.unwrap_or_default() + low), ..self }
    }

    /// Whether a write to one may change the other.
    pub fn may_overlap(&self, other: &Self) -> bool {
        let starts_before_end =
            |a: &Self, b: &Self| b.at.shift.is_some() || a.at.base < b.at.base.plus(b.of.slots());
        starts_before_end(self, other) && starts_before_end(other, self)
    }
}

impl<'a> Checker<'a> {
    /// Makes the slots of a variable, which start as 0.
    pub(super) fn variable(&mut self, name: &str, of: Type, spot: Spot) -> Checked<Place> {
        let base = SlotId(self.machine.slots.len() as u32);
        for Leaf { path, of, header, format, .. } in of.leaves() {
            let members = match of.plain() {
                Type::Error => self.machine.errors.clone(),
                Type::Enum(own) => own.members.iter().map(|(name, _)| name.clone()).collect(),
                _ => Vec::new(),
            };
            self.machine.add_slot(Slot {
                name: format!("{name}{path}"),
                header: header.map(|offset| base.plus(offset)),
                is_varbit: matches!(of, Type::Varbit(_)),
                format,
                members,
                ..Slot::temporary(of.width().unwrap_or_default())
            });
        }
        self.count_step(spot).map(|()| Place::new(of, base.into()))
    }

    /// A new variable that holds `parts`.
    pub(super) fn holding(
        &mut self,
        name: &str,
        of: Type,
        parts: &[Operand],
        spot: Spot,
    ) -> Checked<Place> {
        let place = self.variable(name, of, spot)?;
        self.store(&place, parts, spot).map(|()| place)
    }

    pub(super) fn load_slot(&mut self, from: Location) -> Operand {
        let to = self.temporary(self.machine.slot(from.base).width);
        self.emit(Instruction::Load { to, from });
        Operand::Slot(to)
    }

    pub(super) fn load(&mut self, place: &Place, spot: Spot) -> Checked<Vec<Operand>> {
        let mut parts: Vec<_> =
            (0..place.of.slots()).map(|offset| self.load_slot(place.at.plus(offset))).collect();
        if let Some((low, width)) = place.low.zip(place.of.width()) {
            parts = vec![self.bits_of(parts.remove(0), low, width, spot)?];
        }
        self.count_step(spot).map(|()| parts)
    }

    pub(super) fn bits_of(
        &mut self,
        whole: Operand,
        low: Bits,
        width: Bits,
        spot: Spot,
    ) -> Checked<Operand> {
        self.compute(Operation::ShiftRight, [whole, Operand::number(low.0, COUNT)], width, spot)
    }

    fn store_slots(&mut self, at: Location, parts: impl IntoIterator<Item = Operand>) {
        for (offset, from) in parts.into_iter().enumerate() {
            self.emit(Instruction::Store { to: at.plus(offset), from });
        }
    }

    /// Writes `parts` to `place`. A field of a header that is not valid stays as it is, and the other
    /// members of a union become invalid.
    pub(super) fn store(&mut self, place: &Place, parts: &[Operand], spot: Spot) -> Checked<()> {
        let mut parts = parts.to_vec();
        if let Some((low, width)) = place.low.zip(place.of.width()) {
            let (whole, all) = (self.load_slot(place.at), self.machine.slot(place.at.base).width);
            let above = self.bits_of(whole.clone(), low + width, all - low - width, spot)?;
            let below = self.bits_of(whole, Bits(0), low, spot)?;
            let upper = self.compute(Operation::Join, [above, parts.remove(0)], all - low, spot)?;
            parts = vec![self.compute(Operation::Join, [upper, below], all, spot)?];
        }
        if let Some((union, slots)) = place.union {
            let widths: Vec<_> =
                (0..slots).map(|offset| self.machine.slot(union.base.plus(offset)).width).collect();
            self.store_slots(union, widths.into_iter().map(Operand::zero));
        }
        self.note_rewinding(&place.of);
        let is_valid = place.header.map_or(Operand::flag(true), |header| self.load_slot(header));
        self.only_if((&is_valid, true), spot, |own| {
            own.store_slots(place.at, parts.iter().cloned());
            own.count_step(spot)
        })
    }

    fn note_rewinding(&mut self, written: &Type) {
        let has_stack =
            written.slots() > 1 && written.leaves().iter().any(|leaf| leaf.role == Role::NextIndex);
        self.machine.blocks[self.block.0].stacks.rewinds |= has_stack;
    }

    /// Makes all headers in `place` invalid and its stacks empty, as passing it for `out` does.
    pub(super) fn invalidate(&mut self, place: &Place, spot: Spot) -> Checked<()> {
        self.note_rewinding(&place.of);
        for (offset, (leaf, from)) in
            place.of.leaves().into_iter().zip(zeros(&place.of)).enumerate()
        {
            if leaf.role != Role::Data || leaf.header.is_some() {
                self.emit(Instruction::Store { to: place.at.plus(offset), from });
            }
        }
        self.count_step(spot)
    }

    /// `meaning.member`, where that is no method.
    pub(super) fn member(
        &mut self,
        meaning: Meaning<'a>,
        member: &Ident,
        spot: Spot,
    ) -> Checked<Meaning<'a>> {
        match meaning {
            Meaning::Type(of) => self.type_member(of.known()?, member).map(Meaning::Value),
            Meaning::Value(Value::Typed(Type::Record(record), parts)) => {
                let field = record.field(member)?;
                let parts = parts[field.offset..][..field.of.slots()].to_vec();
                Ok(Meaning::Value(Value::Typed(field.of.clone().known()?, parts)))
            }
            Meaning::Value(Value::Typed(of @ Type::Stack(..), parts)) => {
                let place = self.holding("", of, &parts, spot)?;
                self.member(Meaning::Place(place), member, spot)
            }
            Meaning::Place(place) => match &place.of {
                Type::Record(record) => field_of(&place, record, member).map(Meaning::Place),
                Type::Stack(_, size) => self.stack_member(&place, *size, member, spot),
                of => member
                    .spot
                    .fail(Code::UnknownField, format!("`{}` has no members", of.clone().known()?)),
            },
            _ => member
                .spot
                .fail(Code::UnknownField, format!("there is no field `{}` here", member.name)),
        }
    }

    fn type_member(&self, of: Type, Ident { name, spot }: &Ident) -> Checked<Value> {
        let missing = || spot.fault(Code::UnknownField, format!("`{of}` has no member `{name}`"));
        let operand = match &of {
            Type::Error if self.machine.errors.contains(name) => self.machine.error(name),
            Type::Error => return Err(missing().suggest(name, &self.machine.errors)),
            Type::Enum(own) => {
                let found = own.members.iter().find(|member| member.0 == name);
                found
                    .ok_or_else(|| {
                        missing().suggest(name, own.members.iter().map(|member| &member.0))
                    })?
                    .1
                    .clone()
            }
            _ => return Err(missing()),
        };
        Ok(Value::one(of, operand))
    }

    fn stack_member(
        &mut self,
        stack: &Place,
        size: usize,
        member: &Ident,
        spot: Spot,
    ) -> Checked<Meaning<'a>> {
        let count = |operand| Value::one(Type::unsigned(COUNT), operand);
        let last_index = |own: &mut Self| {
            let next = own.load_slot(stack.at);
            own.compute(Operation::Subtract, [next, Operand::number(1_u8, COUNT)], COUNT, spot)
                .map(count)
        };
        match member.name.as_str() {
            "size" => Ok(Meaning::Value(count(Operand::number(size, COUNT)))),
            "lastIndex" => last_index(self).map(Meaning::Value),
            "last" => {
                let index = last_index(self)?;
                self.element(Meaning::Place(stack.clone()), &index, spot)
            }
            "next" => {
                let index = count(self.load_slot(stack.at));
                let element = self.stack_element(stack, &index, spot)?;
                Ok(Meaning::Place(Place { reached: Some(Reached::AsNext(stack.at)), ..element }))
            }
            other => {
                member.spot.fail(Code::UnknownField, format!("a stack has no member `{other}`"))
            }
        }
    }

    /// `meaning[index]`.
    pub(super) fn element(
        &mut self,
        meaning: Meaning<'a>,
        index: &Value,
        spot: Spot,
    ) -> Checked<Meaning<'a>> {
        match meaning {
            Meaning::Extern(..) | Meaning::Parser(..) => Ok(meaning),
            Meaning::Place(place @ Place { of: Type::Stack(..), .. }) => {
                self.stack_element(&place, index, spot).map(Meaning::Place)
            }
            Meaning::Value(Value::Typed(of @ Type::Stack(..), parts)) => {
                let place = self.holding("", of, &parts, spot)?;
                self.stack_element(&place, index, spot).map(Meaning::Place)
            }
            tuple => match index.as_integer() {
                Some(place) => {
                    self.member(tuple, &Ident { name: place.to_string().into(), spot }, spot)
                }
                None => spot.fail(Code::Type, "only a stack has elements"),
            },
        }
    }

    fn stack_element(&mut self, stack: &Place, index: &Value, spot: Spot) -> Checked<Place> {
        let Type::Stack(element, size) = &stack.of else {
            return spot.fail(Code::Type, "only a stack has elements");
        };
        let (first, size, stride) = (stack.at.plus(1), *size, element.slots());
        let place = |at, reached| Place { of: Type::clone(element), at, reached, ..stack.clone() };
        if let Some(index) = index.as_integer() {
            let inside = index.to_usize().filter(|index| *index < size);
            let outside = || {
                spot.fault(
                    Code::SliceRange,
                    format!("the index {index} is outside a stack of {size}"),
                )
            };
            return Ok(place(first.plus(inside.ok_or_else(outside)? * stride), None));
        }
        let (of, mut index) = index.number(spot)?;
        if of.is_signed() {
            index = self.resize(index, true, of.width().unwrap_or_default().max(COUNT), spot)?;
        }
        let mut shift = self.temporary(COUNT);
        self.emit(Instruction::Index { to: shift, index, size, stride, spot });
        if let Some(outer) = first.shift {
            let sides = [shift, outer].map(Operand::Slot);
            shift = self.temporary(COUNT);
            self.emit(Instruction::Compute { to: shift, operation: Operation::Add, sides, spot });
        }
        Ok(place(Location { shift: Some(shift), ..first }, Some(Reached::ByIndex(size))))
    }
}

fn field_of(whole: &Place, record: &Record, member: &Ident) -> Checked<Place> {
    let field = record.field(member)?;
    Ok(Place {
        of: field.of.clone().known()?,
        at: whole.at.plus(field.offset),
        header: if record.kind == RecordKind::Header { Some(whole.at) } else { whole.header },
        union: (record.kind == RecordKind::Union).then(|| (whole.at, whole.of.slots())),
        low: None,
        reached: whole.reached,
    })
}
