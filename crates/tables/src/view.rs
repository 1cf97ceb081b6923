//! Results in a P4 program's own names.
//!
//! A P4 parser's layers mean nothing to its author, so its release has a *view*. That lists the *items* of
//! a result, and says which of them each head writes. A packet's result is then the writes of its recorded
//! layers, in order, of which the last to an item counts.
//!
//! For `packet.extract(hdr.udp); meta.port = 53;`, one head writes 1 to the header `udp`, bits 0 to 15 of
//! its bytes to the field `udp.sport`, and so on, and 53 to the value `meta.port`.
//!
//! Like the [model](crate::model), these types are closed: their fields are their encoding in format 4.

use std::collections::HashSet;
use std::sync::Arc;

use serde::ser::SerializeMap;
use serde::{Deserialize, Serialize, Serializer};

use crate::model::{HeadIndex, Segment, Source};
use crate::validate::{self, require};
use crate::{Bits, Bytes, Format, Layer, Parsed, ParsedLayer, RegisterValue, Release, Status};

/// What a result has for a value that comes from a checksum.
pub const NOT_COMPUTED: &str = "not computed";

/// How a release's layers give a P4 result.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    /// The name of the parameter that holds the headers; empty if there is none.
    pub parameter: String,
    /// In the order of results. A header's fields follow it.
    pub items: Vec<Item>,
    /// In order of layer and head. A head that writes nothing is left out.
    pub heads: Vec<HeadWrites>,
}

/// Something that a result may have.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    /// Such as `vlan[0]`, `vlan[0].id` or `meta.port`.
    pub name: String,
    /// What it is.
    pub kind: ItemKind,
    /// `None` for a `varbit`.
    pub width: Option<Bits>,
    /// How `--fields` shows it.
    pub format: Format,
    /// The names of its values, from 0, if it is an enum or an error.
    pub members: Vec<String>,
}

/// What an [`Item`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ItemKind {
    /// A header, which a result has while it is valid.
    Header,
    /// A field of the nearest header before it.
    Field,
    /// Anything else that the parser gives.
    Value,
}

/// A place in [`View::items`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ItemId(pub u32);

/// What one head writes whenever its layer is recorded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HeadWrites {
    /// The layer's place in the pipeline.
    pub layer: usize,
    /// The head.
    pub head: HeadIndex,
    /// In order of item.
    pub writes: Vec<(ItemId, Held)>,
}

/// What an item holds after a write.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Held {
    /// Nothing: the result does not have it.
    Nothing,
    /// A number in 64-bit words, the least significant first.
    Constant(Vec<u64>),
    /// Bits within the head's fixed size.
    Packet(Segment),
    /// The layer's register of this name.
    Register(String),
    /// The bytes from this bit of the layer on: so many, or all to the layer's end.
    Bytes(Bits, Option<Bytes>),
    /// So many low bits of the packet's length.
    Length(Bits),
    /// See [`NOT_COMPUTED`].
    NotComputed,
}

impl View {
    /// The item with this id.
    pub fn item(&self, id: ItemId) -> &Item {
        &self.items[id.0 as usize]
    }

    /// The item called `name`. A header or a field may have the headers parameter before it.
    pub fn find(&self, name: &str) -> Option<ItemId> {
        let place = |name: &str| self.items.iter().position(|item| item.name == name);
        let bare = || name.strip_prefix(&self.parameter)?.strip_prefix('.');
        place(name).or_else(|| place(bare()?)).map(|place| ItemId(place as u32))
    }

    /// What a head writes.
    pub fn writes(&self, layer: usize, head: HeadIndex) -> &[(ItemId, Held)] {
        let place = self.heads.binary_search_by_key(&(layer, head), |own| (own.layer, own.head));
        place.map_or(&[], |place| &self.heads[place].writes)
    }

    /// Every write to `item`, in the order of the pipeline.
    pub fn writes_to(&self, item: ItemId) -> impl Iterator<Item = (usize, HeadIndex, &Held)> {
        self.heads.iter().filter_map(move |HeadWrites { layer, head, writes }| {
            let place = writes.binary_search_by_key(&item, |write| write.0).ok()?;
            Some((*layer, *head, &writes[place].1))
        })
    }

