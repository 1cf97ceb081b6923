//! Compares two P4 parsers by walking both along one unknown packet.
//!
//! Their layers need not line up, as only their [views](p3_tables::view) count, and an unrolled loop makes a
//! hundred of them. So one circuit of all layers is not the way here. Instead a [`State`] is one way
//! through both parsers so far: where each stands, what is known of the packet, and which items one has
//! written and the other not yet. The one that is behind takes the next step, and forks the state for each
//! row that the packet can still match. When both have ended, the solver is asked whether any item differs.
//!
//! There are far too many ways to try them all, but most meet again. After `ethernet, ipv4` and after
//! `ethernet, vlan, ipv4`, nothing that is still to come can tell the two apart. A state's
//! [key](Walk::key) holds only what can, and each key is explored once.
//!
//! Two shortcuts leave something out of the key, and each is undone if it turns out to matter:
//!
//! - An item that both have written alike is *settled*, and its value is left out. If one parser alone
//!   writes it again, the walk is repeated with that value in the key.
//! - A computed register that both hold alike becomes a new unknown. That admits more packets than there
//!   are, so if it shows a difference that no packet has, the walk is repeated without.
//!
//! Invariant: "no difference" is said only by a walk in which neither shortcut mattered.

mod items;
mod state;
mod step;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use p3_logic::{Bit, Circuit, Effort, GaveUp, Word};
use p3_tables::contrast::Aspect;
use p3_tables::model::{Bypass, Cell, Source};
use p3_tables::view::{ItemKind, View};
use p3_tables::{Bits, RegisterValue, Release, Status};
use rustc_hash::{FxHashMap, FxHashSet};

pub(crate) use self::items::{Compared, Pair};
use self::state::{Next, State, Station};
use crate::LONGEST_WITNESS;

/// Whether `release` has a view, and tables as plain as those made from P4. Edited assembly may not.
pub(crate) fn can_walk(release: &Release) -> bool {
    let is_plain = |tables: &p3_tables::extension::ExtendedTables| {
        let rows_are_plain = tables.cell(Cell::A).rows.iter().all(|row| {
            let ((entry, more), size) =
                (tables.entry(Cell::A, row.entry), tables.heads[row.head.get()].size());
            let stays_within = tables
                .read_by(Cell::A, row)
                .all(|read| read.source == Source::Previous || read.end() <= size.bits());
            let only_adds = entry.length.0.iter().all(|term| term.factor >= 0 && term.scale == 0);
            stays_within
                && only_adds
                && row.bypass == Bypass::None
                && entry.head_length.is_none()
                && more.end.is_none()
        });
        rows_are_plain && tables.cells[1..].iter().all(|cell| cell.registers.is_empty())
    };
    release.view().is_some()
        && release.annex().links.is_empty()
        && release.layers().iter().all(|layer| is_plain(layer.extended_tables()))
}

/// A packet for which the two should differ.
pub(crate) struct Lead<'a> {
    pub aspect: Aspect<'a>,
    /// `None` if it is longer than [`LONGEST_WITNESS`].
    pub packet: Option<Vec<u8>>,
    pub inputs: Vec<(String, RegisterValue)>,
}

/// What to do after a [`Lead`].
pub(crate) enum Then {
    /// It is a difference, so look for other kinds.
    Others,
    /// It could not be shown, so look for this kind again.
    Again,
    Stop,
}

