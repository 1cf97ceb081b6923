//! What goes into the core beside a packet, and what comes out.

use p3_tables::model::{Cell, Register};
use p3_tables::{Bytes, HeaderId, Parsed, ParsedLayer, Setup, SetupError, Status};

use crate::pipelined::configuration::id_byte;
use crate::words::register_value;
use crate::{Configuration, CoreError};

/// A summary or a record: the header, the offset, and the bits above them.
fn fields(word: u32) -> (Option<HeaderId>, Bytes, u32) {
    (HeaderId::new(word as u16 & 0xff), Bytes(word >> 8 & 0xfff), word >> 20)
}

impl Configuration {
    /// The `tuser` of a packet that is to be parsed as `setup` says, lowest byte first.
    pub fn sideband(&self, setup: &Setup) -> Result<Vec<u8>, SetupError> {
        let release = self.release();
        let inputs = setup.resolve(&release.manifest().protocols, &release.manifest().inputs)?;
        let mut bytes =
            vec![id_byte(setup.start.as_ref().and_then(|name| release.header_id(name)))];
        bytes.extend(inputs.into_iter().flat_map(u64::to_le_bytes));
        bytes.resize(1 + self.geometry().layer_registers().get(), 0);
        Ok(bytes)
    }

    /// Reads the `tdata` of a result that this configuration gave, lowest word first.
    pub fn decode(&self, result: &[u32]) -> Result<Parsed, CoreError> {
        let geometry = self.geometry();
        if result.len() != 1 + geometry.stages * geometry.record_words() {
            return Err(CoreError::Garbled);
        }
        let (header, offset, above) = fields(result[0]);
        // The core's own numbers, of which the next means that it has no tables. It never rejects.
        const STATUSES: [Status; 4] =
            [Status::Ok, Status::Truncated, Status::Malformed, Status::BeyondWindow];
        let status = *STATUSES.get(above as usize & 7).ok_or(CoreError::NotRunning)?;
        let name = |id| self.release().header_name(id).map(str::to_owned).ok_or(CoreError::Garbled);
        let mut parsed = Parsed::new(status, offset, header.map(name).transpose()?);
        for (place, record) in result[1..].chunks(geometry.record_words()).enumerate() {
            let (Some(header), offset, length) = fields(record[0]) else { continue };
            if self.stages[place].heads.iter().all(|head| head.header != id_byte(Some(header))) {
                return Err(CoreError::Garbled);
            }
            let layer = &self.release().manifest().layers[place].0;
            let mut layer = ParsedLayer::new(layer, name(header)?, offset, Bytes(length));
            for cell in Cell::ALL {
                let base = cell.base(geometry.register_file);
                let read = |Register { name, bits }: &Register| {
                    (name.clone(), register_value(&record[1..], base + bits.offset, bits.width))
                };
                let tables = self.release().layers()[place].tables();
                layer.registers.extend(tables.cell(cell).registers.iter().map(read));
            }
            parsed.layers.push(layer);
        }
        Ok(parsed)
    }
}
