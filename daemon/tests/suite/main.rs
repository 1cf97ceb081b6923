//! `p3d`, `p3dev` and `p3ctl` together, as real processes.

mod access;
mod api;
mod budgets;
mod building;
mod canaries;
mod certificates;
mod cluster;
mod commands;
mod durability;
mod fleet;
mod installing;
mod kernel;
mod live;
mod manuals;
mod neighbours;
mod p4;
mod querying;
mod sick;
mod stopping;
mod stored;
mod troubled_trees;
mod verifying;
mod watching;

use p3_testkit::site::{Site, named, string};
use p3_testkit::specs::marked;

/// A site with the spec `s`, at mark 1.
fn site() -> Site {
    Site::with(&[("s.p3", &marked(1))])
}

/// Saves `s` at `mark`, and gives its release.
#[track_caller]
fn save(site: &Site, mark: u32) -> String {
    site.save("s.p3", &marked(mark));
    string(&site.json("build s")["release"])
}

/// The mark that a device gives a packet.
#[track_caller]
fn mark_on(site: &Site, device: &str) -> u32 {
    let first = site
        .ctl(&format!("device parse {device} {}", p3_testkit::example("sample.pcap")))
        .ok()
        .lines()
        .remove(0);
    u32::from_str_radix(&string(&first["layers"][0]["registers"]["mark"])[2..], 16).unwrap()
}

/// Waits until `local` runs `s` at `mark`, with no call that would make the daemon look.
#[track_caller]
fn goes_live(site: &Site, mark: u32) {
    site.until_runs("local", &site.id_of(&marked(mark)));
    assert_eq!(mark_on(site, "local"), mark);
}

/// A device's entry in `device list`.
fn device(site: &Site, name: &str) -> serde_json::Value {
    named(&site.json("device list"), name).clone()
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}
