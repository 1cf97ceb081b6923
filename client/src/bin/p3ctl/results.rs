//! Prints how each packet was parsed, and counts the packets by the status that they ended with.

use std::fmt;

use p3_client::v1;
use p3_tables::{Parsed, Status};
use serde::Serialize;

use crate::failure::Done;
use crate::output::{Output, count};
use crate::rows::Row;
use crate::states::{self, States};

/// How many packets ended with each status, at the place of the status's number.
#[derive(Default)]
pub struct Tally(pub [u64; Status::ALL.len()]);

impl Tally {
    fn add(&mut self, status: Status) {
        self.0[usize::from(status.number())] += 1;
    }

    /// Every status with its count, in the order of their numbers.
    pub fn counts(&self) -> impl Iterator<Item = (Status, u64)> {
        Status::ALL.iter().copied().zip(self.0)
    }
}

/// For example, "7 ok, 1 truncated, 0 malformed".
impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = Vec::new();
        for (status, packets) in self.counts() {
            match status {
                // Only some specs and some devices have these, so a count of 0 is left out.
                Status::BeyondWindow | Status::Rejected if packets == 0 => {}
                Status::BeyondWindow => parts.push(format!("{packets} beyond the window")),
                _ => parts.push(format!("{packets} {status}")),
            }
        }
        f.write_str(&parts.join(", "))
    }
}

/// Where a result comes from.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    /// The packet's number, from 1.
    pub packet: u64,
    /// The release, if a device parsed it.
    pub release: Option<&'a str>,
    /// Its time and length, if it was tapped.
    pub arrival: Option<v1::Arrival>,
}

/// Each `LAYER.REGISTER` that a packet has, with its value as people read it.
pub type Shown<'a> = Vec<(&'a str, String)>;

/// What `--explain` adds to a result.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Explanation<'a> {
    Rows(Vec<Row<'a>>),
    States(States<'a>),
}

/// One packet's result in JSON.
#[derive(Serialize)]
struct Line<'a> {
    packet: u64,
    #[serde(flatten)]
    parsed: &'a Parsed,
    #[serde(skip_serializing_if = "Option::is_none")]
    release: Option<&'a str>,
    #[serde(flatten)]
    explanation: Option<Explanation<'a>>,
}

/// Prints the whole results of packets one after another.
#[derive(Default)]
pub struct Printer {
    tally: Tally,
    /// The release that parsed the last packet, if a device did.
    release: String,
}

impl Printer {
    /// Without `shown`, text has every register in hex.
    pub fn print(
        &mut self,
        out: &mut Output,
        Origin { packet, release, arrival }: Origin<'_>,
        parsed: &Parsed,
        shown: Option<Shown<'_>>,
        explanation: Option<Explanation<'_>>,
    ) -> Done {
        self.tally.add(parsed.status);
        let time = arrival.and_then(|arrival| arrival.time);
        let time = time.map(|time| format!("{}.{:09}", time.seconds, time.nanos.unsigned_abs()));
        if out.is_json {
            let line = Line { packet, parsed, release, explanation };
            let Some(v1::Arrival { length, .. }) = arrival else { return out.json(&line) };
            // The time has more digits than a float holds, so it does not go through serde.
            let mut object = serde_json::to_string(&line).map_err(std::io::Error::from)?;
            object.pop();
            let time = time.as_deref().unwrap_or("null");
            return out
                .bytes(format!("{object},\"time\":{time},\"length\":{length}}}\n").as_bytes());
        }
        if let Some(release) = release.filter(|release| *release != self.release) {
            release.clone_into(&mut self.release);
            out.line(format!("release {release:.12}"))?;
        }
        let ending = match (parsed.status, &parsed.next_header) {
            _ if let Some(view) = &parsed.view => states::ending(view),
            (Status::Ok, None) => format!("ok, payload at {}", parsed.offset),
            (Status::Ok, Some(header)) => {
                format!("ok, {header} at {} is not parsed", parsed.offset)
            }
            (status, header) => {
                let header = header.as_deref().unwrap_or("header");
                let reason = parsed.reason.as_ref().map(|reason| format!(": {reason}"));
                format!("{status} {header} at {}{}", parsed.offset, reason.unwrap_or_default())
            }
        };
        let at = time.map(|time| format!(" at {time}")).unwrap_or_default();
        let arrived = arrival.map(|arrival| format!("; {}{at}", count(arrival.length, "byte")));
        out.line(format!("packet {packet}: {ending}{}", arrived.unwrap_or_default()))?;
        let rows = match (&parsed.view, explanation) {
            (_, Some(Explanation::Rows(rows))) => rows,
            (None, _) => Vec::new(),
            (Some(view), way) => {
                states::print_items(view, out)?;
                return if let Some(Explanation::States(way)) = way {
                    way.print(out)
                } else {
                    Ok(())
                };
            }
        };
        for layer in &parsed.layers {
            let mut line = format!(
                "  {:9} {:14} {:>4} +{:<4}",
                layer.layer, layer.header, layer.offset, layer.length
            );
            line.extend(match &shown {
                Some(shown) => registers(&layer.layer, shown),
                None => {
                    layer.registers.iter().map(|(name, value)| format!(" {name}={value}")).collect()
                }
            });
            out.line(line)?;
            rows.iter()
                .filter(|row| row.layer == layer.layer)
                .try_for_each(|row| explain(out, row))?;
        }
        for row in
            rows.iter().filter(|row| parsed.layers.iter().all(|layer| layer.layer != row.layer))
        {
            out.line(format!("  {:9} stopped the parse", row.layer))?;
            explain(out, row)?;
        }
        Ok(())
    }

    /// Prints the totals on standard error, unless the output is JSON. `read` packets were read.
    pub fn finish(self, read: u64, out: &mut Output) {
        if !out.is_json && out.flush().is_ok() {
            let printed: u64 = self.tally.0.iter().sum();
            let part = if printed == read { String::new() } else { format!("{printed} of ") };
            out.note(format!("{part}{}: {}", count(read, "packet"), self.tally));
        }
    }
}

/// ` NAME=VALUE` for each register of `layer` that is shown.
fn registers(layer: &str, shown: &Shown<'_>) -> Vec<String> {
    let own = |(name, value): &(&str, String)| {
        Some(format!(" {}={value}", name.strip_prefix(layer)?.strip_prefix('.')?))
    };
    shown.iter().filter_map(own).collect()
}

fn explain(out: &mut Output, row: &Row<'_>) -> Done {
    let mut label = format!("cell{} row {}", row.cell, row.row);
    if row.source.is_empty() {
        return out.line(format!("      {label}"));
    }
    row.source.iter().try_for_each(|place| {
        out.line(format!(
            "      {:14} {}:{}: {}",
            std::mem::take(&mut label),
            place.file,
            place.line,
            place.excerpt.marked
        ))
    })
}
