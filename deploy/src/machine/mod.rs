//! A rollout as a state machine. It does no I/O and reads no clock: [`Machine::step`] takes an
//! [`Input`] and gives the [`Effect`]s that the executor is to bring about. Every transition is here.
//!
//! ```text
//!  Staging ─▶ Shadowing ─▶ Staging ─▶ Watching ─▶ Staging ─▶ Committing ─▶ Unconfirmed ─▶ Committing ─▶ Ended
//!           └─ with a shadow ───────┘└─ with canaries ─────┘             └─ with a time to confirm ───┘
//!  └─ a fault or an abort: Ended ───┘└─ a fault, an abort or the deadline: Undoing, then Ended ───────┘
//! ```
//!
//! The [`Phase`] is in memory. The rollout's [`State`] is in the ledger, and changes only through
//! [`Phase::Recording`]: the machine proposes a record, and adopts it when it is durable. So no device
//! is told to commit, and no caller is told of a state, that a restart would not find.
//!
//! For example, a plain push to one device goes:
//!
//! | input | effects |
//! | --- | --- |
//! | `Began` | `Announce`, `Stage` |
//! | `Staged` | `Progress`, `Record` as `Committing` |
//! | `Recorded` | `Announce`, `Commit` |
//! | `Arrived` | `Progress`, `Record` as `Succeeded` |
//! | `Recorded` | `Announce` |

mod signals;
#[cfg(test)]
mod tests;

use std::time::{Duration, SystemTime};

use p3_store::StoreError;
use p3_store::records::{Decided, Kind, Move, MoveState, Rollout, ShadowReport, State};

pub(crate) use self::signals::{Answer, Effect, Input, Place, Policy};
use crate::error::summarise;
use crate::link::Fault;
use crate::{ACTOR, DeployError, shadow};

/// Canaries keep a timer of their own, so that they go back if the daemon dies while it watches
/// them. It runs this much longer than the watch.
const GRACE: Duration = Duration::from_secs(60);
/// The pause before a write that must be made is tried again.
const RETRY: Duration = Duration::from_millis(500);
/// The most warnings that one rollout keeps.
const MOST_WARNINGS: usize = 32;

#[derive(Debug)]
enum Phase {
    /// `left` devices have yet to answer.
    Staging { pass: Pass, left: usize, faults: Vec<(Place, Fault)> },
    /// Some devices have seen a later generation, so the rollout is getting a higher one.
    Renumbering,
    /// `left` devices have yet to report.
    Shadowing { left: usize, objections: Vec<String> },
    /// `left` canaries have yet to pass. The others saw `packets`.
    Watching { left: usize, packets: u64 },
    /// It is decided for all, and devices have yet to arrive, or the rollout to be confirmed.
    Decided,
    /// This record is being written. The next input is always [`Input::Recorded`].
    Recording(Box<Rollout>),
    /// The ledger would not take the undoing, which is tried again.
    Undoing,
    /// Only a restart can tell how the rollout stands.
    InDoubt(String),
    /// With the error, if the decision could not be written.
    Ended(Option<StoreError>),
}

/// Why devices are being staged. What they hold expires, so it is staged again after any wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pass {
    First,
    Renumbered,
    AfterShadow,
    AfterCanaries,
}

/// One rollout. Its moves' progress is ahead of the ledger's; its state never is.
#[derive(Debug)]
pub(crate) struct Machine {
    rollout: Rollout,
    policy: Policy,
    phase: Phase,
    /// How many moves [`is_awaited`] holds for.
    awaited: usize,
    first_swap: Option<SystemTime>,
    /// Who wants it undone, and why.
    undoing: Option<(String, String)>,
    /// The time of the step that is being taken, and its effects so far.
    now: SystemTime,
    effects: Vec<Effect>,
}

fn is_awaited(movement: &Move) -> bool {
    matches!(movement.state, MoveState::Pending | MoveState::Staged)
}

impl Machine {
    /// Its first input is [`Input::Began`] or [`Input::Resumed`].
    pub fn new(rollout: Rollout, policy: Policy) -> Self {
        Self {
            awaited: rollout.moves.iter().filter(|movement| is_awaited(movement)).count(),
            phase: match rollout.state {
                State::Planned => Phase::Renumbering,
                State::Canary => Phase::Watching { left: 0, packets: 0 },
                State::Committing | State::Unconfirmed => Phase::Decided,
                _ => Phase::Ended(None),
            },
            first_swap: None,
            undoing: None,
            now: rollout.started,
            effects: Vec::new(),
            rollout,
            policy,
        }
    }

