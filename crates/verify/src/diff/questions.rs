//! The ways in which two results can differ, each as a bit.

use p3_logic::{Bit, Circuit};
use p3_tables::Status;

use super::describe::About;
use super::only::Item;
use super::side_by_side::Both;
use crate::pipeline::{Parse, Pass, Taking};

pub(super) struct Question<'a> {
    pub about: About<'a>,
    pub differs: Bit,
    /// Packets that disagree on any of these show different kinds of difference.
    pub facets: Vec<Bit>,
}

struct Questions<'a, 'c> {
    circuit: &'c mut Circuit,
    all: Vec<Question<'a>>,
    /// Whether the packet's way was the same before the step at hand.
    alike: Bit,
    /// The differences in its way at this step.
    parted: Vec<Bit>,
}

pub(super) fn all<'a>(
    circuit: &mut Circuit,
    both: &Both<'a>,
    only: &'a [Item],
) -> Vec<Question<'a>> {
    let mut questions =
        Questions { circuit, all: Vec::new(), alike: Bit::TRUE, parted: Vec::new() };
    let Both { old, new, .. } = both;
    if !only.is_empty() {
        only.iter().for_each(|item| questions.ending(item, old, new));
        return questions.all;
    }
    if let Some(steps) = &both.lockstep {
        questions.way(
            About::Start(both.starts),
            &[(both.starts[0] != both.starts[1]).into()],
            Vec::new(),
        );
        for [ours, theirs] in steps {
            questions.next_step();
            questions.layer(ours.map(|at| &old.passes[at]), theirs.map(|at| &new.passes[at]));
        }
        questions.next_step();
    } else {
        old.passes.iter().for_each(|ours| questions.layer(Some(ours), new.pass(ours.name)));
        let added = new.passes.iter().filter(|theirs| old.pass(theirs.name).is_none());
        added.for_each(|theirs| questions.layer(None, Some(theirs)));
        questions.order(old, new);
    }
    for item in &[Item::Status, Item::Offset, Item::NextHeader] {
        questions.ending(item, old, new);
    }
    questions.all
}

impl<'a> Questions<'a, '_> {
    fn ask(&mut self, about: About<'a>, when: &[Bit], facets: Vec<Bit>) -> Bit {
        let own = self.circuit.all(when.iter().copied());
        self.all.push(Question { about, differs: self.circuit.and(self.alike, own), facets });
        own
    }

    /// Asks about a difference in the packet's way.
    fn way(&mut self, about: About<'a>, when: &[Bit], facets: Vec<Bit>) {
        let differs = self.ask(about, when, facets);
        self.parted.push(differs);
    }

    fn next_step(&mut self) {
        let parted = self.circuit.any(self.parted.drain(..));
        self.alike = self.circuit.and(self.alike, !parted);
    }

    /// The layers of one name.
    fn layer(&mut self, old: Option<&Pass<'a>>, new: Option<&Pass<'a>>) {
        for (pass, other, by_old) in [(old, new, true), (new, old, false)] {
            let Some(pass) = pass else { continue };
            for taking in &pass.heads {
                let (layer, header) = (pass.name, taking.head.protocol.as_str());
                let twin = other.and_then(|other| other.taking(header));
                let when = [taking.recorded, !twin.map_or(Bit::FALSE, |twin| twin.recorded)];
                let facets = twin.map(|twin| vec![twin.truncated, twin.malformed]);
                self.way(
                    About::Recorded { layer, header, by_old },
                    &when,
                    facets.unwrap_or_default(),
                );
                if let (true, Some(other), Some(twin)) = (by_old, other, twin) {
                    self.head((pass, taking), (other, twin));
                }
            }
        }
        if let (Some(old), Some(new)) = (old, new) {
            let moved = !self.circuit.equal(&old.rest, &new.rest);
            self.ask(About::Place(old.name), &[old.recorded, new.recorded, moved], Vec::new());
        }
    }

    fn head(
        &mut self,
        (old, ours): (&Pass<'a>, &Taking<'a>),
        (new, theirs): (&Pass<'a>, &Taking<'a>),
    ) {
        let (layer, header) = (old.name, ours.head.protocol.as_str());
        let both = self.circuit.and(ours.recorded, theirs.recorded);
        let differs = !self.circuit.equal(&ours.length, &theirs.length);
        self.way(About::Length { layer, header }, &[both, differs], Vec::new());
        let differs = ours.next.differs(self.circuit, &theirs.next);
        let facets = ours.next.iter().chain(theirs.next.iter()).map(|(_, bit)| bit).collect();
        self.way(About::Next { layer, header }, &[both, differs], facets);

        let names = |pass: &Pass<'a>| pass.tables.cells.iter().flat_map(|cell| &cell.registers);
        let added = names(new).filter(|register| old.register(&register.name).is_none());
        for register in names(old).chain(added).map(|register| register.name.as_str()) {
            let differs = match (old.register(register), new.register(register)) {
                (Some(a), Some(b)) => !self.circuit.equal(ours.value(a), theirs.value(b)),
                // That it is missing is one difference, whatever the header.
                _ if self
                    .all
                    .iter()
                    .rev()
                    .any(|asked| asked.about == About::Missing { layer, register }) =>
                {
                    let asked = self
                        .all
                        .iter_mut()
                        .rfind(|asked| asked.about == About::Missing { layer, register });
                    let more = self.circuit.and(self.alike, both);
                    asked
                        .into_iter()
                        .for_each(|asked| asked.differs = self.circuit.or(asked.differs, more));
                    continue;
                }
                _ => {
                    self.ask(About::Missing { layer, register }, &[both], Vec::new());
                    continue;
                }
            };
            self.ask(About::Register { layer, header, register }, &[both, differs], Vec::new());
        }
    }

    fn order(&mut self, old: &Parse<'a>, new: &Parse<'a>) {
        let twins = old.passes.iter().filter_map(|ours| {
            let place = new.passes.iter().position(|theirs| theirs.name == ours.name)?;
            Some((ours.name, place, self.circuit.and(ours.recorded, new.passes[place].recorded)))
        });
        let twins: Vec<_> = twins.collect();
        for (index, &(first, place, recorded)) in twins.iter().enumerate() {
            for &(second, _, also) in twins[index..].iter().filter(|(_, other, _)| *other < place) {
                self.ask(About::Order(first, second), &[recorded, also], Vec::new());
            }
        }
    }

    /// Asks about a part of the finished result.
    fn ending(&mut self, item: &'a Item, old: &Parse<'a>, new: &Parse<'a>) {
        let circuit = &mut *self.circuit;
        let statuses = [old, new].map(|parse| {
            [Status::Truncated, Status::Malformed].map(|s| parse.has_status(circuit, s))
        });
        let headers = || old.header.values().chain(new.header.values()).copied();
        let (same, facets) = match item {
            Item::Status => (
                circuit.equal(&statuses[0], &statuses[1]),
                headers().chain(statuses.concat()).collect(),
            ),
            Item::Offset => (circuit.equal(&old.rest, &new.rest), statuses.concat()),
            Item::NextHeader => {
                let names = || old.header.keys().chain(new.header.keys());
                let [ours, theirs] = [old, new]
                    .map(|parse| names().map(|name| parse.pending(name)).collect::<Vec<_>>());
                (circuit.equal(&ours, &theirs), headers().collect())
            }
            Item::Register([ours, theirs]) => {
                let (ours, theirs) = (ours.word(circuit, old), theirs.word(circuit, new));
                (circuit.equal(&ours, &theirs), Vec::new())
            }
        };
        self.ask(About::Ending(item), &[!same], facets);
    }
}
