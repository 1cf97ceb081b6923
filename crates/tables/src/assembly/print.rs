//! Prints a release as assembly.

use std::fmt::{self, Display, Formatter};

use super::{EXTENDED, PLAIN, view};
use crate::extension::{ExtendedTables, Extension, Sum};
use crate::model::{
    Cell, Command, EntryIndex, Head, LayerTables, Length, Operand, Pin, Register, Row, Segment,
    Source, Target,
};
use crate::{Annex, Bits, Bytes, HeaderId, Key, Release};

impl Release {
    /// The tables as assembly.
    pub fn assembly(&self) -> impl Display {
        fmt::from_fn(|f| {
            let manifest = self.manifest();
            let form = Some(self.version().into()).filter(|&own| own >= EXTENDED).unwrap_or(PLAIN);
            // What is printed must read back as the same release, and older formats have no annex.
            let none = Annex::default();
            let annex = if form == PLAIN { &none } else { self.annex() };
            writeln!(f, "Assembly {form}\nCreglen {}", manifest.register_file)?;
            writeln!(f, "Pset {}", manifest.protocols.join(", "))?;
            registers(f, "Inputs", &manifest.inputs)?;
            for (link_type, protocol) in &annex.links {
                writeln!(f, "Link ({link_type}, {protocol})")?;
            }
            annex.view.iter().try_for_each(|own| view::print_items(f, own))?;
            for (place, (name, _)) in manifest.layers.iter().enumerate() {
                writeln!(f, "\n{name}:")?;
                let tables = self.layers()[place].extended_tables();
                LayerText { release: self, annex, place, tables }.write(f)?;
            }
            Ok(())
        })
    }
}

fn list(items: impl IntoIterator<Item = impl ToString>, between: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(between)
}

fn registers(f: &mut Formatter<'_>, heading: &str, registers: &[Register]) -> fmt::Result {
    registers.iter().try_for_each(|Register { name, bits }| {
        writeln!(f, "{heading} ({name}, {}, {})", bits.offset, bits.width)
    })
}

struct LayerText<'a> {
    release: &'a Release,
    annex: &'a Annex,
    place: usize,
    tables: &'a ExtendedTables,
}

impl LayerText<'_> {
    fn id(&self, protocol: &str) -> u16 {
        self.release.header_id(protocol).map_or(0, HeaderId::get)
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for head in &self.tables.heads {
            for Pin { name, offset, size } in head.pins() {
                writeln!(f, "Pins ({name}, {})", size.bits())?;
                writeln!(f, "At ({name}, {:#x}, {})", self.id(&head.protocol), offset.bits())?;
            }
        }
        for cell in Cell::ALL {
            registers(f, &format!("{}Regs", cell.name()), &self.tables.cell(cell).registers)?;
        }
        let manifest = self.release.manifest();
        let name = &manifest.layers[self.place].0;
        for (_, register) in manifest.secrets.iter().filter(|(layer, _)| layer == name) {
            writeln!(f, "Secret ({register})")?;
        }
        let registers: Vec<_> = self.tables.registers().collect();
        for (shown, format) in self.annex.formats.iter().filter(|(own, _)| own.layer == self.place)
        {
            let header = self.id(&self.tables.heads[shown.head.get()].protocol);
            let (_, Register { name, .. }) = registers[shown.register];
            writeln!(f, "Show ({name}, {header:#x}, {})", format.name())?;
        }
        if let Some(own) = &self.annex.view {
            for (index, head) in self.tables.indexed_heads() {
                view::print_writes(f, own, self.id(&head.protocol), own.writes(self.place, index))?;
            }
        }
        Cell::ALL.into_iter().try_for_each(|cell| self.cell(f, cell))
    }

    fn cell(&self, f: &mut Formatter<'_>, cell: Cell) -> fmt::Result {
        let (name, tables) = (cell.name(), self.tables.cell(cell));
        writeln!(f, "{name}begin")?;
        let mut first_use = vec![None; tables.entries.len()];
        for row in &tables.rows {
            first_use[row.entry.get()].get_or_insert(row);
            self.row(f, cell, row)?;
        }
        writeln!(f, "{name}end\n{name}Cbegin")?;
        for (index, row) in (0..).map(EntryIndex).zip(first_use) {
            self.entry(f, cell, index, row)?;
        }
        writeln!(f, "{name}Cend")?;
        if cell == Cell::A {
            writeln!(f, "ANbegin")?;
            for next in self.release.next_keys(self.place) {
                writeln!(f, "{:#x}, {}", next.header.get(), list(next.keys.iter().map(key), ", "))?;
            }
            writeln!(f, "ANend")?;
        }
        Ok(())
    }

    fn row(&self, f: &mut Formatter<'_>, cell: Cell, row: &Row) -> fmt::Result {
        let names = Names::new(self.tables, Some(row), &[]);
        let tests = row.tests.iter().flat_map(|test| {
            names.split(test.segment).into_iter().map(|(low, part)| {
                format!(
                    "{} == {:#x}",
                    names.segment(part),
                    (test.value >> low.0) & part.width.mask()
                )
            })
        });
        let header = self.id(&self.tables.heads[row.head.get()].protocol);
        write!(f, "{header:#x}, {{{}}}, {:#x}", list(tests, ", "), row.entry.0 + 1)?;
        if cell == Cell::A {
            let next = row.next.map_or(0, |next| self.id(&self.tables.next_headers[next.get()]));
            write!(f, ", {next:#x}, {}", row.bypass as u8)?;
        }
        writeln!(f)
    }

    fn entry(
        &self,
        f: &mut Formatter<'_>,
        cell: Cell,
        index: EntryIndex,
        row: Option<&Row>,
    ) -> fmt::Result {
        let (entry, Extension { sums, end, reject }) = self.tables.entry(cell, index);
        let names = Names::new(self.tables, row, &entry.commands);
        let commands = entry.commands.iter().map(|command| names.command(command));
        let commands = commands.chain(sums.iter().map(|sum| names.sum(sum)));
        write!(f, "{:#x}, {{{}}}", index.0 + 1, list(commands, ", "))?;
        if cell == Cell::A {
            write!(f, ", {}", names.length(&entry.length))?;
            if let Some(length) = &entry.head_length {
                write!(f, ", head {}", names.length(length))?;
            }
            if let Some(end) = end {
                write!(f, ", end {}", names.length(end))?;
            }
            if let Some(reason) = reject {
                write!(f, ", reject {reason}")?;
            }
        }
        writeln!(f)
    }
}

