//! The flow dissector: fills in the kernel's `struct bpf_flow_keys` with a packet's innermost flow.
//!
//! The keys are those that the built-in dissector would give for the inner packet if it came alone. So
//! a flow hashes alike whether or not one of its directions is in a tunnel.
//!
//! Linux dissects for more than hashing: for tc's flower, for routes, and to find a packet's headers.
//! Those callers pass flags, and get the built-in dissector. So does any packet that it can handle as
//! well as we can, or that the spec does not parse as `ok`.
//!
//! A dissector can be interrupted by another on the same CPU, so it works on its stack.

use p3_engine::plan::{self, Next};
use p3_engine::{Parser, Pick};
use p3_tables::{Setup, Status};

use super::Generated;
use super::flow::{Flow, IS_WIDE, Kept};
use super::memory::{
    ARGUMENTS, COUNTERS, Counters, DATA, DATA_END, END, Homes, KEY, LAYER, LENGTH, OFFSET, OUTPUT,
    Room, SAVED, SPARE, TOTAL, UNKNOWN_ZERO, VALUE, store_untracked,
};
use super::stations::{Parse, Surroundings};
use super::values::{ETHERNET, WINDOW};
use super::xdp::look_up;
use crate::asm::Operation::{Add, And, ShiftRight, Subtract};
use crate::asm::{Assembler, Label, Slot, Test};
use crate::{MapName, Unfit};

const OK: i32 = 0;
/// Hands the packet to the built-in dissector.
pub(super) const CONTINUE: i32 = 129;
/// The one flag that hashing passes: an IPv6 flow label is enough.
const STOP_AT_FLOW_LABEL: i32 = 2;

/// The offsets of the fields of `struct __sk_buff` that a dissector may read.
const DATA_FIELD: i16 = 76;
const DATA_END_FIELD: i16 = 80;
const KEYS_FIELD: i16 = 144;

/// The fields of `struct bpf_flow_keys`. Types, ports and addresses are in network order, but for
/// `ADDRESS_TYPE`.
const NETWORK_OFFSET: Slot = OUTPUT.at(0, 2);
const TRANSPORT_OFFSET: Slot = OUTPUT.at(2, 2);
const ADDRESS_TYPE: Slot = OUTPUT.at(4, 2);
const IS_FRAGMENT: Slot = OUTPUT.at(6, 1);
const IS_ENCAPSULATED: Slot = OUTPUT.at(8, 1);
const PROTOCOL: Slot = OUTPUT.at(9, 1);
const ETHERTYPE: Slot = OUTPUT.at(10, 2);
const PORTS: Slot = OUTPUT.at(12, 2);
const ADDRESSES: i16 = 16;
const FLAGS: Slot = OUTPUT.at(48, 4);

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const VLAN_TYPES: [u16; 2] = [0x8100, 0x88a8];

/// An EtherType as it lies in memory.
fn on_wire(ethertype: u16) -> i32 {
    ethertype.swap_bytes().into()
}

pub(super) fn generate(parser: Parser, setup: Setup, named: &[String]) -> Result<Generated, Unfit> {
    let (release, mut room) = (parser.release(), Room::on_stack());
    let (counters, flow) = (Counters::new(release)?, Flow::new(release, named, &mut room)?);
    let picks = [flow.picks.as_slice(), &[Pick::Status]].concat();
    let (plan, places) = plan::plan(&parser, &picks, &[setup], false)?;
    let mut homes = Homes::new(&plan, &mut room)?;
    flow.house(&places, &mut homes);
    let first = match plan.entrances[0].first {
        Next::Station(first) if plan.stations[first].size.0 == ETHERNET => first,
        _ => return Err(Unfit::NotEthernet("does not have 14 bytes")),
    };

    let asm = &mut Assembler::default();
    let around = Surroundings {
        release,
        plan: &plan,
        homes: &homes,
        counters: &counters,
        layout: None,
        flow: Some(&flow),
        untracked: TRANSPORT_OFFSET,
        gone_ethernet: Some((first, ETHERTYPE)),
    };
    let (mut parse, built_in) = (Parse::new(asm, around), asm.label());
    begin(asm, built_in);
    flow.start(asm);
    homes.start(asm, &plan.entrances[0].inputs);
    let entrance = parse.way_to(asm, Next::Station(first));
    asm.jump(entrance);
    parse.write(asm)?;

    asm.place(parse.done);
    store_untracked(asm, SAVED[0], VALUE);
    flow.settle(asm);
    // A fragment's flow is whole, however the parse of what is in it ends.
    asm.load(VALUE, flow.frozen());
    asm.unless((VALUE, Test::Unequal, 0), |asm| {
        asm.load(VALUE, SAVED[0]);
        asm.jump_if(VALUE, Test::Unequal, i32::from(Status::Ok.number()), built_in);
    });
    leave_plain_packets(asm, &flow, built_in);
    fill_keys(asm, &flow, built_in);
    asm.place(built_in);
    asm.exit(CONTINUE);
    let code = std::mem::take(asm).finish();
    Ok(Generated { code, layout: None, counters: counters.size(), parser })
}

