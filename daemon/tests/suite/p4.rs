//! A P4 program as a watched spec, on a software device.

use p3_testkit::process::program;
use p3_testkit::site::{Site, named, string};

use crate::manuals::run_guide;

#[test]
fn the_p4_guide_works() {
    let site = Site::with(&[]);
    site.copy(&p3_testkit::root().join("examples"), "examples");
    assert!(run_guide("p4.md", program("p3ctl").parent().unwrap(), &site) > 5);
}

#[test]
fn a_device_follows_the_parser_and_its_flags_but_not_its_controls() {
    let site = Site::with_examples();
    let (_daemon, mut edge) = (site.daemon(""), site.added_device("edge", ""));
    let build = || site.json("build p4/flows --wait");
    let first = string(&build()["release"]);
    site.json("follow p4/flows --device edge");
    let offline = || site.ctl("parse specs/p4/flows.p4 specs/sample.pcap").ok().lines();
    let on_device = || {
        let mut results = site.ctl("device parse edge specs/sample.pcap").ok().lines();
        results.iter_mut().for_each(|it| drop(it.as_object_mut().unwrap().remove("release")));
        results
    };
    assert_eq!(on_device(), offline());
    assert_eq!(on_device()[1]["headers"]["vlan[0]"]["id"], "0x64");

    site.edit("p4/flows.p4", "standard.ingress_port;", "7;");
    let report = build();
    assert_eq!(report["release"], first);
    assert!(report["layers"].as_array().unwrap().iter().all(|layer| layer["result"] == "cached"));
    assert_eq!(site.json("history").as_array().unwrap().len(), 1);

    site.edit("p4/flows.p4", "PORT_VXLAN = 4789", "PORT_VXLAN = PORT");
    site.ctl("build p4/flows").failed("");
    site.save("p4/flows.p4flags", "-D PORT=8472");
    let second = string(&build()["release"]);
    assert_ne!(second, first);
    assert_eq!(named(&site.json("device list"), "edge")["release"], second);

    edge.stop();
    let _edge = site.device("edge");
    assert_eq!(on_device(), offline());
    assert!(on_device()[2]["headers"]["vxlan"].is_object());
}
