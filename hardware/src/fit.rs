//! What a release needs of a core, against what the core has.

use std::fmt;

use p3_tables::extension::ExtendedTables;
use p3_tables::model::{Cell, HeadIndex, Register, Segment, Source};
use p3_tables::{Bits, Bytes, Layer, Release};

use crate::Geometry;
use crate::pipelined::entry::{CoreEntry, Layout};

/// Something that a core has only so much of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Resource {
    /// Stages of the pipeline.
    Stages,
    /// Header ids.
    Protocols,
    /// Bytes of input registers.
    InputBytes,
    /// Headers that one layer takes.
    Heads,
    /// The fixed size of a head.
    HeadBytes,
    /// How far from its first byte a layer reads.
    Reach,
    /// Rows of a branch table.
    Rows,
    /// Entries of a command table.
    Entries,
    /// Packet bytes in a key.
    KeyPacketBytes,
    /// Bytes of the previous layer's registers in a key.
    KeyRegisterBytes,
    /// Bytes of a register file.
    RegisterBytes,
    /// `mov` commands in an entry.
    Moves,
    /// `lg` and `eq` commands in an entry.
    Compares,
    /// The register files that one side of `lg` or `eq` spans, where they do not adjoin in the core.
    OperandFiles,
    /// Fields in a length.
    Terms,
    /// The width of a field in a length.
    TermBits,
    /// The size of a factor in a length.
    Factor,
    /// The size of the constant in a length.
    Constant,
    /// Entries that reject a packet. The core has none.
    Rejects,
    /// Entries that give an end. The core has none.
    Ends,
    /// Sums into registers. The core has none.
    Sums,
    /// Instances of no bytes. The core has none.
    EmptyHeaders,
    /// Steps of a compact core's program.
    Steps,
    /// Its branches, each of four cases.
    Branches,
    /// The words that it keeps for each packet, to carry registers from a layer to the next.
    ScratchWords,
    /// The numbers that it has for heads and for their rejects.
    Tags,
    /// The bytes of input registers that it takes beside a packet.
    SidebandBytes,
}

impl Resource {
    /// Its name for programs, its name for people, the parameter that sets it, and its limit.
    fn facts(self, g: &Geometry) -> (&'static str, &'static str, Option<&'static str>, usize) {
        let (registers, key_packet) = (Some("register_bytes"), g.key - g.key_registers);
        match self {
            Self::Stages => ("stages", "stages", Some("stages"), g.stages),
            Self::Protocols => ("protocols", "header ids", None, 127),
            Self::InputBytes => {
                ("input_bytes", "bytes of input registers", registers, g.layer_registers().get())
            }
            Self::Heads => ("heads", "heads", Some("heads"), g.heads),
            Self::HeadBytes => ("head_bytes", "bytes for a head", Some("window"), g.window.get()),
            Self::Reach => ("reach", "bytes of reach", Some("reach"), g.reach.get()),
            Self::Rows => ("rows", "rows", Some("rows"), g.rows),
            Self::Entries => ("entries", "entries", Some("rows"), g.rows),
            Self::KeyPacketBytes => {
                ("key_packet_bytes", "packet bytes in a key", Some("key_bytes"), key_packet.get())
            }
            Self::KeyRegisterBytes => (
                "key_register_bytes",
                "register bytes in a key",
                Some("key_register_bytes"),
                g.key_registers.get(),
            ),
            Self::RegisterBytes => {
                ("register_bytes", "bytes in a register file", registers, g.register_file.get())
            }
            Self::Moves => ("moves", "moves in an entry", Some("moves"), g.moves),
            Self::Compares => ("compares", "comparisons in an entry", Some("compares"), g.compares),
            Self::OperandFiles => {
                ("operand_files", "register files for one side of a comparison", registers, 1)
            }
            Self::Terms => ("terms", "fields in a length", Some("terms"), g.terms),
            Self::TermBits => ("term_bits", "bits for a field in a length", None, 16),
            Self::Factor => ("factor", "as a factor in a length", None, (1 << 14) - 1),
            Self::Constant => ("constant", "as the constant in a length", None, i32::MAX as usize),
            Self::Rejects => ("rejects", "`reject`", None, 0),
            Self::Ends => ("ends", "`end`", None, 0),
            Self::Sums => ("sums", "a sum into a register", None, 0),
            Self::EmptyHeaders => ("empty_headers", "a header of no bytes", None, 0),
            // The pipelined core has none of these.
            Self::Steps => ("steps", "steps", Some("steps"), 0),
            Self::Branches => ("branches", "branches", Some("branches"), 0),
            Self::ScratchWords => ("scratch_words", "scratch words", Some("scratch_words"), 0),
            Self::Tags => ("tags", "tags", Some("tags"), 0),
            Self::SidebandBytes => ("sideband_bytes", "bytes of input registers", None, 0),
        }
    }

