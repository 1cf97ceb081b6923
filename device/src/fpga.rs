//! The hardware back end: keeps a core on the release that the device says it runs, through resets
//! and outages, and brings the core's counts to the device's.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use p3_hardware::{Configuration, Core, CoreAddress, CoreError, Geometry};
use p3_tables::{Parsed, Release, ReleaseId, Setup};

use crate::{DeviceError, Plane, lock};

/// How often the core is looked at. Its counters take over eight seconds to wrap, even at 500 MHz.
pub(crate) const WATCH: Duration = Duration::from_millis(250);

/// What the core should run.
enum Wanted {
    /// The device started with no release. Traffic that flows is left flowing until one comes.
    Anything,
    Nothing,
    Release(Arc<Release>),
}

struct Driver {
    core: Option<Core>,
    wanted: Wanted,
}

/// How the core last stood.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Sighting {
    pub geometry: Option<Geometry>,
    pub release: Option<ReleaseId>,
    /// Why it is out of use, if it is.
    pub fault: Option<String>,
}

pub(crate) struct Fpga {
    address: CoreAddress,
    driver: Mutex<Driver>,
    /// Apart from the driver, so that the device's status never waits for the core.
    sighting: Mutex<Sighting>,
}

fn fitted(core: &Core, release: &Arc<Release>) -> Result<Arc<Configuration>, DeviceError> {
    Ok(Configuration::fit(release.clone(), core.geometry())?.into())
}

fn runs(core: &Core) -> Option<ReleaseId> {
    core.active().map(|active| active.release().id())
}

impl Fpga {
    /// Takes over the core, and has it run `release`.
    pub fn open(address: CoreAddress, release: Option<Arc<Release>>) -> Result<Self, DeviceError> {
        let driver =
            Driver { core: None, wanted: release.map_or(Wanted::Anything, Wanted::Release) };
        let fpga = Self { address, driver: driver.into(), sighting: Mutex::default() };
        fpga.with(|_, _| Ok(()))?;
        Ok(fpga)
    }

    pub fn sighting(&self) -> Sighting {
        lock(&self.sighting).clone()
    }

    fn failed(&self, error: CoreError) -> DeviceError {
        match error {
            CoreError::Setup(error) => error.into(),
            CoreError::NotRunning => DeviceError::NoRelease,
            error => DeviceError::Core { address: self.address.clone(), error },
        }
    }

    fn attach(&self, wanted: &Wanted) -> Result<Core, DeviceError> {
        let registers = self.address.open().map_err(CoreError::from);
        let core = registers.and_then(Core::attach).map_err(|error| self.failed(error))?;
        tracing::info!(core = %self.address, geometry = %core.geometry(), "attached to the core");
        match wanted {
            Wanted::Anything if core.is_running() => {
                tracing::warn!(
                    "the core runs tables that this device has no record of; they stay until a push"
                );
            }
            Wanted::Release(release) => {
                if let Err(error) = fitted(&core, release) {
                    tracing::error!(%error, "the device's release cannot be loaded; push another");
                }
            }
            _ => {}
        }
        Ok(core)
    }

    /// The core, running what is wanted if it can.
    fn mended<'a>(
        &self,
        driver: &'a mut Driver,
    ) -> Result<(&'a mut Core, &'a mut Wanted), DeviceError> {
        let Driver { core, wanted } = driver;
        if let Some(Err(error)) = core.as_mut().map(Core::check) {
            tracing::warn!(%error, "lost hold of the core");
            *core = None;
        }
        let core = match core {
            Some(core) => core,
            None => core.insert(self.attach(wanted)?),
        };
        let mended = match wanted {
            Wanted::Nothing if core.is_running() => core.stop(),
            // The status then names no release, so that the daemon pushes and learns why.
            Wanted::Release(release) if runs(core) != Some(release.id()) => {
                fitted(core, release).map_or(Ok(()), |fitted| core.activate(&fitted))
            }
            _ => Ok(()),
        };
        mended.map_err(|error| self.failed(error))?;
        Ok((core, wanted))
    }

    /// Runs `work` on the mended core, and notes how things stand afterwards.
    fn with<T>(
        &self,
        work: impl FnOnce(&mut Core, &mut Wanted) -> Result<T, DeviceError>,
    ) -> Result<T, DeviceError> {
        let mut driver = lock(&self.driver);
        let (fault, outcome) = match self.mended(&mut driver) {
            Ok((core, wanted)) => (None, work(core, wanted)),
            Err(error) => (Some(error.to_string()), Err(error)),
        };
        let mut before = lock(&self.sighting);
        let core = driver.core.as_ref();
        let geometry = core.map(Core::geometry).or(before.geometry);
        let now = Sighting { geometry, release: core.and_then(runs), fault };
        if let Some(fault) =
            now.fault.as_ref().filter(|_| before.geometry.is_some() && *before != now)
        {
            tracing::error!("{fault}");
        }
        *before = now;
        // A reply that comes late must not be taken for the next one.
        if let Err(DeviceError::Core { error: CoreError::Unreachable(_), .. }) = outcome {
            driver.core = None;
        }
        outcome
    }

    /// Loads `release` into the idle bank, and checks it there.
    pub fn prepare(&self, release: &Arc<Release>) -> Result<(), DeviceError> {
        self.with(|core, _| {
            let words = core.prepare(&fitted(core, release)?).map_err(|error| {
                tracing::warn!(%error, "cannot load the core");
                self.failed(error)
            })?;
            tracing::info!(release = format!("{:.12}", release.id()), words, "loaded the core");
            Ok(())
        })
    }

    /// Switches to `release`, or changes nothing.
    pub fn activate(&self, release: &Arc<Release>) -> Result<(), DeviceError> {
        self.with(|core, wanted| {
            core.activate(&fitted(core, release)?).map_err(|error| self.failed(error))?;
            *wanted = Wanted::Release(release.clone());
            Ok(())
        })
    }

    /// Has the core run `release`, or none, as soon as it can.
    pub fn insist(&self, release: Option<Arc<Release>>) {
        lock(&self.driver).wanted = release.map_or(Wanted::Nothing, Wanted::Release);
        let _ = self.with(|_, _| Ok(()));
    }

    /// Mends the core if need be, and adds what it has counted to `plane`.
    pub fn watch(&self, plane: &Plane) {
        let _ = self.with(|core, _| {
            let counts = core.take_counts().map_err(|error| self.failed(error))?;
            counts.iter().for_each(|counts| plane.add_counts(counts));
            plane.count_unparsed(core.take_unparsed().map_err(|error| self.failed(error))?);
            Ok(())
        });
    }

    /// Parses `packets` in the core, and gives the release that did it.
    pub fn parse(
        &self,
        setup: &Setup,
        packets: &[Vec<u8>],
    ) -> Result<(Arc<Release>, Vec<Parsed>), DeviceError> {
        self.with(|core, _| {
            let release = core.active().ok_or(DeviceError::NoRelease)?.release().clone();
            Ok((release, core.parse(setup, packets).map_err(|error| self.failed(error))?))
        })
    }
}
