//! Puts a difference into plain words, such as "layer `l3` starts at byte 14 in the old, and 18 in
//! the new".
//!
//! Invariant: a message is returned only if the engine's two results for a real packet show the
//! difference. So describing a difference also checks the solver's claim.

use p3_tables::{Parsed, ParsedLayer, Status};

use super::DifferenceKind as Kind;
use super::only::ResultPart;

/// What a difference is about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum About<'a> {
    /// The releases start with different headers: these, old and new.
    Start([Option<&'a str>; 2]),
    /// Only one of the two records the layer with this header.
    Recorded {
        layer: &'a str,
        header: &'a str,
        by_old: bool,
    },
    /// Where the layer of this name starts.
    Place(&'a str),
    /// The old records them in this order, and the new in the other.
    Order(&'a str, &'a str),
    Length {
        layer: &'a str,
        header: &'a str,
    },
    Next {
        layer: &'a str,
        header: &'a str,
    },
    Register {
        layer: &'a str,
        header: &'a str,
        register: &'a str,
    },
    /// Only one of the two has the register.
    Missing {
        layer: &'a str,
        register: &'a str,
    },
    /// A part of the finished result.
    Ending(&'a ResultPart),
}

/// The sentence "`what` X in the old, and Y in the new", or `None` if the values are equal.
fn contrast<T: PartialEq + std::fmt::Display>(what: String, [old, new]: [T; 2]) -> Option<String> {
    (old != new).then(|| format!("{what} {old} in the old, and {new} in the new"))
}

fn header_name(header: Option<&str>) -> String {
    header.map_or("nothing".to_owned(), |header| format!("`{header}`"))
}

/// How a parse ended, such as "truncated in `ipv4`".
fn ending(parsed: &Parsed) -> String {
    match (parsed.status, &parsed.next_header) {
        (Status::Ok, None) => "ok".to_owned(),
        (Status::Ok, Some(header)) => format!("ok with `{header}` left"),
        (status, header) => {
            let reason = parsed.reason.as_ref().map(|reason| format!(" as `{reason}`"));
            format!("{status}{} in {}", reason.unwrap_or_default(), header_name(header.as_deref()))
        }
    }
}

/// The recorded layer called `name`, and its index among the recorded layers.
fn find<'p>(parsed: &'p Parsed, name: &str) -> Option<(usize, &'p ParsedLayer)> {
    parsed.layers.iter().enumerate().find(|(_, layer)| layer.layer == name)
}

impl About<'_> {
    /// The kind of this difference and a sentence about it, or `None` if the results do not show
    /// it.
    pub fn describe(self, old: &Parsed, new: &Parsed) -> Option<(Kind, String)> {
        let both = |name| Some([find(old, name)?, find(new, name)?]);
        let side = |is_old: bool| if is_old { "old" } else { "new" };
        Some(match self {
            Self::Start(_) if old == new => return None,
            Self::Start(starts) => {
                let said = contrast("the first header is".to_owned(), starts.map(header_name));
                (Kind::NextHeader, said?)
            }
            Self::Recorded { layer, header, by_old } => {
                let (one, other) = if by_old { (old, new) } else { (new, old) };
                let records =
                    |parsed| find(parsed, layer).filter(|(_, found)| found.header == header);
                if records(other).is_some() {
                    return None;
                }
                let (place, found) = records(one)?;
                let instead =
                    match other.layers.get(place).filter(|there| there.offset == found.offset) {
                        Some(there) => {
                            format!("has `{}` in layer `{}` there", there.header, there.layer)
                        }
                        None => format!("ends {}", ending(other)),
                    };
                let (one, other) = (side(by_old), side(!by_old));
                (
                    Kind::Layers,
                    format!(
                        "only the {one} records `{header}` in layer `{layer}`; the {other} {instead}"
                    ),
                )
            }
            Self::Place(layer) => {
                let offsets = both(layer)?.map(|(_, found)| found.offset);
                (Kind::Layers, contrast(format!("layer `{layer}` starts at byte"), offsets)?)
            }
            Self::Order(first, second) => {
                let ([(a, _), (b, _)], [(c, _), (d, _)]) = (both(first)?, both(second)?);
                let words =
                    [a < c, b < d].map(|before| if before { "before it" } else { "after it" });
                (
                    Kind::Layers,
                    contrast(
                        format!("where layer `{second}` is recorded, `{first}` comes"),
                        words,
                    )?,
                )
            }
            Self::Length { layer, header } => {
                let lengths = both(layer)?.map(|(_, found)| found.length);
                (
                    Kind::Length,
                    contrast(format!("for `{header}`, the length of layer `{layer}` is"), lengths)?,
                )
            }
            Self::Next { layer, header } => {
                let [(ours, _), (theirs, _)] = both(layer)?;
                let nexts = [(old, ours), (new, theirs)].map(|(parsed, place)| {
                    let recorded = parsed.layers.get(place + 1).map(|next| &next.header);
                    header_name(recorded.or(parsed.next_header.as_ref()).map(String::as_str))
                });
                (
                    Kind::NextHeader,
                    contrast(format!("after `{header}` in layer `{layer}` comes"), nexts)?,
                )
            }
            Self::Register { layer, header, register } => {
                let [ours, theirs] = both(layer)?.map(|(_, found)| found.register(register));
                let what = format!("for `{header}`, the register `{layer}.{register}` is");
                (Kind::Register, contrast(what, [ours?, theirs?])?)
            }
            Self::Missing { layer, register } => {
                let [ours, theirs] =
                    both(layer)?.map(|(_, found)| found.register(register).is_some());
                let said = format!("only the {} has the register `{layer}.{register}`", side(ours));
                (Kind::Register, (ours != theirs).then_some(said)?)
            }
            Self::Ending(ResultPart::Status)
                if (old.status, &old.reason) == (new.status, &new.reason) =>
            {
                return None;
            }
            Self::Ending(ResultPart::Status) => {
                let said = contrast("the parse ends".to_owned(), [old, new].map(ending));
                (Kind::Status, said?)
            }
            Self::Ending(ResultPart::Offset) if old.offset == new.offset => return None,
            Self::Ending(ResultPart::Offset) => {
                let ends =
                    [old, new].map(|parsed| format!("{} at byte {}", parsed.status, parsed.offset));
                (Kind::Offset, contrast("the parse ends".to_owned(), ends)?)
            }
            Self::Ending(ResultPart::NextHeader) => {
                let left = [old, new].map(|parsed| header_name(parsed.next_header.as_deref()));
                (Kind::NextHeader, contrast("the parse leaves".to_owned(), left)?)
            }
            Self::Ending(ResultPart::Register([ours, theirs])) => {
                let names = if ours == theirs {
                    format!("`{ours}`")
                } else {
                    format!("`{ours}` or `{theirs}`")
                };
                (
                    Kind::Register,
                    contrast(
                        format!("the register {names} is"),
                        [ours.value(old), theirs.value(new)],
                    )?,
                )
            }
        })
    }
}
