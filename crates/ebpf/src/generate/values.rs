//! Reads a layer's bits, and works out sums and register words from them.
//!
//! A block has checked that its head's fixed size is there, so a read within that is one load. A read
//! past it, of an option or of the next header, checks for itself. Bytes past the datagram's end are
//! 0. Bytes that the packet has and the program cannot see end the parse as `beyond_window`.

use p3_engine::plan::{Fill, Flag, Part, Station, Sum, Total, Word, Write};
use p3_tables::load::{Load, Loads, Window};
use p3_tables::model::Relation;

use super::memory::{
    DATA, DATA_END, END, Home, Homes, LAYER, OFFSET, SAVED, SPARE, TOTAL, VALUE, store_untracked,
};
use crate::Unfit;
use crate::asm::Operation::{Add, And, Multiply, Or, ShiftLeft, ShiftRight, Subtract};
use crate::asm::{Assembler, FRAME, Label, Register, Slot, Test};

/// The furthest that a layer may start in a packet, and that it may read from its start. Together
/// they stay below the 64 KiB that the verifier allows for a pointer into a packet.
pub(super) const WINDOW: i32 = 0x3fff;
/// The size of the header that a flow dissector does not see.
pub(super) const ETHERNET: u32 = 14;

/// The writing of one station's code.
pub(super) struct Block<'a> {
    pub asm: &'a mut Assembler,
    pub station: &'a Station,
    pub layer_name: &'a str,
    pub homes: &'a Homes,
    /// Memory whose contents the verifier does not track.
    pub untracked: Slot,
    /// Set for the Ethernet header at a flow dissector. Its addresses read as 0 and its type is in
    /// this slot, and `LAYER` points past it.
    pub ethertype: Option<Slot>,
    pub beyond_window: Label,
}

