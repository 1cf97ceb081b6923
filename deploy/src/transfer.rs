//! Moves a release to one device.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use p3_proto::{duration_to, v1};
use p3_store::records::{Generation, Target};
use p3_tables::{Digest, Release, ReleaseId};
use tokio::time::{Instant, sleep};
use tonic::Status;

use crate::link::{Fault, Link, Observed};
use crate::member::Member;
use crate::plan::Need;
use crate::{Connector, Fleet, Health};

/// How often a device is asked whether it is still loading, within each time limit of a call.
const POLLS_PER_LIMIT: u32 = 5;

/// Makes a call, and repeats it once if the device cannot be reached. The first call on a connection
/// that has died since it was last used always fails that way.
async fn call_with_retry<T, F>(call: impl Fn() -> F) -> Result<T, Fault>
where
    F: Future<Output = Result<T, Status>>,
{
    match call().await.map_err(Fault::from) {
        Err(Fault::Unreachable(_)) => call().await.map_err(Fault::from),
        other => other,
    }
}

fn no_answer(limit: Duration) -> Fault {
    Fault::Unreachable(format!("it did not answer within {limit:?}"))
}

/// Whether this is a hardware device from before devices reported capabilities. It cannot say that it
/// is loading, as its status waits for the load, so it is given the longest time on trust. If it dies
/// meanwhile, the connection's pings find that out.
fn loads_in_silence<L>(member: &Member<L>) -> bool {
    let known = member.known();
    let is_old_hardware =
        |seen: &Observed| seen.capabilities.is_none() && !seen.geometry.is_empty();
    known.health != Health::Unreachable && known.observed.as_ref().is_some_and(is_old_hardware)
}

impl<C: Connector> Fleet<C> {
    /// Makes a call that a device should answer at once.
    pub(crate) async fn call<T, F>(&self, call: impl Fn() -> F) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, Status>>,
    {
        let limit = self.settings().call_timeout;
        let answer = tokio::time::timeout(limit, call_with_retry(call)).await;
        answer.unwrap_or_else(|_| Err(no_answer(limit)))
    }

    /// Runs beside a call that stages `release`, and returns when that call should be given up.
    ///
    /// The call has the usual time limit, which starts again whenever the device says that it is
    /// still loading the release, up to `load_timeout` in all. A quick stage ends before the device
    /// is first asked.
    async fn give_up_staging(&self, member: &Member<C::Link>, release: ReleaseId) -> Fault {
        let (limit, longest) = (self.settings().call_timeout, self.settings().load_timeout);
        if loads_in_silence(member) {
            sleep(longest).await;
            return no_answer(longest);
        }
        let release = release.to_string();
        let says_loading = async || loop {
            sleep(limit / POLLS_PER_LIMIT).await;
            if member.link.status().await.is_ok_and(|status| status.loading.contains(&release)) {
                return;
            }
        };
        let last_moment = Instant::now() + longest;
        while Instant::now() < last_moment {
            if tokio::time::timeout(limit, says_loading()).await.is_err() {
                return no_answer(limit);
            }
        }
        Fault::Unreachable(format!("it was still loading after {longest:?}"))
    }

    fn claim(&self, generation: Generation) -> Option<v1::Claim> {
        Some(v1::Claim { controller: self.controller().to_owned(), generation: generation.0 })
    }

    /// Asks the device what it runs. `None` if something changed while the answer was under way.
    pub(crate) async fn probe(&self, member: &Member<C::Link>) -> Result<Option<Need>, Fault> {
        let epoch = member.known().epoch;
        let answer = self.call(|| member.link.status()).await;
        if member.known().epoch != epoch {
            answer.iter().for_each(|status| self.saw_generation(Generation(status.generation)));
            return answer.map(|_| None);
        }
        let status = answer.inspect_err(|fault| self.faulted(member, None, fault))?;
        Ok(Some(self.observed(member, status.into())))
    }

    /// Stages `release`, sending only the layers that the device lacks.
    pub(crate) async fn stage(
        &self,
        member: &Member<C::Link>,
        generation: Generation,
        spec: &str,
        release: &Release,
    ) -> Result<(), Fault> {
        let digests = |release: &Release| {
            release.layers().iter().map(|layer| layer.digest()).collect::<HashSet<Digest>>()
        };
        let mut to_send = {
            let known = member.known();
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
                let call = pin!(call_with_retry(|| member.link.stage(request())));
                match select(call, pin!(self.give_up_staging(member, release.id()))).await {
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
        outcome.inspect_err(|fault| self.faulted(member, Some(release.id()), fault))
    }

    /// Tells the device to drop what `generation` staged. If the call is lost, the staged release
    /// expires by itself.
    pub(crate) async fn abort(&self, member: &Member<C::Link>, generation: Generation) {
        let abort = member.link.abort(v1::AbortRequest { claim: self.claim(generation) });
        let _ = tokio::time::timeout(Duration::from_secs(1), abort).await;
    }

    async fn commit(
        &self,
        member: &Member<C::Link>,
        target: &Target,
        release: &Arc<Release>,
    ) -> Result<(), Fault> {
        let request = || v1::CommitRequest {
            claim: self.claim(target.generation),
            release: release.id().to_string(),
            confirm_within: target.confirm_by.map(|deadline| duration_to(self.until(deadline))),
        };
        let status = self.call(|| member.link.commit(request())).await;
        let status = status.inspect_err(|fault| self.faulted(member, Some(release.id()), fault))?;
        // If the ledger has a newer target by now, this answer says nothing about reaching it.
        if member.known().record.target.as_ref() == Some(target) {
            member.known().held = Some(release.clone());
            self.observed(member, status.into());
        }
        Ok(())
    }

    /// Tries once to make the device run what the ledger says. With `staged`, the device probably
    /// has the release already, so it is staged only if a commit fails for lack of it.
    pub(crate) async fn drive(&self, member: &Member<C::Link>, staged: bool) -> Result<(), Fault> {
        let Some(target) = member.known().record.target.clone() else { return Ok(()) };
        let release = self
            .ledger()
            .release(target.version.release)
            .map_err(|error| Fault::Unreachable(error.to_string()))?;
        if staged {
            match self.commit(member, &target, &release).await {
                Err(Fault::NotStaged) => {}
                done => return done,
            }
        }
        self.stage(member, target.generation, &target.version.spec, &release).await?;
        self.commit(member, &target, &release).await
    }
}
