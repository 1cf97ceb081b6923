//! What a selector's row should be, worked out bit by bit from a whole result and the raw tables.

use p3_engine::{Datum, Origin, PacketResult, Pick};
use p3_tables::extension::{ExtendedTables, Extension};
use p3_tables::model::{
    Cell, Command, Entry, HeadIndex, Length, Operand, Register, Row, Segment, Source, Target,
};
use p3_tables::{Bits, Release, Setup, Status};

/// A value's bits, the least significant first.
type Value = Vec<bool>;

fn bits_of(words: &[u64], width: Bits) -> Value {
    (0..width.get())
        .map(|bit| words.get(bit / 64).is_some_and(|word| word >> (bit % 64) & 1 == 1))
        .collect()
}

fn number(bits: &[bool]) -> u64 {
    bits.iter().rfold(0, |word, &bit| word << 1 | u64::from(bit))
}

/// A layer that a packet came to, with all of its head's fixed size.
struct Visit<'a> {
    place: usize,
    head: HeadIndex,
    tables: &'a ExtendedTables,
    /// The bytes that it can see.
    bytes: &'a [u8],
    /// The previous layer's register files.
    previous: Value,
    /// `Ok` if it was recorded.
    status: Status,
}

impl Visit<'_> {
    fn read(&self, segment: Segment) -> Value {
        let places = segment.offset.get()..segment.end().get();
        let on_wire =
            |bit: usize| self.bytes.get(bit / 8).is_some_and(|byte| byte << (bit % 8) & 0x80 != 0);
        match segment.source {
            Source::Packet => places.rev().map(on_wire).collect(),
            Source::Previous => self.previous[places].to_vec(),
        }
    }

    fn sees(&self, segment: Segment) -> bool {
        segment.source == Source::Previous || segment.end().get() <= 8 * self.bytes.len()
    }

    fn row(&self, cell: Cell) -> Option<&Row> {
        let (_, rows) = self.tables.rows(cell, self.head);
        rows.iter()
            .find(|row| row.tests.iter().all(|test| number(&self.read(test.segment)) == test.value))
    }

    fn entry(&self, cell: Cell) -> Option<(&Entry, &Extension)> {
        self.row(cell).map(|row| self.tables.entry(cell, row.entry))
    }

    fn evaluate(&self, length: &Length) -> i64 {
        length.evaluate(|_, segment| number(&self.read(segment)))
    }

    /// For each bit of a register file: if it is written, its value and whether its source is there.
    fn written(&self, cell: Cell) -> Vec<Option<(bool, bool)>> {
        let mut file = vec![None; self.tables.register_file.bits().get()];
        let Some((entry, more)) = self.entry(cell) else { return file };
        let mut write = |target: Target, bits: Value, is_there: &dyn Fn(Bits) -> bool| {
            for (nth, bit) in bits.into_iter().enumerate() {
                file[target.offset.get() + nth] = Some((bit, is_there(Bits(nth as u32))));
            }
        };
        for command in &entry.commands {
            match *command {
                Command::Set(target, value) => {
                    write(target, bits_of(&[value], target.width), &|_| true)
                }
                Command::Move(target, source) => {
                    write(target, self.read(source), &|bit| self.sees(source.slice(bit, Bits(1))))
                }
                Command::Compare(target, relation, left, right) => {
                    let [left, right] = [left, right].map(|side| match side {
                        Operand::Constant(value) => (value, true),
                        Operand::Segment(segment) => {
                            (number(&self.read(segment)), self.sees(segment))
                        }
                    });
                    let holds = relation.holds(left.0, right.0);
                    write(target, bits_of(&[holds.into()], target.width), &|_| left.1 && right.1);
                }
            }
        }
        for sum in &more.sums {
            let total =
                sum.value.0.iter().filter(|term| term.scale < 2).fold(0_u64, |total, term| {
                    let value = term.source.map_or(1, |source| number(&self.read(source)));
                    total.wrapping_add(value.wrapping_mul(term.factor as u64) << (32 * term.scale))
                });
            let is_there =
                sum.value.0.iter().filter_map(|term| term.source).all(|source| self.sees(source));
            write(sum.target, bits_of(&[total >> sum.low.0], sum.target.width), &|_| is_there);
        }
        file
    }

    fn is_flag(&self, cell: Cell, register: Target) -> bool {
        let touches =
            |target: Target| target.offset < register.end() && register.offset < target.end();
        let commands = self.tables.cell(cell).entries.iter().flat_map(|entry| &entry.commands);
        let (moves, others): (Vec<&Command>, Vec<_>) = commands
            .filter(|command| touches(command.target()))
            .partition(|command| matches!(command, Command::Move(..)));
        let mut sums = self.tables.extensions[cell.index()].iter().flat_map(|more| &more.sums);
        !others.is_empty() && moves.is_empty() && !sums.any(|sum| touches(sum.target))
    }

    /// The value, if the packet has it.
    fn datum(&self, datum: &Datum) -> Option<Value> {
        match datum {
            &Datum::Packet(segment) => {
                let size = i64::from(self.tables.heads[self.head.get()].size().0);
                let length = match self.entry(Cell::A) {
                    Some((entry, more)) if more.reject.is_none() => self.evaluate(&entry.length),
                    _ => size,
                };
                let is_inside = i64::from(segment.end().bytes_up().0) <= length.max(size);
                (is_inside && self.sees(segment)).then(|| self.read(segment))
            }
            Datum::Register(name) => {
                let (cell, &Register { bits, .. }) =
                    self.tables.registers().find(|found| found.1.name == *name)?;
                let written = &self.written(cell)[bits.offset.get()..bits.end().get()];
                let counts = match self.status {
                    Status::Ok => true,
                    Status::Truncated => written.iter().flatten().all(|&(_, is_there)| is_there),
                    _ => false,
                };
                let is_set = written.iter().any(Option::is_some) || self.is_flag(cell, bits);
                (counts && is_set)
                    .then(|| written.iter().map(|bit| bit.is_some_and(|bit| bit.0)).collect())
            }
            Datum::Recorded => (self.status == Status::Ok).then(Value::new),
            _ => Some(Value::new()),
        }
    }
}

