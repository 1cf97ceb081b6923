//! The differences that have been found. Each is first run through the table engine, and shown to be one.

use std::time::Duration;

use p3_logic::Effort;
use p3_tables::{Parsed, RegisterValue, Release, Setup, SetupError};

use super::describe::About;
use super::{Diff, DiffError, Difference, FirstHeaders, Verdict};
use crate::LONGEST_WITNESS;
use crate::replay::{Replay, hex};

/// The listing stops at this many differences.
const MOST_DIFFERENCES: usize = 100;
/// It also stops once their packets add up to this many bytes.
const MOST_PACKET_BYTES: usize = 1 << 20;

pub(super) struct Findings<'a> {
    pub replays: [(&'a Release, Replay); 2],
    /// Each difference, after a number by which they are sorted into the order of the pipeline.
    pub found: Vec<(usize, Difference)>,
    pub unfinished: Option<String>,
    pub time_limit: Duration,
}

/// A packet that should show a difference, and how it starts.
pub(super) struct Sample<'a> {
    /// `None` if it is too long to make.
    pub packet: Option<Vec<u8>>,
    pub link_type: Option<u16>,
    pub starts: FirstHeaders<'a>,
    pub inputs: Vec<(String, RegisterValue)>,
}

impl Findings<'_> {
    /// Whether the list is full. Call it when there is one more to add.
    pub fn stops_here(&mut self) -> bool {
        let bytes: usize = self.found.iter().map(|(_, found)| found.packet.len()).sum();
        let is_full = self.found.len() >= MOST_DIFFERENCES || bytes >= MOST_PACKET_BYTES;
        if is_full {
            self.unfinished = Some("there are more kinds of difference than are listed".to_owned());
        }
        is_full
    }

    /// Runs the sample through both releases, and lists the difference at `place`. Returns false if the
    /// packet is too long to make, and fails if the engine does not show the difference.
    pub fn confirm(
        &mut self,
        place: usize,
        about: About<'_>,
        sample: Sample<'_>,
    ) -> Result<bool, DiffError> {
        let Sample { packet, link_type, starts, inputs } = sample;
        let Some(packet) = packet else {
            let limit = LONGEST_WITNESS.0 >> 10;
            self.unfinished =
                Some(format!("a difference seems to need a packet above the limit of {limit} KiB"));
            return Ok(false);
        };
        let [old, new] = self.replay(&packet, starts, &inputs)?;
        let (kind, message) =
            about.describe(&old, &new).ok_or_else(|| DiffError::Unconfirmed(hex(&packet)))?;
        self.found.push((place, Difference { kind, message, packet, link_type, inputs, old, new }));
        Ok(true)
    }

    /// The old and the new release's results for `packet`. Each is given those of `inputs` that it
    /// declares.
    fn replay(
        &mut self,
        packet: &[u8],
        starts: FirstHeaders<'_>,
        inputs: &[(String, RegisterValue)],
    ) -> Result<[Parsed; 2], SetupError> {
        let [old, new] = [0, 1].map(|side| {
            let (release, replay) = &mut self.replays[side];
            let has = |name: &str| release.manifest().inputs.iter().any(|own| own.name == name);
            let mut setup = Setup::default();
            setup.start = starts[side].map(str::to_owned);
            setup.inputs = inputs.iter().filter(|(name, _)| has(name)).cloned().collect();
            replay.parse(packet, &setup)
        });
        Ok([old?, new?])
    }

    /// Notes that the search ran out of time, or else of memory.
    pub fn give_up(&mut self, effort: Effort) {
        self.unfinished = Some(match effort.in_time() {
            Ok(()) => "the comparison needs more than its limit of 256 MiB".to_owned(),
            Err(_) => format!("the time limit of {:?} ran out", self.time_limit),
        });
    }

    pub fn finish(self) -> Diff {
        let Self { mut found, unfinished, .. } = self;
        found.sort_by_key(|(place, _)| *place);
        let verdict = match (found.is_empty(), &unfinished) {
            (false, _) => Verdict::Different,
            (true, None) => Verdict::Same,
            (true, Some(_)) => Verdict::Undecided,
        };
        Diff {
            verdict,
            differences: found.into_iter().map(|(_, found)| found).collect(),
            unfinished,
        }
    }
}
