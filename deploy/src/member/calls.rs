//! The calls that are made to one device.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use p3_proto::{duration_to, v1};
use p3_store::records::{Generation, ShadowReport, Target};
use p3_tables::{Digest, Release, ReleaseId};
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status};

use super::{Member, view};
use crate::link::{Fault, Link, Observed, call_with_retry, call_within, no_answer};
use crate::plan::Need;
use crate::{Health, shadow};

/// How often a device is asked whether it is still loading, within each time limit of a call.
const POLLS_PER_LIMIT: u32 = 5;

/// Whether this is a hardware device from before devices reported capabilities. It cannot say that it
/// is loading, as its status waits for the load, so it is given the longest time on trust. If it dies
/// meanwhile, the connection breaks.
fn loads_in_silence<L>(member: &Member<L>) -> bool {
    let known = member.known();
    let is_old_hardware =
        |seen: &Observed| seen.capabilities.is_none() && !seen.geometry.is_empty();
    known.health != Health::Unreachable && known.observed.as_ref().is_some_and(is_old_hardware)
}

impl<L: Link> Member<L> {
    /// Makes a call that a device should answer at once.
    pub async fn call<T, F>(&self, call: impl Fn() -> F) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, Status>>,
    {
        call_within(self.context.settings.call_timeout, call).await
    }

    /// Runs beside a call that stages `release`, and returns when that call should be given up.
    ///
    /// The call has the usual time limit, which starts again whenever the device says that it is
    /// still loading the release, up to `load_timeout` in all. A quick stage ends before the device
    /// is first asked.
    async fn give_up_staging(&self, release: ReleaseId) -> Fault {
        let (limit, longest) =
            (self.context.settings.call_timeout, self.context.settings.load_timeout);
        if loads_in_silence(self) {
            sleep(longest).await;
            return no_answer(longest);
        }
        let release = release.to_string();
        let says_loading = async || loop {
            sleep(limit / POLLS_PER_LIMIT).await;
            if self.link.status().await.is_ok_and(|status| status.loading.contains(&release)) {
                return;
            }
        };
        let last_moment = Instant::now() + longest;
        while Instant::now() < last_moment {
            if timeout(limit, says_loading()).await.is_err() {
                return no_answer(limit);
            }
        }
        Fault::Unreachable(format!("it was still loading after {longest:?}"))
    }

    fn claim(&self, generation: Generation) -> Option<v1::Claim> {
        Some(v1::Claim {
            controller: self.context.ledger.controller().to_owned(),
            generation: generation.0,
        })
    }

    /// Asks the device what it runs. `None` if something changed while the answer was under way.
    pub async fn probe(&self) -> Result<Option<Need>, Fault> {
        let epoch = self.known().epoch;
        let answer = self.call(|| self.link.status()).await;
        if self.known().epoch != epoch {
            let seen = Observed::from(answer?);
            self.context.saw_generation(seen.generation);
            self.identify(Some(seen.identity_or_instance()));
            return Ok(None);
        }
        let status = answer.inspect_err(|fault| self.faulted(None, fault))?;
        Ok(Some(self.observed(status.into())))
    }

    /// Refuses a device that is registered under another name too. One that has not answered lately
    /// could be any device, so it is asked first.
    async fn check_identity(&self) -> Result<(), Fault> {
        let health = self.known().health;
        if matches!(health, Health::Unknown | Health::Unreachable | Health::Refused) {
            self.probe().await?;
        }
        self.fence().await?;
        self.known()
            .twin
            .as_deref()
            .map_or(Ok(()), |other| Err(Fault::Refused(view::twin_of(other))))
    }

    /// Takes the device from an earlier leader, or from the daemon that this one was restored from, if
    /// it was last seen to obey one. It then refuses that one's calls.
    pub async fn fence(&self) -> Result<(), Fault> {
        let ledger = &self.context.ledger;
        // Another such daemon may take it between our look and our call.
        for _ in 0..3 {
            let owner = self.known().observed.as_ref().map(|seen| seen.owner.clone());
            let Some(only_from) = owner.filter(|owner| ledger.succeeds(owner)) else { break };
            let request = v1::SetOwnerRequest { controller: ledger.controller().into(), only_from };
            let taken = self.call(|| self.link.set_owner(request.clone())).await;
            taken.inspect_err(|fault| self.faulted(None, fault))?;
            self.probe().await?;
        }
        Ok(())
    }

    /// The tables of `release`, which the device runs. A device that is too old to send them refuses.
    pub async fn fetch(&self, release: ReleaseId) -> Result<Arc<Release>, Fault> {
        let refuse_if_old = |status: Status| match status.code() {
            Code::Unimplemented => Status::failed_precondition("it cannot send its release"),
            _ => status,
        };
        let reply = self.call(|| async { self.link.image().await.map_err(refuse_if_old) }).await?;
        let tables = Release::from_image(&reply.image).ok().filter(|tables| tables.id() == release);
        tables.map(Arc::new).ok_or_else(|| Fault::Failed("it sent another release".to_owned()))
    }

