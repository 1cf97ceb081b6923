//! Writes the parse: a block for each station of a plan, which jumps straight to the next.
//!
//! ```text
//! ipv4:  forget the offset; check that 20 bytes are there
//!        cells B0 and B1: decide, and write registers
//!        cell A, first:   decide how long the layer is, or reject; check that; record the layer
//!        cell A, second:  decide where the packet goes
//! ```
//!
//! Cell A decides twice because its rows mostly differ only in the next header. The code for a length
//! then stands once, and not once for each protocol that IPv4 can carry.
//!
//! Every way out leaves the status in `VALUE` and the offset in `OFFSET`, and has counted the packet.

use p3_engine::plan::{Next, Plan, Station, Step, Sum};
use p3_tables::{HeaderId, Release, Status};
use rustc_hash::FxHashMap;

use super::decide::Decision;
use super::flow::Flow;
use super::memory::{
    Counters, DATA, DATA_END, END, Homes, LAYER, LENGTH, OFFSET, OUTPUT, SPARE, TOTAL, VALUE, count,
};
use super::values::{Block, ETHERNET, WINDOW};
use crate::asm::Operation::{Add, Subtract};
use crate::asm::{Assembler, Label, Slot, Test};
use crate::layout::{self, number_of};
use crate::{Layout, Unfit};

/// What a hook gives the parse to work with.
pub(super) struct Surroundings<'a> {
    pub release: &'a Release,
    pub plan: &'a Plan,
    pub homes: &'a Homes,
    pub counters: &'a Counters,
    /// If there is one, `OUTPUT` points at the result.
    pub layout: Option<&'a Layout>,
    pub flow: Option<&'a Flow>,
    /// See [`Block::untracked`].
    pub untracked: Slot,
    /// The first station, and [where its type is](Block::ethertype), if its header is not there.
    pub gone_ethernet: Option<(usize, Slot)>,
}

pub(super) struct Parse<'a> {
    around: Surroundings<'a>,
    stations: Vec<Label>,
    /// The code that ends a parse, by its status and the header that is left pending.
    endings: FxHashMap<(Status, Option<HeaderId>), Label>,
    /// Where every ending leads. The hook places it.
    pub done: Label,
}

impl<'a> Parse<'a> {
    pub fn new(asm: &mut Assembler, around: Surroundings<'a>) -> Self {
        let stations = around.plan.stations.iter().map(|_| asm.label()).collect();
        Self { around, stations, endings: FxHashMap::default(), done: asm.label() }
    }

    /// The code that takes a packet to `next`.
    pub fn way_to(&mut self, asm: &mut Assembler, next: Next) -> Label {
        match next {
            Next::Station(place) => self.stations[place],
            Next::Done(header) => self.ending(asm, Status::Ok, header),
        }
    }

    fn ending(&mut self, asm: &mut Assembler, status: Status, header: Option<HeaderId>) -> Label {
        let Surroundings { release, counters, layout, .. } = self.around;
        let (header, done) = (header.filter(|_| layout.is_some()), self.done);
        *self.endings.entry((status, header)).or_insert_with(|| {
            asm.aside(|asm| {
                if let Some(name) = header.and_then(|header| release.header_name(header)) {
                    asm.store(OUTPUT.at(layout::NEXT_HEADER, 4), number_of(name));
                }
                count(asm, counters.of_status(status));
                asm.set(VALUE, i32::from(status.number()));
                asm.jump(done);
            })
        })
    }

    /// Writes every station, the first layers' first.
    pub fn write(&mut self, asm: &mut Assembler) -> Result<(), Unfit> {
        for (place, station) in self.around.plan.stations.iter().enumerate().rev() {
            let Surroundings { release, homes, untracked, gone_ethernet, .. } = self.around;
            let ethertype =
                gone_ethernet.filter(|(first, _)| *first == place).map(|(_, slot)| slot);
            let beyond_window = self.ending(asm, Status::BeyondWindow, station.header);
            let layer_name = &release.manifest().layers[station.layer].0;
            asm.place(self.stations[place]);
            self.station(&mut Block {
                asm,
                station,
                layer_name,
                homes,
                untracked,
                ethertype,
                beyond_window,
            })?;
            asm.flush();
        }
        Ok(())
    }

