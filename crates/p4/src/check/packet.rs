//! What the language builds in: the methods of `packet_in`, of headers and of stacks, and `verify`.

use p3_compiler::Code;
use p3_tables::Bits;

use super::places::{Place, Reached};
use super::types::{COUNT, Role, Type};
use super::values::{Value, zeros};
use super::{Checker, Meaning};
use crate::machine::{Instruction, Operand, Operation, Part, Slot, StepKind};
use crate::source::{Checked, Spot};
use crate::syntax::ast::{Argument, Expression, Ident, RecordKind};

/// The width of a size in bytes.
const BYTE_COUNT: Bits = Bits(COUNT.0 - 3);

/// The values of `arguments`, with one named `second` put last.
pub(super) fn in_order<'a>(arguments: &'a [Argument], second: &str) -> Vec<&'a Expression> {
    let mut all: Vec<_> = arguments.iter().collect();
    all.sort_by_key(|argument| argument.name.as_ref().is_some_and(|own| own.name == second));
    all.into_iter().map(|argument| &argument.value).collect()
}

impl<'a> Checker<'a> {
    pub(super) fn packet_method(
        &mut self,
        method: &Ident,
        types: &[Type],
        arguments: &'a [Argument],
        spot: Spot,
    ) -> Checked<Option<Value>> {
        match (
            method.name.as_str(),
            types,
            in_order(arguments, "variableFieldSizeInBits").as_slice(),
        ) {
            ("extract", _, [to]) => self.extract(to, None, types.first(), spot)?,
            ("extract", _, [to, size]) => self.extract(to, Some(size), types.first(), spot)?,
            ("advance", [], [size]) => {
                let size = self.size(size)?;
                let part = match size.as_constant().and_then(|bits| u32::try_from(bits).ok()) {
                    Some(bits) => Part::Skipped(Bits(bits)),
                    None => Part::Bytes(self.whole_bytes(size, spot)?, None),
                };
                self.emit(Instruction::Take { parts: vec![part], is_lookahead: false, spot });
            }
            ("lookahead", [of], []) => {
                return Ok(Some(Value::Typed(of.clone(), self.take(of, None, true, spot)?)));
            }
            ("length", [], []) => {
                let fresh = || Slot::temporary(COUNT);
                let slot =
                    self.machine.packet_length.unwrap_or_else(|| self.machine.add_slot(fresh()));
                self.machine.packet_length = Some(slot);
                return Ok(Some(Value::one(Type::unsigned(COUNT), self.load_slot(slot.into()))));
            }
            _ => {
                let message = "a packet has `extract(header)`, `extract(header, bits)`, `lookahead<T>()`, `advance(bits)` and `length()`";
                return spot.fail(Code::BadCall, message);
            }
        }
        Ok(None)
    }

    fn size(&mut self, bits: &'a Expression) -> Checked<Operand> {
        self.single(bits, &Type::unsigned(COUNT))
    }

    /// `bits` in bytes, or `ParserInvalidArgument` if they are not whole.
    fn whole_bytes(&mut self, bits: Operand, spot: Spot) -> Checked<Operand> {
        let odd = self.resize(bits.clone(), false, Bits(3), spot)?;
        let is_whole =
            self.compute(Operation::Equal, [odd, Operand::zero(Bits(3))], Bits(1), spot)?;
        self.only_if((&is_whole, false), spot, |own| {
            own.reject(
                own.machine.error("ParserInvalidArgument"),
                "the size is not whole bytes",
                spot,
            );
            Ok(())
        })?;
        self.bits_of(bits, Bits(3), BYTE_COUNT, spot)
    }

    fn extract(
        &mut self,
        to: &'a Expression,
        size: Option<&'a Expression>,
        of: Option<&Type>,
        spot: Spot,
    ) -> Checked<()> {
        let place = match (self.meaning(to)?, of) {
            (Meaning::Place(place), _) => place,
            (Meaning::DontCare, Some(of)) => self.variable("", of.clone(), spot)?,
            _ => return to.spot.fail(Code::NotWritable, "this cannot be extracted to"),
        };
        let size = size.map(|size| self.size(size)).transpose()?;
        let parts = self.take(&place.of, size, false, spot)?;
        self.store(&place, &parts, spot)?;
        let stacks = &mut self.machine.blocks[self.block.0].stacks;
        match place.reached {
            Some(Reached::ByIndex(size)) => stacks.indexed += size,
            Some(Reached::AsNext(to)) => {
                stacks.grows = true;
                let sides = [self.load_slot(to), Operand::number(1_u8, COUNT)];
                let from = self.compute(Operation::Add, sides, COUNT, spot)?;
                self.emit(Instruction::Store { to, from });
            }
            None => {}
        }
        Ok(())
    }

