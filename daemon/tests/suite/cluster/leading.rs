//! Who leads, and what the others do.

use p3_client::v1;
use p3_testkit::relay::Passing;
use tonic_health::pb::health_client::HealthClient;

use super::*;
use crate::block_on;
use crate::fleet::metrics;

fn is_serving(address: &str, service: &str) -> bool {
    block_on(async {
        let mut health = HealthClient::new(p3_transport::connect(&address.parse().unwrap(), None));
        let request = tonic_health::pb::HealthCheckRequest { service: service.into() };
        health.check(request).await.unwrap().get_ref().status == 1
    })
}

#[test]
#[ignore = "needs etcd and root"]
fn the_guide_works() {
    let site = Site::with(&[]);
    // The guide's ports are fixed.
    p3_testkit::wire::isolate();
    p3_testkit::wire::ip("link set lo up");
    site.copy(&p3_testkit::root().join("examples"), "examples");
    let programs = p3_testkit::process::program("p3ctl");
    assert!(crate::manuals::run_guide("cluster.md", programs.parent().unwrap(), &site) > 3);
}

#[test]
#[ignore = "needs etcd"]
fn a_standby_takes_any_call_and_then_the_lead() {
    let mut cluster = Cluster::start(2, 1, "--follow s");
    let _edge = cluster.add_device("edge");
    let mut events = Running::start(&mut cluster.command_to([1], "events"));
    events.log.wait_for("listening");
    cluster.ctl_to(1, "push s --device edge").ok();
    events.out.wait_for("succeeded");
    cluster.ctl_to(1, "push s --device nobody").failed("there is no device named");
    cluster.ctl_to(1, "backup ledger.backup").ok();
    let before = cluster.ctl_to(1, "status").ok().json()["cluster"].clone();
    assert_eq!(
        (&before["term"], &before["standbys"]),
        (&1.into(), &vec![cluster.address(1)].into())
    );

    (0..2).for_each(|nth| cluster.save(nth, 2));
    cluster.json("push s --device edge");
    cluster.daemons[0].stop();
    assert!(!events.wait().success());
    cluster.json("rollback --device edge");
    assert_eq!(cluster.json("status")["cluster"]["term"], 2);
    cluster.until_runs("edge", 1);
    cluster.until_runs("local", 2);
}

#[test]
#[ignore = "needs etcd"]
fn a_new_leader_with_a_stale_copy_moves_no_follower_back() {
    let mut cluster = Cluster::start(3, 1, "--follow s");
    cluster.save(0, 2);
    cluster.until_runs("local", 2);
    cluster.daemons[0].stop();
    let status =
        cluster.until(|status| status["specs"][0]["held"].to_string().contains("may be stale"));
    assert_eq!(status["specs"][0]["release"], cluster.id(2));
    cluster.ctl_to(1, "push s --device local").failed("may be stale");
    cluster.until_runs("local", 2);

    // Once the copy has caught up, going back is a save like any other.
    cluster.save(1, 2);
    cluster.json("build s");
    cluster.save(1, 3);
    cluster.until_runs("local", 3);
    cluster.save(1, 2);
    cluster.until_runs("local", 2);

    cluster.daemons[1].stop();
    cluster.ctl_to(2, "build s").failed("--publish");
    cluster.json("build s --publish --wait");
    cluster.until_runs("local", 1);
}

#[test]
#[ignore = "needs etcd"]
fn a_save_that_the_old_leader_missed_is_published_by_the_new() {
    let mut cluster = Cluster::start(2, 1, "--follow s");
    cluster.save(1, 2);
    cluster.daemons[1].log.wait_for("built");
    cluster.until_runs("local", 1);
    cluster.daemons[0].stop();
    cluster.until_runs("local", 2);
}

#[test]
#[ignore = "needs etcd"]
fn a_new_leader_takes_up_a_confirmation_and_undoes_a_canary() {
    let mut cluster = Cluster::start(3, 1, "--lease 2");
    let _devices = ["a", "b"].map(|name| cluster.add_device(name));
    cluster.json("push s --device a b");
    (0..3).for_each(|nth| cluster.save(nth, 2));
    cluster.json("push s --device a b --confirm-within 10m");
    cluster.daemons[0].kill();
    cluster.until(|status| status["rollouts"][0]["state"] == "unconfirmed");
    assert_eq!(cluster.json("confirm")["state"], "succeeded");

    (0..3).for_each(|nth| cluster.save(nth, 3));
    let mut push = Running::start(
        &mut cluster.command_to(0..3, "push s --device a b --canary 1 --canary-watch 10m"),
    );
    cluster.until_runs("a", 3);
    cluster.daemons[1].kill();
    assert!(!push.wait().success());
    ["a", "b"].iter().for_each(|name| cluster.until_runs(name, 2));
    assert_eq!(cluster.json("status")["rollouts"], Value::Array(Vec::new()));
}

