//! Chooses between the branching form and the shuffle form, by the traffic.
//!
//! The shuffle form costs the same for any packet. The branching form costs less while packets are
//! alike, and far more when its branches are mispredicted. So now and then a chunk of packets goes
//! through the shuffle form as a *sample*, which counts how often a packet stands at another station
//! or offset than the one before it. Each such *change* is taken for a misprediction.
//!
//! For example, 64 packets of one shape make no change, and the branching form is chosen. If half
//! are IPv4 and half IPv6 at random, with TCP or UDP, they make about 80, and it is not.
//!
//! The choice changes only the speed, never a row. No clock is read, so it is repeatable.

/// The most packets that go through the shuffle form at once.
pub(crate) const CHUNK: usize = 64;
/// With fewer packets than this in a call, a pass has too little to overlap.
pub(super) const FEWEST: usize = 16;
/// The packets from one sample to the next.
const INTERVAL: usize = 8192;

// What the shuffle form gains and loses against the branching form, in processor cycles.
const CHANGE: usize = 16;
const PLAIN_STEP: usize = 3;
const PLAIN_COPY: usize = 1;
const OTHER_STEP: usize = 6;
const OTHER_COPY: usize = 2;
const ODD: usize = 40;

/// One of the two forms of machine code that fill rows. This is for tests and benchmarks.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Form {
    /// A packet at a time, with jumps.
    #[default]
    Branching,
    /// A station at a time for many packets, with no jumps.
    Shuffle,
}

/// The packets of a chunk that the shuffle form leaves to another, by their places in it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Odd(u64);

impl Odd {
    /// All of a chunk of `packets`.
    pub fn all(packets: usize) -> Self {
        Self(p3_tables::Bits(packets as u32).mask())
    }

    pub fn insert(&mut self, place: usize) {
        self.0 |= 1 << place;
    }

    pub fn size(self) -> usize {
        self.0.count_ones() as usize
    }
}

impl Iterator for Odd {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let place = self.0.trailing_zeros() as usize;
        self.0 &= self.0.checked_sub(1)?;
        Some(place)
    }
}

/// An estimate, for one chunk, of the cycles that the shuffle form gains and loses.
#[derive(Debug, Default)]
pub(crate) struct Sample {
    gain: usize,
    loss: usize,
}

impl Sample {
    /// Counts one pass, given where each of its packets stands.
    pub fn add_pass<T: PartialEq>(
        &mut self,
        places: impl ExactSizeIterator<Item = T> + Clone,
        copies: usize,
        is_plain: bool,
    ) {
        let (step, copy) =
            if is_plain { (PLAIN_STEP, PLAIN_COPY) } else { (OTHER_STEP, OTHER_COPY) };
        self.loss += places.len() * (step + copies * copy);
        let neighbours = places.clone().zip(places.skip(1));
        self.gain += CHANGE * neighbours.filter(|(one, next)| one != next).count();
    }
}

/// What one thread has seen of its traffic.
#[derive(Debug, Default)]
pub(crate) struct Traffic {
    pub forced: Option<Form>,
    /// How many packets the shuffle form has finished.
    pub shuffled: usize,
    chosen: Form,
    /// The packets that are left until the next sample.
    countdown: usize,
    /// Gain less loss, with each earlier sample counting half as much as the next.
    balance: isize,
}

impl Traffic {
    /// The form for a call with this many packets; `None` if it should start with a sample.
    #[inline]
    pub fn form(&mut self, packets: usize) -> Option<Form> {
        if self.forced.is_some() || packets < FEWEST {
            return Some(self.forced.unwrap_or_default());
        }
        let is_due = self.countdown == 0;
        self.countdown = self.countdown.saturating_sub(packets);
        (!is_due).then_some(self.chosen)
    }

    /// Takes in a sample that had `odd` odd packets, and returns the form to go on with.
    pub fn learn(&mut self, sample: &Sample, odd: usize) -> Form {
        self.balance = self.balance / 2 + sample.gain as isize - (sample.loss + ODD * odd) as isize;
        self.chosen = if self.balance > 0 { Form::Shuffle } else { Form::Branching };
        self.countdown = INTERVAL;
        self.chosen
    }
}
