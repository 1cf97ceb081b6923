//! Accesses to a core that is known to be ours: its rows, its banks and its probe.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use p3_tables::Bytes;

use crate::map::{self, Bank, Banks, COMPACT_ID, PIPELINED_ID, Place};
use crate::words::packed;
use crate::{CORE_VERSION, CoreError, GeometryError, Registers};

/// A wait ends after both this time and this many looks. A model's clock runs only while it is
/// looked at, and a real core takes under a microsecond.
const PATIENCE: (Duration, u32) = (Duration::from_millis(500), 5000);

pub struct Port {
    registers: Box<dyn Registers>,
    /// What we left in the register that a reset clears.
    mark: u32,
}

impl Port {
    /// Opens a core with this id, and gives its geometry. Nothing is written until the core is known
    /// for what it is.
    pub fn open<G, const WORDS: usize>(
        registers: Box<dyn Registers>,
        id: u32,
        geometry: fn([u32; WORDS]) -> Result<G, GeometryError>,
    ) -> Result<(Self, G), CoreError> {
        let mark = RandomState::new().hash_one(()) as u32 >> 1 | 1;
        let mut port = Self { registers, mark };
        match port.get(map::ID)? {
            found if found == id => {}
            PIPELINED_ID | COMPACT_ID => return Err(CoreError::OtherKind),
            other => return Err(CoreError::NotACore(other)),
        }
        match port.get(map::VERSION)? {
            CORE_VERSION => {}
            other => return Err(CoreError::Version(other)),
        }
        let mut values = [0; WORDS];
        port.registers.read(map::GEOMETRY, &mut values)?;
        let geometry = geometry(values)?;
        port.registers.write(map::MARK, &[mark])?;
        Ok((port, geometry))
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

    /// Has a core with this `window` parse a packet, and gives the summary of its result.
    pub fn probe(&mut self, start: u8, packet: &[u8], window: Bytes) -> Result<u32, CoreError> {
        let kept = &packet[..packet.len().min(window.get())];
        self.registers.write(map::PACKET, &Vec::from_iter(packed(kept)))?;
        let length = packet.len().min(window.get() + 1) as u32;
        self.registers.write(map::PROBE, &[u32::from(start) << 16 | length])?;
        self.wait_for_probe()?;
        self.get(map::SUMMARY)
    }
}
