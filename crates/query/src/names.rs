//! Says what a name means in one release. `docs/packets.md` lists the forms.
//!
//! Most names mean a list of *places*, and a packet's value is that of the last place that it has.
//! For example, `dport` is the register of that name in `l4` and in `inner_l4`, once for each of
//! their heads, so a tunnelled packet gives its inner port.
//!
//! In a release made from P4 the names are those of its view, and an item's places are the writes to it.

use std::collections::HashSet;

use p3_engine::Datum;
use p3_tables::model::HeadIndex;
use p3_tables::view::{Held, ItemKind, View};
use p3_tables::{Bits, Format, HeadRegister, HeaderField, RegisterValue, Release};

/// Who is asking, which decides what may be named.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Someone who has the packets, and so may see all of them.
    Packets,
    /// Someone who watches a device. Secrets are hidden, and so is all that could hold one: the
    /// packet's bytes and the input registers.
    Watching,
    /// A proof about all packets, which have no number and no time.
    Proof,
}

/// Something that is known of a packet as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fact {
    /// Its place in the input, from 1.
    Number,
    /// When it was captured.
    Time,
    /// Its length on the wire.
    Length,
    /// How its parse ended.
    Status,
    /// Why it was rejected.
    Reason,
    /// The first byte that no layer holds.
    Offset,
    /// The header at that offset.
    NextHeader,
    /// The names of the recorded layers.
    Layers,
    /// The protocols that they took.
    Headers,
    /// A P4 parser's error.
    Error,
}

/// Each fact's name, and what `--list-fields` says of it.
const FACTS: [(Fact, &str, &str); 10] = [
    (Fact::Number, "packet", "its number, from 1"),
    (Fact::Time, "time", "seconds since 1970"),
    (Fact::Length, "length", "bytes on the wire"),
    (Fact::Status, "status", "how the parse ended"),
    (Fact::Reason, "reason", "why it was rejected"),
    (Fact::Error, "error", "the parser's error"),
    (Fact::Offset, "offset", "the first byte that no layer holds"),
    (Fact::NextHeader, "next_header", "the header at that offset"),
    (Fact::Layers, "layers", "the recorded layers"),
    (Fact::Headers, "headers", "the headers that they took"),
];

/// How a value is shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// As a number or as an address.
    pub format: Format,
    /// The width of its field or register.
    pub width: Bits,
}

impl Shape {
    pub(crate) fn plain(width: Bits) -> Self {
        Self { format: Format::default_for(width), width }
    }
}

/// One place where a packet may have a value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    /// The layer's place in the pipeline.
    pub layer: usize,
    /// The head that the layer takes.
    pub head: HeadIndex,
    /// What is there.
    pub datum: Datum,
    /// How that is shown.
    pub shape: Shape,
    /// What a packet that has this place has for a value.
    pub gives: Gives,
}

/// What a [`Place`] gives. Only P4 has any but the first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Gives {
    /// The datum.
    Datum,
    /// This number.
    Constant(RegisterValue),
    /// So many low bits of the packet's length.
    Length(Bits),
    /// No value, whatever earlier places had.
    Nothing,
}

/// What a name means.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Meaning {
    /// A fact.
    Fact(Fact),
    /// An input register.
    Input(String, Bits),
    /// `LAYER.REGISTER`, with a place for each of the layer's heads.
    Register(Vec<Place>),
    /// The last of these that a packet has, in the order of the pipeline.
    Last(Vec<Place>),
}

impl Meaning {
    /// What stands for a name that the release lacks. No packet has it.
    pub const NOTHING: Self = Self::Last(Vec::new());
}

/// The names of one release.
#[derive(Clone, Copy, Debug)]
pub struct Names<'a> {
    /// The release.
    pub release: &'a Release,
    /// The fields of its headers; none if its source is not at hand.
    pub header_fields: &'a [HeaderField],
    /// Who is asking.
    pub scope: Scope,
}

