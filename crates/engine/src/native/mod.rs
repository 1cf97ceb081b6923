//! The native engine: one function for each head, made by Cranelift.
//!
//! A function walks its station's queue. For each packet it makes one bounds check that covers
//! every load, and then as far as it can runs straight through, with selects and look-ups where the
//! tables branch: on mixed traffic, mispredicted branches are what a parser spends its time on.
//! Packets that are too short or have a bad length are handed back to the table engine.
//!
//! Code depends on its own layer alone. Where the layer stands in a pipeline comes in a [`Context`],
//! so a new release keeps the code of every layer that it shares with the old.
#![allow(unsafe_code, reason = "it calls generated code")]

mod actions;
mod bits;
mod branches;
mod kernel;
mod pipeline;

use std::sync::LazyLock;

use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::{self, Configurable};
use memmap2::{Mmap, MmapMut};

use crate::extract::Word;
use crate::parser::{Place, Route, Stage};
use crate::prepare::Prepared;
use crate::{Batch, Parser};

/// What a function is given. Offsets are in bytes from a record's start.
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

/// Takes the link to a queue, and gives the link to the packets that it left undone.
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

/// `None` if the system allows no executable memory.
fn executable(text: &[u8]) -> Option<Mmap> {
    let mut memory = MmapMut::map_anon(Some(text.len()).filter(|&length| length > 0)?).ok()?;
    memory.copy_from_slice(text);
    memory.make_exec().ok()
}

/// The machine code of an [`Extractor`](crate::Extractor).
#[derive(Debug)]
pub(crate) struct Pipeline {
    memory: Mmap,
    words: usize,
}

impl Pipeline {
    pub fn new(parser: &Parser, words: &[Word]) -> Option<Self> {
        Some(Self {
            memory: executable(&pipeline::compile(HOST.as_deref()?, parser, words)?)?,
            words: words.len(),
        })
    }

    /// Fills `row`, which is all zeros. False if the packet is not for this code, and `row` is spoilt.
    #[inline(always)]
    pub fn run(&self, packet: &[u8], row: &mut [u64]) -> bool {
        type Function = unsafe extern "C" fn(*const u8, u64, *mut u64) -> u64;
        let length = u32::try_from(packet.len()).unwrap_or(u32::MAX).into();
        // SAFETY: the memory holds one function of this signature. It reads the packet only within
        // `length`, checking before each head, and writes only the first `words` of the row.
        row.len() == self.words
            && unsafe {
                std::mem::transmute::<*const u8, Function>(self.memory.as_ptr())(
                    packet.as_ptr(),
                    length,
                    row.as_mut_ptr(),
                ) != 0
            }
    }
}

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