    pub fn rollout(&self) -> &Rollout {
        &self.rollout
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Whether it takes no more inputs.
    pub fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Ended(_) | Phase::InDoubt(_))
    }

    /// Whether it was meant to move devices, and has failed or is being undone.
    pub fn is_given_up(&self) -> bool {
        let has_ended_so = matches!(self.rollout.state, State::Failed | State::Reverted);
        (has_ended_so || self.undoing.is_some()) && !self.policy.dry_run
    }

    pub fn is_in_doubt(&self) -> bool {
        matches!(self.phase, Phase::InDoubt(_))
    }

    /// Whether an operator may stop it. What the daemon began by itself, it would only begin again.
    pub fn can_be_aborted(&self) -> bool {
        !self.is_over() && self.rollout.actor != ACTOR && self.rollout.kind != Kind::Revert
    }

    /// Whether a rollback of one of its devices aborts it. A plain rollback is left to finish, as
    /// undoing it would bring back the very release that is being fled.
    pub fn yields_to_rollback(&self) -> bool {
        let Policy { canary, shadow, .. } = &self.policy;
        let waits = canary.is_some() || shadow.is_some() || self.rollout.confirm_by.is_some();
        self.can_be_aborted() && (self.rollout.kind != Kind::Rollback || waits)
    }

    /// What to tell a caller who waits for the rollout.
    pub fn answer(&self) -> Answer {
        match (&self.phase, self.rollout.state) {
            (Phase::InDoubt(why), _) => Answer::Ready(Err(DeployError::InDoubt {
                generation: self.rollout.generation,
                request: self.rollout.request.as_ref().map(|request| request.id.clone()),
                why: why.clone(),
            })),
            (Phase::Ended(Some(error)), _) => Answer::Ready(Err(error.clone().into())),
            (Phase::Ended(None), _) => Answer::Ready(Ok(())),
            (Phase::Decided, State::Unconfirmed) => Answer::Ready(Ok(())),
            (_, State::Committing) => Answer::Eventually,
            _ if self.undoing.is_some() => Answer::Eventually,
            _ => Answer::Soon,
        }
    }

    /// Takes in what happened at `now`. An input that comes too late for its phase is ignored.
    pub fn step(&mut self, input: Input, now: SystemTime) -> Vec<Effect> {
        self.now = now;
        match input {
            Input::Began if self.rollout.state == State::Planned => self.stage(Pass::First),
            Input::Began => {
                self.effects.push(Effect::Announce);
                self.commit(false);
            }
            Input::Resumed if self.rollout.state == State::Canary => {
                self.give_up(ACTOR, "the daemon stopped before the canaries were judged".into());
            }
            Input::Resumed | Input::TimeUp => self.go_on(),
            Input::Renumbered(generation) => {
                self.rollout.generation = generation;
                self.stage(Pass::Renumbered);
            }
            Input::Staged(place, outcome) => self.staged(place, outcome),
            Input::Shadowed(place, outcome) => self.shadowed(place, outcome),
            Input::Judged(place, verdict) => self.judged(place, verdict),
            Input::Warned(warning) => self.warn(warning),
            Input::Recorded(outcome) => self.recorded(outcome),
            Input::Arrived { place, for_good } => self.arrived(place, for_good),
            Input::Missed(place, fault) => self.missed(place, &fault),
            Input::RoundOver => self.effects.push(Effect::EndTurn),
            Input::Superseded(place) if is_awaited(&self.rollout.moves[place]) => {
                self.lost(place, "a later rollout came before it was seen to run this one");
            }
            Input::Superseded(_) => {}
            Input::Removed(place) => self.removed(place),
            Input::Confirm { actor } => self.confirm(&actor),
            Input::Abort { actor, why } => self.abort(&actor, why),
        }
        std::mem::take(&mut self.effects)
    }

    // Up to the decision.

    fn stage(&mut self, pass: Pass) {
        let places = self.places(|movement| match movement.state {
            MoveState::Skipped => false,
            _ => pass != Pass::AfterCanaries || !movement.canary,
        });
        if matches!(pass, Pass::First | Pass::Renumbered) {
            self.effects.push(Effect::Announce);
        }
        self.phase = Phase::Staging { pass, left: places.len(), faults: Vec::new() };
        if places.is_empty() {
            return self.all_answered(pass, &[]);
        }
        self.effects.push(Effect::Stage(places));
    }

    fn staged(&mut self, place: Place, outcome: Result<(), Fault>) {
        let (state, detail) = match &outcome {
            Ok(()) => (MoveState::Staged, String::new()),
            Err(fault) if self.skips(place, fault) => (MoveState::Skipped, fault.to_string()),
            Err(fault) => (MoveState::Failed, fault.to_string()),
        };
        let Phase::Staging { pass, left, faults } = &mut self.phase else { return };
        *left -= 1;
        faults.extend(outcome.err().filter(|_| state == MoveState::Failed).map(|why| (place, why)));
        let all = (*left == 0).then(|| (*pass, std::mem::take(faults)));
        self.mark(place, state, detail);
        if let Some((pass, mut faults)) = all {
            faults.sort_by_key(|(place, _)| *place);
            self.all_answered(pass, &faults);
        }
    }

    fn all_answered(&mut self, pass: Pass, faults: &[(Place, Fault)]) {
        let all_stale = faults.iter().all(|(_, fault)| matches!(fault, Fault::Stale(_)));
        match pass {
            // The ledger is behind these devices: it was restored, or they were taken over.
            Pass::First if !faults.is_empty() && all_stale => {
                self.phase = Phase::Renumbering;
                self.effects.push(Effect::Renumber(faults.iter().map(|fault| fault.0).collect()));
            }
            _ if !faults.is_empty() => self.blame(faults),
            Pass::First | Pass::Renumbered if self.policy.shadow.is_some() => self.shadow(),
            Pass::AfterCanaries => self.decide_for_all(),
            _ => self.decide_for_canaries(),
        }
    }

    fn blame(&mut self, faults: &[(Place, Fault)]) {
        let mut why = summarise(faults.iter().map(|(place, fault)| self.about(*place, fault)));
        let refused = faults.iter().any(|(_, fault)| matches!(fault, Fault::Refused(_)));
        if self.policy.unasked && !refused {
            // A keeper tries again and again, which would flood the history.
            return self.fail_unrecorded(why, None);
        }
        if faults.iter().all(|(_, fault)| matches!(fault, Fault::Unreachable(_))) {
            why += "; --skip-unreachable moves the rest";
        }
        self.give_up(ACTOR, why);
    }

    fn shadow(&mut self) {
        let places = self.places(|movement| {
            movement.state == MoveState::Staged
                && movement.from.is_some_and(|from| from != movement.to.release)
        });
        self.phase = Phase::Shadowing { left: places.len(), objections: Vec::new() };
        if places.is_empty() {
            self.warn("no device changes from one release to another, so none ran a shadow".into());
            return self.after_shadow(Vec::new());
        }
        self.effects.push(Effect::Shadow(places));
    }

    /// `outcome` is `Ok(None)` from a device that cannot run a shadow.
    fn shadowed(&mut self, place: Place, outcome: Result<Option<ShadowReport>, Fault>) {
        let (Phase::Shadowing { .. }, Some(shadow)) = (&self.phase, self.policy.shadow) else {
            return;
        };
        let mut objection = None;
        match outcome {
            Ok(Some(report)) => {
                if report.sampled == 0 {
                    self.warn(self.about(place, "no packet came during the shadow"));
                }
                objection = shadow::objection(&shadow, &report);
                shadow::add(self.rollout.shadow.get_or_insert_default(), report);
            }
            Ok(None) => self.warn(self.about(place, "it cannot run a shadow")),
            Err(fault) if self.skips(place, &fault) => {
                self.mark(place, MoveState::Skipped, fault.to_string());
            }
            Err(fault) => objection = Some(format!("its shadow did not finish: {fault}")),
        }
        objection.iter().for_each(|why| self.mark(place, MoveState::Failed, why.clone()));
        let objection = objection.map(|why| self.about(place, why));
        let Phase::Shadowing { left, objections } = &mut self.phase else { return };
        objections.extend(objection);
        *left -= 1;
        if *left == 0 {
            let mut objections = std::mem::take(objections);
            if self.rollout.shadow.is_none() && objections.is_empty() {
                objections.push("none of the devices can run a shadow".to_owned());
            }
            self.after_shadow(objections);
        }
    }

    fn after_shadow(&mut self, mut objections: Vec<String>) {
        objections.sort();
        if self.policy.dry_run {
            if !objections.is_empty() {
                self.warn(format!("this would be refused: {}", summarise(objections)));
            }
            self.withdraw();
            self.phase = Phase::Ended(None);
        } else if objections.is_empty() {
            self.stage(Pass::AfterShadow);
        } else {
            self.give_up(ACTOR, summarise(objections));
        }
    }

    fn decide_for_canaries(&mut self) {
        let Some(canary) = self.policy.canary else { return self.decide_for_all() };
        if self.policy.candidates.is_empty() {
            self.warn("no device changes its release, so none was a canary".to_owned());
            return self.decide_for_all();
        }
        let mut next = self.rollout.clone();
        if self.policy.choose_canaries(&mut next.moves) == 0 {
            return self.give_up(ACTOR, "no device that could be a canary answers".to_owned());
        }
        let deadline = self.now + canary.watch + self.policy.confirm_within.unwrap_or(GRACE);
        (next.state, next.decided) = (State::Canary, Decided::Canaries(deadline));
        self.record(next);
    }

    /// `verdict` has the packets that the canary saw, or why it fails.
    fn judged(&mut self, place: Place, verdict: Result<u64, String>) {
        let Phase::Watching { left, packets } = &mut self.phase else { return };
        match verdict {
            Err(why) => {
                self.mark(place, MoveState::Failed, why.clone());
                self.give_up(ACTOR, format!("the canary {}", self.about(place, why)));
            }
            Ok(seen) => {
                (*left, *packets) = (*left - 1, packets.saturating_add(seen));
                if *left == 0 {
                    self.rollout.detail = format!("the canaries passed on {packets} packets");
                    self.stage(Pass::AfterCanaries);
                }
            }
        }
    }

    fn decide_for_all(&mut self) {
        let mut next = self.rollout.clone();
        // A canary's timer cannot be set again, so the others take the same deadline.
        next.confirm_by = self.policy.confirm_within.map(|time| match next.decided {
            Decided::Canaries(deadline) => deadline,
            _ => self.now + time,
        });
        (next.state, next.decided) = (State::Committing, Decided::Everyone);
        // Canaries have yet to hear that their timers are off.
        await_again(&mut next, MoveState::Staged);
        self.record(next);
    }

    // The ledger.

    fn record(&mut self, next: Rollout) {
        self.effects.push(Effect::Record(Box::new(next.clone())));
        self.phase = Phase::Recording(Box::new(next));
    }

    fn recorded(&mut self, outcome: Result<(), StoreError>) {
        let Phase::Recording(next) = std::mem::replace(&mut self.phase, Phase::Decided) else {
            unreachable!("the executor writes only what the machine proposes");
        };
        let error = match outcome {
            // Nothing was decided, whether or not the history says so.
            Err(_) if next.state == State::Failed => return self.adopt(*next),
            Ok(()) => return self.adopt(*next),
            Err(error) => error,
        };
        match (self.rollout.state, next.state) {
            _ if matches!(error, StoreError::InDoubt(_)) => {
                self.rollout.detail = format!("it is in doubt until p3d restarts: {error}");
                self.phase = Phase::InDoubt(error.to_string());
                self.effects.push(Effect::Announce);
            }
            (_, State::Reverted) => {
                self.phase = Phase::Undoing;
                self.effects.push(Effect::Wake(RETRY));
            }
            (State::Planned, _) => self.fail_unrecorded(error.to_string(), Some(error)),
            (State::Canary, _) => self.give_up(ACTOR, error.to_string()),
            (State::Unconfirmed, _) => self.effects.push(Effect::Refuse(error.into())),
            _ => self.effects.push(Effect::Wake(RETRY)),
        }
    }

    /// Goes on from a record that the ledger now holds.
    fn adopt(&mut self, recorded: Rollout) {
        self.rollout = recorded;
        self.awaited = self.places(is_awaited).len();
        self.effects.push(Effect::Announce);
        match self.rollout.state {
            State::Canary => {
                let canaries = self.places(|movement| movement.canary);
                self.phase = Phase::Watching { left: canaries.len(), packets: 0 };
                self.effects.push(Effect::TryCanaries(canaries));
            }
            State::Committing => self.commit(true),
            State::Unconfirmed => {
                self.effects.push(Effect::EndTurn);
                self.go_on();
            }
            _ => self.phase = Phase::Ended(None),
        }
    }

    // From the decision on.

    fn commit(&mut self, staged: bool) {
        self.effects.push(Effect::Commit { places: self.places(is_awaited), staged });
        self.go_on();
    }

    /// Takes the step that time, or the last device's arrival, calls for.
    fn go_on(&mut self) {
        let time_left = self.time_to_confirm();
        match self.phase {
            Phase::Undoing => self.undo(),
            Phase::Decided if time_left == Some(Duration::ZERO) => {
                self.give_up(ACTOR, "it was not confirmed in time".to_owned());
            }
            Phase::Decided if self.rollout.state == State::Committing && self.awaited == 0 => {
                self.conclude();
            }
            Phase::Decided => self.effects.extend(time_left.map(Effect::Wake)),
            _ => {}
        }
    }

    fn time_to_confirm(&self) -> Option<Duration> {
        self.rollout.confirm_by.map(|by| by.duration_since(self.now).unwrap_or_default())
    }

    fn conclude(&mut self) {
        let lost = self.places(|movement| movement.state == MoveState::Superseded);
        let next = if self.rollout.confirm_by.is_some() {
            let mut next = self.rollout.clone();
            next.state = State::Unconfirmed;
            next
        } else if lost.is_empty() || self.rollout.kind == Kind::Revert {
            self.ended(State::Succeeded, self.rollout.detail.clone())
        } else {
            let why = |&place: &Place| self.about(place, &self.rollout.moves[place].detail);
            self.ended(State::Incomplete, summarise(lost.iter().map(why)))
        };
        self.record(next);
    }

    fn arrived(&mut self, place: Place, for_good: bool) {
        let movement = &self.rollout.moves[place];
        // Word of a trial may still come after the rollout has been made final.
        let on_trial = self.rollout.confirm_by.is_some() || self.rollout.state == State::Canary;
        let is_news = is_awaited(movement) || movement.state == MoveState::Skipped;
        if !is_news || !(for_good || on_trial) {
            return;
        }
        if movement.state == MoveState::Staged {
            let first = *self.first_swap.get_or_insert(self.now);
            self.rollout.spread = Some(self.now.duration_since(first).unwrap_or_default());
        }
        self.settle(place, MoveState::Active, String::new());
    }

    /// The device's keeper tries again, for as long as it takes.
    fn missed(&mut self, place: Place, fault: &Fault) {
        let movement = &self.rollout.moves[place];
        if is_awaited(movement) {
            let state = if self.skips(place, fault) { MoveState::Skipped } else { movement.state };
            self.settle(place, state, fault.to_string());
        }
    }

    fn removed(&mut self, place: Place) {
        let movement = &self.rollout.moves[place];
        if self.rollout.confirm_by.is_some() && movement.state == MoveState::Active {
            self.lost(place, "it was removed before the release was confirmed, and goes back");
        } else if is_awaited(movement) {
            self.lost(place, "it was removed before it was seen to run the release");
        }
    }

    fn lost(&mut self, place: Place, why: &str) {
        self.settle(place, MoveState::Superseded, why.to_owned());
    }

    fn settle(&mut self, place: Place, state: MoveState, detail: String) {
        self.mark(place, state, detail);
        if self.awaited == 0 && matches!(self.phase, Phase::Decided) {
            self.go_on();
        }
    }

    // Operators' orders, and giving up.

    fn confirm(&mut self, actor: &str) {
        // If its time is up, it is undone first.
        self.go_on();
        let is_open = matches!(self.phase, Phase::Decided) && self.undoing.is_none();
        if !is_open || self.rollout.state != State::Unconfirmed {
            let refusal = self.refusal_to_confirm().map(Effect::Refuse);
            return self.effects.extend(refusal);
        }
        let mut next = self.rollout.clone();
        (next.state, next.confirm_by) = (State::Committing, None);
        next.detail = format!("{actor} confirmed it");
        await_again(&mut next, MoveState::Pending);
        self.record(next);
    }

    /// `None` if it is confirmed already, or never needed to be.
    pub fn refusal_to_confirm(&self) -> Option<DeployError> {
        let Rollout { generation, state, detail, confirm_by, .. } = &self.rollout;
        let why = match (state, &self.undoing) {
            (State::Reverted, _) => format!("was undone: {detail}"),
            (State::Failed, _) => format!("failed: {detail}"),
            (_, Some((_, why))) => format!("was undone: {why}"),
            (State::Committing | State::Succeeded | State::Incomplete, _)
                if confirm_by.is_none() =>
            {
                return None;
            }
            _ => "cannot be confirmed: not every device runs it yet".to_owned(),
        };
        Some(DeployError::Precondition(format!("rollout {generation} {why}")))
    }

    fn abort(&mut self, actor: &str, why: String) {
        match self.refusal_to_abort() {
            Some(refusal) => self.effects.push(Effect::Refuse(refusal)),
            None => self.give_up(actor, why),
        }
    }

    pub fn refusal_to_abort(&self) -> Option<DeployError> {
        let Rollout { generation, state, detail, moves, .. } = &self.rollout;
        let why = match state {
            State::Reverted => format!("was undone already: {detail}"),
            State::Failed => format!("has failed already: {detail}"),
            _ if self.is_over() => "is over; `p3ctl rollback` moves its devices back".to_owned(),
            _ if !self.can_be_aborted() => {
                "undoes another, or is the daemon's own; push or roll back to overrule it"
                    .to_owned()
            }
            State::Committing if moves.iter().all(|movement| movement.from.is_none()) => {
                "is decided, and its devices ran nothing before that they could go back to"
                    .to_owned()
            }
            _ => return None,
        };
        Some(DeployError::Precondition(format!("rollout {generation} {why}")))
    }

    /// Ends the rollout so that every device is as it was before.
    fn give_up(&mut self, actor: &str, why: String) {
        if self.policy.dry_run {
            return self.fail_unrecorded(why, None);
        }
        self.withdraw();
        if self.rollout.state == State::Planned {
            return self.record(self.ended(State::Failed, why));
        }
        self.undoing.get_or_insert((actor.to_owned(), why));
        self.undo();
    }

    fn undo(&mut self) {
        let Some((actor, why)) = self.undoing.clone() else { return };
        let ended = Box::new(self.ended(State::Reverted, why));
        self.effects.push(Effect::Undo { ended: ended.clone(), actor });
        self.phase = Phase::Recording(ended);
    }

    fn fail_unrecorded(&mut self, why: String, error: Option<StoreError>) {
        self.withdraw();
        self.rollout = self.ended(State::Failed, why);
        self.phase = Phase::Ended(error);
        self.effects.push(Effect::Announce);
    }

    /// Stops the calls under way, and has the devices that were not decided for drop the release.
    fn withdraw(&mut self) {
        let holding = self.places(|movement| {
            movement.state != MoveState::Skipped && !self.rollout.decides(movement)
        });
        self.effects.push(Effect::Withdraw(holding));
    }

    // Small parts.

    /// The record as it would be in the final `state`.
    fn ended(&self, state: State, detail: String) -> Rollout {
        let mut next = self.rollout.clone();
        (next.state, next.detail) = (state, detail);
        (next.finished, next.confirm_by) = (Some(self.now), None);
        next
    }

    fn places(&self, picks: impl Fn(&Move) -> bool) -> Vec<Place> {
        (0..self.rollout.moves.len()).filter(|&place| picks(&self.rollout.moves[place])).collect()
    }

    fn skips(&self, place: Place, fault: &Fault) -> bool {
        matches!(fault, Fault::Unreachable(_)) && self.policy.skippable.contains(&place)
    }

    fn about(&self, place: Place, what: impl std::fmt::Display) -> String {
        format!("{}: {what}", self.rollout.moves[place].device)
    }

    fn mark(&mut self, place: Place, state: MoveState, detail: String) {
        let movement = &mut self.rollout.moves[place];
        if (movement.state, &movement.detail) != (state, &detail) {
            self.awaited -= usize::from(is_awaited(movement));
            (movement.state, movement.detail) = (state, detail);
            self.awaited += usize::from(is_awaited(movement));
            self.effects.push(Effect::Progress(place));
        }
    }

    fn warn(&mut self, warning: String) {
        let warnings = &mut self.rollout.warnings;
        match warnings.len().cmp(&MOST_WARNINGS) {
            std::cmp::Ordering::Less => warnings.push(warning),
            std::cmp::Ordering::Equal => warnings.push("there are more warnings".to_owned()),
            std::cmp::Ordering::Greater => return,
        }
        self.effects.push(Effect::Announce);
    }
}

/// Puts the devices that have arrived back into `state`, as they must now hear of a change.
fn await_again(rollout: &mut Rollout, state: MoveState) {
    let arrived = rollout.moves.iter_mut().filter(|movement| movement.state == MoveState::Active);
    arrived.for_each(|movement| movement.state = state);
}
