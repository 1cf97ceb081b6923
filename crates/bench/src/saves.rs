//! From a save to a device running it.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use notify::Watcher;
use p3_client::v1::{self, event::Kind};
use p3_store::DiskBackend;
use p3_store::backend::{Backend, Transaction};
use p3_testkit::process::{Running, disk_use, memory};
use p3_testkit::site::Site;
use p3_testkit::{root, wire};
use tonic::transport::Channel;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::{Samples, megabytes};

/// A daemon's events.
pub struct Events(tonic::Streaming<v1::Event>);

impl Events {
    pub async fn of(daemon: &Running) -> Self {
        let mut client = p3_client::connect(&daemon.address.parse().unwrap(), None);
        Self(client.watch_events(v1::WatchEventsRequest {}).await.unwrap().into_inner())
    }

    pub async fn until<T>(&mut self, wanted: impl Fn(Kind) -> Option<T>) -> T {
        loop {
            if let Some(found) =
                self.0.message().await.unwrap().and_then(|event| wanted(event.kind?))
            {
                return found;
            }
        }
    }
}

/// The cheapest call that a server answers.
pub async fn bare_call(channel: &Channel) {
    HealthClient::new(channel.clone()).check(HealthCheckRequest::default()).await.unwrap();
}

/// The cheapest durable write: one small record in redb.
pub async fn bare_write(ledger: &DiskBackend) {
    let mut transaction = Transaction::default();
    transaction.write.push(("key".to_owned(), Some(vec![0; 64])));
    ledger.commit(transaction).await.unwrap();
}

/// The examples under a daemon with no settling time, and a `p3dev` that follows `full`.
struct Rig {
    events: Events,
    daemon: Running,
    device: Running,
    /// The file that has `l4`, and its text.
    edited: (PathBuf, String),
    site: Site,
}

impl Rig {
    /// With `copies`, the spec is the library's `full`, in which two layers are copies of `l4`. Without,
    /// it is the `full` of the first release, which has each of its 21 layers written out.
    async fn new(copies: bool, device_flags: &str) -> Self {
        let (site, file) = if copies {
            let site = Site::with_examples();
            // The other specs that share the library would be rebuilt too.
            for other in ["specs/gtpu.p3", "specs/tcp_options.p3"] {
                fs::remove_file(site.path(other)).unwrap();
            }
            (site, "specs/lib/layers.p3")
        } else {
            let site = Site::with(&[]);
            site.copy(&root().join("daemon/tests/fixtures/0.1.0/specs"), "specs");
            (site, "specs/full.p3")
        };
        let daemon = site.daemon("--settle 0");
        let device = Running::server(
            &mut site
                .command("p3dev", &format!("--state edge --listen 127.0.0.1:0 {device_flags}")),
        );
        site.json(&format!("device add edge {}", device.address));
        site.json("follow full --device edge");
        let edited = (site.path(file), fs::read_to_string(site.path(file)).unwrap());
        Self { events: Events::of(&daemon).await, daemon, device, edited, site }
    }

    /// Saves a change to `l4` that was never built before, and times its way to the device.
    async fn edit(&mut self, number: u32, times: &mut Samples) {
        let line = "mov tcp_flags, t.flags;";
        let text = self.edited.1.replacen(
            line,
            &format!("{line} if (t.sequence == {number}) set tcp_flags, 0; endif"),
            1,
        );
        let is_live = |kind| {
            matches!(kind, Kind::Device(device) if device.state() == v1::DeviceState::Live)
                .then_some(())
        };
        let live = async {
            fs::write(&self.edited.0, text).unwrap();
            self.events.until(is_live).await;
        };
        times.time(live).await;
        let has_ended = |kind| {
            matches!(kind, Kind::Rollout(rollout) if rollout.finished.is_some()).then_some(())
        };
        self.events.until(has_ended).await;
    }
}

pub async fn save_to_live(copies: bool, busy: bool, xdp: bool) {
    if xdp {
        wire::wire();
        wire::ip("link set lo up");
    }
    let mut rig = Rig::new(copies, if xdp { "--backend xdp --interface near" } else { "" }).await;
    if busy {
        rig.site.save("slow.p3", &p3_testkit::specs::slow(250));
    }
    let (sender, mut file_events) = tokio::sync::mpsc::unbounded_channel();
    let closes = notify::Config::default().with_event_kinds(notify::EventKindMask::ACCESS_CLOSE);
    let mut watcher =
        notify::RecommendedWatcher::new(move |event| drop(sender.send(event)), closes).unwrap();
    fs::create_dir(rig.site.path("floor")).unwrap();
    watcher.watch(&rig.site.path("floor"), notify::RecursiveMode::NonRecursive).unwrap();
    let channel = p3_transport::connect(&rig.device.address.parse().unwrap(), None);
    let ledger = Arc::new(DiskBackend::open(&rig.site.path("floor-ledger")).unwrap());

    let [mut live, mut event, mut call, mut write] = <[Samples; 4]>::default();
    for number in 0..1000 {
        rig.edit(number, &mut live).await;
        // The device makes machine code after the swap, which must not be counted into the floor.
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        let saved = async {
            fs::write(rig.site.path("floor/full.p3"), &rig.edited.1).unwrap();
            file_events.recv().await
        };
        event.time(saved).await;
        call.time(bare_call(&channel)).await;
        write.time(bare_write(&ledger)).await;
    }
    let slow = p3_testkit::site::named(&rig.site.json("status")["specs"], "slow").clone();
    assert_eq!(busy, !slow["building"].is_null(), "{slow}");
    let (event, call, write) = (event.median(), call.median(), write.median());
    let floor = event + 2.0 * call + 3.0 * write;
    println!(
        "floor: {floor:.2} ms = file event {event:.2} + 2 x call {call:.2} + 3 x durable write {write:.2}"
    );
    println!(
        "save to live: median {:.2} ms, p99 {:.2} ms; {:.1} x the floor",
        live.median(),
        live.quantile(0.99),
        live.median() / floor
    );
}

pub async fn soak(edits: u32) {
    let mut rig = Rig::new(false, "").await;
    println!("idle: {:.1} MB resident", megabytes(memory(rig.daemon.id(), "VmRSS")));
    for round in 0..edits / 2000 {
        let (mut most, mut times) = ([0; 4], Samples::default());
        for number in 0..2000 {
            rig.edit(2000 * round + number, &mut times).await;
            if number % 20 == 0 {
                let [daemon, device] =
                    [&rig.daemon, &rig.device].map(|process| memory(process.id(), "VmRSS"));
                let [ledger, cache] =
                    ["state/ledger.redb", "state/cache"].map(|name| disk_use(rig.site.path(name)));
                most.iter_mut()
                    .zip([daemon, device, ledger, cache])
                    .for_each(|(most, now)| *most = now.max(*most));
            }
        }
        let [daemon, device, ledger, cache] = most.map(megabytes);
        let edits = 2000 * (round + 1);
        println!(
            "to edit {edits}: at most p3d {daemon:.1} MB, p3dev {device:.1} MB, ledger {ledger:.1} MB, cache {cache:.1} MB; median {:.2} ms",
            times.median()
        );
    }
}
