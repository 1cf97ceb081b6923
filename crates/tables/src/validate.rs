//! The validity check. Engines rely on these rules and check none of them again:
//!
//! - Every count is within [`limits`], and every name is a P3 name, used once where it is declared.
//! - Registers lie in their register file and do not overlap.
//! - Every index points at something, and rows stand in order of head.
//! - Segments are not empty, and lie within the layer's reach or the previous layer's registers.
//! - Constants fit their widths, and a row tests no bit twice.
//! - Commands stand in order of target, write no bit twice, and write only declared registers.
//! - So do sums, which write no bit that a command does, and take no bit above their 64th.
//! - Cells B0 and B1 decide no length, end, next header or bypass, and reject nothing.

use std::collections::HashSet;

use crate::extension::{ExtendedTables, Extension};
use crate::model::{
    Bypass, Cell, CellTables, Command, Entry, Length, Operand, Register, Row, Segment, Source,
    Target,
};
use crate::{Bits, Bytes, limits};

/// Tables that break a rule, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid tables: {place}{problem}")]
pub struct InvalidTables {
    place: String,
    problem: String,
}

impl InvalidTables {
    pub(crate) fn new(problem: impl Into<String>) -> Self {
        Self { place: String::new(), problem: problem.into() }
    }

    pub(crate) fn within(mut self, place: std::fmt::Arguments<'_>) -> Self {
        self.place = format!("{place}: {}", self.place);
        self
    }
}

pub(crate) type Checked = Result<(), InvalidTables>;

pub(crate) fn require(holds: bool, problem: &str) -> Checked {
    if holds { Ok(()) } else { Err(InvalidTables::new(problem)) }
}

pub(crate) fn at_most(count: usize, limit: usize, what: &str) -> Checked {
    if count <= limit {
        return Ok(());
    }
    Err(InvalidTables::new(format!("{count} {what}, and the limit is {limit}")))
}

pub(crate) fn names<'a>(names: impl IntoIterator<Item = &'a String>) -> Checked {
    let mut seen = HashSet::new();
    for name in names {
        let well_formed = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
            && name.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'_' || c == b'-');
        if !well_formed {
            return Err(InvalidTables::new(format!("{name:?} is not a name")));
        }
        if !seen.insert(name) {
            return Err(InvalidTables::new(format!("the name `{name}` is used twice")));
        }
    }
    Ok(())
}

pub(crate) fn register_file(size: Bytes) -> Checked {
    require(size.0 > 0, "the register file is empty")?;
    at_most(size.get(), limits::REGISTER_FILE.get(), "bytes in a register file")
}

/// Checks the registers of one file, and returns their bits as sorted runs with gaps between.
pub(crate) fn registers(registers: &[Register], size: Bits) -> Result<Vec<Target>, InvalidTables> {
    let mut sorted: Vec<Target> = registers.iter().map(|register| register.bits).collect();
    sorted.sort_by_key(|bits| bits.offset);
    let mut runs: Vec<Target> = Vec::new();
    for bits in sorted {
        require(bits.width.0 > 0 && bits.end() <= size, "a register lies outside its file")?;
        match runs.last_mut() {
            Some(last) if last.end() > bits.offset => require(false, "two registers overlap")?,
            Some(last) if last.end() == bits.offset => last.width = last.width + bits.width,
            _ => runs.push(bits),
        }
    }
    Ok(runs)
}

pub(crate) fn layer(tables: &ExtendedTables) -> Checked {
    register_file(tables.register_file)?;
    at_most(tables.heads.len(), limits::PROTOCOLS, "heads")?;
    at_most(tables.next_headers.len(), limits::PROTOCOLS, "next headers")?;
    names(tables.heads.iter().map(|head| &head.protocol))?;
    names(&tables.next_headers)?;
    let pins = || tables.heads.iter().flat_map(|head| head.pins());
    let registers = tables.cells.iter().flat_map(|cell| &cell.registers);
    names(registers.map(|register| &register.name).chain(pins().map(|pin| &pin.name)))?;
    for pin in pins() {
        require(pin.offset + pin.size <= limits::REACH, "an instance lies out of reach")?;
    }
    require(tables.heads.iter().all(|head| head.instance.offset.0 == 0), "a head is not at 0")?;
    for cell in Cell::ALL {
        let checker = CellChecker { layer: tables, tables: tables.cell(cell), cell };
        checker.all().map_err(|error| error.within(format_args!("cell {}", cell.name())))?;
    }
    Ok(())
}

/// Checks that `targets` stand in order, apart, and within the `declared` runs of bits.
fn targets(targets: impl IntoIterator<Item = Target>, declared: &[Target]) -> Checked {
    let mut written = Bits(0);
    for target in targets {
        require(target.width.0 > 0, "a target is empty")?;
        require(target.offset >= written, "targets overlap or are out of order")?;
        written = target.end();
        let run = declared.get(declared.partition_point(|run| run.end() < target.end()));
        let inside = run.is_some_and(|run| run.offset <= target.offset);
        require(inside, "a target lies outside the declared registers")?;
    }
    Ok(())
}

