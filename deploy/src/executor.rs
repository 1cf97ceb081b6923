//! The task around one rollout's state machine. It carries out the machine's effects, and feeds it
//! their results. It makes no choice of its own.
//!
//! Calls to devices run side by side, and the machine hears of each as it ends, so an abort never
//! waits for a device. A write to the ledger is awaited before any other input is taken.

use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::OptionFuture;
use futures_util::stream::{self, BoxStream, SelectAll, StreamExt};
use p3_store::records::{Generation, Rollout, State};
use p3_store::{Change, StoreError};
use p3_tables::{Release, ReleaseId};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::Sleep;

use crate::context::Context;
use crate::link::Link;
use crate::machine::{Effect, Input, Machine, Place, Policy};
use crate::member::Member;
use crate::run::{Message, Run};
use crate::turns::{Priority, Turn};
use crate::{DeployError, Event, FAN_OUT, canary, lock, plan};

pub(crate) struct Executor<L> {
    context: Arc<Context>,
    run: Arc<Run>,
    /// One for each move. `None` if the device was removed before the daemon last started.
    members: Vec<Option<Arc<Member<L>>>>,
    /// What is to be staged.
    releases: BTreeMap<ReleaseId, Arc<Release>>,
    turn: Option<Turn>,
    calls: SelectAll<BoxStream<'static, Input>>,
    timer: Option<Pin<Box<Sleep>>>,
}

impl<L: Link> Executor<L> {
    /// Numbers a planned rollout, and starts it on `members`, whose turn it has.
    pub fn begin(
        context: &Arc<Context>,
        (mut rollout, policy): (Rollout, Policy),
        members: &[Arc<Member<L>>],
        turn: Turn,
    ) -> Result<Arc<Run>, DeployError> {
        let mut releases = BTreeMap::new();
        for id in rollout.moves.iter().map(|movement| movement.to.release) {
            if let std::collections::btree_map::Entry::Vacant(slot) = releases.entry(id) {
                slot.insert(context.ledger.release(id)?);
            }
        }
        rollout.generation = context.next_generation();
        let members = members.iter().cloned().map(Some).collect();
        Ok(Self::start(context, Machine::new(rollout, policy), members, releases, Some(turn)))
    }

    /// Takes up a rollout that the last run of the daemon left unfinished.
    pub fn resume(context: &Arc<Context>, rollout: Rollout, members: Vec<Option<Arc<Member<L>>>>) {
        let generation = Some(rollout.generation);
        let was_for_all = rollout.state != State::Canary;
        let machine = Machine::new(rollout, Policy::default());
        let run = Self::start(context, machine, members.clone(), BTreeMap::new(), None);
        for (place, member) in members.iter().enumerate().filter(|_| was_for_all) {
            match member {
                None => run.tell(Input::Removed(place)),
                Some(member) if member.generation() != generation => {
                    run.tell(Input::Superseded(place));
                }
                Some(member) => member.expect_arrival(),
            }
        }
    }

    fn start(
        context: &Arc<Context>,
        machine: Machine,
        members: Vec<Option<Arc<Member<L>>>>,
        releases: BTreeMap<ReleaseId, Arc<Release>>,
        turn: Option<Turn>,
    ) -> Arc<Run> {
        let (run, inbox) = Run::new(machine);
        run.turn_is_over.store(turn.is_none(), Ordering::Release);
        lock(&context.running).insert(run.generation(), run.clone());
        context.rollout_began.notify_waiters();
        let first = if turn.is_some() { Input::Began } else { Input::Resumed };
        let (calls, timer) = Default::default();
        let executor = Self {
            context: context.clone(),
            run: run.clone(),
            members,
            releases,
            turn,
            calls,
            timer,
        };
        context.spawn(executor.work(first, inbox));
        run
    }

    async fn work(mut self, first: Input, mut inbox: UnboundedReceiver<Message>) {
        let _ = self.take(first).await;
        while !self.run.machine().is_over() {
            let (input, reply) = tokio::select! {
                biased;
                Some(message) = inbox.recv() => message,
                Some(input) = self.calls.next() => (input, None),
                Some(()) = OptionFuture::from(self.timer.as_mut()) => {
                    self.timer = None;
                    (Input::TimeUp, None)
                }
            };
            let outcome = self.take(input).await;
            reply.map(|reply| reply.send(outcome));
        }
        // A rollout in doubt stays in view, with its request id, until the restart that settles it.
        if !self.run.machine().is_in_doubt() {
            let generation = self.run.generation();
            lock(&self.context.running).remove(&generation);
        }
        self.end_turn();
    }

