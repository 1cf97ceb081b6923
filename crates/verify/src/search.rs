//! Asks the SAT solver for a packet that makes some bits of a circuit true.
//!
//! Where a layer starts depends on the packet, and a circuit that picked bytes from a varying
//! offset would be huge. So each place that is read from gets unknown bytes of its own, a *window*.
//! The solver may then fill two windows that overlap in different ways. When it does, it is told
//! that windows this far apart agree, and is asked again. Few such facts are ever needed. The
//! packet's length is just a binary number, so long packets cost little more than short ones.
//!
//! For example, an Ethernet layer looks ahead at its byte 14, which the IP layer reads as its byte
//! 0. The solver may answer 0x45 for one and 0x60 for the other, which is no packet. It is then
//! told that when these windows start 14 bytes apart, byte 14 + n of the first is byte n of the
//! second.
//!
//! Invariant: every fact that is added is true of all real packets, so "there is none" is a proof.
//! A packet is reported only when all the windows that it uses agree.

use std::collections::BTreeMap;

use p3_logic::{Bit, Circuit, Effort, GaveUp, Solver, Word, constant};
use p3_tables::{Bits, Bytes, RegisterValue};
use rustc_hash::FxHashMap;

/// The longest packet that is made, which is the longest that a capture holds.
pub const LONGEST_WITNESS: Bytes = Bytes(256 << 10);

/// The solver conflicts allowed for each step of [`Search::tidy`]. Running out only leaves the
/// packet longer or less plain.
const TIDYING_CONFLICTS: u64 = 2000;
/// How often [`Search::solve_preferring`] asks again with fewer preferences.
const TIDYING_ROUNDS: usize = 100;

/// An index into [`Search::windows`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct WindowId(usize);

/// The packet from some place on, as if it had no end.
struct Window {
    /// The bytes from there to the packet's end.
    rest: Word,
    bytes: BTreeMap<Bytes, [Bit; 8]>,
}

/// The bytes of a window that one head reads. They belong to the packet only if `active` holds.
struct Reading {
    window: WindowId,
    active: Bit,
    bytes: Vec<Bytes>,
}

/// A packet, with values for the input registers, that answers a question.
#[derive(Clone, Default)]
pub(crate) struct Witness {
    pub length: u64,
    /// Its place among [`Search::starts`].
    pub start: usize,
    /// For each head, a bit that says whether it reads this packet.
    path: Vec<Bit>,
    /// The packet's bytes by offset. Those not listed are 0.
    bytes: BTreeMap<u64, u8>,
    /// The input registers that are not 0.
    pub inputs: Vec<(String, RegisterValue)>,
}

impl Witness {
    /// The packet's bytes, or `None` if it is longer than [`LONGEST_WITNESS`].
    pub fn packet(&self) -> Option<Vec<u8>> {
        let byte = |at| self.bytes.get(&at).copied().unwrap_or(0);
        (self.length <= LONGEST_WITNESS.0.into()).then(|| (0..self.length).map(byte).collect())
    }
}

/// A circuit over one unknown packet, and the solver that answers questions about it.
pub(crate) struct Search {
    pub circuit: Circuit,
    pub solver: Solver,
    /// The packet's length.
    pub length: Word,
    pub inputs: BTreeMap<String, Word>,
    /// For each way that a packet may start, whether it does. Exactly one holds.
    pub starts: Vec<Bit>,
    windows: Vec<Window>,
    by_rest: FxHashMap<Word, WindowId>,
    /// For each word that [`Self::advance`] gave, the two that it was given.
    advances: FxHashMap<Word, (Word, Word)>,
    readings: Vec<Reading>,
    /// How many of the readings the solver has been told of.
    known: usize,
    /// The packet from the last [`Self::solve`] that found one.
    found: Witness,
    /// The path of the last packet that was tidied.
    last_tidied: Vec<Bit>,
}

