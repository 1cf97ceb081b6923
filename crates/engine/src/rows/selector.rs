//! Values that are chosen at run time, each with a tag that says where in the packet it was found.

use std::fmt;
use std::num::NonZeroU32;
use std::ops::Range;
use std::sync::Arc;

use p3_tables::model::{Cell, HeadIndex, Segment, Source, Target};
use p3_tables::{Bits, Setup, SetupError, limits};

use super::filler::Filler;
use super::plan::{Outcome, Plan};
use super::request::{Request, Stored, Wanted, Wish};
use crate::{Batch, Parser};

/// One place where a packet may have a value.
///
/// A packet *has* it if the layer was recorded with that head, and the [`Datum`]'s own condition
/// holds. The layer at which a parse stops counts too, if its head's fixed size is all there:
///
/// | The parse stops as | The packet has |
/// | --- | --- |
/// | `truncated` | what it would have if the layer were recorded, less what reads missing bytes |
/// | `malformed` | the same, but no register |
/// | `rejected` | the same, but no register, and nothing beyond the head's fixed size |
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    /// A place in the pipeline, from 0.
    pub layer: usize,
    /// One of that layer's heads.
    pub head: HeadIndex,
    /// What is taken there.
    pub value: Datum,
    /// What the row shows when the value comes from here. Origins may share a tag.
    pub tag: NonZeroU32,
}

/// What an [`Origin`] takes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Datum {
    /// The layer's register of this name, if the entry that ran writes some bit of it.
    ///
    /// A register that the layer sets or compares into, but never moves or sums into, is a flag.
    /// Its 0 is a value too, so the packet has it whichever entry ran.
    Register(String),
    /// Bits counted from the layer's first byte, if the layer can see them all: they were captured,
    /// and lie before the `end` of any earlier layer. Bits beyond the head's fixed size must also
    /// lie within the layer's length, so that an absent option is absent.
    Packet(Segment),
    /// No value. The tag alone says that the head was there.
    Nothing,
    /// No value either, and the packet has it only if the layer was recorded.
    Recorded,
    /// These bits of the head's fixed size, only if the layer was recorded.
    RecordedPacket(Segment),
    /// This register whichever entry ran, only if the layer was recorded.
    RecordedRegister(String),
}

/// Some words of a [`Selector`]'s row.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pick {
    /// The deepest of these that the packet has; of several in one layer, the last in the list.
    ///
    /// Its words are the tag and then the value, the least significant word first, in as many words
    /// as the widest origin needs. They are all 0 if the packet has none.
    Last(Vec<Origin>),
    /// The status's [number](p3_tables::Status::number).
    Status,
    /// 1 more than the place in [`Release::reasons`](p3_tables::Release::reasons) of the reason for
    /// which the packet was rejected, or 0.
    Reason,
    /// The first byte that no recorded layer holds.
    End,
    /// The [id](p3_tables::HeaderId) of the header at that offset, or 0 if none was named.
    NextHeader,
}

/// Why a [`Selector`] cannot be made.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SelectError {
    /// The pipeline has no layer at this place.
    UnknownLayer(usize),
    /// The layer at this place has no such head.
    UnknownHead(usize, HeadIndex),
    /// The layer at this place has no register of this name.
    UnknownRegister(usize, String),
    /// The segment is empty, is not of the packet, or lies beyond any layer's reach.
    BadSegment(Segment),
    /// A setup does not suit the parser.
    Setup(SetupError),
}

