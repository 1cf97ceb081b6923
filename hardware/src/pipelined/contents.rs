//! How the driver loads, counts and probes a pipelined core.

use std::sync::Arc;

use p3_tables::{Parsed, Release, Setup};

use crate::contents::Loadable;
use crate::map::{Bank, PIPELINED_ID, Place, Table};
use crate::port::Port;
use crate::{Configuration, CoreError, Counts, FitError, Geometry, Registers};

/// The totals of a bank start with those of the packets that it parsed.
const STATUSES: usize = 4;

impl Loadable for Configuration {
    type Geometry = Geometry;

    const UNPARSED: Place = Place::new(Table::Totals, 0, 0).plus(STATUSES);

    fn open(registers: Box<dyn Registers>) -> Result<(Port, Geometry), CoreError> {
        Port::open(registers, PIPELINED_ID, Geometry::new)
    }

    fn make(release: Arc<Release>, geometry: Geometry) -> Result<Self, FitError> {
        Ok(Self::fit(release, geometry)?)
    }

    fn made_of(&self) -> (&Arc<Release>, Geometry) {
        (self.release(), self.geometry())
    }

    fn runs(&self) -> Vec<(Place, Vec<u32>)> {
        self.rows()
    }

    fn counters(&self) -> Vec<(Place, usize)> {
        let stages = self.stages.iter().enumerate();
        let heads =
            stages.map(|(stage, rows)| (Place::new(Table::HeadCounts, stage, 0), rows.heads.len()));
        [(Place::new(Table::Totals, 0, 0), STATUSES)].into_iter().chain(heads).collect()
    }

    fn counts(&self, more: &[u64]) -> Counts {
        Counts::new(self.release(), more, &more[STATUSES..])
    }

    fn probe(
        &self,
        port: &mut Port,
        setup: &Setup,
        packets: &[&[u8]],
    ) -> Result<Vec<Parsed>, CoreError> {
        let (sideband, geometry) = (self.sideband(setup)?, self.geometry());
        port.set_inputs(&sideband[1..])?;
        let mut probe = |packet| {
            let mut result = vec![port.probe(sideband[0], packet, geometry.window)?];
            for stage in 0..geometry.stages {
                let (record, words) =
                    (Place::new(Table::ProbeRecord, stage, 0), geometry.record_words());
                let is_recorded = port.read(Bank(false), record, 1)? != [0];
                result.extend(if is_recorded {
                    port.read(Bank(false), record, words)?
                } else {
                    vec![0; words]
                });
            }
            self.decode(&result)
        };
        packets.iter().map(|packet| probe(packet)).collect()
    }
}
