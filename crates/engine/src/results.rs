//! Reads results out of records, by handle or by name.

use std::slice::ChunksExact;

use p3_tables::model::{Cell, HeadIndex, Register};
use p3_tables::{Bits, Bytes, HeaderId, Parsed, ParsedLayer, RegisterValue, Status};

use crate::Parser;
use crate::record::{PROGRESS, Progress, RanBit};

/// The 64 bits from `low` up, of words that stand least significant first.
#[inline]
pub(crate) fn bits_from(low: Bits, word: impl Fn(usize) -> Option<u64>) -> u64 {
    let [below, above] = [0, 1].map(|nth| u128::from(word(low.get() / 64 + nth).unwrap_or(0)));
    ((above << 64 | below) >> (low.0 % 64)) as u64
}

/// Finds a layer in a result at once. It has meaning only for the [`Parser`] that gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LayerHandle {
    pub(crate) place: usize,
    at: usize,
    ran: RanBit,
}

/// Finds a register in a result at once. It has meaning only for the [`Parser`] that gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RegisterHandle {
    ran: RanBit,
    /// Its lowest bit in a record.
    pub(crate) low: Bits,
    /// The word that has that bit.
    word: usize,
    width: Bits,
    /// Its bits in the low and the high half of 128.
    masks: [u64; 2],
}

impl RegisterHandle {
    /// The register's width.
    pub fn width(self) -> Bits {
        self.width
    }
}

impl Parser {
    /// The handle of the layer with this name.
    pub fn layer(&self, name: &str) -> Option<LayerHandle> {
        let place = self.release().manifest().layers.iter().position(|(found, _)| found == name)?;
        Some(self.layer_at(place))
    }

    /// The handle of a layer's register.
    pub fn register(&self, layer: &str, register: &str) -> Option<RegisterHandle> {
        let mut registers = self.registers(self.layer(layer)?.place);
        registers.find(|(name, _)| *name == register).map(|(_, handle)| handle)
    }

    fn layer_at(&self, place: usize) -> LayerHandle {
        LayerHandle { place, at: self.stages[place].at, ran: self.stages[place].ran }
    }

    fn registers(&self, place: usize) -> impl Iterator<Item = (&str, RegisterHandle)> {
        let (stage, tables) = (&self.stages[place], self.release().layers()[place].tables());
        Cell::ALL.into_iter().flat_map(move |cell| {
            tables.cell(cell).registers.iter().filter_map(move |Register { name, bits }| {
                let word = stage.at + 1 + stage.layer.slot(cell, bits.offset.get() / 64)?;
                let low = Bits(64 * word as u32 + bits.offset.0 % 64);
                Some((
                    name.as_str(),
                    RegisterHandle {
                        ran: stage.ran,
                        low,
                        width: bits.width,
                        word,
                        masks: [bits.width, bits.width - Bits(64)].map(Bits::mask),
                    },
                ))
            })
        })
    }
}

/// The results of one call, in the order of its packets.
#[derive(Clone, Debug)]
pub struct Results<'a> {
    parser: &'a Parser,
    records: ChunksExact<'a, u64>,
}

impl<'a> Results<'a> {
    pub(crate) fn new(parser: &'a Parser, records: &'a [u64]) -> Self {
        Self { parser, records: records.chunks_exact(parser.stride) }
    }
}

impl<'a> Iterator for Results<'a> {
    type Item = PacketResult<'a>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.records.next().map(|record| PacketResult { parser: self.parser, record })
    }

    #[inline]
    fn nth(&mut self, skipped: usize) -> Option<Self::Item> {
        self.records.nth(skipped).map(|record| PacketResult { parser: self.parser, record })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.records.size_hint()
    }
}

impl ExactSizeIterator for Results<'_> {}

/// One packet's result.
#[derive(Clone, Copy, Debug)]
pub struct PacketResult<'a> {
    parser: &'a Parser,
    pub(crate) record: &'a [u64],
}

impl<'a> PacketResult<'a> {
    #[inline]
    fn progress(self) -> Progress {
        Progress(self.record[PROGRESS])
    }

    /// How the parse ended.
    #[inline]
    pub fn status(self) -> Status {
        self.progress().status()
    }

    /// Why it was rejected, as a place in [`Release::reasons`](p3_tables::Release::reasons).
    #[inline]
    pub fn reason(self) -> Option<usize> {
        self.progress().reason()
    }

    /// The first byte that no recorded layer holds.
    #[inline]
    pub fn offset(self) -> Bytes {
        self.progress().offset()
    }

    /// The header at that offset, if one was named.
    #[inline]
    pub fn next_header(self) -> Option<HeaderId> {
        self.progress().header()
    }

