//! The table engine: one station's work on the packets in its queue.

use p3_tables::Status;

use crate::Batch;
use crate::parser::{Place, Stage};
use crate::prepare::{Action, Head, Sum};
use crate::record::{END, LINK, PROGRESS, Progress, SIZE};
use p3_tables::load::Inputs;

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
        let packet = &packet[progress.offset().get()..packet.len().min(u32::MAX as usize)];
        match layer(program, Inputs { packet, previous }, &mut record[stage.at + 1..][..stored]) {
            Ok((length, exit)) => {
                let (route, offset) = (stage.routes[exit], u64::from(progress.offset().0));
                record[stage.at] = offset | (head as u64) << 32;
                record[stage.ran.word] |= stage.ran.mask;
                record[PROGRESS] = route.progress.0 + offset + length;
                record[LINK] = std::mem::replace(&mut queues[route.station], link);
            }
            Err(status) => record[PROGRESS] = progress.stopped(status).0,
        }
    }
}

/// Fills `registers`, and gives the layer's length and exit.
#[inline(always)]
fn layer(head: &Head, inputs: Inputs<'_>, registers: &mut [u64]) -> Result<(u64, usize), Status> {
    if inputs.packet.len() < head.size.get() {
        return Err(Status::Truncated);
    }
    let (cell_a, others) = (&head.cells[0], &head.cells[1..]);
    let action = &cell_a.actions[cell_a.lookup.action(inputs)];
    let length = sum(&action.length, inputs);
    if length < 0
        || action.head_length.as_ref().is_some_and(|own| sum(own, inputs) < head.size.0.into())
    {
        return Err(Status::Malformed);
    }
    if length as u64 > inputs.packet.len() as u64 {
        return Err(Status::Truncated);
    }
    registers.fill(0);
    write(action, inputs, registers);
    for cell in others {
        write(&cell.actions[cell.lookup.action(inputs)], inputs, registers);
    }
    Ok((length as u64, action.exit))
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
}

/// The exact value, or the nearest that fits.
#[inline(always)]
fn sum(sum: &Sum, inputs: Inputs<'_>) -> i64 {
    /// All the terms of one scale add up to less, so a larger total can only grow.
    const SETTLED: i128 = 1 << 80;
    let terms = match sum {
        Sum::Narrow(constant, parts) => {
            return parts.iter().fold(*constant, |total, &(factor, load)| {
                total + factor * inputs.load(load) as i64
            });
        }
        Sum::Wide(terms) => terms,
    };
    let rescale = |total: i128, steps: u16| {
        (0..steps.min(4)).fold(total, |t, _| t.clamp(-SETTLED, SETTLED) << 32)
    };
    let (mut total, mut scale) = (0, u16::MAX);
    for (term_scale, factor, source) in terms {
        let value = source.as_ref().map_or(1, |loads| inputs.value(loads));
        total = rescale(total, scale - term_scale) + i128::from(*factor) * i128::from(value);
        scale = *term_scale;
    }
    rescale(total, scale).clamp(i64::MIN.into(), i64::MAX.into()) as i64
}
