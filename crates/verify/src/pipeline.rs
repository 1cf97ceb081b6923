//! A release's parse of every packet at once, as a Boolean circuit.
//!
//! Where the engine has a value, this has a [`Bit`] or a [`Word`] that depends on the packet. A
//! [`Parse`] starts before the first layer, and each [`Parse::step`] adds one. A position is kept
//! as `rest`, the number of bytes left to the packet's end, and bounds are checked against
//! `room`, the part of those that lies before any `end`. In a release with no ends the two are one word.
//!
//! For example, after a layer that takes an untagged Ethernet header and knows of IPv4:
//!
//! ```text
//! recorded        = length >= 14
//! rest            = if recorded { length - 14 } else { length }
//! pending("ipv4") = recorded and type == 0x0800
//! ```
//!
//! Invariant: with the circuit's inputs set from any real packet, each bit has the value that the
//! table engine has after the same layers. At most one header is pending, so at most one head of a
//! layer is recorded. Each layer reads bytes of its own; [`crate::search`] makes them agree.

use std::collections::BTreeMap;

use p3_logic::{Bit, Choice, Circuit, Inputs, Word, constant, run_cell};
use p3_tables::extension::ExtendedTables;
use p3_tables::model::{Cell, Command, Head, HeadIndex, Source, Target};
use p3_tables::{Bytes, Release, Status};

use crate::search::{Reader, Search, WindowId};

/// A bound on how far into a packet `release` can read or advance. More bytes than this cannot
/// change a result, so the search need not consider them.
pub(crate) fn telling_length(release: &Release) -> u64 {
    let of_layer = |tables: &ExtendedTables| {
        let pins = tables.heads.iter().flat_map(Head::pins);
        let lengths = tables.cell(Cell::A).entries.iter().map(|entry| entry.length.bounds().1);
        pins.map(|pin| pin.offset + pin.size).chain(lengths).chain([reach(tables)]).max()
    };
    release
        .layers()
        .iter()
        .filter_map(|layer| of_layer(layer.extended_tables()))
        .map(|most| u64::from(most.0))
        .sum()
}

/// The offset just past the last packet byte that `tables` read.
fn reach(tables: &ExtendedTables) -> Bytes {
    let of_cell =
        |cell| tables.cell(cell).rows.iter().flat_map(move |row| tables.read_by(cell, row));
    let segments = Cell::ALL.into_iter().flat_map(of_cell);
    let ends =
        segments.filter(|segment| segment.source == Source::Packet).map(|segment| segment.end());
    ends.max().unwrap_or_default().bytes_up()
}

/// What a layer does with one of its heads.
pub(crate) struct Taking<'a> {
    pub index: HeadIndex,
    pub head: &'a Head,
    /// The head arrives, and the packet holds its fixed size.
    pub entered: Bit,
    /// It is entered and its lengths are good, so the layer appears in the result.
    pub recorded: Bit,
    pub truncated: Bit,
    pub malformed: Bit,
    pub rejected: Bit,
    /// The layer's length. This and the fields below mean nothing unless the head is entered.
    pub length: Word,
    /// The bytes from the layer's start that later layers can see.
    pub visible: Word,
    pub next: Choice<Option<&'a str>>,
    pub reason: Choice<Option<&'a str>>,
    /// `bypass = 1`: the next layer is skipped.
    skips: Bit,
    /// The parse ends after this layer.
    stops: Bit,
    /// The register file of each cell.
    files: [Word; 3],
    /// For each cell and each of the head's rows, whether it is the one that matches.
    pub rows: [Vec<Bit>; 3],
}

/// What one layer does with the packet.
pub(crate) struct Pass<'a> {
    pub name: &'a str,
    pub tables: &'a ExtendedTables,
    /// The bytes from its start to the packet's end.
    pub rest: Word,
    /// Those of them that it can see.
    pub room: Word,
    pub window: WindowId,
    pub recorded: Bit,
    /// Its heads, less those whose arrival simplifies to false without the solver.
    pub heads: Vec<Taking<'a>>,
}