    /// A layer, if it was recorded.
    #[inline]
    pub fn layer(self, handle: LayerHandle) -> Option<LayerResult<'a>> {
        let word = *self.record.get(handle.at)?;
        handle.ran.is_set(self.record).then_some(LayerResult {
            packet: self,
            place: handle.place,
            word,
        })
    }

    /// The recorded layers, in order.
    pub fn layers(self) -> impl Iterator<Item = LayerResult<'a>> {
        self.layers_from(0)
    }

    fn layers_from(self, place: usize) -> impl Iterator<Item = LayerResult<'a>> {
        let (mut bit, end) = (place + 1, self.parser.stages.len() + 1);
        std::iter::from_fn(move || {
            while bit < end {
                let rest = self.record[RanBit::nth(bit).word] >> (bit % 64);
                bit += if rest == 0 { 64 - bit % 64 } else { rest.trailing_zeros() as usize + 1 };
                if rest != 0 {
                    return self.layer(self.parser.layer_at(bit - 2));
                }
            }
            None
        })
    }

    /// A register's low 64 bits, if its layer was recorded.
    #[inline]
    pub fn get(self, handle: RegisterHandle) -> Option<u64> {
        handle.ran.is_set(self.record).then_some(self.word(handle.low) & handle.masks[0])
    }

    /// A register's low 128 bits, if its layer was recorded.
    #[inline]
    pub fn get_u128(self, handle: RegisterHandle) -> Option<u128> {
        handle.ran.is_set(self.record).then_some(self.read_u128(handle))
    }

    /// As [`get`](Self::get), with 0 if the layer was not recorded. Nothing in it branches on the
    /// packet, which on mixed traffic makes it the faster.
    #[inline]
    pub fn read(self, handle: RegisterHandle) -> u64 {
        let word = match self.record.get(handle.word) {
            Some(word) if handle.low.0 % 64 + handle.width.0 <= 64 => word >> (handle.low.0 % 64),
            _ => self.word(handle.low),
        };
        word & handle.masks[0] & handle.ran.ones_if_set(self.record)
    }

    /// As [`read`](Self::read), for the low 128 bits.
    #[inline]
    pub fn read_u128(self, handle: RegisterHandle) -> u128 {
        let [low, high] = match self.record.get(handle.word..handle.word + 2) {
            Some(&[low, high]) if handle.low.0.is_multiple_of(64) => [low, high],
            _ => [self.word(handle.low), self.word(handle.low + Bits(64))],
        };
        let ran = handle.ran.ones_if_set(self.record);
        u128::from(high & handle.masks[1] & ran) << 64 | u128::from(low & handle.masks[0] & ran)
    }

    /// Where a layer starts in the packet, with 0 if it was not recorded. It does not branch either.
    #[inline]
    pub fn offset_of(self, handle: LayerHandle) -> Bytes {
        Bytes(
            (self.record.get(handle.at).unwrap_or(&0) & handle.ran.ones_if_set(self.record)) as u32,
        )
    }

    /// A register of any width, if its layer was recorded. It allocates above 128 bits.
    pub fn value(self, handle: RegisterHandle) -> Option<RegisterValue> {
        let word = |low: Bits| self.word(handle.low + low) & (handle.width - low).mask();
        let words = (0..handle.width.0).step_by(64).map(Bits).map(word);
        handle.ran.is_set(self.record).then(|| RegisterValue::from_words(words))
    }

    #[inline(never)]
    fn word(self, low: Bits) -> u64 {
        bits_from(low, |word| self.record.get(word).copied())
    }

    /// The whole result by name. This allocates, and is far slower than parsing.
    pub fn to_parsed(self) -> Parsed {
        let release = self.parser.release();
        let next = self.next_header().and_then(|header| release.header_name(header));
        let mut parsed = Parsed::new(self.status(), self.offset(), next.map(str::to_owned));
        parsed.reason = self.reason().map(|reason| release.reasons()[reason].clone());
        parsed.layers.extend(self.layers().map(|layer| {
            let header = &release.layers()[layer.place].tables().heads[layer.head().get()].protocol;
            let mut named = ParsedLayer::new(
                &release.manifest().layers[layer.place].0,
                header,
                layer.offset(),
                layer.length(),
            );
            let registers = self.parser.registers(layer.place);
            named.registers.extend(
                registers.filter_map(|(name, handle)| Some((name.to_owned(), self.value(handle)?))),
            );
            named
        }));
        parsed
    }
}

/// A layer that was recorded for one packet.
#[derive(Clone, Copy, Debug)]
pub struct LayerResult<'a> {
    packet: PacketResult<'a>,
    place: usize,
    word: u64,
}

impl LayerResult<'_> {
    /// Its place in the pipeline, from 0.
    #[inline]
    pub fn place(self) -> usize {
        self.place
    }

    /// Which of its heads took the header.
    #[inline]
    pub fn head(self) -> HeadIndex {
        HeadIndex((self.word >> 32) as u16)
    }

    /// Where it starts in the packet.
    #[inline]
    pub fn offset(self) -> Bytes {
        Bytes(self.word as u32)
    }

    /// How long it is.
    pub fn length(self) -> Bytes {
        let next = self.packet.layers_from(self.place + 1).next();
        next.map_or(self.packet.offset(), Self::offset) - self.offset()
    }
}
