//! The compact core: a few engines step through a program, which is made here from a release's tables.
//!
//! | module | job |
//! | --- | --- |
//! | [`step`] | what a step can do, and its words |
//! | [`layout`] | numbers the heads, and places their registers |
//! | [`lower`] | makes each head's steps, with [`decide`] for its rows and [`sums`] for its arithmetic |
//! | [`graph`] | shares equal steps, and numbers them |
//! | [`machine`] | runs a program as an engine would |
//! | [`check`] | holds the program to the tables |
//! | [`results`], [`contents`] | read results, and serve the driver |

mod check;
mod contents;
mod decide;
mod geometry;
mod graph;
mod layout;
mod lower;
mod machine;
mod results;
mod step;
mod sums;

use std::sync::Arc;

use p3_tables::{Parsed, Release, Setup};

pub use self::geometry::CompactGeometry;
pub(crate) use self::geometry::parameter_names;
use self::graph::{MOST_STEPS, Words};
pub use self::layout::RecordLayout;
use self::layout::{FIRST_INPUT, Layout, SIDEBAND};
use self::machine::{LANES, Machine};
use self::step::Step;
use crate::{CoreError, FitError, Misfit, Resource, Usage};

/// The clocks that a step takes. An engine has as many packets under way, each at another stage.
const RING: usize = 14;
const BEAT_BYTES: usize = 16;

/// A release as a compact core runs it, checked against its tables.
#[derive(Debug)]
pub struct Program {
    release: Arc<Release>,
    geometry: CompactGeometry,
    layout: Layout,
    words: Words,
    /// What those words say.
    steps: Vec<Step>,
    usage: Vec<Usage>,
    longest_path: usize,
    longest_result: usize,
}

/// What one packet takes of a compact core.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Cost {
    /// The steps of its parse.
    pub steps: usize,
    /// The clocks that it spends in an engine.
    pub latency: usize,
    /// The clocks from one such packet to the next, when they come back to back. The engines or either
    /// stream may set this.
    pub interval: f64,
}

impl Program {
    /// Makes the program, if it fits `geometry`, and checks it.
    pub fn fit(release: Arc<Release>, geometry: CompactGeometry) -> Result<Self, FitError> {
        let layout = Layout::of(&release);
        let usage = |resource, need: usize, limit: usize| Usage {
            layer: None,
            cell: None,
            resource,
            need: need as u64,
            limit: limit as u64,
        };
        let Some(lowered) = lower::lower(&release, &layout) else {
            return Err(Misfit(vec![usage(Resource::Steps, MOST_STEPS, geometry.steps)]).into());
        };
        let (steps, places) = lowered.graph.finish(lowered.starts);
        let words = Words::of(&steps);
        let usage = vec![
            usage(Resource::Steps, words.steps.len(), geometry.steps),
            usage(Resource::Branches, words.branches.len(), geometry.branches),
            usage(Resource::ScratchWords, layout.scratch_words(), geometry.scratch_words),
            usage(Resource::Tags, layout.tags(), geometry.tags),
            usage(
                Resource::SidebandBytes,
                layout.inputs.len().div_ceil(8),
                (SIDEBAND - FIRST_INPUT).bytes_up().get(),
            ),
        ];
        let excesses: Vec<_> =
            usage.iter().filter(|usage| usage.need > usage.limit).cloned().collect();
        if !excesses.is_empty() {
            return Err(Misfit(excesses).into());
        }
        let steps = words.steps.iter().map(|step| Step::decode(*step, &words.branches)).collect();
        let longest_path = lowered.graph.longest_path(lowered.starts[0]);
        let program = Self {
            release,
            geometry,
            layout,
            words,
            steps,
            usage,
            longest_path,
            longest_result: lowered.most_beats,
        };
        // A head that only dead rows lead to has no place.
        let labels = lowered
            .stations
            .iter()
            .filter_map(|(station, label)| Some((*station, *places.get(label)?)));
        match check::difference(&program, &labels.collect()) {
            Some(place) => Err(FitError::Unfaithful(place)),
            None => Ok(program),
        }
    }

    /// The release that it runs.
    pub fn release(&self) -> &Arc<Release> {
        &self.release
    }

    /// The core that it was made for.
    pub fn geometry(&self) -> CompactGeometry {
        self.geometry
    }

    /// Its use of each of the core's memories.
    pub fn usage(&self) -> &[Usage] {
        &self.usage
    }

    /// What the core records for each head of each layer.
    pub fn records(&self) -> &[RecordLayout] {
        &self.layout.records
    }

    /// The tag of each reject, and its reason.
    pub fn rejects(&self) -> impl Iterator<Item = (u32, &str)> {
        let reasons =
            self.layout.rejects.iter().map(|(_, reason)| self.release.reasons()[*reason].as_str());
        ((self.layout.tags() - self.layout.rejects.len()) as u32..).zip(reasons)
    }

    /// The configuration file: the words of each step and each branch, in hex.
    pub fn text(&self) -> String {
        let line = |words: &[u32]| {
            Vec::from_iter(words.iter().map(|word| format!("{word:08x}"))).join(" ") + "\n"
        };
        let steps: String = self.words.steps.iter().map(|words| line(words)).collect();
        let branches: String = self.words.branches.iter().map(|words| line(words)).collect();
        let (release, geometry) = (self.release.id(), self.geometry);
        format!(
            "Format 1\nRelease {release}\nTarget {geometry:#}\n\nSteps\n{steps}\nBranches\n{branches}"
        )
    }

    /// No packet that names no first header takes more steps than this. The streams are left out of it.
    pub fn longest_path(&self) -> Cost {
        self.cost(self.longest_path, 0)
    }

    /// No result has more beats than this. One that would pass `result_beats` ends as `beyond_window`.
    pub fn longest_result(&self) -> usize {
        self.longest_result
    }

    /// What the core gives for `packet`, and what that takes, worked out with no core.
    pub fn run(&self, setup: &Setup, packet: &[u8]) -> Result<(Parsed, Cost), CoreError> {
        let sideband = self.sideband_words(setup)?;
        let (mut machine, mut steps) = (Machine::new(self.geometry, packet, sideband), 1);
        while machine.take(&self.steps[machine.label.0]).is_none() {
            steps += 1;
        }
        // Each stream has a clock between packets.
        let beats = packet.len().div_ceil(BEAT_BYTES).max(1).max(machine.result.len() / LANES);
        Ok((self.decode(&machine.result)?, self.cost(steps, beats + 1)))
    }

    fn cost(&self, steps: usize, on_streams: usize) -> Cost {
        let interval = (steps as f64 / self.geometry.engines as f64).max(on_streams as f64);
        Cost { steps, latency: RING * steps, interval }
    }
}
