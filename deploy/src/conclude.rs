//! A decided rollout, up to its end: devices arrive, and it succeeds, is confirmed or is undone.

use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use p3_store::records::{Generation, Kind, Move, MoveState, Rollout, State};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::keeper::{ACTOR, Backoff};
use crate::member::Turn;
use crate::{Connector, DeployError, Event, Fleet, lock, plan};

/// A rollout in memory. Its moves' progress is ahead of the ledger's; its state never is.
pub(crate) struct Open {
    progress: Mutex<Progress>,
    /// Signals a new state, or the last device's arrival.
    changed: Notify,
    /// Held from reading the state to writing the next. It is taken after any [`Turn`].
    deciding: tokio::sync::Mutex<()>,
}

struct Progress {
    rollout: Rollout,
    /// The moves that are neither active nor superseded.
    awaited: usize,
    first_swap: Option<Instant>,
}

fn is_awaited(movement: &Move) -> bool {
    !matches!(movement.state, MoveState::Active | MoveState::Superseded)
}

impl Open {
    pub fn new(rollout: Rollout) -> Self {
        let awaited = rollout.moves.iter().filter(|movement| is_awaited(movement)).count();
        let progress = Mutex::new(Progress { rollout, awaited, first_swap: None });
        Self { progress, changed: Notify::new(), deciding: tokio::sync::Mutex::default() }
    }

    pub fn snapshot(&self) -> Rollout {
        lock(&self.progress).rollout.clone()
    }

    pub fn generation(&self) -> Generation {
        lock(&self.progress).rollout.generation
    }

    pub fn state(&self) -> State {
        lock(&self.progress).rollout.state
    }

    pub fn replace(&self, rollout: Rollout) {
        let mut progress = lock(&self.progress);
        progress.awaited = rollout.moves.iter().filter(|movement| is_awaited(movement)).count();
        progress.rollout = rollout;
    }

    /// The record as it would be in the final `state`.
    pub fn ended(&self, state: State, detail: String, now: SystemTime) -> Rollout {
        let mut rollout = self.snapshot();
        (rollout.state, rollout.detail, rollout.finished, rollout.confirm_by) =
            (state, detail, Some(now), None);
        rollout
    }
}

impl<C: Connector> Fleet<C> {
    /// The rollouts that are decided and not finished, the oldest first.
    pub fn unfinished(&self) -> Vec<Rollout> {
        lock(&self.open).values().map(|open| open.snapshot()).collect()
    }

    /// Takes up a rollout that the last run left unfinished.
    pub(crate) fn resume(self: &Arc<Self>, mut rollout: Rollout) {
        for movement in rollout.moves.iter_mut().filter(|_| rollout.state == State::Committing) {
            if self
                .member(&movement.device)
                .map_or(true, |member| member.known().generation() != Some(rollout.generation))
            {
                movement.state = MoveState::Superseded;
            }
        }
        let (fleet, open) = (self.clone(), Arc::new(Open::new(rollout.clone())));
        self.advance(&open, rollout);
        if open.state() == State::Canary {
            self.spawn(async move {
                let turn = fleet.turn_for(&open).await;
                fleet
                    .undo_until_done(
                        &open,
                        &turn,
                        "the daemon stopped before the canaries were judged",
                    )
                    .await;
            });
        }
    }

    /// Takes in a state that the ledger now holds.
    pub(crate) fn advance(self: &Arc<Self>, open: &Arc<Open>, rollout: Rollout) {
        self.emit(Event::Rollout(&rollout));
        let (generation, ended) = (rollout.generation, rollout.state.is_final());
        open.replace(rollout);
        if ended {
            lock(&self.open).remove(&generation);
        } else if lock(&self.open).insert(generation, open.clone()).is_none() {
            self.spawn(self.clone().supervise(open.clone()));
        }
        open.changed.notify_waiters();
    }

    /// Changes one device's move.
    pub(crate) fn progress(&self, open: &Open, device: &str, change: impl FnOnce(&mut Move)) {
        let mut guard = lock(&open.progress);
        let Progress { rollout, awaited, first_swap } = &mut *guard;
        let Ok(place) =
            rollout.moves.binary_search_by(|movement| movement.device.as_str().cmp(device))
        else {
            return;
        };
        let before = rollout.moves[place].clone();
        change(&mut rollout.moves[place]);
        let after = &rollout.moves[place];
        if *after == before {
            return;
        }
        *awaited = *awaited + usize::from(is_awaited(after)) - usize::from(is_awaited(&before));
        if after.state == MoveState::Active && before.state == MoveState::Staged {
            rollout.spread = Some(first_swap.get_or_insert_with(Instant::now).elapsed());
        }
        self.emit(Event::Progress(rollout, &rollout.moves[place]));
        if *awaited == 0 {
            open.changed.notify_waiters();
        }
    }

