//! The device by itself, through its own calls.

mod slow;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use p3_capture::{LinkType, Packet};
use p3_compiler::{Compiler, MemorySources};
use p3_proto::{duration_to, v1};
use p3_tables::Release;
use p3dev::{Device, DeviceError, FileStorage, STAGED_LIFE, Software, Worker};

/// Three layers that each write `mark`, and a last that is the same for all marks.
fn release(mark: u32) -> Arc<Release> {
    let layer = |name| {
        format!(
            "{name} {{ ARegisters {{ mark = IRF[31:0]; }} p h; cellA {{ set mark, {mark}; next_header = p; }} }}"
        )
    };
    let text = format!(
        "lreglen = 12 bytes; creglen = 4 bytes; pset = {{ p }}; lset = {{ a, b, c, last }};
         protocol p {{ fields = {{ x : 8; }} }} {} last {{ p h; }}",
        ["a", "b", "c"].map(layer).join("\n")
    );
    Compiler::new().build("t.p3", &MemorySources::single("t.p3", text)).release().unwrap().clone()
}

fn claim(generation: u64) -> Option<v1::Claim> {
    Some(v1::Claim { controller: "ours".into(), generation })
}

fn staging(generation: u64, release: &Release) -> v1::StageRequest {
    let layers = release.layers().iter().map(|layer| layer.encoded().to_vec()).collect();
    v1::StageRequest {
        claim: claim(generation),
        spec: "s".into(),
        manifest: release.encoded_manifest().to_vec(),
        layers,
    }
}

fn commit(
    device: &Device,
    generation: u64,
    release: &Release,
    within: Option<u64>,
) -> Result<v1::DeviceStatus, DeviceError> {
    let confirm_within = within.map(|seconds| duration_to(Duration::from_secs(seconds)));
    device.commit(v1::CommitRequest {
        claim: claim(generation),
        release: release.id().to_string(),
        confirm_within,
    })
}

fn install(device: &Device, generation: u64, release: &Release, within: Option<u64>) {
    device.stage(staging(generation, release)).unwrap();
    commit(device, generation, release, within).unwrap();
}

/// Keeps nothing, so that swaps come as fast as they can.
struct Forgetful;

impl p3dev::Storage for Forgetful {
    fn load(&self) -> std::io::Result<Option<Vec<u8>>> {
        Ok(None)
    }

    fn save(&self, _: &[u8]) -> std::io::Result<()> {
        Ok(())
    }

    fn set_aside(&self) -> std::io::Result<()> {
        Ok(())
    }
}

#[test]
fn through_ten_thousand_swaps_no_packet_is_lost_or_mixed() {
    let releases: Vec<_> = (0..5).map(release).collect();
    let (device, done) = (Device::open(Forgetful).unwrap(), AtomicBool::new(false));
    install(&device, 1, &releases[0], None);
    let parse = || {
        let (mut worker, mut packets, mut changes, mut last) = (Worker::default(), 0, 0, 0);
        while !done.load(Ordering::Relaxed) {
            let outcome = device.plane().parse(
                &mut worker,
                None,
                &[Packet::new(LinkType::ETHERNET, &[7; 4]); 8],
                |used, results| {
                    let mark =
                        releases.iter().position(|release| release.id() == used.id()).unwrap()
                            as u64;
                    assert_eq!(results.len(), 8);
                    for parsed in results.map(|result| result.to_parsed()) {
                        assert_eq!(
                            parsed
                                .layers
                                .iter()
                                .filter(|layer| layer.register("mark") == Some(&mark.into()))
                                .count(),
                            3
                        );
                    }
                    mark
                },
            );
            (packets, changes) = (
                packets + 8,
                changes + u64::from(std::mem::replace(&mut last, outcome.unwrap()) != last),
            );
            std::thread::yield_now();
        }
        (packets, changes)
    };
    let (packets, changes) = std::thread::scope(|scope| {
        let threads = [(); 3].map(|()| scope.spawn(parse));
        for generation in 2..10_002 {
            install(&device, generation, &releases[generation as usize % 5], None);
            std::thread::yield_now();
        }
        done.store(true, Ordering::Relaxed);
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .fold((0, 0), |sum, more| (sum.0 + more.0, sum.1 + more.1))
    });
    assert_eq!(
        device.plane().stats().releases.iter().map(|release| release.ok).sum::<u64>(),
        packets
    );
    assert!(changes > 100, "the threads saw only {changes} swaps");
}

