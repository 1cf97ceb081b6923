//! Conditions to ordered lists of cubes.
//!
//! Each list is made for the inputs of one cube, and ends with a row for all of that cube.

use std::cmp::Ordering;

use num_bigint::BigInt;
use num_integer::Integer;
use num_traits::{Signed, Zero};
use p3_tables::limits;

use super::Lowered;
use super::cube::{Cube, Rows};
use super::run::{Run, State};
use super::symbolic::{Bit, FLAG_READ, Refusal, Symbol};
use crate::finding::Site;
use crate::typed::{Comparator, Comparison, Condition};

/// A comparison can list the cubes where it holds, or those where it does not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    /// List those that lead into the branch, so that later branches need not be repeated.
    Taken,
    /// List whichever are fewer.
    Fewest,
}

/// A list may run this long before it is tidied.
const UNTIDY_ROWS: usize = 2 * limits::ROWS;

const TWO_SIDES: Refusal = Refusal(
    "a branch table compares one value with a constant, and this compares two that vary",
    "write the result to a register with `lg` or `eq`, and test that in the next layer",
);

type Decision = Vec<(Cube, bool)>;

/// Which of some conditions is the first to come out as `stop`.
pub(super) struct Cascade<'c, F> {
    pub conditions: &'c dyn Fn(usize) -> Option<&'c Condition>,
    pub stop: bool,
    /// The result whose cubes [`Style::Taken`] lists.
    pub listed: bool,
    /// Names the outcome for the condition at a place, or for none.
    pub label: F,
    /// What to blame for too many rows.
    pub site: Site,
}

impl Run<'_> {
    pub fn cascade<T: PartialEq>(
        &mut self,
        cascade: Cascade<'_, impl Fn(Option<usize>) -> T>,
        within: Cube,
        state: &State<'_>,
    ) -> Lowered<Vec<(Cube, T)>> {
        let mut rows = Rows::new();
        // Depth first, so that rows come out in order. `Err` holds the next condition to try.
        let mut open: Vec<(Cube, Result<usize, usize>)> = vec![(within, Err(0))];
        while let Some((cube, progress)) = open.pop() {
            if rows.hides(&cube) {
                continue;
            }
            match progress.map_err(|next| (next, (cascade.conditions)(next))) {
                Ok(place) => rows.push(cube, (cascade.label)(Some(place))),
                Err((_, None)) => rows.push(cube, (cascade.label)(None)),
                Err((place, Some(condition))) => {
                    let parts =
                        self.decide(condition, cube, cascade.listed, state, cascade.site)?;
                    let progress =
                        |result| if result == cascade.stop { Ok(place) } else { Err(place + 1) };
                    open.extend(
                        parts.into_iter().rev().map(|(cube, result)| (cube, progress(result))),
                    );
                }
            }
            if rows.len() > UNTIDY_ROWS {
                return Err(self.too_many_rows(cascade.site));
            }
        }
        Ok(rows.finish(T::eq))
    }

    fn decide(
        &mut self,
        condition: &Condition,
        within: Cube,
        listed: bool,
        state: &State<'_>,
        site: Site,
    ) -> Lowered<Decision> {
        let (parts, stop) = match condition {
            Condition::Constant(holds) => return Ok(vec![(within, *holds)]),
            Condition::Present(instance) => return Ok(vec![(within, self.is_present(*instance))]),
            Condition::Compare(comparison) => {
                return Ok(self.compare(comparison, &within, listed, state).unwrap_or_else(
                    |refusal| {
                        self.refuse(comparison.site, refusal);
                        vec![(within, true)]
                    },
                ));
            }
            Condition::Not(inner) => {
                let decision = self.decide(inner, within, !listed, state, site)?;
                return Ok(decision.into_iter().map(|(cube, holds)| (cube, !holds)).collect());
            }
            Condition::All(parts) => (parts, false),
            Condition::Any(parts) => (parts, true),
        };
        // In `a != 1 && b == 2`, the row for `a == 1` would repeat all later branches beneath it.
        // With `b == 2` tested first, few of them are left to repeat.
        let mut parts: Vec<&Condition> = parts.iter().collect();
        parts.sort_by_key(|part| stop != listed && lists_its_opposite(part, listed));
        let label = |stopped: Option<usize>| stopped.is_some() == stop;
        self.cascade(
            Cascade { conditions: &|place| parts.get(place).copied(), stop, listed, label, site },
            within,
            state,
        )
    }

    fn compare(
        &mut self,
        comparison: &Comparison,
        within: &Cube,
        listed: bool,
        state: &State<'_>,
    ) -> Result<Decision, Refusal> {
        if self.names_absent(&comparison.left) || self.names_absent(&comparison.right) {
            return Ok(vec![(within.clone(), false)]);
        }
        // The comparison is `left order right`, or with `negated` its opposite.
        let (order, negated) = match comparison.operator {
            Comparator::Equal => (Ordering::Equal, false),
            Comparator::Unequal => (Ordering::Equal, true),
            Comparator::Less => (Ordering::Less, false),
            Comparator::GreaterOrEqual => (Ordering::Less, true),
            Comparator::Greater => (Ordering::Greater, false),
            Comparator::LessOrEqual => (Ordering::Greater, true),
        };
        let sides = (self.symbol(&comparison.left, state)?, self.symbol(&comparison.right, state)?);
        let (wire, order, bound) = match against_constant(sides, order)? {
            Ok(normal) => normal,
            Err(holds) => return Ok(vec![(within.clone(), holds != negated)]),
        };
        if wire.iter().any(|bit| matches!(bit, Bit::Flag(_))) {
            return Err(FLAG_READ);
        }
        let holding = || (cubes(&wire, order, &bound, within), !negated);
        let failing = || match order {
            Ordering::Less => (cubes(&wire, Ordering::Greater, &(&bound - 1), within), negated),
            Ordering::Greater => (cubes(&wire, Ordering::Less, &(&bound + 1), within), negated),
            Ordering::Equal => (cubes(&wire, order, &(1 - &bound), within), negated),
        };
        self.style_matters |= order != Ordering::Equal;
        let single_bit = wire.len() == 1 && bound.bits() <= 1 && !bound.is_negative();
        let (cubes, result) = match self.style {
            _ if order == Ordering::Equal && !single_bit => holding(),
            Style::Taken if listed != negated => holding(),
            Style::Taken => failing(),
            Style::Fewest => std::cmp::min_by_key(holding(), failing(), |(cubes, result)| {
                (cubes.len(), *result == listed)
            }),
        };
        let complete = cubes.last() == Some(within);
        let rest = (!complete).then(|| (within.clone(), !result));
        Ok(cubes.into_iter().map(|cube| (cube, result)).chain(rest).collect())
    }
}

