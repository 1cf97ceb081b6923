//! Finds a packet's flow while it is parsed.
//!
//! The plan keeps the innermost value of each register of the flow, behind a *tag*. That has the
//! layer's offset on top, so of two tags the greater is the one found later. Two rules follow:
//!
//! - Ports and a protocol count only if they were found after the addresses. So a ping inside VXLAN has
//!   no ports, and not the tunnel's.
//! - Only a datagram's first fragment has ports or a tunnel. So at the outermost fragment the flow is
//!   *frozen* as that datagram's addresses, and all its fragments stay together.
//!
//! Tables do not say what a fragment is, so it is known by the standards: a header that has `src` at
//! bytes 12 to 15 is IPv4, with its fragment bits at byte 6; and a `next` of 44 is IPv6's.
//!
//! A P4 parser has no registers of its own. Its flow is the values that end in those names, such as `meta.src`.

use std::num::NonZeroU32;
use std::ops::Range;

use p3_engine::plan::{Station, Word};
use p3_engine::{Datum, Origin, Pick};
use p3_tables::model::{Cell, Command, HeadIndex, Register as Named, Segment, Source};
use p3_tables::view::{Held, Item, ItemId, ItemKind, View};
use p3_tables::{Bits, Release};

use super::memory::{Home, Homes, LAYER, LENGTH, Room, SPARE, TOTAL, VALUE, clear};
use crate::Unfit;
use crate::asm::Operation::{Add, And, Multiply, ShiftRight, Xor};
use crate::asm::{Assembler, Label, Slot, Test};

/// The registers of the usual flow, and the most bits of each.
const TUPLE: [(&str, u32); 5] =
    [("src", 128), ("dst", 128), ("next", 64), ("sport", 64), ("dport", 64)];
const IPV4_SOURCE: Segment = Segment { source: Source::Packet, offset: Bits(96), width: Bits(32) };
const IPV6_FRAGMENT: i32 = 44;
/// Set in the tag of a value of more than 32 bits, such as an IPv6 address.
pub(super) const IS_WIDE: i32 = 1;
/// 2^64 divided by the golden ratio. Multiplying by it moves every bit's influence to the top.
const SCRAMBLER: u64 = 0x9e37_79b9_7f4a_7c15;

/// Where one register of the flow is kept: its tag, which is 0 if the packet has none, and its words.
#[derive(Clone, Copy)]
pub(super) struct Kept {
    pub tag: Slot,
    words: usize,
}

impl Kept {
    /// The least significant is word 0.
    pub fn word(self, nth: usize) -> Slot {
        self.tag.nth(1 + nth)
    }

    fn slots(self) -> impl Iterator<Item = Slot> {
        (0..=self.words).map(move |nth| self.tag.nth(nth))
    }
}

pub(super) struct Flow {
    /// What the plan must pick: the usual five, and then those that `--flow` names.
    pub picks: Vec<Pick>,
    kept: Vec<Kept>,
    /// Copies of `src`, `dst` and `next`, once a fragment has been met.
    frozen: [Kept; 3],
    /// The heads that are IPv4, and those that are not and write `next`, each with its layer.
    ipv4: Vec<(usize, HeadIndex)>,
    before_ipv6_fragment: Vec<(usize, HeadIndex)>,
}

/// A head that writes a register, and the packet bits that it may move there.
struct Writer {
    layer: usize,
    head: HeadIndex,
    /// `None` for a value that the plan cannot give.
    datum: Option<Datum>,
    width: Bits,
    is_secret: bool,
    moved: Vec<Segment>,
}

/// The heads that write the register `name`, or `LAYER.REGISTER`.
fn writers(release: &Release, name: &str) -> Vec<Writer> {
    if let Some(view) = release.view() {
        return item_writers(view, name);
    }
    let (only_layer, name) = name.split_once('.').map_or((None, name), |(l, r)| (Some(l), r));
    let mut found = Vec::new();
    for (layer, (layer_name, _)) in release.manifest().layers.iter().enumerate() {
        let tables = release.layers()[layer].extended_tables();
        let is_meant = |(_, register): &(Cell, &Named)| {
            register.name == name && only_layer.is_none_or(|only| only == layer_name)
        };
        let Some((cell, register)) = tables.registers().find(is_meant) else { continue };
        for (head, _) in tables.indexed_heads() {
            let entries =
                || tables.rows(cell, head).1.iter().map(|row| tables.entry(cell, row.entry));
            let touches = |target| register.bits.overlap(target);
            let commands = entries().flat_map(|(entry, _)| &entry.commands);
            let commands: Vec<_> = commands.filter(|it| touches(it.target()).is_some()).collect();
            let sums =
                entries().flat_map(|(_, more)| &more.sums).any(|it| touches(it.target).is_some());
            let moved = commands.iter().filter_map(|command| match **command {
                Command::Move(target, from) => {
                    touches(target).map(|part| from.slice(part.offset - target.offset, part.width))
                }
                Command::Set(..) | Command::Compare(..) => None,
            });
            if sums || !commands.is_empty() {
                let is_secret =
                    release.manifest().secrets.contains(&(layer_name.clone(), name.to_owned()));
                let (datum, width) = (Some(Datum::Register(name.to_owned())), register.bits.width);
                found.push(Writer { layer, head, datum, width, is_secret, moved: moved.collect() });
            }
        }
    }
    found
}

