//! A rollout that is running, as others see it: they read its machine, and send it inputs.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use p3_store::records::{Generation, Rollout};
use tokio::sync::{Notify, mpsc, oneshot};

use crate::machine::{Answer, Input, Machine, Policy};
use crate::{DeployError, lock};

/// An input, and for an operator's order, where to say whether it was carried out.
pub(crate) type Message = (Input, Option<oneshot::Sender<Result<(), DeployError>>>);

pub(crate) struct Run {
    machine: Mutex<Machine>,
    inbox: mpsc::UnboundedSender<Message>,
    /// Signals a new state, or the end of the turn.
    pub changed: Notify,
    /// Set once it has made its first round of commits, or has ended.
    pub turn_is_over: AtomicBool,
    pub undone_by: OnceLock<Arc<Run>>,
}

impl Run {
    pub fn new(machine: Machine) -> (Arc<Self>, mpsc::UnboundedReceiver<Message>) {
        let (inbox, messages) = mpsc::unbounded_channel();
        let (changed, turn_is_over, undone_by) = Default::default();
        (
            Arc::new(Self { machine: machine.into(), inbox, changed, turn_is_over, undone_by }),
            messages,
        )
    }

    /// A rollout from the history.
    pub fn past(rollout: Rollout) -> Arc<Self> {
        let (run, _) = Self::new(Machine::new(rollout, Policy::default()));
        run.turn_is_over.store(true, Ordering::Release);
        run
    }

    pub fn machine(&self) -> MutexGuard<'_, Machine> {
        lock(&self.machine)
    }

    pub fn snapshot(&self) -> Rollout {
        self.machine().rollout().clone()
    }

    pub fn generation(&self) -> Generation {
        self.machine().rollout().generation
    }

    /// Sends an input, which is dropped if the rollout is over.
    pub fn tell(&self, input: Input) {
        let _ = self.inbox.send((input, None));
    }

    /// Sends an operator's order, and waits until it has been taken in. `too_late` gives the error,
    /// if any, for a rollout that is over by then.
    async fn order(
        &self,
        input: Input,
        too_late: fn(&Machine) -> Option<DeployError>,
    ) -> Result<(), DeployError> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.inbox.send((input, Some(reply)));
        let outcome = outcome.await;
        let machine = self.machine();
        match (outcome, machine.answer()) {
            (_, Answer::Ready(Err(doubt @ DeployError::InDoubt { .. }))) => Err(doubt),
            (Ok(outcome), _) => outcome,
            (Err(_), _) if machine.is_over() => too_late(&machine).map_or(Ok(()), Err),
            (Err(_), _) => Err(DeployError::Stopping),
        }
    }

    pub async fn confirm(&self, actor: String) -> Result<(), DeployError> {
        self.order(Input::Confirm { actor }, Machine::refusal_to_confirm).await
    }

    pub async fn abort(&self, actor: String, why: String) -> Result<(), DeployError> {
        self.order(Input::Abort { actor, why }, Machine::refusal_to_abort).await
    }

    pub async fn until_turn_is_over(&self) {
        loop {
            let changed = self.changed.notified();
            if self.turn_is_over.load(Ordering::Acquire) {
                return;
            }
            changed.await;
        }
    }

    /// Waits until the rollout has ended or waits for confirmation. Once it is decided, this waits
    /// no longer than `patience` for its next state, and then gives it as it stands.
    pub async fn outcome(&self, patience: Duration) -> Result<Rollout, DeployError> {
        loop {
            let changed = self.changed.notified();
            let answer = self.machine().answer();
            match answer {
                Answer::Soon => changed.await,
                Answer::Eventually if tokio::time::timeout(patience, changed).await.is_ok() => {}
                Answer::Eventually => return Ok(self.snapshot()),
                Answer::Ready(outcome) => {
                    // Whoever hears that it was undone finds the devices that answer already back.
                    if let Some(revert) = self.undone_by.get() {
                        revert.until_turn_is_over().await;
                    }
                    return outcome.map(|()| self.snapshot());
                }
            }
        }
    }
}
