//! The same few values from every packet, straight into the caller's rows.

use p3_tables::Bits;

use crate::native::{Pipeline, prefetch};
use crate::results::bits_from;
use crate::{Batch, LayerHandle, Parser, RegisterHandle};

/// How many packets ahead of the one being parsed are asked of memory.
const AHEAD: usize = 8;

/// A value for an [`Extractor`] to give. It is 0 if its layer was not recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Column {
    /// A register, in a word for each 64 bits, the least significant first.
    Register(RegisterHandle),
    /// Where a layer starts in the packet.
    Offset(LayerHandle),
    /// The first byte that no recorded layer holds.
    End,
    /// The status's [number](p3_tables::Status::number): 0 for ok, 1 truncated, 2 malformed and
    /// 4 rejected.
    Status,
}

impl Column {
    /// The words of a row that it takes.
    pub fn words(self) -> usize {
        if let Self::Register(register) = self { register.width().get().div_ceil(64) } else { 1 }
    }
}

/// One word of a row.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Word {
    /// `width` bits from the bit `low` of the stored words of the layer at `place`.
    Bits {
        place: usize,
        low: Bits,
        width: Bits,
    },
    Offset {
        place: usize,
    },
    End,
    Status,
}

/// Parses packets into rows of `N` words.
///
/// Where it can, it runs one function made for the whole pipeline and these columns, which stores
/// nothing else. Short and malformed packets go through its [`Parser`].
#[derive(Debug)]
pub struct Extractor<'p, const N: usize> {
    parser: &'p Parser,
    words: [Word; N],
    code: Option<Pipeline>,
}

impl Parser {
    /// Compiles an extractor. `None` unless `columns` are this parser's and take `N` words in all.
    pub fn extractor<const N: usize>(&self, columns: &[Column]) -> Option<Extractor<'_, N>> {
        let mut words = Vec::new();
        for column in columns {
            match *column {
                Column::Register(register) => {
                    let place = self
                        .stages
                        .iter()
                        .rposition(|stage| 64 * (stage.at + 1) <= register.low.get())?;
                    let (stage, width) = (&self.stages[place], register.width());
                    let low = register.low - Bits(64 * (stage.at as u32 + 1));
                    ((low + width).get() <= 64 * stage.layer.stored.len()).then_some(())?;
                    let part = |from: u32| Word::Bits {
                        place,
                        low: low + Bits(from),
                        width: (width - Bits(from)).min(Bits(64)),
                    };
                    words.extend((0..width.0).step_by(64).map(part));
                }
                Column::Offset(layer) => words.push(
                    self.stages.get(layer.place).map(|_| Word::Offset { place: layer.place })?,
                ),
                Column::End => words.push(Word::End),
                Column::Status => words.push(Word::Status),
            }
        }
        let words: [Word; N] = words.try_into().ok()?;
        Some(Extractor { parser: self, code: Pipeline::new(self, &words), words })
    }
}

impl<const N: usize> Extractor<'_, N> {
    /// Whether it has machine code of its own. That takes what [`Parser::compile`] takes, for every
    /// head, and at most 4096 nodes and actions in all.
    pub fn is_native(&self) -> bool {
        self.code.is_some()
    }

    /// Fills a row for each packet, as far as there are rows.
    #[inline]
    pub fn run(&self, packets: &[impl AsRef<[u8]>], batch: &mut Batch, rows: &mut [[u64; N]]) {
        let Some(code) = &self.code else { return self.by_parser(packets, batch, rows) };
        packets.iter().take(AHEAD).for_each(|packet| prefetch(packet.as_ref()));
        for (index, (packet, row)) in packets.iter().zip(rows).enumerate() {
            if let Some(coming) = packets.get(index + AHEAD) {
                prefetch(coming.as_ref());
            }
            *row = [0; N];
            if !code.run(packet.as_ref(), row) {
                self.by_parser(std::slice::from_ref(packet), batch, std::slice::from_mut(row));
            }
        }
    }

    #[cold]
    fn by_parser(&self, packets: &[impl AsRef<[u8]>], batch: &mut Batch, rows: &mut [[u64; N]]) {
        for (result, row) in self.parser.parse(packets, batch).zip(rows) {
            let own = |place: usize| {
                let stage = &self.parser.stages[place];
                if stage.ran.is_set(result.record) { &result.record[stage.at..] } else { &[] }
            };
            *row = self.words.map(|word| match word {
                Word::Bits { place, low, width } => {
                    bits_from(low, |word| own(place).get(1 + word).copied()) & width.mask()
                }
                Word::Offset { place } => {
                    own(place).first().map_or(0, |word| word & u64::from(u32::MAX))
                }
                Word::End => result.offset().0.into(),
                Word::Status => result.status().number().into(),
            });
        }
    }
}
