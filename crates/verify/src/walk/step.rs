//! Takes one side of a state one step on, in every way that a packet can.

use std::rc::Rc;

use num_bigint::BigInt;
use p3_logic::{Bit, Circuit, Effect, GaveUp, Inputs, Sum, Word, constant, run_rows};
use p3_tables::model::{Cell, Source};
use p3_tables::view::Held;
use p3_tables::{Bits, Bytes, Status};
use rustc_hash::FxHashMap;

use super::Walk;
use super::items::Value;
use super::state::{Next, Passing, SEGMENT, Side, State, Station, least};

/// No packet is this long.
const TOO_LONG: u64 = u32::MAX as u64;

type Forks<'a> = Result<Vec<State<'a>>, GaveUp>;

/// What one head reads.
struct HeadInputs<'w> {
    bytes: &'w mut FxHashMap<u64, [Bit; 8]>,
    at: u64,
    /// Some bits of the previous registers, and their values.
    previous: (&'w [Bits], &'w [Bit]),
}

impl Inputs for HeadInputs<'_> {
    fn byte(&mut self, circuit: &mut Circuit, source: Source, at: Bytes) -> [Bit; 8] {
        let (places, values) = self.previous;
        match source {
            Source::Packet => *self
                .bytes
                .entry(self.at + u64::from(at.0))
                .or_insert_with(|| [(); 8].map(|()| circuit.input())),
            Source::Previous => std::array::from_fn(|bit| {
                places
                    .binary_search(&(at.bits() + Bits(bit as u32)))
                    .map_or(Bit::FALSE, |place| values[place])
            }),
        }
    }
}

