//! What test cases should hit between them: a P3 spec's rows, or a P4 parser's transitions.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use p3_compiler::{Build, Compiler};
use p3_engine::{Batch, Parser};
use p3_p4::{Flags, P4, Program};
use p3_tables::model::Cell;
use p3_tables::{MatchedRow, Release, Setup};
use p3_verify::{RowPacket, row_packets};
use serde_json::{Value, json};

use crate::failure::Done;
use crate::load::states;
use crate::output::Output;
use crate::rows::{RowSources, RowTests};
use crate::states::Step;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Goal {
    Row(MatchedRow),
    /// A place in [`Program::transitions`].
    Transition(usize),
}

/// Packets that hit every goal that can be hit.
pub struct Made {
    pub packets: Vec<RowPacket>,
    pub unreachable: BTreeSet<Goal>,
    /// The rows that got no packet, and were not proved out of reach.
    pub undecided: usize,
}

type Lazy<'a, T> = LazyLock<T, Box<dyn FnOnce() -> T + 'a>>;

/// Running cases needs none of this, so each part is made when it is first used.
pub struct Goals<'a> {
    release: &'a Arc<Release>,
    build: Option<&'a Build>,
    flags: &'a Flags,
    parser: Lazy<'a, Parser>,
    program: Lazy<'a, Option<Program>>,
    rows: Lazy<'a, (RowSources<'a>, RowTests<'a>)>,
}

impl<'a> Goals<'a> {
    pub fn new(release: &'a Arc<Release>, build: Option<&'a Build>, flags: &'a Flags) -> Self {
        Self {
            release,
            build,
            flags,
            parser: LazyLock::new(Box::new(|| Parser::new(release.clone()))),
            program: LazyLock::new(Box::new(move || states(build, flags))),
            rows: LazyLock::new(Box::new(move || {
                (RowSources::new(release, build), RowTests::new(release, build))
            })),
        }
    }

    pub fn noun(&self) -> &'static str {
        if self.program.is_some() { "transition" } else { "row" }
    }

    pub fn all(&self) -> Vec<Goal> {
        if let Some(program) = &*self.program {
            return (0..program.transitions().len()).map(Goal::Transition).collect();
        }
        let cells =
            (0..self.release.layers().len()).flat_map(|layer| Cell::ALL.map(|cell| (layer, cell)));
        let rows = cells.flat_map(|(layer, cell)| {
            let count = self.release.layers()[layer].tables().cell(cell).rows.len();
            (0..count).map(move |row| Goal::Row(MatchedRow::new(layer, cell, row)))
        });
        rows.collect()
    }

    /// Adds the goals that `packets` hit to `hit`.
    pub fn hit(&self, packets: &[&[u8]], setup: &Setup, hit: &mut BTreeSet<Goal>) -> Done {
        let (start, mut batch) = (self.parser.start(setup)?, Batch::new());
        for (packet, result) in packets.iter().zip(start.parse(packets, &mut batch)) {
            match &*self.program {
                Some(program) => hit.extend(
                    program
                        .run(packet, packet.len() as u32, setup)?
                        .taken
                        .into_iter()
                        .map(Goal::Transition),
                ),
                None => hit.extend(
                    self.release
                        .matched_rows(packet, setup, &result.to_parsed())
                        .into_iter()
                        .map(Goal::Row),
                ),
            }
        }
        Ok(())
    }

    pub fn packets(&self, limit: Duration) -> Made {
        // In the usual tables, transitions that lead to the same may share a row.
        let apart = self.build.filter(|_| self.program.is_some()).and_then(|build| {
            let mut compiler =
                P4::new(self.flags.clone()).keeping_transitions_apart().added_to(Compiler::new());
            compiler
                .build(&build.files().first()?.name, &p3_p4::sources_of(build.files()))
                .release()
                .cloned()
        });
        let found = row_packets(apart.as_ref().unwrap_or(self.release), limit);
        let mut unreachable: BTreeSet<_> = found.unreachable.into_iter().map(Goal::Row).collect();
        if apart.is_some() && found.undecided.is_empty() {
            let mut hit = BTreeSet::new();
            found
                .packets
                .iter()
                .for_each(|made| _ = self.hit(&[&made.packet], &made.setup, &mut hit));
            unreachable = self.all().into_iter().filter(|goal| !hit.contains(goal)).collect();
        }
        Made { packets: found.packets, unreachable, undecided: found.undecided.len() }
    }

    /// A name for the case of `made`; `None` if it hits nothing `new`.
    pub fn name<'g>(
        &self,
        made: &RowPacket,
        new: impl Iterator<Item = &'g Goal>,
    ) -> Option<String> {
        Some(match (new.last()?, &*self.program) {
            (Goal::Transition(place), Some(program)) => {
                let [from, to, _, when] = Step::from(&program.transitions()[*place]).columns();
                format!("{from} -> {to}{}{when}", if when.is_empty() { "" } else { ": " })
            }
            _ => {
                let row = self.rows.0.row(made.row);
                let branch = row.source.last().map(|place| format!(": {}", place.excerpt.marked));
                format!(
                    "{} cell{} row {}{}",
                    row.layer,
                    row.cell,
                    row.row,
                    branch.unwrap_or_default()
                )
            }
        })
    }

    fn transition(&self, place: usize) -> Option<Step<'_>> {
        Some(self.program.as_ref()?.transitions().get(place)?.into())
    }

    pub fn json(&self, goal: Goal) -> Value {
        match goal {
            Goal::Transition(place) => json!(self.transition(place)),
            Goal::Row(row) => {
                let mut value = json!(self.rows.0.row(row));
                value["tests"] = self.rows.1.of(row).into();
                value
            }
        }
    }

    /// Prints a line for each of `missed`.
    pub fn table(&self, missed: &[Goal], unreachable: &BTreeSet<Goal>, out: &mut Output) -> Done {
        let (mut transitions, mut rows) = (Vec::new(), Vec::new());
        for goal in missed {
            let note = if unreachable.contains(goal) { " (no packet can)" } else { "" };
            match *goal {
                Goal::Transition(place) => transitions.extend(self.transition(place).map(|step| {
                    let [from, to, line, when] = step.columns();
                    [
                        from,
                        to,
                        line,
                        format!("{}{note}", if when.is_empty() { "always" } else { &when }),
                    ]
                })),
                Goal::Row(at) => {
                    let (row, tables) =
                        (self.rows.0.row(at), self.release.layers()[at.layer].tables());
                    let header =
                        tables.heads[tables.cell(at.cell).rows[at.row].head.get()].protocol.clone();
                    let branch = row
                        .source
                        .last()
                        .map_or("-".to_owned(), |at| format!("{}:{}", at.file, at.line));
                    let tests =
                        Some(self.rows.1.of(at).join(" && ")).filter(|tests| !tests.is_empty());
                    let matches = format!("{}{note}", tests.as_deref().unwrap_or("any other"));
                    rows.push([
                        row.layer.to_owned(),
                        row.cell.to_owned(),
                        row.row.to_string(),
                        header,
                        branch,
                        matches,
                    ]);
                }
            }
        }
        match self.program.is_some() {
            true => out.table(["FROM", "TO", "AT", "WHEN"], transitions),
            false => out.table(["LAYER", "CELL", "ROW", "HEADER", "BRANCH", "MATCHES"], rows),
        }
    }
}
