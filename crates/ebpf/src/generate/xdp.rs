//! The XDP program: parses a packet into its CPU's result, and then drops it or sends it on.
//!
//! The same program serves `device parse`, through `BPF_PROG_TEST_RUN`. Such a *probe* seems to come
//! from loopback, where the program is never attached. It takes its length, first header and inputs
//! from the control map, uses the second value of each CPU's maps, and is not acted on.

use p3_engine::plan::{self, Word};
use p3_engine::{Parser, Pick};
use p3_tables::{Setup, SetupError, Status};

use super::flow::Flow;
use super::memory::{
    ARGUMENTS, CONTEXT, COUNTERS, Counters, DATA, DATA_END, END, Home, Homes, KEY, OFFSET, OUTPUT,
    Room, TOTAL, VALUE,
};
use super::stations::{Parse, Surroundings};
use super::{Generated, Onward};
use crate::asm::Operation::{Add, Multiply, ShiftRight, Subtract};
use crate::asm::{Assembler, FRAME, Helper, Label, Register, Test};
use crate::{Layout, MapName, Reference, Unfit, layout};

const DROP: i32 = 1;
pub(super) const PASS: i32 = 2;
const LOOPBACK: i32 = 1;

/// The offsets of the fields of `struct xdp_md`.
const DATA_FIELD: i16 = 0;
const DATA_END_FIELD: i16 = 4;
const INTERFACE_FIELD: i16 = 12;

/// The offsets in the control map's value: four numbers of 32 bits, and then a probe's inputs. A
/// packet is sampled if a random number is at most the threshold, unless that is 0.
const THRESHOLD: i16 = 0;
const PROBE_NUMBER: i16 = 4;
const PROBE_LENGTH: i16 = 8;
const PROBE_START: i16 = 12;
const PROBE_INPUTS: i16 = 16;

/// A sample has the time in 64 bits, the packet's length in 64, and then at most this much of it.
pub(crate) const SAMPLE_BYTES: usize = 2032;
pub(crate) const SAMPLE_HEADER: usize = 16;

impl Generated {
    /// The control map's value for a sampling `threshold`, and the probe `number` of `length` bytes.
    pub fn control(
        &self,
        threshold: u32,
        (number, length): (u32, usize),
        setup: &Setup,
    ) -> Result<Vec<u8>, SetupError> {
        let inputs = plan::inputs(&self.parser, setup)?;
        let start = setup.start.as_ref().and_then(|name| self.release().header_id(name));
        let start = start.map_or(0, |header| header.index() as u32 + 1);
        let numbers = [threshold, number, length.min(i32::MAX as usize) as u32, start];
        let inputs = inputs.into_iter().flat_map(u64::to_le_bytes);
        Ok(numbers.into_iter().flat_map(u32::to_le_bytes).chain(inputs).collect())
    }
}

pub(super) fn generate(
    parser: Parser,
    live: Setup,
    named_flow: &[String],
    (drop, onward): (&[Status], &Onward),
) -> Result<Generated, Unfit> {
    let release = parser.release();
    let (layout, counters) = (Layout::new(release)?, Counters::new(release)?);
    let mut room = Room::behind(&counters);
    let flow = match onward {
        Onward::Spread(_) => Some(Flow::new(release, named_flow, &mut room)?),
        Onward::Pass | Onward::Program(_) => None,
    };
    // A probe may start with any header, so the plan has an entrance for each after the live one.
    let mut setups = vec![live; 1 + release.manifest().protocols.len()];
    for (setup, protocol) in setups[1..].iter_mut().zip(&release.manifest().protocols) {
        setup.start = Some(protocol.clone());
    }
    let mut picks = flow.as_ref().map_or(Vec::new(), |flow| flow.picks.clone());
    picks.push(Pick::NextHeader);
    let (plan, places) = plan::plan(&parser, &picks, &setups, true)?;

    let mut homes = Homes::new(&plan, &mut room)?;
    flow.iter().for_each(|flow| flow.house(&places, &mut homes));
    let members = layout.layers.iter().flat_map(|layer| &layer.registers);
    let slots = members.flat_map(|member| {
        (0..member.count).map(|nth| OUTPUT.at(member.offset as i16, member.bytes).nth(nth))
    });
    for (word, slot) in (places[places.len() - 1].end..).zip(slots) {
        homes.add(Word::Row(word), Home { slot, has_offset: false });
    }

    let asm = &mut Assembler::default();
    let around = Surroundings {
        release,
        plan: &plan,
        homes: &homes,
        counters: &counters,
        layout: Some(&layout),
        flow: flow.as_ref(),
        untracked: OUTPUT.at(layout::OFFSET, 4),
        gone_ethernet: None,
    };
    let (mut parse, pass) = (Parse::new(asm, around), asm.label());
    let entrances: Vec<_> = plan.entrances.iter().map(|it| parse.way_to(asm, it.first)).collect();
    begin(asm, &layout, pass);
    flow.iter().for_each(|flow| flow.start(asm));
    homes.start(asm, &plan.entrances[0].inputs);
    let probe = asm.aside(|asm| begin_probe(asm, &homes, plan.inputs, &entrances));
    asm.jump_if(TOTAL, Test::Equal, LOOPBACK, probe);
    asm.jump(entrances[0]);
    parse.write(asm)?;

    asm.place(parse.done);
    asm.store(OUTPUT.at(layout::STATUS, 4), VALUE);
    asm.store(OUTPUT.at(layout::OFFSET, 4), OFFSET);
    act(asm, (drop, onward), flow.as_ref(), pass);
    let code = std::mem::take(asm).finish();
    Ok(Generated { code, layout: Some(layout), counters: room.used(), parser })
}

