//! Asks for the values that Wireshark insists on, so that it shows a packet from the solver as far
//! as the parse went.
//!
//! For example, the solver would leave IPv4's total length 0, or its version 0 if no release reads
//! that, and Wireshark would stop there. A spec cannot mark such fields, so headers are known by
//! their usual names.
//!
//! Invariant: these are only wishes. The solver grants those that leave the answer true.

use p3_logic::{Bit, Inputs};
use p3_tables::Bits;
use p3_tables::model::{Segment, Source};

use crate::pipeline::{LayerInputs, Parse, Pass, Taking};
use crate::search::Search;

enum FieldValue {
    Fixed(u16),
    /// The number of bytes from the header's start to the packet's end, less this many.
    RestLess(u64),
}

/// A header's name, and a field's offset, width and value.
type Field = (&'static str, Bits, Bits, FieldValue);

const FIELDS: [Field; 5] = [
    ("ipv4", Bits(0), Bits(4), FieldValue::Fixed(4)),
    ("ipv4", Bits(16), Bits(16), FieldValue::RestLess(0)),
    ("ipv6", Bits(0), Bits(4), FieldValue::Fixed(6)),
    ("ipv6", Bits(32), Bits(16), FieldValue::RestLess(40)),
    ("udp", Bits(32), Bits(16), FieldValue::RestLess(0)),
];

/// For each of the [`FIELDS`] in the packet that the solver last found, the bits that give it its
/// value.
pub(crate) fn wishes(search: &mut Search, parses: &[&Parse<'_>]) -> Vec<Vec<Bit>> {
    let mut fields = Vec::new();
    for pass in parses.iter().flat_map(|parse| &parse.passes) {
        for taking in pass.heads.iter().filter(|taking| search.solver.holds(taking.entered)) {
            let known =
                FIELDS.iter().filter(|(name, ..)| taking.head.protocol.eq_ignore_ascii_case(name));
            fields
                .extend(known.map(|field| (pass, taking, search.solver.number(&pass.rest), field)));
        }
    }
    let wish = |(pass, taking, rest, &(_, offset, width, ref value)): (
        &Pass<'_>,
        &Taking<'_>,
        u64,
        &Field,
    )| {
        let value = match *value {
            FieldValue::Fixed(value) => value,
            FieldValue::RestLess(less) => u16::try_from(rest.saturating_sub(less)).unwrap_or(0),
        };
        let (circuit, reader) =
            search.reader(pass.window, taking.entered, taking.head.size(), &pass.room);
        let word = LayerInputs(reader, &[])
            .read(circuit, Segment { source: Source::Packet, offset, width });
        (0..).zip(word).map(|(place, bit)| bit.is(value >> place & 1 == 1)).collect()
    };
    fields.into_iter().map(wish).collect()
}
