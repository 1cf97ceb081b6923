//! Which of some conditions is the first to hold.
//!
//! A condition is first if it holds and no earlier one does. Only the earlier ones that can hold
//! along with it are named, so a list of distinct keys costs no gates and has one form in any order.

use std::hash::{Hash, Hasher};

use rustc_hash::{FxHashMap, FxHasher};

use crate::{Bit, Circuit};

/// Conjunctions that ask about further sets of bits are taken to meet every other.
const SHAPES: usize = 64;

/// The conjunctions that ask about one set of bits.
#[derive(Default)]
struct Group {
    shape: Vec<Bit>,
    members: Vec<Bit>,
    /// How each group sees this one.
    views: Vec<Option<View>>,
}

/// A group's members, by what they demand of the bits that another group asks about too.
struct View {
    common: Vec<Bit>,
    seen: usize,
    /// Whether any such member holds. Where hashes collide, more is named than need be.
    any: FxHashMap<u64, Bit>,
}

impl View {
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
        let mut groups = vec![Group::default()];
        let first = |&condition: &Bit| {
            let opposite = !condition;
            let parts = self.conjuncts(&opposite);
            if parts.len() < 2 || parts.iter().any(|&part| self.conjuncts(&!part).len() < 2) {
                return self.after(condition, &mut groups);
            }
            // A disjunction of conjunctions is that many conditions.
            let mut parts = parts.to_vec();
            parts.iter_mut().for_each(|part| *part = self.after(!*part, &mut groups));
            self.any(parts)
        };
        conditions.iter().map(first).collect()
    }

    /// Whether `condition` holds and no member of `groups`, which it then joins.
    fn after(&mut self, condition: Bit, groups: &mut Vec<Group>) -> Bit {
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
        let mut unless = Vec::new();
        for other in 0..groups.len() {
            if groups[other].members.is_empty() {
                continue;
            }
            if groups[other].views.get(own).is_none_or(Option::is_none) {
                let mut common = groups[own].shape.clone();
                common.retain(|bit| groups[other].shape.binary_search(bit).is_ok());
                let views = &mut groups[other].views;
                views.resize_with(views.len().max(own + 1), || None);
                views[own] = Some(View { common, seen: 0, any: FxHashMap::default() });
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
        match unless.as_slice() {
            [] => condition,
            _ if unless.contains(&condition) => Bit::FALSE,
            _ => self.all(unless.into_iter().map(|bit: Bit| !bit).chain([condition])),
        }
    }
}
