//! The grammar of expressions, by precedence climbing.

use num_bigint::BigInt;
use p3_tables::Bits;

use super::ast::{BitRange, Expr, ExprKind};
use super::lexer::Kind;
use super::parser::Parser;

/// How tightly a binary operator binds, from 1.
fn precedence(kind: Kind) -> Option<u8> {
    Some(match kind {
        Kind::OrOr => 1,
        Kind::AndAnd => 2,
        Kind::Or => 3,
        Kind::Xor => 4,
        Kind::And => 5,
        Kind::Equal | Kind::Unequal | Kind::BangEqual => 6,
        Kind::Less | Kind::Greater | Kind::LessEqual | Kind::GreaterEqual => 7,
        Kind::ShiftLeft | Kind::ShiftRight => 8,
        Kind::Plus | Kind::Minus => 9,
        Kind::Star | Kind::Slash | Kind::Percent => 10,
        Kind::Join => 11,
        Kind::Hexes | Kind::Bits => 12,
        _ => return None,
    })
}

impl Parser<'_> {
    pub(super) fn expr(&mut self) -> Option<Expr> {
        self.tighter_than(0)
    }

    fn tighter_than(&mut self, floor: u8) -> Option<Expr> {
        let start = self.here();
        let first = self.prefixed()?;
        let mut rest = Vec::new();
        while let Some(level) = precedence(self.peek()).filter(|&level| level > floor) {
            let operator = self.peek();
            self.bump();
            rest.reserve_exact(usize::from(rest.is_empty()));
            rest.push((operator, self.tighter_than(level)?));
        }
        if rest.is_empty() {
            return Some(first);
        }
        Some(Expr { span: self.since(start), kind: ExprKind::Chain(Box::new(first), rest) })
    }

    fn prefixed(&mut self) -> Option<Expr> {
        let (start, operator) = (self.here(), self.peek());
        if matches!(operator, Kind::Not | Kind::Tilde | Kind::Int) {
            self.bump();
            let kind = ExprKind::Prefix(operator, Box::new(self.nested(Self::prefixed)?));
            return Some(Expr { span: self.since(start), kind });
        }
        let mut expr = self.atom()?;
        for depth in 0.. {
            let kind = if self.eat(Kind::Dot) {
                ExprKind::Field(Box::new(expr), self.ident()?)
            } else if self.peek() == Kind::OpenBracket {
                ExprKind::Slice(Box::new(expr), Box::new(self.bit_range()?))
            } else {
                break;
            };
            self.within_limit(depth)?;
            expr = Expr { span: self.since(start), kind };
        }
        Some(expr)
    }

    pub(super) fn bit_range(&mut self) -> Option<BitRange> {
        let start = self.here();
        self.expect(Kind::OpenBracket)?;
        let high = self.nested(Self::expr)?;
        let low = if self.eat(Kind::Colon) { Some(self.nested(Self::expr)?) } else { None };
        self.expect(Kind::CloseBracket)?;
        Some(BitRange { high, low, span: self.since(start) })
    }

    fn atom(&mut self) -> Option<Expr> {
        let start = self.here();
        let kind = match (self.peek(), self.nth(1)) {
            (Kind::Open, _) => {
                self.bump();
                let inner = self.nested(Self::expr)?;
                self.expect(Kind::Close)?;
                inner.kind
            }
            (word, Kind::Open) if word == Kind::Length || self.word() == "present" => {
                self.bump();
                self.bump();
                let instance = self.ident()?;
                self.expect(Kind::Close)?;
                if word == Kind::Length {
                    ExprKind::Length(instance)
                } else {
                    ExprKind::Present(instance)
                }
            }
            (Kind::Name | Kind::Integer | Kind::Hex | Kind::BitString, _) => {
                return self.constant();
            }
            (Kind::Minus, _) => {
                return self.expected_with("a value", Some("write `0 - n` for -n".to_owned()));
            }
            _ => return self.expected("a value"),
        };
        Some(Expr { span: self.since(start), kind })
    }

    /// A name or a literal.
    pub(super) fn constant(&mut self) -> Option<Expr> {
        let word = self.word();
        let digits = |digits: &str, bits_each: u32| {
            let value = BigInt::parse_bytes(digits.as_bytes(), 1 << bits_each)?;
            Some(ExprKind::BitString(value, Bits(digits.len() as u32 * bits_each)))
        };
        let kind = match self.peek() {
            Kind::Name => Some(ExprKind::Name(word.into())),
            Kind::Integer => word.parse().ok().map(ExprKind::Integer),
            Kind::Hex => digits(&word[2..], 4),
            Kind::BitString => digits(word.trim_matches('\''), 1),
            _ => None,
        };
        match kind {
            Some(kind) => Some(Expr { span: self.bump(), kind }),
            None => self.expected("a number or a constant's name"),
        }
    }
}
