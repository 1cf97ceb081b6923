//! The native engine: Cranelift makes one function of machine code for each head of a layer.
//!
//! A function works through the queue of packets that have reached its head. For each packet it
//! makes one bounds check that covers every load. Then it runs straight through as far as it can,
//! with selects (conditional moves) and look-ups where the tables branch: on mixed traffic,
//! mispredicted branches are what a parser spends its time on.
//!
//! Invariant: a function either does to a packet's record exactly what the table engine would, or
//! hands the packet back with its result untouched, for the table engine to parse. For example, an
//! Ethernet head that looks into a VLAN tag needs 18 bytes. Its function hands back a frame of 16
//! bytes, and the table engine decides whether that is `ok` or `truncated`.
//!
//! Code depends on its own layer alone. Where the layer stands in a pipeline comes in a
//! [`Context`], so a new release keeps the code of every layer that it shares with the old.
//!
//! | Module | Emits |
//! | --- | --- |
//! | [`kernel`] | a head's function: the loop over its queue, and the checks |
//! | [`branches`] | the choice of an action |
//! | [`actions`] | the chosen action's lengths and registers |
//! | [`bits`] | loads of input bits |
//! | [`pipeline`] | the function that fills a row: one for all layers |
//! | [`shuffle`] | no code, but records that fill rows with no branch on packet data |
#![allow(unsafe_code, reason = "it calls generated code")]

mod actions;
mod bits;
mod branches;
mod kernel;
mod pipeline;
mod shuffle;

use std::sync::LazyLock;

use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::{self, Configurable};
use memmap2::{Mmap, MmapMut};

pub(crate) use self::shuffle::Shuffler;
use crate::Batch;
use crate::parser::{Place, Route, Stage};
use crate::prepare::Prepared;
use crate::rows::plan::{Entrance, Plan};

/// The first argument of a head's function: the batch, and what [`Stage`] says of the layer's place
/// in the pipeline. The fields that end in `at` count bytes from a record's start.
#[repr(C)]
struct Context {
    records: *mut u64,
    queues: *mut u64,
    routes: *const Route,
    previous: *const Place,
    /// The function's look-up tables.
    data: *const u64,
    at: usize,
    ran_at: usize,
    ran_mask: u64,
    previous_ran_at: usize,
    previous_ran_mask: u64,
}

/// A head's function. It takes the link to a queue's first record, and returns the link to a queue
/// of the packets that it hands back.
type Function = unsafe extern "C" fn(*const Context, u64) -> u64;

/// One layer's machine code. Dropping it unmaps it.
#[derive(Debug)]
pub(crate) struct Code {
    memory: Mmap,
    /// For each head that has a function: where it starts, and its look-up tables.
    functions: Vec<Option<(usize, Vec<u64>)>>,
}

/// Asks for a packet's first bytes, so that they are at hand when its turn comes.
#[inline]
pub(crate) fn prefetch(packet: &[u8]) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    for offset in [0, 63] {
        // SAFETY: a prefetch reads nothing and cannot fault, whatever the address.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(packet.as_ptr().wrapping_add(offset).cast()) };
    }
}

static HOST: LazyLock<Option<OwnedTargetIsa>> = LazyLock::new(host);

/// Copies `text` into executable memory. `None` if it is empty, or the system allows no such
/// memory.
fn executable(text: &[u8]) -> Option<Mmap> {
    if text.is_empty() {
        return None;
    }
    let mut memory = MmapMut::map_anon(text.len()).ok()?;
    memory.copy_from_slice(text);
    memory.make_exec().ok()
}

/// The machine code of a [`Plan`].
#[derive(Debug)]
pub(crate) struct Pipeline {
    memory: Mmap,
    /// The length of a row.
    words: usize,
    /// How many words of input registers it may read.
    inputs: usize,
}

impl Pipeline {
    /// `None` if the plan is too large, or the system allows no executable memory.
    pub fn new(plan: &Plan) -> Option<Self> {
        let memory = executable(&pipeline::compile(HOST.as_deref()?, plan)?)?;
        Some(Self { memory, words: plan.words, inputs: plan.inputs })
    }

