//! The table engine: one station's work on the packets in its queue.

use std::cmp::Reverse;

use p3_tables::Status;
use p3_tables::load::{Inputs, Load};
use p3_tables::model::{Length, Term};

use crate::Batch;
use crate::parser::{Place, Stage};
use crate::prepare::{Action, Head, Sum};
use crate::record::{END, LINK, PROGRESS, Progress, SIZE};

pub(crate) fn station(
    stage: &Stage,
    head: usize,
    mut next: u64,
    stride: usize,
    packets: &[impl AsRef<[u8]>],
    batch: &mut Batch,
) {
    let Batch { records, queues, previous } = batch;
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
enum Stop {
    Status(Status),
    /// A place among the layer's reasons.
    Reject(usize),
}

/// Runs one head, and fills `registers` if the layer is recorded.
#[inline(always)]
fn layer(head: &Head, inputs: Inputs<'_>, registers: &mut [u64]) -> Result<Taken, Stop> {
    let remaining = inputs.packet.len() as i64;
    if remaining < head.size.0.into() {
        return Err(Stop::Status(Status::Truncated));
    }
    let (cell_a, others) = (&head.cells[0], &head.cells[1..]);
    let action = &cell_a.actions[cell_a.lookup.action(inputs)];
    if let Some(reason) = action.reject {
        return Err(Stop::Reject(reason));
    }
    let length = sum(&action.length, inputs);
    let end = action.end.as_ref().map_or(i64::MAX, |end| sum(end, inputs));
    if length < 0
        || action.head_length.as_ref().is_some_and(|own| sum(own, inputs) < head.size.0.into())
        || end < length
        || length == i64::MAX
            && action.end.as_ref().is_some_and(|end| is_below(end, &action.length, inputs))
    {
        return Err(Stop::Status(Status::Malformed));
    }
    if length > remaining {
        return Err(Stop::Status(Status::Truncated));
    }
    registers.fill(0);
    write(action, inputs, registers);
    for cell in others {
        write(&cell.actions[cell.lookup.action(inputs)], inputs, registers);
    }
    Ok(Taken { length: length as u64, end: end.min(remaining) as u64, exit: action.exit })
}

#[inline(always)]
fn write(action: &Action, inputs: Inputs<'_>, registers: &mut [u64]) {
    for &(slot, bits) in &action.constants {
        registers[slot] = bits;
    }
    for copy in &action.moves {
        registers[copy.to.slot] |= inputs.load(copy.from) << copy.to.shift;
    }
    for flag in &action.flags {
        let [left, right] =
            flag.sides.each_ref().map(|(constant, loads)| constant | inputs.value(loads));
        let holds = flag.relation.holds(left, right);
        registers[flag.to.slot] |= u64::from(holds) << flag.to.shift;
    }
    for total in &action.totals {
        let add = |sum: u64, &(factor, load): &(u64, Load)| {
            sum.wrapping_add(factor.wrapping_mul(inputs.load(load)))
        };
        let sum = total.parts.iter().fold(total.constant, add);
        registers[total.to.slot] |= (sum >> total.low & total.mask) << total.to.shift;
    }
}

/// The exact value, or the nearest that fits.
#[inline(always)]
fn sum(sum: &Sum, inputs: Inputs<'_>) -> i64 {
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