fn key(key: &Key) -> String {
    let bytes = |bytes: &[Bytes]| list(bytes, " ");
    format!("{{({}) + ({})}}", bytes(&key.previous), bytes(&key.packet))
}

/// Names packet bits by instance. Tables hold plain offsets and instances may lie over each
/// other, so this prefers the instance that covers most of what the row reads.
struct Names<'a> {
    pins: Vec<&'a Pin>,
}

impl<'a> Names<'a> {
    fn new(tables: &'a LayerTables, row: Option<&Row>, commands: &[Command]) -> Self {
        let head = tables.heads.get(row.map_or(0, |row| row.head.get()));
        let tests = row.iter().flat_map(|row| &row.tests).map(|test| test.segment);
        let moves = commands.iter().filter_map(|command| match command {
            Command::Move(_, source) => Some(*source),
            Command::Set(..) | Command::Compare(..) => None,
        });
        let read: Vec<Segment> =
            tests.chain(moves).filter(|s| s.source == Source::Packet).collect();
        let mut pins: Vec<&Pin> = head.into_iter().flat_map(Head::pins).collect();
        pins.sort_by_cached_key(|pin| read.iter().filter(|s| !covers(pin, s.offset)).count());
        Self { pins }
    }

    fn pin(&self, bit: Bits) -> Option<&Pin> {
        let first = || self.pins.iter().find(|pin| pin.offset.0 == 0);
        self.pins.iter().find(|pin| covers(pin, bit)).or_else(first).copied()
    }

    /// Cuts a segment where instances end. Each part comes with its lowest bit in the whole.
    fn split(&self, whole: Segment) -> Vec<(Bits, Segment)> {
        if whole.source == Source::Previous {
            return vec![(Bits(0), whole)];
        }
        let mut parts = Vec::new();
        let mut offset = whole.offset;
        while offset < whole.end() {
            let pin = self.pin(offset).filter(|pin| covers(pin, offset));
            let end = pin.map_or(whole.end(), |p| (p.offset + p.size).bits().min(whole.end()));
            parts.push((whole.end() - end, Segment { offset, width: end - offset, ..whole }));
            offset = end;
        }
        parts
    }

    fn segment(&self, Segment { source, offset, width }: Segment) -> String {
        match (source, self.pin(offset)) {
            (Source::Previous, _) => format!("(IRF, {offset}, {width})"),
            (Source::Packet, Some(pin)) => {
                format!("({}, {}, {width})", pin.name, offset - pin.offset.bits())
            }
            (Source::Packet, None) => format!("(_, {offset}, {width})"),
        }
    }

    fn command(&self, command: &Command) -> String {
        let Target { offset, width } = command.target();
        let target = format!("(IRF, {offset}, {width})");
        let operand = |operand: Operand| match operand {
            Operand::Constant(value) => value.to_string(),
            Operand::Segment(segment) => self.segment(segment),
        };
        match *command {
            Command::Set(_, value) => format!("(set {target}, {value})"),
            Command::Move(_, source) => format!("(mov {target}, {})", self.segment(source)),
            Command::Compare(_, relation, left, right) => {
                let name = relation.name();
                format!("({name} {target}, {}, {})", operand(left), operand(right))
            }
        }
    }

    fn sum(&self, Sum { target, value, low }: &Sum) -> String {
        format!("(sum (IRF, {}, {}), {}, {low})", target.offset, target.width, self.length(value))
    }

    fn length(&self, length: &Length) -> String {
        if length.0.is_empty() {
            return "0x0".to_owned();
        }
        let terms = length.0.iter().map(|term| {
            let sign = if term.factor < 0 { "-" } else { "" };
            let mut text = format!("{sign}{:#x}", term.factor.unsigned_abs());
            if let Some(source) = term.source {
                text += &format!(" * {}", self.segment(source));
            }
            if term.scale > 0 {
                text += &format!(" << {}", 32 * u32::from(term.scale));
            }
            text
        });
        list(terms, " + ")
    }
}

fn covers(pin: &Pin, bit: Bits) -> bool {
    (pin.offset.bits()..(pin.offset + pin.size).bits()).contains(&bit)
}
