//! A release's [`View`] as assembly: its items at the top, and each head's writes in its layer.

use std::fmt::{self, Formatter};

use super::read::{format, header};
use super::scan::{Read, Scanner};
use crate::model::{LayerTables, Segment, Source};
use crate::view::{HeadWrites, Held, Item, ItemId, ItemKind, View};
use crate::{Bits, Bytes, Manifest};

const KINDS: [(ItemKind, &str); 3] =
    [(ItemKind::Header, "Header"), (ItemKind::Field, "Field"), (ItemKind::Value, "Value")];

pub(super) fn print_items(f: &mut Formatter<'_>, view: &View) -> fmt::Result {
    writeln!(f, "View ({})", view.parameter)?;
    view.items.iter().try_for_each(|Item { name, kind, width, format, members }| {
        let width = width.map_or("varbit".to_owned(), |width| width.to_string());
        writeln!(
            f,
            "{} ({name}, {width}, {}, {{{}}})",
            KINDS[*kind as usize].1,
            format.name(),
            members.join(", ")
        )
    })
}

/// The writes of the head for the header with the id `header`.
pub(super) fn print_writes(
    f: &mut Formatter<'_>,
    view: &View,
    header: u16,
    writes: &[(ItemId, Held)],
) -> fmt::Result {
    writes.iter().try_for_each(|(item, held)| {
        let held = match held {
            Held::Nothing => "nothing".to_owned(),
            Held::Constant(words) => format!(
                "constant, {{{}}}",
                words.iter().map(|word| format!("{word:#x}")).collect::<Vec<_>>().join(", ")
            ),
            Held::Packet(Segment { offset, width, .. }) => format!("packet, {offset}, {width}"),
            Held::Register(name) => format!("register, {name}"),
            Held::Bytes(offset, None) => format!("rest, {offset}"),
            Held::Bytes(offset, Some(count)) => format!("bytes, {offset}, {count}"),
            Held::Length(width) => format!("length, {width}"),
            Held::NotComputed => "checksum".to_owned(),
        };
        writeln!(f, "Write ({}, {header:#x}, {held})", view.item(*item).name)
    })
}

/// A name such as `vlan[0].id`. A tuple's members are numbers.
fn path(scanner: &mut Scanner<'_>) -> Read<String> {
    let mut path = scanner.name()?.to_owned();
    loop {
        if scanner.eat("[") {
            path += &format!("[{}]", scanner.number::<u32>()?);
            scanner.expect("]")?;
        } else if !scanner.eat(".") {
            return Ok(path);
        } else if scanner.at_number() {
            path += &format!(".{}", scanner.number::<u32>()?);
        } else {
            path += &format!(".{}", scanner.name()?);
        }
    }
}

/// The `View` line and the items, if they come next.
pub(super) fn read_items(scanner: &mut Scanner<'_>) -> Read<Option<View>> {
    if !scanner.at_name_before("(") || !scanner.eat("View") {
        return Ok(None);
    }
    let mut view = View::default();
    scanner.expect("(")?;
    if !scanner.eat(")") {
        view.parameter = path(scanner)?;
        scanner.expect(")")?;
    }
    while scanner.at_name_before("(") {
        let kind = KINDS.iter().find(|(_, word)| scanner.eat(word));
        let kind = kind.ok_or_else(|| scanner.expected("`Header`, `Field` or `Value`"))?.0;
        scanner.expect("(")?;
        let name = path(scanner)?;
        let width = scanner.then(|own| {
            if own.eat("varbit") { Ok(None) } else { own.number().map(Bits).map(Some) }
        })?;
        let (format, members) = (scanner.then(format)?, scanner.then(|own| own.braced(path))?);
        scanner.expect(")")?;
        view.items.push(Item { name, kind, width, format, members });
    }
    Ok(Some(view))
}

/// The rest of a `Write` line of the layer that comes next in `manifest`.
pub(super) fn read_write(
    scanner: &mut Scanner<'_>,
    view: &mut View,
    manifest: &Manifest,
    tables: &LayerTables,
) -> Read<()> {
    scanner.expect("(")?;
    let (spot, name) = (scanner.spot(), path(scanner)?);
    let protocol = scanner.then(|scanner| header(scanner, &manifest.protocols))?;
    let head = tables.indexed_heads().find(|(_, head)| Some(&head.protocol) == protocol);
    let Some((item, (head, _))) = view.find(&name).zip(head) else {
        return Err(scanner.error(spot, "no line above declares this item and this header"));
    };
    let (held, layer) = (scanner.then(held)?, manifest.layers.len());
    let place = view
        .heads
        .binary_search_by_key(&(layer, head), |own| (own.layer, own.head))
        .unwrap_or_else(|place| {
            view.heads.insert(place, HeadWrites { layer, head, writes: Vec::new() });
            place
        });
    let writes = &mut view.heads[place].writes;
    writes.insert(writes.partition_point(|write| write.0 < item), (item, held));
    scanner.expect(")")
}

fn held(scanner: &mut Scanner<'_>) -> Read<Held> {
    let bits = |scanner: &mut Scanner<'_>| scanner.then(Scanner::number).map(Bits);
    let spot = scanner.spot();
    Ok(match scanner.name()? {
        "nothing" => Held::Nothing,
        "constant" => Held::Constant(scanner.then(|own| own.braced(Scanner::number))?),
        "packet" => Held::Packet(Segment { source: Source::Packet, offset: bits(scanner)?, width: bits(scanner)? }),
        "register" => Held::Register(scanner.then(Scanner::name)?.to_owned()),
        "rest" => Held::Bytes(bits(scanner)?, None),
        "bytes" => Held::Bytes(bits(scanner)?, Some(Bytes(scanner.then(Scanner::number)?))),
        "length" => Held::Length(bits(scanner)?),
        "checksum" => Held::NotComputed,
        _ => return Err(scanner.error(spot, "expected `nothing`, `constant`, `packet`, `register`, `rest`, `bytes`, `length` or `checksum`")),
    })
}