    pub(crate) fn check(&self, layers: &[Arc<Layer>]) -> validate::Checked {
        let is_path = |name: &str| {
            name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
                && name.bytes().all(|c| c.is_ascii_alphanumeric() || b"_.[]".contains(&c))
        };
        require(
            self.parameter.is_empty() || is_path(&self.parameter),
            "the view's parameter is not a name",
        )?;
        let (mut names, mut header) = (HashSet::new(), None);
        for Item { name, kind, width, format, members } in &self.items {
            require(
                is_path(name) && names.insert(name),
                "an item's name is no path, or is used twice",
            )?;
            require(members.iter().all(|member| is_path(member)), "a member is not a name")?;
            require(
                format.width().is_none_or(|own| Some(own) == *width),
                "an item's format has another width",
            )?;
            require(width.is_none_or(|width| width <= WIDEST), "an item is too wide")?;
            let is_within = |header: &String| {
                name.strip_prefix(header).is_some_and(|rest| rest.starts_with('.'))
            };
            require(
                *kind != ItemKind::Field || header.is_some_and(is_within),
                "a field does not follow its header",
            )?;
            header = if *kind == ItemKind::Header { Some(name) } else { header };
        }
        require(
            self.heads.is_sorted_by(|a, b| (a.layer, a.head) < (b.layer, b.head)),
            "the view's heads are not in order",
        )?;
        for HeadWrites { layer, head, writes } in &self.heads {
            let tables = layers
                .get(*layer)
                .map(|layer| layer.tables())
                .filter(|tables| head.get() < tables.heads.len());
            let tables = tables.ok_or_else(|| {
                crate::InvalidTables::new("the view has a head that no layer has")
            })?;
            let size = tables.heads[head.get()].size().bits();
            let fits = |(id, held): &(ItemId, Held)| {
                let Some(item) = self.items.get(id.0 as usize) else { return false };
                let holds = |width: Bits| width <= item.width.unwrap_or_default();
                match held {
                    Held::Nothing | Held::NotComputed => true,
                    Held::Constant(words) => {
                        words.last() != Some(&0)
                            && holds(RegisterValue::from_words(words.iter().copied()).width())
                    }
                    Held::Packet(bits) => {
                        bits.source == Source::Packet
                            && bits.width.0 > 0
                            && bits.end() <= size
                            && holds(bits.width)
                    }
                    Held::Register(name) => tables
                        .registers()
                        .any(|(_, own)| own.name == *name && holds(own.bits.width)),
                    Held::Bytes(offset, count) => {
                        item.width.is_none() && *offset + count.unwrap_or_default().bits() <= size
                    }
                    Held::Length(width) => holds(*width),
                }
            };
            require(
                writes.is_sorted_by(|a, b| a.0 < b.0) && writes.iter().all(fits),
                "the view has a write that does not suit its item or its head",
            )?;
        }
        Ok(())
    }
}

const WIDEST: Bits = Bits(1 << 16);

/// Names with their values as text.
pub type Named = Vec<(String, String)>;

/// One packet's result, in P4's names. A number is `0x` and hex digits, a `varbit` is its bytes in hex, and
/// a member of an enum is its name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Viewed {
    /// How the parse ended.
    pub status: Status,
    /// The parser's error.
    pub error: String,
    /// The first byte that the parser has not consumed.
    pub offset: Bytes,
    /// The valid headers, each with its fields by their whole paths.
    pub headers: Vec<(String, Named)>,
    /// What the parser wrote to its other parameters.
    pub values: Named,
}

impl Viewed {
    /// A result with no headers or values yet.
    pub fn new(status: Status, error: &str, offset: Bytes) -> Self {
        Self { status, error: error.to_owned(), offset, headers: Vec::new(), values: Vec::new() }
    }

    /// Adds a valid header.
    pub fn add_header(&mut self, name: &str) {
        self.headers.push((name.to_owned(), Vec::new()));
    }

    /// Adds a field, by its whole path, to the last header. It does nothing if that is another.
    pub fn add_field(&mut self, path: &str, text: String) {
        let own = self.headers.last_mut().filter(|(header, _)| field_name(header, path) != path);
        own.into_iter().for_each(|(_, fields)| fields.push((path.to_owned(), text.clone())));
    }

    /// Each field and value, by its whole path.
    pub fn paths(&self) -> impl Iterator<Item = (&str, &str)> {
        let all = self.headers.iter().flat_map(|(_, fields)| fields).chain(&self.values);
        all.map(|(path, text)| (path.as_str(), text.as_str()))
    }

    /// The field or the value with this path.
    pub fn get(&self, path: &str) -> Option<&str> {
        self.paths().find(|(own, _)| *own == path).map(|(_, text)| text)
    }

    /// Whether this header is valid.
    pub fn has(&self, header: &str) -> bool {
        self.headers.iter().any(|(name, _)| name == header)
    }
}

/// A result with no layers.
impl From<Viewed> for Parsed {
    fn from(view: Viewed) -> Self {
        let bare = Self::new(view.status, view.offset, None);
        Self { view: Some(view.into()), ..bare }
    }
}

/// A field's `path`, less the name of its `header`.
pub fn field_name<'a>(header: &str, path: &'a str) -> &'a str {
    path.strip_prefix(header).and_then(|rest| rest.strip_prefix('.')).unwrap_or(path)
}

