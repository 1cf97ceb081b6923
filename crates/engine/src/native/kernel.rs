//! Emits one head's function, a loop over its queue. [`Kernel`] is the builder that the other
//! modules add their code to.
//!
//! For an Ethernet head that looks into a VLAN tag, the function is in effect:
//!
//! ```text
//! for each record in the queue:
//!     if fewer than 18 bytes remain: hand it back
//!     pick cell A's action, and compute the length
//!     if the action rejects, or the length would stop the parse: hand it back
//!     advance the offset, and put the record on the queue of the next head
//!     mark the layer as recorded, and store the registers of all three cells
//! return the queue of the records that were handed back
//! ```
//!
//! Invariant: all checks come before the first store. Of a record that is handed back, only the
//! queue link has changed, so the table engine can run the layer from its start.

use std::mem::offset_of;

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I64, I64X2};
use cranelift_codegen::ir::{AbiParam, Block, InstBuilder, MemFlagsData, Value};
use cranelift_codegen::isa::TargetIsa;
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};
use p3_tables::load::Window;

use super::Context;
use super::actions::ChosenAction;
use crate::parser::{Place, Route};
use crate::prepare::{Head, Prepared, Sum};
use crate::record::{DATA, END, LINK, PROGRESS, SIZE};

/// A head with more nodes and operations than this is left to the table engine, as its code would
/// take seconds to make and would not fit the processor's caches.
pub(super) const LARGEST: usize = 4096;

/// A function being built.
pub(super) struct Kernel<'a> {
    pub build: FunctionBuilder<'a>,
    /// The contents of the look-up tables, which grow as code is emitted.
    pub data: Vec<u64>,
    /// The address that `data` has when the function runs.
    pub tables: Value,
    /// The address of the layer's first byte.
    pub packet: Value,
    /// The bytes from there that the bounds check has covered.
    pub reach: u32,
    /// The previous layer's words.
    pub previous: Vec<Value>,
}

impl Kernel<'_> {
    pub fn constant(&mut self, value: u64) -> Value {
        self.build.ins().iconst(I64, value as i64)
    }

    pub fn load(&mut self, address: Value, offset: usize) -> Value {
        self.build.ins().load(I64, MemFlagsData::trusted(), address, offset as i32)
    }

    pub fn store(&mut self, value: Value, address: Value, offset: usize) {
        self.build.ins().store(MemFlagsData::trusted(), value, address, offset as i32);
    }

    /// Emits stores of 0 to the first `words` words at `address`, two at a time.
    pub fn clear(&mut self, address: Value, words: usize) {
        let zero = self.constant(0);
        let (zeros, unaligned) =
            (self.build.ins().splat(I64X2, zero), MemFlagsData::new().with_notrap());
        for pair in 0..words / 2 {
            self.build.ins().store(unaligned, zeros, address, 16 * pair as i32);
        }
        if words % 2 == 1 {
            self.store(zero, address, 8 * (words - 1));
        }
    }

    fn load_low_half(&mut self, address: Value, offset: usize) -> Value {
        self.build.ins().uload32(MemFlagsData::trusted(), address, offset as i32)
    }

    /// Emits the address of the 64-bit word `base[index]`.
    pub fn word_at(&mut self, base: Value, index: Value) -> Value {
        let bytes = self.shift(index, 3);
        self.build.ins().iadd(base, bytes)
    }

    /// Emits a jump to `target` if `left` and `right` compare as `condition`. Code that is emitted
    /// afterwards runs if they do not.
    pub fn jump_if(&mut self, condition: IntCC, left: Value, right: Value, target: Block) {
        let (holds, onward) =
            (self.build.ins().icmp(condition, left, right), self.build.create_block());
        self.build.ins().brif(holds, target, &[], onward, &[]);
        self.build.switch_to_block(onward);
    }
}

/// The bytes that a packet must have, from the start of the layer, for every load of `head` to lie
/// inside it. `None` if the head is too large for native code, or has a length that may overflow
/// 64-bit arithmetic.
pub(super) fn reach(head: &Head) -> Option<u32> {
    let mut reads: Vec<(Window, u64)> = Vec::new();
    for cell in &head.cells {
        reads.extend(cell.graph.nodes.iter().map(|node| (node.window, node.mask)));
        for action in &cell.actions {
            let mut loads: Vec<_> = action.moves.iter().map(|copy| copy.from).collect();
            loads.extend(
                action
                    .flags
                    .iter()
                    .flat_map(|flag| &flag.sides)
                    .flat_map(|(_, loads)| loads)
                    .map(|(load, _)| load),
            );
            loads.extend(action.totals.iter().flat_map(|total| &total.parts).map(|(_, load)| load));
            for sum in action.extent.sums() {
                let Sum::Narrow(_, parts) = sum else { return None };
                loads.extend(parts.iter().map(|(_, load)| load));
            }
            reads.extend(loads.iter().map(|load| (load.window, load.mask << load.shift)));
        }
    }
    let distinct: rustc_hash::FxHashSet<_> = reads.iter().collect();
    let nodes: usize = head.cells.iter().map(|cell| cell.graph.nodes.len()).sum();
    let ends = distinct.iter().map(|&&(window, mask)| match window {
        Window::Packet(start) => super::bits::span(start, mask).end,
        Window::Previous(_) => 0,
    });
    (distinct.len() + nodes <= LARGEST && reads.len() <= 16 * LARGEST)
        .then(|| ends.fold(head.size.0, u32::max))
}

