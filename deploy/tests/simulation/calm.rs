//! Single stories on the paused clock, with no faults but those that each one sets up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use p3_deploy::{Canary, Health, Intent, Request, Selection, Shadow};
use p3_store::backend::Revision;
use p3_store::records::{Decided, Device, Generation, Kind, Move, Rollout, State};
use p3_store::{Change, Ledger, Publication, Retention};
use tokio::time::{Instant, sleep};

use crate::schedule::{RELEASES, start, start_fleet, version};
use crate::world::{Life, Loader, Sabotage, World};

/// A follower gets only the layer that changed, is not sent again what it refused, and while it is
/// unreachable is tried less and less often.
#[tokio::test(start_paused = true)]
async fn a_follower_is_not_sent_more_than_it_needs() {
    let world = World::new(0, Sabotage::None);
    let (fleet, ledger) = start(&world).await;
    fleet.add_device("0".into(), "0".into(), BTreeMap::new(), false).await.unwrap();
    fleet.follow_unless_pinned("0", "s".into()).await.unwrap();
    let publish = async |number: usize, refusal: Option<tonic::Code>| {
        (world.state().refusal, world.state().counts) = (refusal, BTreeMap::new());
        ledger.add_release("s", &RELEASES[number], &[], Publication::Watched).await.unwrap();
        fleet.publish(version(number));
        sleep(Duration::from_secs(60)).await;
        let counts = &world.state().counts;
        (counts["stage"], counts["layer"], fleet.devices(None)[0].health)
    };
    assert_eq!(publish(0, None).await, (1, 2, Health::Live));
    assert_eq!(publish(1, None).await, (1, 1, Health::Live));
    assert_eq!(publish(2, Some(tonic::Code::InvalidArgument)).await, (1, 1, Health::Refused));
    assert_eq!(publish(3, None).await, (1, 1, Health::Live));
    let (tries, ..) = publish(0, Some(tonic::Code::Unavailable)).await;
    assert!((30..70).contains(&tries), "{tries} tries in a minute");
    assert_eq!(ledger.rollouts(None, 99, |_| true).unwrap().len(), 4);
}

/// The load outlasts what the software device has staged, which must then be sent again.
#[tokio::test(start_paused = true)]
async fn a_stage_may_last_as_long_as_the_device_says_that_it_is_loading() {
    let push = async |seconds: u64, loader: Loader| {
        let world = World::new(0, Sabotage::None);
        world.state().loaders[0] = Loader { takes: Duration::from_secs(seconds), ..loader };
        let (fleet, ledger) = start(&world).await;
        fleet.add_device("0".into(), "0".into(), BTreeMap::new(), false).await.unwrap();
        ledger.add_release("s", &RELEASES[0], &[], Publication::Sent).await.unwrap();
        let request = Request::new(Intent::Push(version(0)), Selection::of(["0"]), "me");
        let rollout = fleet.roll_out(request).await.unwrap();
        (rollout.state, rollout.detail)
    };
    let succeeded = (State::Succeeded, String::new());
    let failed =
        |why: &str| (State::Failed, format!("0: it {why}; --skip-unreachable moves the rest"));
    let says = |number: usize| Loader {
        says_loading: vec![RELEASES[number].id().to_string()],
        ..Loader::default()
    };
    assert_eq!(push(500, says(0)).await, succeeded);
    assert_eq!(push(999, says(0)).await, failed("was still loading after 600s"));
    assert_eq!(push(6, says(1)).await, failed("did not answer within 5s"));

    // A geometry earns no time, except for a device that is too old to say that it is loading.
    let silent = |geometry, is_old| Loader { geometry, is_old, ..Loader::default() };
    assert_eq!(push(4, silent("default", false)).await, succeeded);
    assert_eq!(push(6, silent("default", false)).await, failed("did not answer within 5s"));
    assert_eq!(push(100, silent("default", true)).await, succeeded);
    assert_eq!(push(999, silent("default", true)).await, failed("did not answer within 600s"));
    assert_eq!(push(6, silent("", true)).await, failed("did not answer within 5s"));
}

fn push(number: usize) -> Request {
    Request::new(Intent::Push(version(number)), Selection::of(["0", "1", "2"]), "me")
}

fn runs(world: &Arc<World>, device: usize, number: usize) -> bool {
    world.device(device).status().release == RELEASES[number].id().to_string()
}