    fn settle(&self, generation: Generation, device: &str, state: MoveState) {
        let Some(open) = lock(&self.open).get(&generation).cloned() else { return };
        self.progress(&open, device, |movement| {
            if is_awaited(movement) && movement.state != MoveState::Failed {
                (movement.state, movement.detail) = (state, String::new());
            }
        });
    }

    pub(crate) fn arrived(&self, generation: Generation, device: &str) {
        self.settle(generation, device, MoveState::Active);
    }

    pub(crate) fn superseded(&self, generation: Generation, device: &str) {
        self.settle(generation, device, MoveState::Superseded);
    }

    /// Whether a rollout still waits for `device` to arrive.
    pub(crate) fn awaits(&self, generation: Generation, device: &str) -> bool {
        lock(&self.open).get(&generation).is_some_and(|open| {
            let moves = &lock(&open.progress).rollout.moves;
            moves
                .binary_search_by(|movement| movement.device.as_str().cmp(device))
                .is_ok_and(|place| is_awaited(&moves[place]))
        })
    }

    /// Waits until the rollout has ended or waits for confirmation, or patience runs out.
    pub(crate) async fn outcome(&self, open: &Open) -> Result<Rollout, DeployError> {
        loop {
            let changed = open.changed.notified();
            let state = open.state();
            let waiting = matches!(state, State::Committing | State::Canary);
            if !waiting
                || tokio::time::timeout(self.settings().patience, changed).await.is_err()
                    && state == State::Committing
            {
                return Ok(open.snapshot());
            }
        }
    }

    /// Records each state that a rollout reaches by itself, until it ends.
    async fn supervise(self: Arc<Self>, open: Arc<Open>) {
        let mut backoff = Backoff::default();
        loop {
            let changed = open.changed.notified();
            let (state, confirm_by, awaited) = {
                let progress = lock(&open.progress);
                (progress.rollout.state, progress.rollout.confirm_by, progress.awaited)
            };
            let stepped = match confirm_by.map(|deadline| self.until(deadline)) {
                _ if state.is_final() => return,
                Some(left) if left.is_zero() => {
                    let turn = self.turn_for(&open).await;
                    self.undo(&open, &turn, ACTOR, "it was not confirmed in time").await.map(drop)
                }
                _ if state == State::Committing && awaited == 0 => self.all_arrived(&open).await,
                Some(left) => {
                    let _ = tokio::time::timeout(left, changed).await;
                    continue;
                }
                None => {
                    changed.await;
                    continue;
                }
            };
            if let Err(error) = stepped {
                tracing::warn!(generation = open.generation().0, %error, "cannot record a rollout's next state; will try again");
                tokio::time::sleep(backoff.next(&self)).await;
            }
        }
    }

    async fn all_arrived(self: &Arc<Self>, open: &Arc<Open>) -> Result<(), DeployError> {
        let _deciding = open.deciding.lock().await;
        let mut rollout = open.snapshot();
        if rollout.state != State::Committing || rollout.moves.iter().any(is_awaited) {
            return Ok(());
        }
        match rollout.confirm_by {
            Some(_) => rollout.state = State::Unconfirmed,
            None => (rollout.state, rollout.finished) = (State::Succeeded, Some(self.now())),
        }
        self.decide(vec![(open, rollout)], Vec::new()).await
    }

    /// The turn of the devices whose target `open` decided.
    async fn turn_for(&self, open: &Open) -> Turn<C::Link> {
        let Rollout { generation, moves, .. } = open.snapshot();
        let members = moves.iter().filter_map(|movement| self.member(&movement.device).ok());
        Turn::take(
            members.filter(|member| member.known().generation() == Some(generation)).collect(),
        )
        .await
    }

    /// Decides to send a rollout's devices back, and makes the first round of commits. Gives the
    /// rollout that does so, or `None` if this one is past undoing.
    async fn undo(
        self: &Arc<Self>,
        open: &Arc<Open>,
        turn: &Turn<C::Link>,
        actor: &str,
        why: &str,
    ) -> Result<Option<Arc<Open>>, DeployError> {
        let deciding = open.deciding.lock().await;
        let undone = open.snapshot();
        if undone.state != State::Canary && undone.confirm_by.is_none() {
            return Ok(None);
        }
        turn.begin_calls();
        let generation = self.next_generation();
        let (mut records, mut moves) = (Vec::new(), Vec::new());
        for member in turn
            .members
            .iter()
            .filter(|member| member.known().generation() == Some(undone.generation))
        {
            let before = member.known().record.clone();
            let Some(after) = plan::undone(&before, generation) else { continue };
            let from = before.target.map(|target| target.version.release);
            moves.extend(
                after
                    .target
                    .iter()
                    .map(|target| Move::new(member.name.clone(), from, target.version.clone())),
            );
            records.push((member, after));
        }
        moves.iter_mut().for_each(|movement| movement.state = MoveState::Staged);
        let mut revert = Rollout::new(Kind::Revert, actor.to_owned(), self.now(), moves);
        (revert.generation, revert.state, revert.detail) =
            (generation, State::Committing, format!("undoes rollout {}", undone.generation));
        let reverting = Arc::new(Open::new(revert.clone()));
        let members: Vec<_> = records.iter().map(|(member, _)| *member).collect();
        self.decide(
            vec![
                (&reverting, revert),
                (open, open.ended(State::Reverted, why.to_owned(), self.now())),
            ],
            records,
        )
        .await?;
        drop(deciding);
        self.commit_all(&reverting, members, false).await;
        Ok(Some(reverting))
    }

