//! The table engine: one station's work on the packets in its queue.

use std::cmp::Reverse;

use p3_tables::load::{Inputs, Load};
use p3_tables::model::{Length, Term};
use p3_tables::{Bytes, Status};

use crate::Batch;
use crate::parser::{Place, Stage};
use crate::prepare::{Action, Extent, Flag, Head, Move, Sum, Total};
use crate::record::{END, LINK, PROGRESS, Progress, SIZE};

pub(crate) fn station(
    stage: &Stage,
    head: usize,
    mut next: u64,
    stride: usize,
    packets: &[impl AsRef<[u8]>],
    batch: &mut Batch,
) {
    let Batch { records, queues, previous, .. } = batch;
    previous.resize(stage.previous.len(), 0);
    let (program, stored) = (&stage.layer.heads[head], stage.layer.stored.len());

    while next != END {
        let record = &mut records[next as usize..][..stride];
        let link = std::mem::replace(&mut next, record[LINK]);
        let progress = Progress(record[PROGRESS]);
        let ran = if stage.previous_ran.is_set(record) { u64::MAX } else { 0 };
        for (word, &Place { at, mask }) in previous.iter_mut().zip(&stage.previous) {
            *word = record[at] & mask & ran;
        }
        let packet = packets[(record[SIZE] >> 32) as usize].as_ref();
        let packet = &packet[progress.offset().get()..record[SIZE] as u32 as usize];
        match layer(program, Inputs { packet, previous }, &mut record[stage.at + 1..][..stored]) {
            Ok(Taken { length, end, exit }) => {
                let (route, offset) = (stage.routes[exit], u64::from(progress.offset().0));
                record[stage.at] = offset | (head as u64) << 32;
                record[SIZE] -= packet.len() as u64 - end;
                record[stage.ran.word] |= stage.ran.mask;
                record[PROGRESS] = route.progress.0 + offset + length;
                record[LINK] = std::mem::replace(&mut queues[route.station], link);
            }
            Err(Stop::Status(status)) => record[PROGRESS] = progress.stopped(status).0,
            Err(Stop::Reject(reason)) => {
                record[PROGRESS] = progress.rejected(stage.reasons[reason]).0
            }
        }
    }
}

/// A layer that is recorded.
struct Taken {
    length: u64,
    /// The bytes from the layer's start that later layers can see.
    end: u64,
    exit: usize,
}

/// Why a layer is not recorded.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stop {
    Status(Status),
    /// As [`Extent::reject`].
    Reject(usize),
}

/// Runs one head, and fills `registers` if the layer is recorded.
#[inline(always)]
fn layer(head: &Head, inputs: Inputs<'_>, registers: &mut [u64]) -> Result<Taken, Stop> {
    if inputs.packet.len() < head.size.get() {
        return Err(Stop::Status(Status::Truncated));
    }
    let (cell_a, others) = (&head.cells[0], &head.cells[1..]);
    let action = &cell_a.actions[cell_a.lookup.action(inputs)];
    let length = sum(&action.extent.length, inputs);
    let end = check(&action.extent, length, head.size, inputs)?;
    registers.fill(0);
    write(action, inputs, registers);
    for cell in others {
        write(&cell.actions[cell.lookup.action(inputs)], inputs, registers);
    }
    Ok(Taken { length: length as u64, end, exit: action.exit })
}

/// Decides whether a layer is recorded, given the value of `extent`'s length and the head's fixed
/// `size`. If it is, returns the bytes from the layer's start that later layers can see.
#[inline(always)]
pub(crate) fn check(
    extent: &Extent,
    length: i64,
    size: Bytes,
    inputs: Inputs<'_>,
) -> Result<u64, Stop> {
    if let Some(reason) = extent.reject {
        return Err(Stop::Reject(reason));
    }
    let remaining = inputs.packet.len() as i64;
    let end = extent.end.as_ref().map_or(i64::MAX, |end| sum(end, inputs));
    if length < 0
        || extent.head_length.as_ref().is_some_and(|own| sum(own, inputs) < size.0.into())
        || end < length
        || length == i64::MAX
            && extent.end.as_ref().is_some_and(|end| is_below(end, &extent.length, inputs))
    {
        return Err(Stop::Status(Status::Malformed));
    }
    if length > remaining {
        return Err(Stop::Status(Status::Truncated));
    }
    Ok(end.min(remaining) as u64)
}

#[inline(always)]
fn write(action: &Action, inputs: Inputs<'_>, registers: &mut [u64]) {
    for &(slot, bits) in &action.constants {
        registers[slot] = bits;
    }
    for copy in &action.moves {
        registers[copy.to.slot] |= copy.bits(inputs);
    }
    for flag in &action.flags {
        registers[flag.to.slot] |= flag.bits(inputs);
    }
    for total in &action.totals {
        registers[total.to.slot] |= total.bits(inputs);
    }
}

impl Move {
    /// The bits that it sets in its word.
    #[inline(always)]
    pub fn bits(&self, inputs: Inputs<'_>) -> u64 {
        inputs.load(self.from) << self.to.shift
    }
}

impl Flag {
    /// The bits that it sets in its word.
    #[inline(always)]
    pub fn bits(&self, inputs: Inputs<'_>) -> u64 {
        let [left, right] =
            self.sides.each_ref().map(|(constant, loads)| constant | inputs.value(loads));
        u64::from(self.relation.holds(left, right)) << self.to.shift
    }
}

impl Total {
    /// The bits that it sets in its word.
    #[inline(always)]
    pub fn bits(&self, inputs: Inputs<'_>) -> u64 {
        let add = |sum: u64, &(factor, load): &(u64, Load)| {
            sum.wrapping_add(factor.wrapping_mul(inputs.load(load)))
        };
        (self.parts.iter().fold(self.constant, add) >> self.low & self.mask) << self.to.shift
    }
}

/// The exact value, or the nearest that fits.
#[inline(always)]
pub(crate) fn sum(sum: &Sum, inputs: Inputs<'_>) -> i64 {
    match sum {
        Sum::Narrow(constant, parts) => parts
            .iter()
            .fold(*constant, |total, &(factor, load)| total + factor * inputs.load(load) as i64),
        Sum::Wide(length, sources) => length.evaluate(|term, _| inputs.value(&sources[term])),
    }
}

/// Whether `left` is below `right`, where [`sum`] finds both too large to tell apart.
#[cold]
fn is_below(left: &Sum, right: &Sum, inputs: Inputs<'_>) -> bool {
    let (Sum::Wide(left, ours), Sum::Wide(right, theirs)) = (left, right) else { return false };
    let negated = right.0.iter().map(|term| Term { factor: -term.factor, ..*term });
    let mut terms: Vec<_> =
        left.0.iter().copied().chain(negated).zip(ours.iter().chain(theirs)).collect();
    terms.sort_by_key(|(term, _)| Reverse(term.scale));
    let difference = Length(terms.iter().map(|(term, _)| *term).collect());
    difference.evaluate(|term, _| inputs.value(terms[term].1)) < 0
}
