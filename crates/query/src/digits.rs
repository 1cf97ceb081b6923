//! Appends numbers and addresses to a line, as tshark writes them.
//!
//! Printing costs more than parsing, so nothing here goes through `fmt`. Digits are made eight at a
//! time in a word. The whole word is appended, which is one store, and the line is then cut back to
//! the digits that count. So there is no branch on how long a number is.

use std::io::Write;

use p3_capture::Time;
use p3_tables::Format;

use crate::names::Shape;

const EIGHT_DIGITS: u64 = 100_000_000;
const ZEROS: u64 = u64::from_ne_bytes([b'0'; 8]);

/// Appends the lowest `count` bytes of `text`, the lowest first.
#[inline(always)]
fn append(line: &mut Vec<u8>, text: u64, count: usize) {
    let end = line.len() + count;
    line.extend_from_slice(&text.to_le_bytes());
    line.truncate(end);
}

/// The eight decimal digits of `number` as values from 0 to 9, the first in the lowest byte.
///
/// Each step divides all the lanes of the word at once: 12345678 becomes 1234 and 5678, then 12,
/// 34, 56 and 78, and then single digits. Within a lane's range, the multiplications and shifts are
/// exact divisions by 100 and by 10.
#[inline(always)]
fn decimal_digits(number: u64) -> u64 {
    let fours = (number / 10_000) | ((number % 10_000) << 32);
    let hundreds = ((fours * 10_486) >> 20) & 0x0000_007f_0000_007f;
    let twos = hundreds | ((fours - hundreds * 100) << 16);
    let tens = ((twos * 103) >> 10) & 0x000f_000f_000f_000f;
    tens | ((twos - tens * 10) << 8)
}

/// Appends the last `count` digits of `number`, which has at most eight.
#[inline(always)]
fn last_digits(line: &mut Vec<u8>, number: u64, count: usize) {
    append(line, (decimal_digits(number) | ZEROS) >> (8 * (8 - count)), count);
}

#[inline(always)]
fn short_decimal(line: &mut Vec<u8>, number: u64) {
    let digits = decimal_digits(number);
    let zeros = (digits | 1 << 56).trailing_zeros() / 8;
    append(line, (digits | ZEROS) >> (8 * zeros), 8 - zeros as usize);
}

#[inline]
pub(crate) fn decimal(line: &mut Vec<u8>, number: u64) {
    if number < EIGHT_DIGITS { short_decimal(line, number) } else { long_decimal(line, number) }
}

fn long_decimal(line: &mut Vec<u8>, number: u64) {
    decimal(line, number / EIGHT_DIGITS);
    last_digits(line, number % EIGHT_DIGITS, 8);
}

/// The eight hex digits of `number` as text, the first in the lowest byte.
#[inline(always)]
fn hex_digits(number: u32) -> u64 {
    let mut spread = u64::from(number);
    spread = (spread | spread << 16) & 0x0000_ffff_0000_ffff;
    spread = (spread | spread << 8) & 0x00ff_00ff_00ff_00ff;
    spread = (spread | spread << 4) & 0x0f0f_0f0f_0f0f_0f0f;
    // Adding 6 carries into bit 4 of just those digits that are letters.
    let letters = ((spread + 0x0606_0606_0606_0606) >> 4) & 0x0101_0101_0101_0101;
    (spread + ZEROS + letters * u64::from(b'a' - b'9' - 1)).swap_bytes()
}

/// Appends `words` in hex, with zeros in front if it has fewer than `fewest` digits.
#[inline]
pub(crate) fn hex(line: &mut Vec<u8>, words: &[u64], fewest: usize) {
    let top = words.iter().rposition(|&word| word != 0);
    let bits = top.map_or(0, |top| 64 * top + 1 + words[top].ilog2() as usize);
    let mut left = bits.div_ceil(4).max(fewest).max(1);
    while left > 0 {
        let (group, count) = ((left - 1) / 8, (left - 1) % 8 + 1);
        let half = words.get(group / 2).unwrap_or(&0) >> (32 * (group % 2));
        append(line, hex_digits(half as u32) >> (8 * (8 - count)), count);
        left -= count;
    }
}

/// For each byte: its decimal digits and a dot as text, and how many characters those are.
const OCTETS: [(u32, u8); 256] = {
    let (mut octets, mut octet) = ([(0, 0); 256], 0);
    while octet < 256 {
        let (mut text, mut count, mut rest) = (b'.' as u32, 1, octet as u32);
        while count == 1 || rest > 0 {
            (text, count, rest) = (text << 8 | (b'0' as u32 + rest % 10), count + 1, rest / 10);
        }
        octets[octet] = (text, count);
        octet += 1;
    }
    octets
};

#[inline]
fn ipv4(line: &mut Vec<u8>, address: u32) {
    let [a, b, c, d] = address.to_be_bytes().map(|octet| OCTETS[usize::from(octet)]);
    for ((first, used), (second, more)) in [(a, b), (c, d)] {
        append(line, u64::from(first) | u64::from(second) << (8 * used), (used + more).into());
    }
    line.pop();
}

