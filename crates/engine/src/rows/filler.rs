//! Drives a batch of packets through the fastest form of a plan that there is.
//!
//! The shuffle form leaves its odd packets to the branching form, and that leaves those that it
//! cannot finish to a walk of the tables. Each starts the packet afresh.

use std::sync::OnceLock;

use super::plan::{Entrance, Plan};
use super::traffic::{CHUNK, Form, Sample};
use crate::Batch;
use crate::native::{Pipeline, Shuffler, prefetch};

/// How many packets ahead of the one being parsed are asked of memory.
const AHEAD: usize = 8;

#[derive(Debug)]
pub(super) struct Filler {
    plan: Plan,
    /// Set once code generation has been tried.
    code: OnceLock<Option<(Pipeline, Option<Shuffler>)>>,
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
        self.code
            .get_or_init(|| Some((Pipeline::new(&self.plan)?, Shuffler::new(&self.plan))))
            .is_some()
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
        let words = self.words();
        let Some(room) = rows.len().checked_div(words) else { return };
        let packets = &packets[..packets.len().min(room)];
        let rows = &mut rows[..packets.len() * words];
        let Some(entrance) = self.plan.entrances.get(setup) else { return rows.fill(0) };
        let Some(Some((code, shuffler))) = self.code.get() else {
            for (packet, row) in packets.iter().zip(rows.chunks_exact_mut(words)) {
                self.plan.walk(entrance, packet.as_ref(), &mut batch.previous, row);
            }
            return;
        };
        let run = Run { plan: &self.plan, entrance, code };
        let done =
            shuffler.as_ref().map_or(0, |shuffler| run.shuffled(shuffler, packets, batch, rows));
        run.branching(&packets[done..], batch, &mut rows[done * words..]);
    }
}

/// One call's way through a plan that has machine code.
struct Run<'a> {
    plan: &'a Plan,
    entrance: &'a Entrance,
    code: &'a Pipeline,
}

impl Run<'_> {
    /// Fills rows by the shuffle form for as long as the traffic favours it, and returns how many.
    #[inline]
    fn shuffled(
        &self,
        shuffler: &Shuffler,
        packets: &[impl AsRef<[u8]>],
        batch: &mut Batch,
        rows: &mut [u64],
    ) -> usize {
        let (words, parse) = (self.plan.words, self.code.enter(self.entrance));
        let (mut form, mut rest) = (batch.traffic.form(packets.len()), packets);
        let mut rows = rows.chunks_mut(CHUNK * words);
        while form != Some(Form::Branching)
            && let Some(rows) = rows.next()
        {
            let chunk;
            (chunk, rest) = rest.split_at(rest.len().min(CHUNK));
            let (coming, mut sample) =
                (&rest[..rest.len().min(CHUNK)], form.is_none().then(Sample::default));
            let odd = shuffler.run(self.entrance.first, chunk, coming, rows, sample.as_mut());
            batch.traffic.shuffled += chunk.len() - odd.size();
            if let Some(sample) = sample {
                form = Some(batch.traffic.learn(&sample, odd.size()));
            }
            for place in odd {
                let (packet, row) = (chunk[place].as_ref(), &mut rows[place * words..][..words]);
                if !parse(packet, row) {
                    self.walk(packet, batch, row);
                }
            }
        }
        packets.len() - rest.len()
    }

    #[inline]
    fn branching(&self, packets: &[impl AsRef<[u8]>], batch: &mut Batch, rows: &mut [u64]) {
        let parse = self.code.enter(self.entrance);
        packets.iter().take(AHEAD).for_each(|packet| prefetch(packet.as_ref()));
        for (index, (packet, row)) in
            packets.iter().zip(rows.chunks_exact_mut(self.plan.words)).enumerate()
        {
            if let Some(coming) = packets.get(index + AHEAD) {
                prefetch(coming.as_ref());
            }
            if !parse(packet.as_ref(), row) {
                self.walk(packet.as_ref(), batch, row);
            }
        }
    }

    #[cold]
    fn walk(&self, packet: &[u8], batch: &mut Batch, row: &mut [u64]) {
        self.plan.walk(self.entrance, packet, &mut batch.previous, row);
    }
}
