//! Rollouts to many devices, which share a few processes and each have a port and a state of their own.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use p3_client::{Client, v1};
use p3_store::DiskBackend;
use p3_testkit::etcd::Members;
use p3_testkit::process::{Running, memory};
use p3_testkit::site::Site;
use p3_testkit::specs::large;
use p3_transport::Listener;
use p3dev::{Device, FileStorage};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tonic::transport::Channel;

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

/// Devices in one process. Each takes four file descriptors.
const MOST_HOSTED: usize = 2500;

/// The most devices that a daemon takes, of which one is `local`.
const MOST_DEVICES: usize = 10_000;

/// Devices, and what the floor needs to do their part of a rollout.
struct Fleet {
    addresses: Vec<String>,
    channels: Vec<Channel>,
    stores: Vec<PathBuf>,
    ledger: DiskBackend,
    _hosts: Vec<Running>,
    site: Site,
}

impl Fleet {
    fn start(count: usize) -> Self {
        let (site, mut hosts, mut addresses) = (Site::with(&[]), Vec::new(), Vec::new());
        while addresses.len() < count {
            let (hosted, folder) = (
                MOST_HOSTED.min(count - addresses.len()),
                site.path(&format!("host{}", hosts.len())),
            );
            fs::create_dir(&folder).unwrap();
            let mut host = Running::start(myself(&format!("host {hosted}")).current_dir(folder));
            addresses.extend((0..hosted).map(|_| host.out.wait_for(":")));
            hosts.push(host);
        }
        let connect = |address: &String| p3_transport::connect(&address.parse().unwrap(), None);
        let stores = (0..count).map(|number| site.path(&format!("floor{number}")));
        Self {
            channels: addresses.iter().map(connect).collect(),
            stores: stores.inspect(|folder| fs::create_dir(folder).unwrap()).collect(),
            ledger: DiskBackend::open(&site.path("floor")).unwrap(),
            addresses,
            _hosts: hosts,
            site,
        }
    }

    async fn register(&self, client: &Client) {
        on_each(self.addresses.iter().enumerate(), async |(number, address)| {
            let request = v1::AddDeviceRequest {
                name: format!("d{number}"),
                address: address.clone(),
                labels: [("bench".to_owned(), "yes".to_owned())].into(),
                take_over: true,
            };
            client.clone().add_device(request).await.unwrap();
        })
        .await;
    }

    /// Devices make machine code after a swap, which must not be counted into the floor.
    async fn until_idle(&self) {
        for channel in &self.channels {
            let mut device = v1::device_service_client::DeviceServiceClient::new(channel.clone());
            let mut heads = async || {
                device.get_stats(v1::GetStatsRequest {}).await.unwrap().get_ref().native_heads
            };
            while heads().await < LAYERS as u32 {
                tokio::time::sleep(std::time::Duration::from_millis(5)).await;
            }
        }
    }

    /// The calls and writes of a rollout, and nothing else.
    async fn floor(&self, image: Arc<Vec<u8>>) {
        on_each(&self.channels, bare_call).await;
        bare_write(&self.ledger).await;
        let commit = async |(channel, store): (_, &PathBuf)| {
            let (store, image) = (store.clone(), image.clone());
            bare_call(channel).await;
            tokio::task::spawn_blocking(move || replace_file(&store, &image).unwrap())
                .await
                .unwrap();
        };
        on_each(self.channels.iter().zip(&self.stores), commit).await;
        bare_write(&self.ledger).await;
    }

    /// Rolls edits out from a daemon of its own, whose ledger is in `etcd` if that is given.
    async fn measure(&self, etcd: Option<&Members>) {
        let (site, count) = (&self.site, self.addresses.len());
        let _ = fs::remove_dir_all(site.path("state"));
        let flags = etcd.map(|etcd| format!("--etcd {}", etcd.addresses())).unwrap_or_default();
        let daemon = site.daemon(&flags);
        let mut client = p3_client::connect(&daemon.address.parse().unwrap(), None);
        let empty = memory(daemon.id(), "VmRSS");
        self.register(&client).await;
        let count = count + usize::from(count + 1 == MOST_DEVICES);
        if count == MOST_DEVICES {
            site.json("device label local bench=yes");
        }

        let [mut ours, mut floor, mut spread, mut sent, mut kept] = <[Samples; 5]>::default();
        let (mut sizes, in_etcd) = ((0, 0), || etcd.map_or(0, |etcd| etcd.revision_and_bytes().1));
        for round in 0..if count > 1000 { 6 } else { 12 } {
            site.save("s.p3", &large(LAYERS, ROWS, 1000 + round));
            let build = v1::BuildRequest { spec: "s".into(), ..Default::default() };
            let release = client.build(build).await.unwrap().into_inner().release;
            let get = v1::GetReleaseRequest { spec: "s".into(), release: release.clone() };
            let image = client.get_release(get).await.unwrap().into_inner().image;
            let layer = p3_tables::Release::from_image(&image).unwrap().layers()[0].encoded().len();
            sizes = (layer, image.len());

            let devices = Some(v1::Selection { selector: "bench".into(), ..Default::default() });
            let push = v1::PushRequest { spec: "s".into(), release, devices, options: None };
            let before = (in_etcd(), loopback_bytes());
            let rollout = ours.time(client.push(push)).await.unwrap();
            sent.0.push((loopback_bytes() - before.1) / count as f64);
            spread.add(p3_proto::duration_from(rollout.get_ref().spread.unwrap()));
            self.until_idle().await;
            kept.0.push((in_etcd() - before.0) as f64);
            floor.time(self.floor(Arc::new(image))).await;
        }
        // The first round sends whole releases.
        let first = sent.0[0];
        let [ours, floor, spread, sent, kept] = [ours, floor, spread, sent, kept]
            .map(|samples| Samples(samples.0[1..].to_vec()).median());
        let grown = megabytes(memory(daemon.id(), "VmRSS").saturating_sub(empty));
        println!(
            "{count} devices, {}: {ours:.1} ms, floor {floor:.1} ms, {:.2} x; spread {spread:.1} ms; p3d grew by {grown:.1} MB",
            etcd.map_or("redb", |_| "etcd"),
            ours / floor
        );
        println!(
            "  bytes a device, both ways: {sent:.0} for the edit, {first:.0} at first; a layer is {}, the image {}",
            sizes.0, sizes.1
        );
        etcd.inspect(|_| println!("  etcd grew by {kept:.0} bytes a rollout"));
    }
}

pub async fn rollouts(fleets: Vec<usize>, with_etcd: bool) {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    for count in fleets {
        let fleet = Fleet::start(count.min(MOST_DEVICES - 1));
        fleet.measure(None).await;
        if with_etcd {
            fleet.measure(Some(&Members::start(3))).await;
        }
    }
}