#[test]
fn it_checks_what_it_is_sent_and_asks_for_what_it_lacks() {
    let (device, [first, second]) = (Device::open(Forgetful).unwrap(), [1, 2].map(release));
    install(&device, 5, &first, None);
    let bare = v1::StageRequest { layers: Vec::new(), ..staging(6, &second) };
    assert!(
        device
            .stage(bare)
            .unwrap()
            .missing_layers
            .iter()
            .all(|layer| *layer == second.layers()[0].digest().to_string())
    );
    assert!(matches!(commit(&device, 6, &second, None), Err(DeviceError::NotStaged)));

    let mut damaged = staging(6, &second);
    damaged.layers[0].pop();
    assert!(matches!(device.stage(damaged), Err(DeviceError::BadTables(_))));
    assert!(matches!(
        device.stage(staging(4, &second)),
        Err(DeviceError::Stale { asked: 4, current: 5 })
    ));
    let foreign = v1::StageRequest {
        claim: Some(v1::Claim { controller: "theirs".into(), generation: 9 }),
        ..staging(9, &second)
    };
    assert!(matches!(device.stage(foreign), Err(DeviceError::OtherOwner)));
    device.stage(staging(5, &second)).unwrap();
    assert!(matches!(commit(&device, 5, &second, None), Err(DeviceError::Stale { .. })));
    assert_eq!(commit(&device, 5, &first, None).unwrap().release, first.id().to_string());
}

#[test]
fn timers_run_out_across_a_restart() {
    let (folder, seconds, [first, second]) =
        (tempfile::tempdir().unwrap(), Arc::new(AtomicU64::new(0)), [1, 2].map(release));
    let open = || {
        let seconds = seconds.clone();
        let clock =
            move || SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.load(Ordering::Relaxed));
        Device::open_with(FileStorage::open(folder.path()).unwrap(), Box::new(Software), clock)
            .unwrap()
    };
    let device = open();
    install(&device, 1, &first, None);
    device.stage(staging(2, &second)).unwrap();
    seconds.fetch_add(STAGED_LIFE.as_secs(), Ordering::Relaxed);
    assert!(matches!(commit(&device, 2, &second, None), Err(DeviceError::NotStaged)));

    install(&device, 3, &second, Some(30));
    drop(device);
    seconds.fetch_add(29, Ordering::Relaxed);
    assert_eq!(open().tick(), Some(Duration::from_secs(1)));
    seconds.fetch_add(1, Ordering::Relaxed);
    let device = open();
    assert_eq!((device.status().release, device.status().reverted), (first.id().to_string(), true));
    device.stage(staging(3, &second)).unwrap();
    assert!(commit(&device, 3, &second, Some(30)).is_err());
    assert_eq!(commit(&device, 3, &second, None).unwrap().release, second.id().to_string());
}

#[test]
fn a_newer_state_is_refused_and_a_damaged_one_set_aside() {
    let folder = tempfile::tempdir().unwrap();
    let (open, path) = (
        || Device::open(FileStorage::open(folder.path()).unwrap()),
        folder.path().join("device.state"),
    );
    install(&open().unwrap(), 1, &release(1), None);
    let mut bytes = std::fs::read(&path).unwrap();
    bytes[8] = 2;
    std::fs::write(&path, &bytes).unwrap();
    assert!(matches!(open(), Err(DeviceError::Newer(2))));
    assert_eq!(std::fs::read(&path).unwrap(), bytes);

    (bytes[8], bytes[40]) = (1, !bytes[40]);
    std::fs::write(&path, &bytes).unwrap();
    assert_eq!(open().unwrap().status().release, "");
    assert_eq!(std::fs::read(path.with_extension("damaged")).unwrap(), bytes);
}
