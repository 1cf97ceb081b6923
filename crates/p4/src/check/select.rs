//! `select`: its keys, and the values that each case takes.
//!
//! A key that is a struct or a list counts as its members. A case may come to several *alternatives*,
//! each with a pattern for every key: one for each member of a value set, and two for a signed range
//! that crosses 0, as `-2 .. 1` of an `int<8>` is `0 .. 1` and `254 .. 255`.

use num_bigint::BigInt;
use num_traits::Signed;
use p3_compiler::Code;
use p3_tables::Bits;

use super::statements::States;
use super::types::Type;
use super::values::{Value, not_constant, wrapped};
use super::{Checker, Meaning};
use crate::limits;
use crate::machine::{Case, Exit, Operand, Pattern, StepKind};
use crate::source::{Checked, Spot};
use crate::syntax::ast::{Expression, ExpressionKind, Ident, Keyset, KeysetKind};

type Alternatives = Vec<Vec<Pattern>>;

impl<'a> Checker<'a> {
    pub(super) fn select(
        &mut self,
        keys: &'a [Expression],
        cases: &'a [(Keyset, Ident)],
        states: &States<'_>,
        spot: Spot,
    ) -> Checked<()> {
        let keys = keys.iter().map(|key| Ok((None, self.value(key)?))).collect::<Checked<_>>()?;
        let all = Value::List(keys, false);
        let of = key_type(&all, spot)?;
        let (keys, from, mut made) = (self.convert(all, &of, spot)?, self.block, Vec::new());
        for (keyset, next) in cases {
            let alternatives = self.alternatives(keyset, &of)?;
            spot.at_most(made.len() + alternatives.len(), limits::CASES, "cases")?;
            self.block = self.machine.add_block();
            made.extend(alternatives.into_iter().map(|patterns| Case {
                patterns,
                next: self.block,
                spot: keyset.spot,
            }));
            self.go_to(next, states, StepKind::Case, keyset.spot)?;
        }
        let anything = vec![Pattern::ANY; keys.len()];
        if made.iter().all(|case| case.patterns != anything) {
            self.block = self.machine.add_block();
            made.push(Case { patterns: anything, next: self.block, spot });
            self.note_transition("reject".into(), StepKind::NoMatch, spot);
            self.reject(self.machine.error("NoMatch"), "no case matches", spot);
        }
        self.machine.blocks[from.0].exit = Exit::Select { keys, cases: made, spot };
        Ok(())
    }

