//! One task for each device, which keeps it where the ledger says. A slow device therefore holds up
//! no other, and a follower that was slow goes straight to the newest release.

use std::sync::Arc;
use std::time::Duration;

use p3_store::records::{State, Version};

use crate::member::{Member, Turn};
use crate::plan::Need;
use crate::{Connector, Fleet, Health, Intent, Request, Selection, lock};

/// Who the history says began the rollouts that nobody asked for.
pub const ACTOR: &str = "p3d";

/// Pauses that double, each cut by up to half at random so that a fleet does not retry in step.
#[derive(Default)]
pub(crate) struct Backoff {
    failures: u32,
}

impl Backoff {
    pub fn next<C: Connector>(&mut self, fleet: &Fleet<C>) -> Duration {
        let (first, longest) = fleet.settings().backoff;
        let pause = first.saturating_mul(1 << self.failures.min(20)).min(longest);
        self.failures += 1;
        fleet.jitter(pause)
    }
}

impl<C: Connector> Fleet<C> {
    fn jitter(&self, pause: Duration) -> Duration {
        pause.mul_f64(1.0 - lock(&self.random).f64() / 2.0)
    }

    pub(crate) async fn keep(self: Arc<Self>, member: Arc<Member<C::Link>>) {
        let mut backoff = Backoff::default();
        while !member.known().removed {
            // Boxed, so that a keeper at rest is small.
            let pause = if Box::pin(self.tend(&member)).await {
                backoff = Backoff::default();
                self.jitter(self.settings().probe_interval)
            } else {
                backoff.next(&self)
            };
            let _ = tokio::time::timeout(pause, member.wake.notified()).await;
        }
    }

    /// Whether a device that a rollout has just left needs more.
    pub(crate) fn wants_keeper(&self, member: &Member<C::Link>) -> bool {
        let health = member.known().health;
        health != Health::Live || self.due(member).is_some()
    }

    /// The release that a follower has yet to be given.
    fn due(&self, member: &Member<C::Link>) -> Option<Version> {
        let known = member.known();
        let head = self.head(known.record.follows.as_ref().filter(|_| !known.record.pinned)?)?;
        let has_it = known.record.target.as_ref().is_some_and(|target| target.version == head);
        let refused = known.refused.as_ref().is_some_and(|(release, _)| *release == head.release);
        (!has_it && !refused).then_some(head)
    }

    /// Does what the device needs now. False if that should be tried again soon.
    async fn tend(self: &Arc<Self>, member: &Arc<Member<C::Link>>) -> bool {
        let (in_rollout, health) = {
            let known = member.known();
            (known.in_rollout, known.health)
        };
        if in_rollout {
            return false;
        }
        // A save's way to a healthy follower is not held up by a probe.
        if !(matches!(health, Health::Live | Health::Idle) && self.due(member).is_some()) {
            let Ok(Some(need)) = self.probe(member).await else { return false };
            if need == Need::TakeOver || self.due(member).is_none() {
                return self.mend(member, need).await;
            }
        }
        self.roll_out_unasked(member, || self.due(member).map(Intent::Follow)).await
    }

    async fn mend(self: &Arc<Self>, member: &Arc<Member<C::Link>>, need: Need) -> bool {
        let (in_rollout, refused) = {
            let known = member.known();
            let wanted = known.record.target.as_ref().map(|target| target.version.release);
            (
                known.in_rollout,
                known.refused.as_ref().is_some_and(|(release, _)| Some(*release) == wanted),
            )
        };
        match need {
            _ if refused || in_rollout => true,
            Need::Drive => self.drive(member, false).await.is_ok(),
            Need::Repair => {
                let epoch = member.known().epoch;
                self.roll_out_unasked(member, || {
                    (member.known().epoch == epoch).then_some(Intent::Repair)
                })
                .await
            }
            Need::Idle | Need::Arrived | Need::Wait | Need::TakeOver => true,
        }
    }

    /// Waits for the device's turn, and then carries out what `intent` still finds to be done.
    async fn roll_out_unasked(
        self: &Arc<Self>,
        member: &Arc<Member<C::Link>>,
        intent: impl Fn() -> Option<Intent>,
    ) -> bool {
        let turn = Turn::take(vec![member.clone()]).await;
        let Some(intent) = intent().filter(|_| !turn.members.is_empty()) else { return false };
        let request =
            Request { unasked: true, ..Request::new(intent, Selection::default(), ACTOR) };
        match self.execute(&request, &turn).await {
            Ok(open) => open.state() != State::Failed && member.known().health == Health::Live,
            Err(error) => {
                tracing::warn!(device = member.name, %error, "cannot move a device; will try again");
                false
            }
        }
    }
}
