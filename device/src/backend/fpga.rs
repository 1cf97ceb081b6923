//! The hardware back end: keeps a core on the release that the device says it runs, through resets
//! and outages, and brings the core's counts to the device's.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use p3_capture::Packet;
use p3_hardware::{AnyCore, CoreAddress, CoreError, FitError};
use p3_tables::{Parsed, Release, ReleaseId, Setup, Status};

use crate::{Backend, DeviceError, Plane, Program, lock};

/// How often the core is looked at. Its counters take over eight seconds to wrap, even at 500 MHz.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// What the core should run.
enum Wanted {
    /// The device started with no release. Traffic that flows is left flowing until one comes.
    Anything,
    Nothing,
    Release(Arc<Release>),
}

struct Driver {
    core: Option<AnyCore>,
    wanted: Wanted,
}

/// What the core was doing when the driver last looked at it.
#[derive(Clone, Debug, Default, PartialEq)]
struct Sighting {
    geometry: Option<String>,
    release: Option<ReleaseId>,
    /// Why the core is out of use, if it is.
    fault: Option<String>,
}

/// Parses packets with a hardware core.
pub struct Fpga {
    address: CoreAddress,
    driver: Mutex<Driver>,
    /// Has a lock of its own, so that the device's status never waits for the core.
    sighting: Mutex<Sighting>,
}

fn active_release(core: &AnyCore) -> Option<ReleaseId> {
    core.active().map(|active| active.id())
}

impl Fpga {
    /// A back end for the core at `address`. The core is not touched until a device starts on it.
    pub fn new(address: CoreAddress) -> Self {
        let driver = Driver { core: None, wanted: Wanted::Anything };
        Self { address, driver: driver.into(), sighting: Mutex::default() }
    }

    fn failed(&self, error: CoreError) -> DeviceError {
        match error {
            CoreError::Setup(error) => error.into(),
            CoreError::Fit(FitError::Misfit(misfit)) => misfit.into(),
            CoreError::NotRunning => DeviceError::NoRelease,
            error => DeviceError::Core { address: self.address.clone(), error },
        }
    }

    fn attach(&self, wanted: &Wanted) -> Result<AnyCore, DeviceError> {
        let registers = self.address.open().map_err(CoreError::from);
        let mut core = registers.and_then(AnyCore::attach).map_err(|error| self.failed(error))?;
        tracing::info!(core = %self.address, geometry = %core.geometry(), "attached to the core");
        match wanted {
            Wanted::Anything if core.is_running() => {
                tracing::warn!(
                    "the core runs tables that this device has no record of; they stay until a push"
                );
            }
            Wanted::Release(release) => {
                if let Err(CoreError::Fit(error)) = core.prepare(release) {
                    tracing::error!(%error, "the device's release cannot be loaded; push another");
                }
            }
            _ => {}
        }
        Ok(core)
    }

    /// Attaches to the core again if it was reset or lost, and puts it back on the wanted release if
    /// it runs another. Fails if the core cannot be driven.
    fn mended<'a>(
        &self,
        driver: &'a mut Driver,
    ) -> Result<(&'a mut AnyCore, &'a mut Wanted), DeviceError> {
        let Driver { core, wanted } = driver;
        if let Some(Err(error)) = core.as_mut().map(AnyCore::check) {
            tracing::warn!(%error, "lost hold of the core");
            *core = None;
        }
        let core = match core {
            Some(core) => core,
            None => core.insert(self.attach(wanted)?),
        };
        let mended = match wanted {
            Wanted::Nothing if core.is_running() => core.stop(),
            // A release that does not fit is no fault of the core's. The status then names no
            // release, so the daemon pushes it again and is told why it does not fit.
            Wanted::Release(release) if active_release(core) != Some(release.id()) => {
                match core.activate(release) {
                    Err(CoreError::Fit(_)) => Ok(()),
                    outcome => outcome,
                }
            }
            _ => Ok(()),
        };
        mended.map_err(|error| self.failed(error))?;
        Ok((core, wanted))
    }

    /// Locks the driver, mends the core, runs `work` on it, and then updates the sighting.
    fn with<T>(
        &self,
        work: impl FnOnce(&mut AnyCore, &mut Wanted) -> Result<T, DeviceError>,
    ) -> Result<T, DeviceError> {
        let mut driver = lock(&self.driver);
        let (fault, outcome) = match self.mended(&mut driver) {
            Ok((core, wanted)) => (None, work(core, wanted)),
            Err(error) => (Some(error.to_string()), Err(error)),
        };
        let mut before = lock(&self.sighting);
        let core = driver.core.as_ref();
        let geometry = core.map(AnyCore::geometry).or_else(|| before.geometry.clone());
        let now = Sighting { geometry, release: core.and_then(active_release), fault };
        // Each fault is logged once. One at start-up is not, as the caller reports it and exits.
        if let Some(fault) = &now.fault
            && before.geometry.is_some()
            && *before != now
        {
            tracing::error!("{fault}");
        }
        *before = now;
        // Drop the connection, or a late reply could be taken for the answer to the next request.
        if let Err(DeviceError::Core { error: CoreError::Unreachable(_), .. }) = outcome {
            driver.core = None;
        }
        outcome
    }
}