/// The layers that `result` recorded, and then the one that stopped the parse if its head is there.
fn visits<'a>(
    release: &'a Release,
    setup: &Setup,
    packet: &'a [u8],
    result: PacketResult<'_>,
) -> Vec<Visit<'a>> {
    let (manifest, parsed) = (release.manifest(), result.to_parsed());
    let files = Bits(3 * manifest.register_file.bits().0);
    let mut previous =
        bits_of(&setup.resolve(&manifest.protocols, &manifest.inputs).unwrap(), files);
    let (mut visits, mut end, mut writer, mut resume) = (Vec::new(), packet.len(), 0, Some(0));
    let mut visit = |place: usize, head, bytes, previous: &Value, status| {
        let previous = if place == writer { previous.clone() } else { bits_of(&[], files) };
        writer = place + 1;
        Visit {
            place,
            head,
            tables: release.layers()[place].extended_tables(),
            bytes,
            previous,
            status,
        }
    };
    for (layer, named) in result.layers().zip(&parsed.layers) {
        let offset = layer.offset().get();
        let visit = visit(layer.place(), layer.head(), &packet[offset..end], &previous, Status::Ok);
        previous.fill(false);
        for (cell, Register { name, bits }) in visit.tables.registers() {
            let value = bits_of(named.register(name).unwrap().words(), bits.width);
            assert!(visit.datum(&Datum::Register(name.clone())).is_none_or(|ours| ours == value));
            let low = (cell.base(manifest.register_file) + bits.offset).get();
            previous[low..low + value.len()].copy_from_slice(&value);
        }
        if let Some(own) = visit.entry(Cell::A).and_then(|(_, more)| more.end.as_ref()) {
            end = end.min(offset.saturating_add(visit.evaluate(own) as usize));
        }
        resume = visit.row(Cell::A).and_then(|row| row.bypass.resume(visit.place));
        visits.push(visit);
    }
    if result.status() != Status::Ok {
        let (place, head) = release.taker(result.next_header().unwrap(), resume.unwrap()).unwrap();
        let visit =
            visit(place, head, &packet[result.offset().get()..end], &previous, result.status());
        visits.extend(
            (visit.bytes.len() >= visit.tables.heads[head.get()].size().get()).then_some(visit),
        );
    }
    visits
}

fn width(release: &Release, origin: &Origin) -> Bits {
    let mut registers = release.layers()[origin.layer].tables().registers();
    match &origin.value {
        Datum::Register(name) => {
            registers.find(|found| found.1.name == *name).unwrap().1.bits.width
        }
        Datum::Packet(segment) => segment.width,
        _ => Bits(0),
    }
}

/// The row for `packet`, whose whole result is `result`.
pub fn row(
    release: &Release,
    setup: &Setup,
    picks: &[Pick],
    packet: &[u8],
    result: PacketResult<'_>,
) -> Vec<u64> {
    let visits = visits(release, setup, packet, result);
    let words = |pick: &Pick| match pick {
        Pick::Last(origins) => {
            let had = visits.iter().flat_map(|visit| {
                let own = origins
                    .iter()
                    .filter(|origin| (origin.layer, origin.head) == (visit.place, visit.head));
                own.filter_map(|origin| Some((origin.tag.get(), visit.datum(&origin.value)?)))
            });
            let (tag, mut value) = had.last().unwrap_or_default();
            value.resize(
                origins.iter().map(|origin| width(release, origin).get()).max().unwrap_or(0),
                false,
            );
            [tag.into()].into_iter().chain(value.chunks(64).map(number)).collect()
        }
        Pick::Status => vec![result.status().number().into()],
        Pick::Reason => vec![result.reason().map_or(0, |reason| reason as u64 + 1)],
        Pick::End => vec![result.offset().0.into()],
        _ => vec![result.next_header().map_or(0, |header| header.get().into())],
    };
    picks.iter().flat_map(words).collect()
}