    /// Its name in `snake_case`.
    pub fn name(self) -> &'static str {
        self.facts(&Geometry::default()).0
    }
}

/// How much of one resource a part of a release needs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The layer, unless the need is the whole spec's.
    pub layer: Option<String>,
    /// The cell, unless the need is the whole layer's.
    pub cell: Option<Cell>,
    /// What it needs.
    pub resource: Resource,
    /// How much.
    pub need: u64,
    /// How much the core has.
    pub limit: u64,
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.layer, self.cell) {
            (None, _) => write!(f, "the spec")?,
            (Some(layer), None) => write!(f, "layer {layer}")?,
            (Some(layer), Some(cell)) => write!(f, "layer {layer}, cell {},", cell.name())?,
        }
        let (_, noun, parameter, _) = self.resource.facts(&Geometry::default());
        if self.limit == 0 && parameter.is_none() {
            return write!(f, " uses {noun}, which the core cannot do; the compact core can");
        }
        write!(f, " needs {} {noun}, and the limit is {}", self.need, self.limit)?;
        parameter.map_or(Ok(()), |parameter| write!(f, " (`{parameter}`)"))
    }
}

/// A release needs more than a core has.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Misfit(pub(crate) Vec<Usage>);

impl Misfit {
    /// Each need that passes its limit. There is at least one.
    pub fn excesses(&self) -> &[Usage] {
        &self.0
    }
}

impl fmt::Display for Misfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        /// More than this are only counted.
        const NAMED: usize = 2;
        let named: Vec<_> = self.0.iter().take(NAMED).map(Usage::to_string).collect();
        write!(f, "it does not fit the core: {}", named.join("; "))?;
        match self.0.len().saturating_sub(NAMED) {
            0 => Ok(()),
            more => write!(f, "; and {more} more"),
        }
    }
}

/// The layers that need a stage: all but empty ones at the end.
pub(crate) fn staged(release: &Release) -> usize {
    let last = release.layers().iter().rposition(|layer| !layer.tables().heads.is_empty());
    last.map_or(0, |place| place + 1)
}

/// All that the rows of `head` read.
pub(crate) fn read_by(tables: &ExtendedTables, head: HeadIndex) -> impl Iterator<Item = Segment> {
    let of_cell =
        move |cell| tables.rows(cell, head).1.iter().flat_map(move |row| tables.read_by(cell, row));
    Cell::ALL.into_iter().flat_map(of_cell)
}

/// How far from its first byte a layer reads when `head` arrives.
pub(crate) fn reach(tables: &ExtendedTables, head: HeadIndex) -> Bytes {
    let packet = read_by(tables, head).filter(|segment| segment.source == Source::Packet);
    most(packet.map(|segment| segment.end().bytes_up()))
}

fn most<T: Ord + Default>(all: impl IntoIterator<Item = T>) -> T {
    all.into_iter().max().unwrap_or_default()
}

fn extent(registers: &[Register]) -> Bytes {
    most(registers.iter().map(|register| register.bits.end().bytes_up()))
}