impl<'a> Pass<'a> {
    /// The head for `protocol`, if the layer has one that may arrive.
    pub fn taking(&self, protocol: &str) -> Option<&Taking<'a>> {
        self.heads.iter().find(|taking| taking.head.protocol == protocol)
    }

    /// The cell and the bits of the register called `name`, if the layer has one.
    pub fn register(&self, name: &str) -> Option<(Cell, Target)> {
        Cell::ALL.into_iter().find_map(|cell| {
            let found = self.tables.cell(cell).registers.iter().find(|found| found.name == name);
            Some((cell, found?.bits))
        })
    }

    /// What the register holds: 0 if the layer is not recorded.
    pub fn value(&self, circuit: &mut Circuit, register: (Cell, Target)) -> Word {
        let cases: Vec<_> =
            self.heads.iter().map(|head| (head.recorded, head.value(register))).collect();
        circuit.select_word(&cases, &vec![Bit::FALSE; register.1.width.get()])
    }

    /// Whether the row that matches for `head` gives the register a value. A flag always has one.
    pub fn writes(
        &self,
        circuit: &mut Circuit,
        head: &Taking<'_>,
        register: (Cell, Target),
    ) -> Bit {
        let (cell, bits) = register;
        if self.tables.is_flag(cell, bits) {
            return Bit::TRUE;
        }
        let rows = self.tables.rows(cell, head.index).1.iter().zip(&head.rows[cell.index()]);
        let writing = rows.filter(|(row, _)| {
            let (entry, more) = self.tables.entry(cell, row.entry);
            let commands = entry.commands.iter().map(Command::target);
            let mut targets = commands.chain(more.sums.iter().map(|sum| sum.target));
            targets.any(|target| target.overlap(bits).is_some())
        });
        circuit.any(writing.map(|(_, &matches)| matches))
    }

    /// A bit that holds if `part` holds of any head.
    pub fn any(&self, circuit: &mut Circuit, part: fn(&Taking<'a>) -> Bit) -> Bit {
        circuit.any(self.heads.iter().map(part))
    }
}

impl Taking<'_> {
    /// What this head leaves in a register, if it is recorded.
    pub fn value(&self, (cell, bits): (Cell, Target)) -> &[Bit] {
        &self.files[cell.index()][bits.offset.get()..bits.end().get()]
    }
}

/// Packet bytes through a window, and the previous layer's registers.
pub(crate) struct LayerInputs<'a>(pub Reader<'a>, pub &'a [Bit]);

impl Inputs for LayerInputs<'_> {
    fn byte(&mut self, circuit: &mut Circuit, source: Source, at: Bytes) -> [Bit; 8] {
        match source {
            Source::Packet => self.0.byte(circuit, at),
            Source::Previous => std::array::from_fn(|bit| self.1[8 * at.get() + bit]),
        }
    }
}

/// A parse, as far as it has been built.
pub(crate) struct Parse<'a> {
    release: &'a Release,
    pub passes: Vec<Pass<'a>>,
    /// The bytes from the offset to the packet's end.
    pub rest: Word,
    /// Those of them that lie before any end.
    pub room: Word,
    /// For each header, whether it is the pending one.
    pub header: BTreeMap<&'a str, Bit>,
    /// No layer has stopped the parse.
    running: Bit,
    /// The last layer asked to skip the next.
    skips: Bit,
    truncated: Bit,
    malformed: Bit,
    rejected: Bit,
    /// For each reason, whether the packet is rejected for it.
    pub reasons: BTreeMap<&'a str, Bit>,
    /// The last layer's registers, or the input registers before the first layer.
    previous: Word,
}

