//! The packet side: the active release, the counters, the taps and the output, for any back end.
//!
//! A batch loads the pointer to the active release once, so each packet sees exactly one release,
//! and a swap never holds up a packet. Parsing, counting and sampling take no lock. With `--output`
//! there is one: each batch locks the writer while its lines go out.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwapOption;
use p3_capture::Packet;
use p3_engine::{Batch, Parser, Results};
use p3_proto::v1;
use p3_query::{Scope, WholeJson, Work};
use p3_tables::{Parsed, RegisterValue, Release, ReleaseId, Setup, SetupError};
use tokio::sync::mpsc;

use crate::codegen::compile_soon;
use crate::counters::{Counters, STATUSES, Totals};
use crate::shadow::Sampler;
use crate::state::Program;
use crate::tap::Tap;
use crate::watch::{View, Watcher, Wholes};
use crate::{DeviceError, Output, lock};

/// How many releases have their counters kept.
const COUNTED: usize = 16;
/// The most taps that one device serves at once.
const MOST_TAPS: usize = 8;

/// All that a batch needs of the active release. It is replaced whole, and never changed.
#[derive(Debug)]
struct Running {
    parser: Arc<Parser>,
    counters: Arc<Counters>,
    /// Those of the device's inputs that suit the release.
    setup: Setup,
    /// One for each watcher, prepared for `setup`.
    views: Vec<View>,
    /// Made only if there is a watcher.
    json: Option<WholeJson>,
    sampler: Option<Arc<Sampler>>,
}

/// What lasts from one release to the next. Only the control side locks it.
#[derive(Debug, Default)]
struct Standing {
    inputs: Vec<(String, RegisterValue)>,
    output: Option<Arc<dyn Watcher>>,
    taps: Vec<Arc<dyn Watcher>>,
    sampler: Option<Arc<Sampler>>,
    /// What a batch may still be using. It is freed from here, so that a packet thread is never the
    /// one to do it.
    retired: Vec<Arc<Running>>,
}

/// What one thread needs to parse packets. Keep it between batches.
#[derive(Debug, Default)]
pub struct Worker {
    batch: Batch,
    tally: Vec<u64>,
    watching: (Work, Vec<u8>),
}

/// The packet side of a device.
#[derive(Debug, Default)]
pub struct Plane {
    active: ArcSwapOption<Running>,
    standing: Mutex<Standing>,
    /// The counters of the releases that were active most recently, the newest first.
    counted: Mutex<VecDeque<Arc<Counters>>>,
    /// What the releases that have left that list had counted.
    forgotten: Mutex<Totals>,
    unparsed: AtomicU64,
    /// The name of the interface being read, and its error, which is empty while reading works.
    pub(crate) interface: Mutex<(String, String)>,
}