/// Every need of `release`, if none passes its limit.
pub(crate) fn measure(release: &Release, geometry: Geometry) -> Result<Vec<Usage>, Misfit> {
    let (manifest, stages) = (release.manifest(), staged(release));
    let mut all = Vec::new();
    let mut note = |place: Option<usize>, cell, resource: Resource, need: usize| {
        let layer = place.map(|place| manifest.layers[place].0.clone());
        let limit = resource.facts(&geometry).3 as u64;
        all.push(Usage { layer, cell, resource, need: need as u64, limit });
    };
    // These come first, as no geometry would help.
    for (place, layer) in release.layers().iter().enumerate() {
        for (resource, need) in
            additions(layer.extended_tables()).into_iter().filter(|(_, need)| *need > 0)
        {
            note(Some(place), None, resource, need);
        }
    }
    note(stages.checked_sub(1), None, Resource::Stages, stages);
    note(None, None, Resource::Protocols, manifest.protocols.len());
    note(None, None, Resource::InputBytes, extent(&manifest.inputs).get());
    for (place, layer) in release.layers()[..stages].iter().enumerate() {
        let layout =
            Layout { geometry, register_file: manifest.register_file, is_first: place == 0 };
        for (resource, need) in of_layer(layer.extended_tables(), &layout) {
            note(Some(place), None, resource, need);
        }
        for cell in Cell::ALL {
            for (resource, need) in of_cell(layer, cell, &layout) {
                note(Some(place), Some(cell), resource, need);
            }
        }
    }
    let over = |usage: &Usage| usage.need > usage.limit;
    if all.iter().any(over) { Err(Misfit(all.into_iter().filter(over).collect())) } else { Ok(all) }
}

/// How often a layer uses each thing that format 3 adds.
fn additions(tables: &ExtendedTables) -> [(Resource, usize); 4] {
    let extensions = || tables.extensions.iter().flatten();
    let pins = tables.heads.iter().flat_map(|head| head.pins());
    [
        (Resource::Rejects, tables.reasons().count()),
        (Resource::Ends, extensions().filter(|more| more.end.is_some()).count()),
        (Resource::Sums, extensions().map(|more| more.sums.len()).sum()),
        (Resource::EmptyHeaders, pins.filter(|pin| pin.size == Bytes(0)).count()),
    ]
}

fn of_layer(tables: &ExtendedTables, layout: &Layout) -> [(Resource, usize); 4] {
    let heads = || tables.indexed_heads();
    let previous = heads().flat_map(|(head, _)| read_by(tables, head));
    let previous = previous.filter(|segment| segment.source == Source::Previous).map(|segment| {
        let [(first, _), (last, top)] =
            [segment.offset, segment.end() - Bits(1)].map(|bit| layout.file_of(bit));
        if first == last { (top + Bits(1)).bytes_up() } else { layout.register_file }
    });
    let read = if layout.is_first { Resource::InputBytes } else { Resource::RegisterBytes };
    [
        (Resource::Heads, tables.heads.len()),
        (Resource::HeadBytes, most(heads().map(|(_, head)| head.size())).get()),
        (Resource::Reach, most(heads().map(|(head, _)| reach(tables, head))).get()),
        (read, most(previous).get()),
    ]
}

fn of_cell(layer: &Layer, cell: Cell, layout: &Layout) -> [(Resource, usize); 12] {
    let tables = layer.tables().cell(cell);
    let keys: Vec<_> =
        layer.tables().indexed_heads().map(|(head, _)| layer.key(cell, head)).collect();
    let entries: Vec<_> =
        tables.entries.iter().map(|entry| CoreEntry::new(entry, layout)).collect();
    let sums = || entries.iter().flat_map(CoreEntry::sums);
    let sides = entries.iter().flat_map(|entry| &entry.compares).flat_map(|compare| &compare.sides);
    let size = |number: i64| usize::try_from(number.unsigned_abs()).unwrap_or(usize::MAX);
    [
        (Resource::Rows, tables.rows.len()),
        (Resource::Entries, entries.len()),
        (Resource::KeyPacketBytes, most(keys.iter().map(|key| key.packet.len()))),
        (Resource::KeyRegisterBytes, most(keys.iter().map(|key| key.previous.len()))),
        (Resource::RegisterBytes, extent(&tables.registers).get()),
        (Resource::Moves, most(entries.iter().map(|entry| entry.moves.len()))),
        (Resource::Compares, most(entries.iter().map(|entry| entry.compares.len()))),
        (Resource::OperandFiles, most(sides.map(Vec::len))),
        (Resource::Terms, most(sums().map(|sum| sum.terms.len()))),
        (Resource::TermBits, most(sums().map(|sum| sum.widest)).get()),
        (
            Resource::Factor,
            most(sums().flat_map(|sum| &sum.terms).map(|(factor, _)| size(*factor))),
        ),
        (Resource::Constant, most(sums().map(|sum| size(sum.constant)))),
    ]
}