#[tokio::test(start_paused = true)]
async fn an_abort_takes_under_a_second_at_any_moment_even_with_a_device_that_hangs() {
    let mut stopped_in = BTreeMap::<String, u32>::new();
    for moment in (10..6000).step_by(110).map(Duration::from_millis) {
        let world = World::new(0, Sabotage::None);
        let (fleet, _) = start_fleet(&world).await;
        let mut request = push(1);
        let mut canary = Canary::of(1);
        canary.watch = Duration::from_secs(1);
        request.shadow = Some(Shadow::lasting(Duration::from_secs(1)));
        (request.canary, request.confirm_within) = (Some(canary), Some(Duration::from_secs(60)));
        let pushing = fleet.clone();
        tokio::spawn(async move { pushing.roll_out(request).await });
        sleep(moment).await;
        let state = fleet.unfinished()[0].state;
        *stopped_in.entry(format!("{state:?}")).or_default() += 1;
        world.state().loaders[2].takes = Duration::from_secs(9999);
        let aborting = fleet.clone();
        tokio::spawn(async move { aborting.abort(None, "me".into()).await.unwrap() });
        sleep(Duration::from_secs(1)).await;
        assert!(runs(&world, 0, 0) && runs(&world, 1, 0), "{state:?} after {moment:?}");
        assert!(fleet.unfinished().iter().all(|rollout| rollout.kind == Kind::Revert));
    }
    assert!(
        ["Planned", "Canary", "Unconfirmed"].iter().all(|state| stopped_in.contains_key(*state))
    );
}

#[tokio::test(start_paused = true)]
async fn a_rollback_goes_before_the_rollouts_that_wait() {
    let world = World::new(0, Sabotage::None);
    let (fleet, _) = start_fleet(&world).await;
    for number in [1, 2] {
        let (fleet, mut request) = (fleet.clone(), push(number));
        request.canary = Some(Canary::of(1));
        tokio::spawn(async move { fleet.roll_out(request).await });
        sleep(Duration::from_secs(1)).await;
    }
    let began = Instant::now();
    let back = Request::new(Intent::Rollback, Selection::of(["0"]), "me");
    let done = fleet.roll_out(back).await.unwrap();
    assert_eq!((done.state, &done.moves[0].to), (State::Succeeded, &version(0)));
    assert!(began.elapsed() < Duration::from_secs(1));
}

/// The backup has a rollout that waits. It was confirmed afterwards, and its time has since run out.
#[tokio::test(start_paused = true)]
async fn a_restored_ledger_does_not_undo_what_was_confirmed_after_its_backup() {
    let world = World::new(0, Sabotage::None);
    let (fleet, ledger) = start_fleet(&world).await;
    let mut request = push(1);
    request.confirm_within = Some(Duration::from_secs(10));
    fleet.roll_out(request).await.unwrap();
    let mut backup = Vec::new();
    ledger.backup(&mut backup).unwrap();
    fleet.confirm(None, "me".into()).await.unwrap();
    fleet.stop();
    sleep(Duration::from_secs(60)).await;

    let records = Ledger::restored(&backup, world.clock()()).unwrap();
    let records =
        records.write.into_iter().map(|(key, value)| (key, (Revision(1), value.unwrap())));
    world.state().ledger = records.collect();
    let swaps_before = world.state().swaps.clone();
    let (fleet, _) = start(&world).await;
    sleep(Duration::from_secs(60)).await;
    assert!(fleet.devices(None).iter().all(|device| device.health == Health::Live));
    let swaps = world.state().swaps.clone();
    assert!(swaps.difference(&swaps_before).all(|swap| swap.2 == RELEASES[1].id().to_string()));
    assert!((0..3).all(|device| runs(&world, device, 1)) && fleet.unfinished().is_empty());
}

/// The simulated ledger refuses a transaction that etcd would.
#[tokio::test(start_paused = true)]
async fn a_decision_is_one_small_record_and_outlasts_the_history() {
    const COUNT: usize = 300;
    let world = World::new(0, Sabotage::None);
    let ledger = Ledger::open(Arc::new(Life(world.clone(), 0))).await.unwrap();
    let names: Vec<_> = (0..COUNT).map(|number| format!("edge{number:04}")).collect();
    let write = async |fill: &dyn Fn(&mut Change)| {
        let mut change = Change::default();
        fill(&mut change);
        ledger.apply(change).await.unwrap();
    };
    for name in &names {
        write(&|change| _ = change.new_device(name, &Device::default())).await;
    }
    for generation in 1..10 * COUNT + 3 {
        let movement = |name: &String| Move::new(name.clone(), None, version(generation));
        let moves = names.iter().filter(|_| generation < 3).map(movement).collect();
        let mut rollout = Rollout::new(Kind::Push, "me".into(), SystemTime::UNIX_EPOCH, moves);
        rollout.generation = Generation(generation as u64);
        (rollout.state, rollout.decided) = (State::Succeeded, Decided::Everyone);
        assert!(serde_json::to_vec(&rollout).unwrap().len() < 600 + COUNT * "'edge0000',".len());
        write(&|change| _ = change.rollout(&rollout)).await;
    }
    let devices = ledger.devices().unwrap();
    assert!(devices.values().all(|device| device.versions().eq(&[version(1), version(2)])));
    ledger.sweep(Retention::default()).await.unwrap();
    assert_eq!(ledger.rollout(Generation(2)).unwrap(), None);
    assert_eq!(ledger.devices().unwrap(), devices);
}
