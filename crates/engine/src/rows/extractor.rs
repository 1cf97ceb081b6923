//! The same few values from every packet, straight into the caller's rows.

use std::marker::PhantomData;

use p3_tables::{Bits, Setup};

use super::filler::Filler;
use super::plan::{Outcome, Plan};
use super::request::{Request, Stored, Wanted, Wish};
use crate::{Batch, LayerHandle, Parser, RegisterHandle};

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

/// Parses packets into rows of `N` words.
///
/// Where it can, it runs code made for the whole pipeline and these columns, which stores nothing
/// else. For short and malformed packets it walks the tables.
#[derive(Debug)]
pub struct Extractor<'p, const N: usize> {
    filler: Filler,
    parser: PhantomData<&'p Parser>,
}

impl Parser {
    /// Compiles an extractor. `None` unless `columns` are this parser's and take `N` words in all.
    pub fn extractor<const N: usize>(&self, columns: &[Column]) -> Option<Extractor<'_, N>> {
        let mut request = Request::default();
        for &column in columns {
            let words = request.reserve(column.words());
            let wish =
                |layer, wanted| Wish { layer, head: None, words: words.clone(), tag: None, wanted };
            match column {
                Column::Register(register) => {
                    let (layer, stored) = self.locate(register)?;
                    request.wishes.push(wish(layer, Wanted::Column(stored)));
                }
                Column::Offset(layer) => {
                    self.stages.get(layer.place)?;
                    request.wishes.push(wish(layer.place, Wanted::Offset));
                }
                Column::End => request.outcomes.push((words.start, Outcome::End)),
                Column::Status => request.outcomes.push((words.start, Outcome::Status)),
            }
        }
        if request.words != N {
            return None;
        }
        let filler = Filler::new(Plan::new(self, &request, &[self.start(&Setup::default()).ok()?]));
        filler.compile();
        Some(Extractor { filler, parser: PhantomData })
    }

    /// The place of the layer that has `register`, and its bits there.
    fn locate(&self, register: RegisterHandle) -> Option<(usize, Stored)> {
        let place =
            self.stages.iter().rposition(|stage| 64 * (stage.at + 1) <= register.low.get())?;
        let (stage, width) = (&self.stages[place], register.width());
        let low = register.low - Bits(64 * (stage.at as u32 + 1));
        let &(cell, _) = stage.layer.stored.get(low.get() / 64)?;
        ((low + width).get() <= 64 * stage.layer.stored.len())
            .then_some((place, Stored { cell, low, width }))
    }
}

impl<const N: usize> Extractor<'_, N> {
    /// Whether it has machine code of its own. That takes x86-64, the `native` feature, and tables
    /// that are not huge in the part that the columns depend on.
    pub fn is_native(&self) -> bool {
        self.filler.is_native()
    }

    /// Fills a row for each packet, as far as there are rows.
    #[inline]
    pub fn run(&self, packets: &[impl AsRef<[u8]>], batch: &mut Batch, rows: &mut [[u64; N]]) {
        self.filler.run(0, packets, batch, rows.as_flattened_mut());
    }
}