impl Running {
    /// Shows a batch that `parser` parsed under `setup` to every watcher.
    fn show(
        &self,
        (parser, setup): (&Arc<Parser>, &Setup),
        packets: &[Packet<'_>],
        wholes: &Wholes<'_>,
        watching: &mut (Work, Vec<u8>),
    ) -> Result<(), DeviceError> {
        let is_prepared = Arc::ptr_eq(parser, &self.parser) && *setup == self.setup;
        for view in &self.views {
            // Only a caller's own packets can need another view, and that caller waits for it.
            let view = if is_prepared { view } else { &View::new(&view.watcher, parser, setup)? };
            view.show(parser.release(), packets, wholes.clone(), watching);
        }
        Ok(())
    }
}

impl Plane {
    /// Parses `packets` in software, counts them, and gives `then` the release that did it and the
    /// results. With no `setup`, they are taken as live packets are.
    pub fn parse<T>(
        &self,
        worker: &mut Worker,
        setup: Option<&Setup>,
        packets: &[Packet<'_>],
        then: impl FnOnce(&Arc<Release>, Results<'_>) -> T,
    ) -> Result<T, DeviceError> {
        let active = self.active.load();
        let Some(running @ Running { parser, counters, json, .. }) = active.as_deref() else {
            self.count_unparsed(packets.len() as u64);
            return Err(DeviceError::NoRelease);
        };
        let setup = setup.unwrap_or(&running.setup);
        let start = (*setup != Setup::default()).then(|| parser.start(setup)).transpose()?;
        let results = match &start {
            Some(start) => start.parse(packets, &mut worker.batch),
            None => parser.parse(packets, &mut worker.batch),
        };
        counters.count(results.clone(), &mut worker.tally);
        if let Some(sampler) = running.sampler.as_ref().filter(|_| *setup == running.setup) {
            sampler.offer(packets);
        }
        if let Some(json) = json {
            let wholes = Wholes::Engine(results.clone(), json);
            running.show((parser, setup), packets, &wholes, &mut worker.watching)?;
        }
        Ok(then(parser.release(), results))
    }

    /// Parses packets that a back end has sampled, and has counted already, for the taps and a shadow.
    pub(crate) fn show_sampled(&self, worker: &mut Worker, packets: &[Packet<'_>]) {
        let Some(running) = self.active.load_full() else { return };
        running.sampler.iter().for_each(|sampler| sampler.offer(packets));
        if let (Some(json), Ok(start)) = (&running.json, running.parser.start(&running.setup)) {
            let wholes = Wholes::Engine(start.parse(packets, &mut worker.batch), json);
            let _ = running.show(
                (&running.parser, &running.setup),
                packets,
                &wholes,
                &mut worker.watching,
            );
        }
    }

    /// Whether a tap or a shadow wants to see packets.
    pub(crate) fn is_watched(&self) -> bool {
        self.active.load().as_ref().is_some_and(|running| {
            running.sampler.is_some() || running.views.iter().any(|view| !view.watcher.is_closed())
        })
    }

    /// Gives the results of another back end to the taps and the output.
    pub(crate) fn show(
        &self,
        release: &Arc<Release>,
        setup: &Setup,
        packets: &[Packet<'_>],
        results: &[Parsed],
    ) -> Result<(), DeviceError> {
        let Some(running) = self.active.load_full() else { return Ok(()) };
        let (parser, wholes) = (self.parser(release), Wholes::Named(results));
        running.show((&parser, setup), packets, &wholes, &mut Default::default())
    }

    /// A parser for `release`, which is the active one's unless there has just been a swap.
    pub(crate) fn parser(&self, release: &Arc<Release>) -> Arc<Parser> {
        let active = self.active.load().as_ref().map(|running| running.parser.clone());
        let same = active.filter(|parser| parser.release().id() == release.id());
        same.unwrap_or_else(|| Parser::new(release.clone()).into())
    }

    /// The active release, and the setup of its live packets.
    pub(crate) fn running(&self) -> Option<(Arc<Release>, Setup)> {
        let active = self.active.load();
        active.as_ref().map(|running| (running.parser.release().clone(), running.setup.clone()))
    }

    pub(crate) fn count_unparsed(&self, packets: u64) {
        self.unparsed.fetch_add(packets, Ordering::Relaxed);
    }

    /// Adds packets that a back end counted outside this process: by status, in the order of
    /// `Status::ALL`, and by head, in the order of the pipeline, and then by reason. They are dropped if `release` is
    /// too old to have counters.
    pub(crate) fn add_counts(&self, release: ReleaseId, statuses: &[u64; STATUSES], heads: &[u64]) {
        if let Some(counters) = lock(&self.counted).iter().find(|known| known.release == release) {
            counters.add_counts(statuses, heads);
        }
    }

    /// Gives input registers their values for live packets, and for a caller's unless it sets them.
    pub fn set_inputs(&self, inputs: Vec<(String, RegisterValue)>) {
        let mut standing = lock(&self.standing);
        standing.inputs = inputs;
        self.renew(&mut standing, None);
    }

    /// From now on, writes to `output`. Packet threads then wait for its writer, and what the kernel
    /// drops meanwhile is counted.
    pub fn write_to(&self, output: impl Into<Arc<Output>>) {
        let mut standing = lock(&self.standing);
        standing.output = Some(output.into());
        self.renew(&mut standing, self.active.load_full().as_deref());
    }

    /// `DeviceService.Tap`.
    pub(crate) fn open_tap(
        &self,
        request: &v1::TapRequest,
    ) -> Result<mpsc::Receiver<v1::TapSample>, DeviceError> {
        let (tap, samples) = Tap::new(request)?;
        let (tap, active) = (Arc::new(tap) as Arc<dyn Watcher>, self.active.load_full());
        if let Some(running) = active
            && let [first, ..] =
                View::new(&tap, &running.parser, &running.setup)?.prepared.unknown()
        {
            return Err(first.clone().into());
        }
        let mut standing = lock(&self.standing);
        standing.taps.retain(|tap| !tap.is_closed());
        if standing.taps.len() == MOST_TAPS {
            return Err(DeviceError::TooManyTaps(MOST_TAPS));
        }
        standing.taps.push(tap);
        self.renew(&mut standing, self.active.load_full().as_deref());
        Ok(samples)
    }

    /// Offers every live batch to `sampler`, in place of any other.
    pub(crate) fn start_sampling(&self, sampler: Arc<Sampler>) {
        let mut standing = lock(&self.standing);
        standing.sampler = Some(sampler);
        self.renew(&mut standing, self.active.load_full().as_deref());
    }

    pub(crate) fn stop_sampling(&self, sampler: &Arc<Sampler>) {
        let mut standing = lock(&self.standing);
        standing.sampler.take_if(|current| Arc::ptr_eq(current, sampler));
        self.renew(&mut standing, self.active.load_full().as_deref());
    }

    /// The setup that live packets would have under `parser`.
    pub(crate) fn setup_for(&self, parser: &Parser) -> Setup {
        lock(&self.standing).setup_for(parser, |_| ())
    }

    /// Makes `program` the active one. If it ran recently, its counters go on from where they were.
    pub(crate) fn swap(&self, program: Option<&Program>) {
        let mut standing = lock(&self.standing);
        let running = program.map(|program| {
            let mut counted = lock(&self.counted);
            let known =
                counted.iter().position(|counters| counters.release == program.release().id());
            let counters = known
                .and_then(|place| counted.remove(place))
                .unwrap_or_else(|| Counters::new(program).into());
            counted.push_front(counters.clone());
            if counted.len() > COUNTED {
                counted.pop_back().inspect(|oldest| oldest.add_to(&mut lock(&self.forgotten)));
            }
            drop(counted);
            standing.prepare(program.parser.clone(), counters, None)
        });
        self.publish(&mut standing, running);
    }

    /// Brings the active release up to date with `standing`. The views of `keep` still hold.
    fn renew(&self, standing: &mut Standing, keep: Option<&Running>) {
        let active = self.active.load_full();
        let running =
            active.map(|old| standing.prepare(old.parser.clone(), old.counters.clone(), keep));
        self.publish(standing, running);
    }

    fn publish(&self, standing: &mut Standing, running: Option<Running>) {
        standing.retired.extend(self.active.swap(running.map(Arc::new)));
        standing.retired.retain(|running| Arc::strong_count(running) > 1);
    }

    /// Counts packets that the kernel had no room for.
    pub fn count_drops(&self, packets: u64) {
        let active = self.active.load();
        active
            .as_ref()
            .map_or(&self.unparsed, |running| &running.counters.kernel_drops)
            .fetch_add(packets, Ordering::Relaxed);
    }

    /// The packets under all releases since the device started.
    pub(crate) fn totals(&self) -> Totals {
        let counted = lock(&self.counted);
        let mut totals = *lock(&self.forgotten);
        counted.iter().for_each(|counters| counters.add_to(&mut totals));
        totals
    }

    /// `DeviceService.GetStats`.
    pub fn stats(&self) -> v1::Stats {
        let active = self.active.load().as_ref().map(|running| running.counters.release);
        let releases = lock(&self.counted)
            .iter()
            .map(|counters| counters.report(Some(counters.release) == active))
            .collect();
        let (interface, interface_error) = lock(&self.interface).clone();
        let coverage = self.active.load().as_ref().map(|running| running.parser.coverage());
        let (heads, native_heads) = coverage.map_or((0, 0), |c| (c.heads as u32, c.native as u32));
        v1::Stats {
            heads,
            native_heads,
            releases,
            interface,
            interface_error,
            unparsed: self.unparsed.load(Ordering::Relaxed),
        }
    }
}

impl Standing {
    /// Those of the inputs that suit `parser`. `unsuited` is told why each of the others does not.
    fn setup_for(&self, parser: &Parser, unsuited: impl Fn(SetupError)) -> Setup {
        let mut setup = Setup::default();
        for input in &self.inputs {
            setup.inputs.push(input.clone());
            if let Err(why) = parser.start(&setup) {
                unsuited(why);
                setup.inputs.pop();
            }
        }
        setup
    }

    /// Prepares the inputs and the watchers for `parser`, and logs what its release lacks. The views
    /// of `keep`, which has the same parser and inputs, are used again.
    fn prepare(
        &mut self,
        parser: Arc<Parser>,
        counters: Arc<Counters>,
        keep: Option<&Running>,
    ) -> Running {
        let warn = |about: &str, why: &dyn std::fmt::Display| {
            tracing::warn!(release = format!("{:.12}", counters.release), "{about}: {why}");
        };
        let setup = match keep {
            Some(kept) => kept.setup.clone(),
            None => self.setup_for(&parser, |why| warn("--set has no effect", &why)),
        };
        self.taps.retain(|tap| !tap.is_closed());
        let view = |watcher: &Arc<dyn Watcher>| {
            let mut kept = keep.iter().flat_map(|kept| &kept.views);
            if let Some(view) = kept.find(|view| Arc::ptr_eq(&view.watcher, watcher)) {
                return Some(view.clone());
            }
            let view = View::new(watcher, &parser, &setup);
            let view = view.inspect_err(|why| warn("a query is shown no packets", why)).ok()?;
            view.prepared.unknown().iter().for_each(|why| warn("a name stays empty", why));
            compile_soon(&view.prepared);
            Some(view)
        };
        let views: Vec<_> = self.output.iter().chain(&self.taps).filter_map(view).collect();
        let json = (!views.is_empty()).then(|| WholeJson::new(&parser, Scope::Watching));
        Running { parser, counters, setup, views, json, sampler: self.sampler.clone() }
    }
}
