//! What parses a device's packets: the engine, or a hardware core. The plane keeps the counters,
//! the taps and the output for both.

use std::sync::Arc;
use std::time::Duration;

use p3_hardware::CoreAddress;
use p3_proto::v1;
use p3_tables::{Parsed, Release, ReleaseId, Setup};

use crate::fpga::{Fpga, WATCH};
use crate::state::Program;
use crate::{DeviceError, Plane, Worker, codegen};

pub(crate) struct Backend {
    pub plane: Plane,
    fpga: Option<Fpga>,
}

fn release_of(program: Option<&Program>) -> Option<Arc<Release>> {
    program.map(|program| program.release().clone())
}

impl Backend {
    /// Starts on `program`.
    pub fn open(core: Option<CoreAddress>, program: Option<&Program>) -> Result<Self, DeviceError> {
        let fpga = core.map(|core| Fpga::open(core, release_of(program))).transpose()?;
        let backend = Self { plane: Plane::default(), fpga };
        backend.swap_plane(program);
        Ok(backend)
    }

    fn swap_plane(&self, program: Option<&Program>) {
        self.plane.swap(program);
        if let (Some(program), None) = (program, &self.fpga) {
            codegen::soon(&program.parser);
        }
    }

    /// Does what may fail about running `release`, ahead of the swap.
    pub fn prepare(&self, release: &Arc<Release>) -> Result<(), DeviceError> {
        self.fpga.as_ref().map_or(Ok(()), |fpga| fpga.prepare(release))
    }

    /// Goes from `old` to `new`, or stays on `old`.
    pub fn swap(&self, old: Option<&Program>, new: Option<&Program>) -> Result<(), DeviceError> {
        // The plane goes first, so that the core's first counts have somewhere to go.
        self.swap_plane(new);
        let Some((fpga, new)) = self.fpga.as_ref().zip(new) else { return Ok(()) };
        fpga.activate(new.release()).inspect_err(|_| self.swap_plane(old))
    }

    /// Goes to `program`. A core that is out of use follows when it is back.
    pub fn fall_back(&self, program: Option<&Program>) {
        self.swap_plane(program);
        self.fpga.iter().for_each(|fpga| fpga.insist(release_of(program)));
    }

    /// Looks after a core, and says when to do so again.
    pub fn watch(&self) -> Option<Duration> {
        self.fpga.as_ref()?.watch(&self.plane);
        Some(WATCH)
    }

    /// Whether packets really meet `program`, which is the active one.
    pub fn runs(&self, program: &Program) -> bool {
        self.fpga
            .as_ref()
            .is_none_or(|fpga| fpga.sighting().release == Some(program.release().id()))
    }

    /// Why a core is out of use.
    pub fn fault(&self) -> Option<String> {
        self.fpga.as_ref()?.sighting().fault
    }

    /// Empty in software.
    pub fn geometry(&self) -> String {
        let geometry = self.fpga.as_ref().and_then(|fpga| fpga.sighting().geometry);
        geometry.map(|geometry| format!("{geometry:#}")).unwrap_or_default()
    }

    pub fn stats(&self) -> v1::Stats {
        let stats = || self.plane.stats();
        match self.watch() {
            // How much of a release is machine code says nothing of a core.
            Some(_) => v1::Stats { heads: 0, native_heads: 0, ..stats() },
            None => stats(),
        }
    }

    /// Parses `packets`, and gives the one release that did it.
    pub fn parse(
        &self,
        setup: &Setup,
        packets: &[Vec<u8>],
    ) -> Result<(ReleaseId, Vec<Parsed>), DeviceError> {
        let Some(fpga) = &self.fpga else {
            return self.plane.parse(&mut Worker::default(), setup, packets, |release, results| {
                (release, results.map(|result| result.to_parsed()).collect())
            });
        };
        let (release, results) = fpga.parse(setup, packets).inspect_err(|error| {
            if matches!(error, DeviceError::NoRelease) {
                self.plane.count_unparsed(packets.len() as u64);
            }
        })?;
        self.plane.show(&mut Vec::new(), &release, results.iter().cloned());
        Ok((release.id(), results))
    }
}
