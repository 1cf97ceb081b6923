//! An entry of a command table in the core's terms, however much of the core it would take.
//!
//! Commands read one *source*: the layer's view of the packet in network order, above the previous
//! layer's three register files. A field is a run of its bits, counted from the least significant.

use p3_tables::model::{Command, Entry, Length, Operand, Relation, Segment, Source};
use p3_tables::{Bits, Bytes};

use crate::Geometry;

/// A run of the source.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Field {
    /// Negative if the field is out of the core's reach.
    pub from: i64,
    pub width: Bits,
}

impl Field {
    /// Takes in `next` if that lies just above.
    fn absorbs(&mut self, next: Self) -> bool {
        let adjoins = self.from + i64::from(self.width.0) == next.from;
        self.width = self.width + if adjoins { next.width } else { Bits(0) };
        adjoins
    }
}

/// Where one layer's segments lie in the source.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    pub geometry: Geometry,
    /// The size of the spec's register files, which need not be the core's.
    pub register_file: Bytes,
    /// The first layer reads the input registers, which are one file that lies as it is declared.
    pub is_first: bool,
}

impl Layout {
    /// The file of a bit of the previous layer, from the lowest, and the bit's place in it.
    pub fn file_of(&self, bit: Bits) -> (u32, Bits) {
        let size = self.register_file.bits().0;
        if self.is_first { (0, bit) } else { (bit.0 / size, Bits(bit.0 % size)) }
    }

    pub fn previous_bit(&self, bit: Bits) -> Bits {
        let (file, bit) = self.file_of(bit);
        Bits(file * self.geometry.register_file.bits().0) + bit
    }

    /// A segment's runs, each with its lowest bit's place in the segment's value.
    fn fields(&self, segment: Segment) -> Vec<(Bits, Field)> {
        if segment.source == Source::Packet {
            let top = (self.geometry.layer_registers() + self.geometry.reach).bits();
            let from = i64::from(top.0) - i64::from(segment.end().0);
            return vec![(Bits(0), Field { from, width: segment.width })];
        }
        let mut fields: Vec<(Bits, Field)> = Vec::new();
        for low in (0..segment.width.0).map(Bits) {
            let bit =
                Field { from: self.previous_bit(segment.offset + low).0.into(), width: Bits(1) };
            if !fields.last_mut().is_some_and(|(_, last)| last.absorbs(bit)) {
                fields.push((low, bit));
            }
        }
        fields
    }
}

pub(crate) struct Compare {
    pub to: Bits,
    pub relation: Relation,
    /// A side with no field is `number`. One with several cannot be loaded.
    pub sides: [Vec<Field>; 2],
    pub number: u64,
}

#[derive(Default)]
pub(crate) struct Sum {
    pub constant: i64,
    pub terms: Vec<(i64, Field)>,
    /// The width of the widest value that it adds.
    pub widest: Bits,
}

impl Sum {
    fn new(length: &Length, layout: &Layout) -> Self {
        let mut sum = Self::default();
        for term in &length.0 {
            let below = Bits(32 * u32::from(term.scale));
            let Some(source) = term.source else {
                sum.constant = if term.scale > 0 {
                    i64::MAX
                } else {
                    sum.constant.saturating_add(term.factor)
                };
                continue;
            };
            sum.widest = sum.widest.max(below + source.width);
            let scaled =
                |(low, field): (Bits, Field)| (term.factor.saturating_mul(1 << low.0), field);
            sum.terms.extend(layout.fields(source).into_iter().map(scaled));
        }
        sum
    }
}

#[derive(Default)]
pub(crate) struct CoreEntry {
    /// The bits that `set` commands make 1.
    pub ones: Vec<Bits>,
    /// Each field, and the register bit that it goes to.
    pub moves: Vec<(Bits, Field)>,
    pub compares: Vec<Compare>,
    pub length: Sum,
    pub head_length: Option<Sum>,
}

impl CoreEntry {
    pub fn new(entry: &Entry, layout: &Layout) -> Self {
        let mut made = Self {
            length: Sum::new(&entry.length, layout),
            head_length: entry.head_length.as_ref().map(|length| Sum::new(length, layout)),
            ..Self::default()
        };
        for command in &entry.commands {
            let to = command.target().offset;
            match *command {
                Command::Set(_, value) => made
                    .ones
                    .extend((0..64).filter(|bit| value >> bit & 1 == 1).map(|bit| to + Bits(bit))),
                Command::Move(_, source) => layout
                    .fields(source)
                    .into_iter()
                    .for_each(|(low, field)| made.copy(to + low, field)),
                Command::Compare(_, relation, left, right) => {
                    made.compare(to, relation, [left, right], layout)
                }
            }
        }
        made
    }

    fn copy(&mut self, to: Bits, field: Field) {
        let last = self.moves.last_mut();
        if !last.is_some_and(|(at, last)| *at + last.width == to && last.absorbs(field)) {
            self.moves.push((to, field));
        }
    }

    fn compare(&mut self, to: Bits, relation: Relation, sides: [Operand; 2], layout: &Layout) {
        if let [Operand::Constant(left), Operand::Constant(right)] = sides {
            let holds = relation.holds(left, right);
            return self.ones.extend(holds.then_some(to));
        }
        let mut number = 0;
        let sides = sides.map(|side| match side {
            Operand::Segment(segment) => {
                layout.fields(segment).into_iter().map(|(_, field)| field).collect()
            }
            Operand::Constant(value) => {
                number = value;
                Vec::new()
            }
        });
        self.compares.push(Compare { to, relation, sides, number });
    }

    pub fn sums(&self) -> impl Iterator<Item = &Sum> {
        [&self.length].into_iter().chain(&self.head_length)
    }
}
