//! How a file's bytes become text, and text becomes bytes of the same kind. Specs, cases, PEM and
//! TOML files are all read this way. This crate is no part of the promised interface.

#![doc(hidden)]

/// Text outside comments is ASCII, so a legacy code page need not be identified: its bytes are
/// taken as Latin-1, and come back as they were.
#[derive(Clone, Copy)]
enum Form {
    Utf8,
    Latin1,
    Utf16 { big_endian: bool },
}

/// A file's encoding, byte-order mark and line end.
pub struct Encoding<'a> {
    form: Form,
    mark: &'a [u8],
    /// That of its first line.
    line_end: &'static str,
    /// Whether it is broken UTF-16, so that the text lacks something.
    pub lossy: bool,
}

/// Bytes as text with `\n` line ends.
pub fn decode(bytes: &[u8]) -> (String, Encoding<'_>) {
    let utf16 = |big_endian| Form::Utf16 { big_endian };
    let (form, marked) = match bytes {
        [0xff, 0xfe, ..] => (utf16(false), 2),
        [0xfe, 0xff, ..] => (utf16(true), 2),
        [1..=0x7f, 0, ..] => (utf16(false), 0),
        [0, 1..=0x7f, ..] => (utf16(true), 0),
        [0xef, 0xbb, 0xbf, ..] => (Form::Utf8, 3),
        _ => (Form::Utf8, 0),
    };
    let (mark, body) = bytes.split_at(marked);
    let mut encoding = Encoding { form, mark, line_end: "\n", lossy: false };
    let text = match form {
        Form::Utf16 { big_endian } => {
            let (pairs, odd) = body.as_chunks();
            let unit = if big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
            let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
            let exact = String::from_utf16(&units);
            encoding.lossy = exact.is_err() || !odd.is_empty();
            exact.unwrap_or_else(|_| String::from_utf16_lossy(&units))
        }
        _ => str::from_utf8(body).map(str::to_owned).unwrap_or_else(|_| {
            encoding.form = Form::Latin1;
            body.iter().copied().map(char::from).collect()
        }),
    };
    let Some(first) = memchr::memchr(b'\r', text.as_bytes()) else { return (text, encoding) };
    if !text[..first].contains('\n') {
        encoding.line_end = if text[first..].starts_with("\r\n") { "\r\n" } else { "\r" };
    }
    (text.replace("\r\n", "\n").replace('\r', "\n"), encoding)
}

impl Encoding<'_> {
    /// `text` must have no character that the decoded file lacks, besides ASCII.
    pub fn encode(&self, text: &str) -> Vec<u8> {
        let (text, mut bytes) = (text.replace('\n', self.line_end), self.mark.to_vec());
        match self.form {
            Form::Utf8 => bytes.extend(text.bytes()),
            Form::Latin1 => bytes.extend(text.chars().map(|c| c as u8)),
            Form::Utf16 { big_endian } => {
                let unit = if big_endian { u16::to_be_bytes } else { u16::to_le_bytes };
                bytes.extend(text.encode_utf16().flat_map(unit));
            }
        }
        bytes
    }
}