/// Whether `condition` can give cubes only for where it does not come out as `listed`.
fn lists_its_opposite(condition: &Condition, listed: bool) -> bool {
    match condition {
        Condition::Not(inner) => lists_its_opposite(inner, !listed),
        Condition::Compare(comparison) => {
            comparison.operator == if listed { Comparator::Unequal } else { Comparator::Equal }
        }
        _ => false,
    }
}

/// `wire order bound`.
type Normal = (Vec<Bit>, Ordering, BigInt);

/// Restates `left order right` with a wire on the left, or gives its result if it has no inputs.
fn against_constant(
    sides: (Symbol, Symbol),
    order: Ordering,
) -> Result<Result<Normal, bool>, Refusal> {
    let difference = match sides {
        (Symbol::Wire(wire), Symbol::Constant(bound)) => return Ok(Ok((wire, order, bound))),
        (Symbol::Constant(bound), Symbol::Wire(wire)) => {
            return Ok(Ok((wire, order.reverse(), bound)));
        }
        (left, right) => left.into_linear()?.plus(right.into_linear()?.times(&(-1).into())),
    };
    if let Some(value) = difference.as_constant() {
        return Ok(Err(value.cmp(&BigInt::ZERO) == order));
    }
    let (factor, wire) = difference.as_scaled_wire().ok_or(TWO_SIDES)?;
    let order = if factor.is_negative() { order.reverse() } else { order };
    let (floor, remainder) = (-difference.constant).div_mod_floor(&factor);
    Ok(match order {
        Ordering::Equal if !remainder.is_zero() => Err(false),
        Ordering::Less if !remainder.is_zero() => Ok((wire, order, floor + 1)),
        _ => Ok((wire, order, floor)),
    })
}

/// The cubes inside `within` where `wire order bound` holds.
fn cubes(wire: &[Bit], order: Ordering, bound: &BigInt, within: &Cube) -> Vec<Cube> {
    if bound.is_negative() || bound.bits() > wire.len() as u64 {
        let always = if bound.is_negative() { Ordering::Greater } else { Ordering::Less };
        return if order == always { vec![within.clone()] } else { Vec::new() };
    }
    let fix = |cube: &mut Cube, bit: Bit, set: bool| match bit {
        Bit::Input(input) => cube.fix(input, set),
        constant => constant == set.into(),
    };
    // From the top, the first bit that differs from the bound's decides the order.
    let (mut cubes, mut prefix) = (Vec::new(), within.clone());
    for (place, &bit) in wire.iter().enumerate().rev() {
        let set = bound.bit(place as u64);
        if (!set).cmp(&set) == order {
            let mut cube = prefix.clone();
            if fix(&mut cube, bit, !set) {
                cubes.push(cube);
            }
        }
        if !fix(&mut prefix, bit, set) {
            return cubes;
        }
    }
    cubes.extend((order == Ordering::Equal).then_some(prefix));
    cubes
}