/// As `inet_ntop`: the first longest run of two or more zero groups is left out, and an IPv4
/// address within is dotted.
fn ipv6(line: &mut Vec<u8>, address: u128) {
    let groups: [u16; 8] = std::array::from_fn(|nth| (address >> (112 - 16 * nth)) as u16);
    // After `n` rounds, a bit of `runs` is set where `n + 1` zero groups start.
    let mut runs = (0..8).fold(0_u32, |zeros, nth| zeros | u32::from(groups[nth] == 0) << nth);
    let mut gap = 0..0;
    while runs & runs >> 1 != 0 {
        runs &= runs >> 1;
        let start = runs.trailing_zeros() as usize;
        gap = start..start + gap.len().max(1) + 1;
    }
    let holds_ipv4 = gap == (0..6) || gap == (0..5) && groups[5] == 0xffff;
    let each_with_a_colon = |line: &mut Vec<u8>, groups: &[u16]| {
        for &group in groups {
            let count = (group | 1).ilog2() as usize / 4 + 1;
            let text = hex_digits(group.into()) >> (8 * (8 - count));
            append(line, text | u64::from(b':') << (8 * count), count + 1);
        }
    };
    each_with_a_colon(line, &groups[..gap.start]);
    if !gap.is_empty() {
        append(line, u64::from_ne_bytes([b':'; 8]), if gap.start == 0 { 2 } else { 1 });
    }
    each_with_a_colon(line, &groups[gap.end..if holds_ipv4 { 6 } else { 8 }]);
    if holds_ipv4 {
        ipv4(line, address as u32);
    } else if gap.end < 8 {
        line.pop();
    }
}

fn mac(line: &mut Vec<u8>, address: u64) {
    for byte in &address.to_be_bytes()[2..] {
        append(line, hex_digits((*byte).into()) >> 48 | u64::from(b':') << 16, 3);
    }
    line.pop();
}

/// Appends a value of `shape`. One that is too wide for its format is in hex, so no bit is hidden.
#[inline]
pub(crate) fn value(line: &mut Vec<u8>, words: &[u64], shape: Shape) {
    let (low, high) = (words.first().copied().unwrap_or(0), words.get(1).copied().unwrap_or(0));
    let is_huge = words.iter().skip(2).any(|&word| word != 0);
    let wide = u128::from(high) << 64 | u128::from(low);
    match (shape.format, is_huge) {
        (Format::Decimal, false) if high == 0 => decimal(line, low),
        (Format::Decimal, false) => _ = write!(line, "{wide}"),
        (Format::Ipv4, false) if wide >> 32 == 0 => ipv4(line, low as u32),
        (Format::Ipv6, false) => ipv6(line, wide),
        (Format::Mac, false) if wide >> 48 == 0 => mac(line, low),
        _ => {
            line.extend_from_slice(b"0x");
            hex(line, words, shape.width.get().div_ceil(4));
        }
    }
}

/// Appends `time` as its `Display` does.
#[inline]
pub(crate) fn time(line: &mut Vec<u8>, time: Time) {
    let (Ok(seconds), digits @ (6 | 9)) = (u64::try_from(time.seconds()), time.digits()) else {
        let _ = write!(line, "{time}");
        return;
    };
    match time.fraction() {
        (microseconds, 1_000_000) if seconds < i64::MAX as u64 => {
            decimal(line, seconds);
            line.push(b'.');
            last_digits(line, microseconds, digits as usize);
        }
        (nanoseconds, 1_000_000_000) if seconds < i64::MAX as u64 => {
            decimal(line, seconds);
            line.extend_from_slice(&[b'.', b'0' + (nanoseconds / EIGHT_DIGITS) as u8]);
            last_digits(line, nanoseconds % EIGHT_DIGITS, 8);
        }
        _ => _ = write!(line, "{time}"),
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    fn text(write: impl FnOnce(&mut Vec<u8>)) -> String {
        let mut line = Vec::new();
        write(&mut line);
        String::from_utf8(line).unwrap()
    }

    #[test]
    fn numbers_addresses_and_times_are_written_as_std_writes_them() {
        let mut random = fastrand::Rng::with_seed(1);
        let edges = (0..20).flat_map(|power| [10_u64.pow(power) - 1, 10_u64.pow(power)]);
        let others: Vec<_> = (0..20_000).map(|_| random.u64(..) >> random.u32(..64)).collect();
        for number in edges.chain(0..10_000).chain(others) {
            assert_eq!(text(|line| decimal(line, number)), number.to_string());
            assert_eq!(text(|line| hex(line, &[number], 5)), format!("{number:05x}"));
            let wide = u128::from(number) << 64 | 7;
            assert_eq!(text(|line| hex(line, &[7, number], 1)), format!("{wide:x}"));
            let address = Ipv4Addr::from(number as u32);
            assert_eq!(text(|line| ipv4(line, address.to_bits())), address.to_string());
            for at in [Time::from_microseconds(number), Time::from_nanoseconds(number)] {
                assert_eq!(text(|line| time(line, at)), at.to_string());
            }
        }
        assert_eq!(text(|line| mac(line, 0x0200_ab00_00f1)), "02:00:ab:00:00:f1");
    }

    #[test]
    fn ipv6_has_its_gap_in_every_place() {
        for (zeros, filler) in (0..256).flat_map(|zeros| [(zeros, 0xffff), (zeros, 0x0a0)]) {
            let groups: [u16; 8] = std::array::from_fn(|nth| filler * (zeros >> nth & 1));
            let address = Ipv6Addr::from(groups);
            // Unlike `inet_ntop`, std does not dot an IPv4-compatible address.
            let expected = match address.to_ipv4() {
                Some(inner) if groups[5] == 0 && groups[6] != 0 => format!("::{inner}"),
                _ => address.to_string(),
            };
            assert_eq!(text(|line| ipv6(line, address.to_bits())), expected);
        }
    }
}
