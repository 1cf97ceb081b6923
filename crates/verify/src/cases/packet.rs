//! Reads a case's packet: plain hex, or a dump as a tool prints it.
//!
//! ```text
//! 0200 0000 0002 02:00:00:00:00:01 0800                             plain
//! 0000   02 00 00 00 00 02 02 00 00 00 00 01 08 00 45 00   ......   Wireshark, tshark -x
//! 0x0000:  0200 0000 0002 0200 0000 0001 0800 4500                  tcpdump -xx
//! ```
//!
//! A dump's offsets look like bytes, so the form is decided once, from the first two lines. After
//! that each line's offset must be the number of bytes before it, which also finds a lost line.

use crate::LONGEST_WITNESS;

/// What is wrong, and at which of the packet's lines.
pub(super) type Fault = (usize, String);

pub(super) fn read(lines: &[&str]) -> Result<Vec<u8>, Fault> {
    let (is_dump, mut packet) = (is_dump(lines), Vec::new());
    for (place, line) in lines.iter().enumerate() {
        let read = if is_dump { dumped(line, packet.len()) } else { plain(line) };
        packet.extend(read.map_err(|why| (place, why))?);
        if packet.len() > LONGEST_WITNESS.get() {
            let why = format!("the packet is longer than the limit of {LONGEST_WITNESS} bytes");
            return Err((place, why));
        }
    }
    Ok(packet)
}

/// Whether `line` belongs to the packet above it. A dump's text column may have a `=` too.
pub(super) fn continues(line: &str) -> bool {
    !line.contains('=') || offset(line).is_some_and(|(_, rest)| !rest.trim_start().starts_with('='))
}

/// The offset that a line of a dump starts with, and the rest of the line.
fn offset(line: &str) -> Option<(usize, &str)> {
    let (word, rest) = line.split_at(line.find(char::is_whitespace).unwrap_or(line.len()));
    let digits = word.strip_prefix("0x").unwrap_or(word);
    let digits = digits.strip_suffix(':').unwrap_or(digits);
    let is_offset =
        (4..=8).contains(&digits.len()) && digits.bytes().all(|c| c.is_ascii_hexdigit());
    Some((usize::from_str_radix(digits, 16).ok().filter(|_| is_offset)?, rest))
}

/// A dump starts with the offset 0. So may plain hex, but then that word is not set apart from the
/// single bytes after it, and the next line does not start with their number.
fn is_dump(lines: &[&str]) -> bool {
    let Some((line, (0, rest))) = lines.first().and_then(|line| Some((line, offset(line)?))) else {
        return false;
    };
    let is_marked = line[..line.len() - rest.len()].contains(['x', ':']);
    let has_single_bytes = rest.split_whitespace().next().is_some_and(|word| word.len() == 2);
    let next_offset = lines.get(1).and_then(|next| offset(next)).map(|(offset, _)| offset);
    let counts_on = dumped(line, 0).is_ok_and(|bytes| Some(bytes.len()) == next_offset);
    is_marked || has_single_bytes && (rest.starts_with("  ") || counts_on)
}

/// The bytes of a dump's line, which must start at `expected`. Two spaces end them, but for those in
/// the middle of a line of single bytes.
fn dumped(line: &str, expected: usize) -> Result<Vec<u8>, String> {
    let Some((_, rest)) = offset(line).filter(|(offset, _)| *offset == expected) else {
        return Err(format!("this line of the dump should start with the offset {expected:04x}"));
    };
    const HALF_A_LINE: usize = "00 11 22 33 44 55 66 77".len();
    let mut columns = rest.trim_start().split("  ");
    let first = columns.next().unwrap_or_default();
    let second = columns.next().filter(|next| first.len() == HALF_A_LINE && !next.starts_with(' '));
    Ok([plain(first)?, plain(second.unwrap_or_default())?].concat())
}

fn plain(text: &str) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    for group in text.split(|c: char| c.is_whitespace() || c == ':') {
        let digits =
            group.chars().map(|c| c.to_digit(16).ok_or(format!("{c:?} is not a hex digit")));
        let digits = digits.collect::<Result<Vec<u32>, _>>()?;
        let (pairs, []) = digits.as_chunks() else {
            return Err(format!("`{group:.20}` has an odd number of hex digits"));
        };
        bytes.extend(pairs.iter().map(|[high, low]| (high << 4 | low) as u8));
    }
    Ok(bytes)
}
