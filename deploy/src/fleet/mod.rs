//! The fleet as the daemon sees it: a register of devices here, and their rollouts in `rollouts`.

mod rollouts;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use p3_proto::v1;
use p3_store::records::{Device, Version};
use p3_store::{Change, Ledger};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, timeout, timeout_at};

use crate::context::Context;
use crate::error::summarise;
use crate::executor::Executor;
use crate::keeper::Keeper;
use crate::link::{Link, Observed, call_within};
use crate::member::Member;
use crate::selector::{check_labels, check_word};
use crate::turns::Priority;
use crate::{
    Connector, DeployError, DeviceView, Event, Health, MAX_DEVICES, MAX_ROLLOUTS, Selection,
    Selector, Settings, lock,
};

type Members<C> = Vec<Arc<Member<<C as Connector>::Link>>>;

/// The devices of one ledger.
pub struct Fleet<C: Connector> {
    context: Arc<Context>,
    connector: C,
    members: Mutex<BTreeMap<String, Arc<Member<C::Link>>>>,
    /// Held while a device is being added.
    joining: tokio::sync::Mutex<()>,
    /// One lock for each request id in use. A repeat waits on it, and then finds the first's rollout.
    requests: Mutex<BTreeMap<String, Arc<tokio::sync::Mutex<()>>>>,
    room: Arc<Semaphore>,
}

impl<C: Connector> Fleet<C> {
    /// Loads the devices, and takes up the rollouts that the last run left unfinished.
    pub fn start(
        ledger: Arc<Ledger>,
        connector: C,
        settings: Settings,
    ) -> Result<Arc<Self>, DeployError> {
        let (context, mut members) = (Context::new(ledger.clone(), settings)?, BTreeMap::new());
        for (name, record) in ledger.devices()? {
            let link = connector.link(&record.address);
            members.insert(name.clone(), Member::new(&context, name, link, record));
        }
        for rollout in ledger.rollouts(None, usize::MAX, |rollout| !rollout.state.is_final())? {
            let added_before = |member: &Arc<Member<C::Link>>| {
                member.known().record.added_after < rollout.generation
            };
            let devices =
                rollout.moves.iter().map(|movement| members.get(&movement.device).cloned());
            let devices = devices.map(|member| member.filter(added_before)).collect();
            Executor::resume(&context, rollout, devices);
        }
        members.values().for_each(Keeper::start);
        Ok(Arc::new(Self {
            members: Mutex::new(members),
            joining: tokio::sync::Mutex::default(),
            requests: Mutex::default(),
            room: Arc::new(Semaphore::new(MAX_ROLLOUTS)),
            context,
            connector,
        }))
    }

    /// Ends all work at once. This is as safe as a crash: the next start goes on from the ledger.
    pub fn stop(&self) {
        self.context.settings.stop.cancel();
    }

