//! The reference interpreter: the language's meaning, written to be read rather than to be fast.
//! It walks the typed tree, and every engine is tested against it.

use num_bigint::{BigInt, Sign};
use num_integer::Integer;
use num_traits::{One, ToPrimitive, Zero};
use p3_tables::model::{Bypass, Cell, HeadIndex, Register, Relation, Target};
use p3_tables::{Bits, Bytes, Parsed, ParsedLayer, RegisterValue, Setup, SetupError, Status};

use crate::syntax::ast::Name;
use crate::typed::{
    Action, Arithmetic, Atom, Comparator, Comparison, Condition, Instance, InstanceId, Layer,
    Statement, Step, Value,
};

/// A whole spec's typed tree.
#[derive(Debug)]
pub struct Program {
    pub(crate) protocols: Vec<String>,
    pub(crate) inputs: Vec<Register>,
    pub(crate) layers: Vec<(String, Layer)>,
}

impl Program {
    /// An interpreter that starts each packet as `setup` says.
    pub fn interpreter(&self, setup: &Setup) -> Result<Interpreter<'_>, SetupError> {
        let words = setup.resolve(&self.protocols, &self.inputs)?;
        let inputs = words.iter().rev().fold(BigInt::ZERO, |sum, &word| (sum << 64) + word);
        let entry = self.layers.iter().find_map(|(_, layer)| layer.instances.first());
        let start = setup.start.as_deref().or(entry.map(|head| head.protocol.as_str()));
        Ok(Interpreter { program: self, start: start.map(Name::from), inputs })
    }
}

/// Parses packets by walking a [`Program`].
#[derive(Debug)]
pub struct Interpreter<'a> {
    program: &'a Program,
    start: Option<Name>,
    inputs: BigInt,
}

impl Interpreter<'_> {
    /// Parses one packet.
    pub fn parse(&self, packet: &[u8]) -> Parsed {
        let mut parsed = Parsed::new(Status::Ok, Bytes(0), None);
        let mut header = self.start.as_ref();
        let mut previous = self.inputs.clone();
        let mut skip = false;
        // The packet, less what lies past an `end`.
        let mut datagram = packet;
        for (name, layer) in &self.program.layers {
            let registers = std::mem::take(&mut previous);
            let Some(protocol) = header else { break };
            if std::mem::take(&mut skip) {
                continue;
            }
            let takes =
                |head: &crate::typed::Head| layer.instance(head.instance).protocol == *protocol;
            let Some(head) = layer.heads.iter().position(takes) else { continue };
            let mut run = Run::new(layer, head, &datagram[parsed.offset.get()..], registers);
            let length = match run.layer() {
                Ok(length) => length,
                Err(status) => {
                    (parsed.status, parsed.reason) = (status, run.reason.map(Name::to_string));
                    break;
                }
            };
            let mut record = ParsedLayer::new(name, protocol.as_str(), parsed.offset, length);
            for cell in Cell::ALL {
                let file = &run.files[cell.index()];
                record.registers.extend(layer.cells[cell.index()].registers.iter().map(
                    |register| {
                        let value = bits_of(file, register.bits);
                        (register.name.clone(), RegisterValue::from_words(value.iter_u64_digits()))
                    },
                ));
                previous |= file << cell.base(layer.register_file).0;
            }
            parsed.layers.push(record);
            let end = run.end.and_then(|end| (end + parsed.offset.0).to_usize());
            datagram = end.and_then(|end| datagram.get(..end)).unwrap_or(datagram);
            parsed.offset = parsed.offset + length;
            header = run.next_header;
            match run.bypass {
                Bypass::None => {}
                Bypass::Next => skip = true,
                Bypass::All => break,
            }
        }
        parsed.next_header = header.map(Name::to_string);
        parsed
    }
}

fn ones(width: Bits) -> BigInt {
    (BigInt::one() << width.0) - 1
}

fn bits_of(value: &BigInt, bits: Target) -> BigInt {
    (value >> bits.offset.0) & ones(bits.width)
}

/// One layer at work on one header.
struct Run<'a, 'p> {
    layer: &'a Layer,
    head: HeadIndex,
    /// From the layer's first byte to the packet's end.
    packet: &'p [u8],
    previous: BigInt,
    cell: Cell,
    files: [BigInt; 3],
    head_length: BigInt,
    layer_length: Option<BigInt>,
    end: Option<BigInt>,
    /// Set by the first `reject`.
    reason: Option<&'a Name>,
    next_header: Option<&'a Name>,
    bypass: Bypass,
}

impl<'a, 'p> Run<'a, 'p> {
    fn new(layer: &'a Layer, head: usize, packet: &'p [u8], previous: BigInt) -> Self {
        Self {
            layer,
            head: HeadIndex(head as u16),
            packet,
            previous,
            cell: Cell::A,
            files: Default::default(),
            head_length: layer.instance(layer.heads[head].instance).size.0.into(),
            layer_length: None,
            end: None,
            reason: None,
            next_header: None,
            bypass: Bypass::None,
        }
    }

    /// Runs the cells, and gives the layer's length or the status that stops the parse.
    fn layer(&mut self) -> Result<Bytes, Status> {
        let head = &self.layer.heads[self.head.get()];
        let size = self.layer.instance(head.instance).size;
        if self.packet.len() < size.get() {
            return Err(Status::Truncated);
        }
        self.statements(&head.statements);
        for cell in Cell::ALL {
            self.cell = cell;
            self.statements(&self.layer.cells[cell.index()].statements);
        }
        let length = self.layer_length.as_ref().unwrap_or(&self.head_length);
        if self.reason.is_some() {
            return Err(Status::Rejected);
        }
        let ends_early = self.end.as_ref().is_some_and(|end| end < length);
        if self.head_length < size.0.into() || length.sign() == Sign::Minus || ends_early {
            return Err(Status::Malformed);
        }
        let length = length.to_u32().map(Bytes);
        length.filter(|length| length.get() <= self.packet.len()).ok_or(Status::Truncated)
    }

