//! Finds the packets that two releases parse differently, or proves that there is none.
//!
//! 1. [`side_by_side`] builds both parses as circuits over one unknown packet.
//! 2. [`questions`] makes a bit for each way in which the results can differ.
//! 3. The solver is asked for a packet that sets any of those bits. That kind of difference is then
//!    ruled out, and it is asked again, until no packet is left.
//! 4. Each packet is shortened and run through the table engine with both releases, and
//!    [`describe`] puts the two results into words.
//!
//! For example, the old release sets a register if `kind == 7` and the new if `kind >= 7`. The
//! solver finds a packet with a `kind` above 7. All others differ in the same register for the same
//! header, so one difference is listed.
//!
//! Two releases made from P4 are compared in P4's terms, which [`viewed`] does.
//!
//! Invariant: the verdict is `Same` only if the solver has proved that no packet sets any of the
//! bits, and a difference is listed only if the engine shows it too.

mod describe;
mod findings;
mod only;
mod questions;
mod side_by_side;
mod viewed;

use std::sync::Arc;
use std::time::{Duration, Instant};

use p3_compiler::SourceFile;
use p3_logic::{Bit, Effort, GaveUp};
use p3_tables::{Parsed, RegisterValue, Release, Setup, SetupError};
use serde::{Serialize, Serializer};

use self::findings::{Findings, Sample};
use self::questions::Question;
use self::side_by_side::BothParses;
use crate::assume::Assumption;
use crate::pipeline::telling_length;
use crate::plausible;
use crate::replay::{Replay, hex};
use crate::search::Search;
use crate::walk::can_walk;

/// What to compare, and for how long.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DiffOptions {
    /// If not empty, only these parts of the results are compared: `status`, `offset`,
    /// `next_header`, `REGISTER`, `LAYER.REGISTER`, or `OLD=NEW` for a register that was renamed. A
    /// release made from P4 has `error` and the names of its headers, fields and values instead.
    pub only: Vec<String>,
    /// Conditions that packets must meet, in terms of the old release's parse.
    pub assume: Vec<String>,
    /// The old release's source, its own file first. With it, conditions can name fields.
    pub old_source: Vec<SourceFile>,
    /// The protocol of the first header. With none, packets of Ethernet and of every link type that
    /// both releases know are compared.
    pub start: Option<String>,
    /// When to give up. The default is 10 s.
    pub time_limit: Duration,
}

impl Default for DiffOptions {
    fn default() -> Self {
        let (only, assume, old_source) = Default::default();
        Self { only, assume, old_source, start: None, time_limit: Duration::from_secs(10) }
    }
}

/// Whether two releases are the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// Every packet gets the same result.
    Same,
    /// Some packet gets different results.
    Different,
    /// A limit was reached before a difference or a proof was found.
    Undecided,
}

/// What came of [`diff`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Diff {
    /// The answer.
    pub verdict: Verdict,
    /// One for each kind of difference, in the order of the pipeline.
    pub differences: Vec<Difference>,
    /// Why there may be more differences than are listed, or why the verdict is undecided.
    pub unfinished: Option<String>,
}

/// The part of the result in which two releases differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DifferenceKind {
    /// Which layers are recorded, with which header, where, or in which order.
    Layers,
    /// A layer's length.
    Length,
    /// The header that comes first, after a layer, or at the end.
    NextHeader,
    /// A register.
    Register,
    /// The status.
    Status,
    /// The offset at which the parse ends.
    Offset,
    /// Whether a P4 header is valid.
    Header,
    /// A P4 field or value.
    Field,
}

impl DifferenceKind {
    /// In the order of the variants.
    const NAMES: [(Self, &str); 8] = [
        (Self::Layers, "layers"),
        (Self::Length, "length"),
        (Self::NextHeader, "next_header"),
        (Self::Register, "register"),
        (Self::Status, "status"),
        (Self::Offset, "offset"),
        (Self::Header, "header"),
        (Self::Field, "field"),
    ];