    /// Runs `work` to its end, even if the caller stops waiting.
    async fn detached<T: Send + 'static>(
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
        self.context.spawn(async move {
            let outcome = work.await;
            drop(permit);
            let _ = reply.send(outcome);
        });
        outcome.await.unwrap_or(Err(DeployError::Stopping))
    }

    /// Says that the ledger has a new last good release, so that followers get it.
    pub fn publish(&self, head: Version) {
        lock(&self.context.heads).insert(head.spec.clone(), head.clone());
        self.followers(&head.spec).iter().for_each(|member| member.wake.notify_one());
        self.context.news.notify_waiters();
    }

    fn followers(&self, spec: &str) -> Members<C> {
        let follows = |member: &&Arc<Member<C::Link>>| {
            let Device { follows, pinned, .. } = &member.known().record;
            !pinned && follows.as_deref() == Some(spec)
        };
        lock(&self.members).values().filter(follows).cloned().collect()
    }

    /// Waits until `version` is its spec's last good release, and every follower of the spec runs it.
    /// Gives their number.
    pub async fn until_followed(&self, version: &Version) -> Result<usize, DeployError> {
        let (context, patience) = (&self.context, self.context.settings.patience);
        let (deadline, head_at_first) = (Instant::now() + patience, context.head(&version.spec));
        loop {
            let news = context.news.notified();
            let head = context.head(&version.spec);
            let is_head = head.as_ref() == Some(version);
            if !is_head && head != head_at_first {
                let why = format!("a later save came before the followers had {version}");
                return Err(DeployError::Precondition(why));
            }
            let mut behind: Vec<_> =
                self.followers(&version.spec).iter().map(|it| it.view()).collect();
            let followers = behind.len();
            behind.retain(|view| view.running != Some((version.spec.clone(), version.release)));
            let told = || {
                summarise(behind.iter().map(|view| match view.detail.as_str() {
                    "" => view.name.clone(),
                    detail => format!("{}: {detail}", view.name),
                }))
            };
            let has_refused = |view: &DeviceView| {
                let is_tried = self.member(&view.name).is_ok_and(|member| member.due().is_none());
                view.health == Health::Refused && is_tried
            };
            if behind.is_empty() {
                return Ok(followers);
            } else if is_head && behind.iter().all(has_refused) {
                let why =
                    format!("{version} is built, but not every follower takes it: {}", told());
                return Err(DeployError::Precondition(why));
            } else if timeout_at(deadline, news).await.is_err() {
                return Err(DeployError::Unreachable(format!(
                    "{version} is built, but after {patience:?} these followers lack it: {}",
                    told()
                )));
            }
            // News of a large fleet comes in floods, and each look at it reads every follower.
            tokio::time::sleep(Duration::from_micros(10) * behind.len() as u32).await;
        }
    }

    fn member(&self, name: &str) -> Result<Arc<Member<C::Link>>, DeployError> {
        lock(&self.members).get(name).cloned().ok_or_else(|| unknown(name))
    }

    /// The devices that `selection` picks, in order of name.
    fn select(&self, selection: &Selection) -> Result<Members<C>, DeployError> {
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
        mut record: Device,
        take_over: bool,
    ) -> Result<DeviceView, DeployError> {
        let (link, context) = (self.connector.link(&record.address), &self.context);
        let status = call_within(context.settings.call_timeout, || link.status()).await;
        let mut seen = status.map(Observed::from);
        let _joining = self.joining.lock().await;
        self.check_is_new(&name, &record.address, seen.as_ref().ok())?;
        if take_over {
            seen = Ok(self.take_over(&name, &link).await?);
        }
        record.identity = seen.as_ref().ok().and_then(|seen| seen.identity.clone());
        record.added_after = context.newest_generation();
        let mut change = Change::default();
        change.new_device(&name, &record);
        context.ledger.apply(change).await?;
        let member = Member::new(context, name.clone(), link, record);
        lock(&self.members).insert(name, member.clone());
        match seen {
            Ok(seen) => drop(member.observed(seen)),
            Err(fault) => member.faulted(None, &fault),
        }
        Keeper::start(&member);
        Ok(member.view())
    }

    fn check_is_new(
        &self,
        name: &str,
        address: &str,
        seen: Option<&Observed>,
    ) -> Result<(), DeployError> {
        let members = lock(&self.members);
        if members.contains_key(name) {
            return Err(DeployError::Exists(format!("there is a device named {name} already")));
        }
        let by_address = members.values().find(|other| other.known().record.address == address);
        let by_identity = seen.and_then(|seen| {
            lock(&self.context.identities).get(seen.identity_or_instance()).cloned()
        });
        if let Some(other) = by_address.map(|other| other.name.clone()).or(by_identity) {
            return Err(DeployError::Exists(format!(
                "that device is registered already, as {other}"
            )));
        }
        if members.len() >= MAX_DEVICES {
            return Err(DeployError::Limit(format!(
                "there are {MAX_DEVICES} devices already, which is the limit"
            )));
        }
        Ok(())
    }

    async fn take_over(&self, name: &str, link: &C::Link) -> Result<Observed, DeployError> {
        let controller = self.context.ledger.controller().to_owned();
        let request = v1::SetOwnerRequest { controller, only_from: String::new() };
        let limit = self.context.settings.call_timeout;
        let taken =
            call_within(limit, || link.set_owner(request.clone())).await.map(Observed::from);
        taken.map_err(|fault| DeployError::Unreachable(format!("cannot take {name} over: {fault}")))
    }

    /// Does `work` on the device with this name, when its turn comes.
    async fn in_turn<F: Future<Output = Result<(), DeployError>> + Send>(
        &self,
        name: &str,
        work: impl FnOnce(Arc<Member<C::Link>>) -> F + Send + 'static,
    ) -> Result<Arc<Member<C::Link>>, DeployError> {
        let member = self.member(name)?;
        self.detached(async move {
            let turn =
                member.context.turns.take(vec![member.name.clone()], Priority::Ordinary).await;
            if member.known().removed {
                return Err(unknown(&member.name));
            }
            let before = member.record_unless_removed();
            let done = work(member.clone()).await;
            if member.record_unless_removed().is_some_and(|after| Some(after) != before) {
                member.context.emit(Event::Device(&member.view()));
            }
            drop(turn);
            member.wake.notify_one();
            done.map(|()| member)
        })
        .await
    }

    /// Sets labels, or with an empty value removes them, and if asked takes the device over.
    pub async fn update_device(
        &self,
        name: &str,
        labels: BTreeMap<String, String>,
        take_over: bool,
    ) -> Result<DeviceView, DeployError> {
        let relabel = |member: Arc<Member<C::Link>>| async move {
            let mut all = member.known().record.labels.clone();
            all.extend(labels);
            all.retain(|_, value| !value.is_empty());
            check_labels(&all)?;
            Ok(member.edit(|record| record.labels.clone_from(&all)).await?)
        };
        let member = self.in_turn(name, relabel).await?;
        if take_over {
            member.observed(self.take_over(name, &member.link).await?);
            member.wake.notify_one();
        }
        Ok(member.view())
    }

    /// Makes a device follow `spec` from now on, unless it is pinned. The spec need not exist yet.
    pub async fn follow_unless_pinned(
        &self,
        name: &str,
        spec: String,
    ) -> Result<DeviceView, DeployError> {
        // This spares a new leader the wait for a rollout that it has taken up.
        let view = self.member(name)?.view();
        if view.record.follows.as_ref() == Some(&spec) {
            return Ok(view);
        }
        let follow = |member: Arc<Member<C::Link>>| async move {
            Ok(member.edit(|record| record.follows = Some(spec.clone())).await?)
        };
        Ok(self.in_turn(name, follow).await?.view())
    }

    /// Forgets a device and, if it answers, frees it for another daemon. Gives it as it last stood.
    pub async fn remove_device(self: &Arc<Self>, name: &str) -> Result<DeviceView, DeployError> {
        let fleet = self.clone();
        let (is_twin, controller) =
            (self.member(name)?.known().twin.is_some(), self.context.ledger.controller());
        let remove = |member: Arc<Member<C::Link>>| async move {
            let mut change = Change::default();
            change.device(&member.name, None);
            fleet.context.ledger.apply(change).await?;
            lock(&fleet.members).remove(&member.name);
            member.removed();
            Ok(())
        };
        let member = self.in_turn(name, remove).await?;
        // A device that is registered under another name too is still ours.
        if !is_twin {
            let free =
                v1::SetOwnerRequest { controller: String::new(), only_from: controller.into() };
            let _ = timeout(Duration::from_secs(1), async {
                let _ = member.fence().await;
                member.link.set_owner(free).await
            })
            .await;
        }
        Ok(member.view())
    }
}

fn unknown(name: &str) -> DeployError {
    DeployError::NotFound(format!("there is no device named {:?}", format!("{name:.80}")))
}
