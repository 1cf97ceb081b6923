//! Reads the branch tables and command tables of one layer.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::read::header;
use super::scan::{Read, Scanner, Spot};
use crate::extension::{ExtendedTables, Extension, Sum};
use crate::model::{
    Bypass, Cell, Command, Entry, EntryIndex, HeadIndex, LayerTables, Length, NextIndex, Operand,
    Relation, Row, Segment, Source, Target, Term, Test,
};
use crate::{Bits, Layer, limits};

/// A row as it is written: its entry goes by a number of the writer's choosing.
struct Written<'p> {
    head: HeadIndex,
    tests: Vec<Test>,
    entry: (Spot, u64),
    next: Option<&'p String>,
    bypass: Bypass,
}

pub(super) struct Tables<'p> {
    layer: ExtendedTables,
    protocols: &'p [String],
    /// Where each instance starts.
    instances: HashMap<String, Bits>,
    /// Each row and entry as the validity check names it, and where it is written.
    places: Vec<(Cell, &'static str, usize, Spot)>,
}

/// The lines of one table. Each starts with a number.
fn table<T>(
    scanner: &mut Scanner<'_>,
    name: &str,
    mut line: impl FnMut(&mut Scanner<'_>) -> Read<T>,
) -> Read<Vec<(Spot, T)>> {
    scanner.expect(&format!("{name}begin"))?;
    let mut lines = Vec::new();
    while scanner.at_number() {
        if lines.len() == limits::ROWS {
            return Err(
                scanner.error(scanner.spot(), format!("a table has at most {} rows", limits::ROWS))
            );
        }
        lines.push((scanner.spot(), line(scanner)?));
    }
    let end = format!("{name}end");
    if scanner.eat(&end) { Ok(lines) } else { Err(scanner.expected(&format!("a row or `{end}`"))) }
}

/// A line of the next-key table. The link step derives those, so only its form counts.
fn next_key(scanner: &mut Scanner<'_>) -> Read<()> {
    scanner.number::<u16>()?;
    for token in [",", "{", "(", ")", "+", "(", ")", "}"].repeat(Cell::ALL.len()) {
        while token == ")" && scanner.at_number() {
            scanner.number::<u32>()?;
        }
        scanner.expect(token)?;
    }
    Ok(())
}

/// The printer cuts a test where an instance ends. This joins the parts again.
fn join(before: &mut Test, next: &Test) -> bool {
    let (first, second) = (before.segment, next.segment);
    let joins = [first.source, second.source] == [Source::Packet; 2]
        && first.end() == second.offset
        && first.width + second.width <= limits::WORD;
    if joins {
        before.segment.width = first.width + second.width;
        before.value = before.value << second.width.0 | next.value;
    }
    joins
}

impl<'p> Tables<'p> {
    pub fn new(layer: LayerTables, protocols: &'p [String]) -> Self {
        let pins = layer.heads.iter().flat_map(|head| head.pins());
        let instances = pins.map(|pin| (pin.name.clone(), pin.offset.bits())).collect();
        Self { layer: layer.into(), protocols, instances, places: Vec::new() }
    }

    /// Reads the three cells and checks the layer, whose name stands at `heading`.
    pub fn read(mut self, scanner: &mut Scanner<'_>, heading: Spot) -> Read<Layer> {
        Cell::ALL.into_iter().try_for_each(|cell| self.cell(scanner, cell))?;
        Layer::extended(self.layer).map_err(|error| {
            let message = error.to_string();
            let place = self.places.iter().find(|(cell, kind, number, _)| {
                message.contains(&format!("cell {}: {kind} {number}: ", cell.name()))
            });
            let Some((.., spot)) = place else { return scanner.invalid(heading, error) };
            scanner.error(*spot, message.rsplit(": ").next().unwrap_or_default())
        })
    }

    fn cell(&mut self, scanner: &mut Scanner<'_>, cell: Cell) -> Read<()> {
        let mut rows = table(scanner, cell.name(), |scanner| self.row(scanner, cell))?;
        let entries =
            table(scanner, &format!("{}C", cell.name()), |scanner| self.entry(scanner, cell))?;
        if cell == Cell::A {
            table(scanner, "AN", next_key)?;
        }

        let mut indexes = HashMap::new();
        for (index, (spot, (number, entry, more))) in (0..).map(EntryIndex).zip(entries) {
            if indexes.insert(number, index).is_some() {
                return Err(scanner.error(spot, format!("there are two entries {number:#x}")));
            }
            self.places.push((cell, "entry", index.get() + 1, spot));
            self.layer.push_entry(cell, entry, more);
        }
        // Rows of different heads never meet, so only their order within a head means anything.
        rows.sort_by_key(|(_, row)| row.head);
        for (number, (spot, Written { head, tests, entry, next, bypass })) in (1..).zip(rows) {
            let missing = || format!("cell {} has no entry {:#x}", cell.name(), entry.1);
            let entry = *indexes.get(&entry.1).ok_or_else(|| scanner.error(entry.0, missing()))?;
            let next = next.map(|name| self.next_index(name));
            self.places.push((cell, "row", number, spot));
            self.layer.cells[cell.index()].rows.push(Row { head, tests, entry, next, bypass });
        }
        Ok(())
    }

    fn next_index(&mut self, protocol: &String) -> NextIndex {
        let names = &mut self.layer.next_headers;
        let place = names.iter().position(|name| name == protocol).unwrap_or_else(|| {
            names.push(protocol.clone());
            names.len() - 1
        });
        NextIndex(place as u16)
    }

    fn row(&self, scanner: &mut Scanner<'_>, cell: Cell) -> Read<Written<'p>> {
        let (spot, protocol) = (scanner.spot(), header(scanner, self.protocols)?);
        let head = self.layer.indexed_heads().find(|(_, head)| Some(&head.protocol) == protocol);
        let (head, _) =
            head.ok_or_else(|| scanner.error(spot, "no `At` line of the layer has this header"))?;
        let mut tests = scanner.then(|scanner| scanner.braced(|scanner| self.test(scanner)))?;
        tests.dedup_by(|next, before| join(before, next));
        let entry = scanner.then(|scanner| Ok((scanner.spot(), scanner.number()?)))?;
        let mut row = Written { head, tests, entry, next: None, bypass: Bypass::None };
        if cell == Cell::A {
            row.next = scanner.then(|scanner| header(scanner, self.protocols))?;
            let (spot, bypass) =
                scanner.then(|scanner| Ok((scanner.spot(), scanner.number::<usize>()?)))?;
            let bypass = [Bypass::None, Bypass::Next, Bypass::All].get(bypass).copied();
            row.bypass = bypass.ok_or_else(|| scanner.error(spot, "a bypass is 0, 1 or 2"))?;
        }
        Ok(row)
    }

    fn test(&self, scanner: &mut Scanner<'_>) -> Read<Test> {
        let segment = self.segment(scanner)?;
        scanner.expect("==")?;
        let (spot, value) = (scanner.spot(), scanner.number()?);
        if value > segment.width.mask() {
            return Err(
                scanner.error(spot, format!("{value:#x} does not fit {} bits", segment.width))
            );
        }
        Ok(Test { segment, value })
    }

    fn segment(&self, scanner: &mut Scanner<'_>) -> Read<Segment> {
        let (spot, (name, offset, width)) = (scanner.spot(), scanner.run()?);
        match (name, self.instances.get(name)) {
            _ if width == Bits(0) => Err(scanner.error(spot, "a segment is empty")),
            ("IRF", _) => Ok(Segment { source: Source::Previous, offset, width }),
            (_, Some(&start)) => {
                Ok(Segment { source: Source::Packet, offset: start + offset, width })
            }
            ("_", None) => Ok(Segment { source: Source::Packet, offset, width }),
            (_, None) => Err(scanner.error(spot, format!("the layer has no instance `{name}`"))),
        }
    }

    fn entry(&self, scanner: &mut Scanner<'_>, cell: Cell) -> Read<(u64, Entry, Extension)> {
        let number = scanner.number()?;
        let (mut entry, mut more) = (Entry::default(), Extension::default());
        scanner.expect(",")?;
        scanner.braced(|scanner| self.command(scanner, &mut entry.commands, &mut more.sums))?;
        entry.commands.sort_by_key(|command| command.target().offset);
        more.sums.sort_by_key(|sum| sum.target.offset);
        if cell == Cell::A {
            entry.length = scanner.then(|scanner| self.length(scanner))?;
            while scanner.eat(",") {
                if entry.head_length.is_none() && scanner.eat("head") {
                    entry.head_length = Some(self.length(scanner)?);
                } else if more.end.is_none() && scanner.eat("end") {
                    more.end = Some(self.length(scanner)?);
                } else if more.reject.is_none() && scanner.eat("reject") {
                    more.reject = Some(scanner.name()?.to_owned());
                } else {
                    return Err(scanner.expected("`head`, `end` or `reject`, once each"));
                }
            }
        }
        Ok((number, entry, more))
    }

    /// Reads one command, and adds it to `commands` or to `sums`.
    fn command(
        &self,
        scanner: &mut Scanner<'_>,
        commands: &mut Vec<Command>,
        sums: &mut Vec<Sum>,
    ) -> Read<()> {
        scanner.expect("(")?;
        let operation =
            ["set", "mov", "lg", "eq", "sum"].into_iter().find(|name| scanner.eat(name));
        let operation =
            operation.ok_or_else(|| scanner.expected("`set`, `mov`, `lg`, `eq` or `sum`"))?;
        let (spot, (file, offset, width)) = (scanner.spot(), scanner.run()?);
        if file != "IRF" {
            return Err(scanner.error(spot, "a command can write only to `IRF`"));
        }
        let target = Target { offset, width };
        let operand = |scanner: &mut Scanner<'_>| match scanner.at_number() {
            true => scanner.number().map(Operand::Constant),
            false => self.segment(scanner).map(Operand::Segment),
        };
        let compare = |relation, scanner: &mut Scanner<'_>| {
            Ok(Command::Compare(target, relation, scanner.then(operand)?, scanner.then(operand)?))
        };
        match operation {
            "set" => commands.push(Command::Set(target, scanner.then(Scanner::number)?)),
            "mov" => {
                commands.push(Command::Move(target, scanner.then(|scanner| self.segment(scanner))?))
            }
            "lg" => commands.push(compare(Relation::Greater, scanner)?),
            "eq" => commands.push(compare(Relation::Equal, scanner)?),
            _ => {
                let value = scanner.then(|scanner| self.length(scanner))?;
                sums.push(Sum::new(target, value, Bits(scanner.then(Scanner::number)?)));
            }
        }
        scanner.expect(")")
    }

    fn length(&self, scanner: &mut Scanner<'_>) -> Read<Length> {
        let mut length = Length::default();
        loop {
            let sign = if scanner.eat("-") { -1 } else { 1 };
            let factor = sign * scanner.number::<i64>()?;
            let source = scanner.eat("*").then(|| self.segment(scanner)).transpose()?;
            let scale = scanner.eat("<<").then(|| scale(scanner)).transpose()?.unwrap_or(0);
            length.0.extend((factor != 0).then_some(Term { factor, source, scale }));
            // A minus is left for the next term to take as its sign.
            if !scanner.eat("+") && !{ *scanner }.eat("-") {
                length.0.sort_by_key(|term| Reverse(term.scale));
                return Ok(length);
            }
        }
    }
}

fn scale(scanner: &mut Scanner<'_>) -> Read<u16> {
    let (spot, bits) = (scanner.spot(), scanner.number::<u32>()?);
    let scale = u16::try_from(bits / limits::TERM.0).ok().filter(|_| bits % limits::TERM.0 == 0);
    scale.ok_or_else(|| scanner.error(spot, "`<<` takes a multiple of 32; for less, use a factor"))
}
