//! The registered devices, and the state that rollouts share.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use p3_proto::v1;
use p3_store::records::{Device, Generation, Move, Rollout, Version};
use p3_store::{Change, Ledger};
use tokio::sync::{Semaphore, oneshot};
use tokio_util::sync::CancellationToken;

use crate::conclude::Open;
use crate::error::summarise;
use crate::link::Link;
use crate::member::{Member, Turn};
use crate::selector::{check_labels, check_word};
use crate::{
    Connector, DeployError, DeviceView, MAX_DEVICES, MAX_ROLLOUTS, Selection, Selector, lock,
};

/// Something that happened.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A rollout began, or its state changed.
    Rollout(&'a Rollout),
    /// A device took a step in a rollout.
    Progress(&'a Rollout, &'a Move),
    /// A device was added, or its state or release changed.
    Device(&'a DeviceView),
    /// The device of this name was removed.
    DeviceRemoved(&'a str),
}

/// How a fleet keeps time, and whom it tells.
#[non_exhaustive]
pub struct Settings {
    /// How long a device has to answer.
    pub call_timeout: Duration,
    /// The longest that a stage may take, even if the device says that it is still loading.
    pub load_timeout: Duration,
    /// About how often a healthy device is asked what it runs.
    pub probe_interval: Duration,
    /// The first and the longest pause before another try.
    pub backoff: (Duration, Duration),
    /// How long a caller waits for devices that cannot be reached after the decision.
    pub patience: Duration,
    /// Seeds the jitter.
    pub seed: u64,
    /// The wall clock, for deadlines that outlast a restart.
    pub clock: Box<dyn Fn() -> SystemTime + Send + Sync>,
    /// Is told of each event. It must be quick, and must not call the fleet.
    pub observer: Box<dyn Fn(Event<'_>) + Send + Sync>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            call_timeout: Duration::from_secs(5),
            load_timeout: Duration::from_secs(600),
            probe_interval: Duration::from_secs(2),
            backoff: (Duration::from_millis(50), Duration::from_secs(5)),
            patience: Duration::from_secs(20),
            seed: fastrand::u64(..),
            clock: Box::new(SystemTime::now),
            observer: Box::new(|_| {}),
        }
    }
}

pub(crate) type Members<C> = Vec<Arc<Member<<C as Connector>::Link>>>;

/// The devices of one ledger.
pub struct Fleet<C: Connector> {
    ledger: Arc<Ledger>,
    connector: C,
    settings: Settings,
    members: Mutex<BTreeMap<String, Arc<Member<C::Link>>>>,
    /// Held while a device is being added.
    joining: tokio::sync::Mutex<()>,
    /// Decided rollouts that are not finished.
    pub(crate) open: Mutex<BTreeMap<Generation, Arc<Open>>>,
    /// One lock for each request id in use. A repeat waits on it, and then finds the first's record.
    pub(crate) requests: Mutex<BTreeMap<String, Arc<tokio::sync::Mutex<()>>>>,
    pub(crate) room: Arc<Semaphore>,
    /// Each spec's last good release.
    heads: Mutex<BTreeMap<String, Version>>,
    /// The highest that this ledger has used, or any device has shown.
    generation: AtomicU64,
    pub(crate) random: Mutex<fastrand::Rng>,
    stop: CancellationToken,
}

impl<C: Connector> Fleet<C> {
    /// Loads the devices, and takes up the rollouts that the last run left unfinished.
    pub fn start(
        ledger: Arc<Ledger>,
        connector: C,
        settings: Settings,
    ) -> Result<Arc<Self>, DeployError> {
        let member = |(name, revision, record): (String, _, Device)| {
            (
                name.clone(),
                Arc::new(Member::new(name, connector.link(&record.address), revision, record)),
            )
        };
        let members: BTreeMap<_, _> = ledger.devices()?.into_iter().map(member).collect();
        let newest =
            ledger.rollouts(None, 1, |_| true)?.first().map_or(0, |rollout| rollout.generation.0);
        let heads =
            ledger.heads()?.into_iter().map(|head| (head.version.spec.clone(), head.version));
        let unfinished = ledger.rollouts(None, usize::MAX, |rollout| !rollout.state.is_final())?;
        let fleet = Arc::new(Self {
            heads: Mutex::new(heads.collect()),
            random: Mutex::new(fastrand::Rng::with_seed(settings.seed)),
            members: Mutex::new(members.clone()),
            joining: tokio::sync::Mutex::default(),
            open: Mutex::default(),
            requests: Mutex::default(),
            room: Arc::new(Semaphore::new(MAX_ROLLOUTS)),
            generation: newest.into(),
            stop: CancellationToken::new(),
            ledger,
            connector,
            settings,
        });
        unfinished.into_iter().for_each(|rollout| fleet.resume(rollout));
        members.into_values().for_each(|member| fleet.spawn(fleet.clone().keep(member)));
        Ok(fleet)
    }

    /// Ends all work at once. This is as safe as a crash: the next start goes on from the ledger.
    pub fn stop(&self) {
        self.stop.cancel();
    }

    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let stop = self.stop.clone();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = stop.cancelled() => {}
                () = work => {}
            }
        });
    }

    /// Runs `work` to its end, even if the caller stops waiting.
    pub(crate) async fn detached<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, DeployError>> + Send + 'static,
    ) -> Result<T, DeployError> {
        let full = |_| {
            DeployError::Limit(format!(
                "{MAX_ROLLOUTS} changes are queued already, which is the limit"
            ))
        };
        let permit = self.room.clone().try_acquire_owned().map_err(full)?;
        let (reply, outcome) = oneshot::channel();
        self.spawn(async move {
            let outcome = work.await;
            drop(permit);
            let _ = reply.send(outcome);
        });
        outcome.await.unwrap_or(Err(DeployError::Stopping))
    }

    pub(crate) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub(crate) fn controller(&self) -> &str {
        self.ledger.controller()
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    pub(crate) fn now(&self) -> SystemTime {
        (self.settings.clock)()
    }

    pub(crate) fn until(&self, deadline: SystemTime) -> Duration {
        deadline.duration_since(self.now()).unwrap_or_default()
    }

    pub(crate) fn emit(&self, event: Event<'_>) {
        (self.settings.observer)(event);
    }

    pub(crate) fn next_generation(&self) -> Generation {
        Generation(self.generation.fetch_add(1, Ordering::Relaxed) + 1)
    }

    pub(crate) fn saw_generation(&self, seen: Generation) {
        // One faulty device must not use up the numbers.
        if seen.0 < 1 << 53 {
            self.generation.fetch_max(seen.0, Ordering::Relaxed);
        }
    }

    pub(crate) fn head(&self, spec: &str) -> Option<Version> {
        lock(&self.heads).get(spec).cloned()
    }

    /// Says that the ledger has a new last good release, so that followers get it.
    pub fn publish(&self, head: Version) {
        lock(&self.heads).insert(head.spec.clone(), head.clone());
        for member in lock(&self.members).values() {
            if member.known().record.follows.as_ref() == Some(&head.spec) {
                member.wake.notify_one();
            }
        }
    }

    pub(crate) fn member(&self, name: &str) -> Result<Arc<Member<C::Link>>, DeployError> {
        lock(&self.members).get(name).cloned().ok_or_else(|| unknown(name))
    }

    /// The devices that `selection` picks, in order of name.
    pub(crate) fn select(&self, selection: &Selection) -> Result<Members<C>, DeployError> {
        let members = lock(&self.members);
        let missing: Vec<_> =
            selection.names.iter().filter(|name| !members.contains_key(*name)).collect();
        if !missing.is_empty() {
            return Err(DeployError::NotFound(summarise(
                missing.into_iter().map(|name| unknown(name).to_string()),
            )));
        }
        let mut picked = BTreeMap::new();
        if let Some(selector) = &selection.selector {
            picked.extend(
                members
                    .iter()
                    .filter(|(_, member)| selector.matches(&member.known().record.labels)),
            );
            if picked.is_empty() {
                return Err(DeployError::NotFound("no device matches the selector".to_owned()));
            }
        }
        picked.extend(selection.names.iter().filter_map(|name| members.get_key_value(name)));
        if picked.is_empty() {
            return Err(DeployError::Invalid("name a device, or give a selector".to_owned()));
        }
        Ok(picked.into_values().cloned().collect())
    }

    /// The devices that `selector` picks, or all, in order of name.
    pub fn devices(&self, selector: Option<&Selector>) -> Vec<DeviceView> {
        let views = lock(&self.members).values().map(|member| member.view()).collect::<Vec<_>>();
        views
            .into_iter()
            .filter(|view| selector.is_none_or(|selector| selector.matches(&view.record.labels)))
            .collect()
    }

    /// The link to the device with this name.
    pub fn link(&self, name: &str) -> Result<C::Link, DeployError> {
        Ok(self.member(name)?.link.clone())
    }

    /// Registers a device, whether or not it answers. With `take_over` it must answer.
    pub async fn add_device(
        self: &Arc<Self>,
        name: String,
        address: String,
        labels: BTreeMap<String, String>,
        take_over: bool,
    ) -> Result<DeviceView, DeployError> {
        check_word("a device's name", &name)?;
        check_labels(&labels)?;
        let mut record = Device::default();
        (record.address, record.labels) = (address, labels);
        self.detached(self.clone().join(name, record, take_over)).await
    }

    async fn join(
        self: Arc<Self>,
        name: String,
        record: Device,
        take_over: bool,
    ) -> Result<DeviceView, DeployError> {
        let link = self.connector.link(&record.address);
        let mut status = self.call(|| link.status()).await;
        let _joining = self.joining.lock().await;
        for other in lock(&self.members).values() {
            let known = other.known();
            let instances = known.observed.as_ref().zip(status.as_ref().ok());
            if other.name == name {
                return Err(DeployError::Exists(format!("there is a device named {name} already")));
            } else if known.record.address == record.address
                || instances.is_some_and(|(old, new)| old.instance == new.instance)
            {
                return Err(DeployError::Exists(format!(
                    "that device is registered already, as {}",
                    other.name
                )));
            }
        }
        if lock(&self.members).len() >= MAX_DEVICES {
            return Err(DeployError::Limit(format!(
                "there are {MAX_DEVICES} devices already, which is the limit"
            )));
        }
        if take_over {
            status = Ok(self.take_over(&name, &link).await?);
        }
        let mut change = Change::default();
        change.device(&name, None, Some(&record));
        let member =
            Arc::new(Member::new(name.clone(), link, self.ledger.apply(change).await?, record));
        lock(&self.members).insert(name, member.clone());
        match status {
            Ok(status) => drop(self.observed(&member, status.into())),
            Err(fault) => self.faulted(&member, None, &fault),
        }
        self.spawn(self.clone().keep(member.clone()));
        Ok(member.view())
    }

    async fn take_over(&self, name: &str, link: &C::Link) -> Result<v1::DeviceStatus, DeployError> {
        let request = v1::SetOwnerRequest {
            controller: self.controller().to_owned(),
            only_from: String::new(),
        };
        let taken = self.call(|| link.set_owner(request.clone())).await;
        taken.map_err(|fault| DeployError::Unreachable(format!("cannot take {name} over: {fault}")))
    }

    /// Changes one device's record by `edit`, when its turn comes. `None` removes it.
    async fn edit(
        self: &Arc<Self>,
        name: &str,
        edit: impl FnOnce(Device) -> Result<Option<Device>, DeployError> + Send + 'static,
    ) -> Result<Arc<Member<C::Link>>, DeployError> {
        let (fleet, member) = (self.clone(), self.member(name)?);
        self.detached(async move {
            let turn = Turn::take(vec![member.clone()]).await;
            turn.members.first().ok_or_else(|| unknown(&member.name))?;
            let (revision, before) = {
                let known = member.known();
                (known.revision, known.record.clone())
            };
            let after = edit(before.clone())?;
            if after.as_ref() == Some(&before) {
                return Ok(member);
            }
            let mut change = Change::default();
            change.device(&member.name, Some(revision), after.as_ref());
            let revision = fleet.ledger.apply(change).await?;
            member.known().removed = after.is_none();
            let event = after.is_none().then_some(Event::DeviceRemoved(&member.name));
            if after.is_none() {
                lock(&fleet.members).remove(&member.name);
            }
            fleet.recorded(&member, revision, after.unwrap_or_default());
            fleet.emit(event.unwrap_or(Event::Device(&member.view())));
            member.wake.notify_one();
            Ok(member.clone())
        })
        .await
    }

    /// Sets labels, or with an empty value removes them, and if asked takes the device over.
    pub async fn update_device(
        self: &Arc<Self>,
        name: &str,
        labels: BTreeMap<String, String>,
        take_over: bool,
    ) -> Result<DeviceView, DeployError> {
        let relabel = |mut record: Device| {
            record.labels.extend(labels);
            record.labels.retain(|_, value| !value.is_empty());
            check_labels(&record.labels).map(|()| Some(record))
        };
        let member = self.edit(name, relabel).await?;
        if take_over {
            self.observed(&member, self.take_over(name, &member.link).await?.into());
            member.wake.notify_one();
        }
        Ok(member.view())
    }

    /// Makes a device follow `spec` from now on, unless it is pinned. The spec need not exist yet.
    pub async fn follow_unless_pinned(
        self: &Arc<Self>,
        name: &str,
        spec: String,
    ) -> Result<DeviceView, DeployError> {
        let follow = |mut record: Device| {
            record.follows = Some(spec);
            Ok(Some(record))
        };
        Ok(self.edit(name, follow).await?.view())
    }

    /// Forgets a device and, if it answers, frees it for another daemon.
    pub async fn remove_device(self: &Arc<Self>, name: &str) -> Result<(), DeployError> {
        let member = self.edit(name, |_| Ok(None)).await?;
        let request = v1::SetOwnerRequest {
            controller: String::new(),
            only_from: self.controller().to_owned(),
        };
        let _ = tokio::time::timeout(Duration::from_secs(1), member.link.set_owner(request)).await;
        Ok(())
    }
}

pub(crate) fn unknown(name: &str) -> DeployError {
    DeployError::NotFound(format!("there is no device named {:?}", format!("{name:.80}")))
}
