//! How the driver loads, counts and probes a compact core.

use std::sync::Arc;

use p3_tables::{Parsed, Release, Setup};

use super::layout::FIRST_TAG;
use super::machine::LANES;
use super::step::part;
use super::{CompactGeometry, Program};
use crate::contents::Loadable;
use crate::map::{Bank, COMPACT_ID, Place, Table};
use crate::port::Port;
use crate::{CoreError, Counts, FitError, Registers};

/// The words of a table that one row shows.
const ROW: usize = 256;

impl Loadable for Program {
    type Geometry = CompactGeometry;

    const UNPARSED: Place = Place::new(Table::HeadCounts, 0, 0).plus(4);

    fn open(registers: Box<dyn Registers>) -> Result<(Port, CompactGeometry), CoreError> {
        Port::open(registers, COMPACT_ID, CompactGeometry::new)
    }

    fn make(release: Arc<Release>, geometry: CompactGeometry) -> Result<Self, FitError> {
        Self::fit(release, geometry)
    }

    fn made_of(&self) -> (&Arc<Release>, CompactGeometry) {
        (&self.release, self.geometry)
    }

    fn runs(&self) -> Vec<(Place, Vec<u32>)> {
        let tables = [
            (Table::Steps, self.words.steps.as_flattened()),
            (Table::Branches, self.words.branches.as_flattened()),
        ];
        let mut runs = Vec::new();
        for (copy, (table, words)) in
            (0..self.geometry.copies()).flat_map(|copy| tables.map(|it| (copy, it)))
        {
            runs.extend(
                words
                    .chunks(ROW)
                    .enumerate()
                    .map(|(row, words)| (Place::new(table, copy, row), words.to_vec())),
            );
        }
        runs
    }

    fn counters(&self) -> Vec<(Place, usize)> {
        let tags = self.layout.tags();
        let row = |row| (Place::new(Table::HeadCounts, 0, row), ROW.min(tags - ROW * row));
        (0..tags.div_ceil(ROW)).map(row).collect()
    }

    fn counts(&self, more: &[u64]) -> Counts {
        let (heads, rejects) = more[FIRST_TAG..].split_at(self.layout.records.len());
        let mut counts = Counts::new(&self.release, more, heads);
        for ((_, reason), more) in self.layout.rejects.iter().zip(rejects) {
            counts.rejected[*reason] += more;
        }
        counts
    }

    fn probe(
        &self,
        port: &mut Port,
        setup: &Setup,
        packets: &[&[u8]],
    ) -> Result<Vec<Parsed>, CoreError> {
        port.set_inputs(&self.sideband(setup)?)?;
        let mut probe = |packet| {
            let beats = 1 + part(port.probe(0, packet, self.geometry.window)?, 26, 6) as usize;
            self.decode(&port.read(
                Bank(false),
                Place::new(Table::ProbeRecord, 0, 0),
                LANES * beats,
            )?)
        };
        packets.iter().map(|packet| probe(packet)).collect()
    }
}
