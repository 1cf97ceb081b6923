//! Test cases that sit beside a spec: packets, and what must come of them. `docs/verifying.md`
//! describes the text.

mod packet;
mod read;
mod write;

use std::sync::Arc;

use p3_compiler::{Code, Diagnostic, Place, Severity, SourceFile, limits};
use p3_tables::{Bytes, Parsed, Release, Setup, Status};

use crate::replay::Replay;

/// The ending of a file of cases.
pub const CASES_ENDING: &str = "p3t";

/// The file that holds the cases of the spec at `spec`.
pub fn cases_path(spec: &str) -> String {
    std::path::Path::new(spec).with_extension(CASES_ENDING).to_string_lossy().into_owned()
}

enum Expected {
    Status(Status),
    Reason(String),
    Offset(Bytes),
    NextHeader(Option<String>),
    Layers(Vec<String>),
    Layer {
        name: String,
        header: String,
        offset: Option<Bytes>,
        length: Option<Bytes>,
    },
    /// `LAYER.REGISTER`, or the path of a P4 field or value. Only P4 has values that are no numbers.
    Value {
        path: String,
        text: String,
    },
    Error(String),
    Headers(Vec<String>),
}

struct Case {
    name: String,
    place: Place,
    packet: Option<Vec<u8>>,
    setup: Setup,
    expected: Vec<(Place, Expected)>,
}

/// The cases of one file.
#[derive(Default)]
pub struct Cases {
    cases: Vec<Case>,
    /// What could not be read.
    errors: Vec<Diagnostic>,
}

/// What came of running [`Cases`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CaseResults {
    /// The cases that got what they expect.
    pub passed: usize,
    /// The others.
    pub failed: usize,
    /// Each line that cannot be read, and each expectation that is not met. All is well if there is none.
    pub errors: Vec<Diagnostic>,
}

impl Cases {
    /// Reads `file`. What is wrong with it shows when the cases are [run](Self::run).
    pub fn read(file: &SourceFile) -> Self {
        read::cases(&file.name, &file.text())
    }

    /// Each case's packet, with what it sets.
    pub fn packets(&self) -> impl Iterator<Item = (&[u8], &Setup)> {
        self.cases.iter().filter_map(|case| Some((case.packet.as_deref()?, &case.setup)))
    }

    /// Runs every case through `release`.
    pub fn run(&self, release: &Arc<Release>) -> CaseResults {
        let mut results = CaseResults { errors: self.errors.clone(), ..CaseResults::default() };
        let mut replay = Replay::new(release);
        for case in &self.cases {
            p3_budget::checkpoint();
            let failure = |place: &Place, why: String| {
                let message = format!("the case \"{}\" fails: {why}", case.name);
                Diagnostic::new(Severity::Error, Code::CaseFails, message, place.clone())
            };
            let failures: Vec<_> =
                match case.packet.as_ref().map(|packet| replay.parse(packet, &case.setup)) {
                    Some(Ok(parsed)) if !case.expected.is_empty() => {
                        let unmet = |(place, expected): &(_, Expected)| {
                            Some(failure(place, expected.unmet(&parsed)?))
                        };
                        case.expected.iter().filter_map(unmet).collect()
                    }
                    Some(Ok(_)) => vec![failure(&case.place, "it expects nothing".to_owned())],
                    Some(Err(error)) => vec![failure(&case.place, error.to_string())],
                    None => vec![failure(&case.place, "it has no `packet`".to_owned())],
                };
            *(if failures.is_empty() { &mut results.passed } else { &mut results.failed }) += 1;
            let room = limits::DIAGNOSTICS.saturating_sub(results.errors.len());
            results.errors.extend(failures.into_iter().take(room));
        }
        results
    }
}

fn list(names: &[&str]) -> String {
    if names.is_empty() { "none".to_owned() } else { names.join(", ") }
}

impl Expected {
    /// What `parsed` has instead, if it is not as expected.
    fn unmet(&self, parsed: &Parsed) -> Option<String> {
        let find = |name: &str| parsed.layers.iter().find(|layer| layer.layer == name);
        let recorded =
            || list(&parsed.layers.iter().map(|layer| layer.layer.as_str()).collect::<Vec<_>>());
        let absent =
            |name: &str| format!("`{name}` is not among the recorded layers ({})", recorded());
        match self {
            Self::Status(status) => {
                (parsed.status != *status).then(|| format!("the status is {}", parsed.status))
            }
            Self::Reason(reason) => {
                (parsed.reason.as_ref() != Some(reason)).then(|| match &parsed.reason {
                    Some(other) => format!("the reason is {other}"),
                    None => format!("the status is {}", parsed.status),
                })
            }
            Self::Offset(offset) => {
                (parsed.offset != *offset).then(|| format!("the offset is {}", parsed.offset))
            }
            Self::NextHeader(header) => (parsed.next_header != *header).then(|| {
                format!("the next header is {}", parsed.next_header.as_deref().unwrap_or("none"))
            }),
            Self::Layers(names) => names
                .iter()
                .ne(parsed.layers.iter().map(|layer| &layer.layer))
                .then(|| format!("the layers are {}", recorded())),
            Self::Layer { name, header, offset, length } => {
                let Some(found) = find(name) else { return Some(absent(name)) };
                let met = found.header == *header
                    && offset.is_none_or(|offset| offset == found.offset)
                    && length.is_none_or(|length| length == found.length);
                (!met).then(|| {
                    format!(
                        "`{name}` is {} at {} length {}",
                        found.header, found.offset, found.length
                    )
                })
            }
            Self::Value { path, text } if let Some(view) = &parsed.view => match view.get(path) {
                None => Some(format!("the result has no `{path}`")),
                Some(found)
                    if found.starts_with("0x")
                        && read::number(text).is_ok_and(|own| own.to_string() == found) =>
                {
                    None
                }
                Some(found) => {
                    (!found.eq_ignore_ascii_case(text)).then(|| format!("`{path}` is {found}"))
                }
            },
            Self::Value { path, text } => {
                let (layer, name) = path.split_once('.').unwrap_or((path, ""));
                match (find(layer).map(|found| found.register(name)), read::number(text)) {
                    (_, Err(why)) => Some(why),
                    (None, _) => Some(absent(layer)),
                    (Some(None), _) => Some(format!("`{layer}` has no register `{name}`")),
                    (Some(Some(found)), Ok(value)) => {
                        (*found != value).then(|| format!("`{path}` is {found}"))
                    }
                }
            }
            Self::Error(_) | Self::Headers(_) if parsed.view.is_none() => {
                Some("only a P4 parser has `error` and `headers`".to_owned())
            }
            Self::Error(error) => parsed
                .view
                .as_ref()
                .filter(|view| view.error != *error)
                .map(|view| format!("the error is {}", view.error)),
            Self::Headers(names) => {
                let valid: Vec<&str> = parsed
                    .view
                    .iter()
                    .flat_map(|view| &view.headers)
                    .map(|(name, _)| name.as_str())
                    .collect();
                let is_met = names.iter().all(|name| valid.contains(&name.as_str()))
                    && valid.iter().all(|own| names.iter().any(|name| name == own));
                (!is_met).then(|| format!("the valid headers are {}", list(&valid)))
            }
        }
    }
}