impl Serialize for Viewed {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        /// Pairs as an object.
        struct Object<I>(I);
        impl<K: Serialize, V: Serialize, I: Iterator<Item = (K, V)> + Clone> Serialize for Object<I> {
            fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.collect_map(self.0.clone())
            }
        }
        fn header((name, fields): &(String, Named)) -> (&String, impl Serialize) {
            (name, Object(fields.iter().map(move |(path, text)| (field_name(name, path), text))))
        }
        let mut map = to.serialize_map(None)?;
        map.serialize_entry("status", &self.status)?;
        map.serialize_entry("error", &self.error)?;
        map.serialize_entry("offset", &self.offset)?;
        map.serialize_entry("headers", &Object(self.headers.iter().map(header)))?;
        map.serialize_entry(
            "values",
            &Object(self.values.iter().map(|(path, text)| (path, text))),
        )?;
        map.end()
    }
}

/// The P4 error of a parse that ended so. `BeyondWindow` has no name in P4, and keeps its own.
pub fn error_name(status: Status, reason: Option<&str>) -> &str {
    match status {
        Status::Ok => "NoError",
        Status::Truncated => "PacketTooShort",
        other => reason.unwrap_or(other.name()),
    }
}

impl Release {
    /// How its layers give a P4 result, if it was made from P4.
    #[doc(hidden)]
    pub fn view(&self) -> Option<&View> {
        self.annex().view.as_ref()
    }

    /// `parsed` with its [view](Parsed::view), if the release has one. It is the result for `packet`, which
    /// was `length` bytes long on the wire.
    #[doc(hidden)]
    pub fn with_view(&self, mut parsed: Parsed, packet: &[u8], length: u32) -> Parsed {
        let Some(view) = self.view() else { return parsed };
        let mut last = vec![None; view.items.len()];
        let mut from = 0;
        for recorded in &parsed.layers {
            let Some((layer, head)) =
                self.header_id(&recorded.header).and_then(|id| self.taker(id, from))
            else {
                break;
            };
            view.writes(layer, head)
                .iter()
                .for_each(|(id, held)| last[id.0 as usize] = Some((held, recorded)));
            from = layer + 1;
        }
        let mut viewed = Viewed::new(
            parsed.status,
            error_name(parsed.status, parsed.reason.as_deref()),
            parsed.offset,
        );
        for (item, last) in view.items.iter().zip(last) {
            let Some(text) =
                last.and_then(|(held, layer)| text(item, held, layer, (packet, length)))
            else {
                continue;
            };
            match item.kind {
                ItemKind::Header => viewed.add_header(&item.name),
                ItemKind::Field => viewed.add_field(&item.name, text),
                ItemKind::Value => viewed.values.push((item.name.clone(), text)),
            }
        }
        parsed.view = Some(viewed.into());
        parsed
    }
}

fn text(
    item: &Item,
    held: &Held,
    layer: &ParsedLayer,
    (packet, length): (&[u8], u32),
) -> Option<String> {
    let packet = packet.get(layer.offset.get()..).unwrap_or_default();
    let value = match held {
        Held::Nothing => return None,
        Held::NotComputed => return Some(NOT_COMPUTED.to_owned()),
        &Held::Bytes(offset, count) => {
            let count =
                count.unwrap_or(layer.length - Bytes(offset.0 / 8)).min(Bytes(packet.len() as u32));
            let bytes = (0..count.0).map(|nth| word(packet, offset + Bytes(nth).bits(), Bits(8)));
            return Some(bytes.map(|byte| format!("{byte:02x}")).collect());
        }
        Held::Constant(_) if item.width.is_none() => return Some(String::new()),
        Held::Constant(words) => RegisterValue::from_words(words.iter().copied()),
        Held::Register(name) => layer.register(name)?.clone(),
        Held::Length(width) => (u64::from(length) & width.mask()).into(),
        Held::Packet(bits) => RegisterValue::from_words((0..bits.width.0).step_by(64).map(|low| {
            let part = bits.slice(Bits(low), (bits.width - Bits(low)).min(Bits(64)));
            word(packet, part.offset, part.width)
        })),
    };
    let member = value.to_u128().and_then(|place| item.members.get(usize::try_from(place).ok()?));
    Some(member.map_or_else(|| value.to_string(), Clone::clone))
}

/// At most 64 bits of `packet`, with zeros past its end.
fn word(packet: &[u8], offset: Bits, width: Bits) -> u64 {
    let end = (offset + width).bytes_up();
    let bytes = (offset.get() / 8..end.get()).map(|at| packet.get(at).copied().unwrap_or(0));
    let whole = bytes.fold(0, |whole: u128, byte| whole << 8 | u128::from(byte));
    (whole >> (end.bits() - offset - width).0) as u64 & width.mask()
}
