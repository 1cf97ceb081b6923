//! What must hold wherever the ledger is kept. Each test runs once for each back end.

use super::*;

macro_rules! for_both {
    ($($test:ident),* $(,)?) => {
        mod on_disk {
            $(#[test]
            fn $test() {
                crate::block_on(super::$test(&mut crate::Home::disk()));
            })*
        }
        mod in_etcd {
            $(#[test]
            #[ignore = "needs etcd"]
            fn $test() {
                crate::block_on(super::$test(&mut crate::Home::etcd()));
            })*
        }
    };
}

for_both!(
    random_transactions_do_what_a_map_does,
    a_transaction_holds_only_if_its_keys_are_unchanged,
    a_release_with_the_largest_source_comes_back_whole,
    one_decision_moves_ten_thousand_devices,
    a_sweep_drops_only_what_nothing_needs,
    a_long_history_is_swept_by_count_and_by_size,
    a_backup_restores_on_disk_and_back,
);

async fn random_transactions_do_what_a_map_does(home: &mut Home) {
    let (mut random, mut map) = (fastrand::Rng::with_seed(1), std::collections::BTreeMap::new());
    for _ in 0..4 {
        let backend = home.backend().await;
        let mut commits = Vec::new();
        for _ in 0..100 {
            let mut transaction = Transaction::default();
            for _ in 0..random.usize(..6) {
                let key = format!("{}/{}", ["blob", "é"][random.usize(..2)], random.u8(..20));
                let value = match random.u8(..40) {
                    0..10 => None,
                    10 => Some(noise(random.u64(..), random.usize(..1_200_000))),
                    11..15 => Some(vec![b'z'; 100_000]),
                    _ => Some(noise(random.u64(..), random.usize(..3) * 4097)),
                };
                match &value {
                    Some(value) => map.insert(key.clone(), value.clone()),
                    None => map.remove(&key),
                };
                transaction.write.push((key, value));
            }
            commits.push(backend.commit(transaction));
        }
        let revisions = futures_util::future::try_join_all(commits).await.unwrap();
        assert!(revisions.is_sorted());
        assert!(scan(&*backend, "", "ÿ").into_iter().eq(map.clone().into_iter().rev()));
    }
    let backend = home.backend().await;
    assert!(scan(&*backend, "", "ÿ").into_iter().eq(map.into_iter().rev()));
}

async fn a_transaction_holds_only_if_its_keys_are_unchanged(home: &mut Home) {
    let first = home.backend().await.commit(put("a", b"1")).await.unwrap();
    let backend = home.backend().await;
    let expecting = |revision, value| {
        let mut transaction = put("a", value);
        transaction.expect.push(("a".to_owned(), revision));
        transaction.write.push(("b".to_owned(), Some(value.to_vec())));
        backend.commit(transaction)
    };
    let (absent, second, late) =
        (expecting(None, b"2"), expecting(Some(first), b"3"), expecting(Some(first), b"4"));
    assert!(matches!(absent.await, Err(StoreError::Conflict(key)) if key == "a"));
    assert!(second.await.unwrap() > first);
    assert!(matches!(late.await, Err(StoreError::Conflict(_))));
    assert_eq!(scan(&*backend, "a", "b"), [("b".into(), b"3".into()), ("a".into(), b"3".into())]);
}

async fn a_release_with_the_largest_source_comes_back_whole(home: &mut Home) {
    let version = add_release(&home.ledger().await, 1, noise(2, 16 << 20)).await;
    let ledger = home.ledger().await;
    assert_eq!(ledger.head("s").unwrap().unwrap().version, version);
    assert_eq!(ledger.release(version.release).unwrap().id(), version.release);
    assert!(
        *ledger.sources(&ledger.releases(None).unwrap()[0]).unwrap()[0].1 == noise(2, 16 << 20)
    );
    let later = add_release(&ledger, 2, Vec::new()).await;
    assert_eq!(ledger.releases(Some("s")).unwrap()[0].version, later);
}

