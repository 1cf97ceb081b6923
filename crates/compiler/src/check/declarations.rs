//! Checks what layers share and that needs only constants: registers' ranges and protocols' fields.

use num_traits::ToPrimitive;
use p3_tables::model::Target;
use p3_tables::{Bits, Bytes};

use super::Checker;
use super::statements::too_short;
use crate::declared::{Constant, Layout, Registers};
use crate::syntax::ast::{Expr, Extent, Field, Protocol, Register, Statement, StatementKind};
use crate::syntax::uses::Uses;
use crate::{Code, limits};

impl Checker<'_> {
    /// Adds `register` to a register file of `size`, which the parameter `sized_by` gives.
    pub fn register(
        &mut self,
        file: &mut Registers,
        register: &Register,
        size: Bytes,
        sized_by: &str,
    ) {
        let name = &register.name.name;
        let (bits, span) = match &register.extent {
            Extent::Range(range) => (self.bit_range(range), range.span),
            Extent::Width(width) => {
                let offset = file.taken.last_key_value().map_or(Bits(0), |(_, &(end, _))| end);
                (self.width(width, "register").map(|width| Target { offset, width }), width.span)
            }
        };
        let placed = bits.and_then(|bits| {
            if bits.end() > size.bits() {
                let message = format!(
                    "`{name}` lies past bit {}, the last of its register file",
                    size.bits().0 - 1
                );
                let help = match register.extent {
                    Extent::Range(_) => format!("move it down, or raise `{sized_by}`"),
                    Extent::Width(_) => format!("move it to another cell, or raise `{sized_by}`"),
                };
                return self.advise(Code::RegisterRange, span, message, help);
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

    /// The width of a field or of a register, which `what` names.
    fn width(&mut self, expr: &Expr, what: &str) -> Option<Bits> {
        match Bits(self.count(expr, &format!("a {what}'s width"))?) {
            Bits(0) => {
                self.error(Code::DoesNotFit, expr.span, format!("a {what} has at least 1 bit"))
            }
            bits if bits <= limits::FIELD => Some(bits),
            _ => {
                let message =
                    format!("this {what} is wider than the limit of {} bits", limits::FIELD);
                self.error(Code::Limit, expr.span, message)
            }
        }
    }

    /// Adds `fields` to `layout` one behind the other from `offset`, and gives where they end.
    fn fields(&mut self, layout: &mut Layout, fields: &[Field], mut offset: Bits) -> Bits {
        for Field { name, width, format, .. } in fields {
            let bits = self.width(width, "field").map(|width| Target { offset, width });
            let repeated = layout.fields.insert(name.name.clone(), bits).is_some();
            if repeated {
                let message = format!("the field `{}` is declared twice", name.name);
                self.error::<()>(Code::Duplicate, name.span, message);
            }
            if let Some((bits, (format, span))) = bits.zip(*format) {
                match format.width() {
                    Some(needed) if needed != bits.width => {
                        let message = format!(
                            "`{}` is for fields of {needed} bits, and this has {}",
                            format.name(),
                            bits.width
                        );
                        self.error::<()>(Code::DoesNotFit, span, message);
                    }
                    _ => layout.formats.push((bits, format)),
                }
            }
            layout.broken |= bits.is_none() || repeated;
            offset = bits.map_or(offset, Target::end);
        }
        offset
    }

    /// Lays out a protocol's fields. Its length is left to [`Self::constant_length`].
    pub fn layout(&mut self, protocol: &Protocol, broken: bool) -> Layout {
        let mut layout = Layout { broken, ..Layout::default() };
        let offset = self.fields(&mut layout, &protocol.fields, Bits(0));
        self.fields(&mut layout, &protocol.options, offset.bytes_up().bits());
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
        layout
    }

    /// The protocol's length, if its `length` statements are constant and stand in no branch or
    /// definition. `sets_length` says whether a statement has one inside it.
    pub fn constant_length(
        &mut self,
        protocol: &Protocol,
        layout: &mut Layout,
        sets_length: impl Fn(&Statement) -> bool,
    ) -> Option<Bytes> {
        let mut length = Some(layout.size);
        for statement in &protocol.statements {
            let StatementKind::Length(expr) = &statement.kind else {
                if sets_length(statement) {
                    length = None;
                }
                continue;
            };
            let reads_field =
                Uses::of_expr(expr).values.iter().any(|name| layout.fields.contains_key(name));
            // Errors here are for the layers to report, as they know the other names.
            let constant = Checker::new(self.constants).constant(expr);
            let (Some(Constant::Number(value, _)), false) = (constant, reads_field) else {
                return None;
            };
            if value < layout.size.0.into() && !layout.broken {
                self.findings.push(too_short(&value, layout.size, expr.span.into()));
                layout.broken = true;
            }
            length = length.and(value.to_u32().map(Bytes));
        }
        length
    }
}
