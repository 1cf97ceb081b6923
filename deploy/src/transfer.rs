//! Moves a release to one device.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use p3_proto::{duration_to, v1};
use p3_store::records::{Generation, Target};
use p3_tables::{Digest, Release};
use tonic::Status;

use crate::link::{Fault, Link};
use crate::member::Member;
use crate::plan::Need;
use crate::{Connector, Fleet, Health};

/// Makes a call, and once more if it fails at once: the first on a connection that has died since it
/// was last used always does.
async fn call_within<T, F>(limit: Duration, call: impl Fn() -> F) -> Result<T, Fault>
where
    F: Future<Output = Result<T, Status>>,
{
    let twice = async {
        match call().await.map_err(Fault::from) {
            Err(Fault::Unreachable(_)) => call().await.map_err(Fault::from),
            other => other,
        }
    };
    let late = |_| Err(Fault::Unreachable(format!("it did not answer within {limit:?}")));
    tokio::time::timeout(limit, twice).await.unwrap_or_else(late)
}

impl<C: Connector> Fleet<C> {
    /// Makes a call that a device should answer at once.
    pub(crate) async fn call<T, F>(&self, call: impl Fn() -> F) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, Status>>,
    {
        call_within(self.settings().call_timeout, call).await
    }

    /// How long the device has to stage. One that dies meanwhile is found out by the connection's
    /// pings, and one that is known to be out of reach gets no more time than any other.
    fn time_to_stage(&self, member: &Member<C::Link>) -> Duration {
        let known = member.known();
        let is_hardware = known.observed.as_ref().is_some_and(|seen| !seen.geometry.is_empty());
        if is_hardware && known.health != Health::Unreachable {
            self.settings().load_timeout
        } else {
            self.settings().call_timeout
        }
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
            match call_within(self.time_to_stage(member), || member.link.stage(request())).await {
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

    /// Tells the device to drop what `generation` staged. If this is lost, that expires.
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
        // A later decision makes this answer old news.
        if member.known().record.target.as_ref() == Some(target) {
            member.known().held = Some(release.clone());
            self.observed(member, status.into());
        }
        Ok(())
    }

    /// One try at making the device run what the ledger says. If it may have that `staged` or
    /// active already, it is first asked just to commit.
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
