//! Turns the conditions of `--assume` into one bit of the circuit, which holds for the packets that
//! are to be compared. `p3-query` reads them.
//!
//! A value becomes a list of *cases*, at most one of which applies to a packet. `src` has one for
//! IPv4 and one for IPv6 in each layer, and a packet with no IP meets none.

use p3_compiler::SourceFile;
use p3_engine::Datum;
use p3_logic::{Bit, Inputs, Word, constant};
use p3_query::condition::{self, Condition, ConditionError, Value};
use p3_query::names::{Fact, Gives, Meaning, Place};
use p3_query::{Names, Scope};
use p3_tables::{Bytes, Format, RegisterValue, Release};

use crate::DiffError;
use crate::pipeline::{LayerInputs, Parse};
use crate::search::Search;

/// No packet is longer.
const LONGEST_PACKET: u64 = 1 << 32;

pub(crate) struct Assumption(Condition);

impl Assumption {
    pub fn new(texts: &[String], old: &Release, source: &[SourceFile]) -> Result<Self, DiffError> {
        let source = if texts.is_empty() { &[] } else { source };
        let header_fields = &p3_compiler::header_fields(old, source);
        let names = Names { release: old, header_fields, scope: Scope::Proof };
        let read = |text: &String| {
            let (condition, unknown) = condition::read(text, Some(names))?;
            unknown.into_iter().next().map_or(Ok(condition), Err)
        };
        let all: Result<_, _> = texts.iter().map(read).collect();
        all.map(|all| Self(Condition::All(all))).map_err(
            |ConditionError { condition, column, why }| DiffError::Assumption {
                condition,
                column,
                why,
            },
        )
    }

    /// How much longer a packet may have to be for the condition to tell it from shorter ones.
    pub fn telling_length(&self) -> u64 {
        telling_length(&self.0)
    }

    pub fn holds(&self, search: &mut Search, parse: &Parse<'_>) -> Bit {
        Builder { search, parse }.holds(&self.0)
    }
}

/// The value of what `meaning` names, which is 0 for a packet that does not have it.
pub(crate) fn value_of(search: &mut Search, parse: &Parse<'_>, meaning: &Meaning) -> Word {
    Builder { search, parse }.merged(&Value::Named(meaning.clone())).1
}

fn telling_length(condition: &Condition) -> u64 {
    // What `value` needs when it is compared with `bound`, or with something that is no constant.
    fn of_value(value: &Value, bound: Option<&RegisterValue>) -> u64 {
        match value {
            Value::Named(Meaning::Fact(Fact::Length)) => {
                let bound = bound.and_then(RegisterValue::to_u128);
                bound.map_or(LONGEST_PACKET, |bound| bound.min(LONGEST_PACKET.into()) as u64)
            }
            Value::Bytes(segment) => segment.end().bytes_up().0.into(),
            Value::Slice { of, .. } => of_value(of, None),
            Value::Constant(_) | Value::Named(_) => 0,
        }
    }
    fn as_constant(value: &Value) -> Option<&RegisterValue> {
        if let Value::Constant(number) = value { Some(number) } else { None }
    }
    match condition {
        Condition::All(parts) | Condition::Any(parts) => {
            parts.iter().map(telling_length).max().unwrap_or(0)
        }
        Condition::Not(inner) => telling_length(inner),
        Condition::Compare(left, _, right) => {
            of_value(left, as_constant(right)).max(of_value(right, as_constant(left)))
        }
        Condition::Within(value, _, spans) => {
            of_value(value, spans.iter().map(|span| &span.high).max())
        }
        Condition::Has(_)
        | Condition::Status(_)
        | Condition::Reason(_)
        | Condition::NextHeader(_) => 0,
    }
}

/// One way in which a packet may have a value.
struct Case {
    applies: Bit,
    value: Word,
    format: Format,
}

struct Builder<'a> {
    search: &'a mut Search,
    parse: &'a Parse<'a>,
}

fn word(number: &RegisterValue) -> Word {
    constant(number.words().iter().copied())
}