    fn station(&mut self, block: &mut Block<'_>) -> Result<(), Unfit> {
        let station = block.station;
        self.enter(block);
        for side in &station.sides {
            let labels: Vec<_> = side.choices.iter().map(|_| Some(block.asm.label())).collect();
            let after = block.asm.label();
            Decision::new(block.asm, &side.graph, &labels).write(block)?;
            for (fills, label) in side.choices.iter().zip(labels.into_iter().flatten()) {
                block.asm.place(label);
                block.fill(fills)?;
                block.asm.jump(after);
            }
            block.asm.place(after);
        }
        let moves_end = station.main.choices.iter().any(|step| step.extent.end.is_some());
        self.measure(block, moves_end)?;
        self.record(block.asm, station);
        if let Some(flow) = self.around.flow {
            flow.notice_fragment(block.asm, station);
        }
        self.go_on(block, moves_end)
    }

    /// Points `LAYER` at the layer, and checks that its head is there.
    fn enter(&mut self, block: &mut Block<'_>) {
        let (asm, size) = (&mut *block.asm, block.station.size.0 as i32);
        let truncated = self.ending(asm, Status::Truncated, block.station.header);
        asm.store(block.untracked, OFFSET);
        asm.load(OFFSET, block.untracked);
        let is_there = block.ethertype.is_none() && size > 0;
        if is_there {
            asm.sum(SPARE, OFFSET, size);
            asm.jump_if(SPARE, Test::Above, END, truncated);
        }
        if size > WINDOW {
            return asm.jump(block.beyond_window);
        }
        asm.jump_if(OFFSET, Test::Above, WINDOW, block.beyond_window);
        asm.load(LAYER, DATA);
        asm.compute(LAYER, Add, OFFSET);
        if is_there {
            asm.sum(SPARE, LAYER, size);
            asm.jump_if(SPARE, Test::Above, DATA_END, block.beyond_window);
        }
        if block.ethertype.is_some() {
            // This may wrap, and wraps back when the layer's length is added.
            asm.compute(OFFSET, Subtract, ETHERNET as i32);
        }
    }

    /// Cell A's first decision. It leaves the layer's length in `LENGTH`, and if the station ever
    /// `moves_end`, the datagram's new end in `TOTAL`.
    fn measure(&mut self, block: &mut Block<'_>, moves_end: bool) -> Result<(), Unfit> {
        let (main, mut kinds, mut known) = (&block.station.main, Vec::new(), FxHashMap::default());
        let labels = main.choices.iter().map(|step| {
            Some(*known.entry((&step.extent, &step.fills)).or_insert_with(|| {
                kinds.push((block.asm.label(), step));
                kinds[kinds.len() - 1].0
            }))
        });
        let (labels, measured) = (Vec::from_iter(labels), block.asm.label());
        Decision::new(block.asm, &main.graph, &labels).write(block)?;
        // The last runs on into what follows, so it should not be one that rejects.
        kinds.sort_by_key(|(_, step)| (step.extent.reject.is_none(), step.extent.end.is_some()));
        for (label, step) in kinds {
            block.asm.place(label);
            match step.extent.reject {
                Some(reason) => self.reject(block, reason),
                None => self.check(block, step, moves_end).map(|()| block.asm.jump(measured))?,
            }
        }
        block.asm.place(measured);
        Ok(())
    }

