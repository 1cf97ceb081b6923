//! A rollout from its request to its decision and its first commits.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, stream};
use p3_store::Change;
use p3_store::records::{Device, MoveState, RequestId, Rollout, State};
use p3_tables::{Release, ReleaseId};

use crate::conclude::Open;
use crate::error::summarise;
use crate::link::Fault;
use crate::member::{Member, Turn};
use crate::plan::{self, Step};
use crate::{Connector, DeployError, Event, Fleet, Request, lock};

/// Calls that one rollout has under way at once.
const FAN_OUT: usize = 256;

/// Runs `calls` side by side, and gives their results in order.
pub(crate) async fn fan_out<T: Send>(calls: Vec<impl Future<Output = T> + Send>) -> Vec<T> {
    let numbered: Vec<_> = calls
        .into_iter()
        .enumerate()
        .map(|(place, call)| call.map(move |result| (place, result)))
        .collect();
    let mut results: Vec<_> = stream::iter(numbered).buffer_unordered(FAN_OUT).collect().await;
    results.sort_unstable_by_key(|(place, _)| *place);
    results.into_iter().map(|(_, result)| result).collect()
}

/// A rollout that has its devices' turn and its plan. Members, steps and moves are in one order.
pub(crate) struct Attempt<'a, C: Connector> {
    pub fleet: &'a Arc<Fleet<C>>,
    pub turn: &'a Turn<C::Link>,
    pub steps: Vec<Step>,
    pub open: Arc<Open>,
    releases: BTreeMap<ReleaseId, Arc<Release>>,
}

impl<C: Connector> Fleet<C> {
    /// What `request` would do. Nothing is changed, and nothing is staged.
    pub async fn dry_run(&self, request: &Request) -> Result<Rollout, DeployError> {
        request.check()?;
        Ok(self.plan(request, &self.select(&request.devices)?).await?.0)
    }

    /// Carries `request` out, after any earlier rollouts that share a device with it. It returns
    /// once the rollout has ended or waits for confirmation, or patience has run out.
    pub async fn roll_out(self: &Arc<Self>, request: Request) -> Result<Rollout, DeployError> {
        request.check()?;
        let open = self.detached(self.clone().once(request)).await?;
        self.outcome(&open).await
    }

    /// The outcome of the rollout that has this request id, if one has been recorded.
    pub async fn replay(&self, id: &RequestId) -> Result<Option<Rollout>, DeployError> {
        match self.recorded_under(id)? {
            Some(open) => self.outcome(&open).await.map(Some),
            None => Ok(None),
        }
    }

    fn recorded_under(&self, id: &RequestId) -> Result<Option<Arc<Open>>, DeployError> {
        let Some(rollout) = self.ledger().requested(&id.id)? else { return Ok(None) };
        if rollout.request.as_ref() != Some(id) {
            return Err(DeployError::Exists(format!(
                "rollout {} has that request id, and asked for something else",
                rollout.generation
            )));
        }
        let open = lock(&self.open).get(&rollout.generation).cloned();
        // It may have ended between the two reads.
        let ended = || {
            Ok(Arc::new(Open::new(self.ledger().rollout(rollout.generation)?.unwrap_or(rollout))))
        };
        open.map_or_else(ended, Ok).map(Some)
    }

    async fn once(self: Arc<Self>, request: Request) -> Result<Arc<Open>, DeployError> {
        let mut _same_id = None;
        if let Some(id) = &request.id {
            let same_id = {
                let mut requests = lock(&self.requests);
                requests.retain(|_, in_use| Arc::strong_count(in_use) > 1);
                requests.entry(id.id.clone()).or_default().clone()
            };
            _same_id = Some(same_id.lock_owned().await);
            if let Some(first) = self.recorded_under(id)? {
                return Ok(first);
            }
        }
        let picked = self.select(&request.devices)?;
        let turn = Turn::take(picked.clone()).await;
        if let Some(gone) = picked.iter().find(|member| member.known().removed) {
            return Err(crate::fleet::unknown(&gone.name));
        }
        let outcome = self.execute(&request, &turn).await;
        drop(turn);
        picked
            .iter()
            .filter(|member| self.wants_keeper(member))
            .for_each(|member| member.wake.notify_one());
        outcome
    }