impl Builder<'_> {
    fn holds(&mut self, condition: &Condition) -> Bit {
        let parse = self.parse;
        // The condition holds if any of these does.
        let ways: Word = match condition {
            Condition::All(parts) => {
                let parts: Word = parts.iter().map(|part| self.holds(part)).collect();
                return self.search.circuit.all(parts);
            }
            Condition::Not(inner) => return !self.holds(inner),
            Condition::Status(status) => {
                return parse.has_status(&mut self.search.circuit, *status);
            }
            Condition::Reason(reason) => return parse.is_rejected_for(reason),
            Condition::NextHeader(Some(header)) => return parse.pending(header),
            Condition::NextHeader(None) => {
                return !self.search.circuit.any(parse.header.values().copied());
            }
            Condition::Any(parts) => parts.iter().map(|part| self.holds(part)).collect(),
            Condition::Has(value) => self.cases(value).iter().map(|case| case.applies).collect(),
            Condition::Compare(left, orders, right) => {
                let ((here, left), (there, right)) = (self.merged(left), self.merged(right));
                let circuit = &mut self.search.circuit;
                let each = [
                    circuit.less(&left, &right),
                    circuit.equal(&left, &right),
                    circuit.less(&right, &left),
                ];
                let wanted = each.into_iter().zip(orders.0).filter(|(_, is_wanted)| *is_wanted);
                wanted.map(|(order, _)| circuit.all([here, there, order])).collect()
            }
            Condition::Within(value, is_inside, spans) => {
                let (cases, circuit) = (self.cases(value), &mut self.search.circuit);
                let of_case = |Case { applies, value, format }: &Case| {
                    let mut inside = Bit::FALSE;
                    for span in spans.iter().filter(|span| span.suits(*format)) {
                        let (low, high) = (word(&span.low), word(&span.high));
                        let here = if span.low == span.high {
                            circuit.equal(value, &low)
                        } else {
                            let outside = [circuit.less(value, &low), circuit.less(&high, value)];
                            !circuit.any(outside)
                        };
                        inside = circuit.or(inside, here);
                    }
                    circuit.and(*applies, inside.is(*is_inside))
                };
                cases.iter().map(of_case).collect()
            }
        };
        self.search.circuit.any(ways)
    }

    /// Whether the packet has `value`, and what it is.
    fn merged(&mut self, value: &Value) -> (Bit, Word) {
        let (mut cases, circuit) = (self.cases(value), &mut self.search.circuit);
        let width = cases.iter().map(|case| case.value.len()).max().unwrap_or(0);
        cases.iter_mut().for_each(|case| case.value.resize(width, Bit::FALSE));
        let words: Vec<_> = cases.iter().map(|case| (case.applies, &case.value[..])).collect();
        let value = circuit.select_word(&words, &vec![Bit::FALSE; width]);
        (circuit.any(cases.iter().map(|case| case.applies)), value)
    }

    fn cases(&mut self, value: &Value) -> Vec<Case> {
        let search = &mut *self.search;
        let always = match value {
            Value::Constant(number) => word(number),
            Value::Named(Meaning::Fact(Fact::Length)) => search.length.clone(),
            Value::Named(Meaning::Fact(Fact::Offset)) => {
                search.circuit.subtract(&search.length, &self.parse.rest)
            }
            // A proof's names have no other fact that is a number.
            Value::Named(Meaning::Fact(_)) => return Vec::new(),
            Value::Named(Meaning::Input(name, _)) => search.inputs[name].clone(),
            Value::Named(Meaning::Register(places)) => return self.last(places, false),
            Value::Named(Meaning::Last(places)) => return self.last(places, true),
            Value::Bytes(segment) => {
                let length = search.length.clone();
                let window = search.window(&length);
                let (circuit, reader) = search.reader(window, Bit::TRUE, Bytes(0), &length);
                LayerInputs(reader, &[]).read(circuit, *segment)
            }
            Value::Slice { of, low, width } => {
                let slice = |case: Case| Case {
                    value: case.value.into_iter().skip(low.get()).take(width.get()).collect(),
                    format: Format::Decimal,
                    ..case
                };
                return self.cases(of).into_iter().map(slice).collect();
            }
        };
        vec![Case { applies: Bit::TRUE, value: always, format: Format::Decimal }]
    }

    /// A case for each of `places`, which applies if the packet has it and none of the later ones.
    /// With `must_write`, a register that its layer leaves alone does not count.
    fn last(&mut self, places: &[Place], must_write: bool) -> Vec<Case> {
        let (mut cases, mut has_later) = (Vec::new(), Bit::FALSE);
        for place in places.iter().rev() {
            let pass = &self.parse.passes[place.layer];
            let Some(head) = pass.heads.iter().find(|head| head.index == place.head) else {
                continue;
            };
            let (has, value) = match &place.datum {
                Datum::Register(name) => {
                    let Some(register) = pass.register(name) else { continue };
                    let circuit = &mut self.search.circuit;
                    let counts =
                        if must_write { pass.writes(circuit, head, register) } else { Bit::TRUE };
                    (circuit.and(head.recorded, counts), head.value(register).to_vec())
                }
                Datum::RecordedRegister(name) => {
                    let Some(register) = pass.register(name) else { continue };
                    (head.recorded, head.value(register).to_vec())
                }
                Datum::RecordedPacket(segment) => {
                    let (circuit, reader) =
                        self.search.reader(pass.window, head.entered, head.head.size(), &pass.room);
                    (head.recorded, LayerInputs(reader, &[]).read(circuit, *segment))
                }
                Datum::Packet(segment) => {
                    let (circuit, reader) =
                        self.search.reader(pass.window, head.entered, Bytes(0), &pass.room);
                    (head.entered, LayerInputs(reader, &[]).read(circuit, *segment))
                }
                Datum::Recorded => (head.recorded, Word::new()),
                _ => (head.entered, Word::new()),
            };
            let applies = self.search.circuit.and(has, !has_later);
            has_later = self.search.circuit.or(has_later, has);
            let value = match &place.gives {
                Gives::Datum => value,
                Gives::Constant(number) => word(number),
                Gives::Length(width) => {
                    self.search.length.iter().copied().take(width.get()).collect()
                }
                Gives::Nothing => continue,
            };
            cases.push(Case { applies, value, format: place.shape.format });
        }
        cases
    }
}
