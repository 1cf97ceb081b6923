//! What an engine does with one packet, a step at a time. It gives the same words as the Verilog.

use super::CompactGeometry;
use super::step::{Effect, FAR, Field, Label, Source, Step};

/// The words in a beat of a result.
pub(super) const LANES: usize = 4;

/// How a parse ends, by the core's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    Ok = 0,
    Truncated = 1,
    Malformed = 2,
    BeyondWindow = 3,
    Rejected = 5,
}

pub(super) struct Machine<'a> {
    geometry: CompactGeometry,
    packet: &'a [u8],
    pub sideband: [u32; 4],
    pub scratch: Vec<u32>,
    pub label: Label,
    sum: u32,
    /// The layer's first byte, and the one past the last that it can see.
    offset: u32,
    limit: u32,
    /// The same for the next layer. They differ once this one is committed.
    pub next_offset: u32,
    pub next_limit: u32,
    end: u32,
    /// The words stored for this layer.
    stored: Vec<u32>,
    /// The records so far, and at the end the summary.
    pub result: Vec<u32>,
}

impl<'a> Machine<'a> {
    pub fn new(geometry: CompactGeometry, packet: &'a [u8], sideband: [u32; 4]) -> Self {
        // One more than the window stands for any longer packet.
        let limit = packet.len().min(geometry.window.get() + 1) as u32;
        Self {
            geometry,
            packet,
            sideband,
            scratch: vec![0; geometry.scratch_words],
            label: Label((sideband[0] & 0xfff != 0).into()),
            sum: 0,
            offset: 0,
            limit,
            next_offset: 0,
            next_limit: limit,
            end: FAR,
            stored: Vec::new(),
            result: Vec::new(),
        }
    }

    /// Takes `step`, and says how the parse ends if it does.
    pub fn take(&mut self, step: &Step) -> Option<Ending> {
        let ending = self.try_to_take(step).err()?;
        let beats = (self.result.len() / LANES) as u32;
        // The tag of a save is no head's.
        let tag = if step.effect == Effect::Save { 0 } else { step.tag };
        self.result.extend([
            tag | self.next_offset << 12 | (ending as u32) << 22 | beats << 26,
            0,
            0,
            0,
        ]);
        Some(ending)
    }

    fn try_to_take(&mut self, step: &Step) -> Result<(), Ending> {
        if step.enters {
            (self.offset, self.limit) = (self.next_offset, self.next_limit);
        }
        let rotated = self.read(step.field)?.rotate_left(step.field.rotation);
        let value = step.field.mask & if step.field.inverts { !rotated } else { rotated };
        let addend = (step.addend as u32) << if step.is_upper { 16 } else { 0 };
        self.sum = (if step.keeps { self.sum } else { 0 }).wrapping_add(addend).wrapping_add(value);
        let case = step.cases.iter().find(|case| rotated as u16 & case.mask == case.value);
        self.label = case.map_or(step.next, |case| case.target);

        let (left, length) = (self.limit - self.offset, self.sum.min(FAR));
        let short = if self.limit > self.geometry.window.0 {
            Ending::BeyondWindow
        } else {
            Ending::Truncated
        };
        // The last beat is the summary's.
        let is_full =
            |more: usize| self.result.len() + more >= LANES * (self.geometry.result_beats - 1);
        match step.effect {
            _ if step.size > left => return Err(short),
            Effect::None => {}
            Effect::Store if is_full(1 + self.stored.len()) => return Err(Ending::BeyondWindow),
            Effect::Store => self.stored.push(self.sum),
            Effect::Save => self.scratch[step.tag as usize] = self.sum,
            Effect::Check if (self.sum as i32) < 0 => return Err(Ending::Malformed),
            Effect::Check => {}
            Effect::End => self.end = length,
            Effect::Commit if step.needs_size && length < step.size || self.end < length => {
                return Err(Ending::Malformed);
            }
            Effect::Commit if length > left => return Err(short),
            Effect::Commit if is_full(0) => return Err(Ending::BeyondWindow),
            Effect::Commit => {
                self.result.push(step.tag | self.offset << 12 | length << 22);
                self.result.append(&mut self.stored);
                self.result.resize(self.result.len().next_multiple_of(LANES), 0);
                self.next_offset = self.offset + length;
                self.next_limit =
                    self.limit.min(self.offset + std::mem::replace(&mut self.end, FAR));
            }
            Effect::Finish => return Err(Ending::Ok),
            Effect::Reject => return Err(Ending::Rejected),
        }
        Ok(())
    }

    fn read(&self, Field { source, at, .. }: Field) -> Result<u32, Ending> {
        let (first, window) = (self.offset + at, self.geometry.window.0);
        let byte = |at: u32| if at < self.limit { self.packet[at as usize] } else { 0 };
        match source {
            Source::Packet if self.limit > window && first + 4 > window => {
                Err(Ending::BeyondWindow)
            }
            Source::Packet => Ok(u32::from_be_bytes([0, 1, 2, 3].map(|nth| byte(first + nth)))),
            Source::Sideband => Ok(self.sideband[at as usize]),
            Source::Scratch => Ok(self.scratch[at as usize]),
            Source::Sum => Ok(self.sum),
        }
    }
}
