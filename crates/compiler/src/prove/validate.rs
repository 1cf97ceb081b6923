//! Whether tables do what the typed tree says, for every packet and every previous register.
//!
//! For each head, the reason for rejecting is compared, and where there is none the next header,
//! the bypass, the lengths and every register. The
//! solver is asked for inputs on which any differs. Only "there are none" passes; giving up is an
//! error too. If a row moved the wrong field to `vlan_id`, the error would name `vlan_id` and give
//! a packet that shows it.

use p3_logic::{Assignment, Bit, Effect, Effort, GaveUp, run_cell};
use p3_tables::extension::ExtendedTables;
use p3_tables::model::{Cell, HeadIndex, Source};
use p3_tables::{Bytes, RegisterValue};
use rustc_hash::FxHashSet;

use super::{Proof, head_indexes};
use crate::finding::Finding;
use crate::syntax::ast::Span;
use crate::{Code, limits};

const PROVING: Effort = Effort::conflicts(limits::PROOF_STEPS);

/// A register is compared in pieces of this many bits. Each piece reads few inputs, and the solver
/// loses time on every input that it is given.
const BITS_AT_ONCE: usize = 8;

/// Tables as circuits over the inputs of a [`Proof`].
pub(crate) struct TableRuns<'t> {
    /// For each cell and each of its rows, whether it is the one that matches.
    rows: [Vec<Bit>; 3],
    /// For each head, its three cells.
    effects: Vec<[Effect<'t>; 3]>,
}

/// Inputs on which tables and typed tree part ways.
#[derive(Debug)]
pub(crate) struct Mismatch {
    pub head: HeadIndex,
    pub what: String,
    /// From the layer's first byte.
    pub packet: Vec<u8>,
    pub previous: RegisterValue,
}

impl<'a> Proof<'a> {
    /// Adds `tables` to the circuit, reading the same inputs as the typed tree.
    pub fn run<'t>(&mut self, tables: &'t ExtendedTables) -> TableRuns<'t> {
        let mut rows = [const { Vec::new() }; 3];
        let effects = head_indexes(self.layer).map(|head| {
            Cell::ALL.map(|cell| {
                let run = run_cell(&mut self.circuit, &mut self.inputs, tables, cell, head);
                rows[cell.index()].extend(run.rows);
                run.effect
            })
        });
        TableRuns { effects: effects.collect(), rows }
    }

    /// For each cell and each of its rows, whether some input may match it.
    pub fn live_rows(&self, runs: &TableRuns<'_>) -> [Vec<bool>; 3] {
        let live = |&row: &Bit| self.may_hold(row);
        runs.rows.each_ref().map(|rows| rows.iter().map(live).collect())
    }

    /// Looks for inputs on which the tables and the typed tree differ. `None` proves that there are
    /// none. Fails if the solver's effort or the circuit's memory runs out.
    pub(super) fn mismatch<'t>(&mut self, runs: &TableRuns<'t>) -> Result<Option<Mismatch>, GaveUp>
    where
        'a: 't,
    {
        // The pieces of a wide register are mostly filled alike, and then one proof serves them all.
        let mut proved = FxHashSet::default();
        for (head, theirs) in head_indexes(self.layer).zip(&runs.effects) {
            let (circuit, ours) = (&mut self.circuit, &self.heads[head.get()].cells);
            let (a, b): (&Effect<'t>, _) = (&ours[0], &theirs[0]);
            let (accepted, (our_end, their_end)) =
                (!a.is_rejected(), (a.end(circuit), b.end(circuit)));
            let mut parts = vec![
                ("`end`", circuit.xor(our_end.0, their_end.0)),
                ("`end`", our_end.1.differs_in_value(circuit, &their_end.1, accepted, PROVING)),
                ("`next_header`", a.next.differs(circuit, &b.next)),
                ("`bypass`", circuit.xor(a.skips, b.skips)),
                ("`bypass`", circuit.xor(a.stops, b.stops)),
                ("whether the header is too short", circuit.xor(a.short, b.short)),
                ("`length`", a.length.differs_in_value(circuit, &b.length, accepted, PROVING)),
            ];
            for ((cell, ours), theirs) in self.layer.cells.iter().zip(ours).zip(theirs) {
                for register in &cell.registers {
                    let bits = register.bits.offset.get()..register.bits.end().get();
                    let [ours, theirs] = [ours, theirs]
                        .map(|side| side.registers[bits.clone()].chunks(BITS_AT_ONCE));
                    let differs =
                        |(ours, theirs)| (register.name.as_str(), !circuit.equal(ours, theirs));
                    parts.extend(ours.zip(theirs).map(differs));
                }
            }
            parts.iter_mut().for_each(|(_, differs)| *differs = circuit.and(accepted, *differs));
            parts.push(("`reject`", a.reason.differs(circuit, &b.reason)));
            for (what, differs) in parts.into_iter().filter(|(_, differs)| *differs != Bit::FALSE) {
                if proved.insert(self.circuit.shape(differs))
                    && let Some(inputs) = self.circuit.satisfy(differs, PROVING)?
                {
                    return Ok(Some(self.witness(head, what, &inputs)));
                }
            }
        }
        // A full circuit gives `FALSE` for anything.
        if self.circuit.is_full() { Err(GaveUp) } else { Ok(None) }
    }

    /// Turns the solver's assignment into packet bytes and register values that a person can
    /// replay.
    fn witness(&self, head: HeadIndex, what: &str, found: &Assignment) -> Mismatch {
        let bytes = |source, least: Bytes| {
            let mut bytes = vec![0; least.get()];
            for (at, bits) in self.inputs.bytes(source).filter(|(_, bits)| found.number(*bits) != 0)
            {
                bytes.resize(bytes.len().max(at.get() + 1), 0);
                bytes[at.get()] = found.number(bits) as u8;
            }
            bytes
        };
        let word =
            |bytes: &[u8]| bytes.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
        Mismatch {
            head,
            what: what.to_owned(),
            packet: bytes(Source::Packet, self.layer.head(head).size),
            previous: RegisterValue::from_words(
                bytes(Source::Previous, Bytes(0)).chunks(8).map(word),
            ),
        }
    }

    /// Proves `runs` equal to the typed tree, or says why the layer called `name` has no tables.
    pub fn validate<'t>(&mut self, runs: &TableRuns<'t>, name: Span) -> Result<(), Box<Finding>>
    where
        'a: 't,
    {
        let finding = match self.mismatch(runs) {
            Ok(None) => return Ok(()),
            Ok(Some(Mismatch { head, what, packet, previous })) => {
                let header = &self.layer.head(head).protocol;
                let message = format!("the tables made for this layer get {what} wrong");
                let mut help =
                    format!("this is a fault of the compiler; it shows on the `{header}` packet ");
                help.extend(packet.iter().map(|byte| format!("{byte:02x}")));
                if previous.width().0 > 0 {
                    help += &format!(", when the previous layer's registers hold {previous}");
                }
                Finding::new(Code::Mismatch, name, message).help(help)
            }
            Err(GaveUp) => {
                let message = format!(
                    "proving this layer's tables right takes more than the limit of {} steps or 256 MiB",
                    limits::PROOF_STEPS
                );
                Finding::new(Code::Limit, name, message)
                    .help("use narrower values in `length`, or move some branches to another cell")
            }
        };
        Err(Box::new(finding))
    }
}