impl Block<'_> {
    /// `VALUE` = the bits of `load`. It spoils `SPARE`.
    pub fn read(&mut self, Load { window, shift, mask }: Load) -> Result<(), Unfit> {
        let bits = mask << shift;
        let (width, shift) = match window {
            _ if bits == 0 => (0, 0),
            Window::Packet(start) => {
                let (first, last) = (bits.leading_zeros() / 8, 7 - u32::from(shift / 8));
                (self.bytes(start.0 + first, start.0 + last)?, shift % 8)
            }
            Window::Previous(word) => {
                let home = self.homes.of(Word::Carried(self.station.carried.start + word));
                let home = home.ok_or_else(|| Unfit::Plan("a word has no home".to_owned()))?;
                self.asm.load(VALUE, home.slot);
                (64, shift)
            }
        };
        if width == 0 {
            self.asm.set(VALUE, 0);
            return Ok(());
        }
        self.asm.compute(VALUE, ShiftRight, i32::from(shift));
        if mask.trailing_ones() < width - u32::from(shift) {
            let mask = self.asm.constant(mask, SPARE);
            self.asm.compute(VALUE, And, mask);
        }
        Ok(())
    }

    /// `VALUE` = a number that ends with the layer's bytes `first` to `last`, of which there are at
    /// most eight. Returns how many of its bits may be set.
    fn bytes(&mut self, first: u32, last: u32) -> Result<u32, Unfit> {
        let size = self.station.size.0;
        let Some(ethertype) = self.ethertype else {
            return Ok(if last < size {
                self.plain(first, last, size)
            } else {
                self.checked(first, last, 0)
            });
        };
        if first >= ETHERNET {
            return Ok(self.checked(first, last, ETHERNET));
        } else if last >= ETHERNET {
            return Err(Unfit::NotEthernet("has a field that goes on past its 14 bytes"));
        }
        self.asm.load(VALUE, ethertype);
        self.asm.swap_bytes(VALUE, 2);
        self.asm.compute(VALUE, ShiftRight, 8 * (ETHERNET - 1 - last).min(2) as i32);
        Ok(64)
    }

    /// As [`bytes`](Self::bytes), where `known` bytes from `LAYER` on may be read.
    fn plain(&mut self, first: u32, last: u32, known: u32) -> u32 {
        let (asm, bytes) = (&mut *self.asm, (last + 1 - first).next_power_of_two());
        if bytes > known {
            asm.load(VALUE, LAYER.at(first as i16, 1));
            for at in first + 1..=last {
                asm.compute(VALUE, ShiftLeft, 8);
                asm.load(SPARE, LAYER.at(at as i16, 1));
                asm.compute(VALUE, Or, SPARE);
            }
            return 8 * (last + 1 - first);
        }
        let start = (last + 1).saturating_sub(bytes);
        let surplus = start + bytes - 1 - last;
        asm.load(VALUE, LAYER.at(start as i16, bytes as u8));
        asm.swap_bytes(VALUE, bytes as u8);
        asm.compute(VALUE, ShiftRight, 8 * surplus as i32);
        8 * (bytes - surplus)
    }

    /// As [`bytes`](Self::bytes), for bytes that may not be there. `LAYER` points `skipped` bytes into
    /// the layer.
    fn checked(&mut self, first: u32, last: u32, skipped: u32) -> u32 {
        let (done, beyond_window, untracked) =
            (self.asm.label(), self.beyond_window, self.untracked);
        let cut_off = self.asm.aside(|asm| {
            asm.set(VALUE, 0);
            if first < last {
                asm.sum(SPARE, OFFSET, first as i32);
                asm.jump_if(SPARE, Test::AtLeast, END, done);
                padded(asm, last, untracked, beyond_window);
            }
            asm.jump(done);
        });
        self.asm.sum(SPARE, OFFSET, last as i32 + 1);
        self.asm.jump_if(SPARE, Test::Above, END, cut_off);
        if last < WINDOW as u32 {
            self.asm.sum(SPARE, LAYER, (last - skipped) as i32 + 1);
            self.asm.jump_if(SPARE, Test::Above, DATA_END, beyond_window);
            self.plain(first - skipped, last - skipped, last + 1 - skipped);
        } else {
            self.asm.jump(beyond_window);
        }
        self.asm.place(done);
        if first < last { 64 } else { 8 }
    }

    /// `into` = a number of bytes, which may be negative. Returns the least that it can be.
    pub fn sum(&mut self, into: Register, sum: &Sum) -> Result<i64, Unfit> {
        let Sum::Narrow(constant, parts) = sum else {
            return Err(Unfit::WideLength(self.layer_name.to_owned()));
        };
        let terms = parts.iter().map(|&(factor, load)| (factor as u64, load));
        self.add_up(into, *constant as u64, terms)?;
        Ok(parts.iter().map(|(factor, load)| (factor * load.mask as i64).min(0)).sum::<i64>()
            + constant)
    }

    /// `into` = `constant`, plus each factor times its load.
    fn add_up(
        &mut self,
        into: Register,
        constant: u64,
        terms: impl Iterator<Item = (u64, Load)>,
    ) -> Result<(), Unfit> {
        let start = self.asm.constant(constant, into);
        self.asm.set(into, start);
        for (factor, load) in terms {
            self.read(load)?;
            let factor = self.asm.constant(factor, SPARE);
            self.asm.compute(VALUE, Multiply, factor);
            self.asm.compute(into, Add, VALUE);
        }
        Ok(())
    }

    /// Writes the words of `fills`, before it is known whether the layer will be recorded. If it is
    /// not, the parse stops and its head's byte in the result stays 0.
    pub fn fill(&mut self, fills: &[Fill]) -> Result<(), Unfit> {
        for write in fills.iter().flat_map(|fill| &fill.writes) {
            if let Some(home) = self.homes.of(write.to) {
                self.write(write, home)?;
            }
        }
        Ok(())
    }

    fn write(&mut self, write: &Write, Home { slot, has_offset }: Home) -> Result<(), Unfit> {
        let word = match (write.parts.as_slice(), write.constant) {
            ([], constant) if slot.base != FRAME && !has_offset => {
                let constant = self.asm.constant(constant, VALUE);
                self.asm.store(slot, constant);
                return Ok(());
            }
            ([only], 0) if !has_offset => self.part(only, false).map(|()| VALUE)?,
            (parts, constant) => {
                let constant = self.asm.constant(constant, TOTAL);
                self.asm.set(TOTAL, constant);
                for part in parts {
                    self.part(part, true)?;
                    self.asm.compute(TOTAL, Or, VALUE);
                }
                TOTAL
            }
        };
        if has_offset {
            self.asm.set(VALUE, OFFSET);
            self.asm.compute(VALUE, ShiftLeft, 16);
            self.asm.compute(TOTAL, Or, VALUE);
        }
        store_untracked(self.asm, slot, word);
        Ok(())
    }

    /// `VALUE` = the bits that `part` sets in its word. It spoils `TOTAL` unless `keeps_total`.
    fn part(&mut self, part: &Part, keeps_total: bool) -> Result<(), Unfit> {
        let saves = keeps_total && matches!(part, Part::Flag(_) | Part::Total(_));
        if saves {
            self.asm.store(SAVED[0], TOTAL);
        }
        let shift = match part {
            Part::Move(copy) => self.read(copy.from).map(|()| copy.to.shift)?,
            Part::Flag(flag) => self.flag(flag).map(|()| flag.to.shift)?,
            Part::Total(total) => self.total(total).map(|()| total.to.shift)?,
            Part::Offset => {
                self.asm.set(VALUE, OFFSET);
                0
            }
        };
        self.asm.compute(VALUE, ShiftLeft, i32::from(shift));
        if saves {
            self.asm.load(TOTAL, SAVED[0]);
        }
        Ok(())
    }

    fn flag(&mut self, Flag { relation, sides: [left, right], .. }: &Flag) -> Result<(), Unfit> {
        let side = |block: &mut Self, (constant, loads): &(u64, Loads)| {
            block.add_up(TOTAL, *constant, loads.iter().map(|&(load, low)| (1 << low.0, load)))
        };
        side(self, left)?;
        self.asm.store(SAVED[1], TOTAL);
        side(self, right)?;
        self.asm.load(SPARE, SAVED[1]);
        let holds = match relation {
            Relation::Greater => Test::Above,
            Relation::Equal => Test::Equal,
        };
        self.asm.set(VALUE, 1);
        self.asm.unless((SPARE, holds, TOTAL), |asm| asm.set(VALUE, 0));
        Ok(())
    }

    fn total(&mut self, total: &Total) -> Result<(), Unfit> {
        self.add_up(TOTAL, total.constant, total.parts.iter().copied())?;
        self.asm.set(VALUE, TOTAL);
        self.asm.compute(VALUE, ShiftRight, i32::from(total.low));
        let mask = self.asm.constant(total.mask, SPARE);
        self.asm.compute(VALUE, And, mask);
        Ok(())
    }
}