/// What is listed once.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind<'a> {
    /// A header is valid on only this side.
    Valid(usize, usize),
    Value(usize),
    Endings([(Status, Option<&'a str>); 2]),
    Offset,
}

pub(crate) struct Walk<'a> {
    releases: [&'a Release; 2],
    views: [&'a View; 2],
    compared: &'a Compared,
    /// For each side and each of its items, the pairs that it is in.
    pairs_of: [Vec<Vec<usize>>; 2],
    circuit: Circuit,
    effort: Effort,
    /// The packet's bytes by position. All states share them, as what each knows of them is its own.
    bytes: FxHashMap<u64, [Bit; 8]>,
    inputs: BTreeMap<&'a str, Word>,
    /// For each side's stations, the bits of the previous layer's registers that it reads, in order.
    reads: [FxHashMap<Station, Vec<Bits>>; 2],
    /// The pairs whose settled values are in the key.
    kept: BTreeSet<usize>,
    /// Whether computed registers become new unknowns.
    forgets: bool,
    /// What the current walk has found out about the shortcuts.
    should_keep: BTreeSet<usize>,
    forgot_too_much: bool,
    listed: FxHashSet<Kind<'a>>,
}

impl<'a> Walk<'a> {
    /// `None` unless both releases have views.
    pub fn new(releases: [&'a Release; 2], compared: &'a Compared, effort: Effort) -> Option<Self> {
        let views = [releases[0].view()?, releases[1].view()?];
        let mut pairs_of = views.map(|view| vec![Vec::new(); view.items.len()]);
        for (place, pair) in compared.pairs.iter().enumerate() {
            for (of_side, item) in pairs_of.iter_mut().zip(pair.items) {
                item.into_iter().for_each(|item| of_side[item.0 as usize].push(place));
            }
        }
        let (mut circuit, mut inputs) = (Circuit::default(), BTreeMap::<&str, Word>::new());
        for input in releases.iter().flat_map(|release| &release.manifest().inputs) {
            let fresh = || (0..input.bits.width.0).map(|_| circuit.input()).collect();
            inputs.entry(&input.name).or_insert_with(fresh).truncate(input.bits.width.get());
        }
        let (bytes, reads, kept, should_keep, listed) = Default::default();
        Some(Self {
            releases,
            views,
            compared,
            pairs_of,
            circuit,
            effort,
            bytes,
            inputs,
            reads,
            kept,
            forgets: true,
            should_keep,
            forgot_too_much: false,
            listed,
        })
    }

    /// Gives `found` a lead for each kind of difference, the shortest packets first. If it is never
    /// called, there is none.
    pub fn run(&mut self, found: &mut dyn FnMut(Lead<'a>) -> Then) -> Result<(), GaveUp> {
        loop {
            let goes_on = self.once(found)?;
            let is_exact = self.should_keep.is_subset(&self.kept) && !self.forgot_too_much;
            if !goes_on || is_exact || !self.listed.is_empty() {
                return if self.circuit.is_full() { Err(GaveUp) } else { Ok(()) };
            }
            self.kept.append(&mut self.should_keep);
            self.forgets &= !std::mem::take(&mut self.forgot_too_much);
        }
    }

    /// Explores every key. Returns false if it was told to stop.
    fn once(&mut self, found: &mut dyn FnMut(Lead<'a>) -> Then) -> Result<bool, GaveUp> {
        /// A bound on memory. Real parsers need a few thousand.
        const MOST_KEYS: usize = 300_000;
        // Whole packets come before those that are cut off, as they show a difference better.
        let rank = |state: &State<'_>, order: usize| {
            Reverse((state.limit.is_some(), state.least_length(), order))
        };
        let (mut queue, mut seen, mut order) = (BTreeMap::new(), FxHashSet::default(), 0);
        let first = self.start();
        queue.insert(rank(&first, order), first);
        while let Some((_, mut state)) = queue.pop_last() {
            p3_budget::checkpoint();
            self.effort.in_time().and(if seen.len() < MOST_KEYS { Ok(()) } else { Err(GaveUp) })?;
            state.open.retain(|(pair, _)| !self.listed.contains(&Kind::Value(*pair)));
            if self.follows_from_a_listed_difference(&state) {
                continue;
            }
            if state.sides.iter().all(|side| matches!(side.next, Next::Ended(..))) {
                if !self.conclude(&state, found)? {
                    return Ok(false);
                }
            } else if seen.insert(self.key(&mut state)) {
                for next in self.step(state)? {
                    order += 1;
                    queue.insert(rank(&next, order), next);
                }
            }
        }
        Ok(true)
    }

    /// Whether one side has a header, or was cut off in one, that the other has gone past, and that
    /// difference is listed. All that comes after it would only be its consequences.
    fn follows_from_a_listed_difference(&self, state: &State<'a>) -> bool {
        [0, 1].into_iter().filter(|_| !self.listed.is_empty()).any(|side| {
            let (ours, theirs) = (&state.sides[side], &state.sides[1 - side]);
            let alone = state
                .open
                .iter()
                .filter(|(_, values)| values[1 - side].is_none())
                .map(|(pair, _)| *pair);
            let writes = ours
                .cut_in
                .into_iter()
                .flat_map(|(layer, head)| self.views[side].writes(layer, head));
            let cut = writes.flat_map(|(item, _)| &self.pairs_of[side][item.0 as usize]).copied();
            let is_past = theirs.at >= ours.at && ours.cut_in.is_none()
                || matches!(theirs.next, Next::Ended(..));
            is_past && alone.chain(cut).any(|pair| self.listed.contains(&Kind::Valid(pair, side)))
        })
    }

    /// Compares the results of two parses that have ended. Returns false if it was told to stop.
    fn conclude(
        &mut self,
        state: &State<'a>,
        found: &mut dyn FnMut(Lead<'a>) -> Then,
    ) -> Result<bool, GaveUp> {
        let mut questions = Vec::new();
        for (place, written) in &state.open {
            if written.iter().any(Option::is_none) {
                self.should_keep.insert(*place);
            }
            let (pair, values) = (
                &self.compared.pairs[*place],
                written.each_ref().map(|own| own.as_ref().unwrap_or(&state.settled[*place])),
            );
            let (differs, names) =
                (self.differs(*place, values), pair.names.each_ref().map(String::as_str));
            questions.push(match pair.kind {
                ItemKind::Header => (
                    Kind::Valid(*place, usize::from(values[0].is_nothing())),
                    Aspect::Valid(names),
                    differs,
                ),
                ItemKind::Field | ItemKind::Value => {
                    (Kind::Value(*place), Aspect::Value(names), differs)
                }
            });
        }
        let endings = state.sides.each_ref().map(|side| {
            if let Next::Ended(status, reason) = side.next {
                (status, reason)
            } else {
                (Status::Ok, None)
            }
        });
        let is_apart = endings == [(Status::Ok, None); 2] && state.sides[0].at != state.sides[1].at;
        questions.push((
            Kind::Endings(endings),
            Aspect::Status,
            (self.compared.ending && endings[0] != endings[1]).into(),
        ));
        questions.push((Kind::Offset, Aspect::Offset, (self.compared.offset && is_apart).into()));
        // The way that a packet takes comes first. If that differs, the values are of no interest.
        questions.sort_by_key(|(kind, ..)| matches!(kind, Kind::Value(_) | Kind::Offset));
        for (kind, aspect, differs) in
            questions.into_iter().filter(|(.., differs)| *differs != Bit::FALSE)
        {
            let is_way = matches!(kind, Kind::Valid(..) | Kind::Endings(_));
            if !self.listed.contains(&kind) {
                let Some((packet, inputs)) = self.witness(state, differs)? else { continue };
                match found(Lead { aspect, packet, inputs }) {
                    Then::Others => drop(self.listed.insert(kind)),
                    Then::Again => {}
                    Then::Stop => return Ok(false),
                }
            }
            if is_way {
                break;
            }
        }
        Ok(true)
    }

    /// A packet that goes the way of `state` and makes `goal` hold, with its inputs; `None` if there is none.
    #[allow(clippy::type_complexity, reason = "these are the fields of a lead")]
    fn witness(
        &mut self,
        state: &State<'a>,
        goal: Bit,
    ) -> Result<Option<(Option<Vec<u8>>, Vec<(String, RegisterValue)>)>, GaveUp> {
        let admitted =
            self.circuit.all(state.facts.iter().copied().chain(state.past.iter()).chain([goal]));
        let mut real = self.circuit.all(state.forgotten.iter().chain([admitted]));
        if !self.circuit.can_hold(real, self.effort)? {
            self.forgot_too_much |=
                real != admitted && self.circuit.can_hold(admitted, self.effort)?;
            return Ok(None);
        }
        for &bit in state.gaps.iter().flat_map(|(_, length)| length.iter().rev()) {
            let shorter = self.circuit.and(real, !bit);
            real = if self.circuit.can_hold(shorter, self.effort)? { shorter } else { real };
        }
        let Some(chosen) = self.circuit.satisfy(real, self.effort)? else { return Ok(None) };
        let value = |word: &Word| {
            RegisterValue::from_words(word.chunks(64).map(|part| chosen.number(part)))
        };
        let inputs = self.inputs.iter().map(|(name, word)| ((*name).to_owned(), value(word)));
        let inputs = inputs.filter(|(_, value)| value.width().0 > 0).collect();

        let runs = state
            .runs()
            .map(|(positions, gap)| (positions, gap.map_or(0, |length| chosen.number(length))));
        let runs: Vec<_> = runs.collect();
        let length: u64 =
            runs.iter().map(|(positions, gap)| positions.end - positions.start + gap).sum();
        // A gap has a byte that is not 0, so that a `varbit` shows where it was taken from.
        let byte = |at| self.bytes.get(&at).map_or(0, |bits| chosen.number(bits) as u8);
        let bytes = runs
            .into_iter()
            .flat_map(|(positions, gap)| positions.map(byte).chain((1..=gap).map(|nth| nth as u8)));
        Ok(Some(((length <= LONGEST_WITNESS.0.into()).then(|| bytes.collect()), inputs)))
    }
}
