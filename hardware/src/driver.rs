//! Loads a core's idle bank, checks it and switches to it.
//!
//! The driver keeps no copy of the tables. It reads the words that a configuration needs, so it is
//! right whatever an earlier driver, a reset or the power left in them.

use std::sync::Arc;

use p3_tables::{Parsed, Release, Setup};

use crate::counts::{self, Metered};
use crate::map::{Bank, Place};
use crate::port::Port;
use crate::{Configuration, Contents, CoreError, Counts, Program, Registers};

/// A core, and what is known to be in its banks. `Core` is a pipelined one, and `Core<Program>` a compact
/// one. [`AnyCore`](crate::AnyCore) is whichever is there.
pub struct Core<T: Contents = Configuration> {
    port: Port,
    geometry: T::Geometry,
    running: Option<Bank>,
    known: [Option<Metered<T>>; 2],
    /// Whether the idle bank has been read since it was last active.
    idle_is_checked: bool,
    /// The last counts of banks that have since been overwritten.
    retired: Vec<Counts>,
    unparsed: u32,
}

impl Core {
    /// Takes over the pipelined core behind `registers`, which goes on running what it ran.
    pub fn attach(registers: Box<dyn Registers>) -> Result<Self, CoreError> {
        Self::open(registers)
    }
}

impl Core<Program> {
    /// Takes over the compact core behind `registers`, which goes on running what it ran.
    pub fn attach_compact(registers: Box<dyn Registers>) -> Result<Self, CoreError> {
        Self::open(registers)
    }
}

impl<T: Contents> Core<T> {
    fn open(registers: Box<dyn Registers>) -> Result<Self, CoreError> {
        let (mut port, geometry) = T::open(registers)?;
        let (running, unparsed) = (port.banks()?.running(), counts::unparsed::<T>(&mut port)?);
        Ok(Self {
            port,
            geometry,
            running,
            known: [None, None],
            idle_is_checked: false,
            retired: Vec::new(),
            unparsed,
        })
    }

    /// The geometry that it was built with.
    pub fn geometry(&self) -> T::Geometry {
        self.geometry
    }

    /// Fails if the core has been reset, or is gone, since the driver attached.
    pub fn check(&mut self) -> Result<(), CoreError> {
        if self.port.banks()?.running() == self.running { Ok(()) } else { Err(CoreError::Reset) }
    }

    /// Whether packets are being parsed, with known tables or not.
    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// What packets are being parsed with, if that is known.
    pub fn active(&self) -> Option<&Arc<T>> {
        Some(&self.known[self.running?.index()].as_ref()?.contents)
    }

    /// `release` as a bank holds it, or else newly fitted.
    pub(crate) fn contents_for(&self, release: &Arc<Release>) -> Result<Arc<T>, CoreError> {
        let mut held = self.known.iter().flatten().map(|known| &known.contents);
        match held.find(|contents| contents.made_of().0.id() == release.id()) {
            Some(contents) => Ok(contents.clone()),
            None => Ok(T::make(release.clone(), self.geometry)?.into()),
        }
    }

    fn idle(&self) -> Bank {
        self.running.map_or(Bank(false), Bank::other)
    }

    fn is_known_to_hold(&self, bank: Bank, configuration: &T) -> bool {
        let known = self.known[bank.index()].as_ref();
        known.is_some_and(|known| known.contents.made_of().0.id() == configuration.made_of().0.id())
    }

    /// The first word of `bank` that is not as `runs` has it.
    fn difference(
        &mut self,
        bank: Bank,
        runs: &[(Place, Vec<u32>)],
    ) -> Result<Option<CoreError>, CoreError> {
        for (from, words) in runs {
            let found = self.port.read(bank, *from, words.len())?;
            if let Some(nth) = (0..words.len()).find(|&nth| found[nth] != words[nth]) {
                let place = from.plus(nth).to_string();
                self.check()?;
                return Ok(Some(CoreError::ReadBack {
                    place,
                    wanted: words[nth],
                    found: found[nth],
                }));
            }
        }
        Ok(None)
    }

