//! Runs a plan on one packet by walking its tables. This defines what a plan means: the faster
//! forms take only packets that parse as `ok`, and leave the rest to it.

use p3_tables::load::Inputs;
use p3_tables::{Bytes, Status};

use super::plan::{Entrance, Fill, Next, Outcome, Part, Plan, Table, When, Word};
use crate::record::Progress;
use crate::step::{self, Stop};

impl<T> Table<T> {
    fn choose(&self, inputs: Inputs<'_>) -> &T {
        &self.choices[self.lookup.action(inputs)]
    }
}

impl Plan {
    /// Fills `row` for `packet`. `carried` is room to work in.
    pub(super) fn walk(
        &self,
        entrance: &Entrance,
        packet: &[u8],
        carried: &mut Vec<u64>,
        row: &mut [u64],
    ) {
        row.fill(0);
        carried.clone_from(&entrance.inputs);
        carried.resize(self.carried, 0);
        let progress = self.visit(entrance.first, packet, carried, row);
        for &(word, outcome) in &self.outcomes {
            row[word] = match outcome {
                Outcome::Status => progress.status().number().into(),
                Outcome::Reason => progress.reason().map_or(0, |reason| 1 + reason as u64),
                Outcome::End => progress.offset().0.into(),
                Outcome::NextHeader => progress.header().map_or(0, |header| header.get().into()),
            };
        }
    }

    /// Takes `packet` from station to station, and returns how the parse ends.
    fn visit(
        &self,
        mut next: Next,
        packet: &[u8],
        carried: &mut [u64],
        row: &mut [u64],
    ) -> Progress {
        let (mut rest, mut offset) = (&packet[..packet.len().min(u32::MAX as usize)], Bytes(0));
        loop {
            let station = match next {
                Next::Station(place) => &self.stations[place],
                Next::Done(header) => return Progress::pending(header).at(offset),
            };
            let progress = Progress::pending(station.header).at(offset);
            if rest.len() < station.size.get() {
                return progress.stopped(Status::Truncated);
            }
            let (previous, handed_on) = carried.split_at_mut(station.carried.end);
            let inputs = Inputs { packet: rest, previous: &previous[station.carried.start..] };
            let step = station.main.choose(inputs);
            let length = step::sum(&step.extent.length, inputs);
            let checked = step::check(&step.extent, length, station.size, inputs);
            let layer = Layer { inputs, offset, length, stop: checked.err() };
            let mut store = |word, value| match word {
                Word::Row(word) => row[word] = value,
                Word::Carried(word) => handed_on[word - station.carried.end] = value,
            };
            for side in &station.sides {
                layer.fill(side.choose(inputs), &mut store);
            }
            layer.fill(&step.fills, &mut store);
            match checked {
                Ok(end) => rest = &rest[length as usize..end as usize],
                Err(Stop::Status(status)) => return progress.stopped(status),
                Err(Stop::Reject(reason)) => return progress.rejected(reason),
            }
            (next, offset) = (step.next, offset + Bytes(length as u32));
        }
    }
}

/// One layer of one packet, once its length has been checked.
struct Layer<'a> {
    inputs: Inputs<'a>,
    offset: Bytes,
    /// Negative if the layer rejects the packet.
    length: i64,
    stop: Option<Stop>,
}

impl Layer<'_> {
    fn has(&self, when: When) -> bool {
        let captured = |bytes: Bytes| bytes.get() <= self.inputs.packet.len();
        match when {
            When::Always => true,
            When::Recorded => self.stop.is_none(),
            When::RecordedOrCutAfter(bytes) => self
                .stop
                .is_none_or(|stop| stop == Stop::Status(Status::Truncated) && captured(bytes)),
            When::Holds(bytes) => captured(bytes) && self.length >= bytes.0.into(),
        }
    }

    #[inline(always)]
    fn fill(&self, fills: &[Fill], mut store: impl FnMut(Word, u64)) {
        for write in fills.iter().filter(|fill| self.has(fill.when)).flat_map(|fill| &fill.writes) {
            let parts = write.parts.iter().map(|part| match part {
                Part::Move(copy) => copy.bits(self.inputs),
                Part::Flag(flag) => flag.bits(self.inputs),
                Part::Total(total) => total.bits(self.inputs),
                Part::Offset => self.offset.0.into(),
            });
            store(write.to, parts.fold(write.constant, |word, bits| word | bits));
        }
    }
}