    /// Gives the machine `input`, and then the result of each write that this leads to.
    async fn take(&mut self, input: Input) -> Result<(), DeployError> {
        let (mut inputs, mut outcome) = (VecDeque::from([input]), Ok(()));
        while let Some(input) = inputs.pop_front() {
            let effects = self.run.machine().step(input, self.context.now());
            for effect in effects {
                match self.carry_out(effect).await {
                    Ok(result) => inputs.extend(result),
                    Err(refusal) => outcome = Err(refusal),
                }
            }
        }
        outcome
    }

    async fn carry_out(&mut self, effect: Effect) -> Result<Option<Input>, DeployError> {
        match effect {
            Effect::Announce => {
                self.context.emit(Event::Rollout(self.run.machine().rollout()));
                self.run.changed.notify_waiters();
            }
            Effect::Progress(place) => {
                let machine = self.run.machine();
                let rollout = machine.rollout();
                self.context.emit(Event::Progress(rollout, &rollout.moves[place]));
            }
            Effect::Stage(places) => self.stage(&places),
            Effect::Renumber(places) => return Ok(Some(self.renumber(&places).await)),
            Effect::Shadow(places) => self.shadow(&places),
            Effect::TryCanaries(places) => self.try_canaries(&places),
            Effect::Commit { places, staged } => self.commit(&places, staged),
            Effect::Withdraw(places) => self.withdraw(&places),
            Effect::Record(next) => return Ok(Some(Input::Recorded(self.record(&next).await))),
            Effect::Undo { ended, actor } => {
                return Ok(Some(Input::Recorded(self.undo(&ended, actor).await)));
            }
            Effect::EndTurn => self.end_turn(),
            Effect::Wake(after) => self.timer = Some(Box::pin(tokio::time::sleep(after))),
            Effect::Refuse(refusal) => return Err(refusal),
        }
        Ok(None)
    }

    fn at(&self, places: &[Place]) -> Vec<(Place, Arc<Member<L>>)> {
        places.iter().filter_map(|&place| Some((place, self.members[place].clone()?))).collect()
    }

