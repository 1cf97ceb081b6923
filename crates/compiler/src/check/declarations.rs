//! Checks what layers share and that needs only constants: registers' ranges and protocols' fields.

use std::collections::BTreeMap;

use num_traits::ToPrimitive;
use p3_tables::model::Target;
use p3_tables::{Bits, Bytes};

use super::statements::too_short;
use super::{Checker, Constant, Layout};
use crate::syntax::ast::{Name, Protocol, Register, StatementKind};
use crate::syntax::uses::Uses;
use crate::{Code, limits};

/// The registers of one register file, as they are declared.
#[derive(Debug, Default)]
pub(crate) struct Registers {
    /// `None` if even the width is unknown.
    pub declared: Vec<(Name, Option<Target>)>,
    /// Those that are marked `secret`.
    pub secrets: Vec<(Name, Target)>,
    /// Whether any has an error.
    pub broken: bool,
    /// The end and the place in `declared` of each good one, by its lowest bit.
    taken: BTreeMap<Bits, (Bits, usize)>,
}

impl Checker<'_> {
    /// Adds `register` to a register file of `size`, which the parameter `sized_by` gives.
    pub fn register(
        &mut self,
        file: &mut Registers,
        register: &Register,
        size: Bytes,
        sized_by: &str,
    ) {
        let (name, span) = (&register.name.name, register.bits.span);
        let bits = self.bit_range(&register.bits);
        let placed = bits.and_then(|bits| {
            if bits.end() > size.bits() {
                let message = format!(
                    "`{name}` lies past bit {}, the last of its register file",
                    size.bits().0 - 1
                );
                return self.advise(
                    Code::RegisterRange,
                    span,
                    message,
                    format!("move it down, or raise `{sized_by}`"),
                );
            }
            match file.taken.range(..bits.end()).next_back() {
                Some((_, &(end, other))) if end > bits.offset => {
                    let message = format!("`{name}` overlaps `{}`", file.declared[other].0);
                    self.error(Code::RegisterOverlap, span, message)
                }
                _ => Some(bits),
            }
        });
        match placed {
            Some(bits) => drop(file.taken.insert(bits.offset, (bits.end(), file.declared.len()))),
            None => file.broken = true,
        }
        file.secrets.extend(placed.filter(|_| register.secret).map(|bits| (name.clone(), bits)));
        // A misplaced register keeps its width, so that its uses are still checked.
        file.declared.push((name.clone(), bits.filter(|bits| bits.width <= limits::VALUE)));
    }

    /// Lays out a protocol's fields. If it has an instance, its constant lengths are checked too.
    pub fn layout(&mut self, protocol: &Protocol, broken: bool, has_instance: bool) -> Layout {
        let mut layout = Layout { broken, ..Layout::default() };
        let mut offset = Bits(0);
        for (field, width) in &protocol.fields {
            let width = self.count(width, "a field's width").and_then(|bits| match Bits(bits) {
                Bits(0) => self.error(Code::DoesNotFit, width.span, "a field has at least 1 bit"),
                bits if bits <= limits::FIELD => Some(bits),
                _ => self.error(
                    Code::Limit,
                    width.span,
                    format!("this field is wider than the limit of {} bits", limits::FIELD),
                ),
            });
            let repeated = layout
                .fields
                .insert(field.name.clone(), width.map(|width| Target { offset, width }));
            if repeated.is_some() {
                self.error::<()>(
                    Code::Duplicate,
                    field.span,
                    format!("the field `{}` is declared twice", field.name),
                );
            }
            layout.broken |= width.is_none() || repeated.is_some();
            offset = offset + width.unwrap_or_default();
        }
        layout.size = offset.bytes_up();
        if layout.size.bits() != offset && !layout.broken {
            let message = format!(
                "the fields add up to {offset} bits, which is rounded up to {} bytes",
                layout.size
            );
            self.advise::<()>(
                Code::RoundedSize,
                protocol.name.span,
                message,
                "add a field for the rest",
            );
        }
        if has_instance {
            layout.length = self.constant_length(protocol, &mut layout);
        }
        layout
    }

    /// The protocol's length, if its `length` statements are constant and outside any `if`.
    fn constant_length(&mut self, protocol: &Protocol, layout: &mut Layout) -> Option<Bytes> {
        let mut length = Some(layout.size);
        for statement in &protocol.statements {
            let StatementKind::Length(expr) = &statement.kind else {
                length = length.filter(|_| !statement.sets_length());
                continue;
            };
            let reads_field =
                Uses::of_expr(expr).values.iter().any(|name| layout.fields.contains_key(name));
            // Errors here are for the layers to report, as they know the other names.
            let constant = Checker::new(self.constants).constant(expr).filter(|_| !reads_field);
            let Some(Constant::Number(value, _)) = constant else { return None };
            if value < layout.size.0.into() && !layout.broken {
                self.findings.push(too_short(&value, layout.size, expr.span.into()));
                layout.broken = true;
            }
            length = length.and(value.to_u32().map(Bytes));
        }
        length
    }
}
