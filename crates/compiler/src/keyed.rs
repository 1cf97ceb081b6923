//! Finds `if`s in sequence that are really one table:
//!
//! ```text
//! if (h.port == 22) … endif
//! if (h.port == 80 || h.port == 8080) … endif
//! ```
//!
//! They test one field for different values, so no packet enters two. Taken one by one, each would be
//! tried on every outcome of those before it, and the work would grow as the square of their number.
//!
//! What is found here is only a hint. Lowering's tables are proved, and the proof checks for itself
//! that the conditions exclude each other.

use num_bigint::BigInt;
use p3_tables::Bits;
use rustc_hash::FxHashSet;

use crate::typed::{Action, Arm, Atom, Comparator, Condition, InstanceId, Statement, Step, Value};

/// Fewer `if`s than this are quick enough as they are.
const WORTHWHILE: usize = 32;

/// Bits that no statement can change.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Key {
    /// `None` for a register of the previous layer.
    instance: Option<InstanceId>,
    offset: Bits,
    width: Bits,
    /// The lowest bit and the width of the part that is tested.
    slice: Option<(Bits, Bits)>,
}

/// Cuts `statements` into pieces: single statements, and long runs of such `if`s.
pub(crate) fn pieces(mut statements: &[Statement]) -> impl Iterator<Item = &[Statement]> {
    // The statements that are left of a run that was too short.
    let mut singles = 0;
    std::iter::from_fn(move || {
        if singles == 0 {
            match run_length(statements) {
                long @ WORTHWHILE.. => return statements.split_off(..long),
                short => singles = short.max(1),
            }
        }
        singles -= 1;
        statements.split_off(..1)
    })
}

/// The arms of `statement`, if it is an `if`.
pub(crate) fn arms(statement: &Statement) -> &[Arm] {
    if let Action::If(arms) = &statement.action { arms } else { &[] }
}

/// How many of the first `statements` are `if`s on one key, with no value in common.
fn run_length(statements: &[Statement]) -> usize {
    if statements.len() < WORTHWHILE {
        return 0;
    }
    let (mut first_key, mut seen) = (None, FxHashSet::default());
    let mut is_new = |(key, value)| *first_key.get_or_insert(key) == key && seen.insert(value);
    let belongs = |statement| {
        let arms = arms(statement);
        let conditions = arms.iter().flat_map(|arm| match &arm.condition {
            Condition::Any(alternatives) => alternatives,
            single => std::slice::from_ref(single),
        });
        !arms.is_empty() && conditions.map(equality).all(|test| test.is_some_and(&mut is_new))
    };
    statements.iter().map(belongs).take_while(|belongs| *belongs).count()
}

/// The two sides, if `condition` is `KEY == CONSTANT`.
fn equality(condition: &Condition) -> Option<(Key, &BigInt)> {
    let Condition::Compare(comparison) = condition else { return None };
    match (comparison.operator, &comparison.right.atom, comparison.right.steps.as_slice()) {
        (Comparator::Equal, Atom::Constant(value), []) => Some((key(&comparison.left)?, value)),
        _ => None,
    }
}

fn key(value: &Value) -> Option<Key> {
    let slice = match value.steps.as_slice() {
        [] => None,
        &[Step::Slice { low, width }] => Some((low, width)),
        _ => return None,
    };
    match value.atom {
        Atom::Field { instance, offset, width } => {
            Some(Key { instance: Some(instance), offset, width, slice })
        }
        Atom::Previous(bits) => {
            Some(Key { instance: None, offset: bits.offset, width: bits.width, slice })
        }
        Atom::Constant(_) | Atom::Own(_) | Atom::Length(_) => None,
    }
}
