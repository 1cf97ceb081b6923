//! Takes callers' requests to rollouts: begins one, finds one again, confirms one or aborts one.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use p3_store::records::{Generation, RequestId, Rollout, State};

use super::{Fleet, Members, unknown};
use crate::error::summarise;
use crate::executor::Executor;
use crate::machine::{Machine, Policy};
use crate::plan::{self, Interrupted};
use crate::run::Run;
use crate::turns::{Priority, Turn};
use crate::{Connector, DeployError, FAN_OUT, Intent, Request, lock};

impl<C: Connector> Fleet<C> {
    /// The rollouts that are running, the oldest first. The daemon's own are left out until they are
    /// decided, as it tries those again and again.
    pub fn unfinished(&self) -> Vec<Rollout> {
        let shown = |run: Arc<Run>| {
            let machine = run.machine();
            let state = machine.rollout().state;
            let is_a_try = machine.policy().unasked && state == State::Planned;
            (!state.is_final() && !is_a_try).then(|| machine.rollout().clone())
        };
        self.context.runs().into_iter().filter_map(shown).collect()
    }

    /// What `request` would do. Nothing is changed, and nothing is staged.
    pub async fn preview(&self, request: &Request) -> Result<Rollout, DeployError> {
        request.check()?;
        let (members, mut interrupted) = (self.select(&request.devices)?, Interrupted::default());
        for (run, devices) in self.in_the_way(request, &members) {
            if !run.machine().policy().dry_run {
                interrupted.rollouts.insert(run.generation());
                interrupted.devices.extend(devices);
            }
        }
        Ok(self.plan(request, &members, &interrupted).await?.0)
    }

    /// Carries `request` out, after any earlier rollouts that share a device with it. It returns
    /// once the rollout has ended or waits for confirmation, or patience has run out.
    pub async fn roll_out(self: &Arc<Self>, request: Request) -> Result<Rollout, DeployError> {
        request.check()?;
        if request.dry_run && request.shadow.is_none() {
            return self.preview(&request).await;
        }
        let fleet = self.clone();
        let run = self.detached(async move {
            let run = fleet.begin_once(request).await?;
            // Until then it counts against the limit of rollouts.
            run.until_turn_is_over().await;
            Ok(run)
        });
        self.outcome(&*run.await?).await
    }

    /// The outcome of the rollout that has this request id, if there is one.
    pub async fn replay(&self, id: &RequestId) -> Result<Option<Rollout>, DeployError> {
        match self.requested(id)? {
            Some(run) => self.outcome(&run).await.map(Some),
            None => Ok(None),
        }
    }

    /// Keeps a rollout that waits for confirmation. With no `generation`, it is the only one.
    pub async fn confirm(
        &self,
        generation: Option<Generation>,
        actor: String,
    ) -> Result<Rollout, DeployError> {
        let run = self.waiting(generation)?;
        run.confirm(actor).await?;
        self.outcome(&run).await
    }

    /// As [`abort`](Self::abort), but with no `generation` it is the only rollout that waits for
    /// confirmation.
    pub async fn reject(
        &self,
        generation: Option<Generation>,
        actor: String,
    ) -> Result<Rollout, DeployError> {
        let why = format!("{actor} rejected it");
        self.stop_run(&*self.waiting(generation)?, actor, why).await
    }

    /// Stops a running rollout. With no `generation`, it is the only one. Gives the rollout that sends
    /// its devices back, or the stopped one if that had moved none.
    pub async fn abort(
        &self,
        generation: Option<Generation>,
        actor: String,
    ) -> Result<Rollout, DeployError> {
        let run = self.find(generation, "are running", Machine::can_be_aborted)?;
        let run = run.ok_or_else(|| DeployError::Precondition("no rollout is running".into()))?;
        let why = format!("{actor} aborted it");
        self.stop_run(&run, actor, why).await
    }

