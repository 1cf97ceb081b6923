//! A rollout that moves some devices first, and watches their packets.

use std::time::Duration;

use p3_proto::v1;
use p3_store::records::{MoveState, State};

use crate::error::summarise;
use crate::execute::{Attempt, fan_out};
use crate::link::{Fault, Link};
use crate::plan::{Tally, objection};
use crate::{Canary, Connector, DeployError};

/// Canaries keep a timer of their own, so that they go back if the daemon dies while it watches
/// them. It runs this much longer than the watch.
const GRACE: Duration = Duration::from_secs(60);

fn tally(stats: &v1::Stats, wanted: impl Fn(&v1::ReleaseStats) -> bool) -> Tally {
    stats.releases.iter().find(|release| wanted(release)).map_or_else(Tally::default, |release| {
        let bad = release
            .truncated
            .saturating_add(release.malformed)
            .saturating_add(release.beyond_window)
            .saturating_add(release.rejected);
        Tally { all: release.ok.saturating_add(bad), bad }
    })
}

impl<C: Connector> Attempt<'_, C> {
    /// Goes on from a rollout that is staged everywhere. An error means that nothing was decided.
    pub async fn with_canaries(
        &self,
        canary: &Canary,
        confirm_within: Option<Duration>,
    ) -> Result<(), DeployError> {
        let (first, rest): (Vec<_>, Vec<_>) =
            (0..self.steps.len()).partition(|&place| self.steps[place].movement.canary);
        let before = self.stats(&first).await;
        let deadline = self.fleet.now() + canary.watch + confirm_within.unwrap_or(GRACE);
        let mut rollout = self.open.snapshot();
        rollout.state = State::Canary;
        self.decide(rollout, &first, Some(deadline)).await?;

        let verdict = async {
            let seen = self.watch(canary, &first, before).await?;
            // What was staged may have expired during the watch.
            let faults = self.stage(&rest).await;
            if !faults.is_empty() {
                return Err(self.blame(&faults));
            }
            let mut rollout = self.open.snapshot();
            rollout.detail = format!("the canaries passed on {seen} packets");
            self.open.replace(rollout);
            self.for_all(confirm_within.map(|_| deadline)).await.map_err(|error| error.to_string())
        };
        if let Err(why) = verdict.await {
            self.fleet.undo_until_done(&self.open, self.turn, &why).await;
            self.abort().await;
        }
        Ok(())
    }

    async fn stats(&self, places: &[usize]) -> Vec<Result<v1::Stats, Fault>> {
        let links = places.iter().map(|&place| &self.turn.members[place].link);
        fan_out(links.map(|link| self.fleet.call(move || link.stats())).collect()).await
    }

    /// Gives the packets that the canaries saw, or why they fail.
    async fn watch(
        &self,
        canary: &Canary,
        places: &[usize],
        before: Vec<Result<v1::Stats, Fault>>,
    ) -> Result<u64, String> {
        let moves = self.open.snapshot().moves;
        let stuck = places
            .iter()
            .map(|&place| &moves[place])
            .filter(|movement| movement.state != MoveState::Active);
        let mut objections: Vec<_> =
            stuck.map(|movement| (&movement.device, movement.detail.clone())).collect();
        let mut seen = 0_u64;
        if objections.is_empty() {
            tokio::time::sleep(canary.watch).await;
            for ((&place, before), after) in places.iter().zip(before).zip(self.stats(places).await)
            {
                let id = moves[place].to.release.to_string();
                let judged =
                    before.and_then(|before| Ok((before, after?))).map(|(before, after)| {
                        let [old, now] = [&before, &after]
                            .map(|stats| tally(stats, |release| release.release == id));
                        // Counters start again when a device does.
                        let since = now.all.checked_sub(old.all).zip(now.bad.checked_sub(old.bad));
                        let watched = since.map_or(now, |(all, bad)| Tally { all, bad });
                        seen = seen.saturating_add(watched.all);
                        objection(canary, tally(&before, |release| release.active), watched)
                    });
                let found = judged
                    .unwrap_or_else(|fault| Some(format!("its counters cannot be read: {fault}")));
                objections.extend(found.map(|why| (&moves[place].device, why)));
            }
        }
        for (device, why) in &objections {
            self.fleet.progress(&self.open, device, |movement| {
                (movement.state, movement.detail) = (MoveState::Failed, why.clone())
            });
        }
        if objections.is_empty() {
            Ok(seen)
        } else {
            Err(summarise(
                objections.iter().map(|(device, why)| format!("the canary {device}: {why}")),
            ))
        }
    }
}
