//! Text to tokens.

macro_rules! kinds {
    (words { $($word:ident $word_text:literal)* } signs { $($sign:ident $sign_text:literal)* }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Kind {
            $($word,)*
            $($sign,)*
            Name,
            // These three are lexed as names. The parser marks them where the grammar has them.
            Match,
            Case,
            Endmatch,
            Integer,
            Hex,
            BitString,
            String,
            /// Text that is no token; [`complaint`] says why.
            Bad,
            End,
        }

        impl Kind {
            fn of_word(text: &str) -> Self {
                match text { $($word_text => Self::$word,)* _ => Self::Name }
            }

            fn of_sign(text: &[u8]) -> Option<(Self, usize)> {
                $(if text.starts_with($sign_text.as_bytes()) {
                    return Some((Self::$sign, $sign_text.len()));
                })*
                None
            }

            pub fn is_reserved(self) -> bool {
                matches!(self, $(Self::$word)|*)
            }

            /// How a reserved word or a sign is spelled.
            pub fn text(self) -> &'static str {
                match self { $(Self::$word => $word_text,)* $(Self::$sign => $sign_text,)* _ => "" }
            }
        }
    };
}

kinds! {
    words {
        Lreglen "lreglen" Creglen "creglen" Bytes "bytes" Pset "pset" Lset "lset" Const "const"
        Protocol "protocol" Fields "fields" Options "options" Irf "IRF" ARegisters "ARegisters"
        B0Registers "B0Registers" B1Registers "B1Registers" CellA "cellA" CellB0 "cellB0"
        CellB1 "cellB1" If "if" Elseif "elseif" Else "else" Endif "endif" Length "length"
        NextHeader "next_header" Bypass "bypass" Action "action" Set "set" Mov "mov" Lg "lg"
        Eq "eq" Int "int" Not "not" Hexes "hexes" Bits "bits"
    }
    // A sign stands before any shorter one that it starts with.
    signs {
        Semicolon ";" Comma "," Through ".." Dot "." Open "(" Close ")" OpenBrace "{" CloseBrace "}"
        OpenBracket "[" CloseBracket "]" Colon ":" Equal "==" Assign "=" Unequal "<>"
        BangEqual "!=" LessEqual "<=" GreaterEqual ">=" ShiftLeft "<<" ShiftRight ">>" Less "<"
        Greater ">" OrOr "||" AndAnd "&&" Or "|" And "&" Xor "^" Join "++" Plus "+" Minus "-"
        Star "*" Slash "/" Percent "%" Tilde "~"
    }
}

impl Kind {
    /// In the order that a spec gives them.
    pub const PARAMETERS: [Self; 4] = [Self::Lreglen, Self::Creglen, Self::Pset, Self::Lset];
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Token {
    pub kind: Kind,
    pub start: u32,
    pub end: u32,
}

impl Token {
    pub fn bytes(self) -> std::ops::Range<usize> {
        self.start as usize..self.end as usize
    }
}

pub(crate) struct Lexer<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, at: 0 }
    }

    fn token_at(&self, start: usize) -> (Kind, usize) {
        let bytes = self.text.as_bytes();
        let run = |holds: fn(u8) -> bool| {
            start + bytes[start..].iter().take_while(|&&byte| holds(byte)).count()
        };
        match bytes[start] {
            b'a'..=b'z' | b'A'..=b'Z' | b'_' => {
                let end = run(|byte| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-');
                (Kind::of_word(&self.text[start..end]), end)
            }
            b'0'..=b'9' => {
                let end = run(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
                let kind = match &bytes[start..end] {
                    [b'0', b'x' | b'X', digits @ ..] if all(digits, u8::is_ascii_hexdigit) => {
                        Kind::Hex
                    }
                    _ if self.text[start..end].parse::<i32>().is_ok() => Kind::Integer,
                    _ => Kind::Bad,
                };
                (kind, end)
            }
            quote @ (b'\'' | b'"') => match quoted_end(bytes, start) {
                (end, true) if quote == b'"' => (Kind::String, end),
                (end, true) if all(&bytes[start + 1..end - 1], |b| b"01".contains(b)) => {
                    (Kind::BitString, end)
                }
                (end, _) => (Kind::Bad, end),
            },
            // Blanks were skipped, so this comment never closes.
            b'/' if bytes.get(start + 1) == Some(&b'*') => (Kind::Bad, bytes.len()),
            byte => match Kind::of_sign(&bytes[start..]) {
                Some((kind, length)) => (kind, start + length),
                None if byte.is_ascii_graphic() => (Kind::Bad, start + 1),
                None => (Kind::Bad, run(|b| !b.is_ascii_graphic() && !b.is_ascii_whitespace())),
            },
        }
    }
}

impl Iterator for Lexer<'_> {
    type Item = Token;

    fn next(&mut self) -> Option<Token> {
        p3_budget::checkpoint();
        let start = skip_blanks(self.text.as_bytes(), self.at);
        if start == self.text.len() {
            return None;
        }
        let (kind, end) = self.token_at(start);
        self.at = end;
        Some(Token { kind, start: start as u32, end: end as u32 })
    }
}