    async fn stop_run(
        &self,
        run: &Run,
        actor: String,
        why: String,
    ) -> Result<Rollout, DeployError> {
        run.abort(actor, why).await?;
        let stopped = match run.undone_by.get() {
            Some(_) => run.snapshot(),
            None => self.outcome(run).await?,
        };
        match run.undone_by.get() {
            Some(revert) => self.outcome(revert).await,
            None if stopped.state.is_final() => Ok(stopped),
            None => Err(DeployError::Unreachable(format!(
                "rollout {} is stopped, but the ledger will not take its undoing; the daemon keeps at it",
                stopped.generation
            ))),
        }
    }

    async fn outcome(&self, run: &Run) -> Result<Rollout, DeployError> {
        let outcome = run.outcome(self.context.settings.patience);
        self.context
            .settings
            .stop
            .run_until_cancelled(outcome)
            .await
            .unwrap_or(Err(DeployError::Stopping))
    }

    /// The rollout with this number, or else the only running one that `picks` holds for.
    fn find(
        &self,
        generation: Option<Generation>,
        verb: &str,
        picks: fn(&Machine) -> bool,
    ) -> Result<Option<Arc<Run>>, DeployError> {
        let mut runs = self.context.runs();
        if let Some(generation) = generation {
            if let Some(run) = runs.into_iter().find(|run| run.generation() == generation) {
                return Ok(Some(run));
            }
            let unknown = || DeployError::NotFound(format!("there is no rollout {generation}"));
            return Ok(Some(Run::past(
                self.context.ledger.rollout(generation)?.ok_or_else(unknown)?,
            )));
        }
        runs.retain(|run| picks(&run.machine()));
        if runs.len() > 1 {
            let numbers = summarise(runs.iter().map(|run| run.generation().to_string()));
            let several = format!("several rollouts {verb}; name one of: {numbers}");
            return Err(DeployError::Precondition(several));
        }
        Ok(runs.pop())
    }

    /// The rollout with this number, or else the only one that waits, or will wait, for confirmation.
    fn waiting(&self, generation: Option<Generation>) -> Result<Arc<Run>, DeployError> {
        let waits = |machine: &Machine| {
            let Policy { confirm_within, .. } = machine.policy();
            let Rollout { confirm_by, state, .. } = machine.rollout();
            let will_wait = confirm_within.is_some() && *state == State::Planned;
            !machine.is_over() && (confirm_by.is_some() || will_wait || *state == State::Canary)
        };
        if let Some(run) = self.find(generation, "wait for confirmation", waits)? {
            return Ok(run);
        }
        // Whoever comes too late must not take the refusal to mean that all is well.
        let asked_for =
            |rollout: &Rollout| rollout.actor != crate::ACTOR && rollout.undoes.is_none();
        let last = self.context.ledger.rollouts(None, 1, asked_for)?.pop();
        let undone = last.filter(|last| last.state == State::Reverted);
        let late =
            undone.map(|it| format!("; rollout {} was undone: {}", it.generation, it.detail));
        let late = late.unwrap_or_default();
        Err(DeployError::Precondition(format!("no rollout waits for confirmation{late}")))
    }

    fn requested(&self, id: &RequestId) -> Result<Option<Arc<Run>>, DeployError> {
        let has_id = |run: &Arc<Run>| {
            run.machine().rollout().request.as_ref().is_some_and(|request| request.id == id.id)
        };
        // A rollout is in the ledger before it stops running, so in this order none is missed.
        let run = match self.context.runs().into_iter().find(has_id) {
            Some(run) => run,
            None => match self.context.ledger.requested(&id.id)? {
                Some(rollout) => Run::past(rollout),
                None => return Ok(None),
            },
        };
        if run.machine().rollout().request.as_ref() == Some(id) {
            return Ok(Some(run));
        }
        Err(DeployError::Exists(format!(
            "rollout {} has that request id, and asked for something else",
            run.generation()
        )))
    }