impl Names<'_> {
    /// What it takes for a packet to have `name`, which may also be a layer, an instance or a
    /// protocol.
    pub fn presence(&self, name: &str) -> Option<Meaning> {
        if self.release.view().is_some() {
            return self.value(name);
        }
        let marks = |datum: Datum, is_wanted: &dyn Fn(usize, HeadIndex) -> bool| {
            let heads = self.heads().filter(|&(layer, head)| is_wanted(layer, head));
            let shape = Shape::plain(Bits(0));
            some(heads.map(|(layer, head)| Place {
                layer,
                head,
                datum: datum.clone(),
                shape,
                gives: Gives::Datum,
            }))
        };
        let head = |layer: usize, head: HeadIndex| {
            &self.release.layers()[layer].tables().heads[head.get()]
        };
        let (within, inner) = self.split(name);
        let may_hold = |layer| within.is_none_or(|own| own == layer);
        let declares = |layer, index| {
            may_hold(layer) && head(layer, index).pins().any(|pin| pin.name == inner)
        };
        let first = self.heads().find(|&(layer, index)| declares(layer, index)).map(|at| at.0);
        let instances =
            marks(Datum::Nothing, &|at, index| Some(at) == first && declares(at, index));
        let protocols =
            marks(Datum::Nothing, &|at, index| may_hold(at) && head(at, index).protocol == inner);
        let layer = self.layer(name);
        let found = marks(Datum::Recorded, &|at, _| Some(at) == layer)
            .or(self.prefer(instances, protocols));
        found.map(Meaning::Last).or_else(|| self.value(name))
    }

    /// Every `LAYER.REGISTER` that may be named, in the order of the pipeline. In P4 none may.
    pub fn registers(&self) -> Vec<String> {
        if self.release.view().is_some() {
            return Vec::new();
        }
        let layers = self.release.manifest().layers.iter().zip(self.release.layers()).enumerate();
        let mut names = Vec::new();
        for (place, ((layer, _), tables)) in layers {
            let registers = tables.tables().registers().map(|(_, register)| &register.name);
            let open = registers.filter(|name| !self.is_hidden(place, name));
            names.extend(open.map(|name| format!("{layer}.{name}")));
        }
        names
    }

    /// Every name of a value with a few words on it, the shortest forms first.
    pub fn list(&self) -> Vec<(String, String)> {
        let describe = |name: String| {
            let shapes: Vec<_> = match self.value(&name)? {
                Meaning::Fact(fact) => {
                    let (.., about) = FACTS.iter().find(|(own, ..)| *own == fact)?;
                    return Some((name, (*about).to_owned()));
                }
                Meaning::Input(_, width) => vec![Shape::plain(width)],
                Meaning::Register(places) | Meaning::Last(places) => {
                    places.iter().map(|place| place.shape).collect()
                }
            };
            let mut formats: Vec<_> = shapes.iter().map(|shape| shape.format).collect();
            formats.sort();
            formats.dedup();
            // A head that does not write an address leaves its register in the default format.
            if formats.iter().any(|format| format.width().is_some()) {
                formats.retain(|format| format.width().is_some());
            }
            if self.release.view().and_then(|view| Some(view.item(view.find(&name)?).kind))
                == Some(ItemKind::Header)
            {
                return Some((name, "1 if the header is valid".to_owned()));
            }
            let formats: Vec<_> = formats.into_iter().map(Format::name).collect();
            let width = shapes.iter().map(|shape| shape.width).max()?;
            let unit = if width == Bits(1) { "bit" } else { "bits" };
            Some((name, format!("{width} {unit}, {}", formats.join(" or "))))
        };
        self.spellings().into_iter().filter_map(describe).collect()
    }

    /// What `name` means as a value.
    pub fn value(&self, name: &str) -> Option<Meaning> {
        if let Some(view) = self.release.view() {
            return self.fact(name).or_else(|| item(view, name)).or_else(|| self.input(name));
        }
        let Some((owner, member)) = name.rsplit_once('.') else {
            let bare = || self.register(0..self.release.layers().len(), name).map(Meaning::Last);
            return self.fact(name).or_else(|| self.input(name)).or_else(bare);
        };
        let register = self.layer(owner).and_then(|layer| self.register(layer..layer + 1, member));
        register.map(Meaning::Register).or_else(|| self.field(owner, member).map(Meaning::Last))
    }

    fn fact(&self, name: &str) -> Option<Meaning> {
        let &(fact, ..) = FACTS.iter().find(|(_, own, _)| *own == name)?;
        let is_proved = match fact {
            Fact::Number | Fact::Time | Fact::Layers | Fact::Headers => false,
            Fact::Length
            | Fact::Status
            | Fact::Reason
            | Fact::Error
            | Fact::Offset
            | Fact::NextHeader => true,
        };
        let is_foreign = match self.release.view() {
            Some(_) => matches!(fact, Fact::Reason | Fact::NextHeader),
            None => fact == Fact::Error,
        };
        (!is_foreign && (is_proved || self.scope != Scope::Proof)).then_some(Meaning::Fact(fact))
    }

    fn input(&self, name: &str) -> Option<Meaning> {
        let input = self.release.manifest().inputs.iter().find(|input| input.name == name)?;
        (self.scope != Scope::Watching).then(|| Meaning::Input(name.to_owned(), input.bits.width))
    }

    /// The register `name` in those of `layers` that have one. If it is hidden in any, it is hidden
    /// in all, or an outer value would pass for the innermost.
    fn register(&self, layers: std::ops::Range<usize>, name: &str) -> Option<Vec<Place>> {
        let mut places = Vec::new();
        for layer in layers {
            let tables = self.release.layers()[layer].tables();
            let mut registers = tables.registers().map(|(_, register)| register).enumerate();
            let Some((nth, register)) = registers.find(|(_, own)| own.name == name) else {
                continue;
            };
            if self.is_hidden(layer, name) {
                return None;
            }
            for (head, _) in tables.indexed_heads() {
                let format = self.release.format(HeadRegister::new(layer, head, nth))?;
                let shape = Shape { format, width: register.bits.width };
                places.push(Place {
                    layer,
                    head,
                    datum: Datum::Register(name.to_owned()),
                    shape,
                    gives: Gives::Datum,
                });
            }
        }
        some(places.into_iter())
    }

    /// The field `name` of an instance, a protocol or a layer.
    fn field(&self, owner: &str, name: &str) -> Option<Vec<Place>> {
        let (within, inner) = self.split(owner);
        let fields = || {
            let all = self.header_fields.iter().filter(|_| self.scope != Scope::Watching);
            all.filter(move |field| within.is_none_or(|layer| layer == field.layer))
        };
        let places = |is_wanted: &dyn Fn(&HeaderField) -> bool| {
            some(fields().filter(|field| field.name == name && is_wanted(field)).map(|field| {
                Place {
                    layer: field.layer,
                    head: field.head,
                    datum: Datum::Packet(field.bits),
                    shape: Shape { format: field.format, width: field.bits.width },
                    gives: Gives::Datum,
                }
            }))
        };
        let first = fields().find(|field| field.instance == inner).map(|field| field.layer);
        let of_instance = places(&|field| Some(field.layer) == first && field.instance == inner);
        let layer = self.layer(owner);
        self.prefer(of_instance, places(&|field| field.protocol == inner))
            .or_else(|| places(&|field| Some(field.layer) == layer))
    }

    /// Settles a word that is both an instance and a protocol, as in `dns dns;`. The protocol is
    /// the more useful, as it covers every layer, but `--assume` has promised the instance.
    fn prefer<T>(&self, instance: Option<T>, protocol: Option<T>) -> Option<T> {
        if self.scope == Scope::Proof { instance.or(protocol) } else { protocol.or(instance) }
    }

    fn heads(&self) -> impl Iterator<Item = (usize, HeadIndex)> {
        let layers = self.release.layers().iter().enumerate();
        layers.flat_map(|(at, layer)| layer.tables().indexed_heads().map(move |head| (at, head.0)))
    }

    fn layer(&self, name: &str) -> Option<usize> {
        self.release.manifest().layers.iter().position(|(layer, _)| layer == name)
    }

    /// Takes `LAYER.` off the front of `name`, if it is there.
    fn split<'n>(&self, name: &'n str) -> (Option<usize>, &'n str) {
        let split = name.split_once('.').and_then(|(layer, rest)| Some((self.layer(layer)?, rest)));
        split.map_or((None, name), |(layer, rest)| (Some(layer), rest))
    }

    fn is_hidden(&self, layer: usize, register: &str) -> bool {
        let manifest = self.release.manifest();
        let layer = &manifest.layers[layer].0;
        self.scope == Scope::Watching
            && manifest.secrets.iter().any(|secret| secret.0 == *layer && secret.1 == register)
    }

    /// The usual spelling of each value.
    fn spellings(&self) -> Vec<String> {
        let (manifest, registers) = (self.release.manifest(), self.registers());
        let mut names: Vec<String> = FACTS.iter().map(|(_, name, _)| (*name).to_owned()).collect();
        names.extend(
            self.release
                .view()
                .into_iter()
                .flat_map(|view| &view.items)
                .map(|item| item.name.clone()),
        );
        names.extend(manifest.inputs.iter().map(|input| input.name.clone()));
        names.extend(registers.iter().map(|name| self.split(name).1.to_owned()));
        names.extend(registers);
        let fields = self.header_fields.iter();
        names.extend(fields.clone().map(|field| format!("{}.{}", field.protocol, field.name)));
        names.extend(fields.map(|field| {
            format!("{}.{}.{}", manifest.layers[field.layer].0, field.protocol, field.name)
        }));
        let mut seen = HashSet::new();
        names.retain(|name| seen.insert(name.clone()));
        names
    }

    /// Why `name` means nothing, and what may have been meant.
    pub fn why_unknown(&self, name: &str) -> String {
        if self.scope != Scope::Packets
            && (Names { scope: Scope::Packets, ..*self }).value(name).is_some()
        {
            return match self.scope {
                Scope::Watching => format!("`{name}` is secret, or could hold a secret"),
                Scope::Packets | Scope::Proof => format!("a proof has no `{name}`"),
            };
        }
        if self.release.view().is_some_and(|view| view.find(name).is_some()) {
            return format!("`{name}` is a `varbit`, which only whole results have");
        }
        let mut hint = self.nearest(name).map(|other| format!("; did you mean `{other}`?"));
        let is_of_header = name.contains('.') && self.split(name).0.is_none();
        if is_of_header && self.header_fields.is_empty() && self.release.view().is_none() {
            let why = "a device or an image has no names of fields, only of registers";
            hint = Some(format!(", as {why}{}", hint.unwrap_or_default()));
        }
        let hint = hint.unwrap_or_default();
        format!("there is no field `{name:.100}`{hint}")
    }

    /// The known name that is the fewest edits from `name`, or else one that ends as it does.
    fn nearest(&self, name: &str) -> Option<String> {
        let (name, mut known) = (name.to_ascii_lowercase(), self.spellings());
        known.extend(self.header_fields.iter().map(|at| format!("{}.{}", at.instance, at.name)));
        let allowed = (name.len() / 3).clamp(1, 3);
        let is_alike = |other: &&String| {
            other.len().abs_diff(name.len()) <= allowed
                && (name.contains('.') || !other.contains('.'))
        };
        let similar = known.iter().filter(is_alike);
        let mut near: Vec<_> = similar
            .map(|other| (strsim::osa_distance(&name, &other.to_ascii_lowercase()), other))
            .filter(|&(edits, _)| edits <= allowed && edits < name.len())
            .collect();
        near.sort_by_key(|&(edits, _)| edits);
        let last = name.rsplit('.').next();
        let same_ending = known.iter().filter(|other| other.rsplit('.').next() == last);
        let mut candidates = near.into_iter().map(|(_, other)| other).chain(same_ending);
        candidates.find(|other| self.value(other).is_some()).cloned()
    }
}

/// The item of `view` that is called `name`, unless that is a `varbit`.
fn item(view: &View, name: &str) -> Option<Meaning> {
    let id = view.find(name)?;
    let shape = Shape { format: view.item(id).format, width: view.item(id).width? };
    let place = |(layer, head, held): (usize, HeadIndex, &Held)| {
        let (datum, gives) = match held {
            Held::Packet(bits) => (Datum::RecordedPacket(*bits), Gives::Datum),
            Held::Register(name) => (Datum::RecordedRegister(name.clone()), Gives::Datum),
            Held::Constant(words) => {
                (Datum::Recorded, Gives::Constant(RegisterValue::from_words(words.iter().copied())))
            }
            Held::Length(width) => (Datum::Recorded, Gives::Length(*width)),
            Held::Nothing | Held::NotComputed | Held::Bytes(..) => {
                (Datum::Recorded, Gives::Nothing)
            }
        };
        Place { layer, head, datum, shape, gives }
    };
    Some(Meaning::Last(view.writes_to(id).map(place).collect()))
}

/// The places, unless there are none.
fn some(places: impl Iterator<Item = Place>) -> Option<Vec<Place>> {
    Some(places.collect::<Vec<_>>()).filter(|places| !places.is_empty())
}
