//! Today's programs take what those of release 0.1.0, commit 3a898f1, wrote.
//!
//! The files in `fixtures/0.1.0` never change. Its `specs/` are that release's examples.

use std::fs;

use p3_testkit::process::{Ran, Running};
use p3_testkit::site::{Site, named, string};
use serde_json::Value;

fn site() -> Site {
    let site = Site::with(&[]);
    site.copy(&p3_testkit::root().join("daemon/tests/fixtures/0.1.0"), "");
    site
}

fn recorded(site: &Site, name: &str) -> Value {
    serde_json::from_slice(&fs::read(site.path(name)).unwrap()).unwrap()
}

/// JSON may gain keys, and change in no other way.
#[track_caller]
fn assert_keeps(now: &Value, then: &Value) {
    fn keeps(now: &Value, then: &Value) -> bool {
        match (now, then) {
            (Value::Object(now), Value::Object(then)) => {
                then.iter().all(|(key, then)| now.get(key).is_some_and(|now| keeps(now, then)))
            }
            (Value::Array(now), Value::Array(then)) => {
                now.len() == then.len() && now.iter().zip(then).all(|(now, then)| keeps(now, then))
            }
            _ => now == then,
        }
    }
    assert!(keeps(now, then), "{now}\ndoes not keep\n{then}");
}

#[test]
fn each_example_keeps_its_release_id() {
    let site = site();
    let specs = p3_testkit::files_in(&site.path("specs"), &["p3"]);
    let ids = specs.iter().map(|spec| {
        let name = spec.file_stem().unwrap().to_str().unwrap();
        (name, site.json(&format!("compile specs/{name}.p3 --emit asm"))["release"].take())
    });
    assert_eq!(Value::from_iter(ids), recorded(&site, "ids.json"));
}

#[test]
fn an_image_and_assembly_read_back_as_their_releases() {
    let site = site();
    for (file, spec) in [("full.p3i", "full"), ("edge.asm", "edge")] {
        let read = site.json(&format!("compile {file} --emit asm"));
        assert_eq!(read["release"], recorded(&site, "ids.json")[spec], "{file}");
    }
    let parsed = site.ctl("parse full.p3i specs/sample.pcap").ok().lines();
    assert_keeps(&parsed.into(), &recorded(&site, "full.json"));
}

/// Nothing here reads a core's configuration back, so that must be written as it was.
#[test]
fn an_image_and_a_cores_configuration_are_written_as_they_were() {
    let site = site();
    for (words, file) in [
        ("specs/full.p3 --emit image", "full.p3i"),
        ("specs/edge.p3 --emit config --target default", "edge.config"),
    ] {
        site.ctl(&format!("compile {words} -o written")).ok();
        let [now, then] = ["written", file].map(|name| fs::read(site.path(name)).unwrap());
        assert!(now == then, "{file} differs");
    }
}

/// The ledger has `core` at `/proc/self/cwd/core.sock`, which is in the site wherever that is.
fn carries_on(site: &Site) {
    let ids = recorded(site, "ids.json");
    let core = site.device("core");
    assert!(core.log.seen[0].contains(&string(&ids["full"])), "{:?}", core.log.seen);
    let _daemon = Running::server(&mut site.command("p3d", "--config p3d.toml"));
    site.until_runs("core", &string(&ids["full"]));
    site.until_runs("local", &string(&ids["edge"]));
    assert_keeps(&site.json("history"), &recorded(site, "history.json"));
    assert_keeps(&site.json("releases"), &recorded(site, "releases.json"));

    let devices = site.json("device list");
    assert_eq!(named(&devices, "core")["labels"]["site"], "ams");
    assert_eq!(named(&devices, "core")["pinned"], true);
    assert_eq!(named(&devices, "local")["follows"], "edge");
    let parsed = site.ctl("device parse core specs/sample.pcap").ok().lines();
    assert_keeps(&parsed.into(), &recorded(site, "full.json"));
    let back = site.json("rollback --device core");
    assert_eq!(back["devices"][0]["release"], ids["service_provider"]);
}

#[test]
fn a_daemon_and_a_device_carry_on_from_their_state() {
    carries_on(&site());
}

#[test]
fn a_daemon_carries_on_from_a_backup() {
    let site = site();
    fs::remove_dir_all(site.path("state")).unwrap();
    Ran::of(&mut site.command("p3d", "--state state --restore ledger.backup")).ok();
    carries_on(&site);
}

/// With no specs to build them from, the releases can come only from the ledger.
#[test]
fn every_stored_release_is_whole() {
    let site = site();
    fs::rename(site.path("specs"), site.path("away")).unwrap();
    fs::create_dir(site.path("specs")).unwrap();
    let _daemon = site.daemon("");
    for (spec, id) in recorded(&site, "ids.json").as_object().unwrap() {
        let id = string(id);
        site.json(&format!("push {spec}@{id} --device local"));
        site.until_runs("local", &id);
    }
}