    async fn plan(
        &self,
        request: &Request,
        members: &[Arc<Member<C::Link>>],
    ) -> Result<(Rollout, Vec<Step>), DeployError> {
        if request.if_running.is_some() {
            fan_out(members.iter().map(|member| self.probe(member)).collect()).await;
        }
        let steps = plan::plan(request, members.iter().map(|member| member.subject()).collect())?;
        let moves = steps.iter().map(|step| step.movement.clone()).collect();
        let mut rollout =
            Rollout::new(request.intent.kind(), request.actor.clone(), self.now(), moves);
        rollout.request.clone_from(&request.id);
        Ok((rollout, steps))
    }

    /// Takes a rollout as far as its first round of commits, or to its failure.
    pub(crate) async fn execute(
        self: &Arc<Self>,
        request: &Request,
        turn: &Turn<C::Link>,
    ) -> Result<Arc<Open>, DeployError> {
        turn.begin_calls();
        let (rollout, steps) = self.plan(request, &turn.members).await?;
        let mut releases = BTreeMap::new();
        for id in steps.iter().map(|step| step.movement.to.release) {
            releases.insert(
                id,
                releases.get(&id).cloned().map_or_else(|| self.ledger().release(id), Ok)?,
            );
        }
        let attempt =
            Attempt { fleet: self, turn, steps, open: Arc::new(Open::new(rollout)), releases };
        let everyone: Vec<usize> = (0..turn.members.len()).collect();
        let faults = attempt.stage_under_new_generation(&everyone).await;
        if !faults.is_empty() {
            attempt.fail(request, &faults).await;
            return Ok(attempt.open);
        }
        let decided = match &request.canary {
            Some(canary) => attempt.with_canaries(canary, request.confirm_within).await,
            None => attempt.for_all(request.confirm_within.map(|time| self.now() + time)).await,
        };
        if let Err(error) = decided {
            attempt.abort().await;
            self.emit(Event::Rollout(&attempt.open.ended(
                State::Failed,
                error.to_string(),
                self.now(),
            )));
            return Err(error);
        }
        Ok(attempt.open)
    }

    /// Writes `rollout` and the devices' new records in one transaction, then takes them in.
    pub(crate) async fn decide(
        self: &Arc<Self>,
        rollouts: Vec<(&Arc<Open>, Rollout)>,
        records: Vec<(&Arc<Member<C::Link>>, Device)>,
    ) -> Result<(), DeployError> {
        let mut change = Change::default();
        for (_, rollout) in &rollouts {
            change.rollout(rollout);
        }
        for (member, record) in &records {
            change.device(&member.name, Some(member.known().revision), Some(record));
        }
        let revision = self.ledger().apply(change).await?;
        records.into_iter().for_each(|(member, record)| self.recorded(member, revision, record));
        rollouts.into_iter().for_each(|(open, rollout)| self.advance(open, rollout));
        Ok(())
    }

    /// One round of commits. A device that it misses is left to its keeper.
    pub(crate) async fn commit_all(
        &self,
        open: &Open,
        members: Vec<&Arc<Member<C::Link>>>,
        staged: bool,
    ) {
        let commit = async |member: &Member<C::Link>| {
            if let Err(fault) = self.drive(member, staged).await {
                self.progress(open, &member.name, |movement| movement.detail = fault.to_string());
            }
        };
        fan_out(members.into_iter().map(|member| commit(member)).collect()).await;
    }
}

