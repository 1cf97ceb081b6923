//! The machine alone. The simulation runs it with its executor.

use p3_store::records::{Generation, Version};
use p3_tables::{Digest, ReleaseId};

use super::*;

fn push_to_one() -> Machine {
    let [from, release] = [1, 2].map(|number| ReleaseId(Digest([number; 32])));
    let movement = Move::new("d".into(), Some(from), Version { spec: "s".into(), release });
    let mut rollout = Rollout::new(Kind::Push, "me".into(), SystemTime::UNIX_EPOCH, vec![movement]);
    rollout.generation = Generation(7);
    Machine::new(rollout, Policy::default())
}

/// The names of the effects of `input`, with the state that a write proposes.
fn step(machine: &mut Machine, input: Input) -> Vec<String> {
    let name = |effect| match effect {
        Effect::Record(next) | Effect::Undo { ended: next, .. } => format!("{:?}", next.state),
        other => format!("{other:?}").chars().take_while(char::is_ascii_alphabetic).collect(),
    };
    machine.step(input, SystemTime::UNIX_EPOCH).into_iter().map(name).collect()
}

fn about_to_decide() -> Machine {
    let mut machine = push_to_one();
    assert_eq!(step(&mut machine, Input::Began), ["Announce", "Stage"]);
    assert_eq!(step(&mut machine, Input::Staged(0, Ok(()))), ["Progress", "Committing"]);
    machine
}

#[test]
fn a_plain_push_takes_two_writes() {
    let mut machine = about_to_decide();
    assert_eq!(step(&mut machine, Input::Recorded(Ok(()))), ["Announce", "Commit"]);
    assert!(step(&mut machine, Input::Arrived { place: 0, for_good: false }).is_empty());
    let arrived = Input::Arrived { place: 0, for_good: true };
    assert_eq!(step(&mut machine, arrived), ["Progress", "Succeeded"]);
    assert_eq!(step(&mut machine, Input::Recorded(Ok(()))), ["Announce"]);
    assert!(machine.is_over());
}

#[test]
fn a_decision_in_doubt_is_neither_carried_out_nor_called_off() {
    let mut machine = about_to_decide();
    let doubt = Input::Recorded(Err(StoreError::InDoubt("EIO".into())));
    assert_eq!(step(&mut machine, doubt), ["Announce"]);
    assert_eq!(machine.rollout().state, State::Planned);
    assert!(matches!(machine.answer(), Answer::Ready(Err(DeployError::InDoubt { .. }))));
}

#[test]
fn an_undoing_is_tried_until_the_ledger_takes_it() {
    let mut machine = about_to_decide();
    step(&mut machine, Input::Recorded(Ok(())));
    let abort = Input::Abort { actor: "me".into(), why: "no".into() };
    assert_eq!(step(&mut machine, abort), ["Withdraw", "Reverted"]);
    assert_eq!(step(&mut machine, Input::Recorded(Err(StoreError::Full))), ["Wake"]);
    // The last arrival no longer makes it a success.
    assert_eq!(step(&mut machine, Input::Arrived { place: 0, for_good: true }), ["Progress"]);
    assert_eq!(step(&mut machine, Input::TimeUp), ["Reverted"]);
}