struct CellChecker<'a> {
    layer: &'a ExtendedTables,
    tables: &'a CellTables,
    cell: Cell,
}

impl CellChecker<'_> {
    fn all(&self) -> Checked {
        let CellTables { rows, entries, .. } = self.tables;
        at_most(rows.len(), limits::ROWS, "rows")?;
        at_most(entries.len(), limits::ROWS, "entries")?;
        require(rows.is_sorted_by_key(|row| row.head), "rows are not in order of head")?;
        let declared = registers(&self.tables.registers, self.layer.register_file.bits())?;
        for (number, row) in (1..).zip(rows) {
            self.row(row).map_err(|error| error.within(format_args!("row {number}")))?;
        }
        let extensions = &self.layer.extensions[self.cell.index()];
        require(extensions.len() == entries.len(), "entries and extensions differ in number")?;
        for (number, (entry, more)) in (1..).zip(entries.iter().zip(extensions)) {
            let checked =
                self.entry(entry, &declared).and_then(|()| self.extension(entry, more, &declared));
            checked.map_err(|error| error.within(format_args!("entry {number}")))?;
        }
        Ok(())
    }

    fn row(&self, row: &Row) -> Checked {
        require(row.head.get() < self.layer.heads.len(), "no such head")?;
        require(row.entry.get() < self.tables.entries.len(), "no such entry")?;
        let known = row.next.is_none_or(|next| next.get() < self.layer.next_headers.len());
        require(known, "no such next header")?;
        let decides = row.next.is_some() || row.bypass != Bypass::None;
        require(self.cell == Cell::A || !decides, "only cell A decides what follows")?;
        for test in &row.tests {
            self.segment(test.segment, limits::WORD)?;
            require(test.value <= test.segment.width.mask(), "a value is wider than its segment")?;
        }
        if row.tests.len() > 1 {
            let mut runs: Vec<Segment> = row.tests.iter().map(|test| test.segment).collect();
            runs.sort_by_key(|run| (run.source, run.offset));
            let apart = |w: &[Segment]| w[0].source != w[1].source || w[0].end() <= w[1].offset;
            require(runs.windows(2).all(apart), "a bit is tested twice")?;
        }
        Ok(())
    }

    fn entry(&self, entry: &Entry, declared: &[Target]) -> Checked {
        targets(entry.commands.iter().map(Command::target), declared)?;
        entry.commands.iter().try_for_each(|command| self.command(command))?;
        let decides = !entry.length.0.is_empty() || entry.head_length.is_some();
        require(self.cell == Cell::A || !decides, "only cell A decides a length")?;
        [&entry.length].into_iter().chain(&entry.head_length).try_for_each(|l| self.length(l))
    }

    fn extension(&self, entry: &Entry, more: &Extension, declared: &[Target]) -> Checked {
        let Extension { sums, end, reject } = more;
        let decides = end.is_some() || reject.is_some();
        require(self.cell == Cell::A || !decides, "only cell A rejects or decides an end")?;
        names(reject)?;
        end.iter().try_for_each(|end| self.length(end))?;
        if sums.is_empty() {
            return Ok(());
        }
        let mut all: Vec<Target> = sums.iter().map(|sum| sum.target).collect();
        targets(all.iter().copied(), declared)?;
        all.extend(entry.commands.iter().map(Command::target));
        all.sort_by_key(|target| target.offset);
        targets(all, declared)?;
        sums.iter().try_for_each(|sum| {
            require(sum.low + sum.target.width <= limits::WORD, "a sum is taken above bit 63")?;
            self.length(&sum.value)
        })
    }

    fn command(&self, command: &Command) -> Checked {
        match *command {
            Command::Set(target, value) => require(
                target.width <= limits::WORD && value <= target.width.mask(),
                "a constant does not fit its target, or the target is over 64 bits",
            ),
            Command::Move(target, source) => {
                require(source.width == target.width, "a move changes the width")?;
                self.segment(source, target.width)
            }
            Command::Compare(_, _, left, right) => {
                [left, right].into_iter().try_for_each(|operand| match operand {
                    Operand::Constant(_) => Ok(()),
                    Operand::Segment(segment) => self.segment(segment, limits::WORD),
                })
            }
        }
    }

    fn length(&self, length: &Length) -> Checked {
        at_most(length.0.len(), limits::TERMS, "terms in a length")?;
        require(length.0.is_sorted_by(|a, b| a.scale >= b.scale), "terms are out of order")?;
        length.0.iter().try_for_each(|term| {
            require(term.factor.unsigned_abs() <= 1 << limits::TERM.0, "a factor is too large")?;
            term.source.map_or(Ok(()), |source| self.segment(source, limits::TERM))
        })
    }

    fn segment(&self, segment: Segment, widest: Bits) -> Checked {
        require(segment.width.0 > 0, "a segment is empty")?;
        at_most(segment.width.get(), widest.get(), "bits in a segment")?;
        let end = match segment.source {
            Source::Packet => limits::REACH.bits(),
            Source::Previous => Bytes(3 * self.layer.register_file.0).bits(),
        };
        require(segment.end() <= end, "a segment lies out of reach")
    }
}
