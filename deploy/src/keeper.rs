//! One task for each device, which keeps it where the ledger says. A slow device therefore holds up
//! no other, and a follower that was slow goes straight to the newest release.

use std::sync::Arc;

use p3_store::Publication;
use p3_store::records::{Device, State, Version};

use crate::executor::Executor;
use crate::link::{Fault, Link};
use crate::member::Member;
use crate::plan::{self, Interrupted, Need};
use crate::turns::{Priority, Turn};
use crate::{DeployError, Intent, Request, Selection};

/// Who the history says began the rollouts that nobody asked for.
pub const ACTOR: &str = "p3d";

/// When a keeper should look at its device again.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Again {
    /// After the usual interval.
    Later,
    /// After a pause that doubles with each such answer in a row.
    Soon,
}

impl Again {
    fn unless(done: bool) -> Self {
        if done { Self::Later } else { Self::Soon }
    }
}

pub(crate) struct Keeper<L>(Arc<Member<L>>);

impl<L: Link> Keeper<L> {
    pub fn start(member: &Arc<Member<L>>) {
        member.context.spawn(Self(member.clone()).keep());
    }

    async fn keep(self) {
        let (member, mut failures) = (&self.0, 0);
        let settings = &member.context.settings;
        while !member.known().removed {
            // Boxed, so that a keeper at rest is small.
            let pause = match Box::pin(self.tend()).await {
                Again::Later => {
                    failures = 0;
                    settings.probe_interval
                }
                Again::Soon => {
                    let (first, longest) = settings.backoff;
                    failures = (failures + 1).min(20);
                    first.saturating_mul(1 << (failures - 1)).min(longest)
                }
            };
            let _ =
                tokio::time::timeout(member.context.jitter(pause), member.wake.notified()).await;
        }
    }

    /// Whether a rollout is calling the device. It wakes the keeper afterwards, if there is need.
    fn must_stand_back(&self) -> bool {
        self.0.context.turns.is_held(&self.0.name)
    }

    /// Does what the device needs now.
    async fn tend(&self) -> Again {
        let member = &self.0;
        if self.must_stand_back() {
            return Again::Later;
        }
        let is_settled = member.known().health.is_settled();
        // A save's way to a healthy follower is not held up by a probe.
        if !(is_settled && member.due().is_some()) {
            let Ok(Some(need)) = member.probe().await else { return Again::Soon };
            self.note_identity().await;
            if matches!(need, Need::Operator | Need::Fence) || member.due().is_none() {
                return self.mend(need).await;
            }
        }
        self.roll_out(|| member.due().map(Intent::Follow)).await
    }

    async fn mend(&self, need: Need) -> Again {
        let member = &self.0;
        let (refused, epoch) = {
            let known = member.known();
            let wanted = known.record.target.as_ref().map(|target| target.version.release);
            (
                known.refused.as_ref().is_some_and(|(release, _)| Some(*release) == wanted),
                known.epoch,
            )
        };
        match need {
            Need::Fence => {
                let _ = member.fence().await;
                Again::Soon
            }
            Need::Trust => {
                self.edit(|record| record.restored_at = None).await;
                Again::Soon
            }
            _ if refused || self.must_stand_back() => Again::Later,
            Need::Drive => Again::unless(member.drive(false).await.is_ok()),
            Need::Repair => {
                self.roll_out(|| (member.known().epoch == epoch).then_some(Intent::Repair)).await
            }
            Need::Adopt => self.adopt().await,
            Need::Idle | Need::Arrived | Need::Wait | Need::Operator => Again::Later,
        }
    }

    /// Writes down the device's identity, so that it is known while the device is away.
    async fn note_identity(&self) {
        let news = {
            let known = self.0.known();
            let seen = known.observed.as_ref().and_then(|seen| seen.identity.clone());
            Some(seen.filter(|_| known.twin.is_none()))
                .filter(|seen| *seen != known.record.identity)
        };
        if let Some(identity) = news {
            self.edit(|record| record.identity.clone_from(&identity)).await;
        }
    }

    /// Stores the release that the device runs, and makes it the device's target.
    async fn adopt(&self) -> Again {
        let (member, ledger) = (&self.0, &self.0.context.ledger);
        let Some((spec, release)) = member.view().running else { return Again::Soon };
        let version = Version { spec, release };
        let is_stored = ledger
            .releases(Some(&version.spec))
            .is_ok_and(|stored| stored.iter().any(|record| record.version == version));
        if !is_stored {
            let tables = match member.fetch(release).await {
                Ok(tables) => tables,
                // It is too old to send its release. It stays as it is until an operator moves it.
                Err(Fault::Refused(_)) => return Again::Later,
                Err(_) => return Again::Soon,
            };
            let stored = ledger.add_release(&version.spec, &tables, &[], Publication::Withheld);
            if let Err(error) = stored.await {
                tracing::warn!(device = member.name, %error, "cannot store a device's release");
                return Again::Soon;
            }
        }
        tracing::warn!(device = member.name, %version, "it is ahead of the backup, and stays so");
        let is_unmoved = || member.known().record.restored_at.is_some();
        self.roll_out(|| is_unmoved().then(|| Intent::Adopt(version.clone()))).await
    }

    /// The device's turn, unless it is removed by then.
    async fn turn(&self) -> Option<Turn> {
        let turn = self.0.context.turns.take(vec![self.0.name.clone()], Priority::Ordinary).await;
        (!self.0.known().removed).then_some(turn)
    }

    async fn edit(&self, edit: impl Fn(&mut Device)) {
        if let Some(_turn) = self.turn().await
            && let Err(error) = self.0.edit(edit).await
        {
            tracing::warn!(device = self.0.name, %error, "cannot write a device's record");
        }
    }

    /// Waits for the device's turn, and then carries out what `intent` still finds to be done.
    async fn roll_out(&self, intent: impl Fn() -> Option<Intent>) -> Again {
        let (member, context) = (&self.0, &self.0.context);
        let Some((turn, intent)) = self.turn().await.and_then(|turn| Some((turn, intent()?)))
        else {
            return Again::Soon;
        };
        let request =
            Request { unasked: true, ..Request::new(intent, Selection::default(), ACTOR) };
        let begun = plan::plan(&request, &[member.view()], &Interrupted::default(), context.now())
            .and_then(|plan| Executor::begin(context, plan, std::slice::from_ref(member), turn));
        let run = match begun {
            Ok(run) => run,
            // It waits for an unconfirmed rollout to end.
            Err(DeployError::Precondition(_)) => return Again::Later,
            Err(error) => {
                tracing::warn!(device = member.name, %error, "cannot move a device; will try again");
                return Again::Soon;
            }
        };
        run.until_turn_is_over().await;
        let has_failed = run.machine().rollout().state == State::Failed;
        Again::unless(!has_failed && member.known().health.is_settled())
    }
}
