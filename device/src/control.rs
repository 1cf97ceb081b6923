//! The device's side of a rollout. Any call may come late or twice, and is then refused or has no
//! further effect.
//!
//! A back end may take minutes to load a release, and a status must not wait for that. So there are
//! three locks, taken in this order:
//!
//! | lock | held by | for |
//! | --- | --- | --- |
//! | `loading` | a stage | the back end's load, so the staged release is the one loaded last |
//! | `changing` | a commit, a change of owner, a trial's end, a stage | the disk and the switch |
//! | `control` | every call | reading or replacing values in memory, never anything slow |
//!
//! Only the holder of `changing` replaces the [`DeviceState`]. It works on a copy, and puts that in
//! place once the disk and the back end have followed. Until then a status shows the old state.
//!
//! A load does not hold `changing`, so its stage is checked again when it ends. If generation 7
//! is committed while generation 6 loads, for example, the stage of 6 is refused as stale.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use p3_engine::Parser;
use p3_proto::{duration_from, duration_to, v1};
use p3_tables::{ImageError, Layer, Release, Unlinked};
use tokio::sync::Notify;

use crate::loads::{Loads, Ticket};
use crate::state::{DeviceState, Program, Trial};
use crate::{Backend, DeviceError, Plane, Software, Storage, lock};

/// How long a staged release waits to be committed.
pub const STAGED_LIFE: Duration = Duration::from_secs(60);

/// How often a disk that had no room for a release is tried again.
const DISK_RETRY: Duration = Duration::from_secs(1);

/// The longest controller id or spec name.
const LONGEST_NAME: usize = 4096;

struct Staged {
    claim: v1::Claim,
    program: Program,
    expires: SystemTime,
}

struct Control {
    state: DeviceState,
    staged: Option<Staged>,
    /// Set during a switch, to whether the back end ran the active release when it began. The back
    /// end moves before `state` does, so asking it then could make a healthy device look empty.
    ran_before_switch: Option<bool>,
    /// The bytes that a stage could not set aside on the disk, and why, for as long as that lasts.
    no_room: Option<(u64, String)>,
}

impl Control {
    /// Every program in memory: the active one, the one that a trial falls back to, the staged one.
    fn programs(&self) -> Vec<Program> {
        let fallback = self.state.trial.iter().flat_map(|trial| &trial.fallback);
        let staged = self.staged.iter().map(|staged| &staged.program);
        self.state.active.iter().chain(fallback).chain(staged).cloned().collect()
    }
}

/// A device: one active release, and one more that may be staged.
pub struct Device {
    instance: String,
    loading: Mutex<()>,
    changing: Mutex<()>,
    control: Mutex<Control>,
    /// Added to and withdrawn from under `control`, so that no stage slips past an abort.
    loads: Loads,
    plane: Plane,
    pub(crate) backend: Box<dyn Backend>,
    storage: Box<dyn Storage>,
    clock: Box<dyn Fn() -> SystemTime + Send + Sync>,
    /// Signals that there is a new deadline.
    pub(crate) timers: Notify,
}

impl Device {
    /// Starts a software device, running whatever `storage` says that it ran.
    pub fn open(storage: impl Storage + 'static) -> Result<Self, DeviceError> {
        Self::open_with(storage, Box::new(Software), SystemTime::now)
    }

    /// As [`open`](Self::open), with any back end and wall clock.
    pub fn open_with(
        storage: impl Storage + 'static,
        backend: Box<dyn Backend>,
        clock: impl Fn() -> SystemTime + Send + Sync + 'static,
    ) -> Result<Self, DeviceError> {
        let mut state = DeviceState::load(&storage)?;
        if state.identity.is_empty() {
            state.identity = random_id() + &random_id();
            // A device with a bad disk still parses. The next write that works keeps the identity.
            if let Err(error) = state.save(&storage) {
                tracing::warn!(%error, "cannot save the device's identity");
            }
        }
        if let Some(trial) = &mut state.trial {
            trial.deadline = trial.deadline.min(clock() + trial.length);
        }
        // A trial that ran out while the device was off is not run again, however briefly.
        let lapsed = state.trial.as_ref().filter(|trial| trial.deadline <= clock());
        let program = lapsed.map_or(&state.active, |trial| &trial.fallback).as_ref();
        let plane = Plane::default();
        plane.swap(program);
        backend.start(program)?;
        let device = Self {
            instance: random_id(),
            loading: Mutex::default(),
            changing: Mutex::default(),
            control: Mutex::new(Control {
                state,
                staged: None,
                ran_before_switch: None,
                no_room: None,
            }),
            loads: Loads::default(),
            plane,
            backend,
            storage: Box::new(storage),
            clock: Box::new(clock),
            timers: Notify::new(),
        };
        device.end_lapsed_trial(&lock(&device.changing));
        Ok(device)
    }

