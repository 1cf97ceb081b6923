//! One way through both parsers so far, and the key by which two ways are known to have met.

use std::ops::Range;
use std::rc::Rc;

use p3_logic::{Bit, Shape, Word};
use p3_tables::Status;
use p3_tables::model::HeadIndex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Walk;
use super::items::Value;

/// A layer's place, and one of its heads.
pub(super) type Station = (usize, HeadIndex);

/// Where both parsers skip the same bytes and their number varies, that is a *gap*. Positions go on after it
/// at the next multiple of this, so they are always plain numbers.
pub(super) const SEGMENT: u64 = 1 << 40;

/// What a side does next.
#[derive(Clone)]
pub(super) enum Next<'a> {
    /// It runs this head, given the bits that that reads of the previous registers.
    Head(Station, Word),
    /// It has matched a row, and must yet pass over the layer's bytes.
    Passing(Passing<'a>),
    Ended(Status, Option<&'a str>),
}

#[derive(Clone)]
pub(super) struct Passing<'a> {
    pub station: Station,
    pub length: Word,
    pub registers: Word,
    pub next: Option<&'a str>,
}

#[derive(Clone)]
pub(super) struct Side<'a> {
    /// Its position in the packet.
    pub at: u64,
    pub next: Next<'a>,
    /// The head at which the packet ran out, if it did.
    pub cut_in: Option<Station>,
}

/// Bits that hold. States that come from one share its list.
#[derive(Clone, Default)]
pub(super) struct Facts(Option<Rc<(Word, Facts)>>);

