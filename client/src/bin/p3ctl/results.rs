//! Prints how each packet was parsed, and counts the packets by the status that they ended with.

use std::fmt;

use p3_tables::{Parsed, Status};
use serde::Serialize;

use crate::failure::Done;
use crate::output::{Output, count};
use crate::rows::Row;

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

/// One packet's result in JSON.
#[derive(Serialize)]
struct Line<'a> {
    packet: u64,
    #[serde(flatten)]
    parsed: &'a Parsed,
    #[serde(skip_serializing_if = "Option::is_none")]
    release: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rows: Option<Vec<Row<'a>>>,
}

/// Prints the results of packets one after another, and numbers them from 1.
#[derive(Default)]
pub struct Printer {
    /// The last packet's number.
    pub packets: u64,
    tally: Tally,
    /// The release that parsed the last packet, if a device did.
    release: String,
}

impl Printer {
    pub fn print(
        &mut self,
        out: &mut Output,
        parsed: &Parsed,
        release: Option<&str>,
        rows: Option<Vec<Row<'_>>>,
    ) -> Done {
        self.packets += 1;
        self.tally.add(parsed.status);
        if out.is_json {
            return out.json(&Line { packet: self.packets, parsed, release, rows });
        }
        if let Some(release) = release.filter(|release| *release != self.release) {
            release.clone_into(&mut self.release);
            out.line(format!("release {release:.12}"))?;
        }
        let ending = match (parsed.status, &parsed.next_header) {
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
        out.line(format!("packet {}: {ending}", self.packets))?;
        let rows = rows.unwrap_or_default();
        for layer in &parsed.layers {
            let mut line = format!(
                "  {:9} {:14} {:>4} +{:<4}",
                layer.layer, layer.header, layer.offset, layer.length
            );
            line.extend(layer.registers.iter().map(|(name, value)| format!(" {name}={value}")));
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

    /// Prints the totals on standard error, unless the output is JSON.
    pub fn finish(self, out: &mut Output) {
        if !out.is_json && out.flush().is_ok() {
            out.note(format!("{}: {}", count(self.packets, "packet"), self.tally));
        }
    }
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
