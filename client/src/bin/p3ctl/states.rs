//! Prints a P4 parser's results for people, and the states that a packet took.

use p3_compiler::Place;
use p3_p4::{Program, Trace, Transition};
use p3_tables::Status;
use p3_tables::view::{Viewed, field_name};
use serde::Serialize;

use crate::failure::Done;
use crate::output::Output;

/// A transition, as JSON has it.
#[derive(Serialize)]
pub struct Step<'a> {
    from: &'a str,
    to: &'a str,
    when: &'a str,
    #[serde(flatten)]
    place: &'a Place,
}

impl<'a> From<&'a Transition> for Step<'a> {
    fn from(Transition { from, to, when, place, .. }: &'a Transition) -> Self {
        Self { from, to, when, place }
    }
}

impl Step<'_> {
    /// Its state, the next, its file and line, and its condition.
    pub fn columns(&self) -> [String; 4] {
        [self.from.to_owned(), self.to.to_owned(), line_of(self.place), self.when.to_owned()]
    }
}

#[derive(Serialize)]
struct Stop<'a> {
    state: &'a str,
    why: &'a str,
    #[serde(flatten)]
    place: &'a Place,
}

/// One packet's way through the states.
#[derive(Serialize)]
pub struct States<'a> {
    transitions: Vec<Step<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stop: Option<Stop<'a>>,
}

impl<'a> States<'a> {
    pub fn of(program: &'a Program, trace: &'a Trace) -> Self {
        Self {
            transitions: trace
                .taken
                .iter()
                .map(|&place| (&program.transitions()[place]).into())
                .collect(),
            stop: trace.stop.as_ref().map(|(state, why, place)| Stop { state, why, place }),
        }
    }

    pub fn print(&self, out: &mut Output) -> Done {
        for [from, to, line, when] in self.transitions.iter().map(Step::columns) {
            let when = if when.is_empty() { when } else { format!(": {when}") };
            out.line(format!("      {:40} {line}{when}", format!("{from} -> {to}")))?;
        }
        self.stop.iter().try_for_each(|Stop { state, why, place }| {
            out.line(format!("      {state} stops: {why}"))?;
            out.line(format!("      {:40} {}: {}", "", line_of(place), place.excerpt.marked))
        })
    }
}

fn line_of(place: &Place) -> String {
    format!("{}:{}", place.file, place.line)
}

/// How the parse ended, such as "rejected at 34: NoMatch".
pub fn ending(view: &Viewed) -> String {
    match view.status {
        Status::Ok => format!("ok, payload at {}", view.offset),
        status => format!("{status} at {}: {}", view.offset, view.error),
    }
}

/// A line for each valid header, and one for the values.
pub fn print_items(view: &Viewed, out: &mut Output) -> Done {
    let width = view.headers.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    for (header, fields) in &view.headers {
        let fields =
            fields.iter().map(|(path, text)| format!(" {}={text}", field_name(header, path)));
        out.line(format!("  {header:width$} {}", String::from_iter(fields)))?;
    }
    let values: String = view.values.iter().map(|(path, text)| format!(" {path}={text}")).collect();
    if values.is_empty() { Ok(()) } else { out.line(format!(" {values}")) }
}
