//! Runs single packets through the table engine.

use std::sync::Arc;

use p3_engine::{Batch, Parser};
use p3_tables::{Parsed, Release, Setup, SetupError};

pub(crate) struct Replay {
    parser: Parser,
    batch: Batch,
}

impl Replay {
    pub fn new(release: &Arc<Release>) -> Self {
        Self { parser: Parser::new(release.clone()), batch: Batch::new() }
    }

    pub fn parse(&mut self, packet: &[u8], setup: &Setup) -> Result<Parsed, SetupError> {
        let start = self.parser.start(setup)?;
        let result = start.parse(&[packet], &mut self.batch).next();
        let parsed = result.expect("each packet has a result").to_parsed();
        Ok(self.parser.release().with_view(parsed, packet, packet.len() as u32))
    }
}

/// Bytes as lower-case hex digits.
pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
