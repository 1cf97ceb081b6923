//! Gives each name its words in a selector's row.
//!
//! A name with places takes a *tag* and then the words of its value. The tag is 0 if the packet has
//! none of the places, and else says how the value is shown: `src` has one tag for IPv4 and another
//! for IPv6.

use std::num::NonZeroU32;
use std::ops::Range;
use std::sync::Arc;

use p3_capture::Packet;
use p3_engine::{Datum, Origin, Parser, Pick, SelectError, Selector};
use p3_tables::{Bits, RegisterValue, Release, Setup};

use crate::names::{Gives, Place, Shape};

/// One packet, and what a selector found in it.
#[derive(Clone, Copy)]
pub(crate) struct Seen<'a> {
    pub packet: &'a Packet<'a>,
    /// Its place in the input, from 1.
    pub number: u64,
    pub row: &'a [u64],
}

/// Where a row has a value with a tag.
#[derive(Debug)]
pub(crate) struct Tagged {
    words: Range<usize>,
    /// For each tag, from 1.
    kinds: Vec<(Shape, Gives)>,
}

/// A value, its least significant word first.
#[derive(Clone, Copy)]
pub(crate) enum Words<'a> {
    One(u64),
    Many(&'a [u64]),
}

impl Tagged {
    /// The value, if the packet has it.
    #[inline]
    pub fn get<'a>(&'a self, seen: Seen<'a>) -> Option<(Words<'a>, Shape)> {
        let (&tag, value) = seen.row[self.words.clone()].split_first()?;
        let (shape, gives) = self.kinds.get((tag as usize).wrapping_sub(1))?;
        let words = match gives {
            Gives::Datum => Words::Many(value),
            Gives::Constant(value) => Words::Many(value.words()),
            Gives::Length(width) => Words::One(u64::from(seen.packet.length) & width.mask()),
            Gives::Nothing => return None,
        };
        Some((words, *shape))
    }
}

/// A row that is being laid out.
pub(crate) struct Layout<'a> {
    /// The ways in which a packet may start. They all have the same inputs.
    setups: &'a [Setup],
    release: &'a Release,
    picks: Vec<Pick>,
    /// Where each pick's words end.
    ends: Vec<usize>,
}

impl<'a> Layout<'a> {
    pub fn new(release: &'a Release, setups: &'a [Setup]) -> Self {
        Self { release, setups, picks: Vec::new(), ends: Vec::new() }
    }

    /// Where `pick` starts in the row. It is added unless it is there.
    fn add(&mut self, pick: Pick, words: usize) -> usize {
        let place = self.picks.iter().position(|known| *known == pick).unwrap_or_else(|| {
            self.ends.push(self.ends.last().unwrap_or(&0) + words);
            self.picks.push(pick);
            self.picks.len() - 1
        });
        self.ends[place] - words
    }

    /// The place of a pick of one word.
    pub fn word(&mut self, pick: Pick) -> usize {
        self.add(pick, 1)
    }

    /// The value of the last of `places` that a packet has.
    pub fn last(&mut self, places: &[Place]) -> Tagged {
        let mut kinds = Vec::new();
        let origin = |place: &Place| {
            let kind = (place.shape, place.gives.clone());
            let nth = kinds.iter().position(|known| *known == kind).unwrap_or_else(|| {
                kinds.push(kind);
                kinds.len() - 1
            });
            Origin {
                layer: place.layer,
                head: place.head,
                value: place.datum.clone(),
                tag: tag(nth),
            }
        };
        let pick = Pick::Last(places.iter().map(origin).collect());
        let words =
            1 + places.iter().map(|place| self.width(place).get().div_ceil(64)).max().unwrap_or(0);
        let start = self.add(pick, words);
        Tagged { words: start..start + words, kinds }
    }

    /// The bits that the selector gives for `place`. A P4 value may be wider than those.
    fn width(&self, place: &Place) -> Bits {
        match &place.datum {
            Datum::Recorded => Bits(0),
            Datum::RecordedPacket(bits) => bits.width,
            Datum::RecordedRegister(name) => {
                let mut registers = self.release.layers()[place.layer].tables().registers();
                registers
                    .find(|(_, own)| own.name == *name)
                    .map_or(Bits(0), |(_, own)| own.bits.width)
            }
            _ => place.shape.width,
        }
    }

    /// What the input register `name` holds.
    pub fn input(&self, name: &str) -> RegisterValue {
        let mut inputs = self.setups.iter().take(1).flat_map(|setup| &setup.inputs);
        inputs.rfind(|(own, _)| own == name).map(|(_, value)| value.clone()).unwrap_or_default()
    }

    /// The selector that fills such rows.
    pub fn finish(self, parser: &Arc<Parser>) -> Result<Selector, SelectError> {
        let selector = Selector::new(parser.clone(), &self.picks, self.setups)?;
        debug_assert_eq!(selector.words(), self.ends.last().copied().unwrap_or(0));
        Ok(selector)
    }
}

/// The tag that stands for the `nth` of some things, counted from 0.
pub(crate) fn tag(nth: usize) -> NonZeroU32 {
    NonZeroU32::MIN.saturating_add(nth as u32)
}