async fn one_decision_moves_ten_thousand_devices(home: &mut Home) {
    let ledger = home.ledger().await;
    let (names, version) =
        (add_devices(&ledger, 10_000).await, add_release(&ledger, 1, Vec::new()).await);
    roll_out(&ledger, 1, &names, &version).await;
    drop(ledger);
    let ledger = home.ledger().await;
    let devices = ledger.devices().unwrap();
    assert_eq!(devices.len(), 10_000);
    assert!(devices.values().all(|device| device.target.as_ref().unwrap().version == version));
    assert_eq!(ledger.requested("r1").unwrap().unwrap().moves.len(), 10_000);
}

async fn a_sweep_drops_only_what_nothing_needs(home: &mut Home) {
    let backend = home.backend().await;
    let ledger = Ledger::open(backend.clone()).await.unwrap();
    let (names, running) =
        (add_devices(&ledger, 1).await, add_release(&ledger, 1, noise(1, 9)).await);
    roll_out(&ledger, 1, &names, &running).await;
    let newest = add_release(&ledger, 2, noise(2, 9)).await;
    let blobs = || backend.keys("blob/", "blob/~").unwrap();
    let needed = blobs();
    let dropped = add_release(&ledger, 3, noise(3, 9)).await;
    add_release(&ledger, 2, noise(2, 9)).await;
    let stray = format!("blob/{}", p3_tables::Digest::of(b"stray"));
    backend.commit(put(&stray, b"stray")).await.unwrap();

    ledger.sweep(retention(1, 10)).await.unwrap();
    let kept: Vec<_> = ledger.releases(None).unwrap().into_iter().map(|it| it.version).collect();
    assert_eq!(kept, [newest, running]);
    assert_eq!(blobs(), needed);
    assert!(matches!(ledger.release(dropped.release), Err(StoreError::NoRelease(_))));
}

async fn a_long_history_is_swept_by_count_and_by_size(home: &mut Home) {
    let ledger = home.ledger().await;
    let (names, version) =
        (add_devices(&ledger, 2).await, add_release(&ledger, 1, Vec::new()).await);
    roll_out(&ledger, 1, &names, &version).await;
    let rest = (2..=2500).map(|generation| roll_out(&ledger, generation, &names[1..], &version));
    futures_util::future::join_all(rest).await;
    let (before, mut retention) = (ledger.devices().unwrap(), retention(1, 50));
    ledger.sweep(retention).await.unwrap();
    assert_eq!(ledger.rollouts(None, 9999, |_| true).unwrap().len(), 50);
    retention.history_bytes = 1;
    ledger.sweep(retention).await.unwrap();
    drop(ledger);

    let ledger = home.ledger().await;
    assert_eq!(ledger.rollouts(None, 9999, |_| true).unwrap().len(), 1);
    assert!(
        ledger.requested("r2500").unwrap().is_some() && ledger.requested("r1").unwrap().is_none()
    );
    assert_eq!(ledger.devices().unwrap(), before);
}

async fn a_backup_restores_on_disk_and_back(home: &mut Home) {
    let mut other = Home::disk();
    let first = other.ledger().await;
    let (names, version) =
        (add_devices(&first, 300).await, add_release(&first, 1, noise(1, 3 << 20)).await);
    roll_out(&first, 1, &names, &version).await;
    let backup = |ledger: &Ledger| {
        let mut bytes = Vec::new();
        ledger.backup(&mut bytes).map(|()| bytes).unwrap()
    };
    assert!(home.restore(&backup(&first)[..100_000]).await.is_err());
    home.restore(&backup(&first)).await.unwrap();
    let refusal = home.restore(&backup(&first)).await;
    assert!(matches!(refusal, Err(StoreError::NotEmpty(_) | StoreError::ClusterInUse(_))));

    let (second, mut last) = (home.ledger().await, Home::disk());
    last.restore(&backup(&second)).await.unwrap();
    let third = last.ledger().await;
    for (earlier, later) in [(&first, &second), (&second, &third)] {
        assert!(later.succeeds(earlier.controller()) && !earlier.succeeds(later.controller()));
        assert_eq!(
            later.rollouts(None, 9, |_| true).unwrap(),
            earlier.rollouts(None, 9, |_| true).unwrap()
        );
        assert_eq!(later.devices().unwrap().len(), 300);
        assert!(
            *later.sources(&later.releases(None).unwrap()[0]).unwrap()[0].1 == noise(1, 3 << 20)
        );
    }
}
