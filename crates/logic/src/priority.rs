//! Which of some conditions is the first to hold.
//!
//! A condition is first if it holds and no earlier one does. Only the earlier ones that can hold
//! along with it are named, so a list of distinct keys costs no gates and has one form in any order.
//!
//! For `x == 1`, `x == 2`, `y == 0`, the first two come back unchanged, and the third becomes `y ==
//! 0` and neither of the others. Naming too many earlier conditions is still right, only larger;
//! one is left out only if it demands the opposite of some bit.
//!
//! To avoid comparing every pair, conditions are grouped by their *shape*, the set of bits that
//! they test, and a group is indexed by the values of the bits that it shares with another.

use std::hash::{Hash, Hasher};

use rustc_hash::{FxHashMap, FxHasher};

use crate::{Bit, Circuit};

/// The most groups. A conjunction of any further shape is *loose*: it is compared one by one.
const SHAPES: usize = 64;
/// The most loose conjunctions. Any more join the first group, which is taken to meet everything.
const LOOSE: usize = 8192;

/// The conjunctions that ask about one set of bits.
#[derive(Default)]
struct Group {
    shape: Vec<Bit>,
    members: Vec<Bit>,
    /// This group's index for each other group, made when that group first needs it.
    views: Vec<Option<GroupIndex>>,
}

/// A group's members, by what they demand of the bits that another group asks about too.
struct GroupIndex {
    /// The bits that both groups test.
    common: Vec<Bit>,
    /// How many members are indexed so far.
    seen: usize,
    /// Whether any such member holds. Where hashes collide, more is named than need be.
    any: FxHashMap<u64, Bit>,
}

impl GroupIndex {
    /// A hash of the values that `conjuncts` demand of the common bits.
    fn key(&self, conjuncts: &[Bit]) -> u64 {
        let (mut hasher, mut common) = (FxHasher::default(), self.common.iter().peekable());
        for bit in conjuncts.iter().filter(|bit| common.next_if_eq(&&bit.plain()).is_some()) {
            bit.hash(&mut hasher);
        }
        hasher.finish()
    }
}

impl Circuit {
    /// For each condition, whether it is the first that holds.
    pub fn first_of(&mut self, conditions: &[Bit]) -> Vec<Bit> {
        // The first group asks about nothing.
        let (mut groups, mut loose) = (vec![Group::default()], Vec::new());
        let first = |&condition: &Bit| {
            let opposite = !condition;
            let parts = self.conjuncts(&opposite);
            if parts.len() < 2 || parts.iter().any(|&part| self.conjuncts(&!part).len() < 2) {
                return self.after(condition, &mut groups, &mut loose);
            }
            // A disjunction of conjunctions is that many conditions.
            let mut parts = parts.to_vec();
            parts.iter_mut().for_each(|part| *part = self.after(!*part, &mut groups, &mut loose));
            self.any(parts)
        };
        conditions.iter().map(first).collect()
    }

    /// Whether two conjunctions demand opposite values of some bit, and so cannot both hold.
    fn clash(&self, one: &Bit, other: &Bit) -> bool {
        let (mut ours, mut theirs) = (self.conjuncts(one), self.conjuncts(other));
        while let ([a, rest @ ..], [b, others @ ..]) = (ours, theirs) {
            match a.plain().cmp(&b.plain()) {
                std::cmp::Ordering::Equal if a != b => return true,
                std::cmp::Ordering::Greater => theirs = others,
                _ => ours = rest,
            }
        }
        false
    }

    /// The bit that says `condition` holds and none of those in `groups` and `loose` does. Adds
    /// `condition` to them, for the conditions that follow.
    fn after(&mut self, condition: Bit, groups: &mut Vec<Group>, loose: &mut Vec<Bit>) -> Bit {
        if condition == Bit::FALSE {
            return condition;
        }
        let shape = || self.conjuncts(&condition).iter().map(|bit| bit.plain());
        let own = match groups.iter().position(|group| shape().eq(group.shape.iter().copied())) {
            Some(own) => own,
            None if groups.len() >= SHAPES => 0,
            None => {
                groups.push(Group { shape: shape().collect(), ..Group::default() });
                groups.len() - 1
            }
        };
        let meets = |other: &Bit| !self.clash(&condition, other);
        let mut unless: Vec<Bit> = loose.iter().copied().filter(meets).collect();
        if own == 0 && shape().len() > 1 && loose.len() < LOOSE {
            unless.extend(groups.iter().flat_map(|group| &group.members).copied().filter(meets));
            loose.push(condition);
            return self.unless(condition, unless);
        }
        for other in 0..groups.len() {
            if groups[other].members.is_empty() {
                continue;
            }
            if groups[other].views.get(own).is_none_or(Option::is_none) {
                let mut common = groups[own].shape.clone();
                common.retain(|bit| groups[other].shape.binary_search(bit).is_ok());
                let views = &mut groups[other].views;
                views.resize_with(views.len().max(own + 1), || None);
                views[own] = Some(GroupIndex { common, seen: 0, any: FxHashMap::default() });
            }
            let Group { members, views, .. } = &mut groups[other];
            let Some(view) = &mut views[own] else { continue };
            for member in &members[std::mem::replace(&mut view.seen, members.len())..] {
                let any = view.any.entry(view.key(self.conjuncts(member))).or_insert(*member);
                *any = !self.gather([!*any, !*member], 0);
            }
            unless.extend(view.any.get(&view.key(self.conjuncts(&condition))));
        }
        groups[own].members.push(condition);
        self.unless(condition, unless)
    }

    /// The bit that says `condition` holds and none of `unless` does.
    fn unless(&mut self, condition: Bit, unless: Vec<Bit>) -> Bit {
        match unless.as_slice() {
            [] => condition,
            _ if unless.contains(&condition) => Bit::FALSE,
            _ => self.all(unless.into_iter().map(|bit: Bit| !bit).chain([condition])),
        }
    }
}
