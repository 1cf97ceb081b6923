//! Writes whole results as JSON, byte for byte as [`Parsed`](p3_tables::Parsed) serialises, but
//! from templates and with no allocation.
//!
//! All the text between two values is one prepared piece. For an Ethernet header in `l2`:
//!
//! ```text
//! {"layer":"l2","header":"ethernet","offset":   0
//! ,"length":                                    14
//! ,"registers":{"type":"0x                      800
//! ","src_mac":"0x                               20000000001
//! "}}
//! ```

use p3_capture::Packet;
use p3_engine::{PacketResult, Parser, RegisterHandle};
use p3_tables::{Bits, Status};

use crate::lines::Piece;
use crate::{Scope, digits};

/// The templates for one parser's results.
#[derive(Debug)]
pub struct WholeJson {
    /// By the status's number.
    statuses: Vec<Piece>,
    reasons: Vec<Piece>,
    /// By the next header's id, with 0 for none.
    next_headers: Vec<Piece>,
    layers: Vec<Layer>,
}

#[derive(Debug)]
struct Layer {
    /// For each head, what stands before the offset.
    heads: Vec<Piece>,
    registers: Vec<(Piece, RegisterHandle)>,
    end: Piece,
}

impl WholeJson {
    /// Templates that leave out the secret registers if `scope` may not see them.
    pub fn new(parser: &Parser, scope: Scope) -> Self {
        let (release, manifest) = (parser.release(), parser.release().manifest());
        let layer = |((name, _), layer): (&(String, _), &std::sync::Arc<p3_tables::Layer>)| {
            let head = |head: &p3_tables::model::Head| {
                Piece::new(&format!(r#"{{"layer":"{name}","header":"{}","offset":"#, head.protocol))
            };
            let (mut registers, mut before) = (Vec::new(), r#","registers":{"#);
            for (_, register) in layer.tables().registers() {
                let is_secret = manifest.secrets.contains(&(name.clone(), register.name.clone()));
                if let Some(handle) = parser.register(name, &register.name)
                    && !(is_secret && scope == Scope::Watching)
                {
                    let lead = format!(r#"{before}"{}":"0x"#, register.name);
                    registers.push((Piece::new(&lead), handle));
                    before = r#"","#;
                }
            }
            let end = if registers.is_empty() { r#","registers":{}}"# } else { r#""}}"# };
            let heads = layer.tables().heads.iter().map(head).collect();
            Layer { heads, registers, end: Piece::new(end) }
        };
        let next_headers = manifest.protocols.iter().map(|name| format!(r#""{name}""#));
        Self {
            statuses: (Status::ALL.iter())
                .map(|status| Piece::new(&format!(r#","status":"{status}""#)))
                .collect(),
            reasons: (release.reasons().iter())
                .map(|reason| Piece::new(&format!(r#","reason":"{reason}""#)))
                .collect(),
            next_headers: (["null".to_owned()].into_iter().chain(next_headers))
                .map(|name| Piece::new(&format!(r#","next_header":{name},"layers":["#)))
                .collect(),
            layers: manifest.layers.iter().zip(release.layers()).map(layer).collect(),
        }
    }

    /// Appends the object for the packet with this `number`, less its closing brace, so that the
    /// caller may add to it.
    pub fn open(&self, line: &mut Vec<u8>, number: u64, result: PacketResult<'_>) {
        line.extend_from_slice(br#"{"packet":"#);
        digits::decimal(line, number);
        self.statuses[usize::from(result.status().number())].write(line);
        if let Some(reason) = result.reason() {
            self.reasons[reason].write(line);
        }
        line.extend_from_slice(br#","offset":"#);
        digits::decimal(line, result.offset().0.into());
        self.next_headers[result.next_header().map_or(0, |id| id.get().into())].write(line);
        let mut layers = result.layers().peekable();
        while let Some(recorded) = layers.next() {
            let layer = &self.layers[recorded.place()];
            layer.heads[recorded.head().get()].write(line);
            digits::decimal(line, recorded.offset().0.into());
            line.extend_from_slice(br#","length":"#);
            let end = layers.peek().map_or(result.offset(), |next| next.offset());
            digits::decimal(line, (end - recorded.offset()).0.into());
            for &(ref lead, handle) in &layer.registers {
                lead.write(line);
                register(line, result, handle);
            }
            layer.end.write(line);
            if layers.peek().is_some() {
                line.push(b',');
            }
        }
        line.push(b']');
    }

    /// Adds the time and the length of `packet` to an open object.
    pub fn add_arrival(line: &mut Vec<u8>, packet: &Packet<'_>) {
        line.extend_from_slice(br#","time":"#);
        match packet.time {
            Some(time) => digits::time(line, time),
            None => line.extend_from_slice(b"null"),
        }
        line.extend_from_slice(br#","length":"#);
        digits::decimal(line, packet.length.into());
    }
}

#[inline]
fn register(line: &mut Vec<u8>, result: PacketResult<'_>, handle: RegisterHandle) {
    if handle.width() <= Bits(64) {
        digits::hex(line, &[result.read(handle)], 1);
    } else if handle.width() <= Bits(128) {
        let value = result.read_u128(handle);
        digits::hex(line, &[value as u64, (value >> 64) as u64], 1);
    } else {
        digits::hex(line, result.value(handle).unwrap_or_default().words(), 1);
    }
}