    /// The packet side.
    pub fn plane(&self) -> &Plane {
        &self.plane
    }

    /// Locks the values in memory, and drops the staged release if it has expired.
    fn control(&self) -> MutexGuard<'_, Control> {
        let (mut control, now) = (lock(&self.control), (self.clock)());
        control.staged.take_if(|staged| staged.expires <= now);
        control
    }

    /// Takes the right to change the state, and gives a copy of it to change. A trial whose time is
    /// up is ended first.
    fn begin_change(&self) -> (MutexGuard<'_, ()>, DeviceState) {
        let changing = lock(&self.changing);
        self.end_lapsed_trial(&changing);
        (changing, self.control().state.clone())
    }

    /// Goes back to the release before, if the last commit was not confirmed in time.
    fn end_lapsed_trial(&self, _changing: &MutexGuard<'_, ()>) {
        let (mut state, now) = (self.control().state.clone(), (self.clock)());
        let Some(trial) = state.trial.take_if(|trial| trial.deadline <= now) else { return };
        tracing::warn!(
            generation = state.generation,
            "not confirmed in time; going back to the release before"
        );
        (state.active, state.reverted) = (trial.fallback, true);
        self.begin_switch(state.active.as_ref());
        self.backend.fall_back(state.active.as_ref());
        // If this fails the disk still has the deadline, so a restart ends up the same.
        if let Err(error) = state.save(&*self.storage) {
            tracing::warn!(%error, "cannot save the device's state");
        }
        drop(self.end_switch(state));
    }

    /// Moves the plane to `program`. It goes before the back end, so that the back end's first
    /// counts for the new release have somewhere to go.
    fn begin_switch(&self, program: Option<&Program>) {
        let mut control = self.control();
        control.ran_before_switch = Some(self.running(&control).is_some());
        drop(control);
        self.plane.swap(program);
    }

    /// Makes `state` the one that calls see.
    fn end_switch(&self, state: DeviceState) -> MutexGuard<'_, Control> {
        let mut control = self.control();
        (control.state, control.ran_before_switch) = (state, None);
        control
    }

    /// Lets the back end do its periodic work, ends a trial or drops a staged release whose time is
    /// up, and gives the time until it should be called again. It may wait for a load.
    pub fn tick(&self) -> Option<Duration> {
        let next_poll = self.backend.poll(&self.plane);
        self.end_lapsed_trial(&lock(&self.changing));
        let lacked = self.control().no_room.as_ref().map(|(bytes, _)| *bytes);
        let next_try = lacked.and_then(|bytes| self.reserve(bytes).err()).map(|_| DISK_RETRY);
        let control = self.control();
        let deadlines = control
            .staged
            .iter()
            .map(|staged| staged.expires)
            .chain(control.state.trial.iter().map(|trial| trial.deadline));
        deadlines.map(|deadline| self.until(deadline)).chain(next_poll).chain(next_try).min()
    }

    /// Has the back end start to sample packets, if it must, for a tap or a shadow that has just begun.
    pub(crate) fn notice_watcher(&self) {
        self.backend.start_sampling(&self.plane);
        self.timers.notify_one();
    }

    /// Sets room aside for a state of `bytes`. The device ails for as long as that fails.
    fn reserve(&self, bytes: u64) -> Result<(), DeviceError> {
        let _changing = lock(&self.changing);
        let reserved = self.storage.reserve(bytes).map_err(DeviceError::from);
        self.control().no_room = reserved.as_ref().err().map(|error| (bytes, error.to_string()));
        reserved
    }

    /// What keeps the device from doing its job, if anything does.
    pub fn ailment(&self) -> Option<String> {
        self.backend.fault().or_else(|| self.own_ailment(&self.control()))
    }

    fn own_ailment(&self, control: &Control) -> Option<String> {
        let interface = Some(lock(&self.plane.interface).1.clone()).filter(|why| !why.is_empty());
        interface.or_else(|| control.no_room.as_ref().map(|(_, why)| why.clone()))
    }

    fn until(&self, deadline: SystemTime) -> Duration {
        deadline.duration_since((self.clock)()).unwrap_or_default()
    }

    /// The active program, unless the back end has lost it.
    fn running<'a>(&self, control: &'a Control) -> Option<&'a Program> {
        control.state.active.as_ref().filter(|program| {
            control.ran_before_switch.unwrap_or_else(|| self.backend.runs(program.release().id()))
        })
    }

    fn describe(&self, control: &Control) -> v1::DeviceStatus {
        let Control { state, staged, .. } = control;
        let id = |program: Option<&Program>| {
            program.map(|program| program.release().id().to_string()).unwrap_or_default()
        };
        let active = self.running(control);
        v1::DeviceStatus {
            instance: self.instance.clone(),
            owner: state.owner.clone(),
            generation: state.generation,
            spec: active.map(|program| program.spec.clone()).unwrap_or_default(),
            release: id(active),
            staged: id(staged.as_ref().map(|staged| &staged.program)),
            reverts_in: state.trial.as_ref().map(|trial| duration_to(self.until(trial.deadline))),
            reverted: state.reverted,
            geometry: self.backend.geometry().unwrap_or_default(),
            backend: self.backend.name().to_owned(),
            capabilities: Some(self.backend.capabilities()),
            loading: self.loads.releases(),
            identity: state.identity.clone(),
            ailment: self.own_ailment(control).unwrap_or_default(),
        }
    }

    /// `DeviceService.GetStatus`. It waits for neither the back end nor the disk. So a trial whose
    /// time is up shows as having none left, until [`tick`](Self::tick) has ended it.
    pub fn status(&self) -> v1::DeviceStatus {
        self.describe(&self.control())
    }

    /// The active program, and the one that is staged for `claim`.
    pub(crate) fn active_and_staged(
        &self,
        claim: Option<v1::Claim>,
    ) -> Result<[Program; 2], DeviceError> {
        let (claim, control) = (valid_claim(claim)?, self.control());
        admit(&control.state, &claim)?;
        let staged = control.staged.as_ref().filter(|staged| staged.claim == claim);
        let staged = staged.ok_or(DeviceError::NotStaged)?.program.clone();
        Ok([control.state.active.clone().ok_or(DeviceError::NoRelease)?, staged])
    }

    /// `DeviceService.GetImage`.
    pub fn image(&self) -> Result<v1::GetImageResponse, DeviceError> {
        let program = self.control().state.active.clone().ok_or(DeviceError::NoRelease)?;
        Ok(v1::GetImageResponse { image: program.release().to_image(), spec: program.spec })
    }

    /// `DeviceService.Stage`. It does everything that can fail, so that the commit will not.
    pub fn stage(&self, request: v1::StageRequest) -> Result<v1::StageResponse, DeviceError> {
        let claim = valid_claim(request.claim)?;
        let held = {
            let control = self.control();
            admit(&control.state, &claim)?;
            control.programs()
        };
        if request.spec.len() > LONGEST_NAME {
            return Err(DeviceError::BadRequest("the spec's name is longer than 4096 bytes"));
        }
        let unlinked = Unlinked::decode(&request.manifest)?;
        let mut layers: HashMap<_, _> = held
            .iter()
            .flat_map(|program| program.release().layers())
            .map(|layer| (layer.digest(), layer.clone()))
            .collect();
        for encoded in request.layers {
            let layer = Layer::decode(encoded)?;
            layers.entry(layer.digest()).or_insert_with(|| layer.into());
        }
        let digests = || unlinked.manifest().layers.iter().map(|(_, digest)| digest);
        let missing_layers: Vec<_> = digests()
            .filter(|digest| !layers.contains_key(digest))
            .map(ToString::to_string)
            .collect();
        if missing_layers.is_empty() {
            let layers = digests().map(|digest| layers[digest].clone()).collect();
            let release = Arc::new(unlinked.link(layers).map_err(ImageError::from)?);
            self.load(claim, request.spec, release, held.first())?;
        }
        Ok(v1::StageResponse { missing_layers })
    }

    /// Has the back end load `release`, after any loads before it, and stages it if it is still
    /// wanted then. Its parser shares the layers that it has in common with `similar`.
    fn load(
        &self,
        claim: v1::Claim,
        spec: String,
        release: Arc<Release>,
        similar: Option<&Program>,
    ) -> Result<(), DeviceError> {
        let ticket = {
            let _control = self.control();
            self.loads.add(claim.clone(), release.id())
        };
        let _loading = lock(&self.loading);
        // Falling back may overwrite what was loaded, so if it is due it goes first.
        self.end_lapsed_trial(&lock(&self.changing));
        still_wanted(&self.control().state, &ticket)?;
        self.backend.load(&release)?;
        let parser = match similar {
            Some(similar) => similar.parser.successor(release),
            None => Parser::new(release),
        };
        let program = Program { spec, parser: parser.into() };
        let room = self.control().state.room_for(&program, &claim.controller);
        self.reserve(room).inspect_err(|_| self.timers.notify_one())?;
        let mut control = self.control();
        still_wanted(&control.state, &ticket)?;
        control.staged = Some(Staged { claim, program, expires: (self.clock)() + STAGED_LIFE });
        drop(ticket);
        self.timers.notify_one();
        Ok(())
    }

    /// `DeviceService.Commit`.
    pub fn commit(&self, request: v1::CommitRequest) -> Result<v1::DeviceStatus, DeviceError> {
        let claim = valid_claim(request.claim)?;
        let (_changing, before) = self.begin_change();
        admit(&before, &claim)?;
        let is_it = |program: &Program| program.release().id().to_string() == request.release;
        let stale = DeviceError::Stale { asked: claim.generation, current: before.generation };
        let trial_length = request
            .confirm_within
            .map(|length| duration_from(length).min(Duration::from_secs(7 * 86_400)));
        let mut next = before.clone();
        let repeated = claim.generation == next.generation;
        if repeated && !next.reverted {
            // This commit was made already. Repeating it without a time limit confirms its trial,
            // and any other repeat changes nothing.
            next.active.as_ref().filter(|active| is_it(active)).ok_or(stale)?;
            if trial_length.is_some() || next.trial.take().is_none() {
                let mut control = self.control();
                control.staged.take_if(|staged| staged.claim == claim);
                return Ok(self.describe(&control));
            }
        } else if repeated && trial_length.is_some() {
            // A trial that ran out does not start again, but a late confirmation still counts.
            return Err(stale);
        } else {
            let program = match &self.control().staged {
                Some(staged) if staged.claim == claim && is_it(&staged.program) => {
                    staged.program.clone()
                }
                _ => return Err(DeviceError::NotStaged),
            };
            let fallback = next.active.replace(program);
            next.trial = trial_length.map(|length| Trial {
                deadline: (self.clock)() + length,
                length,
                fallback,
            });
            (next.owner, next.generation, next.reverted) =
                (claim.controller.clone(), claim.generation, false);
        }
        next.save(&*self.storage)?;
        self.begin_switch(next.active.as_ref());
        if let Some(program) = &next.active
            && let Err(error) = self.backend.activate(program)
        {
            self.plane.swap(before.active.as_ref());
            // Should this fail too, a restart goes on to the release that was being committed.
            let _ = before.save(&*self.storage);
            drop(self.end_switch(before));
            return Err(error);
        }
        tracing::debug!(
            generation = claim.generation,
            release = format!("{:.12}", request.release),
            "committed"
        );
        let mut control = self.end_switch(next);
        control.staged.take_if(|staged| staged.claim == claim);
        self.timers.notify_one();
        Ok(self.describe(&control))
    }

    /// `DeviceService.Abort`.
    pub fn abort(&self, request: v1::AbortRequest) -> Result<v1::AbortResponse, DeviceError> {
        let is_meant = |claim: &v1::Claim| Some(claim) == request.claim.as_ref();
        let mut control = self.control();
        control.staged.take_if(|staged| is_meant(&staged.claim));
        self.loads.withdraw(is_meant);
        Ok(v1::AbortResponse {})
    }

    /// `DeviceService.SetOwner`.
    pub fn set_owner(&self, request: v1::SetOwnerRequest) -> Result<v1::DeviceStatus, DeviceError> {
        if request.controller.len() > LONGEST_NAME {
            return Err(DeviceError::BadRequest("the controller's id is longer than 4096 bytes"));
        }
        let (_changing, mut state) = self.begin_change();
        let allowed = request.only_from.is_empty() || request.only_from == state.owner;
        if allowed && request.controller != state.owner {
            state.owner = request.controller;
            state.save(&*self.storage)?;
            let mut control = self.control();
            (control.state, control.staged) = (state, None);
            self.loads.withdraw(|_| true);
        }
        Ok(self.status())
    }
}

