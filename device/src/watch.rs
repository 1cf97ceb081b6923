//! What the output and the taps have in common: each *watches* the packets through a query.
//!
//! A query belongs to no release, so it lasts through swaps. For each release it becomes a [`View`],
//! which the control side prepares before the swap, so that no packet waits for it. A name that
//! the release lacks, or keeps secret, is then one that no packet has.

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use p3_capture::Packet;
use p3_engine::{Parser, Results};
use p3_query::{Answer, Answers, Names, Prepared, Query, QueryError, Scope, WholeJson, Work};
use p3_tables::{Parsed, Release, Setup};

/// Something that is shown the packets that meet its query.
pub(crate) trait Watcher: Debug + Send + Sync {
    /// What it asks of the packets of a release with these names.
    fn query(&self, names: Names<'_>) -> Query;

    /// Whether it has gone away.
    fn is_closed(&self) -> bool {
        false
    }

    /// Counts the packets that it has been shown.
    fn seen(&self) -> &AtomicU64;

    /// Takes what it wants of one batch. `lines` is room to work in.
    fn watch(&self, batch: Shown<'_>, lines: &mut Vec<u8>);
}

/// The whole results of a batch.
#[derive(Clone)]
pub(crate) enum Wholes<'a> {
    /// From the engine, with the templates to write them.
    Engine(Results<'a>, &'a WholeJson),
    /// From any other back end.
    Named(&'a [Parsed]),
}

/// One batch, as one watcher is shown it.
pub(crate) struct Shown<'a> {
    pub release: &'a Release,
    pub packets: &'a [Packet<'a>],
    pub wholes: Wholes<'a>,
    prepared: &'a Prepared,
    before: u64,
    work: &'a mut Work,
}

impl<'a> Shown<'a> {
    /// The first `most` packets that meet the condition.
    pub fn answers(self, most: usize) -> Answers<'a> {
        self.prepared.run(0, self.packets, self.before, most, self.work)
    }
}

impl Wholes<'_> {
    /// The result for the packet of `answer`, less the secrets of `release`.
    pub fn public(&self, answer: Answer<'_>, release: &Release) -> Option<Parsed> {
        let (place, packet) = (answer.place(), answer.packet());
        let mut parsed = match self {
            Self::Engine(results, _) => results.clone().nth(place)?.to_parsed(),
            Self::Named(results) => results.get(place)?.clone(),
        };
        release.hide_secrets(&mut parsed);
        Some(release.with_view(parsed, packet.data, packet.length))
    }
}

/// A watcher's query, prepared for one release and one setup.
#[derive(Clone, Debug)]
pub(crate) struct View {
    pub watcher: Arc<dyn Watcher>,
    pub prepared: Arc<Prepared>,
}

impl View {
    pub fn new(
        watcher: &Arc<dyn Watcher>,
        parser: &Arc<Parser>,
        setup: &Setup,
    ) -> Result<Self, QueryError> {
        let names = Names { release: parser.release(), header_fields: &[], scope: Scope::Watching };
        let query = watcher.query(names);
        let prepared = Prepared::new(&query, parser, names, std::slice::from_ref(setup))?.into();
        Ok(Self { watcher: watcher.clone(), prepared })
    }

    pub fn show(
        &self,
        release: &Release,
        packets: &[Packet<'_>],
        wholes: Wholes<'_>,
        (work, lines): &mut (Work, Vec<u8>),
    ) {
        if !self.watcher.is_closed() {
            let before = self.watcher.seen().fetch_add(packets.len() as u64, Ordering::Relaxed);
            let prepared = &self.prepared;
            self.watcher.watch(Shown { release, packets, wholes, prepared, before, work }, lines);
        }
    }
}
