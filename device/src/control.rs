//! The device's side of a rollout. Any call may come late or twice, and is then refused or has no
//! further effect.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use p3_engine::Parser;
use p3_hardware::CoreAddress;
use p3_proto::{duration_from, duration_to, v1};
use p3_tables::{ImageError, Layer, Manifest, Release};
use tokio::sync::Notify;

use crate::backend::Backend;
use crate::state::{Program, State, Trial};
use crate::{DeviceError, Plane, Storage, lock};

/// How long a staged release waits to be committed.
pub const STAGED_LIFE: Duration = Duration::from_secs(60);

/// The longest controller id or spec name.
const LONGEST_NAME: usize = 4096;

struct Staged {
    claim: v1::Claim,
    program: Program,
    expires: SystemTime,
}

struct Control {
    state: State,
    staged: Option<Staged>,
}

/// A device: one active release, and one more that may be staged.
pub struct Device {
    instance: String,
    control: Mutex<Control>,
    pub(crate) backend: Backend,
    storage: Box<dyn Storage>,
    clock: Box<dyn Fn() -> SystemTime + Send + Sync>,
    /// Signals that there is a new deadline.
    pub(crate) timers: Notify,
}

impl Device {
    /// Starts a device, running whatever `storage` says that it ran.
    pub fn open(storage: impl Storage + 'static) -> Result<Self, DeviceError> {
        Self::open_with_clock(storage, SystemTime::now)
    }

    /// As [`open`](Self::open), with another wall clock.
    pub fn open_with_clock(
        storage: impl Storage + 'static,
        clock: impl Fn() -> SystemTime + Send + Sync + 'static,
    ) -> Result<Self, DeviceError> {
        Self::start(storage, None, clock)
    }

    /// As [`open`](Self::open), with the hardware core at `core` doing the parsing.
    pub fn open_fpga(
        storage: impl Storage + 'static,
        core: CoreAddress,
    ) -> Result<Self, DeviceError> {
        Self::start(storage, Some(core), SystemTime::now)
    }