/// 64 bits from the system's randomness, which seeds the standard hasher, in hex.
fn random_id() -> String {
    format!("{:016x}", std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ()))
}

/// Refuses a claim that is missing or makes no sense.
fn valid_claim(claim: Option<v1::Claim>) -> Result<v1::Claim, DeviceError> {
    let claim = claim.filter(|claim| {
        (1..=LONGEST_NAME).contains(&claim.controller.len()) && claim.generation > 0
    });
    claim.ok_or(DeviceError::BadRequest("a claim needs a controller, and a generation above 0"))
}

/// Refuses a claim from another controller, or for a generation that is past.
fn admit(state: &DeviceState, claim: &v1::Claim) -> Result<(), DeviceError> {
    if !state.owner.is_empty() && state.owner != claim.controller {
        return Err(DeviceError::OtherOwner);
    }
    if claim.generation < state.generation {
        return Err(DeviceError::Stale { asked: claim.generation, current: state.generation });
    }
    Ok(())
}

/// Refuses a load that was overtaken by a later commit, a change of owner or an abort.
fn still_wanted(state: &DeviceState, ticket: &Ticket<'_>) -> Result<(), DeviceError> {
    admit(state, ticket.claim())?;
    if ticket.is_withdrawn() {
        return Err(DeviceError::Withdrawn);
    }
    Ok(())
}
