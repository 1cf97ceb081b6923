//! Draws a header's fields in rows of 32 bits, as RFCs do.

use std::ops::Range;

use p3_compiler::{Symbol, SymbolKind};
use p3_tables::view::{ItemKind, field_name};
use p3_tables::{Bits, Bytes, Release};

/// The bits in a row.
const ROW: u32 = 32;
/// The most bits that are drawn.
const LARGEST: Bits = Bits(1 << 17);

/// The part of a field that lies in one row.
struct Cell {
    field: usize,
    width: u32,
    label: String,
}

pub fn of_protocol(symbols: &[Symbol], protocol: &str) -> Result<String, String> {
    let protocols = || {
        symbols.iter().filter_map(|symbol| match symbol.kind {
            SymbolKind::Protocol { size, length, .. } => Some((symbol.name.as_str(), size, length)),
            _ => None,
        })
    };
    let Some((_, size, length)) = protocols().find(|(name, ..)| *name == protocol) else {
        let known: Vec<_> = protocols().map(|(name, ..)| name).take(40).collect();
        return Err(format!("it has no protocol {protocol:.60} (it has: {})", known.join(", ")));
    };
    let fields = symbols.iter().filter(|symbol| symbol.owner.as_deref() == Some(protocol));
    let fields = fields.filter_map(|symbol| match symbol.kind {
        SymbolKind::Field { offset, width, is_option: false, .. } => {
            Some((&symbol.name, offset.0..(offset + width).0))
        }
        _ => None,
    });
    diagram(protocol, fields.map(|(name, bits)| (name.as_str(), bits)), size, length)
}

/// A P4 header, up to its `varbit` if it has one.
pub fn of_view(release: &Release, header: &str) -> Result<String, String> {
    let items = release.view().map_or(&[][..], |view| &view.items);
    let place = release.view().and_then(|view| view.find(header)).map(|id| id.0 as usize);
    let Some(place) = place.filter(|&place| items[place].kind == ItemKind::Header) else {
        let known = items
            .iter()
            .filter(|item| item.kind == ItemKind::Header)
            .map(|item| item.name.as_str());
        return Err(format!(
            "it gives no header {header:.60} (it gives: {})",
            Vec::from_iter(known.take(40)).join(", ")
        ));
    };
    let own = || items[place + 1..].iter().take_while(|item| item.kind == ItemKind::Field);
    let (mut fields, mut end) = (Vec::new(), Bits(0));
    for (item, width) in own().map_while(|item| Some((item, item.width?))) {
        fields.push((field_name(&items[place].name, &item.name), end.0..(end + width).0));
        end = end + width;
    }
    let length = (fields.len() == own().count()).then(|| end.bytes_up());
    diagram(header, fields.into_iter().filter(|(_, bits)| !bits.is_empty()), end.bytes_up(), length)
}

/// `size` is the header's fixed size, and `length` its whole length if that does not vary.
fn diagram<'a>(
    protocol: &str,
    fields: impl Iterator<Item = (&'a str, Range<u32>)>,
    size: Bytes,
    length: Option<Bytes>,
) -> Result<String, String> {
    if size.bits() > LARGEST {
        return Err(format!(
            "{protocol} is above the limit of {} bytes for a drawing",
            LARGEST.bytes_up()
        ));
    }
    let (mut rows, mut legend): (Vec<Vec<Cell>>, Vec<String>) = Default::default();
    for (field, (name, bits)) in fields.enumerate() {
        let parts = (bits.start / ROW..bits.end.div_ceil(ROW))
            .map(|row| (row, bits.end.min((row + 1) * ROW) - bits.start.max(row * ROW)));
        let parts: Vec<_> = parts.collect();
        // The name goes in the middle one of the widest parts.
        let widest = parts.iter().map(|(_, width)| *width).max().unwrap_or(1);
        let roomy: Vec<_> = parts.iter().filter(|(_, width)| *width == widest).collect();
        let (named, room) = (roomy[(roomy.len() - 1) / 2].0, 2 * widest as usize - 1);
        for &(row, width) in &parts {
            let label = match name.len() {
                _ if row != named => String::new(),
                length if length <= room => name.to_owned(),
                _ => {
                    let short = abbreviation(name, room);
                    legend.push(format!("{short} (bit {}): {name}\n", bits.start));
                    short
                }
            };
            rows.resize_with(rows.len().max(row as usize + 1), Vec::new);
            rows[row as usize].push(Cell { field, width, label });
        }
    }
    let mut text = format!(
        "{}\n{}\n",
        scale(|bit| (bit % 10 == 0).then_some(bit / 10)),
        scale(|bit| Some(bit % 10))
    );
    if length != Some(size) {
        let label = length.map_or("options, of varying length".to_owned(), |length| {
            format!("{} more bytes", length - size)
        });
        rows.push(vec![Cell { field: usize::MAX, width: ROW, label }]);
    }
    let mut above: &[Cell] = &[];
    for row in &rows {
        text += &rule(above, row);
        text.extend(
            row.iter().map(|cell| format!("|{:^1$}", cell.label, 2 * cell.width as usize - 1)),
        );
        (text, above) = (text + "|\n", row);
    }
    text += &rule(above, &[]);
    Ok(if legend.is_empty() { text } else { text + "\n" + &legend.concat() })
}

/// The start of a name, or in one or two letters the start of its last word.
fn abbreviation(name: &str, room: usize) -> String {
    let last = name.rsplit(['_', '-']).find(|word| !word.is_empty()).unwrap_or(name);
    format!("{:.room$}", if room < 3 { last } else { name }).to_uppercase()
}

fn scale(digit: fn(u32) -> Option<u32>) -> String {
    (0..ROW).map(|bit| digit(bit).map_or("  ".to_owned(), |digit| format!(" {digit}"))).collect()
}

/// The line between two rows, which is open where one field lies on both sides.
fn rule(above: &[Cell], below: &[Cell]) -> String {
    let owners = |row: &[Cell]| -> Vec<usize> {
        row.iter().flat_map(|cell| vec![cell.field; cell.width as usize]).collect()
    };
    let (above, below) = (owners(above), owners(below));
    let width = above.len().max(below.len());
    let open = |bit: usize| bit < width && above.get(bit) == below.get(bit);
    let line = (0..width).map(|bit| match (open(bit), open(bit + 1)) {
        (true, true) => "  ",
        (true, false) => " +",
        (false, _) => "-+",
    });
    format!("+{}\n", line.collect::<String>())
}
