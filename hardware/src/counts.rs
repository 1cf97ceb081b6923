//! Differences of the core's counters, which are 32 bits wide, wrap and are never cleared.

use std::sync::Arc;

use p3_tables::ReleaseId;

use crate::map::{Bank, Place, Table};
use crate::port::Port;
use crate::{Configuration, CoreError};

/// The totals of a bank start with those of the packets that it parsed.
const STATUSES: usize = 4;

/// The packets that one release parsed during some time.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// The release.
    pub release: ReleaseId,
    /// Those that were `ok`.
    pub ok: u64,
    /// Those that were `truncated`.
    pub truncated: u64,
    /// Those that were `malformed`.
    pub malformed: u64,
    /// Those whose headers ran past the window.
    pub beyond_window: u64,
    /// Those recorded with each head of each layer, in the order of the pipeline.
    pub heads: Vec<u64>,
}

/// A bank whose tables are known, and its counters as they last stood.
pub(crate) struct Metered {
    pub configuration: Arc<Configuration>,
    bank: Bank,
    seen: Vec<u32>,
}

impl Metered {
    pub fn new(
        port: &mut Port,
        bank: Bank,
        configuration: Arc<Configuration>,
    ) -> Result<Self, CoreError> {
        let mut metered = Self { configuration, bank, seen: Vec::new() };
        metered.seen = metered.read(port)?;
        Ok(metered)
    }

    fn read(&self, port: &mut Port) -> Result<Vec<u32>, CoreError> {
        let mut all = port.read(self.bank, Place::new(Table::Totals, 0, 0), STATUSES)?;
        for (stage, rows) in self.configuration.stages.iter().enumerate() {
            all.extend(port.read(
                self.bank,
                Place::new(Table::HeadCounts, stage, 0),
                rows.heads.len(),
            )?);
        }
        port.banks()?;
        Ok(all)
    }

    /// What has been counted since the last call, if anything.
    pub fn take(&mut self, port: &mut Port) -> Result<Option<Counts>, CoreError> {
        let now = self.read(port)?;
        let before = std::mem::replace(&mut self.seen, now);
        let more = |nth: usize| u64::from(self.seen[nth].wrapping_sub(before[nth]));
        Ok((self.seen != before).then(|| Counts {
            release: self.configuration.release().id(),
            ok: more(0),
            truncated: more(1),
            malformed: more(2),
            beyond_window: more(3),
            heads: (STATUSES..before.len()).map(more).collect(),
        }))
    }
}

/// The count of packets that came while no bank was active.
pub(crate) fn unparsed(port: &mut Port) -> Result<u32, CoreError> {
    let place = Place::new(Table::Totals, 0, 0).plus(STATUSES);
    let [first, second] = Bank::BOTH.map(|bank| port.read(bank, place, 1));
    port.banks()?;
    Ok(first?[0].wrapping_add(second?[0]))
}