impl Search {
    /// Starts a search in which the packet's length has enough bits to exceed `telling`. No
    /// question may tell longer packets apart: see
    /// [`telling_length`](crate::pipeline::telling_length).
    ///
    /// The packet starts in one of `starts` ways, of which the first is preferred.
    pub fn new(telling: u64, starts: usize, effort: Effort) -> Self {
        let mut circuit = Circuit::default();
        let mut choices: Word = (1..starts).map(|_| circuit.input()).collect();
        choices.push(Bit::TRUE);
        let width = (telling + 1).min(u32::MAX.into()).ilog2() + 1;
        Self {
            starts: circuit.first_of(&choices),
            length: (0..width).map(|_| circuit.input()).collect(),
            circuit,
            solver: Solver::new(effort),
            inputs: BTreeMap::new(),
            windows: Vec::new(),
            by_rest: FxHashMap::default(),
            advances: FxHashMap::default(),
            readings: Vec::new(),
            known: 0,
            found: Witness::default(),
            last_tidied: Vec::new(),
        }
    }

    /// Makes an input register, or narrows the one of this name.
    pub fn input(&mut self, name: &str, width: Bits) {
        let fresh = || (0..width.0).map(|_| self.circuit.input()).collect();
        self.inputs.entry(name.to_owned()).or_insert_with(fresh).truncate(width.get());
    }

    /// What is left of `rest` after `length` bytes, which must be no more than `rest`.
    pub fn advance(&mut self, rest: &Word, length: &Word) -> Word {
        let after = self.circuit.subtract(rest, length);
        // Only a new word gets an origin, so following origins comes to an end.
        if after != *rest && self.advances.values().all(|(before, _)| *before != after) {
            self.advances.insert(after.clone(), (rest.clone(), length.clone()));
        }
        after
    }

    /// The lengths by which `earlier` was [advanced](Self::advance) to give `later`, if it was.
    fn lengths_between(&self, earlier: &Word, later: &Word) -> Option<Vec<&Word>> {
        let (mut at, mut lengths) = (later, Vec::new());
        while at != earlier {
            let (before, length) = self.advances.get(at)?;
            lengths.push(length);
            at = before;
        }
        Some(lengths)
    }

    /// The window that starts `rest` bytes before the packet's end.
    pub fn window(&mut self, rest: &Word) -> WindowId {
        *self.by_rest.entry(rest.clone()).or_insert_with(|| {
            self.windows.push(Window { rest: rest.clone(), bytes: BTreeMap::new() });
            WindowId(self.windows.len() - 1)
        })
    }