impl<C: Connector> Attempt<'_, C> {
    /// Stages on the devices at `places`, and gives those that failed.
    pub async fn stage(&self, places: &[usize]) -> Vec<(usize, Fault)> {
        let generation = self.open.generation();
        let stage = async |place: usize| {
            let (member, to) = (&self.turn.members[place], &self.steps[place].movement.to);
            let staged =
                self.fleet.stage(member, generation, &to.spec, &self.releases[&to.release]).await;
            self.fleet.progress(&self.open, &member.name, |movement| {
                (movement.state, movement.detail) = match &staged {
                    Ok(()) => (MoveState::Staged, String::new()),
                    Err(fault) => (MoveState::Failed, fault.to_string()),
                };
            });
            Some((place, staged.err()?))
        };
        fan_out(places.iter().map(|&place| stage(place)).collect())
            .await
            .into_iter()
            .flatten()
            .collect()
    }

    async fn stage_under_new_generation(&self, places: &[usize]) -> Vec<(usize, Fault)> {
        let number = || {
            let mut rollout = self.open.snapshot();
            rollout.generation = self.fleet.next_generation();
            self.fleet.emit(Event::Rollout(&rollout));
            self.open.replace(rollout);
        };
        number();
        let faults = self.stage(places).await;
        if faults.is_empty() || !faults.iter().all(|(_, fault)| matches!(fault, Fault::Stale(_))) {
            return faults;
        }
        // The ledger is behind these devices: it was restored, or they were taken over.
        fan_out(
            faults.iter().map(|(place, _)| self.fleet.probe(&self.turn.members[*place])).collect(),
        )
        .await;
        number();
        self.stage(places).await
    }

    /// Tells each device that has only staged this rollout to drop it.
    pub async fn abort(&self) {
        let Rollout { generation, moves, .. } = self.open.snapshot();
        let staged = self
            .turn
            .members
            .iter()
            .zip(moves)
            .filter(|(_, movement)| movement.state == MoveState::Staged);
        fan_out(staged.map(|(member, _)| self.fleet.abort(member, generation)).collect()).await;
    }

    pub fn blame(&self, faults: &[(usize, Fault)]) -> String {
        summarise(
            faults
                .iter()
                .map(|(place, fault)| format!("{}: {fault}", self.turn.members[*place].name)),
        )
    }

    async fn fail(&self, request: &Request, faults: &[(usize, Fault)]) {
        self.abort().await;
        let rollout = self.open.ended(State::Failed, self.blame(faults), self.fleet.now());
        // A keeper tries an unreachable device again and again, which would flood the history.
        let retried = request.unasked && !matches!(faults[0].1, Fault::Refused(_));
        if !retried {
            let mut change = Change::default();
            change.rollout(&rollout);
            if let Err(error) = self.fleet.ledger().apply(change).await {
                tracing::warn!(%error, "a failed rollout is missing from the history");
            }
        }
        self.fleet.advance(&self.open, rollout);
    }

    /// Decides for the devices at `places`, and makes the first round of commits on them.
    pub async fn decide(
        &self,
        rollout: Rollout,
        places: &[usize],
        confirm_by: Option<std::time::SystemTime>,
    ) -> Result<(), DeployError> {
        let record = |&place: &usize| {
            (&self.turn.members[place], self.steps[place].decided(rollout.generation, confirm_by))
        };
        let records: Vec<_> = places.iter().map(record).collect();
        let members = records.iter().map(|(member, _)| *member).collect();
        self.fleet.decide(vec![(&self.open, rollout)], records).await?;
        self.fleet.commit_all(&self.open, members, true).await;
        Ok(())
    }

    /// Decides for every device.
    pub async fn for_all(
        &self,
        confirm_by: Option<std::time::SystemTime>,
    ) -> Result<(), DeployError> {
        let mut rollout = self.open.snapshot();
        (rollout.state, rollout.confirm_by) = (State::Committing, confirm_by);
        // Canaries have yet to hear that their timers are off.
        rollout.moves.iter_mut().for_each(|movement| movement.state = MoveState::Staged);
        self.decide(rollout, &(0..self.steps.len()).collect::<Vec<_>>(), confirm_by).await
    }
}
