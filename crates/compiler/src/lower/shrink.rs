//! Makes tables smaller: drops rows that cannot match, and merges rows that can be one.

use p3_tables::model::{CellTables, EntryIndex, LayerTables, NextIndex, Row};
use rustc_hash::FxHashMap;

use super::cube::{Cube, Input};
use crate::finding::{Site, Trails};

/// The rows of a table of the original chip. While a table fits that, a long test is not cut in two
/// to save a row, so that its rows are those that the chip's authors wrote for the same spec.
const ROOMY: usize = 32;
/// The widest test that is always cut.
const ALWAYS_CUT: u32 = 8;

/// Smaller tables that do the same, if there are any. `live` says which rows may match.
pub(crate) fn shrink(
    tables: &LayerTables,
    trails: &mut Trails,
    live: &[Vec<bool>; 3],
) -> Option<LayerTables> {
    let mut smaller: Option<LayerTables> = None;
    for (index, cell) in tables.cells.iter().enumerate() {
        let (rows, trails) = (&cell.rows, &mut trails[index]);
        let mut kept: Vec<Kept> =
            live[index].iter().map(|&live| if live { Kept::Same } else { Kept::Gone }).collect();
        merge(rows, &mut kept, trails);
        if kept.iter().all(|row| matches!(row, Kept::Same)) {
            continue;
        }
        let mut stays = kept.iter().map(|row| !matches!(row, Kept::Gone));
        trails.retain(|_| stays.next().unwrap_or(true));
        let rows = rows.iter().zip(kept).filter_map(|(row, kept)| match kept {
            Kept::Same => Some(row.clone()),
            Kept::Wider(cube) => Some(Row { tests: cube.tests(), ..*row }),
            Kept::Gone => None,
        });
        let cell = &mut smaller.get_or_insert_with(|| tables.clone()).cells[index];
        cell.rows = rows.collect();
        drop_unused_entries(cell);
    }
    let mut smaller = smaller?;
    let used = smaller.cells[0].rows.iter_mut().filter_map(|row| row.next.as_mut());
    keep_used(&mut smaller.next_headers, used.map(|NextIndex(place)| place));
    Some(smaller)
}

enum Kept {
    Same,
    Wider(Cube),
    Gone,
}

/// Joins rows that do the same and differ in one bit, where no row between them would notice.
fn merge(rows: &[Row], kept: &mut [Kept], trails: &mut [Vec<Site>]) {
    let outcome = |row: &Row| (row.head, row.entry, row.next, row.bypass);
    let mut counts: FxHashMap<_, u32> = FxHashMap::default();
    rows.iter().for_each(|row| *counts.entry(outcome(row)).or_default() += 1);
    if counts.len() == rows.len() {
        return;
    }
    let mut cubes: Vec<Cube> = rows.iter().map(|row| Cube::of(&row.tests)).collect();
    let mut places: FxHashMap<_, usize> = FxHashMap::default();
    for (mut place, row) in rows.iter().enumerate().filter(|(_, row)| counts[&outcome(row)] > 1) {
        while !matches!(kept[place], Kept::Gone) {
            let tests = cubes[place].tests();
            let bits = tests.iter().flat_map(|test| {
                let (width, spare) = (test.segment.width.0, rows.len() <= ROOMY);
                let may_cut =
                    move |&bit: &u32| bit == 0 || bit == width - 1 || width <= ALWAYS_CUT || !spare;
                (0..width).filter(may_cut).map(|bit| Input::of(test.segment, bit))
            });
            let found = { bits }.find_map(|input| {
                let other = *places.get(&(outcome(row), cubes[place].flipped(input)))?;
                let (upper, lower) = (other.min(place), other.max(place));
                let passes = |cube: &Cube| {
                    (upper + 1..lower).all(|between| {
                        outcome(&rows[between]) == outcome(row)
                            || rows[between].head != row.head
                            || !cubes[between].meets(cube)
                    })
                };
                let to = match () {
                    () if passes(&cubes[lower]) => upper,
                    () if passes(&cubes[upper]) => lower,
                    () => return None,
                };
                Some((input, other, to))
            });
            let Some((input, other, to)) = found else {
                places.entry((outcome(row), cubes[place].clone())).or_insert(place);
                break;
            };
            places.remove(&(outcome(row), cubes[other].clone()));
            let from = place + other - to;
            cubes[to] = cubes[place].without(input);
            (kept[to], kept[from]) = (Kept::Wider(cubes[to].clone()), Kept::Gone);
            let mut more = std::mem::take(&mut trails[from]);
            more.retain(|site| !trails[to].contains(site));
            trails[to].extend(more);
            place = to;
        }
    }
}

fn drop_unused_entries(cell: &mut CellTables) {
    let used = cell.rows.iter_mut().map(|row| &mut row.entry);
    keep_used(&mut cell.entries, used.map(|EntryIndex(place)| place));
}

/// Keeps the `items` that `places` point at, in order of first use.
fn keep_used<'a, T: Default>(items: &mut Vec<T>, places: impl Iterator<Item = &'a mut u16>) {
    let mut old = std::mem::take(items);
    let mut moved = vec![None; old.len()];
    for place in places {
        *place = *moved[usize::from(*place)].get_or_insert_with(|| {
            items.push(std::mem::take(&mut old[usize::from(*place)]));
            items.len() as u16 - 1
        });
    }
}
