//! Reads what a condition writes out: numbers, addresses, prefixes, ranges and times.

use std::net::{Ipv4Addr, Ipv6Addr};

use p3_tables::{Format, RegisterValue};

use super::Span;

/// Whether `word` is meant as a literal, and not as a name.
pub(super) fn is_literal(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_digit()) || word.contains(':')
}

/// The values that `word` covers, as in `53`, `1024..2047` or `10.0.0.0/8`. With `is_time`, its
/// numbers are seconds and the result is in nanoseconds.
pub(super) fn span(word: &str, is_time: bool) -> Result<Span, String> {
    let single = |word| if is_time { time(word).map(|time| (None, time)) } else { single(word) };
    if let Some((first, last)) = word.split_once("..") {
        let ((family, low), (other, high)) = (single(first)?, single(last)?);
        return match (family == other, low <= high) {
            (true, true) => Ok(Span { family, low, high }),
            (false, _) => Err("the two ends of a range must be of one kind".to_owned()),
            (_, false) => Err("the lower end of a range goes first".to_owned()),
        };
    }
    let (address, length) = word.split_once('/').map_or((word, None), |(a, b)| (a, Some(b)));
    let (family, value) = single(address)?;
    let Some(length) = length else {
        return Ok(Span { family, low: value.clone(), high: value });
    };
    let (Some(width), Some(address)) = (family.and_then(Format::width), value.to_u128()) else {
        return Err("only an address can have a prefix length".to_owned());
    };
    let host_bits = length.parse().ok().and_then(|length| width.0.checked_sub(length));
    let host_bits = host_bits.ok_or(format!("expected a prefix length from 0 to {width}"))?;
    let hosts = u128::MAX.checked_shr(128 - host_bits).unwrap_or(0);
    Ok(Span { family, low: wide(address & !hosts), high: wide(address | hosts) })
}

fn wide(number: u128) -> RegisterValue {
    RegisterValue::from_words([number as u64, (number >> 64) as u64])
}

/// A number or an address, and the kind of address.
fn single(word: &str) -> Result<(Option<Format>, RegisterValue), String> {
    let ipv4 = || Some((Format::Ipv4, word.parse::<Ipv4Addr>().ok()?.to_bits().into()));
    let ipv6 = || Some((Format::Ipv6, word.parse::<Ipv6Addr>().ok()?.to_bits()));
    match ipv4().or_else(ipv6).or_else(|| Some((Format::Mac, mac(word)?))) {
        Some((family, address)) => Ok((Some(family), wide(address))),
        None => match word.parse() {
            Ok(number) => Ok((None, number)),
            Err(_) => Err("expected decimal, 0x hex, or an IPv4, IPv6 or MAC address".to_owned()),
        },
    }
}

fn mac(word: &str) -> Option<u128> {
    let is_mac = word.split(':').map(str::len).eq([2; 6]);
    u128::from_str_radix(&word.replace(':', ""), 16).ok().filter(|_| is_mac)
}

/// Seconds with up to nine decimal places, as nanoseconds.
fn time(word: &str) -> Result<RegisterValue, String> {
    let (seconds, fraction) = word.split_once('.').unwrap_or((word, ""));
    let nanoseconds = format!("{seconds}{fraction:0<9}").parse::<u64>();
    match nanoseconds {
        Ok(nanoseconds) if fraction.len() <= 9 && !seconds.is_empty() => Ok(nanoseconds.into()),
        _ => Err("expected seconds since 1970, with up to nine decimal places".to_owned()),
    }
}
