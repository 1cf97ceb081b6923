//! Makes tables smaller: drops rows that cannot match, and merges rows that can be one.
//!
//! Every input keeps its outcome. Two rows with the same outcome whose cubes differ in one bit
//! become one row that ignores the bit: `100` and `101` become `10*`, which may then join `11*` as
//! `1**`.
//!
//! Rows are ordered, so the two must first be brought together. Moving a row up or down changes the
//! winner only for inputs that it shares with a row that it passes. So the move is safe if each row
//! in between is for another head, shares no input with it, or has the same outcome. Once they are
//! neighbours, the wider cube matches exactly what the two did. If neither can move, both stay.

use p3_tables::extension::{ExtendedTables, Extension};
use p3_tables::model::{Bypass, CellTables, EntryIndex, HeadIndex, NextIndex, Row, Test};
use rustc_hash::FxHashMap;

use super::cube::{Cube, Input};
use crate::finding::{Site, Trails};

/// The rows of a table of the original chip. While a table fits that, a long test is not cut in two
/// to save a row, so that its rows are those that the chip's authors wrote for the same spec.
const ROOMY: usize = 32;
/// The widest test that is always cut.
const ALWAYS_CUT: u32 = 8;

/// Returns smaller tables that do the same, or `None` if no row can go. `live` says of each row of
/// each cell whether it may match. `trails` is kept in step with the rows that remain.
pub(crate) fn shrink(
    tables: &ExtendedTables,
    trails: &mut Trails,
    live: &[Vec<bool>; 3],
) -> Option<ExtendedTables> {
    let mut smaller: Option<ExtendedTables> = None;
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
        let smaller = smaller.get_or_insert_with(|| tables.clone());
        smaller.cells[index].rows = rows.collect();
        drop_unused_entries(&mut smaller.plain.cells[index], &mut smaller.extensions[index]);
    }
    let mut smaller = smaller?;
    let used = smaller.plain.cells[0].rows.iter_mut().filter_map(|row| row.next.as_mut());
    keep_used(&mut smaller.plain.next_headers, used.map(|NextIndex(place)| place));
    Some(smaller)
}

/// What becomes of a row.
enum Kept {
    Same,
    /// It has absorbed other rows, and now matches this cube.
    Wider(Cube),
    /// It cannot match, or another row has absorbed it.
    Gone,
}

/// The head that a row is for, and all that the row does.
type RowOutcome = (HeadIndex, EntryIndex, Option<NextIndex>, Bypass);

fn outcome(row: &Row) -> RowOutcome {
    (row.head, row.entry, row.next, row.bypass)
}

/// Joins rows that do the same and differ in one bit, and records the result in `kept`. A joined
/// row gets the `trails` of both.
fn merge(rows: &[Row], kept: &mut [Kept], trails: &mut [Vec<Site>]) {
    let mut counts: FxHashMap<_, u32> = FxHashMap::default();
    rows.iter().for_each(|row| *counts.entry(outcome(row)).or_default() += 1);
    if counts.len() == rows.len() {
        return;
    }
    let cubes = rows.iter().map(|row| Cube::of(&row.tests)).collect();
    let mut merger = Merger { rows, kept, trails, cubes, waiting: FxHashMap::default() };
    for (place, row) in rows.iter().enumerate() {
        if counts[&outcome(row)] > 1 {
            merger.widen(place);
        }
    }
}

/// One table while its rows are joined. Rows keep their places throughout.
struct Merger<'a> {
    rows: &'a [Row],
    kept: &'a mut [Kept],
    trails: &'a mut [Vec<Site>],
    /// Each row's cube. A row that is gone keeps its last, which can only prevent a move.
    cubes: Vec<Cube>,
    /// The places of the rows that have found no partner yet.
    waiting: FxHashMap<(RowOutcome, Cube), usize>,
}

/// A row that another can safely be joined with.
struct Partner {
    place: usize,
    /// The one bit in which their cubes differ.
    differs_in: Input,
    /// Which of their two places the joined row takes.
    joined_at: usize,
}

impl Merger<'_> {
    /// Joins the row at `place` with one partner after another, then leaves it for later rows.
    fn widen(&mut self, mut place: usize) {
        if matches!(self.kept[place], Kept::Gone) {
            return;
        }
        while let Some(partner) = self.partner(place) {
            self.join(place, &partner);
            place = partner.joined_at;
        }
        let key = (outcome(&self.rows[place]), self.cubes[place].clone());
        self.waiting.entry(key).or_insert(place);
    }

    /// The first waiting row that the row at `place` can be joined with.
    fn partner(&self, place: usize) -> Option<Partner> {
        let (cube, outcome) = (&self.cubes[place], outcome(&self.rows[place]));
        cube.tests().iter().flat_map(|test| self.bits_to_free(test)).find_map(|differs_in| {
            p3_budget::checkpoint();
            let other = *self.waiting.get(&(outcome, cube.flipped(differs_in)))?;
            let joined_at = self.meeting_place(other.min(place), other.max(place))?;
            Some(Partner { place: other, differs_in, joined_at })
        })
    }

    /// The bits of `test` that a join may leave free. Freeing an inner bit cuts the test in two.
    fn bits_to_free(&self, test: &Test) -> impl Iterator<Item = Input> + use<> {
        let (segment, width) = (test.segment, test.segment.width.0);
        let may_cut = width <= ALWAYS_CUT || self.rows.len() > ROOMY;
        let bits = (0..width).filter(move |&bit| may_cut || bit == 0 || bit == width - 1);
        bits.map(move |bit| Input::of(segment, bit))
    }

    /// Where two rows with one outcome can be brought together: at `upper` if the lower can move
    /// up, else at `lower` if the upper can move down.
    fn meeting_place(&self, upper: usize, lower: usize) -> Option<usize> {
        let row = &self.rows[upper];
        let can_move = |mover: usize| {
            (upper + 1..lower).all(|between| {
                outcome(&self.rows[between]) == outcome(row)
                    || self.rows[between].head != row.head
                    || !self.cubes[between].meets(&self.cubes[mover])
            })
        };
        if can_move(lower) { Some(upper) } else { can_move(upper).then_some(lower) }
    }

    /// Replaces the row at `place` and its partner by one row that matches what either did.
    fn join(&mut self, place: usize, partner: &Partner) {
        let to = partner.joined_at;
        let from = if to == place { partner.place } else { place };
        self.waiting.remove(&(outcome(&self.rows[place]), self.cubes[partner.place].clone()));
        self.cubes[to] = self.cubes[place].without(partner.differs_in);
        self.kept[to] = Kept::Wider(self.cubes[to].clone());
        self.kept[from] = Kept::Gone;
        let mut more = std::mem::take(&mut self.trails[from]);
        more.retain(|site| !self.trails[to].contains(site));
        self.trails[to].extend(more);
    }
}

fn drop_unused_entries(cell: &mut CellTables, extensions: &mut Vec<Extension>) {
    let mut entries = cell.entries.drain(..).zip(extensions.drain(..)).collect();
    let used = cell.rows.iter_mut().map(|row| &mut row.entry);
    keep_used(&mut entries, used.map(|EntryIndex(place)| place));
    (cell.entries, *extensions) = entries.into_iter().unzip();
}

/// Keeps the `items` that `places` point at, in order of first use, and renumbers `places` to
/// match.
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
