//! What goes into a compact core beside a packet, and what comes out.

use p3_tables::model::{Cell, Register};
use p3_tables::{Bytes, HeaderId, Parsed, ParsedLayer, Setup, SetupError, Status};

use super::lower::first_headers;
use super::machine::LANES;
use super::step::part;
use super::{Program, RecordLayout};
use crate::CoreError;
use crate::words::register_value;

impl Program {
    /// The `tuser` of a packet that is to be parsed as `setup` says, lowest byte first.
    pub fn sideband(&self, setup: &Setup) -> Result<Vec<u8>, SetupError> {
        Ok(self.sideband_words(setup)?.into_iter().flat_map(u32::to_le_bytes).collect())
    }

    pub(super) fn sideband_words(&self, setup: &Setup) -> Result<[u32; 4], SetupError> {
        let (release, manifest) = (&self.release, self.release.manifest());
        let names =
            first_headers(release).into_iter().filter_map(|header| release.header_name(header));
        let inputs =
            setup.resolve(&names.map(str::to_owned).collect::<Vec<_>>(), &manifest.inputs)?;
        let start = setup.start.as_ref().and_then(|name| release.header_id(name));
        Ok(self.layout.sideband(start, |bit| {
            inputs.get(bit / 64).is_some_and(|word| word >> (bit % 64) & 1 == 1)
        }))
    }

    /// Reads the `tdata` of the beats of a result that this program gave, lowest word first.
    pub fn decode(&self, result: &[u32]) -> Result<Parsed, CoreError> {
        let (mut records, [summary, ..]) =
            result.split_last_chunk::<LANES>().ok_or(CoreError::Garbled)?;
        let (tag, offset) = (part(*summary, 0, 12), Bytes(part(*summary, 12, 10)));
        let status = match part(*summary, 22, 3) {
            0 => Status::Ok,
            1 => Status::Truncated,
            2 => Status::Malformed,
            3 => Status::BeyondWindow,
            4 => return Err(CoreError::NotRunning),
            5 => Status::Rejected,
            _ => return Err(CoreError::Garbled),
        };
        let mut parsed = Parsed::new(status, offset, None);
        if let Some(header) = HeaderId::new(tag as u16).filter(|_| status == Status::Ok) {
            parsed.next_header =
                Some(self.release.header_name(header).ok_or(CoreError::Garbled)?.to_owned());
        } else if !matches!(status, Status::Ok | Status::BeyondWindow) {
            let (record, reason) = self.layout.meaning(tag).ok_or(CoreError::Garbled)?;
            parsed.next_header = Some(self.header(record).to_owned());
            let reason = reason.filter(|_| status == Status::Rejected);
            parsed.reason = reason.map(|reason| self.release.reasons()[reason].clone());
        }
        while let Some(&first) = records.first() {
            let Some((record, None)) = self.layout.meaning(part(first, 0, 12)) else {
                return Err(CoreError::Garbled);
            };
            let words = records.split_off(..(1 + record.words.len()).next_multiple_of(LANES));
            parsed.layers.push(self.layer(record, words.ok_or(CoreError::Garbled)?));
        }
        Ok(parsed)
    }

    fn header(&self, record: &RecordLayout) -> &str {
        &self.release.layers()[record.layer].tables().heads[record.head.get()].protocol
    }

    fn layer(&self, record: &RecordLayout, words: &[u32]) -> ParsedLayer {
        let (name, tables) = (
            &self.release.manifest().layers[record.layer].0,
            self.release.layers()[record.layer].tables(),
        );
        let [offset, length] = [12, 22].map(|low| Bytes(part(words[0], low, 10)));
        let mut layer = ParsedLayer::new(name, self.header(record), offset, length);
        let mut files = Cell::ALL.map(|_| vec![0; tables.register_file.get().div_ceil(4)]);
        for ((cell, low), word) in record.words.iter().zip(&words[1..]) {
            files[cell.index()][low.get() / 32] = *word;
        }
        layer.registers.extend(tables.registers().map(|(cell, Register { name, bits })| {
            (name.clone(), register_value(&files[cell.index()], bits.offset, bits.width))
        }));
        layer
    }
}