impl Facts {
    pub fn add(&mut self, facts: Word) {
        if !facts.is_empty() {
            self.0 = Some(Rc::new((facts, self.clone())));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Bit> {
        std::iter::successors(self.0.as_deref(), |(_, earlier)| earlier.0.as_deref())
            .flat_map(|(own, _)| own)
            .copied()
    }
}

#[derive(Clone)]
pub(super) struct State<'a> {
    pub sides: [Side<'a>; 2],
    /// The packet reaches this position.
    pub held: u64,
    /// It does not reach this one.
    pub limit: Option<u64>,
    /// Each gap's first position, and its length in inputs of its own.
    pub gaps: Vec<(u64, Word)>,
    /// What holds of the packet, and may bear on what is to come.
    pub facts: Word,
    /// What else holds of it.
    pub past: Facts,
    /// What ties each new unknown to the register that it stands for.
    pub forgotten: Facts,
    /// The pairs that are not settled, in the order of their first writes, with what each side has written
    /// since they were.
    pub open: Vec<(usize, [Option<Value>; 2])>,
    /// For each pair, what both sides held when it was last settled.
    pub settled: Rc<Vec<Value>>,
}

#[derive(PartialEq, Eq, Hash)]
pub(super) struct Key<'a> {
    numbers: Vec<u64>,
    names: [Option<&'a str>; 2],
    bits: Shape,
}

impl State<'_> {
    /// The positions of each stretch of the packet, with the length of the gap after it.
    pub fn runs(&self) -> impl Iterator<Item = (Range<u64>, Option<&Word>)> {
        let ends = self
            .gaps
            .iter()
            .map(|(start, length)| (*start, Some(length)))
            .chain([(self.held, None)]);
        ends.map(|(end, gap)| (end - end % SEGMENT..end, gap))
    }

    /// The packet is at least this long, once the layers that are being passed over are whole.
    pub fn least_length(&self) -> u64 {
        let ahead = self.sides.iter().map(|side| match &side.next {
            Next::Passing(passing) => (side.at + least(&passing.length)).saturating_sub(self.held),
            Next::Head(..) | Next::Ended(..) => 0,
        });
        self.runs().map(|(positions, _)| positions.end - positions.start).sum::<u64>()
            + ahead.max().unwrap_or(0)
    }
}

/// The least value that the constant bits of `word` allow.
pub(super) fn least(word: &[Bit]) -> u64 {
    word.iter().take(64).rev().fold(0, |sum, &bit| sum << 1 | u64::from(bit == Bit::TRUE))
}

impl<'a> Walk<'a> {
    /// All that the rest of the walk from `state` depends on, whatever its place in the packet. On the way,
    /// facts that no longer bear on it are moved to its past.
    pub(super) fn key(&mut self, state: &mut State<'a>) -> Key<'a> {
        self.forget_shared_sums(state);
        let running = state.sides.iter().filter(|side| !matches!(side.next, Next::Ended(..)));
        let base = running.map(|side| side.at).min().unwrap_or(state.held);
        let mut numbers = vec![state.held - base, state.limit.map_or(0, |limit| limit - base)];
        let (mut names, mut live) = ([None; 2], Word::new());
        // A lookahead may have told something of the bytes ahead. Those that it has not read are not made.
        for at in base..state.held.min(base + 8 * u64::from(crate::LONGEST_WITNESS.0)) {
            if let Some(byte) = self.bytes.get(&at) {
                numbers.push(at - base);
                live.extend(byte);
            }
        }
        for (Side { at, next, .. }, name) in state.sides.iter().zip(&mut names) {
            // Of a side that has ended, it only matters whether the other can still end at the same place.
            numbers.extend([u64::MAX, at.checked_sub(base).unwrap_or(u64::MAX)]);
            let (kind, (layer, head), words) = match next {
                Next::Head(station, previous) => (0, *station, [&previous[..], &[]]),
                Next::Passing(Passing { station, length, registers, next }) => {
                    *name = *next;
                    (1, *station, [&length[..], registers])
                }
                Next::Ended(status, reason) => {
                    *name = *reason;
                    (2 + u64::from(status.number()), (0, HeadIndex(0)), [&[][..]; 2])
                }
            };
            numbers.extend([
                kind,
                layer as u64,
                head.0.into(),
                words[0].len() as u64,
                words[1].len() as u64,
            ]);
            live.extend(words.concat());
        }
        let open = state
            .open
            .iter()
            .flat_map(|(pair, values)| values.iter().map(|value| (*pair, value.clone())));
        let kept: Vec<_> =
            self.kept.iter().map(|&pair| (pair, Some(state.settled[pair].clone()))).collect();
        for (pair, value) in open.chain(kept) {
            let word = value.as_ref().and_then(|value| self.word(value));
            numbers.push(pair as u64);
            numbers.extend(match (&value, &word) {
                (None, _) => [0, 0, 0],
                (Some(value), Some(word)) => [1, value.is_nothing().into(), word.len() as u64],
                (Some(Value::Bytes(start, end)), None) => {
                    [2, start.wrapping_sub(8 * base), end.wrapping_sub(8 * base)]
                }
                (Some(Value::Length(width)), None) => [3, width.0.into(), 0],
                (Some(_), None) => [4, 0, 0],
            });
            live.extend(word.into_iter().flatten());
        }
        self.retire_facts(state, &live);
        Key { numbers, names, bits: self.circuit.shape_given(&live, &state.facts) }
    }

    /// Keeps only the facts that share an input with `live`, directly or through each other.
    fn retire_facts(&mut self, state: &mut State<'a>, live: &[Bit]) {
        let mut inputs: FxHashSet<Bit> = self.circuit.support(live).into_iter().collect();
        let mut rest: Vec<(Bit, Word)> =
            state.facts.drain(..).map(|fact| (fact, self.circuit.support(&[fact]))).collect();
        loop {
            let bearing: Vec<_> = rest
                .extract_if(.., |(_, own)| own.iter().any(|input| inputs.contains(input)))
                .collect();
            if bearing.is_empty() {
                break;
            }
            for (fact, own) in bearing {
                state.facts.push(fact);
                inputs.extend(own);
            }
        }
        state.past.add(rest.into_iter().map(|(fact, _)| fact).collect());
    }

    /// If both sides hold the same computed bits, replaces all that they share by new unknowns. Otherwise a
    /// count of bytes left would make a new key for every order of a packet's options.
    fn forget_shared_sums(&mut self, state: &mut State<'a>) {
        let [Side { next: Next::Head(_, ours), .. }, Side { next: Next::Head(_, theirs), .. }] =
            &mut state.sides
        else {
            return;
        };
        let shared = || {
            ours.iter()
                .copied()
                .filter(|bit| theirs.contains(bit) && ![Bit::TRUE, Bit::FALSE].contains(bit))
        };
        if !self.forgets || !shared().any(|bit| self.circuit.is_computed(bit)) {
            return;
        }
        let unknowns: FxHashMap<Bit, Bit> =
            shared().map(|bit| (bit, self.circuit.input())).collect();
        state
            .forgotten
            .add(unknowns.iter().map(|(&bit, &unknown)| !self.circuit.xor(bit, unknown)).collect());
        ours.iter_mut()
            .chain(theirs)
            .for_each(|bit| *bit = unknowns.get(bit).copied().unwrap_or(*bit));
    }
}
