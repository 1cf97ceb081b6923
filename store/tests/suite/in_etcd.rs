//! What only etcd can do to a ledger.

use p3_etcd::EtcdError;
use p3_testkit::etcd::own_host;
use p3_testkit::relay::{Passing, Relays};

use super::*;

#[test]
#[ignore = "needs etcd"]
fn a_write_whose_answer_is_lost_is_made_once_and_the_term_goes_on() {
    let (members, lossy) = (Members::start(1), Relays::default());
    block_on(async {
        let (etcd, mut election) =
            (client(&format!("{},{}", lossy.to(&members.address(0)), members.address(0))), None);
        let lead = lead(&client(&members.addresses()), &mut election).await;
        let backend = EtcdBackend::open(&etcd, lead).await.unwrap();
        let before = members.revision_and_bytes().0;
        lossy.pass(Passing::Requests);
        assert_eq!(backend.commit(put("a", b"1")).await.unwrap().0, before + 1);
        assert_eq!(backend.commit(put("b", b"2")).await.unwrap().0, before + 2);
        assert_eq!(scan(&backend, "a", "b").len(), 2);
    });
}

#[test]
#[ignore = "needs etcd"]
fn a_leader_that_does_not_know_that_it_is_deposed_cannot_write() {
    let (members, split) = (Members::start(1), Relays::default());
    block_on(async {
        let (etcd, mut old, mut new) = (client(&members.addresses()), None, None);
        let old_lead = lead(&client(&split.to(&members.addresses())), &mut old).await;
        let old = Ledger::open(Arc::new(EtcdBackend::open(&etcd, old_lead.clone()).await.unwrap()))
            .await
            .unwrap();
        split.pass(Passing::Neither);
        members.ctl("del --prefix /p3d/main/daemon/");
        let mut change = Change::default();
        change.new_device("late", &Device::default());
        assert!(matches!(old.apply(change).await, Err(StoreError::Etcd(EtcdError::Deposed))));
        assert!(old_lead.ended.is_cancelled());

        let backend = EtcdBackend::open(&etcd, lead(&etcd, &mut new).await).await.unwrap();
        let new = Ledger::open(Arc::new(backend)).await.unwrap();
        assert!(new.devices().unwrap().is_empty());
        assert!(new.succeeds(old.controller()) && !old.succeeds(new.controller()));
    });
}

#[test]
#[ignore = "needs etcd"]
fn a_full_etcd_says_so_and_what_it_took_is_what_was_acknowledged() {
    let mut home =
        Home::Etcd(Members::start_on(own_host(), 1, "--quota-backend-bytes 3000000"), None);
    block_on(async {
        let (backend, mut made) = (home.backend().await, 0);
        let error = loop {
            match backend.commit(put(&format!("k{made:03}"), &noise(1, 100_000))).await {
                Ok(_) => made += 1,
                Err(error) => break error,
            }
        };
        assert!(matches!(error, StoreError::Etcd(EtcdError::Full)), "{error}");
        let Home::Etcd(members, _) = &home else { unreachable!() };
        let keys = members.ctl("get --prefix --keys-only /p3d/main/ledger/");
        assert_eq!(keys.split_whitespace().count(), made);
    });
}

#[test]
#[ignore = "needs etcd"]
fn pieces_that_nothing_points_to_are_dropped() {
    let mut home = Home::etcd();
    block_on(async {
        home.backend().await.commit(put("a", &noise(1, 2 << 20))).await.unwrap();
        let Home::Etcd(members, _) = &home else { unreachable!() };
        members.ctl("put /p3d/main/piece/0.9/0 left-by-a-crash");
        let backend = home.backend().await;
        backend.commit(put("a", &noise(2, 9000))).await.unwrap();
        backend.commit(put("b", b"")).await.unwrap();
        let Home::Etcd(members, _) = &home else { unreachable!() };
        assert_eq!(
            members.ctl("get --prefix --keys-only /p3d/main/piece/").trim(),
            "/p3d/main/piece/2.0/0"
        );
    });
}

#[test]
#[ignore = "needs etcd"]
fn a_newer_format_and_half_a_restore_are_left_untouched() {
    let members = Members::start(1);
    block_on(async {
        let (etcd, mut election) = (client(&members.addresses()), None);
        let lead = lead(&etcd, &mut election).await;
        for (format, why) in
            [("3", "is in format 3"), ("restoring", "has not finished"), ("x", "damaged")]
        {
            members.ctl(&format!("put /p3d/main/format {format}"));
            let before = members.revision_and_bytes().0;
            let refusal = EtcdBackend::open(&etcd, lead.clone()).await.err().unwrap();
            assert!(refusal.to_string().contains(why), "{refusal}");
            assert_eq!(members.revision_and_bytes().0, before);
        }
    });
}

#[test]
#[ignore = "needs etcd"]
fn ten_thousand_rollouts_to_a_hundred_devices_fit_the_quota_with_no_compaction() {
    let mut home = Home::etcd();
    block_on(async {
        let ledger = home.ledger().await;
        let names = add_devices(&ledger, 100).await;
        for hundred in 0..100 {
            let version = add_release(&ledger, hundred as u32, noise(hundred, 20_000)).await;
            for generation in 1..=100 {
                roll_out(&ledger, 100 * hundred + generation, &names, &version).await;
            }
            if hundred % 10 == 9 {
                ledger.sweep(Retention::default()).await.unwrap();
            }
        }
        assert_eq!(ledger.rollouts(None, 9999, |_| true).unwrap().len(), 1000);
        let Home::Etcd(members, _) = &home else { unreachable!() };
        let (revision, written) = members.revision_and_bytes();
        members.ctl(&format!("compact --physical {revision}"));
        members.ctl("defrag");
        let live = members.revision_and_bytes().1;
        println!("{written} bytes, and {live} after compaction");
        assert!(written < (2 << 30) / 10 && live < written / 5);
    });
}