/// The heads that write the P4 field or value `name`, or else the first value whose path ends in it.
fn item_writers(view: &View, name: &str) -> Vec<Writer> {
    let ends_so =
        |item: &Item| item.kind == ItemKind::Value && item.name.rsplit('.').next() == Some(name);
    let Some(id) =
        view.find(name).or_else(|| Some(ItemId(view.items.iter().position(ends_so)? as u32)))
    else {
        return Vec::new();
    };
    let writer = |(layer, head, held): (usize, HeadIndex, &Held)| {
        let (datum, moved) = match held {
            Held::Packet(bits) => (Some(Datum::RecordedPacket(*bits)), vec![*bits]),
            Held::Register(name) => (Some(Datum::RecordedRegister(name.clone())), Vec::new()),
            Held::Constant(words) if words.is_empty() => (Some(Datum::Recorded), Vec::new()),
            Held::Nothing => (Some(Datum::Recorded), Vec::new()),
            Held::Constant(_) | Held::Bytes(..) | Held::Length(_) | Held::NotComputed => {
                (None, Vec::new())
            }
        };
        Writer {
            layer,
            head,
            datum,
            width: view.item(id).width.unwrap_or_default(),
            is_secret: false,
            moved,
        }
    };
    view.writes_to(id).map(writer).collect()
}

impl Flow {
    /// The flow that `named` registers make, or the usual one if there are none.
    pub fn new(release: &Release, named: &[String], room: &mut Room) -> Result<Self, Unfit> {
        let mut keep = |words| Ok::<_, Unfit>(Kept { tag: room.take(1 + words)?, words });
        let (picks, kept, ipv4, before_ipv6_fragment) = Default::default();
        let frozen = [keep(2)?, keep(2)?, keep(1)?];
        let mut flow = Self { picks, kept, frozen, ipv4, before_ipv6_fragment };
        let usual = TUPLE.iter().map(|&(name, widest)| (name, Some(widest)));
        for (name, widest) in usual.chain(named.iter().map(|name| (name.as_str(), None))) {
            let writers = writers(release, name);
            let is_needed = widest.is_none() || named.is_empty() && ["src", "dst"].contains(&name);
            let width = writers.iter().map(|writer| writer.width.0).max();
            if writers.is_empty() && is_needed {
                return Err(Unfit::NoFlow(name.to_owned()));
            } else if widest.is_some_and(|widest| width > Some(widest)) {
                return Err(Unfit::BadFlow(
                    name.to_owned(),
                    "is too wide to be what its name says",
                ));
            } else if writers.iter().any(|writer| writer.is_secret) {
                return Err(Unfit::BadFlow(name.to_owned(), "is secret"));
            }
            flow.kept.push(keep(widest.or(width).unwrap_or(0).div_ceil(64) as usize)?);
            let origins = writers.iter().map(origin).collect::<Option<_>>();
            let unread = || {
                Unfit::BadFlow(
                    name.to_owned(),
                    "is given a value that does not come from the packet",
                )
            };
            flow.picks.push(Pick::Last(origins.ok_or_else(unread)?));
        }
        let is_ipv4 = |writer: &Writer| {
            let size = release.layers()[writer.layer].tables().heads[writer.head.get()].size();
            writer.moved.contains(&IPV4_SOURCE) && size.0 >= 20
        };
        let station = |writer: Writer| (writer.layer, writer.head);
        flow.ipv4 = writers(release, "src").into_iter().filter(is_ipv4).map(station).collect();
        let write_next = writers(release, "next").into_iter().map(station);
        flow.before_ipv6_fragment = write_next.filter(|head| !flow.ipv4.contains(head)).collect();
        Ok(flow)
    }

    /// `src`, `dst`, `next`, `sport` and `dport`.
    pub fn tuple(&self) -> [Kept; 5] {
        std::array::from_fn(|place| self.kept[place])
    }

    /// Those that `--flow` names.
    pub fn named(&self) -> &[Kept] {
        &self.kept[TUPLE.len()..]
    }

    /// Is not 0 if the packet is a fragment, at any depth.
    pub fn frozen(&self) -> Slot {
        self.frozen[0].tag
    }

    /// Gives homes to the words of the picks, which the plan has at `places`.
    pub fn house(&self, places: &[Range<usize>], homes: &mut Homes) {
        for (kept, words) in self.kept.iter().zip(places) {
            for (word, slot) in words.clone().zip(kept.slots()) {
                homes.add(Word::Row(word), Home { slot, has_offset: slot == kept.tag });
            }
        }
    }