    /// The name of this kind in JSON, such as `next_header`.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }
}

/// One kind of difference, and a packet that shows it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// What differs.
    pub kind: DifferenceKind,
    /// The difference in plain words.
    pub message: String,
    /// A packet that shows it, as short as could be found.
    #[serde(serialize_with = "as_hex")]
    pub packet: Vec<u8>,
    /// The link type of the packet, if the difference needs one other than Ethernet.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link_type: Option<u16>,
    /// The input registers that are not 0.
    #[serde(serialize_with = "as_map")]
    pub inputs: Vec<(String, RegisterValue)>,
    /// The old release's result for the packet.
    pub old: Parsed,
    /// The new release's result for the packet.
    pub new: Parsed,
}

fn as_hex<S: Serializer>(bytes: &[u8], to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(&hex(bytes))
}

fn as_map<S: Serializer>(pairs: &[(String, RegisterValue)], to: S) -> Result<S::Ok, S::Error> {
    to.collect_map(pairs.iter().map(|(name, value)| (name, value)))
}

/// Why two releases cannot be compared as asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DiffError {
    /// An item of [`DiffOptions::only`] names nothing.
    #[error("cannot compare only {item:?}: {why}")]
    Only {
        /// The item.
        item: String,
        /// What is wrong with it.
        why: String,
    },
    /// A condition makes no sense.
    #[error("cannot assume {condition:?}: at character {column}, {why}")]
    Assumption {
        /// The start of the condition.
        condition: String,
        /// Where in the condition the fault is, counting characters from 1.
        column: usize,
        /// What is wrong there.
        why: String,
    },
    /// The conditions leave no packet to compare, which would make any two releases the same.
    #[error("no packet meets the assumption")]
    Vacuous,
    /// One of the releases lacks the protocol to start with.
    #[error(transparent)]
    Setup(#[from] SetupError),
    /// The engine does not show a difference that the solver found. This is a fault of the product.
    #[error("the packet {0} should show a difference, and does not; please report this")]
    Unconfirmed(String),
}

/// Compares the results of `old` and `new` for every packet below 4 GiB. Layers, headers and
/// registers are matched by name, not by id. An input register that both have gets the same value
/// in both, and every value that fits both is covered.
pub fn diff(
    old: &Arc<Release>,
    new: &Arc<Release>,
    options: &DiffOptions,
) -> Result<Diff, DiffError> {
    let deadline = Instant::now().checked_add(options.time_limit);
    let mut setup = Setup::default();
    setup.start.clone_from(&options.start);
    for release in [old, new] {
        setup.resolve(&release.manifest().protocols, &[])?;
    }
    let only = options.only.iter().map(|item| only::ResultPart::new(item, old, new));
    let mut only = only.collect::<Result<Vec<_>, _>>()?;
    let effort = Effort { conflicts: u64::MAX, deadline };
    let replays = [old, new].map(|release| (&**release, Replay::new(release)));
    let mut findings =
        Findings { replays, found: Vec::new(), unfinished: None, time_limit: options.time_limit };
    if options.assume.is_empty()
        && options.start.is_none()
        && [old, new].iter().all(|release| can_walk(release))
    {
        viewed::compare([old, new], &only, effort, &mut findings)?;
        return Ok(findings.finish());
    }
    if only.is_empty() {
        only = viewed::all_parts([old, new]);
    }
    findings.unfinished = viewed::why_incomplete(&only);
    let assumption = Assumption::new(&options.assume, old, &options.old_source)?;
    let telling = telling_length(old).max(telling_length(new)) + assumption.telling_length();
    let (link_types, starts): (Vec<_>, Vec<_>) =
        starts([old, new], options.start.as_deref()).into_iter().unzip();
    let mut listing =
        Listing { link_types, search: Search::new(telling, starts.len(), effort), findings };
    let built = side_by_side::build(&mut listing.search, [old, new], starts, only.is_empty());
    let listed = built.and_then(|both| {
        let assumed = assumption.holds(&mut listing.search, &both.old);
        if assumed != Bit::TRUE && !listing.search.solve(&[assumed])? {
            return Ok(Err(DiffError::Vacuous));
        }
        let questions = questions::all(&mut listing.search, &both, &only);
        listing.list(&both, assumed, questions)
    });
    match listed {
        Ok(done) => done?,
        Err(GaveUp) => listing.findings.give_up(effort),
    }
    Ok(listing.findings.finish())
}

