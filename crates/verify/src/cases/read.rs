//! Reads the text of cases.

use p3_compiler::{Code, Diagnostic, Excerpt, Place, Severity, limits};
use p3_tables::{Bytes, RegisterValue, Setup, Status};

use super::{Case, Cases, Expected};
use crate::LONGEST_WITNESS;

const MOST_CASES: usize = 100_000;
const KEYS: &str = "a line is `case NAME`, or sets `packet`, `start`, `set INPUT`, `status`, `reason`, \
                    `offset`, `next_header`, `layers`, `layer NAME` or `LAYER.REGISTER`";

type Read<T> = Result<T, String>;

pub(super) fn cases(file: &str, text: &str) -> Cases {
    let (mut read, mut in_packet) = (Cases::default(), false);
    for (number, whole) in (1..).zip(text.lines()) {
        let line = whole.split("//").next().unwrap_or_default().trim();
        if line.is_empty() {
            continue;
        }
        let place = || {
            let before = &whole[..whole.len() - whole.trim_start().len()];
            let mut place = Place::new(file, number, before.chars().count() as u32 + 1);
            place.excerpt = Excerpt {
                before: format!("{before:.120}"),
                marked: format!("{line:.120}"),
                after: String::new(),
            };
            place
        };
        let name = line
            .strip_prefix("case")
            .filter(|rest| rest.is_empty() || rest.starts_with(char::is_whitespace));
        let continues = std::mem::take(&mut in_packet) && !line.contains('=');
        let full = read.cases.len() >= MOST_CASES;
        let outcome = match (name, read.cases.last_mut()) {
            (Some(_), _) if full => {
                Err(format!("there are more cases than the limit of {MOST_CASES}"))
            }
            (Some(name), _) => {
                let (name, setup) = (format!("{:.200}", name.trim()), Setup::default());
                read.cases.push(Case {
                    name,
                    place: place(),
                    packet: None,
                    setup,
                    expected: Vec::new(),
                });
                Ok(())
            }
            (None, None) => Err("expected `case NAME`".to_owned()),
            (None, Some(case)) => {
                match line.split_once('=').map(|(key, value)| (key.trim(), value.trim())) {
                    Some(("packet", _)) if case.packet.is_some() => {
                        Err("this case has a packet already".to_owned())
                    }
                    Some(("packet", digits)) => {
                        in_packet = true;
                        bytes(digits, case.packet.get_or_insert_default())
                    }
                    None if continues => {
                        in_packet = true;
                        bytes(line, case.packet.get_or_insert_default())
                    }
                    Some((key, value)) => setting(key, value, &mut case.setup).map(|expected| {
                        case.expected.extend(expected.map(|expected| (place(), expected)))
                    }),
                    None => Err(KEYS.to_owned()),
                }
            }
        };
        read.errors.extend(
            outcome.err().map(|why| Diagnostic::new(Severity::Error, Code::BadCase, why, place())),
        );
        if read.errors.len() >= limits::DIAGNOSTICS {
            break;
        }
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

fn bytes(text: &str, packet: &mut Vec<u8>) -> Read<()> {
    for group in text.split(|c: char| c.is_whitespace() || c == ':') {
        let digits =
            group.chars().map(|c| c.to_digit(16).ok_or(format!("{c:?} is not a hex digit")));
        let digits = digits.collect::<Read<Vec<u32>>>()?;
        let (pairs, []) = digits.as_chunks() else {
            return Err(format!("`{group:.20}` has an odd number of hex digits"));
        };
        packet.extend(pairs.iter().map(|[high, low]| (high << 4 | low) as u8));
    }
    if packet.len() > LONGEST_WITNESS.get() {
        packet.clear();
        return Err(format!("the packet is longer than the limit of {LONGEST_WITNESS} bytes"));
    }
    Ok(())
}

fn number(text: &str) -> Read<RegisterValue> {
    text.parse().map_err(|_| format!("`{text:.40}` is not a decimal or 0x hex number"))
}

fn count(text: &str) -> Read<Bytes> {
    let fits = number(text)?.to_u128().and_then(|count| u32::try_from(count).ok());
    fits.map(Bytes).ok_or_else(|| format!("`{text:.40}` is more bytes than a packet has"))
}

/// Takes a line into `setup`, or gives what it expects.
fn setting(key: &str, value: &str, setup: &mut Setup) -> Read<Option<Expected>> {
    let words: Vec<&str> = key.split_whitespace().collect();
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
        ["layers"] => {
            let names =
                value.split([',', ' ', '\t']).filter(|name| !name.is_empty() && value != "none");
            Expected::Layers(names.map(str::to_owned).collect())
        }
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
        _ => {
            let (layer, name) = key.split_once('.').ok_or(KEYS)?;
            Expected::Register {
                layer: layer.to_owned(),
                name: name.to_owned(),
                value: number(value)?,
            }
        }
    }))
}
