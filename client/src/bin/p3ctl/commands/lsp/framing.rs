//! Reads the editor's messages. One that makes no sense is reported, and the next is read.

use std::io::{self, BufRead, Read};

use lsp_server::Message;

/// The next message's JSON, or `None` at the end. After an error, no further message can be found.
pub fn read_body(from: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
    let mut length = None;
    loop {
        let mut line = String::new();
        if from.by_ref().take(4096).read_line(&mut line)? == 0 {
            return Ok(None);
        }
        match line.trim_end().split_once(':') {
            Some((name, value)) if name.eq_ignore_ascii_case("content-length") => {
                length = value.trim().parse::<u64>().ok();
            }
            Some(_) => {}
            None => break,
        }
    }
    let length = length.ok_or_else(|| io::Error::other("it has no Content-Length"))?;
    let mut body = Vec::new();
    let is_whole = from.take(length).read_to_end(&mut body)? as u64 == length;
    is_whole.then_some(Some(body)).ok_or_else(|| io::Error::other("it is cut off"))
}

/// An editor's buffer may hold bytes that are not UTF-8, or half a surrogate pair. Each becomes
/// U+FFFD, which is as wide as the half was, so that positions still agree.
pub fn parse(body: &[u8]) -> serde_json::Result<Message> {
    let text = String::from_utf8_lossy(body);
    let (mut mended, mut rest) = (String::with_capacity(text.len()), &*text);
    while let Some(at) = rest.find('\\') {
        mended += &rest[..at];
        rest = &rest[at..];
        let (length, is_lone) = match (escaped_unit(rest), rest.get(6..).and_then(escaped_unit)) {
            (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => (12, false),
            (Some(0xd800..=0xdfff), _) => (6, true),
            _ => (if rest.starts_with("\\\\") { 2 } else { 1 }, false),
        };
        mended += if is_lone { "\u{fffd}" } else { &rest[..length] };
        rest = &rest[length..];
    }
    serde_json::from_str(&(mended + rest))
}

/// The UTF-16 unit of the `\uXXXX` that `text` starts with.
fn escaped_unit(text: &str) -> Option<u16> {
    u16::from_str_radix(text.strip_prefix("\\u")?.get(..4)?, 16).ok()
}
