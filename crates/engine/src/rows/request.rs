//! What a row is to hold, with names resolved and checked.

use std::num::NonZeroU32;
use std::ops::Range;

use p3_tables::Bits;
use p3_tables::model::{Cell, HeadIndex, Segment, Target};

use super::plan::Outcome;

#[derive(Debug, Default)]
pub(super) struct Request {
    /// The length of a row.
    pub words: usize,
    /// How many of its last words do not start as zeros, so that a zero must be written too.
    pub uncleared: usize,
    /// Of two wishes for the same words, that of the later layer wins, and then the later one here.
    pub wishes: Vec<Wish>,
    /// The words that tell how the parse ended.
    pub outcomes: Vec<(usize, Outcome)>,
}

impl Request {
    /// Makes the row longer by `words`, and returns the new words' places.
    pub fn reserve(&mut self, words: usize) -> Range<usize> {
        self.words += words;
        self.words - words..self.words
    }
}

/// A value of one layer, and the words of the row that it goes to.
#[derive(Debug)]
pub(super) struct Wish {
    /// A place in the pipeline.
    pub layer: usize,
    /// `None` stands for every head.
    pub head: Option<HeadIndex>,
    /// The tag if there is one, and then the value, filled up with zeros.
    pub words: Range<usize>,
    pub tag: Option<NonZeroU32>,
    pub wanted: Wanted,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Wanted {
    /// A register, whenever its layer is recorded.
    Column(Stored),
    /// Where the layer starts, whenever it is recorded.
    Offset,
    /// As [`Datum::Register`](super::Datum::Register). `target` is its place in its register file.
    Register { stored: Stored, target: Target, is_flag: bool },
    /// As [`Datum::Packet`](super::Datum::Packet), or as its recorded form.
    Packet { segment: Segment, if_recorded: bool },
    /// As [`Datum::Nothing`](super::Datum::Nothing).
    Nothing,
    /// As [`Datum::Recorded`](super::Datum::Recorded).
    Recorded,
}

impl Wanted {
    /// The width of the value.
    pub fn width(self) -> Bits {
        match self {
            Self::Column(stored) | Self::Register { stored, .. } => stored.width,
            Self::Offset => Bits(32),
            Self::Packet { segment, .. } => segment.width,
            Self::Nothing | Self::Recorded => Bits(0),
        }
    }
}

/// Bits of one cell, counted from the first of its layer's stored words.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stored {
    pub cell: Cell,
    pub low: Bits,
    pub width: Bits,
}