    fn learn(&mut self, bank: Bank, configuration: &Arc<T>) -> Result<(), CoreError> {
        self.known[bank.index()] = Some(Metered::new(&mut self.port, bank, configuration.clone())?);
        Ok(())
    }

    /// Sees to it that a bank holds `configuration`, and gives the number of words that this wrote.
    /// Unless the active bank has it, that is the idle one, which is then read back. Doing this
    /// twice in a row costs no more.
    pub fn prepare(&mut self, configuration: &Arc<T>) -> Result<usize, CoreError> {
        if configuration.made_of().1 != self.geometry {
            return Err(CoreError::OtherGeometry);
        }
        self.check()?;
        let runs = configuration.runs();
        if let Some(bank) = self.running {
            if self.active().is_none() && self.difference(bank, &runs)?.is_none() {
                self.learn(bank, configuration)?;
            }
            if self.is_known_to_hold(bank, configuration) {
                return Ok(0);
            }
        }
        let bank = self.idle();
        if self.idle_is_checked && self.is_known_to_hold(bank, configuration) {
            return Ok(0);
        }
        self.port.drain(bank)?;
        if let Some(mut old) = self.known[bank.index()].take() {
            self.retired.extend(old.take(&mut self.port)?);
        }
        let amended = runs.iter().map(|(from, words)| self.port.amend(bank, *from, words));
        let written = amended.sum::<Result<usize, _>>()?;
        // All of it is read again, as a write may have gone to another word than the one meant.
        if written > 0
            && let Some(difference) = self.difference(bank, &runs)?
        {
            return Err(difference);
        }
        self.learn(bank, configuration)?;
        self.idle_is_checked = true;
        Ok(written)
    }

    /// Has new packets parsed with `configuration`, having first prepared it if need be.
    pub fn activate(&mut self, configuration: &Arc<T>) -> Result<(), CoreError> {
        if !self.is_known_to_hold(self.idle(), configuration) {
            self.prepare(configuration)?;
        }
        self.check()?;
        let holds = |bank: &Bank| self.is_known_to_hold(*bank, configuration);
        match self.running.filter(holds) {
            Some(_) => Ok(()),
            None => self.switch(Some(self.idle())),
        }
    }

    /// Has new packets leave unparsed.
    pub fn stop(&mut self) -> Result<(), CoreError> {
        self.switch(None)
    }

    fn switch(&mut self, to: Option<Bank>) -> Result<(), CoreError> {
        self.port.switch(to)?;
        (self.running, self.idle_is_checked) = (to, false);
        Ok(())
    }

    /// Sends `packets` through the probe, between those of the stream. They are counted, and their
    /// results come only here.
    pub fn parse(
        &mut self,
        setup: &Setup,
        packets: &[impl AsRef<[u8]>],
    ) -> Result<Vec<Parsed>, CoreError> {
        let configuration = self.active().ok_or(CoreError::NotRunning)?.clone();
        let packets: Vec<_> = packets.iter().map(AsRef::as_ref).collect();
        let results = configuration.probe(&mut self.port, setup, &packets);
        // A reset explains any other failure.
        self.check().and(results)
    }

    /// What each known release has parsed since the last call. Call it before 2³² packets pass.
    pub fn take_counts(&mut self) -> Result<Vec<Counts>, CoreError> {
        for known in self.known.iter_mut().flatten() {
            self.retired.extend(known.take(&mut self.port)?);
        }
        Ok(std::mem::take(&mut self.retired))
    }

    /// The packets since the last call that came while the core was not running.
    pub fn take_unparsed(&mut self) -> Result<u64, CoreError> {
        let now = counts::unparsed::<T>(&mut self.port)?;
        Ok(now.wrapping_sub(std::mem::replace(&mut self.unparsed, now)).into())
    }
}
