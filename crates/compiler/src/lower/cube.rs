//! Cubes, which fix some input bits, and ordered lists of them in which the first match wins.
//!
//! A cube is a TCAM pattern. On four bits, `01**` stands for the values 4 to 7. It *covers* `010*`,
//! as it has all of that cube's values, and *meets* `**11`, as both have 7. In a list, a row
//! *hides* a later row that it covers.
//!
//! A cube's words are sorted and none has an empty mask, so equal sets of inputs are equal cubes.

use p3_tables::Bits;
use p3_tables::model::{Segment, Source, Test};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

/// One bit of a layer's input, numbered as a [`Segment`]'s offset is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Input {
    pub source: Source,
    pub offset: Bits,
}

impl Input {
    /// Bit `bit` of a segment's value.
    pub fn of(segment: Segment, bit: u32) -> Self {
        Self { source: segment.source, offset: segment.slice(Bits(bit), Bits(1)).offset }
    }

    /// Whether `self` is the next more significant bit of a run whose top bit so far is `below`.
    pub fn continues(self, below: Self) -> bool {
        self.source == below.source
            && match self.source {
                Source::Packet => self.offset.0 + 1 == below.offset.0,
                Source::Previous => self.offset.0 == below.offset.0 + 1,
            }
    }

    /// The run of `width` bits whose least significant is `self`.
    pub fn run(self, width: Bits) -> Segment {
        let offset = match self.source {
            Source::Packet => self.offset + Bits(1) - width,
            Source::Previous => self.offset,
        };
        Segment { source: self.source, offset, width }
    }
}

/// The fixed bits among 64 neighbouring inputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Word {
    /// The source, and the inputs' offset divided by 64.
    place: (Source, u32),
    mask: u64,
    value: u64,
}

/// The inputs that have given values in some bits. The default is all inputs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Cube(SmallVec<[Word; 2]>);

impl Cube {
    /// Fixes one more bit. Returns false, and changes nothing, if it is fixed the other way.
    pub fn fix(&mut self, input: Input, set: bool) -> bool {
        let (place, bit) = ((input.source, input.offset.0 / 64), 1 << (input.offset.0 % 64));
        let at = self.0.binary_search_by_key(&place, |word| word.place).unwrap_or_else(|at| {
            self.0.insert(at, Word { place, mask: 0, value: 0 });
            at
        });
        let (word, value) = (&mut self.0[at], if set { bit } else { 0 });
        if word.mask & bit != 0 {
            return word.value & bit == value;
        }
        word.mask |= bit;
        word.value |= value;
        true
    }

    /// The inputs that pass all of `tests`.
    pub fn of(tests: &[Test]) -> Self {
        let mut cube = Self::default();
        for Test { segment, value } in tests {
            for bit in 0..segment.width.0 {
                cube.fix(Input::of(*segment, bit), value >> bit & 1 == 1);
            }
        }
        cube
    }

    /// A copy in which `change` has been given the word that holds `input`, and that bit's mask.
    fn changed(&self, input: Input, change: fn(&mut Word, u64)) -> Self {
        let (mut cube, place) = (self.clone(), (input.source, input.offset.0 / 64));
        let word = cube.0.iter_mut().find(|word| word.place == place);
        word.into_iter().for_each(|word| change(word, 1 << (input.offset.0 % 64)));
        cube.0.retain(|word| word.mask != 0);
        cube
    }

    /// With a fixed bit fixed the other way.
    pub fn flipped(&self, input: Input) -> Self {
        self.changed(input, |word, bit| word.value ^= bit)
    }

    /// With a bit left free.
    pub fn without(&self, input: Input) -> Self {
        self.changed(input, |word, bit| {
            (word.mask, word.value) = (word.mask & !bit, word.value & !bit)
        })
    }

    /// The mask and the value at `place`, both 0 if no bit is fixed there.
    fn word(&self, place: (Source, u32)) -> (u64, u64) {
        let at = self.0.binary_search_by_key(&place, |word| word.place);
        at.map_or((0, 0), |at| (self.0[at].mask, self.0[at].value))
    }

    /// Whether every input of `other` is one of `self`.
    pub fn covers(&self, other: &Self) -> bool {
        self.0.iter().all(|word| {
            let (mask, value) = other.word(word.place);
            mask & word.mask == word.mask && value & word.mask == word.value
        })
    }

