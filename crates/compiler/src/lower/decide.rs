//! Turns conditions into ordered lists of cubes, in which the first match gives the result.
//!
//! Each list is made for the inputs of one cube, `within`, and ends with a row for all of that
//! cube. So every input gets a result, and a row of one list can be replaced by a whole list made
//! for it. That is how `&&`, `||` and `elseif` are built from single comparisons.
//!
//! For a field `x` of four bits, `x < 6` is `00**` true, `010*` true, `****` false. `not` keeps the
//! cubes and swaps the results.

use std::cmp::Ordering;

use num_bigint::BigInt;
use num_integer::Integer;
use num_traits::{Signed, Zero};
use p3_tables::limits;

use super::Lowered;
use super::cube::{Cube, Rows};
use super::run::{Run, SymbolicCell};
use super::symbolic::{Bit, Refusal, Symbol};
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

/// A condition's result: that of the first cube that an input matches.
type Decision = Vec<(Cube, bool)>;

/// Conditions that are tested in order until one comes out as `stop`. That is true for the arms of
/// an `if` and for `||`, and false for `&&`.
pub(super) struct Cascade<'c, F> {
    /// The condition at a place, or `None` past the last.
    pub conditions: &'c dyn Fn(usize) -> Option<&'c Condition>,
    pub stop: bool,
    /// The result whose cubes [`Style::Taken`] lists.
    pub listed: bool,
    /// Names the outcome for the condition at a place, or for none.
    pub label: F,
    /// What to blame for too many rows.
    pub site: Site,
}

/// How far the inputs of one cube have come through a [`Cascade`].
enum Progress {
    /// The condition at this place is the next to test, if there is one.
    Try(usize),
    /// The condition at this place ended the cascade.
    StoppedAt(usize),
}

impl Run<'_> {
    /// Splits `within` into ordered cubes, each labelled by the condition that ends the cascade for
    /// it. Fails if the list grows too long.
    pub fn cascade<T: PartialEq>(
        &mut self,
        cascade: Cascade<'_, impl Fn(Option<usize>) -> T>,
        within: Cube,
        state: &SymbolicCell<'_>,
    ) -> Lowered<Vec<(Cube, T)>> {
        let mut rows = Rows::new();
        // Depth first, so that rows come out in order.
        let mut open = vec![(within, Progress::Try(0))];
        while let Some((cube, progress)) = open.pop() {
            if rows.hides(&cube) {
                continue;
            }
            match progress {
                Progress::StoppedAt(place) => rows.push(cube, (cascade.label)(Some(place))),
                Progress::Try(place) => match (cascade.conditions)(place) {
                    None => rows.push(cube, (cascade.label)(None)),
                    Some(condition) => {
                        let parts =
                            self.decide(condition, cube, cascade.listed, state, cascade.site)?;
                        open.extend(parts.into_iter().rev().map(|(cube, result)| {
                            if result == cascade.stop {
                                (cube, Progress::StoppedAt(place))
                            } else {
                                (cube, Progress::Try(place + 1))
                            }
                        }));
                    }
                },
            }
            if rows.len() > UNTIDY_ROWS {
                return Err(self.too_many_rows(cascade.site));
            }
        }
        Ok(rows.finish(T::eq))
    }

    /// Splits `within` by the result of `condition`. `listed` is the result to spell out in cubes
    /// where there is a choice. A comparison that tables cannot hold is recorded as refused and
    /// taken as true, so that errors in its branch are found too. Fails if the list grows too long.
    fn decide(
        &mut self,
        condition: &Condition,
        within: Cube,
        listed: bool,
        state: &SymbolicCell<'_>,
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

    /// Splits `within` by one comparison, which is false if it names an absent instance. Fails
    /// unless it comes down to input bits against a constant.
    fn compare(
        &mut self,
        comparison: &Comparison,
        within: &Cube,
        listed: bool,
        state: &SymbolicCell<'_>,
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
            Restated::Wire(wire, order, bound) => (wire, order, bound),
            Restated::Always(holds) => return Ok(vec![(within.clone(), holds != negated)]),
        };
        wire.iter().try_for_each(|bit| bit.readable())?;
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

/// A comparison in a form that a table can test.
enum Restated {
    /// True where comparing the wire with the constant gives this ordering.
    Wire(Vec<Bit>, Ordering, BigInt),
    /// The same result for every input.
    Always(bool),
}

/// Restates a comparison of two `sides` with a wire on the left and a constant on the right, so
/// `ihl * 4 > 20` becomes `ihl > 5`. Fails if the sides' difference is not a multiple of one wire
/// plus a constant, or needs the result of `lg` or `eq`.
fn against_constant(sides: (Symbol, Symbol), order: Ordering) -> Result<Restated, Refusal> {
    let difference = match sides {
        (Symbol::Wire(wire), Symbol::Constant(bound)) => {
            return Ok(Restated::Wire(wire, order, bound));
        }
        (Symbol::Constant(bound), Symbol::Wire(wire)) => {
            return Ok(Restated::Wire(wire, order.reverse(), bound));
        }
        (left, right) => left.into_linear()?.plus(right.into_linear()?.times(&(-1).into())),
    };
    if let Some(value) = difference.as_constant() {
        return Ok(Restated::Always(value.cmp(&BigInt::ZERO) == order));
    }
    let (factor, wire) = difference.as_scaled_wire().ok_or(TWO_SIDES)?;
    let order = if factor.is_negative() { order.reverse() } else { order };
    let (floor, remainder) = (-difference.constant).div_mod_floor(&factor);
    Ok(match order {
        Ordering::Equal if !remainder.is_zero() => Restated::Always(false),
        Ordering::Less if !remainder.is_zero() => Restated::Wire(wire, order, floor + 1),
        _ => Restated::Wire(wire, order, floor),
    })
}

/// The cubes inside `within` where comparing `wire` with `bound` gives `order`. No two of them
/// meet.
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
        p3_budget::checkpoint();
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
