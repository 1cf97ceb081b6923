//! A core of either kind, driven by releases.

use std::sync::Arc;

use p3_tables::{Parsed, Release, Setup};

use crate::map::{self, COMPACT_ID};
use crate::{Core, CoreError, Counts, Program, Registers};

/// A core of whichever kind its registers say. Each call does what [`Core`]'s of that name does.
pub struct AnyCore(Kind);

enum Kind {
    Pipelined(Core),
    Compact(Core<Program>),
}

macro_rules! either {
    ($kind:expr, $core:ident => $work:expr) => {
        match $kind {
            Kind::Pipelined($core) => $work,
            Kind::Compact($core) => $work,
        }
    };
}

impl AnyCore {
    /// Takes over the core behind `registers`, which goes on running what it ran.
    pub fn attach(mut registers: Box<dyn Registers>) -> Result<Self, CoreError> {
        let mut id = [0];
        registers.read(map::ID, &mut id)?;
        Ok(Self(match id {
            [COMPACT_ID] => Kind::Compact(Core::attach_compact(registers)?),
            _ => Kind::Pipelined(Core::attach(registers)?),
        }))
    }

    /// Every parameter, as `p3ctl compile --target` takes them.
    pub fn geometry(&self) -> String {
        either!(&self.0, core => format!("{:#}", core.geometry()))
    }

    /// Fails if the core has been reset, or is gone.
    pub fn check(&mut self) -> Result<(), CoreError> {
        either!(&mut self.0, core => core.check())
    }

    /// Whether packets are being parsed, with a known release or not.
    pub fn is_running(&self) -> bool {
        either!(&self.0, core => core.is_running())
    }

    /// The release that packets are being parsed with, if that is known.
    pub fn active(&self) -> Option<&Arc<Release>> {
        either!(&self.0, core => Some(core.active()?.release()))
    }

    /// Fits `release` to the core and loads it. Gives the number of words that this wrote.
    pub fn prepare(&mut self, release: &Arc<Release>) -> Result<usize, CoreError> {
        either!(&mut self.0, core => core.prepare(&core.contents_for(release)?))
    }

    /// Has new packets parsed with `release`, having first prepared it if need be.
    pub fn activate(&mut self, release: &Arc<Release>) -> Result<(), CoreError> {
        either!(&mut self.0, core => core.activate(&core.contents_for(release)?))
    }

    /// Has new packets leave unparsed.
    pub fn stop(&mut self) -> Result<(), CoreError> {
        either!(&mut self.0, core => core.stop())
    }

    /// Sends `packets` through the probe.
    pub fn parse(
        &mut self,
        setup: &Setup,
        packets: &[impl AsRef<[u8]>],
    ) -> Result<Vec<Parsed>, CoreError> {
        either!(&mut self.0, core => core.parse(setup, packets))
    }

    /// What each known release has parsed since the last call.
    pub fn take_counts(&mut self) -> Result<Vec<Counts>, CoreError> {
        either!(&mut self.0, core => core.take_counts())
    }

    /// The packets since the last call that came while the core was not running.
    pub fn take_unparsed(&mut self) -> Result<u64, CoreError> {
        either!(&mut self.0, core => core.take_unparsed())
    }
}
