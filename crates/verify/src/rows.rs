//! A packet for every row that a packet can reach.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use p3_logic::{Bit, Effort, GaveUp};
use p3_tables::model::Cell;
use p3_tables::{MatchedRow, Parsed, Release, Setup, Status};

use crate::pipeline::{Parse, telling_length};
use crate::replay::Replay;
use crate::search::Search;
use crate::splice::Splicer;

/// The solver conflicts allowed for making a row's packet parse as `ok`.
const WISHING_CONFLICTS: u64 = 5000;

/// A packet that was made to reach a row.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RowPacket {
    /// The row that it was made for.
    pub row: MatchedRow,
    /// The bytes.
    pub packet: Vec<u8>,
    /// The input registers and the first header that it needs.
    pub setup: Setup,
    /// What the release makes of it.
    pub parsed: Parsed,
}

/// What came of [`row_packets`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RowPackets {
    /// Between them they match every row that is not listed below.
    pub packets: Vec<RowPacket>,
    /// Rows that no packet matches.
    pub unreachable: Vec<MatchedRow>,
    /// Rows for which time ran out, or that only a packet above the longest witness matches.
    pub undecided: Vec<MatchedRow>,
}

/// Makes short packets that reach every row of `release`, and that parse as `ok` where they can.
/// A packet starts with the entry layer's header if it can, or else with that of a link type.
pub fn row_packets(release: &Arc<Release>, time_limit: Duration) -> RowPackets {
    let effort = Effort { conflicts: u64::MAX, deadline: Instant::now().checked_add(time_limit) };
    let starts: Vec<_> =
        release.starts().into_iter().map(|start| release.header_name(start)).collect();
    let mut search = Search::new(telling_length(release), starts.len(), effort);
    let parse = Parse::whole(&mut search, release, &starts);
    let ends_well = parse.has_status(&mut search.circuit, Status::Ok);
    let (mut made, mut covered, mut replay) =
        (RowPackets::default(), BTreeSet::new(), Replay::new(release));
    let mut splicer = Splicer::new(release);
    for (layer, pass) in parse.passes.iter().enumerate() {
        for cell in Cell::ALL {
            for (place, in_table) in pass.tables.cell(cell).rows.iter().enumerate() {
                let row = MatchedRow::new(layer, cell, place);
                if covered.contains(&row) {
                    continue;
                }
                let taking = pass.heads.iter().find(|taking| taking.index == in_table.head);
                let goal = taking.map_or([Bit::FALSE; 2], |taking| {
                    let first = pass.tables.rows(cell, taking.index).0;
                    let runs = if cell == Cell::A { taking.entered } else { taking.recorded };
                    [runs, taking.rows[cell.index()][place - first]]
                });
                let has_time = effort.deadline.is_none_or(|end| Instant::now() < end);
                let guess = has_time.then(|| splicer.guess(row, &mut replay)).flatten();
                let is_solved = guess.is_none();
                let found = match guess {
                    Some(guess) => Ok(Some(guess)),
                    None => reach(&mut search, goal, ends_well, &starts),
                };
                let packet = match found {
                    Ok(None) => {
                        made.unreachable.push(row);
                        continue;
                    }
                    found => found.ok().flatten().and_then(|(packet, setup)| {
                        let (zeros, (packet, parsed)) =
                            (packet.clone(), filled(release, &mut replay, packet, &setup)?);
                        splicer.learn(&zeros, &setup, &parsed, is_solved);
                        covered.extend(release.matched_rows(&packet, &setup, &parsed));
                        Some(RowPacket { row, packet, setup, parsed })
                    }),
                };
                made.packets.extend(packet);
                made.undecided.extend((!covered.contains(&row)).then_some(row));
            }
        }
    }
    made.undecided.retain(|row| !covered.contains(row));
    made
}

/// Gives each zero byte that decides nothing its own offset for a value, so that a register which
/// is taken from the wrong place shows it.
fn filled(
    release: &Release,
    replay: &mut Replay,
    mut packet: Vec<u8>,
    setup: &Setup,
) -> Option<(Vec<u8>, Parsed)> {
    /// How many of a packet's bytes are tried.
    const TRIED: usize = 512;
    let way = |packet: &[u8], parsed: &Parsed| {
        let places: Vec<_> = parsed.layers.iter().map(|layer| layer.offset).collect();
        (release.matched_rows(packet, setup, parsed), places, parsed.status, parsed.offset)
    };
    let mut parsed = replay.parse(&packet, setup).ok()?;
    let wanted = way(&packet, &parsed);
    for at in 0..packet.len().min(TRIED) {
        if packet[at] == 0 {
            packet[at] = at as u8;
            match replay.parse(&packet, setup).ok().filter(|other| way(&packet, other) == wanted) {
                Some(other) => parsed = other,
                None => packet[at] = 0,
            }
        }
    }
    Some((packet, parsed))
}

/// A packet for which `goal` holds, and `wish` too unless that is hard to find. `None` proves that
/// there is none.
fn reach(
    search: &mut Search,
    goal: [Bit; 2],
    wish: Bit,
    starts: &[Option<&str>],
) -> Result<Option<(Vec<u8>, Setup)>, GaveUp> {
    if !search.solve(&goal)? {
        return Ok(None);
    }
    for goal in [vec![goal[0], goal[1], wish], goal.to_vec()] {
        let conflicts = if goal.len() > 2 { WISHING_CONFLICTS } else { u64::MAX };
        if search.solve_within(&goal, conflicts) == Ok(true) {
            let (witness, mut setup) = (search.tidy(goal, |_| Vec::new()), Setup::default());
            if let Some(packet) = witness.packet() {
                setup.inputs = witness.inputs;
                if witness.start > 0 {
                    setup.start = starts[witness.start].map(str::to_owned);
                }
                return Ok(Some((packet, setup)));
            }
        }
    }
    Err(GaveUp)
}