/// `into` = this CPU's value of `map` under the `KEY`.
pub(super) fn look_up(asm: &mut Assembler, into: Register, map: MapName, failed: Label) {
    asm.refer(ARGUMENTS[0], Reference::Map(map));
    asm.sum(ARGUMENTS[1], FRAME, i32::from(KEY.offset));
    asm.call(Helper::MapLookup);
    asm.jump_if(VALUE, Test::Equal, 0, failed);
    asm.set(into, VALUE);
}

/// Sets the registers up for the parse, and clears the start of the result. It leaves the number of
/// the packet's interface in `TOTAL`.
fn begin(asm: &mut Assembler, layout: &Layout, pass: Label) {
    let context = OFFSET;
    asm.set(context, ARGUMENTS[0]);
    asm.store(CONTEXT, context);
    // The key is 1 for a probe. A jump here would have the verifier go through the parse twice.
    asm.load(VALUE, context.at(INTERFACE_FIELD, 4));
    asm.compute(VALUE, Subtract, LOOPBACK + 1);
    asm.compute(VALUE, ShiftRight, 63);
    asm.store(KEY, VALUE);
    // This is the length of all of a packet's buffers, of which the program can read the first.
    asm.call(Helper::XdpLength);
    asm.set(END, VALUE);
    look_up(asm, OUTPUT, MapName::Result, pass);
    look_up(asm, COUNTERS, MapName::Counters, pass);
    asm.load_pointer(VALUE, context.at(DATA_FIELD, 4));
    asm.store(DATA, VALUE);
    asm.load_pointer(DATA_END, context.at(DATA_END_FIELD, 4));
    asm.load(TOTAL, context.at(INTERFACE_FIELD, 4));
    asm.set(OFFSET, 0);
    let heads =
        (0..layout.layers.len().div_ceil(8)).map(|nth| OUTPUT.at(layout::HEADS, 8).nth(nth));
    let words = [layout::STATUS, layout::NEXT_HEADER].map(|offset| OUTPUT.at(offset, 8));
    words.into_iter().chain(heads).for_each(|slot| asm.store(slot, OFFSET));
}

fn begin_probe(asm: &mut Assembler, homes: &Homes, inputs: usize, entrances: &[Label]) {
    asm.refer(TOTAL, Reference::Value(MapName::Control));
    asm.load(END, TOTAL.at(PROBE_LENGTH, 4));
    asm.load(VALUE, TOTAL.at(PROBE_NUMBER, 4));
    asm.store(OUTPUT.at(layout::PROBE, 4), VALUE);
    for &(word, slot) in homes.carried.iter().filter(|(word, _)| *word < inputs) {
        asm.load(VALUE, TOTAL.at(PROBE_INPUTS, 8).nth(word));
        asm.store(slot, VALUE);
    }
    asm.load(VALUE, TOTAL.at(PROBE_START, 4));
    for (start, &entrance) in (0..).zip(entrances) {
        asm.jump_if(VALUE, Test::Equal, start, entrance);
    }
    asm.jump(entrances[0]);
}