    /// As [`undo`](Self::undo), trying until the ledger takes it.
    pub(crate) async fn undo_until_done(
        self: &Arc<Self>,
        open: &Arc<Open>,
        turn: &Turn<C::Link>,
        why: &str,
    ) {
        let mut backoff = Backoff::default();
        while let Err(error) = self.undo(open, turn, ACTOR, why).await {
            tracing::warn!(generation = open.generation().0, %error, "cannot record that a rollout is undone; will try again");
            tokio::time::sleep(backoff.next(self)).await;
        }
    }

    /// Keeps a rollout that waits for confirmation, or with `reject` undoes it now. With no
    /// `generation`, it is the only one that waits. Gives it, or the rollout that undoes it.
    pub async fn confirm(
        self: &Arc<Self>,
        generation: Option<Generation>,
        reject: bool,
        actor: String,
    ) -> Result<Rollout, DeployError> {
        let mut waiting: Vec<_> = lock(&self.open).values().cloned().collect();
        waiting.retain(|open| {
            generation
                .map_or(open.snapshot().confirm_by.is_some(), |wanted| open.generation() == wanted)
        });
        let open = match (waiting.as_slice(), generation) {
            ([only], _) => only.clone(),
            ([], Some(generation)) => {
                let unknown = || DeployError::NotFound(format!("there is no rollout {generation}"));
                Arc::new(Open::new(self.ledger().rollout(generation)?.ok_or_else(unknown)?))
            }
            ([], None) => {
                return Err(DeployError::Precondition(
                    "no rollout waits for confirmation".to_owned(),
                ));
            }
            (several, _) => {
                let numbers = crate::error::summarise(
                    several.iter().map(|open| open.generation().to_string()),
                );
                return Err(DeployError::Precondition(format!(
                    "several rollouts wait for confirmation; name one of: {numbers}"
                )));
            }
        };
        let fleet = self.clone();
        let open = self.detached(async move {
            let turn = fleet.turn_for(&open).await;
            if !reject {
                return fleet.keep_rollout(&open, &turn, &actor).await.map(|()| open);
            }
            let undoing = fleet.undo(&open, &turn, &actor, &format!("{actor} rejected it")).await?;
            undoing.ok_or_else(|| {
                DeployError::Precondition(format!(
                    "rollout {} does not wait for confirmation",
                    open.generation()
                ))
            })
        });
        self.outcome(&*open.await?).await
    }

    async fn keep_rollout(
        self: &Arc<Self>,
        open: &Arc<Open>,
        turn: &Turn<C::Link>,
        actor: &str,
    ) -> Result<(), DeployError> {
        let deciding = open.deciding.lock().await;
        let mut rollout = open.snapshot();
        let refuse = |why: &str| {
            Err(DeployError::Precondition(format!(
                "rollout {} cannot be confirmed: {why}",
                rollout.generation
            )))
        };
        match (rollout.state, rollout.confirm_by) {
            // It is confirmed already, or never needed to be.
            (State::Succeeded | State::Committing, None) => return Ok(()),
            (State::Unconfirmed, Some(deadline)) if !self.until(deadline).is_zero() => {}
            (State::Unconfirmed, _) => return refuse("its time is up"),
            (State::Failed | State::Reverted, _) => {
                return refuse(&format!("it is over: {}", rollout.detail));
            }
            _ => return refuse("not every device runs it yet"),
        }
        turn.begin_calls();
        (rollout.state, rollout.confirm_by, rollout.detail) =
            (State::Committing, None, format!("{actor} confirmed it"));
        for movement in &mut rollout.moves {
            let present =
                turn.members.binary_search_by(|member| member.name.cmp(&movement.device)).is_ok();
            movement.state = if present { MoveState::Pending } else { MoveState::Superseded };
        }
        let records = turn
            .members
            .iter()
            .map(|member| (member, plan::confirmed(&member.known().record)))
            .collect();
        self.decide(vec![(open, rollout)], records).await?;
        drop(deciding);
        self.commit_all(open, turn.members.iter().collect(), true).await;
        Ok(())
    }
}