    fn start(
        storage: impl Storage + 'static,
        core: Option<CoreAddress>,
        clock: impl Fn() -> SystemTime + Send + Sync + 'static,
    ) -> Result<Self, DeviceError> {
        let mut state = State::load(&storage)?;
        if let Some(trial) = &mut state.trial {
            trial.deadline = trial.deadline.min(clock() + trial.length);
        }
        // A trial that ran out while the device was off is not run again, however briefly.
        let lapsed = state.trial.as_ref().filter(|trial| trial.deadline <= clock());
        let backend =
            Backend::open(core, lapsed.map_or(&state.active, |trial| &trial.fallback).as_ref())?;
        let device = Self {
            instance: format!(
                "{:016x}",
                std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ())
            ),
            control: Mutex::new(Control { state, staged: None }),
            backend,
            storage: Box::new(storage),
            clock: Box::new(clock),
            timers: Notify::new(),
        };
        // This records that it ran out.
        drop(device.control());
        Ok(device)
    }

    /// The packet side.
    pub fn plane(&self) -> &Plane {
        &self.backend.plane
    }

    /// The state, with whatever has run out dealt with.
    fn control(&self) -> MutexGuard<'_, Control> {
        let (mut control, now) = (lock(&self.control), (self.clock)());
        control.staged.take_if(|staged| staged.expires <= now);
        if let Some(trial) = control.state.trial.take_if(|trial| trial.deadline <= now) {
            tracing::warn!(
                generation = control.state.generation,
                "not confirmed in time; going back to the release before"
            );
            (control.state.active, control.state.reverted) = (trial.fallback, true);
            self.backend.fall_back(control.state.active.as_ref());
            // If this fails the disk still has the deadline, so a restart ends up the same.
            if let Err(error) = control.state.save(&*self.storage) {
                tracing::warn!(%error, "cannot save the device's state");
            }
        }
        control
    }

    /// Deals with whatever has run out, looks after any hardware core, and gives the time until it
    /// should be called again.
    pub fn tick(&self) -> Option<Duration> {
        let next_look = self.backend.watch();
        let control = self.control();
        let deadlines = control
            .staged
            .iter()
            .map(|staged| staged.expires)
            .chain(control.state.trial.iter().map(|trial| trial.deadline));
        deadlines.map(|deadline| self.until(deadline)).chain(next_look).min()
    }

    fn until(&self, deadline: SystemTime) -> Duration {
        deadline.duration_since((self.clock)()).unwrap_or_default()
    }

    fn describe(&self, Control { state, staged }: &Control) -> v1::DeviceStatus {
        let id = |program: Option<&Program>| {
            program.map(|program| program.release().id().to_string()).unwrap_or_default()
        };
        let active = state.active.as_ref().filter(|program| self.backend.runs(program));
        v1::DeviceStatus {
            instance: self.instance.clone(),
            owner: state.owner.clone(),
            generation: state.generation,
            spec: active.map(|program| program.spec.clone()).unwrap_or_default(),
            release: id(active),
            staged: id(staged.as_ref().map(|staged| &staged.program)),
            reverts_in: state.trial.as_ref().map(|trial| duration_to(self.until(trial.deadline))),
            reverted: state.reverted,
            geometry: self.backend.geometry(),
        }
    }

    /// `DeviceService.GetStatus`.
    pub fn status(&self) -> v1::DeviceStatus {
        self.describe(&self.control())
    }

    /// `DeviceService.Stage`.
    pub fn stage(&self, request: v1::StageRequest) -> Result<v1::StageResponse, DeviceError> {
        let mut control = self.control();
        let claim = admit(&control.state, request.claim)?;
        if request.spec.len() > LONGEST_NAME {
            return Err(DeviceError::BadRequest("the spec's name is longer than 4096 bytes"));
        }
        let manifest = Manifest::decode(&request.manifest)?;
        let Control { state, staged } = &*control;
        let held = state.active.iter().chain(state.trial.iter().flat_map(|trial| &trial.fallback));
        let held: Vec<&Program> = held.chain(staged.iter().map(|staged| &staged.program)).collect();
        let mut layers: HashMap<_, _> = held
            .iter()
            .flat_map(|program| program.release().layers())
            .map(|layer| (layer.digest(), layer.clone()))
            .collect();
        for encoded in request.layers {
            let layer = Layer::decode(encoded)?;
            layers.entry(layer.digest()).or_insert_with(|| layer.into());
        }
        let digests = || manifest.layers.iter().map(|(_, digest)| digest);
        let missing_layers: Vec<_> = digests()
            .filter(|digest| !layers.contains_key(digest))
            .map(ToString::to_string)
            .collect();
        if missing_layers.is_empty() {
            let layers = digests().map(|digest| layers[digest].clone()).collect();
            let release = Arc::new(Release::link(manifest, layers).map_err(ImageError::from)?);
            self.backend.prepare(&release)?;
            let parser = match held.first() {
                Some(before) => before.parser.successor(release),
                None => Parser::new(release),
            };
            let program = Program { spec: request.spec, parser: parser.into() };
            control.staged = Some(Staged { claim, program, expires: (self.clock)() + STAGED_LIFE });
            self.timers.notify_one();
        }
        Ok(v1::StageResponse { missing_layers })
    }

    /// `DeviceService.Commit`.
    pub fn commit(&self, request: v1::CommitRequest) -> Result<v1::DeviceStatus, DeviceError> {
        let mut control = self.control();
        let claim = admit(&control.state, request.claim)?;
        let is_it = |program: &Program| program.release().id().to_string() == request.release;
        let stale =
            DeviceError::Stale { asked: claim.generation, current: control.state.generation };
        let trial_length = request
            .confirm_within
            .map(|length| duration_from(length).min(Duration::from_secs(7 * 86_400)));
        let mut next = control.state.clone();
        let repeated = claim.generation == next.generation;
        if repeated && !next.reverted {
            // Only a confirmation adds anything to the commit that was made.
            next.active.as_ref().filter(|active| is_it(active)).ok_or(stale)?;
            if trial_length.is_some() || next.trial.take().is_none() {
                control.staged.take_if(|staged| staged.claim == claim);
                return Ok(self.describe(&control));
            }
        } else if repeated && trial_length.is_some() {
            // A trial that ran out does not start again, but a late confirmation still counts.
            return Err(stale);
        } else {
            let staged = control
                .staged
                .as_ref()
                .filter(|staged| staged.claim == claim && is_it(&staged.program));
            let fallback =
                next.active.replace(staged.ok_or(DeviceError::NotStaged)?.program.clone());
            next.trial = trial_length.map(|length| Trial {
                deadline: (self.clock)() + length,
                length,
                fallback,
            });
            (next.owner, next.generation, next.reverted) =
                (claim.controller.clone(), claim.generation, false);
        }
        next.save(&*self.storage)?;
        if let Err(error) = self.backend.swap(control.state.active.as_ref(), next.active.as_ref()) {
            // Should this fail too, a restart goes on to the release that was being committed.
            let _ = control.state.save(&*self.storage);
            return Err(error);
        }
        tracing::debug!(
            generation = claim.generation,
            release = format!("{:.12}", request.release),
            "committed"
        );
        control.state = next;
        control.staged.take_if(|staged| staged.claim == claim);
        self.timers.notify_one();
        Ok(self.describe(&control))
    }

    /// `DeviceService.Abort`.
    pub fn abort(&self, request: v1::AbortRequest) -> Result<v1::AbortResponse, DeviceError> {
        self.control().staged.take_if(|staged| Some(&staged.claim) == request.claim.as_ref());
        Ok(v1::AbortResponse {})
    }

    /// `DeviceService.SetOwner`.
    pub fn set_owner(&self, request: v1::SetOwnerRequest) -> Result<v1::DeviceStatus, DeviceError> {
        if request.controller.len() > LONGEST_NAME {
            return Err(DeviceError::BadRequest("the controller's id is longer than 4096 bytes"));
        }
        let mut control = self.control();
        let allowed = request.only_from.is_empty() || request.only_from == control.state.owner;
        if allowed && request.controller != control.state.owner {
            let state = State { owner: request.controller, ..control.state.clone() };
            state.save(&*self.storage)?;
            *control = Control { state, staged: None };
        }
        Ok(self.describe(&control))
    }
}

/// Refuses a claim from another controller, or for a generation that is past.
fn admit(state: &State, claim: Option<v1::Claim>) -> Result<v1::Claim, DeviceError> {
    let claim = claim.filter(|claim| {
        (1..=LONGEST_NAME).contains(&claim.controller.len()) && claim.generation > 0
    });
    let claim = claim
        .ok_or(DeviceError::BadRequest("a claim needs a controller, and a generation above 0"))?;
    if !state.owner.is_empty() && state.owner != claim.controller {
        return Err(DeviceError::OtherOwner);
    }
    if claim.generation < state.generation {
        return Err(DeviceError::Stale { asked: claim.generation, current: state.generation });
    }
    Ok(claim)
}
