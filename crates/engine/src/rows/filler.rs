//! Drives a batch of packets through a plan: its machine code if it has any, or else its tables.

use std::sync::OnceLock;

use super::plan::{Entrance, Plan};
use crate::Batch;
use crate::native::{Pipeline, prefetch};

/// How many packets ahead of the one being parsed are asked of memory.
const AHEAD: usize = 8;

#[derive(Debug)]
pub(super) struct Filler {
    plan: Plan,
    /// Set once code generation has been tried.
    code: OnceLock<Option<Pipeline>>,
}

impl Filler {
    pub fn new(plan: Plan) -> Self {
        Self { plan, code: OnceLock::new() }
    }

    /// The length of a row.
    pub fn words(&self) -> usize {
        self.plan.words
    }

    /// Generates machine code, unless that has been tried. Returns whether there is any.
    pub fn compile(&self) -> bool {
        self.code.get_or_init(|| Pipeline::new(&self.plan)).is_some()
    }

    pub fn is_native(&self) -> bool {
        matches!(self.code.get(), Some(Some(_)))
    }

    /// Fills a row for each packet, as far as there are whole rows. They are zeros if there is no
    /// such `setup`.
    #[inline]
    pub fn run(
        &self,
        setup: usize,
        packets: &[impl AsRef<[u8]>],
        batch: &mut Batch,
        rows: &mut [u64],
    ) {
        if self.words() == 0 {
            return;
        }
        let rows = rows.chunks_exact_mut(self.words());
        let Some(entrance) = self.plan.entrances.get(setup) else {
            return rows.take(packets.len()).for_each(|row| row.fill(0));
        };
        let Some(Some(code)) = self.code.get() else {
            for (packet, row) in packets.iter().zip(rows) {
                self.plan.walk(entrance, packet.as_ref(), &mut batch.previous, row);
            }
            return;
        };
        let parse = code.enter(entrance);
        packets.iter().take(AHEAD).for_each(|packet| prefetch(packet.as_ref()));
        for (index, (packet, row)) in packets.iter().zip(rows).enumerate() {
            if let Some(coming) = packets.get(index + AHEAD) {
                prefetch(coming.as_ref());
            }
            if !parse(packet.as_ref(), row) {
                self.walk_odd(entrance, packet.as_ref(), batch, row);
            }
        }
    }

    #[cold]
    fn walk_odd(&self, entrance: &Entrance, packet: &[u8], batch: &mut Batch, row: &mut [u64]) {
        self.plan.walk(entrance, packet, &mut batch.previous, row);
    }
}