    /// Makes `call` on the devices at `places`, on `at_once` of them at a time.
    fn on_each<F: Future<Output = Option<Input>> + Send + 'static>(
        &self,
        places: &[Place],
        at_once: usize,
        call: impl Fn(Place, Arc<Member<L>>) -> F + Send + 'static,
    ) -> BoxStream<'static, Input> {
        let calls = stream::iter(self.at(places)).map(move |(place, member)| call(place, member));
        calls.buffer_unordered(at_once).filter_map(std::future::ready).boxed()
    }

    fn stage(&mut self, places: &[Place]) {
        let (run, releases) = (self.run.clone(), self.releases.clone());
        self.calls.push(
            self.on_each(places, FAN_OUT, move |place, member| {
                let to = run.machine().rollout().moves[place].to.clone();
                let (generation, release) = (run.generation(), releases[&to.release].clone());
                async move {
                    Some(Input::Staged(place, member.stage(generation, &to.spec, &release).await))
                }
            }),
        );
    }

    async fn renumber(&mut self, places: &[Place]) -> Input {
        let probes = self.on_each(places, FAN_OUT, |_, member| async move {
            let _ = member.probe().await;
            None
        });
        probes.count().await;
        let (old, new) = (self.run.generation(), self.context.next_generation());
        let mut running = lock(&self.context.running);
        running.remove(&old);
        running.insert(new, self.run.clone());
        Input::Renumbered(new)
    }

    fn shadow(&mut self, places: &[Place]) {
        let generation = self.run.generation();
        let Some(shadow) = self.run.machine().policy().shadow else { return };
        self.calls.push(self.on_each(places, usize::MAX, move |place, member| async move {
            Some(Input::Shadowed(place, member.shadow(generation, shadow.time).await))
        }));
    }

    fn try_canaries(&mut self, places: &[Place]) {
        let run = self.run.clone();
        let Some(canary) = run.machine().policy().canary else { return };
        self.calls.push(self.on_each(places, usize::MAX, move |place, member| {
            let run = run.clone();
            async move {
                let warn =
                    |what| run.tell(Input::Warned(format!("the canary {}: {what}", member.name)));
                Some(Input::Judged(place, canary::try_out(&member, &canary, warn).await))
            }
        }));
    }

    fn commit(&mut self, places: &[Place], staged: bool) {
        // A member tells the machine of its arrival itself, as its keeper may be the one to see it.
        let commits = self.on_each(places, FAN_OUT, move |place, member| async move {
            Some(Input::Missed(place, member.drive(staged).await.err()?))
        });
        self.calls.push(commits.chain(stream::iter([Input::RoundOver])).boxed());
    }

    fn withdraw(&mut self, places: &[Place]) {
        self.calls.clear();
        let generation = self.run.generation();
        let aborts = self.on_each(places, FAN_OUT, move |_, member| async move {
            member.withdraw(generation).await;
            None
        });
        self.context.spawn(aborts.for_each(async |_| ()));
    }

    async fn record(&mut self, next: &Rollout) -> Result<(), StoreError> {
        write(&self.context, &[next]).await?;
        take_in(next, &self.members);
        Ok(())
    }

    /// Writes that this rollout is undone together with the rollout that undoes it, and starts that.
    async fn undo(&mut self, ended: &Rollout, actor: String) -> Result<(), StoreError> {
        let is_on_it = |member: &&Arc<Member<L>>| member.is_on(ended.generation);
        if self.turn.is_none() {
            let members = self.members.iter().flatten().filter(is_on_it);
            let names = members.map(|member| member.name.clone()).collect();
            self.turn = Some(seize(&self.context, names, ended.generation, &actor).await);
        }
        let record = |member: &Option<Arc<Member<L>>>| member.as_ref()?.record_unless_removed();
        let (mut revert, places) =
            plan::revert(ended, self.members.iter().map(record), actor, self.context.now());
        revert.generation = self.context.next_generation();
        write(&self.context, &[&revert, ended]).await?;
        let members: Vec<_> = places.iter().map(|&place| self.members[place].clone()).collect();
        take_in(ended, &self.members);
        take_in(&revert, &members);
        let machine = Machine::new(revert, Policy::default());
        let reverting =
            Self::start(&self.context, machine, members, BTreeMap::new(), self.turn.take());
        let _ = self.run.undone_by.set(reverting);
        Ok(())
    }

    fn end_turn(&mut self) {
        self.turn = None;
        // A keeper that began this waits for it, and pauses before it tries again.
        if !self.run.machine().policy().unasked {
            self.members.iter().flatten().for_each(|member| member.wake_keeper_if_needed());
        }
        self.run.turn_is_over.store(true, Ordering::Release);
        self.run.changed.notify_waiters();
    }
}

async fn write(context: &Context, rollouts: &[&Rollout]) -> Result<(), StoreError> {
    let mut change = Change::default();
    for rollout in rollouts {
        change.rollout(rollout);
    }
    context.ledger.apply(change).await.inspect_err(|error| {
        tracing::warn!(generation = rollouts[0].generation.0, %error, "cannot record a rollout");
    })
}

/// Brings the devices' records in memory up to date with a rollout that the ledger now holds.
fn take_in<L: Link>(rollout: &Rollout, members: &[Option<Arc<Member<L>>>]) {
    for (movement, member) in rollout.moves.iter().zip(members) {
        member.iter().for_each(|member| member.take_in(rollout, movement));
    }
}

/// Takes the turn of the devices with these names, to undo the rollout `undone`. Later rollouts that
/// have the turn of one were planned from the release that is going away, so they are aborted.
async fn seize(context: &Context, names: Vec<String>, undone: Generation, actor: &str) -> Turn {
    let turn = context.turns.take(names.clone(), Priority::Urgent);
    for run in context.running_on(&names) {
        if run.generation() > undone && !run.turn_is_over.load(Ordering::Acquire) {
            let why = format!("rollout {undone} was undone on its devices");
            run.tell(Input::Abort { actor: actor.to_owned(), why });
        }
    }
    turn.await
}