    pub fn start(&self, asm: &mut Assembler) {
        let copies = self.frozen.iter().flat_map(|kept| kept.slots());
        // The verifier lets nothing be read from the stack that has not been written.
        let copies = copies.filter(|slot| *slot == self.frozen() || slot.base == crate::asm::FRAME);
        clear(asm, self.kept.iter().flat_map(|kept| kept.slots()).chain(copies));
    }

    /// Freezes the flow if `station`, which has just been recorded, shows the packet to be a fragment.
    pub fn notice_fragment(&self, asm: &mut Assembler, station: &Station) {
        let (head, [_, _, next, ..]) = ((station.layer, station.head), self.tuple());
        let (test, with) = if self.ipv4.contains(&head) {
            // "More fragments" and the offset, as they lie in memory.
            asm.load(VALUE, LAYER.at(6, 2));
            asm.compute(VALUE, And, i32::from(u16::from_le_bytes([0x3f, 0xff])));
            (Test::Unequal, 0)
        } else if self.before_ipv6_fragment.contains(&head) {
            asm.load(VALUE, next.word(0));
            (Test::Equal, IPV6_FRAGMENT)
        } else {
            return;
        };
        let after = asm.label();
        let freeze = asm.aside(|asm| {
            asm.load(VALUE, self.frozen());
            asm.jump_if(VALUE, Test::Unequal, 0, after);
            copy(asm, &self.kept, &self.frozen);
            asm.jump(after);
        });
        asm.jump_if(VALUE, test, with, freeze);
        asm.place(after);
    }

    /// Applies the two rules, once the parse has ended.
    pub fn settle(&self, asm: &mut Assembler) {
        let [src, _, next, sport, dport] = self.tuple();
        asm.load(VALUE, self.frozen());
        asm.unless((VALUE, Test::Equal, 0), |asm| {
            copy(asm, &self.frozen, &self.kept);
            clear(asm, [sport, dport].iter().chain(self.named()).flat_map(|kept| kept.slots()));
        });
        asm.load(TOTAL, src.tag);
        asm.compute(TOTAL, And, !IS_WIDE);
        for later in [next, sport, dport] {
            asm.load(VALUE, later.tag);
            asm.unless((VALUE, Test::AtLeast, TOTAL), |asm| clear(asm, later.slots()));
        }
    }

    /// `VALUE` = the latest of the tags of `registers`.
    pub fn latest(asm: &mut Assembler, registers: &[Kept]) {
        asm.set(VALUE, 0);
        for kept in registers {
            asm.load(SPARE, kept.tag);
            asm.unless((VALUE, Test::AtLeast, SPARE), |asm| asm.set(VALUE, SPARE));
        }
    }

    /// `VALUE` = a hash of 32 bits of the named registers, or if the packet has none, of the usual
    /// five. If it has no addresses either, this jumps to `no_flow`. It spoils `LENGTH` and `TOTAL`.
    pub fn hash(&self, asm: &mut Assembler, no_flow: Label) {
        let done = asm.label();
        if !self.named().is_empty() {
            Self::latest(asm, self.named());
            asm.unless((VALUE, Test::Equal, 0), |asm| {
                hash(asm, self.named());
                asm.jump(done);
            });
        }
        asm.load(VALUE, self.kept[0].tag);
        asm.jump_if(VALUE, Test::Equal, 0, no_flow);
        hash(asm, &self.tuple());
        asm.place(done);
    }
}

fn origin(writer: &Writer) -> Option<Origin> {
    let is_wide = writer.moved.iter().any(|segment| segment.width > Bits(32));
    let tag = NonZeroU32::MIN.saturating_add(2 * writer.layer as u32 + 1 + u32::from(is_wide));
    Some(Origin { layer: writer.layer, head: writer.head, value: writer.datum.clone()?, tag })
}

fn copy(asm: &mut Assembler, from: &[Kept], to: &[Kept]) {
    for (from, to) in from.iter().zip(to).flat_map(|(from, to)| from.slots().zip(to.slots())) {
        asm.load(VALUE, from);
        asm.store(to, VALUE);
    }
}

/// Each register is scrambled by itself and the results are added, so swapping two changes nothing.
/// That is what makes the two directions of a flow hash alike.
fn hash(asm: &mut Assembler, registers: &[Kept]) {
    let scrambler = asm.constant(SCRAMBLER, LENGTH);
    let scramble = |asm: &mut Assembler| {
        asm.compute(VALUE, Multiply, scrambler);
        asm.set(SPARE, VALUE);
        asm.compute(SPARE, ShiftRight, 32);
        asm.compute(VALUE, Xor, SPARE);
    };
    asm.set(TOTAL, 0);
    for kept in registers {
        asm.set(VALUE, 0);
        for nth in (0..kept.words).rev() {
            asm.load(SPARE, kept.word(nth));
            asm.compute(VALUE, Xor, SPARE);
            scramble(asm);
        }
        asm.compute(TOTAL, Add, VALUE);
    }
    asm.set(VALUE, TOTAL);
    scramble(asm);
    asm.compute(VALUE, Multiply, scrambler);
    asm.compute(VALUE, ShiftRight, 32);
}
