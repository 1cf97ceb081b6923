//! Works out what one action writes for one wish: which words, from which bits, and when.
//!
//! An action's writes are clipped to the register, and moved down to bit 0. For example,
//! `mov sport ++ dport, h.ports` is one move of 32 bits, and a wish for `sport` keeps its top half.

use p3_tables::extension::ExtendedTables;
use p3_tables::load::{Load, PreviousWords};
use p3_tables::model::{Cell, Command, EntryIndex, Operand, Segment, Source, Target};
use p3_tables::{Bits, Bytes};

use super::plan::{Fill, Part, When, Word, Write};
use super::request::{Wanted, Wish};
use crate::prepare::{Action, Flag, Move, Spot, Total};

/// A reason for a station to write something.
#[derive(Clone, Copy)]
pub(super) enum Demand<'a> {
    /// `replaces` says that the words may no longer be zeros.
    Wish { wish: &'a Wish, replaces: bool },
    /// The next layer reads the bits `mask` of the stored word `slot`, as the carried word `to`.
    Carry { slot: usize, mask: u64, to: usize },
}

/// One action of one cell, for a head of `size` bytes.
pub(super) struct Filling<'a> {
    pub tables: &'a ExtendedTables,
    pub size: Bytes,
    pub cell: Cell,
    pub action: &'a Action,
}

impl Filling<'_> {
    /// What the action does to meet `demand`; `None` if that is nothing.
    pub fn fill(&self, demand: Demand<'_>) -> Option<Fill> {
        let (when, mut writes, replaces) = match demand {
            Demand::Wish { wish, replaces } => {
                (self.when(wish.wanted)?, self.writes(wish), replaces)
            }
            Demand::Carry { slot, mask, to } => {
                let (low, end) = (Bits(mask.trailing_zeros()), Bits(mask.ilog2() + 1));
                let bits = Target { offset: Bits(64 * slot as u32) + low, width: end - low };
                (When::Recorded, vec![self.clipped(bits, Word::Carried(to), low)], false)
            }
        };
        writes.retain(|write| replaces || write.constant != 0 || !write.parts.is_empty());
        (!writes.is_empty()).then_some(Fill { when, writes })
    }

    /// When a packet that takes this action has what is `wanted`; `None` if it never does.
    fn when(&self, wanted: Wanted) -> Option<When> {
        Some(match wanted {
            Wanted::Column(_)
            | Wanted::Offset
            | Wanted::Recorded
            | Wanted::Packet { if_recorded: true, .. } => When::Recorded,
            Wanted::Packet { segment, .. } if segment.end() > self.size.bits() => {
                When::Holds(segment.end().bytes_up())
            }
            Wanted::Packet { .. } | Wanted::Nothing => When::Always,
            Wanted::Register { stored, target, is_flag } => {
                let entry = self.action.entry.filter(|_| stored.cell == self.cell);
                let needed = entry.and_then(|entry| self.bytes_read(entry, target));
                When::RecordedOrCutAfter(needed.or(is_flag.then_some(Bytes(0)))?)
            }
        })
    }

    /// The bytes of the layer that `entry` needs to write `register`; `None` if it writes no bit.
    fn bytes_read(&self, entry: EntryIndex, register: Target) -> Option<Bytes> {
        let (entry, more) = self.tables.entry(self.cell, entry);
        let end = |segment: Segment| match segment.source {
            Source::Packet => segment.end().bytes_up(),
            Source::Previous => Bytes(0),
        };
        let side = |operand| match operand {
            Operand::Constant(_) => Bytes(0),
            Operand::Segment(segment) => end(segment),
        };
        let commands = entry.commands.iter().filter_map(|command| {
            let shared = command.target().overlap(register)?;
            Some(match *command {
                Command::Set(..) => Bytes(0),
                Command::Move(target, source) => {
                    end(source.slice(shared.offset - target.offset, shared.width))
                }
                Command::Compare(_, _, left, right) => side(left).max(side(right)),
            })
        });
        let sums = more.sums.iter().filter(|sum| sum.target.overlap(register).is_some());
        let sums = sums.map(|sum| {
            sum.value.0.iter().filter_map(|term| term.source).map(end).max().unwrap_or_default()
        });
        commands.chain(sums).max()
    }

    /// A write for each of the wish's words.
    fn writes(&self, wish: &Wish) -> Vec<Write> {
        let mut words = wish.words.clone().map(Word::Row);
        let tag = wish.tag.and_then(|tag| {
            Some(Write { to: words.next()?, constant: tag.get().into(), parts: Vec::new() })
        });
        let value = words.zip((0..).step_by(64).map(Bits)).map(|(to, low)| {
            let width = (wish.wanted.width() - low).min(Bits(64));
            let parts = match wish.wanted {
                Wanted::Column(stored) | Wanted::Register { stored, .. } => {
                    return self.clipped(Target { offset: stored.low + low, width }, to, Bits(0));
                }
                Wanted::Packet { segment, .. } if width > Bits(0) => {
                    let loads = PreviousWords::default().loads(segment.slice(low, width), Bytes(0));
                    loads
                        .into_iter()
                        .map(|(from, low)| Part::Move(Move { from, to: spot(low) }))
                        .collect()
                }
                Wanted::Offset => vec![Part::Offset],
                Wanted::Packet { .. } | Wanted::Nothing | Wanted::Recorded => Vec::new(),
            };
            Write { to, constant: 0, parts }
        });
        tag.into_iter().chain(value).collect()
    }

    /// Writes what the action puts in `bits` of the stored words to the word `to`, from its bit
    /// `at` up. They must fit there.
    fn clipped(&self, bits: Target, to: Word, at: Bits) -> Write {
        // For a run of bits that the action writes: how many low bits are cut off, a mask for
        // those that are kept, and where they go.
        let clip = |from: Spot, mask: u64| {
            let offset = Bits(64 * from.slot as u32 + u32::from(from.shift));
            let kept = bits.overlap(Target { offset, width: Bits(mask.count_ones()) })?;
            Some((
                (kept.offset - offset).0 as u8,
                kept.width.mask(),
                spot(kept.offset - bits.offset + at),
            ))
        };
        let Action { constants, moves, flags, totals, .. } = self.action;
        let constants = constants.iter().filter_map(|&(slot, word)| {
            let (cut, mask, to) = clip(Spot { slot, shift: 0 }, u64::MAX)?;
            Some((word >> cut & mask) << to.shift)
        });
        let moves = moves.iter().filter_map(|&Move { from, to }| {
            let (cut, mask, to) = clip(to, from.mask)?;
            Some(Part::Move(Move { from: Load { shift: from.shift + cut, mask, ..from }, to }))
        });
        let flags = flags
            .iter()
            .filter_map(|flag| Some(Part::Flag(Flag { to: clip(flag.to, 1)?.2, ..flag.clone() })));
        let totals = totals.iter().filter_map(|total| {
            let (cut, mask, to) = clip(total.to, total.mask)?;
            Some(Part::Total(Total { low: total.low + cut, mask, to, ..total.clone() }))
        });
        let constant = constants.fold(0, |all, bits| all | bits);
        Write { to, constant, parts: moves.chain(flags).chain(totals).collect() }
    }
}

fn spot(shift: Bits) -> Spot {
    Spot { slot: 0, shift: shift.0 as u8 }
}