    /// What `keyset` takes of a key of the type `of`.
    fn alternatives(&mut self, keyset: &'a Keyset, of: &Type) -> Checked<Alternatives> {
        let (spot, members) = (keyset.spot, members(of));
        let is_single =
            |keyset: &Keyset| !matches!(&keyset.kind, KeysetKind::Tuple(parts) if parts.len() == 1);
        match (&keyset.kind, members.as_deref()) {
            (KeysetKind::Any, _) => Ok(vec![vec![Pattern::ANY; of.slots()]]),
            (_, Some([only])) if is_single(keyset) => self.alternatives(keyset, only),
            (KeysetKind::Tuple(parts), Some(members)) if parts.len() == members.len() => {
                let mut all = vec![Vec::new()];
                for (part, of) in parts.iter().zip(members) {
                    let own = self.alternatives(part, of)?;
                    spot.at_most(all.len() * own.len(), limits::CASES, "cases")?;
                    all = all
                        .iter()
                        .flat_map(|before| own.iter().map(move |more| [&before[..], more].concat()))
                        .collect();
                }
                Ok(all)
            }
            (KeysetKind::Tuple(parts), _) if parts.len() == 1 => self.alternatives(&parts[0], of),
            (KeysetKind::Tuple(parts), _) => {
                let keys = members.map_or(1, |members| members.len());
                spot.fail(
                    Code::Type,
                    format!("this case has {} values for {keys} keys", parts.len()),
                )
            }
            (KeysetKind::Value(written), _) => match self.meaning(written)? {
                Meaning::ValueSet(name, size) => self.value_set(&name, size, of),
                meaning => {
                    let value = self.value_of(meaning, spot)?;
                    let exactly = |part| match part {
                        Operand::Constant(value, width) => Ok(Pattern::exactly(value, width)),
                        Operand::Slot(_) => not_constant(spot),
                    };
                    Ok(vec![
                        self.convert(value, of, spot)?
                            .into_iter()
                            .map(exactly)
                            .collect::<Checked<_>>()?,
                    ])
                }
            },
            (KeysetKind::Masked(value, mask), _) => {
                let ((value, width), (mask, _)) =
                    (self.bound_of(value, of)?, self.bound_of(mask, of)?);
                Ok(vec![vec![Pattern::Masked {
                    value: wrapped(&(value & &mask), width),
                    mask: wrapped(&mask, width),
                }]])
            }
            (KeysetKind::Range(low, high), _) => {
                let ((low, width), (high, _)) = (self.bound_of(low, of)?, self.bound_of(high, of)?);
                let spans = match low.is_negative() && !high.is_negative() {
                    true => vec![(BigInt::ZERO, high), (low, BigInt::from(-1))],
                    false => vec![(low, high)],
                };
                let spans = spans.into_iter().filter(|(low, high)| low <= high);
                Ok(spans
                    .map(|(low, high)| {
                        vec![Pattern::Range(wrapped(&low, width), wrapped(&high, width))]
                    })
                    .collect())
            }
        }
    }

    /// One side of a mask or of a range, as a number of the type `of`, and that type's width.
    fn bound_of(&mut self, written: &'a Expression, of: &Type) -> Checked<(BigInt, Bits)> {
        let value = self.value(written)?;
        let value = self.given_type(value, of, written.spot)?;
        let width = self.machine.width(&value.number(written.spot)?.1);
        value.as_integer().map_or_else(|| not_constant(written.spot), |value| Ok((value, width)))
    }

    /// The members that `--value-set` gives. If the flag stands twice for one set, the last counts.
    fn value_set(&mut self, name: &str, size: usize, of: &Type) -> Checked<Alternatives> {
        let (Some(given), mut all) =
            (self.members.iter().rfind(|given| given.set.name == name), Vec::new())
        else {
            return Ok(Vec::new());
        };
        if given.members.len() > size {
            return given.set.spot.fail(
                Code::BadFlags,
                format!("`{name}` holds {size} members, and this has {}", given.members.len()),
            );
        }
        for member in &given.members {
            if matches!(&member.kind, KeysetKind::Value(Expression { kind: ExpressionKind::Name(own), .. }) if own == name)
            {
                return member.spot.fail(Code::BadFlags, "a set cannot be its own member");
            }
            all.extend(self.within(Vec::new(), member.spot, |own| own.alternatives(member, of))?);
        }
        Ok(all)
    }
}

/// The types of the members of a key that has any.
fn members(of: &Type) -> Option<Vec<Type>> {
    let record = of.as_record(crate::syntax::ast::RecordKind::Struct)?;
    Some(record.fields.iter().map(|field| field.of.clone()).collect())
}

fn key_type(key: &Value, spot: Spot) -> Checked<Type> {
    match key {
        Value::Typed(Type::Varbit(_), _) => {
            spot.fail(Code::NoTable, "tables cannot select on a `varbit`")
        }
        Value::Typed(of, _) => Ok(of.clone()),
        Value::Int(value) => {
            Ok(Type::Bits { width: Bits(value.bits() as u32 + 64), is_signed: true })
        }
        Value::List(items, _) => items
            .iter()
            .map(|(_, item)| key_type(item, spot))
            .collect::<Checked<Vec<_>>>()
            .map(Type::tuple),
        other => spot.fail(Code::Type, format!("{} cannot be a key", other.describe())),
    }
}