    /// Returns a reader of `window` for a head that runs when `active` holds. The caller guarantees
    /// that the packet then has at least `held` bytes there, so those need no bounds check.
    /// The head sees `room` bytes, and zeros after them.
    pub fn reader<'a>(
        &'a mut self,
        window: WindowId,
        active: Bit,
        held: Bytes,
        room: &'a [Bit],
    ) -> (&'a mut Circuit, Reader<'a>) {
        self.readings.push(Reading { window, active, bytes: Vec::new() });
        let last = self.readings.len() - 1;
        let (window, read) = (&mut self.windows[window.0], &mut self.readings[last].bytes);
        (&mut self.circuit, Reader { window, read, held, room, seen: BTreeMap::new() })
    }

    /// Whether some packet makes all of `goal` hold. Fails if the solver runs out of time or
    /// conflicts, or the circuit is full.
    pub fn solve(&mut self, goal: &[Bit]) -> Result<bool, GaveUp> {
        if goal.contains(&Bit::FALSE) && !self.circuit.is_full() {
            return Ok(false);
        }
        let mut needed = [self.length.as_slice(), &self.starts].concat();
        for reading in &self.readings[std::mem::replace(&mut self.known, self.readings.len())..] {
            needed.extend(self.windows[reading.window.0].rest.iter().chain([&reading.active]));
        }
        self.solver.include(&self.circuit, &needed);
        while self.solver.solve(&self.circuit, goal)? {
            match self.assemble() {
                Ok(found) => {
                    self.found = found;
                    return Ok(true);
                }
                Err(clashes) => clashes.into_iter().for_each(|(a, b)| self.tie(a, b)),
            }
        }
        Ok(false)
    }

    /// As [`solve`](Self::solve), with a limit of its own on conflicts.
    pub fn solve_within(&mut self, goal: &[Bit], conflicts: u64) -> Result<bool, GaveUp> {
        let usual = std::mem::replace(&mut self.solver.effort().conflicts, conflicts);
        let solved = self.solve(goal);
        self.solver.effort().conflicts = usual;
        solved
    }

    /// Lays the windows of the solver's answer over each other to make one packet. Fails with the
    /// pairs of windows that give one bit two values.
    fn assemble(&self) -> Result<Witness, Vec<(WindowId, WindowId)>> {
        let (solver, length) = (&self.solver, self.solver.number(&self.length));
        let mut bits: FxHashMap<(u64, u8), (bool, WindowId)> = FxHashMap::default();
        let mut clashes = Vec::new();
        for reading in self.readings.iter().filter(|reading| solver.holds(reading.active)) {
            let window = &self.windows[reading.window.0];
            let rest = solver.number(&window.rest);
            for at in reading.bytes.iter().filter(|at| u64::from(at.0) < rest) {
                for (place, &bit) in (0..).zip(&window.bytes[at]) {
                    let Some(value) = solver.value(bit) else { continue };
                    let key = (length - rest + u64::from(at.0), place);
                    let (known, owner) = *bits.entry(key).or_insert((value, reading.window));
                    if known != value && !clashes.contains(&(owner, reading.window)) {
                        clashes.push((owner, reading.window));
                    }
                }
            }
        }
        if !clashes.is_empty() {
            return Err(clashes);
        }
        let start = self.starts.iter().position(|&start| solver.holds(start)).unwrap_or(0);
        let heads = self.readings.iter().map(|reading| reading.active);
        let path = heads.map(|head| head.is(solver.holds(head))).collect();
        let mut found = Witness { length, start, path, ..Witness::default() };
        for ((at, place), (value, _)) in bits {
            *found.bytes.entry(at).or_default() |= u8::from(value) << place;
        }
        for (name, word) in &self.inputs {
            let value = RegisterValue::from_words(word.chunks(64).map(|part| solver.number(part)));
            found.inputs.extend((value.width().0 > 0).then(|| (name.clone(), value)));
        }
        Ok(found)
    }

    /// Tells the solver that whenever the two windows are as far apart as in its last answer, their
    /// overlapping bytes are equal.
    fn tie(&mut self, a: WindowId, b: WindowId) {
        let mut pair =
            [a, b].map(|id| &self.windows[id.0]).map(|w| (self.solver.number(&w.rest), w));
        pair.sort_by_key(|(rest, _)| *rest);
        let [(less, later), (more, earlier)] = pair;
        let lengths = self.lengths_between(&earlier.rest, &later.rest);
        let lengths = lengths.or_else(|| self.lengths_between(&later.rest, &earlier.rest));
        let lengths: Option<Vec<Word>> = lengths.map(|all| all.into_iter().cloned().collect());
        let (circuit, wanted) = (&mut self.circuit, constant([more - less]));
        let apart = if let Some(lengths) = lengths {
            // The solver is far quicker to add up the lengths between than to see that
            // `rest - (rest - length)` is `length`.
            let mut wanted = wanted;
            wanted.resize(later.rest.len(), Bit::FALSE);
            let left = lengths.iter().fold(wanted, |left, length| circuit.subtract(&left, length));
            !circuit.any(left)
        } else {
            // One more bit keeps the difference from wrapping round.
            let widened = [earlier.rest.as_slice(), &[Bit::FALSE]].concat();
            let distance = circuit.subtract(&widened, &later.rest);
            circuit.equal(&distance, &wanted)
        };
        for (at, ours) in &later.bytes {
            let there = u32::try_from(u64::from(at.0) + more - less).map(Bytes);
            let theirs = there.ok().and_then(|there| earlier.bytes.get(&there));
            for (&one, &other) in theirs.into_iter().flatten().zip(ours) {
                self.solver.require_any(&self.circuit, &[!apart, !one, other]);
                self.solver.require_any(&self.circuit, &[!apart, one, !other]);
            }
        }
    }

    /// Adds `bits` to `goal` if a packet meets both, and says whether one does.
    fn wish(&mut self, goal: &mut Vec<Bit>, bits: &[Bit]) -> bool {
        let is_met = self.solve(&[goal.as_slice(), bits].concat()) == Ok(true);
        if is_met {
            goal.extend(bits);
        }
        is_met
    }

    /// Looks for a packet for `goal` that also meets most of `preferred`. It asks for them all, and
    /// releases those that the solver blames until it finds one. False if it does not.
    fn solve_preferring(&mut self, goal: &[Bit], mut preferred: Vec<Bit>) -> bool {
        for _ in 0..TIDYING_ROUNDS {
            let (count, solved) = (preferred.len(), self.solve(&[goal, &preferred].concat()));
            if solved != Ok(false) || goal.contains(&Bit::FALSE) {
                return solved == Ok(true);
            }
            preferred.retain(|&bit| !self.solver.is_blamed(bit));
            if preferred.len() == count {
                break;
            }
        }
        false
    }

    /// Looks for a packet for `goal` that goes through the layers much as the last tidied one did, or
    /// at first, one with few headers. That is far quicker than a free search, but false proves nothing.
    pub fn solve_nearby(&mut self, goal: &[Bit]) -> bool {
        let mut path = self.last_tidied.clone();
        if path.is_empty() {
            path.extend(self.readings.iter().map(|reading| !reading.active));
        }
        path.retain(|&bit| bit != Bit::FALSE);
        self.solve_preferring(goal, path)
    }

    /// Finds a shortest packet for `goal`, and adds its length to that.
    ///
    /// Lengths are hard to reason about across all paths through the layers, and easy along one. So
    /// this takes a likely path, shortens the packet along it, and only then asks whether any
    /// other path has a shorter one.
    fn shorten(&mut self, goal: &mut Vec<Bit>) {
        self.solve_nearby(goal);
        loop {
            let mut along = goal.clone();
            along.extend(&self.found.path);
            // Try to clear each bit of the length, from the most significant down.
            for (place, bit) in self.length.clone().into_iter().enumerate().rev() {
                along.push(!bit);
                if self.found.length >> place & 1 == 1 && self.solve(&along) != Ok(true) {
                    along.pop();
                    along.push(bit);
                }
            }
            let is_shorter = self.circuit.less(&self.length, &constant([self.found.length]));
            if self.solve(&[goal.as_slice(), &[is_shorter]].concat()) != Ok(true) {
                *goal = along;
                self.last_tidied.clone_from(&self.found.path);
                return;
            }
        }
    }

    /// Returns the shortest packet that it can find for `goal`, with zeros wherever they will do.
    /// Call it straight after [`solve`](Self::solve) has found a packet for which `goal` holds.
    ///
    /// `wishes` is shown the shortest packet, and lists sets of bits that should hold too if they can.
    pub fn tidy(
        &mut self,
        mut goal: Vec<Bit>,
        wishes: impl FnOnce(&mut Self) -> Vec<Vec<Bit>>,
    ) -> Witness {
        let conflicts = std::mem::replace(&mut self.solver.effort().conflicts, TIDYING_CONFLICTS);
        if self.found.start == 0 {
            goal.push(self.starts[0]);
        } else {
            self.wish(&mut goal, &[self.starts[0]]);
        }
        self.shorten(&mut goal);
        if self.solve(&goal) == Ok(true) {
            let wishes = wishes(self);
            if !wishes.is_empty() && !self.wish(&mut goal, &wishes.concat()) {
                wishes.iter().for_each(|wish| _ = self.wish(&mut goal, wish));
            }
        }
        let read = self.readings.iter().filter(|reading| self.solver.holds(reading.active));
        let bytes = read.flat_map(|reading| {
            reading.bytes.iter().flat_map(|at| &self.windows[reading.window.0].bytes[at])
        });
        let used = self
            .inputs
            .values()
            .flatten()
            .chain(bytes)
            .filter(|bit| self.solver.value(**bit).is_some());
        let zeros = used.map(|&bit| !bit).collect();
        self.solve_preferring(&goal, zeros);
        self.solver.effort().conflicts = conflicts;
        self.found.clone()
    }
}

/// A window as one head sees it: bytes past the datagram's end are 0.
pub(crate) struct Reader<'a> {
    window: &'a mut Window,
    read: &'a mut Vec<Bytes>,
    held: Bytes,
    room: &'a [Bit],
    seen: BTreeMap<Bytes, [Bit; 8]>,
}

impl Reader<'_> {
    /// The byte at offset `at` in the window.
    pub fn byte(&mut self, circuit: &mut Circuit, at: Bytes) -> [Bit; 8] {
        *self.seen.entry(at).or_insert_with(|| {
            self.read.push(at);
            let byte =
                *self.window.bytes.entry(at).or_insert_with(|| [(); 8].map(|()| circuit.input()));
            if at < self.held {
                return byte;
            }
            let there = circuit.less(&constant([at.0.into()]), self.room);
            byte.map(|bit| circuit.and(bit, there))
        })
    }
}
