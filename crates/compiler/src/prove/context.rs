//! Examines a layer behind those whose registers it reads.
//!
//! Each layer's packet bytes count as free, even where an earlier layer looked ahead at them. That
//! admits more than packets can do, so what is ruled out here is truly impossible.
//!
//! For example, if the layer before only ever sets `kind` to 1 or 2, then `if (kind == 3)` is dead
//! here, although this layer alone cannot show it.

use p3_logic::{Bit, Circuit, FreeInputs, Inputs, Word};
use p3_tables::Bytes;
use p3_tables::model::{Cell, Source};
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::Proof;
use super::examine::Examined;
use super::walk::{self, HeadRun, Written};
use crate::typed::Layer;

/// How a header can come to a layer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Arrival {
    /// Straight from the layer before it in `lset`.
    pub direct: bool,
    /// With that layer not having run.
    pub otherwise: bool,
}

impl Arrival {
    pub fn any(self) -> bool {
        self.direct || self.otherwise
    }
}

/// Free packet bytes, and previous registers that are known or else free.
struct Behind<'a>(&'a mut FreeInputs, Option<&'a [Bit]>);

impl Inputs for Behind<'_> {
    fn byte(&mut self, circuit: &mut Circuit, source: Source, at: Bytes) -> [Bit; 8] {
        match (source, self.1) {
            (Source::Previous, Some(word)) => std::array::from_fn(|bit| word[8 * at.get() + bit]),
            _ => self.0.byte(circuit, source, at),
        }
    }
}

/// Examines the last layer of `chain`, which lists neighbours in `lset`, each with how its heads
/// arrive. The registers that the chain's first layer reads may hold anything.
pub(crate) fn examine(chain: &[(&Layer, &[Arrival])]) -> Examined {
    let mut circuit = Circuit::default();
    let mut last: Option<(&Layer, FreeInputs, Vec<HeadRun<'_>>, Word)> = None;
    for &(layer, arrivals) in chain {
        let free: Word = (arrivals.iter())
            .map(|way| way.otherwise || way.direct && last.is_none())
            .map(|open| if open { circuit.input() } else { Bit::FALSE })
            .collect();
        let mut arrives = circuit.first_of(&free);
        let (mut registers, mut written) = (None, Written::Unknown);
        if let Some((before, _, runs, arrived)) = &last {
            let direct = circuit.input();
            let ran = runs.iter().zip(arrived).map(|(run, &arrived)| {
                let (a, sound) = (&run.cells[0], run.cells[0].is_sound(&mut circuit));
                (circuit.all([direct, arrived, sound, !a.skips, !a.stops]), run)
            });
            let ran: Vec<_> = ran.collect();
            for (head, arrives) in super::head_indexes(layer).zip(&mut arrives) {
                let next = Some(layer.head(head).protocol.as_str());
                let named = ran.iter().map(|(ran, run)| (*ran, run.cells[0].next.is(&next)));
                let named = circuit.select(named, Bit::FALSE);
                *arrives = circuit.mux(direct, named, *arrives);
            }
            let (word, known) = left_by(&mut circuit, before, &ran);
            (registers, written) = (Some(word), Written::Known(known));
        }
        let mut inputs = FreeInputs::default();
        let mut behind = Behind(&mut inputs, registers.as_deref());
        let runs = walk::heads(&mut circuit, &mut behind, layer, &written);
        last = Some((layer, inputs, runs, arrives));
    }
    let Some((layer, inputs, heads, arrives)) = last else { return Examined::default() };
    Proof { layer, circuit, inputs, heads }.examine(&arrives)
}

/// The three register files that `layer` leaves to the next, and whether each register, keyed by
/// its lowest bit, was written. `ran` pairs each head's run with the condition that it led to the
/// next layer. If none did, all is 0.
fn left_by(
    circuit: &mut Circuit,
    layer: &Layer,
    ran: &[(Bit, &HeadRun<'_>)],
) -> (Word, FxHashMap<p3_tables::Bits, Bit>) {
    let mut word = vec![Bit::FALSE; 3 * layer.register_file.bits().get()];
    let mut written = FxHashMap::default();
    for cell in Cell::ALL {
        let (base, index) = (cell.base(layer.register_file), cell.index());
        for (place, register) in layer.cells[index].registers.iter().enumerate() {
            let flags = ran.iter().map(|(ran, run)| (*ran, run.written[index][place]));
            written.insert(base + register.bits.offset, circuit.select(flags, Bit::FALSE));
            for bit in register.bits.offset.get()..register.bits.end().get() {
                let bits = ran.iter().map(|(ran, run)| (*ran, run.cells[index].registers[bit]));
                word[base.get() + bit] = circuit.select(bits, Bit::FALSE);
            }
        }
    }
    (word, written)
}