/// The first header of the old release and of the new.
type FirstHeaders<'a> = [Option<&'a str>; 2];

/// The ways that a packet can start: the usual one, with no link type, and then one for each other
/// pair of headers that a link type gives.
fn starts<'a>(
    releases: [&'a Release; 2],
    given: Option<&'a str>,
) -> Vec<(Option<u16>, FirstHeaders<'a>)> {
    let usual = releases.map(|release| given.or_else(|| release.header_name(release.start()?)));
    let mut starts = vec![(None, usual)];
    if given.is_some() {
        return starts;
    }
    // The higher of two numbers for one thing is the portable one: raw IP is 12, 14 and 101.
    for &(link_type, _) in releases[0].annex().links.iter().rev() {
        let headers = releases.map(|release| release.header_name(release.start_for(link_type)?));
        if !headers.contains(&None) && starts.iter().all(|(_, known)| *known != headers) {
            starts.push((Some(link_type), headers));
        }
    }
    starts
}

/// The search for differences, and what it has found so far.
struct Listing<'a> {
    search: Search,
    /// For each of [`Search::starts`].
    link_types: Vec<Option<u16>>,
    findings: Findings<'a>,
}

impl Listing<'_> {
    /// Finds one packet for each kind of difference, among the packets for which `assumed` holds.
    /// The outer error means that the solver gave up, and what was found so far still stands. The
    /// inner error fails the whole comparison.
    fn list(
        &mut self,
        both: &BothParses<'_>,
        assumed: Bit,
        mut questions: Vec<Question<'_>>,
    ) -> Result<Result<(), DiffError>, GaveUp> {
        questions.retain(|question| question.differs != Bit::FALSE);
        let parts = questions.iter().flat_map(|q| q.facets.iter().chain([&q.differs]));
        self.search.solver.include(&self.search.circuit, &parts.copied().collect::<Vec<_>>());
        let mut last = None;
        loop {
            let any = self.search.circuit.any(questions.iter().map(|question| question.differs));
            // Kinds come in families, and the next of a family is quickly found.
            let family = last.map_or(Bit::FALSE, |place: usize| questions[place].differs);
            if !self.search.solve_nearby(&[assumed, family])
                && !self.search.solve(&[assumed, any])?
            {
                return Ok(Ok(()));
            }
            if self.findings.stops_here() {
                return Ok(Ok(()));
            }
            let Search { circuit, solver, .. } = &mut self.search;
            let place = questions
                .iter()
                .position(|question| solver.holds(question.differs))
                .ok_or(GaveUp)?;
            last = Some(place);
            let question = &mut questions[place];
            // This packet's kind is its question and the values of that question's facets. Rule the
            // kind out, so that the next round finds another.
            let kind =
                circuit.all(question.facets.iter().map(|&facet| facet.is(solver.holds(facet))));
            let goal = vec![assumed, question.differs, kind];
            question.differs = circuit.and(question.differs, !kind);
            solver.include(circuit, &[question.differs]);
            let witness =
                self.search.tidy(goal, |search| plausible::wishes(search, &[&both.old, &both.new]));
            let (packet, link_type) = (witness.packet(), self.link_types[witness.start]);
            let sample = Sample {
                packet,
                link_type,
                starts: both.starts[witness.start],
                inputs: witness.inputs,
            };
            if let Err(error) = self.findings.confirm(place, question.about, sample) {
                return Ok(Err(error));
            }
        }
    }
}
