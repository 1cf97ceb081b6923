//! Reads the text of cases.

use std::iter::Peekable;

use p3_compiler::{Code, Diagnostic, Excerpt, Place, Severity, limits};
use p3_tables::{Bytes, RegisterValue, Setup, Status};

use super::{Case, Cases, Expected, packet};

const MOST_CASES: usize = 100_000;
const KEYS: &str = "a line is `case NAME`, or sets `packet`, `start`, `set INPUT`, `status`, `reason`, \
                    `offset`, `next_header`, `layers`, `layer NAME` or `LAYER.REGISTER`; \
                    or for P4 `error`, `headers`, `HEADER.FIELD` or `value NAME`";

type Read<T> = Result<T, String>;

/// A line that has more than a comment.
#[derive(Clone, Copy)]
struct Line<'a> {
    number: u32,
    indent: &'a str,
    text: &'a str,
}

impl Line<'_> {
    fn place(self, file: &str) -> Place {
        let mut place = Place::new(file, self.number, self.indent.chars().count() as u32 + 1);
        place.excerpt = Excerpt {
            before: format!("{:.120}", self.indent),
            marked: format!("{:.120}", self.text),
            after: String::new(),
        };
        place
    }

    /// The name, if it is `case NAME`.
    fn case(&self) -> Option<&str> {
        let rest = self.text.strip_prefix("case")?;
        (rest.is_empty() || rest.starts_with(char::is_whitespace)).then(|| rest.trim())
    }
}

fn lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    (1..).zip(text.lines()).filter_map(|(number, whole)| {
        p3_budget::checkpoint();
        let text = whole.split("//").next().unwrap_or_default().trim();
        let indent = &whole[..whole.len() - whole.trim_start().len()];
        (!text.is_empty()).then_some(Line { number, indent, text })
    })
}

/// Reads the packet whose first line is `first`, with `digits` after its `=`, and takes its other
/// lines from `rest`.
fn packet<'a>(
    (first, digits): (Line<'a>, &'a str),
    rest: &mut Peekable<impl Iterator<Item = Line<'a>>>,
) -> Result<Vec<u8>, (Line<'a>, String)> {
    let continues = |line: &Line<'_>| line.case().is_none() && packet::continues(line.text);
    let more = std::iter::from_fn(|| rest.next_if(continues)).map(|line| (line, line.text));
    let all = [(first, digits)].into_iter().chain(more).filter(|(_, text)| !text.is_empty());
    let (lines, texts): (Vec<_>, Vec<_>) = all.unzip();
    packet::read(&texts).map_err(|(place, why)| (lines[place], why))
}

pub(super) fn cases(file: &str, text: &str) -> Cases {
    let (mut read, mut lines) = (Cases::default(), lines(text).peekable());
    while read.errors.len() < limits::DIAGNOSTICS
        && let Some(line) = lines.next()
    {
        let refuse = |why: &str| Err((line, why.to_owned()));
        let is_full = read.cases.len() >= MOST_CASES;
        let pair = line.text.split_once('=').map(|(key, value)| (key.trim(), value.trim()));
        let outcome = match (line.case(), read.cases.last_mut(), pair) {
            (Some(_), ..) if is_full => {
                refuse(&format!("there are more cases than the limit of {MOST_CASES}"))
            }
            (Some(name), ..) => {
                let (name, place, setup) =
                    (format!("{name:.200}"), line.place(file), Setup::default());
                read.cases.push(Case { name, place, packet: None, setup, expected: Vec::new() });
                Ok(())
            }
            (None, None, _) => refuse("expected `case NAME`"),
            (None, Some(_), None) => refuse(KEYS),
            (None, Some(case), Some(("packet", _))) if case.packet.is_some() => {
                refuse("this case has a packet already")
            }
            (None, Some(case), Some(("packet", digits))) => {
                let bytes = case.packet.insert(Vec::new());
                packet((line, digits), &mut lines).map(|read| *bytes = read)
            }
            (None, Some(case), Some((key, value))) => setting(key, value, &mut case.setup)
                .map(|expected| case.expected.extend(expected.map(|it| (line.place(file), it))))
                .or_else(|why| refuse(&why)),
        };
        read.errors.extend(outcome.err().map(|(line, why)| {
            Diagnostic::new(Severity::Error, Code::BadCase, why, line.place(file))
        }));
    }
    // A file that was emptied by mistake must not pass.
    if read.cases.is_empty() && read.errors.is_empty() {
        let why = "there is no case here; write one, or remove the file";
        read.errors.push(Diagnostic::new(
            Severity::Error,
            Code::BadCase,
            why,
            Place::new(file, 1, 1),
        ));
    }
    read
}

pub(super) fn number(text: &str) -> Read<RegisterValue> {
    text.parse().map_err(|_| format!("`{text:.40}` is not a decimal or 0x hex number"))
}

fn count(text: &str) -> Read<Bytes> {
    let fits = number(text)?.to_u128().and_then(|count| u32::try_from(count).ok());
    fits.map(Bytes).ok_or_else(|| format!("`{text:.40}` is more bytes than a packet has"))
}

/// Takes a line into `setup`, or gives what it expects.
fn setting(key: &str, value: &str, setup: &mut Setup) -> Read<Option<Expected>> {
    let words: Vec<&str> = key.split_whitespace().collect();
    let names = || {
        let names =
            value.split([',', ' ', '\t']).filter(|name| !name.is_empty() && value != "none");
        names.map(str::to_owned).collect()
    };
    Ok(Some(match words[..] {
        ["start"] => {
            setup.start = Some(value.to_owned());
            return Ok(None);
        }
        ["set", input] => {
            setup.inputs.push((input.to_owned(), number(value)?));
            return Ok(None);
        }
        ["status"] => {
            let found = Status::ALL.iter().find(|status| status.name() == value);
            Expected::Status(
                *found.ok_or("a status is `ok`, `truncated`, `malformed` or `rejected`")?,
            )
        }
        ["reason"] => Expected::Reason(value.to_owned()),
        ["offset"] => Expected::Offset(count(value)?),
        ["next_header"] => {
            Expected::NextHeader((!["none", ""].contains(&value)).then(|| value.to_owned()))
        }
        ["layers"] => Expected::Layers(names()),
        ["headers"] => Expected::Headers(names()),
        ["error"] => Expected::Error(value.to_owned()),
        ["value", path] => Expected::Value { path: path.to_owned(), text: value.to_owned() },
        ["layer", name] => {
            let (header, offset, length) = match value.split_whitespace().collect::<Vec<_>>()[..] {
                [header] => (header, None, None),
                [header, "at", offset] => (header, Some(offset), None),
                [header, "length", length] => (header, None, Some(length)),
                [header, "at", offset, "length", length] => (header, Some(offset), Some(length)),
                _ => {
                    return Err("write `layer NAME = HEADER [at OFFSET] [length BYTES]`".to_owned());
                }
            };
            let (offset, length) = (offset.map(count).transpose()?, length.map(count).transpose()?);
            Expected::Layer { name: name.to_owned(), header: header.to_owned(), offset, length }
        }
        [path] if path.contains('.') => {
            Expected::Value { path: path.to_owned(), text: value.to_owned() }
        }
        _ => return Err(KEYS.to_owned()),
    }))
}
