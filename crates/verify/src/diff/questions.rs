//! Lists the ways in which two results can differ, each as a bit of the circuit.
//!
//! A packet's *path* is the layers that record it, with their headers, lengths and next headers.
//! When the parses go [in lockstep](super::side_by_side), only the first layer at which the paths
//! differ is reported. For example, if the releases pick different headers after UDP, that is one
//! difference, and the layers that follow are not compared for that packet. A difference in a
//! register does not change the path, so it hides nothing.
//!
//! Invariant: if the compared parts of a packet's two results differ, some question's bit holds for
//! that packet. So if no bit can hold, the releases are the same.

use p3_logic::{Bit, Circuit};
use p3_tables::Status;
use p3_tables::contrast::Aspect;

use super::describe::About;
use super::only::ResultPart;
use super::side_by_side::BothParses;
use crate::pipeline::{Parse, Pass, Taking};
use crate::search::Search;

/// One way in which the results can differ.
pub(super) struct Question<'a> {
    pub about: About<'a>,
    /// Holds for the packets whose results differ in this way.
    pub differs: Bit,
    /// Bits that split the question into kinds, each of which is listed with a packet of its own.
    /// For a next header, they say which header each release picks.
    pub facets: Vec<Bit>,
}

struct Questions<'a, 'c> {
    circuit: &'c mut Circuit,
    all: Vec<Question<'a>>,
    /// Whether the packet's path is the same in both releases before the current layer.
    same_path: Bit,
    /// The bits that say that its path differs at the current layer.
    path_differs: Vec<Bit>,
}

/// The questions about the parts named in `only`, or about whole results if that is empty.
pub(super) fn all<'a>(
    search: &mut Search,
    both: &BothParses<'a>,
    only: &'a [ResultPart],
) -> Vec<Question<'a>> {
    let BothParses { old, new, .. } = both;
    if !only.is_empty() {
        return only.iter().map(|part| ending(search, part, old, new)).collect();
    }
    let Search { circuit, starts, .. } = search;
    let mut questions =
        Questions { circuit, all: Vec::new(), same_path: Bit::TRUE, path_differs: Vec::new() };
    if let Some(steps) = &both.lockstep {
        for (&headers, &chosen) in both.starts.iter().zip(&*starts) {
            questions.ask_about_path(
                About::Way(Aspect::Start(headers)),
                &[chosen, (headers[0] != headers[1]).into()],
                Vec::new(),
            );
        }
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
    let Questions { mut all, same_path, .. } = questions;
    for part in const { &[ResultPart::Status, ResultPart::Offset, ResultPart::NextHeader] } {
        let question = ending(search, part, old, new);
        all.push(Question { differs: search.circuit.and(same_path, question.differs), ..question });
    }
    all
}