/// `VALUE` = the eight bytes that end with the layer's byte `last`, where the datagram ends among
/// them. It loads the datagram's last eight bytes, and shifts zeros in behind them.
fn padded(asm: &mut Assembler, last: u32, untracked: Slot, beyond_window: Label) {
    asm.store(untracked, END);
    asm.load(SPARE, untracked);
    asm.unless((SPARE, Test::AtLeast, 8), |asm| asm.set(SPARE, 8));
    asm.compute(SPARE, Subtract, 8);
    asm.jump_if(SPARE, Test::Above, 2 * WINDOW, beyond_window);
    asm.load(VALUE, DATA);
    asm.compute(VALUE, Add, SPARE);
    asm.sum(SPARE, VALUE, 8);
    asm.jump_if(SPARE, Test::Above, DATA_END, beyond_window);
    asm.load(VALUE, VALUE.at(0, 8));
    asm.swap_bytes(VALUE, 8);
    // A datagram of fewer than eight bytes was loaded with what follows it.
    asm.load(SPARE, untracked);
    asm.unless((SPARE, Test::AtLeast, 8), |asm| {
        asm.compute(SPARE, Multiply, -8);
        asm.compute(SPARE, Add, 64);
        asm.compute(VALUE, ShiftRight, SPARE);
    });
    asm.sum(SPARE, OFFSET, last as i32 + 1);
    asm.compute(SPARE, Subtract, END);
    asm.compute(SPARE, ShiftLeft, 3);
    asm.compute(VALUE, ShiftLeft, SPARE);
}
