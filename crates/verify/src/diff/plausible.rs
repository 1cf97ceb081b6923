//! Fills in the fields that Wireshark insists on, so that it shows a packet from the solver as far
//! as the parse went.
//!
//! For example, if neither release reads IPv4's version, the solver leaves it 0 and Wireshark stops
//! there. This sets it to 4. A spec cannot mark such fields, so headers are known by their usual
//! names.
//!
//! Invariant: only bits that the solver gave no value are set, so the packet still shows its
//! difference.

use p3_tables::{Bits, Parsed};

use crate::search::Witness;

enum FieldValue {
    Fixed(u16),
    /// The number of bytes from the header's start to the packet's end, less this many.
    RestLess(u64),
}

/// Each header's name, and a field's offset, width and value.
const FIELDS: [(&str, Bits, Bits, FieldValue); 5] = [
    ("ipv4", Bits(0), Bits(4), FieldValue::Fixed(4)),
    ("ipv4", Bits(16), Bits(16), FieldValue::RestLess(0)),
    ("ipv6", Bits(0), Bits(4), FieldValue::Fixed(6)),
    ("ipv6", Bits(32), Bits(16), FieldValue::RestLess(40)),
    ("udp", Bits(32), Bits(16), FieldValue::RestLess(0)),
];

/// Sets the [`FIELDS`] of each header in `parsed`, including the pending one, unless the answer
/// depends on them.
pub(super) fn fill(witness: &mut Witness, parsed: &Parsed) {
    let recorded = parsed.layers.iter().map(|layer| (&layer.header, layer.offset));
    for (header, start) in recorded.chain(parsed.next_header.iter().zip([parsed.offset])) {
        let rest = witness.length.saturating_sub(start.0.into());
        for (_, offset, width, value) in
            FIELDS.iter().filter(|(name, ..)| header.eq_ignore_ascii_case(name))
        {
            let value = match *value {
                FieldValue::Fixed(value) => value,
                FieldValue::RestLess(less) => u16::try_from(rest.saturating_sub(less)).unwrap_or(0),
            };
            witness.suggest(start.bits() + *offset, *width, value.into());
        }
    }
}
