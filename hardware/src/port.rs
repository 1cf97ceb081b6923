//! Accesses to a core that is known to be ours: its rows, its banks and its probe.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use p3_tables::Bytes;

use crate::map::{self, Bank, Banks, CORE_ID, Place, Table};
use crate::words::packed;
use crate::{CORE_VERSION, CoreError, Geometry, Registers};

/// A wait ends after both this time and this many looks. A model's clock runs only while it is
/// looked at, and a real core takes under a microsecond.
const PATIENCE: (Duration, u32) = (Duration::from_millis(500), 5000);

pub(crate) struct Port {
    registers: Box<dyn Registers>,
    pub geometry: Geometry,
    /// What we left in the register that a reset clears.
    mark: u32,
}

impl Port {
    /// Nothing is written until the core is known for what it is.
    pub fn open(registers: Box<dyn Registers>) -> Result<Self, CoreError> {
        let mark = RandomState::new().hash_one(()) as u32 >> 1 | 1;
        let mut port = Self { registers, geometry: Geometry::default(), mark };
        match port.get(map::ID)? {
            CORE_ID => {}
            other => return Err(CoreError::NotACore(other)),
        }
        match port.get(map::VERSION)? {
            CORE_VERSION => {}
            other => return Err(CoreError::Version(other)),
        }
        let mut values = [0; Geometry::WORDS];
        port.registers.read(map::GEOMETRY, &mut values)?;
        port.geometry = Geometry::new(values)?;
        port.registers.write(map::MARK, &[mark])?;
        Ok(port)
    }

    fn get(&mut self, register: Bytes) -> Result<u32, CoreError> {
        let mut word = [0];
        self.registers.read(register, &mut word)?;
        Ok(word[0])
    }

    /// The state of the banks. That it succeeds also shows that all before it reached a core that
    /// was not reset meanwhile.
    pub fn banks(&mut self) -> Result<Banks, CoreError> {
        let banks = Banks(self.get(map::BANKS)?);
        if self.get(map::MARK)? == self.mark { Ok(banks) } else { Err(CoreError::Reset) }
    }

    pub fn switch(&mut self, to: Option<Bank>) -> Result<(), CoreError> {
        self.registers.write(map::BANKS, &[Banks::running_on(to).0])?;
        if self.banks()?.running() == to { Ok(()) } else { Err(CoreError::Reset) }
    }

    fn wait(
        &mut self,
        holds: impl Fn(&mut Self) -> Result<bool, CoreError>,
    ) -> Result<(), CoreError> {
        let (began, mut looks) = (Instant::now(), 0_u32);
        while !holds(self)? {
            looks = looks.saturating_add(1);
            if looks > PATIENCE.1 && began.elapsed() > PATIENCE.0 {
                return Err(CoreError::Stalled);
            }
        }
        Ok(())
    }

    /// Waits until no packet uses `bank`.
    pub fn drain(&mut self, bank: Bank) -> Result<(), CoreError> {
        self.wait(|port| Ok(port.banks()?.is_writable(bank)))
    }

    pub fn read(&mut self, bank: Bank, from: Place, count: usize) -> Result<Vec<u32>, CoreError> {
        let mut words = vec![0; count];
        self.registers.write(map::SELECT, &[from.select(bank)])?;
        self.registers.read(from.address(), &mut words)?;
        Ok(words)
    }

    /// Writes those of `words` that differ from what is there, and says how many did.
    pub fn amend(&mut self, bank: Bank, from: Place, words: &[u32]) -> Result<usize, CoreError> {
        let (found, mut written) = (self.read(bank, from, words.len())?, 0);
        for (nth, word) in words.iter().enumerate().filter(|&(nth, word)| found[nth] != *word) {
            self.registers.write(from.plus(nth).address(), &[*word])?;
            written += 1;
        }
        Ok(written)
    }

    fn wait_for_probe(&mut self) -> Result<(), CoreError> {
        self.wait(|port| Ok(port.get(map::PROBE)? & 1 == 0))
    }

    /// Sets the input registers of the probes that follow.
    pub fn set_inputs(&mut self, inputs: &[u8]) -> Result<(), CoreError> {
        self.wait_for_probe()?;
        Ok(self.registers.write(map::INPUTS, &Vec::from_iter(packed(inputs)))?)
    }

    /// Sends a packet down the pipeline, and gives its result as the stream would.
    pub fn probe(&mut self, start: u8, packet: &[u8]) -> Result<Vec<u32>, CoreError> {
        let (window, words) = (self.geometry.window.get(), self.geometry.record_words());
        let kept = &packet[..packet.len().min(window)];
        self.registers.write(map::PACKET, &Vec::from_iter(packed(kept)))?;
        let length = packet.len().min(window + 1) as u32;
        self.registers.write(map::PROBE, &[u32::from(start) << 16 | length])?;
        self.wait_for_probe()?;
        let mut result = vec![self.get(map::SUMMARY)?];
        for stage in 0..self.geometry.stages {
            let record = Place::new(Table::ProbeRecord, stage, 0);
            let recorded = self.read(Bank(false), record, 1)? != [0];
            result.extend(if recorded {
                self.read(Bank(false), record, words)?
            } else {
                vec![0; words]
            });
        }
        Ok(result)
    }
}