/// What follows the parse. It places `pass`.
fn act(
    asm: &mut Assembler,
    (drop, onward): (&[Status], &Onward),
    flow: Option<&Flow>,
    pass: Label,
) {
    let (context, acting) = (OFFSET, asm.label());
    let leave_probes = |asm: &mut Assembler| {
        asm.load(context, CONTEXT);
        asm.load(VALUE, context.at(INTERFACE_FIELD, 4));
        asm.jump_if(VALUE, Test::Equal, LOOPBACK, pass);
    };
    let sampling = asm.aside(|asm| {
        leave_probes(asm);
        sample(asm, context, acting);
    });
    asm.refer(VALUE, Reference::Value(MapName::Control));
    asm.load(END, VALUE.at(THRESHOLD, 4));
    asm.jump_if(END, Test::Unequal, 0, sampling);
    asm.place(acting);
    // A probe's verdict has no effect, so only the user's program must be kept from it.
    let dropping = asm.aside(|asm| asm.exit(DROP));
    for status in drop {
        asm.load(VALUE, OUTPUT.at(layout::STATUS, 4));
        asm.jump_if(VALUE, Test::Equal, i32::from(status.number()), dropping);
    }
    match (onward, flow) {
        (Onward::Spread(cpus), Some(flow)) => spread(asm, cpus, flow, pass),
        (Onward::Program(_), _) => {
            leave_probes(asm);
            asm.set(ARGUMENTS[0], context);
            asm.refer(ARGUMENTS[1], Reference::Map(MapName::Onward));
            asm.set(ARGUMENTS[2], 0);
            asm.call(Helper::TailCall);
        }
        (Onward::Pass, _) | (Onward::Spread(_), None) => {}
    }
    asm.place(pass);
    asm.exit(PASS);
}

/// Copies the start of the packet into the ring, if chance has it so and there is room. The threshold
/// is in `END`.
fn sample(asm: &mut Assembler, context: Register, after: Label) {
    let record = END;
    asm.call(Helper::Random);
    asm.jump_if(VALUE, Test::Above, END, after);
    asm.refer(ARGUMENTS[0], Reference::Map(MapName::Samples));
    asm.set(ARGUMENTS[1], (SAMPLE_HEADER + SAMPLE_BYTES) as i32);
    asm.set(ARGUMENTS[2], 0);
    asm.call(Helper::RingReserve);
    asm.jump_if(VALUE, Test::Equal, 0, after);
    asm.set(record, VALUE);
    asm.call(Helper::Nanoseconds);
    asm.store(record.at(0, 8), VALUE);
    asm.set(ARGUMENTS[0], context);
    asm.call(Helper::XdpLength);
    asm.store(record.at(8, 8), VALUE);
    let length = ARGUMENTS[3];
    asm.set(length, VALUE);
    asm.unless((length, Test::AtMost, SAMPLE_BYTES as i32), |asm| {
        asm.set(length, SAMPLE_BYTES as i32)
    });
    asm.unless((length, Test::Below, 1), |asm| {
        asm.set(ARGUMENTS[0], context);
        asm.set(ARGUMENTS[1], 0);
        asm.sum(ARGUMENTS[2], record, SAMPLE_HEADER as i32);
        asm.call(Helper::XdpLoadBytes);
    });
    /// The device reads the ring at its own pace.
    const NO_WAKEUP: i32 = 1;
    asm.set(ARGUMENTS[0], record);
    asm.set(ARGUMENTS[1], NO_WAKEUP);
    asm.call(Helper::RingSubmit);
    asm.jump(after);
}

/// Sends the packet to one of `cpus`. One with no flow stays where it is.
fn spread(asm: &mut Assembler, cpus: &[u32], flow: &Flow, pass: Label) {
    flow.settle(asm);
    flow.hash(asm, pass);
    asm.compute(VALUE, Multiply, cpus.len() as i32);
    asm.compute(VALUE, ShiftRight, 32);
    // That is a place among the CPUs. Each gap in their numbers that lies before it is added.
    let (cpu, mut expected) = (ARGUMENTS[1], 0);
    asm.set(cpu, VALUE);
    for (place, &number) in (0..).zip(cpus) {
        if number > expected {
            let gap = (number - expected) as i32;
            asm.unless((VALUE, Test::Below, place), |asm| asm.compute(cpu, Add, gap));
        }
        expected = number + 1;
    }
    asm.refer(ARGUMENTS[0], Reference::Map(MapName::Onward));
    asm.set(ARGUMENTS[2], PASS);
    asm.call(Helper::RedirectMap);
    asm.exit(VALUE);
}
