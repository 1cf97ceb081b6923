//! Where an XDP program leaves a packet's result: one C structure, with a member for each layer.
//!
//! Only the start of it is cleared for each packet. That has a byte for each layer, which says which
//! head recorded it, if any. A layer's own members mean nothing unless its byte is set.
//!
//! A reason and a next header are given as numbers made from their names. So a new `reject` or a new
//! port changes no number, and the layout stays as it is.

use std::collections::HashMap;
use std::sync::Arc;

use p3_tables::{Bits, Bytes, Digest, Parsed, ParsedLayer, RegisterValue, Release, Status};

use crate::Unfit;

/// The offsets of the members that every result starts with, each of 32 bits.
pub(crate) const STATUS: i16 = 0;
pub(crate) const REASON: i16 = 4;
pub(crate) const NEXT_HEADER: i16 = 8;
pub(crate) const OFFSET: i16 = 12;
/// Which call of `device parse` this is the result of.
pub(crate) const PROBE: i16 = 16;
/// Where the layers' bytes start.
pub(crate) const HEADS: i16 = 24;

/// The most that the kernel gives a map's value on each CPU, less a little.
pub(crate) const LARGEST_VALUE: usize = 32_000;

/// A register in the result: an integer, or if it is wider than 64 bits, an array of them.
#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub name: String,
    pub width: Bits,
    pub offset: usize,
    /// The size of the integer.
    pub bytes: u8,
    pub count: usize,
}

/// A layer in the result. It starts with the layer's offset and length, of 32 bits each.
#[derive(Clone, Debug)]
pub(crate) struct LayerLayout {
    pub name: String,
    pub offset: usize,
    pub heads: Vec<String>,
    pub registers: Vec<Member>,
}

/// The layout of one release's results.
#[derive(Clone, Debug)]
pub struct Layout {
    pub(crate) release: Arc<Release>,
    pub(crate) layers: Vec<LayerLayout>,
    pub(crate) size: usize,
    /// The reasons and the protocols, by their numbers.
    names: HashMap<u32, String>,
}

/// The number that stands for a reason or a protocol. It is never 0, and fits any instruction.
pub(crate) fn number_of(name: &str) -> i32 {
    let [a, b, c, d, ..] = Digest::of(name.as_bytes()).0;
    (i32::from_le_bytes([a, b, c, d]) & i32::MAX).max(1)
}

impl Layout {
    pub fn new(release: &Arc<Release>) -> Result<Self, Unfit> {
        let manifest = release.manifest();
        let mut size = HEADS as usize + manifest.layers.len().next_multiple_of(8);
        let mut layers = Vec::new();
        for ((name, _), layer) in manifest.layers.iter().zip(release.layers()) {
            let (tables, offset) = (layer.tables(), size);
            if tables.heads.len() > u8::MAX.into() {
                return Err(Unfit::TooManyHeads(name.clone()));
            }
            size += 8;
            let registers = tables.registers().map(|(_, register)| {
                let (name, width) = (register.name.clone(), register.bits.width);
                let bytes = width.bytes_up().get().next_power_of_two().min(8);
                let (offset, count) = (size.next_multiple_of(bytes), width.get().div_ceil(64));
                size = offset + bytes * count;
                Member { name, width, offset, bytes: bytes as u8, count }
            });
            let heads = tables.heads.iter().map(|head| head.protocol.clone()).collect();
            layers.push(LayerLayout {
                name: name.clone(),
                offset,
                heads,
                registers: registers.collect(),
            });
            size = size.next_multiple_of(8);
        }
        if size > LARGEST_VALUE {
            return Err(Unfit::TooLarge {
                what: "a result needs",
                needed: size,
                limit: LARGEST_VALUE,
            });
        }
        let mut names = HashMap::new();
        for name in manifest.protocols.iter().chain(release.reasons()) {
            if let Some(other) = names.insert(number_of(name) as u32, name.clone())
                && other != *name
            {
                return Err(Unfit::SameNumber(other, name.clone()));
            }
        }
        Ok(Self { release: release.clone(), layers, size, names })
    }

    /// The size of a result.
    pub fn size(&self) -> Bytes {
        Bytes(self.size as u32)
    }

    /// The name of the map that holds results, such as `p3_1c0f5e2a9b77`. It is a hash of all that a
    /// program built for this layout depends on: the layers, their heads and their registers.
    pub fn name(&self) -> String {
        let mut text = String::new();
        for LayerLayout { name, heads, registers, .. } in &self.layers {
            text += &format!("{name}({})", heads.join(","));
            text.extend(
                registers.iter().map(|member| format!("{}:{};", member.name, member.width.0)),
            );
        }
        format!("p3_{:.12}", Digest::of(text.as_bytes()))
    }

    /// Reads a result. `None` if no program for this release could have written it.
    pub fn decode(&self, result: &[u8]) -> Option<Parsed> {
        let number = |offset: usize, bytes: u8| {
            let bytes = result.get(offset..offset + usize::from(bytes))?;
            Some(bytes.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
        };
        let word = |offset: usize| number(offset, 4).map(|word| word as u32);
        let name = |offset: i16| self.names.get(&word(offset as usize)?).cloned();
        let status = Status::from_number(word(STATUS as usize)? as u8)?;
        let mut parsed = Parsed::new(status, Bytes(word(OFFSET as usize)?), name(NEXT_HEADER));
        parsed.reason = name(REASON);
        for (layer, &head) in self.layers.iter().zip(result.get(HEADS as usize..)?) {
            let Some(head) = usize::from(head).checked_sub(1) else { continue };
            let (offset, length) = (Bytes(word(layer.offset)?), Bytes(word(layer.offset + 4)?));
            let mut recorded =
                ParsedLayer::new(&layer.name, layer.heads.get(head)?, offset, length);
            for Member { name, offset, bytes, count, .. } in &layer.registers {
                let words = (0..*count).map(|nth| number(offset + 8 * nth, *bytes));
                let value = RegisterValue::from_words(words.collect::<Option<Vec<_>>>()?);
                recorded.registers.push((name.clone(), value));
            }
            parsed.layers.push(recorded);
        }
        Some(parsed)
    }
}