impl fmt::Display for SelectError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnknownLayer(layer) => write!(f, "there is no layer {layer}"),
            Self::UnknownHead(layer, head) => write!(f, "layer {layer} has no head {}", head.0),
            Self::UnknownRegister(layer, name) => {
                write!(f, "layer {layer} has no register {name:?}")
            }
            Self::BadSegment(Segment { offset, width, .. }) => {
                write!(
                    f,
                    "the {width} bits from bit {offset} are no part of a packet that a layer can read"
                )
            }
            Self::Setup(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for SelectError {}

/// Parses packets into rows whose words are chosen at run time.
///
/// Layers, cells and writes that no pick depends on do not run. So a row costs least without
/// [`Pick::Status`] and its like, which depend on every layer.
#[derive(Debug)]
pub struct Selector {
    parser: Arc<Parser>,
    /// The words of each pick.
    places: Vec<Range<usize>>,
    filler: Filler,
}

impl Selector {
    /// Prepares to give `picks`, in that order, for packets that start as one of `setups` says.
    /// This is quick; the selector walks the tables until [`compile`](Self::compile) is called.
    pub fn new(parser: Arc<Parser>, picks: &[Pick], setups: &[Setup]) -> Result<Self, SelectError> {
        let (plan, places) = plan(&parser, picks, setups, false)?;
        Ok(Self { parser, places, filler: Filler::new(plan) })
    }

    /// Generates machine code, and returns whether there is any. It may be called from another
    /// thread while packets are being parsed, and the rows are the same with and without it.
    pub fn compile(&self) -> bool {
        self.filler.compile()
    }

    /// The parser that it was made from.
    pub fn parser(&self) -> &Arc<Parser> {
        &self.parser
    }

    /// The length of a row.
    pub fn words(&self) -> usize {
        self.filler.words()
    }

    /// The words of a row that the pick at this place fills; none if there is no such pick.
    pub fn place(&self, pick: usize) -> Range<usize> {
        self.places.get(pick).cloned().unwrap_or_default()
    }

    /// Fills a row for each packet, as far as `rows` has room for whole ones.
    ///
    /// `setup` is a place among the setups that the selector was made with. If there is no such
    /// place, nothing is parsed and the rows are zeros.
    #[inline]
    pub fn run(
        &self,
        setup: usize,
        packets: &[impl AsRef<[u8]>],
        batch: &mut Batch,
        rows: &mut [u64],
    ) {
        self.filler.run(setup, packets, batch, rows);
    }
}

/// The plan for `picks`, and the words of each.
///
/// `with_registers` adds the words of every register of every layer after those, in order. They are
/// all written when their layer is recorded, so they need not start as zeros.
#[doc(hidden)]
pub fn plan(
    parser: &Parser,
    picks: &[Pick],
    setups: &[Setup],
    with_registers: bool,
) -> Result<(Plan, Vec<Range<usize>>), SelectError> {
    let mut request = Request::default();
    let places =
        picks.iter().map(|pick| add(&mut request, parser, pick)).collect::<Result<_, _>>()?;
    for (layer, source) in parser.release().layers().iter().enumerate().filter(|_| with_registers) {
        for (cell, register) in source.tables().registers() {
            let unknown = || SelectError::UnknownRegister(layer, register.name.clone());
            let stored = stored(parser, layer, cell, register.bits).ok_or_else(unknown)?;
            let words = request.reserve(stored.width.get().div_ceil(64));
            request.uncleared += words.len();
            let wanted = Wanted::Column(stored);
            request.wishes.push(Wish { layer, head: None, words, tag: None, wanted });
        }
    }
    let starts: Result<Vec<_>, _> = setups.iter().map(|setup| parser.start(setup)).collect();
    Ok((Plan::new(parser, &request, &starts.map_err(SelectError::Setup)?), places))
}

/// The first carried words of any plan of `parser`, for a parse that starts with `setup`.
#[doc(hidden)]
pub fn inputs(parser: &Parser, setup: &Setup) -> Result<Vec<u64>, SetupError> {
    parser.start(setup).map(|start| start.inputs())
}

/// Where the bits `target` of a cell of the layer at place `layer` are stored.
fn stored(parser: &Parser, layer: usize, cell: Cell, target: Target) -> Option<Stored> {
    let slot = parser.stages[layer].layer.slot(cell, target.offset.get() / 64)?;
    Some(Stored { cell, low: Bits(64 * slot as u32 + target.offset.0 % 64), width: target.width })
}

/// Adds `pick` to `request`, and returns its words.
fn add(request: &mut Request, parser: &Parser, pick: &Pick) -> Result<Range<usize>, SelectError> {
    let outcome = match pick {
        Pick::Status => Outcome::Status,
        Pick::Reason => Outcome::Reason,
        Pick::End => Outcome::End,
        Pick::NextHeader => Outcome::NextHeader,
        Pick::Last(origins) => {
            let wanted: Vec<_> =
                origins.iter().map(|origin| resolve(parser, origin)).collect::<Result<_, _>>()?;
            let widest = wanted.iter().map(|wanted| wanted.width()).max().unwrap_or_default();
            let words = request.reserve(1 + widest.get().div_ceil(64));
            request.wishes.extend(origins.iter().zip(wanted).map(|(origin, wanted)| Wish {
                layer: origin.layer,
                head: Some(origin.head),
                words: words.clone(),
                tag: Some(origin.tag),
                wanted,
            }));
            return Ok(words);
        }
    };
    request.outcomes.push((request.words, outcome));
    Ok(request.reserve(1))
}

/// Checks `origin` against `parser`, and finds its bits.
fn resolve(parser: &Parser, origin: &Origin) -> Result<Wanted, SelectError> {
    let &Origin { layer, head, .. } = origin;
    let prepared = &parser.stages.get(layer).ok_or(SelectError::UnknownLayer(layer))?.layer;
    prepared.heads.get(head.get()).ok_or(SelectError::UnknownHead(layer, head))?;
    match &origin.value {
        Datum::Nothing => Ok(Wanted::Nothing),
        Datum::Recorded => Ok(Wanted::Recorded),
        &(Datum::Packet(segment) | Datum::RecordedPacket(segment)) => {
            let is_readable = segment.source == Source::Packet
                && segment.width > Bits(0)
                && segment.end() <= limits::REACH.bits();
            if is_readable {
                Ok(Wanted::Packet {
                    segment,
                    if_recorded: matches!(origin.value, Datum::RecordedPacket(_)),
                })
            } else {
                Err(SelectError::BadSegment(segment))
            }
        }
        Datum::Register(name) | Datum::RecordedRegister(name) => {
            let tables = parser.release().layers()[layer].extended_tables();
            let unknown = || SelectError::UnknownRegister(layer, name.clone());
            let (cell, register) = tables
                .registers()
                .find(|(_, register)| register.name == *name)
                .ok_or_else(unknown)?;
            let target = register.bits;
            let stored = stored(parser, layer, cell, target).ok_or_else(unknown)?;
            Ok(match origin.value {
                Datum::RecordedRegister(_) => Wanted::Column(stored),
                _ => Wanted::Register { stored, target, is_flag: tables.is_flag(cell, target) },
            })
        }
    }
}