    fn reject(&mut self, block: &mut Block<'_>, reason: usize) {
        let Surroundings { release, counters, layout, .. } = self.around;
        if layout.is_some() {
            block.asm.store(OUTPUT.at(layout::REASON, 4), number_of(&release.reasons()[reason]));
        }
        count(block.asm, counters.of_reason(reason));
        let rejected = self.ending(block.asm, Status::Rejected, block.station.header);
        block.asm.jump(rejected);
    }

    /// Writes a step's registers, and checks its lengths in the order that the tables define.
    fn check(&mut self, block: &mut Block<'_>, step: &Step, moves_end: bool) -> Result<(), Unfit> {
        let (extent, size) = (&step.extent, i64::from(block.station.size.0));
        let [malformed, truncated] = [Status::Malformed, Status::Truncated]
            .map(|status| self.ending(block.asm, status, block.station.header));
        block.fill(&step.fills)?;
        let least = block.sum(LENGTH, &extent.length)?;
        if least < 0 {
            block.asm.jump_if(LENGTH, Test::SignedBelow, 0, malformed);
        }
        if let Some(head_length) = &extent.head_length {
            let is_the_same = *head_length == extent.length;
            if !is_the_same {
                block.sum(TOTAL, head_length)?;
            }
            let own = if is_the_same { LENGTH } else { TOTAL };
            block.asm.jump_if(own, Test::SignedBelow, size as i32, malformed);
        }
        if let Some(end) = &extent.end {
            block.sum(TOTAL, end)?;
            block.asm.jump_if(TOTAL, Test::SignedBelow, LENGTH, malformed);
        }
        let asm = &mut *block.asm;
        if block.ethertype.is_some() && least < ETHERNET.into() {
            asm.jump_if(LENGTH, Test::Below, ETHERNET as i32, block.beyond_window);
        }
        if !matches!(&extent.length, Sum::Narrow(fixed, parts) if parts.is_empty() && *fixed <= size)
        {
            asm.sum(SPARE, OFFSET, LENGTH);
            asm.jump_if(SPARE, Test::Above, END, truncated);
        }
        if extent.end.is_some() {
            asm.compute(TOTAL, Add, OFFSET);
            asm.unless((TOTAL, Test::AtMost, END), |asm| asm.set(TOTAL, END));
        } else if moves_end {
            asm.set(TOTAL, END);
        }
        Ok(())
    }

    fn record(&self, asm: &mut Assembler, &Station { layer, head, .. }: &Station) {
        count(asm, self.around.counters.of_head(layer, head));
        if let Some(layout) = self.around.layout {
            let offset = OUTPUT.at(layout.layers[layer].offset as i16, 4);
            asm.store(OUTPUT.at(layout::HEADS, 1).nth(layer), i32::from(head.0) + 1);
            asm.store(offset, OFFSET);
            asm.store(offset.nth(1), LENGTH);
        }
    }

    /// Cell A's second decision, and the step past the layer.
    fn go_on(&mut self, block: &mut Block<'_>, moves_end: bool) -> Result<(), Unfit> {
        let main = &block.station.main;
        let advance = |asm: &mut Assembler| {
            asm.compute(OFFSET, Add, LENGTH);
            asm.set(END, if moves_end { TOTAL } else { END });
        };
        let way =
            |step: &Step| step.extent.reject.is_none().then(|| self.way_to(block.asm, step.next));
        let ways: Vec<_> = main.choices.iter().map(way).collect();
        let decision = Decision::new(block.asm, &main.graph, &ways);
        if !decision.reads_past(block.station.size.0) {
            advance(block.asm);
            return decision.write(block);
        }
        // A read past the head needs the offset and the end as they are, so each way advances last.
        let mut known = FxHashMap::default();
        let mut advancing = |way: Label| {
            *known.entry(way).or_insert_with(|| {
                block.asm.aside(|asm| {
                    advance(asm);
                    asm.jump(way);
                })
            })
        };
        let ways: Vec<_> = ways.into_iter().map(|way| way.map(&mut advancing)).collect();
        Decision::new(block.asm, &main.graph, &ways).write(block)
    }
}
