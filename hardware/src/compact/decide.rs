//! A branch table as branches on 16 bits at a time.
//!
//! Take 16 bits that the first row tests. What each row asks of them is a case, and behind that case only
//! the rows that agree with it are left, less those tests. For the rows
//!
//! ```text
//! version = 4, protocol = 6   entry 1, then tcp
//! version = 4                 entry 1, then nothing
//! anything                    entry 2, then nothing
//! ```
//!
//! the case `version = 4` leaves the first two, and otherwise only the last is left. As soon as all the rows
//! left have one entry, its steps are placed, so here they come once, before the branch on `protocol`.
//!
//! Rows that overlap can make such a tree far larger than the table. They are then tried one by one.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::graph::Graph;
use super::step::{Bit, Case, Field, Label, Step};

/// The most branches on one way through a table.
const DEEPEST: usize = 512;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Rule {
    /// In order of bit.
    pub tests: Vec<(Bit, bool)>,
    /// Which steps to take, until they have been placed.
    pub work: Option<usize>,
    pub then: Label,
}

impl Rule {
    /// What it asks of `key`, as a mask and a value.
    fn pattern(&self, key: Field) -> (u16, u16) {
        let seen = self.tests.iter().filter_map(|&(bit, is_set)| Some((key.in_key(bit)?, is_set)));
        seen.fold((0, 0), |(mask, value), (at, is_set)| {
            (mask | 1 << at, value | u16::from(is_set) << at)
        })
    }

    fn without(&self, key: Field, mask: u16) -> Self {
        let is_left =
            |(bit, _): &(Bit, bool)| key.in_key(*bit).is_none_or(|at| mask >> at & 1 == 0);
        Self { tests: self.tests.iter().copied().filter(is_left).collect(), ..*self }
    }

    /// Keys that between them see all of its tests.
    fn keys(&self) -> Vec<Field> {
        let mut keys: Vec<Field> = Vec::new();
        for &(bit, _) in &self.tests {
            if keys.iter().all(|key| key.in_key(bit).is_none()) {
                keys.push(match bit {
                    Bit::Packet(offset) => Field::placing(Bit::Packet(offset + 15), 0),
                    word => Field::placing(word, 0),
                });
            }
        }
        keys
    }
}

/// The rules that are left behind each case, and those that are left if none matches.
struct Split {
    key: Field,
    cases: Vec<((u16, u16), Vec<Rule>)>,
    otherwise: Vec<Rule>,
}

/// No rule after one with no tests can match.
fn reachable(rules: impl IntoIterator<Item = Rule>) -> Vec<Rule> {
    let mut is_open = true;
    rules
        .into_iter()
        .take_while(|rule| std::mem::replace(&mut is_open, !rule.tests.is_empty()))
        .collect()
}

fn share_work(rules: &[Rule]) -> bool {
    rules.iter().all(|rule| rule.work == rules[0].work)
}

impl Split {
    fn of_all(rules: &[Rule], key: Field) -> Self {
        let patterns: Vec<_> = rules.iter().map(|rule| rule.pattern(key)).collect();
        let mut cases: Vec<((u16, u16), Vec<Rule>)> = Vec::new();
        for &(mask, value) in patterns.iter().filter(|(mask, _)| *mask != 0) {
            // Whether a key like this would have matched an earlier case.
            let is_taken = |mask: u16, value: u16| {
                cases.iter().any(|&((earlier, wanted), _)| {
                    earlier & !mask == 0 && value & earlier == wanted
                })
            };
            if is_taken(mask, value) {
                continue;
            }
            let left = rules.iter().zip(&patterns).filter(|&(_, &(own, wanted))| {
                (wanted ^ value) & own & mask == 0 && !is_taken(mask | own, value | wanted)
            });
            let left = reachable(left.map(|(rule, _)| rule.without(key, mask)));
            cases.push(((mask, value), left));
        }
        let untested = rules.iter().zip(&patterns).filter(|(_, pattern)| pattern.0 == 0);
        Self { key, cases, otherwise: untested.map(|(rule, _)| rule.clone()).collect() }
    }

    fn of_first(rules: &[Rule], key: Field) -> Self {
        let (pattern, rest) = (rules[0].pattern(key), rules[1..].to_vec());
        let left = reachable([rules[0].without(key, pattern.0)].into_iter().chain(rest.clone()));
        Self { key, cases: vec![(pattern, left)], otherwise: rest }
    }