impl Backend for Fpga {
    fn name(&self) -> &'static str {
        "fpga"
    }

    fn start(&self, program: Option<&Program>) -> Result<(), DeviceError> {
        if let Some(program) = program {
            lock(&self.driver).wanted = Wanted::Release(program.release().clone());
        }
        self.with(|_, _| Ok(()))
    }

    /// Writes `release` into the idle bank, and reads it back.
    fn load(&self, release: &Arc<Release>) -> Result<(), DeviceError> {
        self.with(|core, _| {
            let words = core.prepare(release).map_err(|error| {
                tracing::warn!(%error, "cannot load the core");
                self.failed(error)
            })?;
            tracing::info!(release = format!("{:.12}", release.id()), words, "loaded the core");
            Ok(())
        })
    }

    fn activate(&self, program: &Program) -> Result<(), DeviceError> {
        let release = program.release();
        self.with(|core, wanted| {
            core.activate(release).map_err(|error| self.failed(error))?;
            *wanted = Wanted::Release(release.clone());
            Ok(())
        })
    }

    fn fall_back(&self, program: Option<&Program>) {
        lock(&self.driver).wanted =
            program.map_or(Wanted::Nothing, |program| Wanted::Release(program.release().clone()));
        // If this fails, every poll tries again.
        let _ = self.with(|_, _| Ok(()));
    }

    fn parse(
        &self,
        plane: &Plane,
        setup: &Setup,
        packets: &[Packet<'_>],
    ) -> Result<(Arc<Release>, Vec<Parsed>), DeviceError> {
        let parsed = self.with(|core, _| {
            let release = core.active().ok_or(DeviceError::NoRelease)?.clone();
            Ok((release, core.parse(setup, packets).map_err(|error| self.failed(error))?))
        });
        if matches!(parsed, Err(DeviceError::NoRelease)) {
            plane.count_unparsed(packets.len() as u64);
        }
        let (release, results) = parsed?;
        plane.show(&release, setup, packets, &results)?;
        Ok((release, results))
    }

    fn poll(&self, plane: &Plane) -> Option<Duration> {
        // A failure is in the sighting, where the status finds it.
        let _ = self.with(|core, _| {
            for counts in core.take_counts().map_err(|error| self.failed(error))? {
                let rejected = counts.rejected.iter().sum();
                let statuses: [u64; Status::ALL.len()] =
                    [counts.ok, counts.truncated, counts.malformed, counts.beyond_window, rejected];
                plane.add_counts(
                    counts.release,
                    &statuses,
                    &[counts.heads, counts.rejected].concat(),
                );
            }
            plane.count_unparsed(core.take_unparsed().map_err(|error| self.failed(error))?);
            Ok(())
        });
        Some(POLL_INTERVAL)
    }

    fn runs(&self, release: ReleaseId) -> bool {
        lock(&self.sighting).release == Some(release)
    }

    fn fault(&self) -> Option<String> {
        lock(&self.sighting).fault.clone()
    }

    fn geometry(&self) -> Option<String> {
        lock(&self.sighting).geometry.clone()
    }
}
