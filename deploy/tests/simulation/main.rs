//! The real planner, executor, ledger and devices on a paused clock, with a network that loses,
//! delays and repeats, and with crashes at durable writes. Meanwhile rollouts are aborted, devices
//! are removed, wiped or full, and writes are left in doubt. A seed decides everything.

mod calm;
mod schedule;
mod world;

use std::collections::BTreeMap;

use schedule::run;
use world::Sabotage;

fn run_all(seeds: u64) -> BTreeMap<String, u64> {
    let half = |first: u64| {
        let one = |seed| {
            run(seed, Sabotage::None).unwrap_or_else(|violation| panic!("seed {seed}: {violation}"))
        };
        (first..seeds).step_by(2).flat_map(one).collect::<Vec<_>>()
    };
    let mut totals = BTreeMap::new();
    for (what, count) in std::thread::scope(|scope| {
        [0, 1]
            .map(|first| scope.spawn(move || half(first)))
            .map(|thread| thread.join().unwrap())
            .concat()
    }) {
        *totals.entry(what).or_default() += count;
    }
    println!("{totals:#?}");
    for step in [
        "Canary",
        "Committing",
        "Unconfirmed",
        "Succeeded",
        "Failed",
        "Reverted",
        "a device's write",
    ] {
        assert!(
            ["before", "after"]
                .iter()
                .all(|side| totals.contains_key(&format!("crash {side} {step}"))),
            "no crash around {step}"
        );
    }
    for event in [
        "aborted in Planned",
        "aborted in Canary",
        "aborted in Committing",
        "aborted in Unconfirmed",
        "canaries passed",
        "canary saw errors",
        "shadow saw harm",
        "device removed",
        "device skipped",
        "device wiped",
        "stage on a full device",
        "write in doubt",
    ] {
        assert!(totals.contains_key(event), "{event} never happened");
    }
    totals
}

#[test]
fn nothing_acknowledged_is_lost_and_no_fleet_stays_split() {
    assert!(run_all(400)["acknowledged"] > 800);
}

#[test]
#[ignore = "takes minutes"]
fn nor_in_ten_thousand_schedules() {
    assert!(run_all(10_000)["acknowledged"] > 20_000);
}

#[test]
fn a_seed_always_gives_the_same_run() {
    (0..20).for_each(|seed| assert_eq!(run(seed, Sabotage::None), run(seed, Sabotage::None)));
}

#[test]
fn each_sabotage_is_caught() {
    for sabotage in [
        Sabotage::CommitBeforeTheDecisionIsDurable,
        Sabotage::CommitBeforeAllHaveStaged,
        Sabotage::StageSetsNoRoomAside,
        Sabotage::DoubtIsCalledFailure,
        Sabotage::CanariesCountNoErrors,
    ] {
        let caught = (0..400).find_map(|seed| Some((seed, run(seed, sabotage).err()?)));
        let (seed, violation) = caught.unwrap_or_else(|| panic!("{sabotage:?} was never caught"));
        println!("{sabotage:?} is caught with seed {seed}: {violation:.200}");
    }
}
