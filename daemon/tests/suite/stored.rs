//! A ledger that was damaged or lost while the daemon was stopped, and who can read or spoil it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use p3_client::v1;
use p3_testkit::process::{Ran, Running};
use p3_testkit::site::Site;
use p3_testkit::specs::marked;

use crate::{block_on, mark_on, save, site};

const LEDGER: &str = "state/ledger.redb";

/// A stopped daemon's site, after two pushes, and its history.
fn stopped() -> (Site, serde_json::Value) {
    let site = site();
    let mut daemon = site.daemon("");
    for mark in 1..=2 {
        save(&site, mark);
        site.json("push s --device local");
    }
    site.json("backup p3d.backup");
    let history = site.json("history");
    daemon.stop();
    (site, history)
}

#[test]
fn damage_is_refused_and_left_as_it_is_unless_the_page_is_unused() {
    let (site, history) = stopped();
    let whole = fs::read(site.path(LEDGER)).unwrap();
    let zeroed = |page: usize| {
        let mut bytes = whole.clone();
        bytes[4096 * page..][..4096].fill(0);
        bytes
    };
    let mut changed = whole.clone();
    for at in (0..whole.len()).filter(|&at| whole[at..].starts_with(b"succeeded")) {
        changed[at] = b'S';
    }
    let pages = (0..whole.len() / 4096).map(zeroed).filter(|bytes| *bytes != whole);
    let cut = [Vec::new(), whole[..whole.len() / 2].to_vec()];
    let mut refused = 0;
    for damaged in pages.chain(cut).chain([changed]) {
        fs::write(site.path(LEDGER), &damaged).unwrap();
        let mut daemon = Running::start(&mut site.daemon_command(""));
        let first = daemon.log.wait_for("");
        if first.contains("ERROR") {
            assert!(first.contains("is damaged") && first.contains("--restore"), "{first}");
            assert_eq!(daemon.wait().code(), Some(1));
            assert!(fs::read(site.path(LEDGER)).unwrap() == damaged);
            refused += 1;
        } else {
            daemon.log.wait_for("ready");
            assert_eq!(site.json("history"), history);
        }
    }
    assert!(refused > 5, "{refused}");
}

#[test]
fn a_missing_ledger_is_not_replaced_and_a_backup_can_take_its_place() {
    let (site, history) = stopped();
    fs::remove_file(site.path(LEDGER)).unwrap();
    Ran::of(&mut site.daemon_command("")).failed("is missing").failed("--restore");
    assert!(!site.path(LEDGER).exists());
    Ran::of(&mut site.command("p3d", "--state state --restore p3d.backup")).ok();
    let _daemon = site.daemon("");
    assert_eq!((site.json("history"), mark_on(&site, "local")), (history, 2));
}

#[test]
fn state_and_backups_are_private_and_no_command_overwrites_state() {
    let site = site();
    for folder in ["state", "edge"] {
        fs::create_dir(site.path(folder)).unwrap();
        fs::set_permissions(site.path(folder), Permissions::from_mode(0o755)).unwrap();
    }
    let (_daemon, _edge) = (site.daemon(""), site.added_device("edge", ""));
    site.json("push s --device edge");
    fs::write(site.path("old.backup"), "").unwrap();
    ["backup new.backup", "backup old.backup"].iter().for_each(|words| drop(site.json(words)));
    for name in [LEDGER, "state/cache", "edge/device.state", "new.backup", "old.backup"] {
        let mode = fs::metadata(site.path(name)).unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{name}");
    }

    symlink(LEDGER, site.path("link")).unwrap();
    for name in [LEDGER, "link", "state/format", "edge/device.state"] {
        site.ctl(&format!("backup {name}")).failed("is not overwritten");
        site.ctl(&format!("compile specs/s.p3 --emit image -o {name}"))
            .failed("is not overwritten");
    }
    site.json("push s --device local");
}

#[test]
fn old_sent_specs_are_dropped_unless_a_device_needs_them() {
    let site = site();
    let mut daemon = site.daemon("");
    block_on(async {
        let mut client = p3_client::connect(&daemon.address.parse().unwrap(), None);
        for mark in 2..7 {
            let file = v1::SourceFile { path: "a.p3".into(), content: marked(mark).into() };
            let request = v1::BuildRequest { spec: format!("sent{mark}"), sources: vec![file] };
            assert!(client.build(request).await.unwrap().get_ref().ok);
        }
    });
    site.json("push sent2 --device local");
    daemon.stop();
    let _daemon = site.daemon("--keep-sent 2");
    let specs = || {
        let releases = site.json("releases").as_array().unwrap().clone();
        Vec::from_iter(releases.iter().map(|release| release["spec"].to_string())).concat()
    };
    while specs().contains("sent3") {}
    assert_eq!(specs(), r#""sent6""sent5""sent2""s""#);
    assert_eq!(site.json("status")["specs"].as_array().unwrap().len(), 4);
}