impl<'a> Parse<'a> {
    /// The parse before any layer. `starts` has the first header for each of [`Search::starts`].
    /// The release's input registers must have been made with [`Search::input`].
    pub fn new(search: &mut Search, release: &'a Release, starts: &[Option<&'a str>]) -> Self {
        let manifest = release.manifest();
        let mut previous = vec![Bit::FALSE; 3 * manifest.register_file.bits().get()];
        for input in &manifest.inputs {
            let word = &search.inputs[&input.name];
            previous[input.bits.offset.get()..][..word.len()].copy_from_slice(word);
        }
        let mut header = BTreeMap::new();
        for (start, &chosen) in starts.iter().zip(&search.starts) {
            let Some(start) = start else { continue };
            let pending = header.entry(*start).or_insert(Bit::FALSE);
            *pending = search.circuit.or(*pending, chosen);
        }
        Self {
            release,
            passes: Vec::new(),
            rest: search.length.clone(),
            room: search.length.clone(),
            header,
            rejected: Bit::FALSE,
            reasons: BTreeMap::new(),
            running: Bit::TRUE,
            skips: Bit::FALSE,
            truncated: Bit::FALSE,
            malformed: Bit::FALSE,
            previous,
        }
    }

    /// The layer called `name`, if it has been added.
    pub fn pass(&self, name: &str) -> Option<&Pass<'a>> {
        self.passes.iter().find(|pass| pass.name == name)
    }

    /// Whether `header` is the next header to parse.
    pub fn pending(&self, header: &str) -> Bit {
        self.header.get(header).copied().unwrap_or(Bit::FALSE)
    }

    /// Whether the parse so far has `status`.
    pub fn has_status(&self, circuit: &mut Circuit, status: Status) -> Bit {
        match status {
            Status::Truncated => self.truncated,
            Status::Malformed => self.malformed,
            Status::Rejected => self.rejected,
            Status::Ok => circuit.all([!self.truncated, !self.malformed, !self.rejected]),
            // Tables never give the others: only a hardware core has a window.
            _ => Bit::FALSE,
        }
    }

    /// Whether the packet is rejected for `reason`.
    pub fn is_rejected_for(&self, reason: &str) -> Bit {
        self.reasons.get(reason).copied().unwrap_or(Bit::FALSE)
    }

    /// Whether the parse is running, skips the next layer, and is truncated, malformed or rejected.
    pub fn flags(&self) -> [Bit; 5] {
        [self.running, self.skips, self.truncated, self.malformed, self.rejected]
    }

    pub fn flags_mut(&mut self) -> [&mut Bit; 5] {
        [
            &mut self.running,
            &mut self.skips,
            &mut self.truncated,
            &mut self.malformed,
            &mut self.rejected,
        ]
    }

    fn next_tables(&self) -> &'a ExtendedTables {
        self.release.layers()[self.passes.len()].extended_tables()
    }

    /// Whether the next layer takes the pending header.
    pub fn arrives(&self, circuit: &mut Circuit) -> Bit {
        let any =
            circuit.any(self.next_tables().heads.iter().map(|head| self.pending(&head.protocol)));
        circuit.all([self.running, !self.skips, any])
    }

    /// Adds the next layer, which starts `rest` bytes before the packet's end. That must equal
    /// [`Self::rest`] whenever a header [arrives](Self::arrives). It is an argument so that two
    /// parses can pass the same word, and so read the same bytes.
    pub fn step(&mut self, search: &mut Search, rest: Word) {
        let (tables, window) = (self.next_tables(), search.window(&rest));
        let is_uncut = self.room == self.rest;
        let room = if is_uncut { rest.clone() } else { self.room.clone() };
        let heads =
            tables.indexed_heads().filter_map(|head| self.take(search, head, &room, window));
        let (heads, circuit): (Vec<_>, _) = (heads.collect(), &mut search.circuit);
        let name = &self.release.manifest().layers[self.passes.len()].0;
        let recorded = circuit.any(heads.iter().map(|head| head.recorded));
        let pass = Pass { name, tables, rest, room, window, recorded, heads };

        let lengths: Vec<_> =
            pass.heads.iter().map(|head| (head.recorded, &head.length[..])).collect();
        let length = circuit.select_word(&lengths, &vec![Bit::FALSE; self.rest.len()]);
        let after = circuit.subtract(&pass.rest, &length);
        self.rest = if pass.rest == self.rest {
            after
        } else {
            circuit.mux_word(recorded, &after, &self.rest)
        };
        let cuts = pass.heads.iter().filter(|head| head.visible != pass.room);
        let cuts: Vec<_> = cuts.map(|head| (head.recorded, &head.visible[..])).collect();
        self.room = if is_uncut && cuts.is_empty() {
            self.rest.clone()
        } else {
            let visible = circuit.select_word(&cuts, &pass.room);
            let after = circuit.subtract(&visible, &length);
            if pass.room == self.room {
                after
            } else {
                circuit.mux_word(recorded, &after, &self.room)
            }
        };

        // A recorded head's header is no longer pending, and the one that it names is.
        for head in &pass.heads {
            let pending = self.header.entry(&head.head.protocol).or_insert(Bit::FALSE);
            *pending = circuit.and(*pending, !head.recorded);
        }
        for head in &pass.heads {
            for (next, named) in head.next.iter().filter_map(|(next, bit)| Some(((*next)?, bit))) {
                let (pending, named) = (
                    self.header.entry(next).or_insert(Bit::FALSE),
                    circuit.and(head.recorded, named),
                );
                *pending = circuit.or(*pending, named);
            }
        }

        let when_recorded = |circuit: &mut Circuit, part: fn(&Taking<'_>) -> Bit| {
            circuit.select(pass.heads.iter().map(|head| (head.recorded, part(head))), Bit::FALSE)
        };
        self.skips = when_recorded(circuit, |head| head.skips);
        let stops = when_recorded(circuit, |head| head.stops);
        let (truncated, malformed) =
            (pass.any(circuit, |h| h.truncated), pass.any(circuit, |h| h.malformed));
        let rejected = pass.any(circuit, |head| head.rejected);
        for head in &pass.heads {
            for (reason, given) in head.reason.iter().filter_map(|(own, bit)| Some(((*own)?, bit)))
            {
                let (known, here) =
                    (self.is_rejected_for(reason), circuit.and(head.entered, given));
                self.reasons.insert(reason, circuit.or(known, here));
            }
        }
        self.rejected = circuit.or(self.rejected, rejected);
        self.running = circuit.all([self.running, !stops, !truncated, !malformed, !rejected]);
        self.truncated = circuit.or(self.truncated, truncated);
        self.malformed = circuit.or(self.malformed, malformed);

        self.previous.fill(Bit::FALSE);
        for cell in Cell::ALL {
            for register in &tables.cell(cell).registers {
                let low = cell.base(tables.register_file) + register.bits.offset;
                let value = pass.value(circuit, (cell, register.bits));
                self.previous[low.get()..][..value.len()].copy_from_slice(&value);
            }
        }
        self.passes.push(pass);
    }

    /// Runs one head of the next layer. `None` if its arrival simplifies to false.
    fn take(
        &self,
        search: &mut Search,
        (index, head): (HeadIndex, &'a Head),
        room: &Word,
        window: WindowId,
    ) -> Option<Taking<'a>> {
        let arrives = search.circuit.all([self.running, !self.skips, self.pending(&head.protocol)]);
        if arrives == Bit::FALSE {
            return None;
        }
        let cut = search.circuit.less(room, &constant([head.size().0.into()]));
        let entered = search.circuit.and(arrives, !cut);
        let (circuit, reader) = search.reader(window, entered, head.size(), room);
        let (mut inputs, tables) = (LayerInputs(reader, &self.previous), self.next_tables());
        let [a, b0, b1] = Cell::ALL.map(|cell| run_cell(circuit, &mut inputs, tables, cell, index));
        let (malformed, sound) = (a.effect.is_malformed(circuit), a.effect.is_sound(circuit));
        let (mut length, _) = a.effect.length.bits(circuit);
        let overruns = circuit.less(room, &length);
        length.resize(room.len(), Bit::FALSE);
        let overruns = circuit.and(sound, overruns);
        let runs_out = circuit.or(cut, overruns);
        let (has_end, end) = a.effect.end(circuit);
        let (end, _) = end.bits(circuit);
        let is_nearer = circuit.less(&end, room);
        let is_nearer = circuit.and(has_end, is_nearer);
        let mut visible = circuit.mux_word(is_nearer, &end, room);
        visible.truncate(room.len());
        Some(Taking {
            index,
            head,
            entered,
            recorded: circuit.all([entered, sound, !overruns]),
            truncated: circuit.and(arrives, runs_out),
            malformed: circuit.and(entered, malformed),
            rejected: circuit.and(entered, a.effect.is_rejected()),
            visible,
            reason: a.effect.reason,
            length,
            next: a.effect.next,
            skips: a.effect.skips,
            stops: a.effect.stops,
            files: [a.effect.registers, b0.effect.registers, b1.effect.registers],
            rows: [a.rows, b0.rows, b1.rows],
        })
    }

    /// The parse of the whole release, for a packet that starts with any of `starts`.
    pub fn whole(search: &mut Search, release: &'a Release, starts: &[Option<&'a str>]) -> Self {
        release
            .manifest()
            .inputs
            .iter()
            .for_each(|input| search.input(&input.name, input.bits.width));
        let mut parse = Self::new(search, release, starts);
        (0..release.layers().len()).for_each(|_| parse.step(search, parse.rest.clone()));
        parse
    }
}