/// Honours the caller's flags, and sets the registers up for the parse.
fn begin(asm: &mut Assembler, built_in: Label) {
    let context = OFFSET;
    asm.set(context, ARGUMENTS[0]);
    asm.load(OUTPUT, context.at(KEYS_FIELD, 8));
    asm.load(VALUE, FLAGS);
    asm.compute(VALUE, And, !STOP_AT_FLOW_LABEL);
    asm.jump_if(VALUE, Test::Unequal, 0, built_in);
    asm.store(KEY, 0);
    look_up(asm, COUNTERS, MapName::Counters, built_in);
    // The kernel has cleared the keys, and the verifier does not track them.
    asm.load(VALUE, OUTPUT.at(ADDRESSES, 8));
    asm.store(UNKNOWN_ZERO, VALUE);
    asm.load_pointer(LAYER, context.at(DATA_FIELD, 4));
    asm.store(DATA, LAYER);
    asm.load_pointer(DATA_END, context.at(DATA_END_FIELD, 4));
    asm.set(END, DATA_END);
    asm.compute(END, Subtract, LAYER);
    asm.unless((END, Test::AtMost, i32::from(u16::MAX)), |asm| asm.set(END, i32::from(u16::MAX)));
    asm.load(OFFSET, NETWORK_OFFSET);
    asm.jump_if(OFFSET, Test::Above, WINDOW, built_in);

    let parse = asm.label();
    asm.load(VALUE, ETHERTYPE);
    asm.jump_if(VALUE, Test::Unequal, on_wire(IPV6), parse);
    asm.load(VALUE, FLAGS);
    asm.jump_if(VALUE, Test::Equal, 0, parse);
    asm.compute(LAYER, Add, OFFSET);
    asm.sum(SPARE, LAYER, 4);
    asm.jump_if(SPARE, Test::Above, DATA_END, built_in);
    asm.load(VALUE, LAYER.at(0, 4));
    asm.swap_bytes(VALUE, 4);
    asm.compute(VALUE, And, 0xf_ffff);
    asm.jump_if(VALUE, Test::Unequal, 0, built_in);
    asm.place(parse);
}

/// A packet is plain if its addresses are in its first header, or behind one VLAN tag, and nothing that
/// `--flow` names lies past its ports.
fn leave_plain_packets(asm: &mut Assembler, flow: &Flow, built_in: Label) {
    let ([src, .., dport], ours) = (flow.tuple(), asm.label());
    if !flow.named().is_empty() {
        Flow::latest(asm, flow.named());
        asm.set(TOTAL, VALUE);
        asm.compute(TOTAL, And, !IS_WIDE);
        Flow::latest(asm, &[src, dport]);
        asm.jump_if(TOTAL, Test::Above, VALUE, ours);
    }
    asm.load(VALUE, src.tag);
    asm.jump_if(VALUE, Test::Equal, 0, built_in);
    asm.compute(VALUE, ShiftRight, 16);
    asm.load(SPARE, NETWORK_OFFSET);
    asm.compute(VALUE, Subtract, SPARE);
    asm.jump_if(VALUE, Test::Equal, 0, built_in);
    asm.jump_if(VALUE, Test::Unequal, 4, ours);
    asm.load(VALUE, ETHERTYPE);
    VLAN_TYPES.iter().for_each(|&tag| asm.jump_if(VALUE, Test::Equal, on_wire(tag), built_in));
    asm.place(ours);
}

fn fill_keys(asm: &mut Assembler, flow: &Flow, built_in: Label) {
    let [src, dst, next, sport, dport] = flow.tuple();
    let put = |asm: &mut Assembler, from: Slot, to: Slot| {
        asm.load(VALUE, from);
        asm.swap_bytes(VALUE, to.bytes);
        asm.store(to, VALUE);
    };
    let finish = |asm: &mut Assembler, ethertype: u16| {
        asm.store(ADDRESS_TYPE, i32::from(ethertype));
        asm.store(ETHERTYPE, on_wire(ethertype));
        asm.exit(OK);
    };
    asm.store(IS_ENCAPSULATED, 1);
    // The transport header is the one that had the ports, or else what follows the parse.
    asm.load(VALUE, sport.tag);
    asm.compute(VALUE, ShiftRight, 16);
    asm.unless((VALUE, Test::Unequal, 0), |asm| asm.set(VALUE, OFFSET));
    asm.store(TRANSPORT_OFFSET, VALUE);

    if !flow.named().is_empty() {
        // The keys have no place for other registers, so their hash stands in for both addresses.
        Flow::latest(asm, flow.named());
        asm.unless((VALUE, Test::Equal, 0), |asm| {
            flow.hash(asm, built_in);
            (0..2).for_each(|nth| asm.store(OUTPUT.at(ADDRESSES, 4).nth(nth), VALUE));
            finish(asm, IPV4);
        });
    }
    asm.load(VALUE, flow.frozen());
    asm.unless((VALUE, Test::Equal, 0), |asm| asm.store(IS_FRAGMENT, 1));
    put(asm, next.word(0), PROTOCOL);
    put(asm, sport.word(0), PORTS);
    put(asm, dport.word(0), PORTS.nth(1));
    let addresses = |asm: &mut Assembler, words: &[(Kept, usize)], bytes| {
        for (nth, &(kept, word)) in words.iter().enumerate() {
            put(asm, kept.word(word), OUTPUT.at(ADDRESSES, bytes).nth(nth));
        }
    };
    asm.load(LENGTH, src.tag);
    asm.compute(LENGTH, And, IS_WIDE);
    asm.unless((LENGTH, Test::Unequal, 0), |asm| {
        addresses(asm, &[(src, 0), (dst, 0)], 4);
        finish(asm, IPV4);
    });
    addresses(asm, &[(src, 1), (src, 0), (dst, 1), (dst, 0)], 8);
    finish(asm, IPV6);
}