/// The machine code for one head, and its look-up tables. `None` if the head is left to the table
/// engine.
pub(super) fn compile(
    isa: &dyn TargetIsa,
    layer: &Prepared,
    head: usize,
) -> Option<(Vec<u8>, Vec<u64>)> {
    let reach = reach(&layer.heads[head])?;
    function(isa, |kernel, [given, queue]| {
        (kernel.reach, kernel.tables) = (reach, kernel.load(given, offset_of!(Context, data)));
        kernel.queue_loop(layer, head, given, queue);
    })
}

/// Compiles the function that `body` emits, which takes `N` 64-bit arguments and returns one.
/// Returns its code and its look-up tables, or `None` if Cranelift fails or the code would need
/// relocating.
pub(super) fn function<const N: usize>(
    isa: &dyn TargetIsa,
    body: impl FnOnce(&mut Kernel<'_>, [Value; N]),
) -> Option<(Vec<u8>, Vec<u64>)> {
    let (mut context, mut scratch) =
        (cranelift_codegen::Context::new(), FunctionBuilderContext::new());
    context.func.signature.call_conv = isa.default_call_conv();
    context.func.signature.params = vec![AbiParam::new(I64); N];
    context.func.signature.returns = vec![AbiParam::new(I64)];
    let mut build = FunctionBuilder::new(&mut context.func, &mut scratch);
    let entry = build.create_block();
    build.append_block_params_for_function_params(entry);
    build.switch_to_block(entry);
    let given: [Value; N] = build.block_params(entry).try_into().ok()?;
    let mut kernel = Kernel {
        build,
        data: Vec::new(),
        tables: given[0],
        packet: given[0],
        reach: 0,
        previous: Vec::new(),
    };
    body(&mut kernel, given);
    let Kernel { mut build, data, .. } = kernel;
    build.seal_all_blocks();
    build.finalize(isa.frontend_config());
    let compiled = context.compile(isa, &mut Default::default());
    debug_assert!(compiled.is_ok(), "{compiled:?}");
    let code = compiled.ok().filter(|code| code.buffer.relocs().is_empty())?;
    Some((code.code_buffer().to_vec(), data))
}

impl Kernel<'_> {
    /// Emits the loop over `queue`. `given` is the address of the [`Context`].
    fn queue_loop(&mut self, layer: &Prepared, head: usize, given: Value, queue: Value) {
        let records = self.load(given, offset_of!(Context, records));
        let [current, undone] = [(); 2].map(|()| self.build.declare_var(I64));
        let [each, hand_back, onward, done] = [(); 4].map(|()| self.build.create_block());
        let end = self.constant(END);
        self.build.def_var(current, queue);
        self.build.def_var(undone, end);
        self.build.ins().jump(each, &[]);

        self.build.switch_to_block(each);
        let link = self.build.use_var(current);
        let record = self.word_at(records, link);
        let next = self.load(record, 8 * LINK);
        self.packet_body(layer, head, given, (link, record), hand_back);
        self.build.ins().jump(onward, &[]);

        self.build.switch_to_block(hand_back);
        self.build.set_cold_block(hand_back);
        let rest = self.build.use_var(undone);
        self.store(rest, record, 8 * LINK);
        self.build.def_var(undone, link);
        self.build.ins().jump(onward, &[]);

        self.build.switch_to_block(onward);
        self.build.def_var(current, next);
        let more = self.build.ins().icmp(IntCC::NotEqual, next, end);
        self.build.ins().brif(more, each, &[], done, &[]);

        self.build.switch_to_block(done);
        let left = self.build.use_var(undone);
        self.build.ins().return_(&[left]);
    }

    /// Emits the work of the head `index` on one record, given by its link and its address. It
    /// jumps to `hand_back` if the packet is short, is rejected or has a bad length.
    fn packet_body(
        &mut self,
        layer: &Prepared,
        index: usize,
        given: Value,
        (link, record): (Value, Value),
        hand_back: Block,
    ) {
        let head = &layer.heads[index];
        let (offset, size) =
            (self.load_low_half(record, 8 * PROGRESS), self.load_low_half(record, 8 * SIZE));
        let (remaining, reach) =
            (self.build.ins().isub(size, offset), self.constant(self.reach.into()));
        self.jump_if(IntCC::UnsignedLessThan, remaining, reach, hand_back);
        let data = self.load(record, 8 * DATA);
        self.packet = self.build.ins().iadd(data, offset);
        self.gather_previous(layer, given, record);

        let cell_a = self.choose(&head.cells[0]);
        let (length, visible) = self.checked_length(&cell_a, head, remaining, hand_back);
        if let Some(visible) = visible {
            let size = self.build.ins().iadd(offset, visible);
            self.build.ins().istore32(MemFlagsData::trusted(), size, record, 8 * SIZE as i32);
        }

        let (exit, routes) =
            (self.exit(&cell_a, size_of::<Route>()), self.load(given, offset_of!(Context, routes)));
        let route = self.build.ins().iadd(routes, exit);
        let (station, progress) = (
            self.load(route, offset_of!(Route, station)),
            self.load(route, offset_of!(Route, progress)),
        );
        let after = self.build.ins().iadd(offset, length);
        let progress = self.build.ins().iadd(progress, after);
        self.store(progress, record, 8 * PROGRESS);
        let queues = self.load(given, offset_of!(Context, queues));
        let queue = self.word_at(queues, station);
        let first = self.load(queue, 0);
        self.store(first, record, 8 * LINK);
        self.store(link, queue, 0);

        let (ran_at, ran_mask) = (
            self.load(given, offset_of!(Context, ran_at)),
            self.load(given, offset_of!(Context, ran_mask)),
        );
        let ran_word = self.build.ins().iadd(record, ran_at);
        let ran = self.load(ran_word, 0);
        let ran = self.build.ins().bor(ran, ran_mask);
        self.store(ran, ran_word, 0);
        let at = self.load(given, offset_of!(Context, at));
        let (own, head_bits) =
            (self.build.ins().iadd(record, at), self.constant((index as u64) << 32));
        let start = self.build.ins().bor(offset, head_bits);
        self.store(start, own, 0);

        let mut words = vec![self.constant(0); layer.stored.len()];
        self.registers(&cell_a, &mut words);
        for program in &head.cells[1..] {
            let cell = self.choose(program);
            self.registers(&cell, &mut words);
        }
        (1..).zip(words).for_each(|(place, word)| self.store(word, own, 8 * place));
    }

    /// Emits the layer's length, and a jump to `otherwise` if that or the head's own length would
    /// stop the parse. `remaining` counts the bytes from the layer's start to the packet's end.
    /// If any action has an end, this also gives how many of those bytes later layers can see.
    fn checked_length(
        &mut self,
        cell_a: &ChosenAction<'_>,
        head: &Head,
        remaining: Value,
        otherwise: Block,
    ) -> (Value, Option<Value>) {
        let (length, head_length) = self.lengths(cell_a, head.size);
        if let Some(head_length) = head_length {
            let size = self.constant(head.size.0.into());
            self.jump_if(IntCC::SignedLessThan, head_length, size, otherwise);
        }
        // Taken as unsigned, a negative length is too long as well.
        if !cell_a.never_longer_than(self.reach) {
            self.jump_if(IntCC::UnsignedGreaterThan, length, remaining, otherwise);
        }
        let visible = self.end(cell_a).map(|end| {
            self.jump_if(IntCC::SignedLessThan, end, length, otherwise);
            self.build.ins().umin(end, remaining)
        });
        (length, visible)
    }

    /// Emits loads of the previous layer's words into [`Self::previous`]. They are 0 if that layer
    /// was not recorded.
    fn gather_previous(&mut self, layer: &Prepared, given: Value, record: Value) {
        if layer.previous.0.is_empty() {
            return;
        }
        let [ran_at, ran_mask, places] = [
            offset_of!(Context, previous_ran_at),
            offset_of!(Context, previous_ran_mask),
            offset_of!(Context, previous),
        ]
        .map(|offset| self.load(given, offset));
        let ran_word = self.build.ins().iadd(record, ran_at);
        let (ran, zero) = (self.load(ran_word, 0), self.constant(0));
        let ran = self.build.ins().band(ran, ran_mask);
        for place in 0..layer.previous.0.len() {
            let [at, mask] = [offset_of!(Place, at), offset_of!(Place, mask)]
                .map(|field| self.load(places, place * size_of::<Place>() + field));
            let address = self.word_at(record, at);
            let word = self.load(address, 0);
            let stored = self.build.ins().band(word, mask);
            self.previous.push(self.build.ins().select(ran, stored, zero));
        }
    }
}
