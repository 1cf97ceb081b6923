//! Makes a packet for a row out of packets that are known, which spares the solver most rows.
//!
//! Each known packet is cut at every header. What lies before a cut is a *lead* to that head, and
//! what lies after it is a *tail* for that protocol. A packet for a row is a lead to its head and a
//! tail, with the row's tests written over it. If the parse then stops at a later header, that
//! header is replaced by a tail of its own.
//!
//! For example, the row of `inner_l4` for UDP port 2152 takes the lead of any packet with inner UDP
//! and the tail of an outer UDP header, writes the port, and appends a known GTP-U header.
//!
//! Invariant: these are guesses. One is returned only after the engine has run it and it has matched
//! the row, so finding none proves nothing.

use p3_tables::model::{HeadIndex, Source, Test};
use p3_tables::{MatchedRow, Parsed, Release, Setup, Status};
use rustc_hash::FxHashMap;

use crate::replay::Replay;

/// How many leads are kept for a head, and how many tails for a protocol.
const LEADS: usize = 6;
const TAILS: usize = 48;
/// How many later headers are replaced in one guess.
const REPAIRS: usize = 3;
/// A longer packet is not worth cutting up.
const LONGEST: usize = 2048;

/// The bytes before a header, and how their parse began.
type Lead = (Vec<u8>, Setup);

pub(crate) struct Splicer<'a> {
    release: &'a Release,
    /// By layer and head, the shortest first.
    leads: FxHashMap<(usize, HeadIndex), Vec<Lead>>,
    /// By protocol, the shortest first. Each parses as `ok` where it was found.
    tails: FxHashMap<String, Vec<Vec<u8>>>,
}

/// Adds `item` to a list that is in order of `size`, and keeps the first `most`.
fn keep<T: PartialEq>(list: &mut Vec<T>, item: T, size: impl Fn(&T) -> usize, most: usize) {
    if !list.contains(&item) {
        list.insert(list.partition_point(|other| size(other) <= size(&item)), item);
        list.truncate(most);
    }
}

impl<'a> Splicer<'a> {
    pub fn new(release: &'a Release) -> Self {
        Self { release, leads: FxHashMap::default(), tails: FxHashMap::default() }
    }

    /// Cuts up a packet. Only the solver's give tails, as guesses would crowd those out.
    pub fn learn(&mut self, packet: &[u8], setup: &Setup, parsed: &Parsed, is_solved: bool) {
        if parsed.status != Status::Ok || packet.len() > LONGEST {
            return;
        }
        let names = &self.release.manifest().layers;
        for layer in &parsed.layers {
            let (lead, tail) = packet.split_at(layer.offset.get());
            let place = names.iter().position(|(name, _)| *name == layer.layer);
            let header = self.release.header_id(&layer.header);
            if let Some(taker) = header.zip(place).and_then(|(id, at)| self.release.taker(id, at)) {
                let leads = self.leads.entry(taker).or_default();
                // A case reads best as Ethernet, so such leads go first.
                let size = |(lead, setup): &(Vec<u8>, Setup)| {
                    lead.len() + LONGEST * usize::from(setup.start.is_some())
                };
                keep(leads, (lead.to_vec(), setup.clone()), size, LEADS);
            }
            if is_solved {
                let tails = self.tails.entry(layer.header.clone()).or_default();
                keep(tails, tail.to_vec(), Vec::len, TAILS);
            }
        }
    }

    /// A packet that matches `wanted`, and is `ok` unless that row rejects it.
    pub fn guess(&self, wanted: MatchedRow, replay: &mut Replay) -> Option<(Vec<u8>, Setup)> {
        let tables = self.release.layers()[wanted.layer].extended_tables();
        let row = &tables.cell(wanted.cell).rows[wanted.row];
        let rejects = tables.entry(wanted.cell, row.entry).1.reject.is_some();
        let tails = self.tails.get(&tables.heads[row.head.get()].protocol)?;
        let leads = self.leads.get(&(wanted.layer, row.head))?;
        let mut pairs = leads.iter().flat_map(|lead| tails.iter().map(move |tail| (lead, tail)));
        pairs.find_map(|((lead, setup), tail)| {
            let mut packet = [&lead[..], tail].concat();
            for _ in 0..=REPAIRS {
                row.tests.iter().for_each(|test| write(test, &mut packet, lead.len()));
                let parsed = replay.parse(&packet, setup).ok()?;
                if !self.release.matched_rows(&packet, setup, &parsed).contains(&wanted) {
                    return None;
                }
                if parsed.status == Status::Ok || rejects {
                    return Some((packet, setup.clone()));
                }
                let tail = self.tails.get(parsed.next_header.as_ref()?)?.first()?;
                packet.splice(parsed.offset.get().., tail.iter().copied());
            }
            None
        })
    }
}

/// Makes a test of packet bits hold, for a layer that starts at byte `start`. Bits past the packet's
/// end are 0 already, so it grows only for a 1.
fn write(test: &Test, packet: &mut Vec<u8>, start: usize) {
    if test.segment.source != Source::Packet {
        return;
    }
    for (place, bit) in (test.segment.offset.get()..test.segment.end().get()).rev().enumerate() {
        let (at, mask, is_set) = (start + bit / 8, 0x80 >> (bit % 8), test.value >> place & 1 == 1);
        if is_set {
            packet.resize(packet.len().max(at + 1), 0);
        }
        if let Some(byte) = packet.get_mut(at) {
            *byte = if is_set { *byte | mask } else { *byte & !mask };
        }
    }
}