    /// Returns a function that parses a packet from `entrance` into a row. That returns false if
    /// the tables must be walked instead; the row may then be partly written.
    #[inline(always)]
    pub fn enter(&self, entrance: &Entrance) -> impl Fn(&[u8], &mut [u64]) -> bool {
        type Function = unsafe extern "C" fn(*const u8, u64, *mut u64, u64, *const u64) -> u64;
        assert_eq!(entrance.inputs.len(), self.inputs, "the entrance is another plan's");
        // SAFETY: the memory holds one function of this signature, and `self` keeps it executable.
        let function = unsafe { std::mem::transmute::<*const u8, Function>(self.memory.as_ptr()) };
        let (words, first, inputs) = (self.words, entrance.first.code(), entrance.inputs.as_ptr());
        move |packet, row| {
            let length = u32::try_from(packet.len()).unwrap_or(u32::MAX).into();
            // SAFETY: the function reads the packet only within `length`, checking before it
            // loads. It reads `self.inputs` words of the inputs, and writes `words` of the row.
            row.len() == words
                && unsafe {
                    function(packet.as_ptr(), length, row.as_mut_ptr(), first, inputs) != 0
                }
        }
    }
}

/// Cranelift's back end for this processor, if it has one.
fn host() -> Option<OwnedTargetIsa> {
    let mut flags = settings::builder();
    flags.set("opt_level", "speed").ok()?;
    flags.set("enable_verifier", if cfg!(debug_assertions) { "true" } else { "false" }).ok()?;
    cranelift_native::builder().ok()?.finish(settings::Flags::new(flags)).ok()
}

impl Code {
    /// `None` if no head gets a function, or the system allows no executable memory.
    pub fn new(layer: &Prepared) -> Option<Self> {
        let (isa, mut text) = (HOST.as_deref()?, Vec::new());
        let function = |head| {
            let (code, data) = kernel::compile(isa, layer, head)?;
            let start = text.len().next_multiple_of(64);
            text.resize(start, 0);
            text.extend(code);
            Some((start, data))
        };
        let functions: Vec<_> = (0..layer.heads.len()).map(function).collect();
        Some(Self { memory: executable(&text)?, functions })
    }

    /// How many heads have a function.
    pub fn heads(&self) -> usize {
        self.functions.iter().flatten().count()
    }

    /// Works through `queue`, and gives the queue of packets that are left for the table engine.
    ///
    /// # Safety
    ///
    /// `self` is the code of `stage`'s layer. `batch` is laid out for `stage`'s parser, and each
    /// record in `queue` has the address and the length of a packet that stays alive for the call,
    /// and an offset no greater than that length.
    #[inline]
    pub unsafe fn station(&self, stage: &Stage, head: usize, queue: u64, batch: &mut Batch) -> u64 {
        let Some((start, data)) = &self.functions[head] else { return queue };
        let context = Context {
            records: batch.records.as_mut_ptr(),
            queues: batch.queues.as_mut_ptr(),
            routes: stage.routes.as_ptr(),
            previous: stage.previous.as_ptr(),
            data: data.as_ptr(),
            at: 8 * stage.at,
            ran_at: 8 * stage.ran.word,
            ran_mask: stage.ran.mask,
            previous_ran_at: 8 * stage.previous_ran.word,
            previous_ran_mask: stage.previous_ran.mask,
        };
        // SAFETY: `start` is where `new` put a function of this signature, in memory that `self`
        // keeps executable. It reads a packet only after checking that all its loads lie inside.
        // It indexes `data` by masked or hashed keys, within tables of that size, and `routes` by
        // exits taken from `data`. It writes to `stage`'s words of a record, and to the queues of
        // the stations that `routes` name.
        unsafe {
            std::mem::transmute::<*const u8, Function>(self.memory[*start..].as_ptr())(
                &context, queue,
            )
        }
    }
}