    fn statements(&mut self, statements: &'a [Statement]) {
        for statement in statements {
            self.action(&statement.action);
        }
    }

    /// `None` if the statement names an absent instance, and was skipped.
    fn action(&mut self, action: &'a Action) -> Option<()> {
        match action {
            Action::If(arms) => {
                if let Some(arm) = arms.iter().find(|arm| self.holds(&arm.condition)) {
                    self.statements(&arm.body);
                }
            }
            Action::NextHeader(name) => self.next_header = Some(name),
            Action::HeadLength(value) => self.head_length = self.value(value)?,
            Action::LayerLength(value) => self.layer_length = Some(self.value(value)?),
            Action::End(value) => self.end = Some(self.value(value)?),
            Action::Reject(reason) => self.reason = self.reason.or(Some(reason)),
            Action::Bypass(bypass) => self.bypass = *bypass,
            Action::Write(targets, value) => {
                let value = self.value(value)?;
                let mut offset = targets.iter().fold(Bits(0), |sum, target| sum + target.width);
                for &target in targets {
                    offset = offset - target.width;
                    self.write(target, bits_of(&value, Target { offset, ..target }));
                }
            }
            Action::Compare(relation, target, sides) => {
                let (left, right) = (self.value(&sides[0])?, self.value(&sides[1])?);
                let holds = match relation {
                    Relation::Greater => left > right,
                    Relation::Equal => left == right,
                };
                self.write(*target, u8::from(holds).into());
            }
        }
        Some(())
    }

    fn write(&mut self, target: Target, value: BigInt) {
        let file = &mut self.files[self.cell.index()];
        *file ^= (bits_of(file, target) ^ value) << target.offset.0;
    }

    fn holds(&self, condition: &Condition) -> bool {
        match condition {
            Condition::Constant(holds) => *holds,
            Condition::Present(instance) => self.present(*instance).is_some(),
            Condition::Compare(comparison) => self.compare(comparison).unwrap_or(false),
            Condition::Not(inner) => !self.holds(inner),
            Condition::All(parts) => parts.iter().all(|part| self.holds(part)),
            Condition::Any(parts) => parts.iter().any(|part| self.holds(part)),
        }
    }

    fn compare(&self, comparison: &Comparison) -> Option<bool> {
        let (left, right) = (self.value(&comparison.left)?, self.value(&comparison.right)?);
        Some(match comparison.operator {
            Comparator::Equal => left == right,
            Comparator::Unequal => left != right,
            Comparator::Less => left < right,
            Comparator::LessOrEqual => left <= right,
            Comparator::Greater => left > right,
            Comparator::GreaterOrEqual => left >= right,
        })
    }

    fn present(&self, id: InstanceId) -> Option<&Instance> {
        Some(self.layer.instance(id)).filter(|instance| instance.head == self.head)
    }

    /// `None` if the value names an absent instance.
    fn value(&self, value: &Value) -> Option<BigInt> {
        value.steps.iter().try_fold(self.atom(&value.atom)?, |left, step| self.step(left, step))
    }

    fn atom(&self, atom: &Atom) -> Option<BigInt> {
        Some(match *atom {
            Atom::Constant(ref value) => value.clone(),
            Atom::Field { instance, offset, width } => {
                let first = self.present(instance)?.offset.bits() + offset;
                let end = (first + width).bytes_up();
                let bytes: Vec<u8> = (first.get() / 8..end.get())
                    .map(|at| self.packet.get(at).copied().unwrap_or(0))
                    .collect();
                let bits = Target { offset: end.bits() - first - width, width };
                bits_of(&BigInt::from_bytes_be(Sign::Plus, &bytes), bits)
            }
            Atom::Own(bits) => bits_of(&self.files[self.cell.index()], bits),
            Atom::Previous(bits) => bits_of(&self.previous, bits),
            Atom::Length(id) if id == self.layer.heads[self.head.get()].instance => {
                self.head_length.clone()
            }
            Atom::Length(id) => self.present(id)?.length.0.into(),
        })
    }

    fn step(&self, left: BigInt, step: &Step) -> Option<BigInt> {
        Some(match step {
            &Step::Slice { low, width } => bits_of(&left, Target { offset: low, width }),
            Step::Join(low, width) => (left << width.0) | self.value(low)?,
            Step::And(mask) => left & mask,
            Step::Or(mask) => left | mask,
            Step::ShiftLeft { by, keep: None } => left << by.0,
            Step::ShiftLeft { by, keep: Some(width) } => (left << by.0) & ones(*width),
            Step::ShiftRight(by) => left >> by.0,
            Step::Arithmetic(operator, right) => {
                let right = self.value(right)?;
                match operator {
                    Arithmetic::Add => left + right,
                    Arithmetic::Subtract => left - right,
                    Arithmetic::Multiply => left * right,
                    // No spec that compiles divides by zero.
                    _ if right.is_zero() => right,
                    Arithmetic::Divide => left.div_floor(&right),
                    Arithmetic::Remainder => left.mod_floor(&right),
                }
            }
        })
    }
}