    /// Begins `request`, unless a rollout has its id already.
    async fn begin_once(&self, mut request: Request) -> Result<Arc<Run>, DeployError> {
        let mut _same_id = None;
        if let Some(id) = &request.id {
            let same_id = {
                let mut requests = lock(&self.requests);
                requests.retain(|_, in_use| Arc::strong_count(in_use) > 1);
                requests.entry(id.id.clone()).or_default().clone()
            };
            _same_id = Some(same_id.lock_owned().await);
            if let Some(first) = self.requested(id)? {
                return Ok(first);
            }
        }
        let members = self.select(&request.devices)?;
        if !self.in_the_way(&request, &members).is_empty() {
            // A rollback that would be refused aborts nothing. Its condition is about the present.
            self.preview(&request).await?;
            request.if_running = None;
        }
        let (turn, interrupted) = self.clear_the_way(&request, &members).await?;
        if let Some(gone) = members.iter().find(|member| member.known().removed) {
            return Err(unknown(&gone.name));
        }
        let plan = self.plan(&request, &members, &interrupted).await?;
        Executor::begin(&self.context, plan, &members, turn)
    }

    /// The rollouts that `request` must abort, the newest first, each with its devices in `members`.
    fn in_the_way(&self, request: &Request, members: &Members<C>) -> Vec<(Arc<Run>, Vec<String>)> {
        if !matches!(request.intent, Intent::Rollback | Intent::RollbackTo(_)) {
            return Vec::new();
        }
        let targets: Vec<_> = members.iter().map(|it| (&it.name, it.generation())).collect();
        let with_devices = |run: Arc<Run>| {
            let machine = run.machine();
            let rollout = machine.rollout();
            let is_its = |(name, target): &&(&String, Option<Generation>)| {
                *target <= Some(rollout.generation) && rollout.place_of(name).is_some()
            };
            let devices: Vec<_> = targets.iter().filter(is_its).map(|it| it.0.clone()).collect();
            let yields = machine.yields_to_rollback() && machine.refusal_to_abort().is_none();
            (yields && !devices.is_empty()).then(|| (run.clone(), devices))
        };
        self.context.runs().into_iter().rev().filter_map(with_devices).collect()
    }

    /// Waits for the turn of `members`. A rollback does not wait for a rollout, but aborts it.
    async fn clear_the_way(
        &self,
        request: &Request,
        members: &Members<C>,
    ) -> Result<(Turn, Interrupted), DeployError> {
        let names: Vec<_> = members.iter().map(|member| member.name.clone()).collect();
        let (mut interrupted, mut tried) = (Interrupted::default(), BTreeSet::new());
        if request.dry_run || !matches!(request.intent, Intent::Rollback | Intent::RollbackTo(_)) {
            return Ok((self.context.turns.take(names, Priority::Ordinary).await, interrupted));
        }
        loop {
            let another_began = self.context.rollout_began.notified();
            for (run, devices) in self.in_the_way(request, members) {
                let (generation, actor) = (run.generation(), request.actor.clone());
                if !tried.insert(generation) {
                    continue;
                }
                let why = format!("{actor} rolled one of its devices back");
                match run.abort(actor, why).await {
                    // It may have ended first.
                    Ok(()) | Err(DeployError::Precondition(_)) => {}
                    Err(error) => return Err(error),
                }
                // If it stands after all, or was a dry run, there has been no step back.
                if run.machine().is_given_up() {
                    interrupted.rollouts.insert(generation);
                    interrupted.devices.extend(devices);
                }
            }
            tokio::select! {
                biased;
                () = another_began => {}
                turn = self.context.turns.take(names.clone(), Priority::Urgent) => {
                    return Ok((turn, interrupted));
                }
            }
        }
    }

    async fn plan(
        &self,
        request: &Request,
        members: &Members<C>,
        interrupted: &Interrupted,
    ) -> Result<(Rollout, Policy), DeployError> {
        if request.if_running.is_some() || request.dry_run {
            let probes = stream::iter(members.clone());
            probes
                .for_each_concurrent(FAN_OUT, |member| async move { _ = member.probe().await })
                .await;
        }
        let devices: Vec<_> = members.iter().map(|member| member.view()).collect();
        plan::plan(request, &devices, interrupted, self.context.now())
    }
}
