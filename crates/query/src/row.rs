//! Gives each name its words in a selector's row.
//!
//! A name with places takes a *tag* and then the words of its value. The tag is 0 if the packet has
//! none of the places, and else says how the value is shown: `src` has one tag for IPv4 and another
//! for IPv6.

use std::num::NonZeroU32;
use std::ops::Range;
use std::sync::Arc;

use p3_capture::Packet;
use p3_engine::{Origin, Parser, Pick, SelectError, Selector};
use p3_tables::{RegisterValue, Setup};

use crate::names::{Place, Shape};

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
    shapes: Vec<Shape>,
}

impl Tagged {
    /// The value, its least significant word first, if the packet has it.
    #[inline]
    pub fn get<'a>(&self, row: &'a [u64]) -> Option<(&'a [u64], Shape)> {
        let (&tag, value) = row[self.words.clone()].split_first()?;
        Some((value, *self.shapes.get((tag as usize).wrapping_sub(1))?))
    }
}

/// A row that is being laid out.
pub(crate) struct Layout<'a> {
    /// The ways in which a packet may start. They all have the same inputs.
    setups: &'a [Setup],
    picks: Vec<Pick>,
    /// Where each pick's words end.
    ends: Vec<usize>,
}

impl<'a> Layout<'a> {
    pub fn new(setups: &'a [Setup]) -> Self {
        Self { setups, picks: Vec::new(), ends: Vec::new() }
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
        let mut shapes = Vec::new();
        let origin = |place: &Place| {
            let nth = shapes.iter().position(|shape| *shape == place.shape).unwrap_or_else(|| {
                shapes.push(place.shape);
                shapes.len() - 1
            });
            Origin {
                layer: place.layer,
                head: place.head,
                value: place.datum.clone(),
                tag: tag(nth),
            }
        };
        let pick = Pick::Last(places.iter().map(origin).collect());
        let words = 1 + shapes.iter().map(|at| at.width.get().div_ceil(64)).max().unwrap_or(0);
        let start = self.add(pick, words);
        Tagged { words: start..start + words, shapes }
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
