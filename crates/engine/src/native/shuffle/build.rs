//! Makes the control records for a plan.
//!
//! Stations are taken in the order of the pipeline. By a station's turn, every way into it is known,
//! and so is the least number of bytes that lie before it, which its loads may reach back into. For
//! example, TCP has at least 34 behind it: 14 of Ethernet and 20 of IPv4.
//!
//! For each outcome of the station's probes, the tables are run on what that outcome says of a
//! packet. If that settles the choices and the length, and the layer is recorded, it gets a row.

use std::collections::BTreeMap;

use p3_tables::Bytes;
use p3_tables::load::{Load, Window};
use rustc_hash::FxHashMap;

use super::control::{COPIES, Controls, End, Mark, PairCopy, Row, Span, Station, Step};
use super::copies::copies;
use super::probes::{Knowledge, Probes};
use crate::prepare::Sum;
use crate::rows::plan::{self, Next, Outcome, Part, Plan, When, Word, Write};

/// No more stations than this get records, which bounds the time and memory that they take. They
/// are the shallowest, which most packets stay within.
const STATIONS: usize = 32;

/// The records for `plan`, and for each of the plan's stations its place among them if it has one.
/// `None` if a row is shorter than a copy.
pub(super) fn controls(plan: &Plan) -> Option<(Controls, Vec<Option<u16>>)> {
    if plan.words < 2 {
        return None;
    }
    let (order, mut places) = (shallowest(plan), vec![None; plan.stations.len()]);
    (0..).zip(&order).for_each(|(place, &station)| places[station] = Some(place));
    // A station that no row leads to may claim any number of bytes behind it.
    let mut behind = vec![Bytes(u16::MAX.into()); order.len()];
    for place in firsts(plan).filter_map(|first| places[first]) {
        behind[usize::from(place)] = Bytes(0);
    }
    let mut stations = Vec::new();
    for (place, &source) in order.iter().enumerate() {
        let builder = Builder {
            plan,
            places: &places,
            source: &plan.stations[source],
            behind: behind[place],
        };
        let station = builder.station();
        for row in &station.rows {
            if let Some(next) = station.steps[row.step].next.map(usize::from) {
                behind[next] = behind[next].min(station.behind + Bytes(row.length.into()));
            }
        }
        stations.push(station);
    }
    let controls = Controls::new(stations, plan.words);
    debug_assert!(controls.is_some(), "the records break a rule");
    Some((controls?, places))
}

fn firsts(plan: &Plan) -> impl Iterator<Item = usize> {
    plan.entrances.iter().filter_map(|entrance| entrance.first.station())
}

/// Up to [`STATIONS`] of the plan's stations, in the order of the pipeline. Those are taken first
/// that a packet reaches by the earliest choices and the fewest layers.
fn shallowest(plan: &Plan) -> Vec<usize> {
    let mut depths = vec![usize::MAX; plan.stations.len()];
    firsts(plan).for_each(|first| depths[first] = 0);
    for (place, station) in plan.stations.iter().enumerate().rev() {
        let nexts = station.main.choices.iter().filter_map(|step| step.next.station());
        for (rank, next) in (1..).zip(nexts) {
            depths[next] = depths[next].min(depths[place].saturating_add(rank));
        }
    }
    let mut order: Vec<_> = (0..depths.len()).filter(|&place| depths[place] < usize::MAX).collect();
    order.sort_by_key(|&place| depths[place]);
    order.truncate(STATIONS);
    order.sort_unstable_by(|one, other| other.cmp(one));
    order
}

/// Builds the records of one station.
struct Builder<'a> {
    plan: &'a Plan,
    places: &'a [Option<u16>],
    source: &'a plan::Station,
    behind: Bytes,
}

/// All that a step depends on.
#[derive(PartialEq, Eq, Hash)]
struct Choices {
    sides: Vec<usize>,
    main: usize,
    /// The layer's length, rounded down to the end of the last option that it holds, or to 0.
    holds: Bytes,
}