    /// Has the device compare what `generation` staged with its active release, for `time`. `None` if
    /// it is not able to.
    pub async fn shadow(
        &self,
        generation: Generation,
        time: Duration,
    ) -> Result<Option<ShadowReport>, Fault> {
        let request =
            v1::ShadowRequest { claim: self.claim(generation), time: Some(duration_to(time)) };
        let limit = time + self.context.settings.call_timeout;
        match timeout(limit, self.link.shadow(request)).await.map_err(|_| no_answer(limit))? {
            Ok(report) => Ok(Some(shadow::report_from(report))),
            Err(status) if status.code() == Code::Unimplemented => Ok(None),
            Err(status) => Err(status.into()),
        }
    }

    /// Stages `release`, sending only the layers that the device lacks.
    pub async fn stage(
        &self,
        generation: Generation,
        spec: &str,
        release: &Release,
    ) -> Result<(), Fault> {
        self.check_identity().await?;
        let digests = |release: &Release| {
            release.layers().iter().map(|layer| layer.digest()).collect::<HashSet<Digest>>()
        };
        let mut to_send = {
            let known = self.known();
            match &known.held {
                Some(held) => &digests(release) - &digests(held),
                // It runs something from before this daemon started, and will say what it lacks.
                None if known.observed.as_ref().is_some_and(|seen| seen.release.is_some()) => {
                    HashSet::new()
                }
                None => digests(release),
            }
        };
        let mut outcome =
            Err(Fault::Unreachable("it keeps asking for layers that it was sent".to_owned()));
        for _ in 0..3 {
            let request = || {
                let mut unsent = to_send.clone();
                let layers = release.layers().iter().filter(|layer| unsent.remove(&layer.digest()));
                let layers = layers.map(|layer| layer.encoded().to_vec()).collect();
                v1::StageRequest {
                    claim: self.claim(generation),
                    spec: spec.to_owned(),
                    manifest: release.encoded_manifest().to_vec(),
                    layers,
                }
            };
            let answer = {
                let call = pin!(call_with_retry(|| self.link.stage(request())));
                match select(call, pin!(self.give_up_staging(release.id()))).await {
                    Either::Left((answer, _)) => answer,
                    Either::Right((fault, _)) => Err(fault),
                }
            };
            match answer {
                Ok(reply) if reply.missing_layers.is_empty() => return Ok(()),
                Ok(reply) => to_send.extend(
                    reply.missing_layers.iter().filter_map(|hex| hex.parse::<Digest>().ok()),
                ),
                Err(fault) => {
                    outcome = Err(fault);
                    break;
                }
            }
        }
        outcome.inspect_err(|fault| self.faulted(Some(release.id()), fault))
    }

    /// Tells the device to drop what `generation` staged. If the call is lost, the staged release
    /// expires by itself.
    pub async fn withdraw(&self, generation: Generation) {
        let abort = self.link.abort(v1::AbortRequest { claim: self.claim(generation) });
        let _ = timeout(Duration::from_secs(1), abort).await;
    }

    async fn commit(&self, target: &Target, release: &Arc<Release>) -> Result<(), Fault> {
        let request = || v1::CommitRequest {
            claim: self.claim(target.generation),
            release: release.id().to_string(),
            confirm_within: target
                .confirm_by
                .map(|deadline| duration_to(self.context.until(deadline))),
        };
        let status = self.call(|| self.link.commit(request())).await;
        let status = status.inspect_err(|fault| self.faulted(Some(release.id()), fault))?;
        // If the ledger has a newer target by now, this answer says nothing about reaching it.
        if self.known().orders() == Some((target.generation, target.confirm_by)) {
            self.known().held = Some(release.clone());
            self.observed(status.into());
        }
        Ok(())
    }

    /// Tries once to make the device run what the ledger says. With `staged`, the device probably
    /// has the release already, so it is staged only if a commit fails for lack of it.
    pub async fn drive(&self, staged: bool) -> Result<(), Fault> {
        let Some(target) = self.known().record.target.clone() else { return Ok(()) };
        if self.known().record.restored_at.is_some() {
            return Err(Fault::Failed("it may be ahead of the restored ledger".to_owned()));
        }
        let release = self
            .context
            .ledger
            .release(target.version.release)
            .map_err(|error| Fault::Failed(error.to_string()))?;
        if staged {
            if self.known().observed.is_none() {
                self.probe().await?;
            }
            self.fence().await?;
            match self.commit(&target, &release).await {
                Err(Fault::NotStaged) => {}
                done => return done,
            }
        }
        self.stage(target.generation, &target.version.spec, &release).await?;
        self.commit(&target, &release).await
    }
}