impl<'a> Questions<'a, '_> {
    /// Adds a question that holds when all of `when` do and the path was the same so far. Returns
    /// the bit for `when` alone.
    fn ask(&mut self, about: About<'a>, when: &[Bit], facets: Vec<Bit>) -> Bit {
        let own = self.circuit.all(when.iter().copied());
        self.all.push(Question { about, differs: self.circuit.and(self.same_path, own), facets });
        own
    }

    /// As [`Self::ask`], for a difference in the path. In lockstep it hides the differences in
    /// later layers.
    fn ask_about_path(&mut self, about: About<'a>, when: &[Bit], facets: Vec<Bit>) {
        let differs = self.ask(about, when, facets);
        self.path_differs.push(differs);
    }

    /// Moves on to the next layer, leaving out the packets whose paths differed at this one.
    fn next_step(&mut self) {
        let path_differs = self.circuit.any(self.path_differs.drain(..));
        self.same_path = self.circuit.and(self.same_path, !path_differs);
    }

    /// Compares the old and the new layer of one name. Either release may lack it.
    fn layer(&mut self, old: Option<&Pass<'a>>, new: Option<&Pass<'a>>) {
        for (pass, other, by_old) in [(old, new, true), (new, old, false)] {
            let Some(pass) = pass else { continue };
            for taking in &pass.heads {
                let (layer, header) = (pass.name, taking.head.protocol.as_str());
                let twin = other.and_then(|other| other.taking(header));
                let when = [taking.recorded, !twin.map_or(Bit::FALSE, |twin| twin.recorded)];
                let facets = twin.map(|twin| vec![twin.truncated, twin.malformed, twin.rejected]);
                self.ask_about_path(
                    About::Way(Aspect::Recorded { layer, header, by_old }),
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
            self.ask(
                About::Way(Aspect::Place(old.name)),
                &[old.recorded, new.recorded, moved],
                Vec::new(),
            );
        }
    }

    /// Compares the length, the next header and the registers of a head that both layers have.
    fn head(
        &mut self,
        (old, ours): (&Pass<'a>, &Taking<'a>),
        (new, theirs): (&Pass<'a>, &Taking<'a>),
    ) {
        let (layer, header) = (old.name, ours.head.protocol.as_str());
        let both = self.circuit.and(ours.recorded, theirs.recorded);
        let differs = !self.circuit.equal(&ours.length, &theirs.length);
        self.ask_about_path(
            About::Way(Aspect::Length { layer, header }),
            &[both, differs],
            Vec::new(),
        );
        let differs = ours.next.differs(self.circuit, &theirs.next);
        let facets = ours.next.iter().chain(theirs.next.iter()).map(|(_, bit)| bit).collect();
        self.ask_about_path(About::Way(Aspect::Next { layer, header }), &[both, differs], facets);

        let names = |pass: &Pass<'a>| pass.tables.cells.iter().flat_map(|cell| &cell.registers);
        let added = names(new).filter(|register| old.register(&register.name).is_none());
        for register in names(old).chain(added).map(|register| register.name.as_str()) {
            let differs = match (old.register(register), new.register(register)) {
                (Some(a), Some(b)) => !self.circuit.equal(ours.value(a), theirs.value(b)),
                _ => {
                    self.missing(About::Way(Aspect::Missing { layer, register }), both);
                    continue;
                }
            };
            self.ask(
                About::Way(Aspect::Register { layer, header, register }),
                &[both, differs],
                Vec::new(),
            );
        }
    }

    /// Asks about a register that one release lacks. That is one difference whatever the header,
    /// so a later head widens the question that the first one added.
    fn missing(&mut self, about: About<'a>, both_record: Bit) {
        if let Some(asked) = self.all.iter_mut().rfind(|asked| asked.about == about) {
            let more = self.circuit.and(self.same_path, both_record);
            asked.differs = self.circuit.or(asked.differs, more);
        } else {
            self.ask(about, &[both_record], Vec::new());
        }
    }

    /// Asks, of each two layers that the releases have in opposite orders, whether a packet is
    /// recorded by both.
    fn order(&mut self, old: &Parse<'a>, new: &Parse<'a>) {
        let twins = old.passes.iter().filter_map(|ours| {
            let place = new.passes.iter().position(|theirs| theirs.name == ours.name)?;
            Some((ours.name, place, self.circuit.and(ours.recorded, new.passes[place].recorded)))
        });
        let twins: Vec<_> = twins.collect();
        for (index, &(first, place, recorded)) in twins.iter().enumerate() {
            for &(second, _, also) in twins[index..].iter().filter(|(_, other, _)| *other < place) {
                self.ask(About::Way(Aspect::Order(first, second)), &[recorded, also], Vec::new());
            }
        }
    }
}

/// The question about a part of the finished result.
fn ending<'a>(
    search: &mut Search,
    item: &'a ResultPart,
    old: &Parse<'a>,
    new: &Parse<'a>,
) -> Question<'a> {
    let circuit = &mut search.circuit;
    let statuses = [old, new].map(|parse| {
        [Status::Truncated, Status::Malformed, Status::Rejected]
            .map(|s| parse.has_status(circuit, s))
    });
    let headers = || old.header.values().chain(new.header.values()).copied();
    let (same, facets) = match item {
        ResultPart::Status => {
            let reasons = || old.reasons.keys().chain(new.reasons.keys());
            let [ours, theirs] = [(old, statuses[0]), (new, statuses[1])].map(|(parse, flags)| {
                reasons()
                    .map(|reason| parse.is_rejected_for(reason))
                    .chain(flags)
                    .collect::<Vec<_>>()
            });
            (circuit.equal(&ours, &theirs), headers().chain(ours).chain(theirs).collect())
        }
        ResultPart::Offset => (circuit.equal(&old.rest, &new.rest), statuses.concat()),
        ResultPart::NextHeader => {
            let names = || old.header.keys().chain(new.header.keys());
            let [ours, theirs] =
                [old, new].map(|parse| names().map(|name| parse.pending(name)).collect::<Vec<_>>());
            (circuit.equal(&ours, &theirs), headers().collect())
        }
        ResultPart::AcceptedOffset => {
            let same = circuit.equal(&old.rest, &new.rest);
            (circuit.any(statuses.concat().into_iter().chain([same])), Vec::new())
        }
        ResultPart::Value([ours, theirs]) => {
            let (ours, theirs) = (ours.word(search, old), theirs.word(search, new));
            (search.circuit.equal(&ours, &theirs), Vec::new())
        }
    };
    Question { about: About::Ending(item), differs: !same, facets }
}