#[test]
#[ignore = "needs etcd"]
fn devices_refuse_a_leader_that_was_paused() {
    let mut cluster = Cluster::start(2, 1, "--lease 2");
    let edge = cluster.add_device("edge");
    cluster.json("push s --device edge");
    let device = || {
        v1::device_service_client::DeviceServiceClient::new(p3_transport::connect(
            &edge.address.parse().unwrap(),
            None,
        ))
    };
    let before = block_on(async { device().get_status(v1::GetDeviceStatusRequest {}).await })
        .unwrap()
        .into_inner();
    cluster.daemons[0].signal(Signal::STOP);
    cluster.save(1, 2);
    cluster.json("push s --device edge");

    let claim = Some(v1::Claim { controller: before.owner, generation: 99 });
    let late = v1::CommitRequest { claim, release: before.release, confirm_within: None };
    let refusal = block_on(async { device().commit(late).await }).unwrap_err();
    assert_eq!(refusal.code(), tonic::Code::FailedPrecondition);
    cluster.daemons[0].signal(Signal::CONT);
    cluster.daemons[0].log.wait_for("standing by");
    assert_eq!(
        named(&cluster.ctl_to(0, "device list").ok().json(), "edge")["release"],
        cluster.id(2)
    );
}

#[test]
#[ignore = "needs etcd"]
fn with_etcd_out_of_reach_calls_say_so_and_devices_go_on() {
    let mut cluster = Cluster::start(2, 1, "--lease 2 --metrics 127.0.0.1:0");
    let edge = cluster.add_device("edge");
    cluster.json("push s --device edge");
    let health = |nth| ["", "leader"].map(|name| is_serving(&cluster.address(nth), name));
    while health(0) != [true, true] {}
    assert_eq!(health(1), [true, false]);
    assert!(metrics(&cluster.daemons[0]).contains("\np3d_leader 1\n"));
    assert!(metrics(&cluster.daemons[1]).contains("\np3d_leader 0\n"));

    cluster.paths[1].0.pass(Passing::Neither);
    cluster.etcd.running[0].kill();
    let refused = Ran::of(&mut cluster.command_to(0..2, "push s --device local"))
        .failed("etcd is out of reach");
    assert!(refused.err.contains("history --request-id"), "{refused:?}");
    cluster.ctl_to(0, "status").failed("etcd is out of reach");
    while is_serving(&cluster.address(0), "") {}
    assert!(metrics(&cluster.daemons[0]).contains("\np3d_cut_off 1\n"));
    block_on(async {
        let channel = p3_transport::connect(&edge.address.parse().unwrap(), None);
        let packets = v1::ParseRequest { packets: vec![vec![0; 60]], ..Default::default() };
        let parsed =
            v1::device_service_client::DeviceServiceClient::new(channel).parse(packets).await;
        assert_eq!(parsed.unwrap().get_ref().results.len(), 1);
    });

    cluster.etcd.restart(&[0]);
    cluster.until_runs("edge", 1);
}

#[test]
#[ignore = "needs etcd"]
fn a_fleet_moves_from_one_daemon_to_a_cluster_and_back() {
    let (site, etcd) = (crate::site(), Members::start(1));
    let (mut daemon, _edge) = (site.daemon(""), site.added_device("edge", ""));
    site.json("push s --device edge");
    let flags = format!("--etcd {} --cluster lab", etcd.addresses());
    for (mark, (restore, flags)) in
        (2..).zip([(flags.as_str(), flags.as_str()), ("--state state", "")])
    {
        site.json(&format!("backup {mark}.backup"));
        daemon.stop();
        std::fs::remove_dir_all(site.path("state")).unwrap();
        let restore =
            || Ran::of(&mut site.command("p3d", &format!("--restore {mark}.backup {restore}")));
        restore().ok();
        daemon = site.daemon(flags);
        restore().failed("");
        site.until_runs("edge", &site.id_of(&marked(mark - 1)));
        crate::save(&site, mark);
        site.json("push s --device edge");
        assert_eq!(crate::mark_on(&site, "edge"), mark);
    }
    site.json("rollback --device edge");
    assert_eq!(crate::mark_on(&site, "edge"), 2);
}
