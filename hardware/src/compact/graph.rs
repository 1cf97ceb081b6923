//! A program while it is being made. Steps are added from the last to the first, so each knows all that
//! follows it, and one that is there already is shared.

use std::collections::HashMap;

use super::step::{BRANCH_WORDS, CASES, Case, Field, Label, STEP_WORDS, Step, encode_branch};

/// Making a program is given up at this many steps, which is more than any core holds.
pub(super) const MOST_STEPS: usize = 1 << 15;

#[derive(Default)]
pub(super) struct Graph {
    steps: Vec<Step>,
    labels: HashMap<Step, Label>,
}

/// A finished program, as the core holds it.
#[derive(Clone, Debug)]
pub(super) struct Words {
    pub steps: Vec<[u32; STEP_WORDS]>,
    pub branches: Vec<[u32; BRANCH_WORDS]>,
}

impl Graph {
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    /// Forgets the steps that were added since it had `len`.
    pub fn truncate(&mut self, len: usize) {
        for step in self.steps.drain(len..) {
            self.labels.remove(&step);
        }
    }

    pub fn add(&mut self, step: Step) -> Label {
        *self.labels.entry(step).or_insert_with_key(|step| {
            self.steps.push(step.clone());
            Label(self.steps.len() - 1)
        })
    }

    /// `first` as the first step of a layer.
    pub fn entering(&mut self, first: Label) -> Label {
        self.add(Step { enters: true, ..self.steps[first.0].clone() })
    }

    /// Steps that try `cases` on `key` in order, and otherwise go to `next`.
    pub fn branch(&mut self, key: Field, cases: &[Case], next: Label) -> Label {
        cases.chunks(CASES).rfold(next, |next, cases| {
            self.add(Step { field: key, cases: cases.to_vec(), next, ..Step::default() })
        })
    }

    /// `steps` in order, and then `next`.
    pub fn chain(&mut self, mut steps: Vec<Step>, mut next: Label) -> Label {
        if let Some(both) = steps.last().and_then(|last| self.with_branch(last, next)) {
            steps.pop();
            next = self.add(both);
        }
        steps.into_iter().rfold(next, |next, step| {
            self.add(Step { next: if step.is_last() { Label::default() } else { next }, ..step })
        })
    }

    /// One step for `step` and the one after, if that only branches, on bits that `step` can see.
    fn with_branch(&self, step: &Step, next: Label) -> Option<Step> {
        let Step { field: key, cases, next, .. } = self.steps.get(next.0).filter(|after| {
            let Step { field, cases, next, .. } = (*after).clone();
            // With no cases, such a step is there to make the sum 0.
            field.mask == 0
                && !cases.is_empty()
                && **after == Step { field, cases, next, ..Step::default() }
        })?;
        let field = if step.field.mask == 0 { *key } else { step.field };
        let moved = |bits: u16| {
            let mut positions = (0..16).filter(|position| bits >> position & 1 == 1);
            positions
                .try_fold(0, |all, position| Some(all | 1 << field.in_key(key.bit_at(position))?))
        };
        let case = |case: &Case| {
            Some(Case { mask: moved(case.mask)?, value: moved(case.value)?, ..*case })
        };
        let cases = cases.iter().map(case).collect::<Option<_>>()?;
        (!step.is_last()).then(|| Step { field, cases, next: *next, ..step.clone() })
    }

    /// The steps that `starts` lead to, with those first, and where each label has gone.
    pub fn finish(&self, starts: [Label; 2]) -> (Vec<Step>, HashMap<Label, Label>) {
        let (mut order, mut places) = (starts.to_vec(), HashMap::new());
        places.extend([(starts[1], Label(1)), (starts[0], Label(0))]);
        let mut done = 0;
        while let Some(&label) = order.get(done) {
            for target in self.steps[label.0].targets() {
                places.entry(target).or_insert_with(|| {
                    order.push(target);
                    Label(order.len() - 1)
                });
            }
            done += 1;
        }
        let placed = |label: Label| {
            let mut step = self.steps[label.0].clone();
            step.cases.iter_mut().for_each(|case| case.target = places[&case.target]);
            if !step.is_last() {
                step.next = places[&step.next];
            }
            step
        };
        (order.into_iter().map(placed).collect(), places)
    }

    /// The most steps on any way from `start`. A step leads only to those that were added before it.
    pub fn longest_path(&self, start: Label) -> usize {
        let mut longest = Vec::new();
        for step in &self.steps {
            longest.push(1 + step.targets().map(|target| longest[target.0]).max().unwrap_or(0));
        }
        longest[start.0]
    }
}

impl Words {
    pub fn of(steps: &[Step]) -> Self {
        let (mut branches, mut places) = (Vec::new(), HashMap::new());
        let mut encode = |step: &Step| {
            step.encode(*places.entry(step.cases.clone()).or_insert_with(|| {
                branches.push(encode_branch(&step.cases));
                branches.len() - 1
            }))
        };
        Self { steps: steps.iter().map(&mut encode).collect(), branches }
    }
}
