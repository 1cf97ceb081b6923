//! Rollouts to many devices, which share one process and each have a port and a state of their own.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use p3_client::v1;
use p3_store::DiskBackend;
use p3_testkit::process::{Running, memory};
use p3_testkit::site::Site;
use p3_testkit::specs::large;
use p3_transport::Listener;
use p3dev::{Device, FileStorage};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::saves::{bare_call, bare_write};
use crate::{Samples, megabytes, myself};

const LAYERS: usize = 16;
const ROWS: usize = 32;

/// Serves `devices` devices, with their states in the working directory, and prints their addresses.
pub async fn host(devices: usize) {
    for number in 0..devices {
        let device = Arc::new(
            Device::open(FileStorage::open(format!("d{number}").as_ref()).unwrap()).unwrap(),
        );
        let listener = Listener::bind(&"127.0.0.1:0".parse().unwrap(), None, false).await.unwrap();
        println!("{}", listener.address());
        tokio::spawn(p3_transport::serve(
            listener,
            p3dev::routes(device),
            p3dev::SERVICE_NAME,
            tokio_util::sync::CancellationToken::new(),
        ));
    }
    std::future::pending().await
}

/// The bytes that have crossed the loopback interface.
fn loopback_bytes() -> f64 {
    fs::read_to_string("/sys/class/net/lo/statistics/tx_bytes").unwrap().trim().parse().unwrap()
}

/// Replaces a file in `folder` durably, in the usual way.
fn replace_file(folder: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut draft = File::create(folder.join("draft"))?;
    draft.write_all(bytes)?;
    draft.sync_data()?;
    fs::rename(folder.join("draft"), folder.join("file"))?;
    File::open(folder)?.sync_all()
}

async fn on_each<T, F: Future<Output = ()>>(
    items: impl IntoIterator<Item = T>,
    work: impl FnMut(T) -> F,
) {
    stream::iter(items).for_each_concurrent(256, work).await;
}

pub async fn rollouts(fleets: Vec<usize>) {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    for count in fleets {
        let site = Site::with(&[("s.p3", &large(LAYERS, ROWS, 0))]);
        let (daemon, mut host) = (
            site.daemon(""),
            Running::start(myself(&format!("host {count}")).current_dir(site.path(""))),
        );
        let addresses: Vec<_> = (0..count).map(|_| host.out.wait_for(":")).collect();
        let (client, empty) = (
            p3_client::connect(&daemon.address.parse().unwrap(), None),
            memory(daemon.id(), "VmRSS"),
        );
        for (number, address) in addresses.iter().enumerate() {
            let labels = [("bench".to_owned(), "yes".to_owned())].into();
            client
                .clone()
                .add_device(v1::AddDeviceRequest {
                    name: format!("d{number}"),
                    address: address.clone(),
                    labels,
                    take_over: false,
                })
                .await
                .unwrap();
        }
        let channels: Vec<_> = addresses
            .iter()
            .map(|address| p3_transport::connect(&address.parse().unwrap(), None))
            .collect();
        let stores: Vec<_> = (0..count)
            .map(|number| site.path(&format!("floor{number}")))
            .inspect(|folder| fs::create_dir(folder).unwrap())
            .collect();
        let ledger = DiskBackend::open(&site.path("floor")).unwrap();

        let [mut ours, mut floor, mut spread, mut sent] = <[Samples; 4]>::default();
        let mut sizes = (0, 0);
        for round in 0..12 {
            site.save("s.p3", &large(LAYERS, ROWS, 1000 + round));
            let release = client
                .clone()
                .build(v1::BuildRequest { spec: "s".into(), ..Default::default() })
                .await
                .unwrap()
                .into_inner()
                .release;
            let image = client
                .clone()
                .get_release(v1::GetReleaseRequest { spec: "s".into(), release: release.clone() })
                .await
                .unwrap()
                .into_inner()
                .image;
            sizes = (
                p3_tables::Release::from_image(&image).unwrap().layers()[0].encoded().len(),
                image.len(),
            );
            let (image, devices) = (
                Arc::new(image),
                Some(v1::Selection { selector: "bench".into(), ..Default::default() }),
            );
            let before = loopback_bytes();
            let rollout = ours
                .time(client.clone().push(v1::PushRequest {
                    spec: "s".into(),
                    release,
                    devices,
                    options: None,
                }))
                .await
                .unwrap();
            sent.0.push((loopback_bytes() - before) / count as f64);
            spread.add(p3_proto::duration_from(rollout.get_ref().spread.unwrap()));
            // Devices make machine code after a swap, which must not be counted into the floor.
            for channel in &channels {
                let mut device =
                    v1::device_service_client::DeviceServiceClient::new(channel.clone());
                while device
                    .get_stats(v1::GetStatsRequest {})
                    .await
                    .map(|stats| stats.get_ref().native_heads)
                    .unwrap()
                    < LAYERS as u32
                {
                    tokio::time::sleep(std::time::Duration::from_millis(5)).await;
                }
            }
            let bare = async {
                on_each(&channels, bare_call).await;
                bare_write(&ledger).await;
                let commit = async |(channel, store): (_, &PathBuf)| {
                    let (store, image) = (store.clone(), image.clone());
                    bare_call(channel).await;
                    tokio::task::spawn_blocking(move || replace_file(&store, &image).unwrap())
                        .await
                        .unwrap();
                };
                on_each(channels.iter().zip(&stores), commit).await;
                bare_write(&ledger).await;
            };
            floor.time(bare).await;
        }
        // The first round sends whole releases.
        let first = sent.0[0];
        let [ours, floor, spread, sent] =
            [ours, floor, spread, sent].map(|samples| Samples(samples.0[1..].to_vec()).median());
        let grown = megabytes(memory(daemon.id(), "VmRSS").saturating_sub(empty));
        println!(
            "{count} devices: {ours:.1} ms, floor {floor:.1} ms, {:.2} x; spread {spread:.1} ms; p3d grew by {grown:.1} MB",
            ours / floor
        );
        println!(
            "  bytes a device, both ways: {sent:.0} for the edit, {first:.0} at first; a layer is {}, the image {}",
            sizes.0, sizes.1
        );
    }
}