    /// Whether some input is in both cubes.
    pub fn meets(&self, other: &Self) -> bool {
        self.0.iter().all(|word| {
            let (mask, value) = other.word(word.place);
            (value ^ word.value) & mask & word.mask == 0
        })
    }

    /// `self`'s values in the bits that `shape` fixes, if it fixes them all.
    fn narrowed_to(&self, shape: &Self) -> Option<Self> {
        let narrow = |word: &Word| {
            let (mask, value) = self.word(word.place);
            (mask & word.mask == word.mask).then_some(Word { value: value & word.mask, ..*word })
        };
        shape.0.iter().map(narrow).collect::<Option<_>>().map(Self)
    }

    /// The cube as runs of at most 64 bits.
    pub fn tests(&self) -> Vec<Test> {
        let mut tests: Vec<Test> = Vec::new();
        for &Word { place: (source, index), mut mask, value } in &self.0 {
            while mask != 0 {
                let bit = mask.trailing_zeros();
                mask &= mask - 1;
                let (offset, set) = (Bits(index * 64 + bit), value >> bit & 1);
                match tests.last_mut() {
                    Some(Test { segment, value })
                        if segment.source == source
                            && segment.end() == offset
                            && segment.width.0 < 64 =>
                    {
                        *value = match source {
                            Source::Packet => *value << 1 | set,
                            Source::Previous => *value | set << segment.width.0,
                        };
                        segment.width.0 += 1;
                    }
                    _ => tests.push(Test {
                        segment: Segment { source, offset, width: Bits(1) },
                        value: set,
                    }),
                }
            }
        }
        tests
    }
}

/// A list being built, which knows whether one of its cubes hides a newcomer.
pub(super) struct Rows<T> {
    rows: Vec<(Cube, T)>,
    /// Once the list is long, its cubes and their distinct masks. Most tables have few masks, so
    /// a look-up for each beats a scan of the rows.
    cubes: FxHashSet<Cube>,
    shapes: FxHashSet<Cube>,
}

impl<T> Rows<T> {
    /// This many rows at the top are compared one by one. The rest are looked up by mask.
    const SCANNED: usize = 8;
    /// Rows of further masks hide nothing, which costs some rows and keeps the time linear.
    const SHAPES: usize = 128;

    pub fn new() -> Self {
        Self { rows: Vec::new(), cubes: FxHashSet::default(), shapes: FxHashSet::default() }
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// Whether a single row so far covers `cube`, so that it could never match. False is always
    /// safe: it only costs a row.
    pub fn hides(&self, cube: &Cube) -> bool {
        p3_budget::checkpoint();
        self.rows.iter().take(Self::SCANNED).any(|(row, _)| row.covers(cube))
            || self
                .shapes
                .iter()
                .any(|shape| cube.narrowed_to(shape).is_some_and(|c| self.cubes.contains(&c)))
    }

    /// Adds a row that [`hides`](Self::hides) has passed.
    pub fn push(&mut self, cube: Cube, outcome: T) {
        if self.rows.len() >= Self::SCANNED {
            if self.shapes.len() < Self::SHAPES {
                self.shapes
                    .insert(Cube(cube.0.iter().map(|word| Word { value: 0, ..*word }).collect()));
            }
            self.cubes.insert(cube.clone());
        }
        self.rows.push((cube, outcome));
    }

    /// The list, less each row whose inputs would get the same outcome from a row just below.
    pub fn finish(self, same: impl Fn(&T, &T) -> bool) -> Vec<(Cube, T)> {
        /// How far down to look for that row.
        const REACH: usize = 32;
        if self.rows.len() < 2 {
            return self.rows;
        }
        let mut kept: Vec<(Cube, T)> = Vec::with_capacity(self.rows.len());
        for (cube, outcome) in self.rows.into_iter().rev() {
            let met = kept.iter().rev().take(REACH).filter(|(below, _)| below.meets(&cube));
            let needless = met
                .take_while(|(_, other)| same(&outcome, other))
                .any(|(below, _)| below.covers(&cube));
            if !needless {
                kept.push((cube, outcome));
            }
        }
        kept.reverse();
        kept
    }
}