impl Builder<'_> {
    fn station(&self) -> Station {
        let probes = Probes::new(self.source, self.behind);
        let key = probes.key();
        let reach = self.source.size.max(key.from.end());
        let mut station = Station {
            behind: self.behind,
            reach,
            key,
            probes: probes.len(),
            rows: Vec::new(),
            steps: Vec::new(),
        };
        let mut numbers = FxHashMap::default();
        for knowledge in probes.outcomes() {
            let Some((choices, length)) = self.settle(&knowledge) else { continue };
            let step = *numbers.entry(choices).or_insert_with_key(|choices| {
                station.steps.push(self.step(choices)?);
                Some(station.steps.len() - 1)
            });
            let row = step.map(|step| Row { outcome: knowledge.outcome, step, length });
            station.rows.extend(row.filter(|row| station.covers(row)));
        }
        station
    }

    /// The choices and the length of the packets that `knowledge` describes. `None` if those are
    /// open, or stop the parse.
    fn settle(&self, knowledge: &Knowledge) -> Option<(Choices, u16)> {
        let plan::Station { sides, main, size, .. } = self.source;
        let main_choice = knowledge.choice(&main.graph)?;
        let extent = &main.choices[main_choice].extent;
        // A step that rejects has a negative length.
        let length = u16::try_from(knowledge.sum(&extent.length)?).ok()?;
        if let Some(own) = &extent.head_length
            && knowledge.sum(own)? < size.0.into()
        {
            return None;
        }
        let sides =
            sides.iter().map(|side| knowledge.choice(&side.graph)).collect::<Option<_>>()?;
        let mut choices = Choices { sides, main: main_choice, holds: Bytes(0) };
        let options = self.fills(&choices).filter_map(|fill| match fill.when {
            When::Holds(bytes) if bytes.0 <= length.into() => Some(bytes),
            _ => None,
        });
        choices.holds = options.max().unwrap_or_default();
        Some((choices, length))
    }

    fn fills(&self, choices: &Choices) -> impl Iterator<Item = &plan::Fill> {
        let sides = self.source.sides.iter().zip(&choices.sides);
        let sides = sides.flat_map(|(side, &choice)| &side.choices[choice]);
        sides.chain(&self.source.main.choices[choices.main].fills)
    }

    /// `None` if the step does more than records can say.
    fn step(&self, choices: &Choices) -> Option<Step> {
        let source = &self.source.main.choices[choices.main];
        let (mut start, mut finish, mut writes) = (None, None, BTreeMap::new());
        // There is one mark of each kind, so a second word for the same offset is too much.
        let set = |mark: &mut Option<Mark>, word: usize| {
            mark.replace(Mark { to: word as u32, mask: !0 }).is_none().then_some(())
        };
        let fills = self
            .fills(choices)
            .filter(|fill| !matches!(fill.when, When::Holds(bytes) if bytes > choices.holds));
        for write in fills.flat_map(|fill| &fill.writes) {
            match write.to {
                Word::Row(word) if write.parts == [Part::Offset] => set(&mut start, word)?,
                Word::Row(word) => _ = writes.insert(word, write.clone()),
                // A packet is odd wherever it matters what these hold.
                Word::Carried(_) => {}
            }
        }
        for &(word, outcome) in &self.plan.outcomes {
            match (outcome, source.next) {
                (Outcome::End, Next::Done(_)) => set(&mut finish, word)?,
                (Outcome::NextHeader, Next::Done(Some(header))) => {
                    let constant = header.get().into();
                    writes.insert(word, Write { to: Word::Row(word), constant, parts: Vec::new() });
                }
                _ => {}
            }
        }
        let next = match source.next {
            Next::Station(station) => Some(self.places[station]?),
            Next::Done(_) => None,
        };

        let busy = copies(&writes, self.plan.words, self.behind)?;
        let anywhere = Span::up_to(Bytes(0), self.behind);
        let mut copies = [PairCopy::idle(anywhere, 0); COPIES];
        copies.get_mut(..busy.len())?.copy_from_slice(&busy);
        let end = match &source.extent.end {
            Some(end) => self.end(end)?,
            None => End { from: anywhere, mask: 0, constant: u32::MAX },
        };
        // Only a fill with a tag replaces words that are not 0, and a tag is a constant.
        let is_plain = source.extent.end.is_none()
            && finish.is_none()
            && busy.iter().all(|copy| copy.shift == [0; 2] && copy.constant == [0; 2]);
        let [start, finish] = [start, finish].map(Option::unwrap_or_default);
        Some(Step { next, start, finish, end, copies, busy: busy.len(), is_plain })
    }

    /// `None` unless `end` is a constant, plus at most one field of up to 16 bits that ends a byte.
    fn end(&self, end: &Sum) -> Option<End> {
        let Sum::Narrow(constant, parts) = end else { return None };
        let constant = u32::try_from(*constant).ok()?;
        match parts[..] {
            [] => Some(End { from: Span::up_to(Bytes(0), self.behind), mask: 0, constant }),
            [(1, Load { window: Window::Packet(start), shift, mask })] if shift % 8 == 0 => {
                let last = start + Bytes(8 - u32::from(shift / 8));
                let from = Span::up_to(last, self.behind);
                (from.end() == last).then_some(End {
                    from,
                    mask: u16::try_from(mask).ok()?.into(),
                    constant,
                })
            }
            _ => None,
        }
    }
}
