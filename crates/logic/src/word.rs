//! Unsigned numbers as bits.
//!
//! A [`Word`] lists its bits from the least significant, and all bits above the last are 0. So
//! words of different widths can be compared: 6 is `[FALSE, TRUE, TRUE]`, with or without more
//! `FALSE`s.

use crate::{Bit, Circuit};

/// The least significant bit first, with zeros understood above the last.
pub type Word = Vec<Bit>;

/// A number given as 64-bit words, the least significant first.
pub fn constant(words: impl IntoIterator<Item = u64>) -> Word {
    let bits = |word: u64| (0..64).map(move |place| Bit::from(word >> place & 1 == 1));
    let mut word: Word = words.into_iter().flat_map(bits).collect();
    word.truncate(word.iter().rposition(|&bit| bit == Bit::TRUE).map_or(0, |top| top + 1));
    word
}

fn pairs<'a>(a: &'a [Bit], b: &'a [Bit]) -> impl Iterator<Item = (Bit, Bit)> + 'a {
    let at = |word: &[Bit], place| word.get(place).copied().unwrap_or(Bit::FALSE);
    (0..a.len().max(b.len())).map(move |place| (at(a, place), at(b, place)))
}

impl Circuit {
    /// `a == b`.
    pub fn equal(&mut self, a: &[Bit], b: &[Bit]) -> Bit {
        let alike: Word = pairs(a, b).map(|(a, b)| !self.xor(a, b)).collect();
        self.all(alike)
    }

    /// `a < b`.
    pub fn less(&mut self, a: &[Bit], b: &[Bit]) -> Bit {
        pairs(a, b).fold(Bit::FALSE, |below, (a, b)| self.majority(!a, b, below))
    }

    /// Whether at least two of the three hold: a full adder's carry.
    pub(crate) fn majority(&mut self, a: Bit, b: Bit, c: Bit) -> Bit {
        let mut bits = [a, b, c];
        bits.sort_unstable();
        match bits {
            [Bit::FALSE, x, y] => self.and(x, y),
            [Bit::TRUE, x, y] => self.or(x, y),
            _ => {
                let split = self.xor(a, b);
                self.mux(split, c, a)
            }
        }
    }

    /// Whether an odd number of the three hold: a full adder's sum.
    pub(crate) fn parity(&mut self, a: Bit, b: Bit, c: Bit) -> Bit {
        let split = self.xor(a, b);
        self.xor(split, c)
    }

    /// `a - b`, which wraps at the wider one's width.
    pub fn subtract(&mut self, a: &[Bit], b: &[Bit]) -> Word {
        let mut borrow = Bit::FALSE;
        let digit = |(a, b): (Bit, Bit)| {
            let digit = self.parity(a, b, borrow);
            borrow = self.majority(!a, b, borrow);
            digit
        };
        pairs(a, b).map(digit).collect()
    }

    /// `then` if `choose` holds, else `otherwise`.
    pub fn mux_word(&mut self, choose: Bit, then: &[Bit], otherwise: &[Bit]) -> Word {
        pairs(then, otherwise).map(|(then, otherwise)| self.mux(choose, then, otherwise)).collect()
    }

    /// `a / b`, rounded down. It means nothing if `b` is 0.
    pub(crate) fn divide(&mut self, a: &[Bit], b: &[Bit]) -> Word {
        let (mut quotient, mut rest) = (vec![Bit::FALSE; a.len()], Word::new());
        if !self.has_room(4 * a.len() * b.len()) {
            return quotient;
        }
        for (digit, &next) in quotient.iter_mut().zip(a).rev() {
            rest.insert(0, next);
            *digit = !self.less(&rest, b);
            let less = self.subtract(&rest, b);
            rest = self.mux_word(*digit, &less, &rest);
            rest.truncate(b.len());
        }
        quotient
    }
}