fn all(digits: &[u8], holds: fn(&u8) -> bool) -> bool {
    !digits.is_empty() && digits.iter().all(holds)
}

/// The first offset from `at` that is neither white space nor in a whole comment.
pub(crate) fn skip_blanks(bytes: &[u8], mut at: usize) -> usize {
    loop {
        match bytes.get(at) {
            Some(byte) if byte.is_ascii_whitespace() => at += 1,
            Some(b'/') => match comment_end(bytes, at) {
                Some((end, true)) => at = end,
                _ => return at,
            },
            _ => return at,
        }
    }
}

/// The comments in `gap`, which lies between two tokens.
pub(crate) fn comments(
    text: &str,
    mut gap: std::ops::Range<usize>,
) -> impl Iterator<Item = std::ops::Range<usize>> {
    std::iter::from_fn(move || {
        let start = gap.start + memchr::memchr(b'/', &text.as_bytes()[gap.clone()])?;
        gap.start = comment_end(text.as_bytes(), start)?.0;
        Some(start..gap.start)
    })
}

/// If a comment starts at `at`: where it ends, and whether it was closed.
pub(crate) fn comment_end(bytes: &[u8], at: usize) -> Option<(usize, bool)> {
    match &bytes[at..] {
        [b'/', b'/', rest @ ..] => {
            Some((memchr::memchr(b'\n', rest).map_or(bytes.len(), |end| at + 2 + end), true))
        }
        [b'/', b'*', rest @ ..] => Some(
            memchr::memmem::find(rest, b"*/").map_or((bytes.len(), false), |n| (at + n + 4, true)),
        ),
        _ => None,
    }
}

/// Where the quotation that starts at `at` ends, and whether it was closed on its line.
pub(crate) fn quoted_end(bytes: &[u8], at: usize) -> (usize, bool) {
    match memchr::memchr2(bytes[at], b'\n', &bytes[at + 1..]).map(|found| at + 1 + found) {
        Some(end) if bytes[end] == b'\n' => (end, false),
        Some(end) => (end + 1, true),
        None => (bytes.len(), false),
    }
}

/// A warning and its help, if the integer `text` looks like hex and would mean something else as that.
pub(crate) fn leading_zero(text: &str) -> Option<(String, String)> {
    let value = text.strip_prefix('0')?.trim_start_matches('0');
    (value.len() > 1).then(|| {
        let message = format!("`{text:.20}` is the decimal number {value}");
        (message, format!("write `0x{text:.20}` if it is hex, or else `{value}`"))
    })
}

/// What is wrong with the text of a [`Kind::Bad`] token, and what to do.
pub(crate) fn complaint(text: &str) -> (String, Option<&'static str>) {
    let (message, help) = match text.as_bytes() {
        [b'/', ..] => ("this comment is never closed", Some("end it with `*/`")),
        [b'"', ..] => ("this string is not closed on its line", None),
        [b'\'', ..] => ("this is not a bit string", Some("write 0s and 1s in quotes: `'0101'`")),
        digits if all(digits, u8::is_ascii_digit) => {
            ("this integer is above 2147483647", Some("write it in hex, which has any width"))
        }
        [b'0'..=b'9', ..] => ("this is not a number", Some("write `42`, `0x2a` or `'101010'`")),
        [b'!'] => ("`!` is not an operator", Some("write `not`")),
        [b'#'] => ("`#` does not start a comment", Some("write `//`")),
        _ => {
            let first = text.chars().next().unwrap_or_default();
            return (format!("unexpected character {first:?} (U+{:04X})", u32::from(first)), None);
        }
    };
    (message.to_owned(), help)
}
