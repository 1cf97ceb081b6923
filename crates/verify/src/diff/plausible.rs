//! Fills in what a dissector insists on, such as IP's version, so that Wireshark shows a witness as
//! far as the parse went. A spec has no word for these, so headers are known by their usual names.

use p3_tables::{Bits, Parsed};

use crate::search::Witness;

enum Value {
    Fixed(u16),
    /// The bytes from the header's start to the packet's end, less these.
    RestLess(u64),
}

/// Each header's name, and a field's offset, width and value.
const FIELDS: [(&str, Bits, Bits, Value); 5] = [
    ("ipv4", Bits(0), Bits(4), Value::Fixed(4)),
    ("ipv4", Bits(16), Bits(16), Value::RestLess(0)),
    ("ipv6", Bits(0), Bits(4), Value::Fixed(6)),
    ("ipv6", Bits(32), Bits(16), Value::RestLess(40)),
    ("udp", Bits(32), Bits(16), Value::RestLess(0)),
];

/// Sets those fields of the headers in `parsed` on which nothing that was asked depends.
pub(super) fn fill(witness: &mut Witness, parsed: &Parsed) {
    let recorded = parsed.layers.iter().map(|layer| (&layer.header, layer.offset));
    for (header, start) in recorded.chain(parsed.next_header.iter().zip([parsed.offset])) {
        let rest = witness.length.saturating_sub(start.0.into());
        for (_, offset, width, value) in
            FIELDS.iter().filter(|(name, ..)| header.eq_ignore_ascii_case(name))
        {
            let value = match *value {
                Value::Fixed(value) => value,
                Value::RestLess(less) => u16::try_from(rest.saturating_sub(less)).unwrap_or(0),
            };
            witness.suggest(start.bits() + *offset, *width, value.into());
        }
    }
}
