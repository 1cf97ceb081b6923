//! What the driver must know of each kind of core. The rest is the same for both.

use std::fmt::Display;
use std::sync::Arc;

use p3_tables::{Parsed, Release, Setup};

use crate::map::Place;
use crate::port::Port;
use crate::{CoreError, Counts, FitError, Registers};

/// What a bank can hold: a [`Configuration`](crate::Configuration) in a pipelined core, or a
/// [`Program`](crate::Program) in a compact one.
pub trait Contents: Loadable {}

impl<T: Loadable> Contents for T {}

/// No other crate can name this, so it may change.
pub trait Loadable: Sized + Send + Sync + 'static {
    type Geometry: Copy + Display + PartialEq + Send;

    /// The counter of packets that came while no bank was active.
    const UNPARSED: Place;

    fn open(registers: Box<dyn Registers>) -> Result<(Port, Self::Geometry), CoreError>;

    fn make(release: Arc<Release>, geometry: Self::Geometry) -> Result<Self, FitError>;

    fn made_of(&self) -> (&Arc<Release>, Self::Geometry);

    /// The words to write, in runs that each lie in one row.
    fn runs(&self) -> Vec<(Place, Vec<u32>)>;

    /// The counters to read, as the first and the number of each run.
    fn counters(&self) -> Vec<(Place, usize)>;

    /// What it means that those counters have gone up by `more`.
    fn counts(&self, more: &[u64]) -> Counts;

    /// Sends packets through the probe.
    fn probe(
        &self,
        port: &mut Port,
        setup: &Setup,
        packets: &[&[u8]],
    ) -> Result<Vec<Parsed>, CoreError>;
}
