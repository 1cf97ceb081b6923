use std::fs;

use p3_testkit::process::disk_use;
use p3_testkit::site::{Site, named, string};
use p3_testkit::specs::{large, marked};

use crate::{goes_live, mark_on, save, site};

/// The layers that the last build of `spec` compiled, each with why.
#[track_caller]
fn compiled(site: &Site, spec: &str) -> Vec<String> {
    let layers = site.json(&format!("build {spec}"))["layers"].as_array().unwrap().clone();
    layers
        .iter()
        .filter(|layer| layer["result"] == "compiled")
        .map(|layer| format!("{}: {}", string(&layer["name"]), string(&layer["reason"])))
        .collect()
}

const NONE: [&str; 0] = [];

#[test]
fn an_edit_recompiles_what_read_it_in_every_spec() {
    let site = Site::with_examples();
    let mut daemon = site.daemon("--follow full");
    let (first, edge) = (site.json("build full")["release"].clone(), site.json("build edge"));
    let gtpu = site.json("build gtpu")["release"].clone();

    site.edit("lib/transport.p3", "4789", "8472");
    assert_eq!(
        compiled(&site, "full"),
        ["l4", "inner_l4", "nested_l4"]
            .map(|layer| format!("{layer}: definition by_udp_port changed"))
    );
    assert_ne!(site.json("build gtpu")["release"], gtpu);
    assert_eq!(site.json("build edge"), edge);

    site.edit("lib/transport.p3", "8472", "4789");
    assert_eq!(compiled(&site, "full"), NONE);
    site.edit("lib/link.p3", "protocol vlan", "/* a comment */\n\nprotocol vlan");
    assert_eq!(compiled(&site, "full"), NONE);
    assert_eq!(site.json("build full")["release"], first);
    site.edit("edge.p3", "ethernet, vlan", "vlan, ethernet");
    assert_eq!(compiled(&site, "edge"), NONE);

    daemon.stop();
    let mut daemon = site.daemon("");
    assert_eq!(compiled(&site, "full"), NONE);
    daemon.stop();
    site.edit("lib/gre.p3", "0x88be", "0x22eb");
    let _daemon = site.daemon("");
    assert_eq!(
        compiled(&site, "full"),
        ["l4", "inner_l4", "nested_l4"]
            .map(|layer| format!("{layer}: constant TYPE_ERSPAN changed"))
    );
}

#[test]
fn a_comment_is_not_rolled_out() {
    let site = site();
    let _daemon = site.daemon("--follow s --settle 0");
    goes_live(&site, 1);
    site.save("s.p3", &format!("// a comment\n{}", marked(1)));
    site.json("build s");
    save(&site, 2);
    goes_live(&site, 2);
    assert_eq!(site.json("history").as_array().unwrap().len(), 2);
}

#[test]
fn a_broken_or_deleted_spec_leaves_devices_as_they_are() {
    let site = site();
    let mut daemon = site.daemon("--follow s");
    goes_live(&site, 1);
    let good = site.id_of(&marked(1));
    let broken_with = |code: &str| {
        let status =
            site.until(|status| named(&status["specs"], "s")["diagnostics"][0]["code"] == code);
        assert_eq!(
            (&status["specs"][0]["ok"], &status["specs"][0]["release"]),
            (&false.into(), &good.as_str().into())
        );
        assert_eq!(mark_on(&site, "local"), 1);
    };
    site.edit("s.p3", "set mark", "set marc");
    broken_with("E0008");
    let report = site.ctl("build s");
    assert_eq!((report.status, &report.json()["diagnostics"][0]["line"]), (Some(1), &9.into()));
    site.ctl("push s --device local").failed("does not build");

    site.save("s.p3", "");
    broken_with("E0005");
    daemon.stop();
    let _daemon = site.daemon("--follow s");
    broken_with("E0005");
    fs::remove_file(site.path("specs/s.p3")).unwrap();
    broken_with("E0001");
    site.ctl("build s").failed("no watched spec");
    site.save("s.p3", &marked(2));
    goes_live(&site, 2);
}

#[test]
fn imports_cannot_leave_the_watched_directories() {
    let site = site();
    fs::write(site.path("outside.p3"), "const PRIVATE = 1;").unwrap();
    std::os::unix::fs::symlink(site.path("outside.p3"), site.path("specs/link.inc")).unwrap();
    let _daemon = site.daemon("");
    for path in
        ["../outside.p3", "../missing.p3", "link.inc", site.path("outside.p3").to_str().unwrap()]
    {
        site.save("s.p3", &format!("{}import \"{path}\";", marked(1)));
        let message = string(&site.ctl("build s").json()["diagnostics"][0]["message"]);
        assert!(message.ends_with("outside the watched directories"), "{message}");
    }
}

#[test]
fn two_files_cannot_share_a_name() {
    let site = Site::with(&[("s.p3", &marked(1)), ("s.ppp", &marked(2))]);
    let _daemon = site.daemon("--follow s");
    assert_eq!(site.ctl("build s").json()["diagnostics"][0]["code"], "E0006");
    fs::remove_file(site.path("specs/s.p3")).unwrap();
    goes_live(&site, 2);
}

#[test]
fn a_damaged_cache_costs_only_a_rebuild() {
    let site = site();
    site.daemon("").stop();
    for damage in ["conf", "db"] {
        let database =
            fs::read_dir(site.path("state/cache")).unwrap().next().unwrap().unwrap().path();
        fs::write(database.join(damage), [0x5a; 70_000]).unwrap();
        let mut daemon = site.daemon("");
        assert_eq!(compiled(&site, "s"), ["only: first build"]);
        daemon.stop();
    }
    fs::remove_dir_all(site.path("state/cache")).unwrap();
    fs::write(site.path("state/cache"), "not a folder").unwrap();
    let daemon = site.daemon("--follow s");
    assert!(daemon.log.seen.iter().any(|line| line.contains("WARN") && line.contains("cache")));
    goes_live(&site, 1);
}

#[test]
fn the_cache_stays_under_its_cap_and_keeps_what_specs_need() {
    let site = Site::with(&[("s.p3", &marked(1)), ("big.p3", &large(1, 200, 0))]);
    let mut daemon = site.daemon("--cache-size 1");
    for mark in 1..100 {
        site.save("big.p3", &large(1, 200, 1000 + mark));
        assert_eq!(compiled(&site, "big").len(), 1);
        assert!(disk_use(site.path("state/cache")) <= 1 << 20);
    }
    daemon.stop();
    assert!(!site.path("state/cache/sled-0").exists(), "the cache never filled");
    let _daemon = site.daemon("--cache-size 1");
    assert_eq!([compiled(&site, "s"), compiled(&site, "big")], [NONE; 2]);
}