impl<'a> Walk<'a> {
    pub(super) fn start(&mut self) -> State<'a> {
        let sides = [0, 1].map(|side| {
            let release = self.releases[side];
            let mut given = FxHashMap::default();
            for input in &release.manifest().inputs {
                given.extend(
                    (input.bits.offset.0..)
                        .map(Bits)
                        .zip(self.inputs[input.name.as_str()].iter().copied()),
                );
            }
            let first = release.start().and_then(|first| release.header_name(first));
            Side {
                at: 0,
                next: self.arrive(side, first, 0, |bit| given.get(&bit).copied()),
                cut_in: None,
            }
        });
        let (gaps, facts, past, forgotten, open) = Default::default();
        let settled = Rc::new(vec![Value::Nothing; self.compared.pairs.len()]);
        State { sides, held: 0, limit: None, gaps, facts, past, forgotten, open, settled }
    }

    /// What a side does about `header`, which the layers from `from` on may take. `previous` gives the
    /// registers that the first of them sees.
    fn arrive(
        &mut self,
        side: usize,
        header: Option<&str>,
        from: usize,
        previous: impl Fn(Bits) -> Option<Bit>,
    ) -> Next<'a> {
        let release = self.releases[side];
        let Some(station @ (layer, head)) =
            header.and_then(|name| release.taker(release.header_id(name)?, from))
        else {
            return Next::Ended(Status::Ok, None);
        };
        let reads = self.reads[side].entry(station).or_insert_with(|| {
            let tables = release.layers()[layer].extended_tables();
            let read =
                tables.rows(Cell::A, head).1.iter().flat_map(|row| tables.read_by(Cell::A, row));
            let bits = read
                .filter(|run| run.source == Source::Previous)
                .flat_map(|run| run.offset.0..run.end().0);
            bits.map(Bits).collect::<std::collections::BTreeSet<_>>().into_iter().collect()
        });
        Next::Head(
            station,
            reads
                .iter()
                .map(|&bit| previous(bit).filter(|_| layer == from).unwrap_or(Bit::FALSE))
                .collect(),
        )
    }

    /// The side that is behind goes on. One that must pass over bytes waits for the other to catch up, as that
    /// may pass over the same.
    pub(super) fn step(&mut self, state: State<'a>) -> Forks<'a> {
        let turn = |side: &usize| match &state.sides[*side] {
            Side { next: Next::Head(..), at, .. } => (*at, 0),
            Side { next: Next::Passing(Passing { station, .. }), at, .. } => {
                (at + self.size(*side, *station), 1)
            }
            Side { next: Next::Ended(..), .. } => (u64::MAX, 2),
        };
        let side = [0, 1].into_iter().min_by_key(turn).unwrap_or(0);
        match state.sides[side].next.clone() {
            Next::Head(station, previous) => self.run_head(state, side, station, &previous),
            Next::Passing(passing) => self.pass_varying(state, side, passing),
            Next::Ended(..) => Ok(Vec::new()),
        }
    }

    fn size(&self, side: usize, (layer, head): Station) -> u64 {
        self.releases[side].layers()[layer].tables().heads[head.get()].size().0.into()
    }

    /// `state` for the packets that also meet `condition`; `None` if there are none.
    fn given(&mut self, state: &State<'a>, condition: Bit) -> Result<Option<State<'a>>, GaveUp> {
        let all = self.circuit.all(state.facts.iter().copied().chain([condition]));
        Ok(self.circuit.can_hold(all, self.effort)?.then(|| {
            let new = self
                .circuit
                .conjuncts(&condition)
                .iter()
                .filter(|fact| !state.facts.contains(fact));
            State { facts: state.facts.iter().chain(new).copied().collect(), ..state.clone() }
        }))
    }

    /// Splits `state` by whether the packet reaches the position `end`. Where it does not, the side is
    /// truncated at `station`, and that state goes to `forks`. Returns the other.
    fn reaching(
        state: State<'a>,
        (side, station): (usize, Station),
        end: u64,
        forks: &mut Vec<State<'a>>,
    ) -> Option<State<'a>> {
        if end <= state.held {
            return Some(state);
        }
        let can_reach =
            state.limit.is_none_or(|limit| end < limit) && end - state.sides[side].at < TOO_LONG;
        let mut cut =
            State { limit: Some(state.limit.map_or(end, |limit| limit.min(end))), ..state.clone() };
        (cut.sides[side].next, cut.sides[side].cut_in) =
            (Next::Ended(Status::Truncated, None), Some(station));
        forks.push(cut);
        can_reach.then_some(State { held: end, ..state })
    }

    fn run_head(
        &mut self,
        state: State<'a>,
        side: usize,
        station: Station,
        previous: &[Bit],
    ) -> Forks<'a> {
        let (at, mut forks) = (state.sides[side].at, Vec::new());
        let Some(state) =
            Self::reaching(state, (side, station), at + self.size(side, station), &mut forks)
        else {
            return Ok(forks);
        };
        let mut inputs = HeadInputs {
            bytes: &mut self.bytes,
            at,
            previous: (&self.reads[side][&station], previous),
        };
        let tables = self.releases[side].layers()[station.0].extended_tables();
        let (firsts, effects, default) =
            run_rows(&mut self.circuit, &mut inputs, tables, Cell::A, station.1);
        let otherwise = firsts
            .get(effects.len())
            .copied()
            .unwrap_or_else(|| !self.circuit.any(firsts.iter().copied()));
        // Rows that do the same are one way.
        let mut ways: Vec<(Bit, Effect<'a>)> = Vec::new();
        for (matches, effect) in firsts.iter().copied().zip(effects).chain([(otherwise, default)]) {
            let is_alike = |own: &Effect<'_>| {
                (&own.next, &own.reason, &own.length, &own.registers)
                    == (&effect.next, &effect.reason, &effect.length, &effect.registers)
            };
            match ways.iter_mut().find(|(_, own)| is_alike(own)) {
                Some((known, _)) => *known = self.circuit.or(*known, matches),
                None => ways.push((matches, effect)),
            }
        }
        // The other side has mostly just tested the very same.
        let is_known = |(matches, _): &(Bit, _)| {
            self.circuit.conjuncts(matches).iter().all(|fact| state.facts.contains(fact))
        };
        let known = ways.iter().position(is_known);
        for (matches, effect) in known.map_or(&ways[..], |place| &ways[place..=place]) {
            let taken =
                if known.is_some() { Some(state.clone()) } else { self.given(&state, *matches)? };
            let Some(mut taken) = taken else { continue };
            let only = |choice: &p3_logic::Choice<Option<&'a str>>| {
                choice.iter().find_map(|(name, _)| *name)
            };
            if let Some(reason) = only(&effect.reason) {
                taken.sides[side].next = Next::Ended(Status::Rejected, Some(reason));
                forks.push(taken);
                continue;
            }
            let (length, _) = effect.length.bits(&mut self.circuit);
            self.pass(
                taken,
                side,
                Passing {
                    station,
                    length,
                    registers: effect.registers.clone(),
                    next: only(&effect.next),
                },
                &mut forks,
            )?;
        }
        Ok(forks)
    }

    /// Passes over the layer if its length is known, and else leaves the side waiting to.
    fn pass(
        &mut self,
        mut state: State<'a>,
        side: usize,
        passing: Passing<'a>,
        forks: &mut Vec<State<'a>>,
    ) -> Result<(), GaveUp> {
        if passing.length.iter().any(|bit| ![Bit::TRUE, Bit::FALSE].contains(bit)) {
            state.sides[side].next = Next::Passing(passing);
            forks.push(state);
            return Ok(());
        }
        let end = state.sides[side].at + least(&passing.length).min(TOO_LONG);
        if let Some(mut whole) = Self::reaching(state, (side, passing.station), end, forks) {
            self.record(&mut whole, side, &passing, end)?;
            forks.push(whole);
        }
        Ok(())
    }

    /// Makes a gap if it can. Otherwise it splits the state on the length's top bit that is not known yet.
    fn pass_varying(&mut self, state: State<'a>, side: usize, passing: Passing<'a>) -> Forks<'a> {
        if let Some(forks) = self.gap(&state)? {
            return Ok(forks);
        }
        let (mut forks, at) = (Vec::new(), state.sides[side].at);
        if state.limit.is_some_and(|limit| at + least(&passing.length) >= limit) {
            Self::reaching(state, (side, passing.station), at + least(&passing.length), &mut forks);
            return Ok(forks);
        }
        let top = passing
            .length
            .iter()
            .rposition(|bit| ![Bit::TRUE, Bit::FALSE].contains(bit))
            .unwrap_or(0);
        for value in [false, true] {
            if let Some(half) = self.given(&state, passing.length[top].is(value))? {
                let mut passing = passing.clone();
                passing.length[top] = value.into();
                self.pass(half, side, passing, &mut forks)?;
            }
        }
        Ok(forks)
    }

    /// If both sides pass over bytes that nothing has looked at, to the same end: the state in which they do,
    /// and that in which the packet is too short.
    fn gap(&mut self, state: &State<'a>) -> Result<Option<Vec<State<'a>>>, GaveUp> {
        let [Side { next: Next::Passing(ours), .. }, Side { next: Next::Passing(theirs), .. }] =
            &state.sides
        else {
            return Ok(None);
        };
        let lengths = [(0, ours), (1, theirs)].map(|(side, passing)| {
            let held = Sum::from(BigInt::from(state.held - state.sides[side].at));
            (Sum::of_bits(&passing.length, Bit::FALSE) - held).bits(&mut self.circuit)
        });
        let [(length, ends_early), (other, also_early)] = lengths;
        let is_apart = !self.circuit.equal(&length, &other);
        let is_no_gap = self.circuit.any([is_apart, ends_early, also_early]);
        if state.limit.is_some() || self.given(state, is_no_gap)?.is_some() {
            return Ok(None);
        }
        let has_bytes = self.circuit.less(&constant([0]), &length);
        let mut forks = Vec::from_iter(self.given(state, has_bytes)?);
        for cut in &mut forks {
            cut.limit = Some(cut.held + 1);
            cut.sides.iter_mut().for_each(|side| side.next = Next::Ended(Status::Truncated, None));
        }
        let (after, own): (u64, Word) = (
            (state.held + 1).next_multiple_of(SEGMENT),
            length.iter().map(|_| self.circuit.input()).collect(),
        );
        let mut whole = State { held: after, ..state.clone() };
        whole.past.add(vec![self.circuit.equal(&own, &length)]);
        whole.gaps.push((state.held, own));
        self.record(&mut whole, 0, ours, after)?;
        self.record(&mut whole, 1, theirs, after)?;
        forks.push(whole);
        Ok(Some(forks))
    }

    /// Does the writes of a layer that ends at the position `end`, and moves the side on.
    fn record(
        &mut self,
        state: &mut State<'a>,
        side: usize,
        passing: &Passing<'a>,
        end: u64,
    ) -> Result<(), GaveUp> {
        let (release, (layer, head), start) =
            (self.releases[side], passing.station, 8 * state.sides[side].at);
        let tables = release.layers()[layer].tables();
        for (item, held) in self.views[side].writes(layer, head) {
            for pair in self.pairs_of[side][item.0 as usize].clone() {
                let bit = |offset: Bits| start + u64::from(offset.0);
                let value = match held {
                    Held::Nothing => Value::Nothing,
                    Held::Constant(words) => Value::Number(constant(words.iter().copied()).into()),
                    Held::Packet(bits) => {
                        Value::Number(self.packet_bits(bit(bits.offset), bit(bits.end())).into())
                    }
                    Held::Register(name) => {
                        let register = tables.registers().find(|(_, own)| own.name == *name);
                        Value::Number(
                            register
                                .map_or(&[][..], |(_, own)| {
                                    &passing.registers[own.bits.offset.get()..own.bits.end().get()]
                                })
                                .into(),
                        )
                    }
                    Held::Bytes(offset, Some(count)) => {
                        Value::Bytes(bit(*offset), bit(*offset + count.bits()))
                    }
                    Held::Bytes(offset, None) => Value::Bytes(
                        bit(*offset),
                        (8 * end + u64::from(offset.0 % 8)).max(bit(*offset)),
                    ),
                    Held::Length(width) => Value::Length(*width),
                    Held::NotComputed => Value::NotComputed,
                };
                self.write(state, side, pair, value)?;
            }
        }
        let base = Cell::A.base(tables.register_file);
        let previous =
            |bit: Bits| passing.registers.get(bit.0.checked_sub(base.0)? as usize).copied();
        state.sides[side] = Side {
            at: end,
            next: self.arrive(side, passing.next, layer + 1, previous),
            cut_in: None,
        };
        Ok(())
    }

    /// Writes one side of a pair, and settles the pair if both sides now hold the same.
    fn write(
        &mut self,
        state: &mut State<'a>,
        side: usize,
        pair: usize,
        value: Value,
    ) -> Result<(), GaveUp> {
        let place = state.open.iter().position(|(own, _)| *own == pair).unwrap_or_else(|| {
            state.open.push((pair, [None, None]));
            state.open.len() - 1
        });
        state.open[place].1[side] = Some(value);
        let [Some(old), Some(new)] = state.open[place].1.clone() else { return Ok(()) };
        let differs = self.differs(pair, [&old, &new]);
        if differs == Bit::FALSE || self.given(state, differs)?.is_none() {
            state.open.remove(place);
            Rc::make_mut(&mut state.settled)[pair] = old;
        }
        Ok(())
    }
}
