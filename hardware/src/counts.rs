//! Differences of the core's counters, which are 32 bits wide, wrap and are never cleared.

use std::sync::Arc;

use p3_tables::{Release, ReleaseId};

use crate::map::Bank;
use crate::port::Port;
use crate::{Contents, CoreError};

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
    /// Those that were `rejected`, for each of the release's reasons.
    pub rejected: Vec<u64>,
}

impl Counts {
    /// Both cores number the first four `statuses` alike.
    pub(crate) fn new(release: &Release, statuses: &[u64], heads: &[u64]) -> Self {
        Self {
            release: release.id(),
            ok: statuses[0],
            truncated: statuses[1],
            malformed: statuses[2],
            beyond_window: statuses[3],
            heads: heads.to_vec(),
            rejected: vec![0; release.reasons().len()],
        }
    }
}

/// A bank whose contents are known, and its counters as they last stood.
pub(crate) struct Metered<T> {
    pub contents: Arc<T>,
    bank: Bank,
    seen: Vec<u32>,
}

impl<T: Contents> Metered<T> {
    pub fn new(port: &mut Port, bank: Bank, contents: Arc<T>) -> Result<Self, CoreError> {
        let mut metered = Self { contents, bank, seen: Vec::new() };
        metered.seen = metered.read(port)?;
        Ok(metered)
    }

    fn read(&self, port: &mut Port) -> Result<Vec<u32>, CoreError> {
        let mut all = Vec::new();
        for (first, count) in self.contents.counters() {
            all.extend(port.read(self.bank, first, count)?);
        }
        port.banks()?;
        Ok(all)
    }

    /// What has been counted since the last call, if anything.
    pub fn take(&mut self, port: &mut Port) -> Result<Option<Counts>, CoreError> {
        let now = self.read(port)?;
        let before = std::mem::replace(&mut self.seen, now);
        let more =
            self.seen.iter().zip(&before).map(|(now, before)| now.wrapping_sub(*before).into());
        Ok((self.seen != before).then(|| self.contents.counts(&more.collect::<Vec<_>>())))
    }
}

/// The count of packets that came while no bank was active.
pub(crate) fn unparsed<T: Contents>(port: &mut Port) -> Result<u32, CoreError> {
    let [first, second] = Bank::BOTH.map(|bank| port.read(bank, T::UNPARSED, 1));
    port.banks()?;
    Ok(first?[0].wrapping_add(second?[0]))
}