    /// Reads a value of the type `of` from the packet. `size` is the bits of its `varbit`.
    fn take(
        &mut self,
        of: &Type,
        mut size: Option<Operand>,
        is_lookahead: bool,
        spot: Spot,
    ) -> Checked<Vec<Operand>> {
        of.check_layout(spot)?;
        let (leaves, mut parts, mut operands) = (of.leaves(), Vec::new(), Vec::new());
        let is_fixed = |leaf: &&super::types::Leaf| {
            leaf.role == Role::Data && !matches!(leaf.of, Type::Varbit(_))
        };
        let fixed = leaves
            .iter()
            .filter(is_fixed)
            .filter_map(|leaf| leaf.of.width())
            .fold(Bits(0), |sum, width| sum + width);
        for leaf in &leaves {
            let width = leaf.of.width().unwrap_or_default();
            if leaf.role != Role::Data {
                operands.push(Operand::number(leaf.role == Role::Validity, width));
                continue;
            }
            let slot = self.temporary(width);
            operands.push(Operand::Slot(slot));
            parts.push(match leaf.of {
                Type::Varbit(most) => {
                    let unsized_field = || {
                        spot.fault(
                            Code::BadCall,
                            format!("`{of}` has a `varbit`, which needs a size of its own"),
                        )
                    };
                    Part::Bytes(
                        self.varbit_bytes(
                            size.take().ok_or_else(unsized_field)?,
                            (fixed, most),
                            spot,
                        )?,
                        Some(slot),
                    )
                }
                _ => Part::Field(slot),
            });
        }
        if size.is_some() {
            return spot.fail(Code::BadCall, format!("`{of}` has no `varbit` to give a size"));
        }
        self.emit(Instruction::Take { parts, is_lookahead, spot });
        Ok(operands)
    }

    /// The bytes of a `varbit<most>` beside `fixed` bits. If `bits` is more than it holds, the error is
    /// `HeaderTooShort`, unless the packet is too short as well: P4 checks that first.
    fn varbit_bytes(
        &mut self,
        bits: Operand,
        (fixed, most): (Bits, Bits),
        spot: Spot,
    ) -> Checked<Operand> {
        let (bytes, most) = (self.whole_bytes(bits, spot)?, most.0 / 8);
        let is_long = self.compute(
            Operation::Less,
            [Operand::number(most, BYTE_COUNT), bytes.clone()],
            Bits(1),
            spot,
        )?;
        self.only_if((&is_long, true), spot, |own| {
            let parts = vec![Part::Skipped(fixed), Part::Bytes(bytes.clone(), None)];
            own.emit(Instruction::Take { parts, is_lookahead: false, spot });
            own.reject(
                own.machine.error("HeaderTooShort"),
                "the size is more than the `varbit` holds",
                spot,
            );
            Ok(())
        })?;
        self.resize(bytes, false, Bits(u32::BITS - most.leading_zeros()), spot)
    }

    pub(super) fn verify(&mut self, arguments: &'a [Argument], spot: Spot) -> Checked<()> {
        let [condition, error] = in_order(arguments, "toSignal")[..] else {
            return spot.fail(Code::BadCall, "`verify` takes a condition and an error");
        };
        let (holds, error) =
            (self.single(condition, &Type::Bool)?, self.single(error, &Type::Error)?);
        self.only_if((&holds, false), condition.spot, |own| {
            own.note_transition("reject".into(), StepKind::Fails, condition.spot);
            own.reject(error.clone(), "`verify` fails", spot);
            Ok(())
        })
    }

