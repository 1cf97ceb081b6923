//! Puts a difference into plain words, such as "layer `l3` starts at byte 14 in the old, and 18 in
//! the new".
//!
//! `diff` and a device's shadow both use these words.
//!
//! Invariant: a message is returned only if the two results show the difference.

use crate::{Parsed, ParsedLayer, Status};

/// A respect in which two results of one packet may differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are the names of layers, headers and registers")]
pub enum Aspect<'a> {
    /// The releases start with different headers: these, old and new.
    Start([Option<&'a str>; 2]),
    /// Only one of the two records the layer with this header.
    Recorded { layer: &'a str, header: &'a str, by_old: bool },
    /// Where the layer of this name starts.
    Place(&'a str),
    /// The old records them in this order, and the new in the other.
    Order(&'a str, &'a str),
    /// A layer's length.
    Length { layer: &'a str, header: &'a str },
    /// The header after a layer.
    Next { layer: &'a str, header: &'a str },
    /// A register's value.
    Register { layer: &'a str, header: &'a str, register: &'a str },
    /// Only one of the two has the register.
    Missing { layer: &'a str, register: &'a str },
    /// The status, or the reason for a rejection.
    Status,
    /// Where the parse ends.
    Offset,
    /// The header that the parse leaves.
    Left,
    /// Whether a P4 header is valid. It has these names, old and new.
    Valid([&'a str; 2]),
    /// A P4 field or value, likewise.
    Value([&'a str; 2]),
}

/// The sentence "`what` X in the old, and Y in the new", or `None` if the values are equal.
pub fn contrast<T: PartialEq + std::fmt::Display>(
    what: String,
    [old, new]: [T; 2],
) -> Option<String> {
    (old != new).then(|| format!("{what} {old} in the old, and {new} in the new"))
}

/// What the old and the new release call one thing.
pub fn either_name<T: PartialEq + std::fmt::Display>([old, new]: [T; 2]) -> String {
    if old == new { format!("`{old}`") } else { format!("`{old}` or `{new}`") }
}

fn header_name(header: Option<&str>) -> String {
    header.map_or("nothing".to_owned(), |header| format!("`{header}`"))
}

/// How a parse ended, such as "truncated in `ipv4`".
fn ending(parsed: &Parsed) -> String {
    if let Some(view) = &parsed.view {
        let state = if parsed.status == Status::Ok { "accept" } else { "reject" };
        return format!("in `{state}` with `{}`", view.error);
    }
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

impl<'a> Aspect<'a> {
    /// The first respect in which two results differ, if they do. The way through the layers comes
    /// first, then how the parse ends, and then the registers.
    ///
    /// Of two P4 results, only their views count: the valid headers, the ending, and then the values.
    pub fn first(old: &'a Parsed, new: &'a Parsed) -> Option<Self> {
        if let (Some(ours), Some(theirs)) = (&old.view, &new.view) {
            let headers = ours
                .headers
                .iter()
                .chain(&theirs.headers)
                .map(|(name, _)| Self::Valid([name; 2].map(String::as_str)));
            let values = ours.paths().chain(theirs.paths()).map(|(path, _)| Self::Value([path; 2]));
            let offset = (old.status == Status::Ok).then_some(Self::Offset);
            let mut all = headers.chain([Self::Status]).chain(offset).chain(values);
            return (ours != theirs)
                .then(|| all.find(|aspect| aspect.describe(old, new).is_some()))?;
        }
        let recorded = |found: &'a ParsedLayer, by_old| Self::Recorded {
            layer: &found.layer,
            header: &found.header,
            by_old,
        };
        let way = (0..old.layers.len().max(new.layers.len())).flat_map(|place| {
            let [ours, theirs] = [old, new].map(|parsed| parsed.layers.get(place));
            let after = ours.map(|ParsedLayer { layer, header, .. }| {
                [Self::Place(layer), Self::Length { layer, header }, Self::Next { layer, header }]
            });
            let only = [ours.map(|it| recorded(it, true)), theirs.map(|it| recorded(it, false))];
            only.into_iter().flatten().chain(after.into_iter().flatten())
        });
        let registers =
            [old, new].into_iter().flat_map(|parsed| &parsed.layers).flat_map(|found| {
                let ParsedLayer { layer, header, registers, .. } = found;
                registers.iter().flat_map(move |(register, _)| {
                    [Self::Register { layer, header, register }, Self::Missing { layer, register }]
                })
            });
        let mut all = way.chain([Self::Status, Self::Offset, Self::Left]).chain(registers);
        (old != new).then(|| all.find(|aspect| aspect.describe(old, new).is_some()))?
    }

    /// The kind of difference, as JSON and the API name it.
    pub fn kind(self) -> &'static str {
        match self {
            Self::Recorded { .. } | Self::Place(_) | Self::Order(..) => "layers",
            Self::Length { .. } => "length",
            Self::Start(_) | Self::Next { .. } | Self::Left => "next_header",
            Self::Register { .. } | Self::Missing { .. } => "register",
            Self::Status => "status",
            Self::Offset => "offset",
            Self::Valid(_) => "header",
            Self::Value(_) => "field",
        }
    }

    /// A sentence about this difference, or `None` if the results do not show it.
    pub fn describe(self, old: &Parsed, new: &Parsed) -> Option<String> {
        let both = |name| Some([find(old, name)?, find(new, name)?]);
        let side = |is_old: bool| if is_old { "old" } else { "new" };
        match self {
            Self::Start(_) if old == new => None,
            Self::Start(starts) => {
                contrast("the first header is".to_owned(), starts.map(header_name))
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
                Some(format!(
                    "only the {one} records `{header}` in layer `{layer}`; the {other} {instead}"
                ))
            }
            Self::Place(layer) => {
                let offsets = both(layer)?.map(|(_, found)| found.offset);
                contrast(format!("layer `{layer}` starts at byte"), offsets)
            }
            Self::Order(first, second) => {
                let ([(a, _), (b, _)], [(c, _), (d, _)]) = (both(first)?, both(second)?);
                let words =
                    [a < c, b < d].map(|before| if before { "before it" } else { "after it" });
                contrast(format!("where layer `{second}` is recorded, `{first}` comes"), words)
            }
            Self::Length { layer, header } => {
                let lengths = both(layer)?.map(|(_, found)| found.length);
                contrast(format!("for `{header}`, the length of layer `{layer}` is"), lengths)
            }
            Self::Next { layer, header } => {
                let [(ours, _), (theirs, _)] = both(layer)?;
                let nexts = [(old, ours), (new, theirs)].map(|(parsed, place)| {
                    let recorded = parsed.layers.get(place + 1).map(|next| &next.header);
                    header_name(recorded.or(parsed.next_header.as_ref()).map(String::as_str))
                });
                contrast(format!("after `{header}` in layer `{layer}` comes"), nexts)
            }
            Self::Register { layer, header, register } => {
                let [ours, theirs] = both(layer)?.map(|(_, found)| found.register(register));
                let what = format!("for `{header}`, the register `{layer}.{register}` is");
                contrast(what, [ours?, theirs?])
            }
            Self::Missing { layer, register } => {
                let [ours, theirs] =
                    both(layer)?.map(|(_, found)| found.register(register).is_some());
                (ours != theirs).then(|| {
                    format!("only the {} has the register `{layer}.{register}`", side(ours))
                })
            }
            Self::Status if (old.status, &old.reason) == (new.status, &new.reason) => None,
            Self::Status => contrast("the parse ends".to_owned(), [old, new].map(ending)),
            Self::Offset if old.offset == new.offset => None,
            Self::Offset => {
                let ends =
                    [old, new].map(|parsed| format!("{} at byte {}", parsed.status, parsed.offset));
                contrast("the parse ends".to_owned(), ends)
            }
            Self::Left => {
                let left = [old, new].map(|parsed| header_name(parsed.next_header.as_deref()));
                contrast("the parse leaves".to_owned(), left)
            }
            Self::Valid(names) => {
                let [ours, theirs] =
                    [old.view.as_ref()?.has(names[0]), new.view.as_ref()?.has(names[1])];
                let (name, other) = if ours { (names[0], new) } else { (names[1], old) };
                let (one, ends) = (side(ours), ending(other));
                (ours != theirs).then(|| {
                    format!("`{name}` is valid only in the {one}; the {} ends {ends}", side(!ours))
                })
            }
            Self::Value(names) => {
                // What the parser has not written is 0 to the rest of the program.
                let values = [old.view.as_ref()?.get(names[0]), new.view.as_ref()?.get(names[1])];
                let values = values.map(|text| {
                    text.map_or("0x0", |text| if text.is_empty() { "empty" } else { text })
                });
                contrast(format!("{} is", either_name(names)), values)
            }
        }
    }
}