    /// Sends the ways that settle on one work to the same rules, so that its steps are placed once. Those
    /// are all of `rules` that have that work, and they make the tests again after it.
    fn gathered(mut self, rules: &[Rule], works: &[Vec<Step>]) -> Self {
        let mut by_work = BTreeMap::<usize, Vec<&mut Vec<Rule>>>::new();
        for way in self.cases.iter_mut().map(|(_, way)| way).chain([&mut self.otherwise]) {
            if let Some(work) =
                way[0].work.filter(|work| share_work(way) && !works[*work].is_empty())
            {
                by_work.entry(work).or_default().push(way);
            }
        }
        for (work, ways) in by_work {
            if ways.iter().collect::<HashSet<_>>().len() > 2 {
                let mut all: Vec<_> =
                    rules.iter().filter(|rule| rule.work == Some(work)).cloned().collect();
                // If no other holds, the last must.
                all.last_mut().into_iter().for_each(|last| last.tests.clear());
                ways.into_iter().for_each(|way| way.clone_from(&all));
            }
        }
        self
    }

    /// How many ways on are yet to learn their work. Each will have its own copy of it.
    fn unsettled(&self) -> usize {
        let all = self.cases.iter().map(|(_, rules)| rules).chain([&self.otherwise]);
        all.filter(|rules| !share_work(rules)).count()
    }
}

struct Decider<'a> {
    graph: &'a mut Graph,
    works: &'a [Vec<Step>],
    is_one_by_one: bool,
    known: HashMap<Vec<Rule>, Label>,
    /// How many more rules it may look at.
    budget: usize,
}

/// Steps that find the first of `rules` that holds, do its work, and go where it says. The last rule has no
/// tests. `None` if they are too many.
pub(super) fn decide(graph: &mut Graph, rules: Vec<Rule>, works: &[Vec<Step>]) -> Option<Label> {
    let (rules, before) = (reachable(rules), graph.len());
    let tests: usize = rules.iter().map(|rule| rule.keys().len()).sum();
    [(false, 64 * (tests + 1)), (true, DEEPEST * DEEPEST)].into_iter().find_map(
        |(is_one_by_one, budget)| {
            graph.truncate(before);
            Decider { graph, works, is_one_by_one, known: HashMap::new(), budget }
                .decide(rules.clone(), 0)
        },
    )
}

impl Decider<'_> {
    fn decide(&mut self, rules: Vec<Rule>, depth: usize) -> Option<Label> {
        if let Some(known) = self.known.get(&rules) {
            return Some(*known);
        }
        self.budget = self.budget.checked_sub(rules.len()).filter(|_| depth < DEEPEST)?;
        let first = &rules[0];
        let label = match first.work {
            Some(work) if share_work(&rules) => {
                let rest = rules.iter().map(|rule| Rule { work: None, ..rule.clone() }).collect();
                let after = self.decide(rest, depth)?;
                self.graph.chain(self.works[work].clone(), after)
            }
            None if rules.iter().all(|rule| rule.then == first.then) => first.then,
            _ => {
                let keys = first.keys().into_iter();
                let split = match self.is_one_by_one {
                    true => keys.map(|key| Split::of_first(&rules, key)).next()?,
                    false => {
                        keys.map(|key| Split::of_all(&rules, key)).min_by_key(Split::unsettled)?
                    }
                };
                self.branch(split.gathered(&rules, self.works), depth + 1)?
            }
        };
        self.known.insert(rules, label);
        Some(label)
    }

    fn branch(&mut self, split: Split, depth: usize) -> Option<Label> {
        let (otherwise, mut cases) = (self.decide(split.otherwise, depth)?, Vec::<Case>::new());
        for ((mask, value), rules) in split.cases.into_iter().rev() {
            let target = self.decide(rules, depth)?;
            let hides = |later: &Case| (later.value ^ value) & later.mask & mask == 0;
            if target != otherwise || cases.iter().any(hides) {
                cases.push(Case { mask, value, target });
            }
        }
        cases.reverse();
        Some(self.graph.branch(split.key, &cases, otherwise))
    }
}