    /// A method of a header, a union, a stack or a type.
    pub(super) fn value_method(
        &mut self,
        object: Meaning<'a>,
        method: &Ident,
        arguments: &'a [Argument],
        spot: Spot,
    ) -> Checked<Option<Value>> {
        let of = match &object {
            Meaning::Place(Place { of, .. })
            | Meaning::Value(Value::Typed(of, _))
            | Meaning::Type(of) => of.clone().known()?,
            _ => {
                return method
                    .spot
                    .fail(Code::BadCall, format!("there is no method `{}` here", method.name));
            }
        };
        let is_header = of.as_record(RecordKind::Header).is_some();
        match (method.name.as_str(), object, arguments) {
            ("isValid", object, []) if is_header || of.as_record(RecordKind::Union).is_some() => {
                return self.is_valid(object, &of, spot).map(Some);
            }
            ("setValid", Meaning::Place(header), []) if is_header => {
                let (is_valid, mut blank) = (self.load_slot(header.at), zeros(&of));
                blank[0] = Operand::flag(true);
                self.only_if((&is_valid, false), spot, |own| own.store(&header, &blank, spot))?;
            }
            ("setInvalid", Meaning::Place(header), []) if is_header => {
                self.store(&header, &zeros(&of), spot)?
            }
            (name @ ("push_front" | "pop_front"), Meaning::Place(stack), [count]) => {
                let count = self.natural(&count.value, usize::MAX, "elements")?;
                self.move_elements(&stack, name == "push_front", count, spot)?;
            }
            (
                name @ ("minSizeInBits" | "minSizeInBytes" | "maxSizeInBits" | "maxSizeInBytes"),
                _,
                [],
            ) => {
                let bits = size_in_bits(&of, name.starts_with("max"));
                return Ok(Some(Value::Int(
                    if name.ends_with("Bytes") { bits.div_ceil(8) } else { bits }.into(),
                )));
            }
            (name, ..) => {
                return method.spot.fail(
                    Code::BadCall,
                    format!("`{of}` has no method `{name}` that takes these arguments"),
                );
            }
        }
        Ok(None)
    }

    fn is_valid(&mut self, object: Meaning<'a>, of: &Type, spot: Spot) -> Checked<Value> {
        let mut any = Operand::flag(false);
        for (offset, _) in
            of.leaves().iter().enumerate().filter(|(_, leaf)| leaf.role == Role::Validity)
        {
            let one = match &object {
                Meaning::Place(place) => self.load_slot(place.at.plus(offset)),
                Meaning::Value(Value::Typed(_, parts)) => parts[offset].clone(),
                _ => return spot.fail(Code::Type, "this is not a value"),
            };
            any = self.compute(Operation::Or, [any, one], Bits(1), spot)?;
        }
        Ok(Value::one(Type::Bool, any))
    }

    /// `push_front(count)` or `pop_front(count)`. The elements that come in are invalid.
    fn move_elements(
        &mut self,
        stack: &Place,
        is_push: bool,
        count: usize,
        spot: Spot,
    ) -> Checked<()> {
        let Type::Stack(element, size) = &stack.of else {
            return spot.fail(Code::Type, "only a stack has a front");
        };
        let (mut parts, count) = (self.load(stack, spot)?, count.min(*size));
        let (next, blank) =
            (parts.remove(0), zeros(&Type::Stack(element.clone(), count)).split_off(1));
        let kept = parts.len() - blank.len();
        let elements = if is_push {
            [&blank[..], &parts[..kept]]
        } else {
            [&parts[blank.len()..], &blank[..]]
        }
        .concat();
        // The index moves with the elements, and stops at the stack's ends.
        let number = |value: usize| Operand::number(value, COUNT);
        let (operation, limit, sides) = match is_push {
            true => (Operation::Add, *size, [number(size - count), next.clone()]),
            false => (Operation::Subtract, 0, [next.clone(), number(count)]),
        };
        let (is_past, moved) = (
            self.compute(Operation::Less, sides, Bits(1), spot)?,
            self.compute(operation, [next, number(count)], COUNT, spot)?,
        );
        let next = self.choose(is_past, [vec![number(limit)], vec![moved]], spot)?;
        self.store(stack, &[next, elements].concat(), spot)
    }
}

fn size_in_bits(of: &Type, is_most: bool) -> u64 {
    match of {
        _ if of.slots() == 0 => 0,
        Type::Varbit(_) if !is_most => 0,
        Type::Stack(element, size) => *size as u64 * size_in_bits(element, is_most),
        Type::Record(record) => {
            let sizes = record.fields.iter().map(|field| size_in_bits(&field.of, is_most));
            if record.kind == RecordKind::Union { sizes.max().unwrap_or(0) } else { sizes.sum() }
        }
        _ => of.width().unwrap_or_default().0.into(),
    }
}
