//! `p3dev --backend fpga` under a daemon, as real processes, with the simulated core.

use std::fs;

use p3_testkit::example;
use p3_testkit::model::{Model, SMALL};
use p3_testkit::process::{Ran, Running};
use p3_testkit::site::{Site, named, string};
use p3_testkit::specs::{large, marked};
use serde_json::{Value, json};

fn driver(site: &Site, core: &str) -> std::process::Command {
    let listen = site.socket("chip");
    site.command("p3dev", &format!("--state chip --listen {listen} --backend fpga --core {core}"))
}

/// A daemon with the hardware device `chip` and the software device `soft`, both at mark 1 of `s`.
struct Rack {
    site: Site,
    model: Model,
    chip: Running,
    daemon: Running,
    _soft: Running,
}

impl Rack {
    fn new() -> Self {
        let (site, model) = (Site::with(&[("s.p3", &marked(1))]), Model::start(SMALL));
        let daemon = site.daemon("");
        let chip = Running::server(driver(&site, &model.address).args(["--output", "-"]));
        site.json(&format!("device add chip {} --label rack=1", chip.address));
        let soft = site.added_device("soft", "--label rack=1");
        site.json("push s --selector rack");
        Self { site, model, chip, daemon, _soft: soft }
    }

    fn save(&self, text: &str) -> String {
        self.site.save("s.p3", text);
        string(&self.site.json("build s")["release"])
    }

    fn parse(&self, device: &str) -> Vec<Value> {
        self.site.ctl(&format!("device parse {device} {}", example("sample.pcap"))).ok().lines()
    }

    /// The mark that a packet on the core's own stream gets, if it is parsed at all.
    fn streamed_mark(&mut self) -> Option<u32> {
        self.model.send(&[], &[0]);
        let result = self.model.take().remove(0).words;
        // After the summary come the first stage's record, and its cells B1, B0 and A.
        (result[1] != 0).then_some(result[4])
    }

    #[track_caller]
    fn assert_runs(&mut self, mark: u32) {
        let results = self.parse("chip");
        assert_eq!(results[0]["layers"][0]["registers"]["mark"], format!("{mark:#x}"));
        assert_eq!(results, self.parse("soft"));
        assert_eq!(self.streamed_mark(), Some(mark));
    }

    fn restart_driver(&mut self) {
        self.chip.kill();
        self.chip = Running::server(&mut driver(&self.site, &self.model.address));
    }
}

#[test]
#[ignore = "needs Verilator"]
fn hardware_and_software_move_in_the_same_rollouts() {
    let mut rack = Rack::new();
    let listed = rack.site.json("device list");
    assert_eq!(named(&listed, "chip")["geometry"], SMALL);
    assert_eq!(named(&listed, "soft")["geometry"], Value::Null);
    rack.assert_runs(1);
    rack.save(&marked(2));
    rack.site.json("push s --selector rack");
    rack.assert_runs(2);
    rack.site.json("rollback --selector rack");
    rack.assert_runs(1);

    rack.site.json("push s --selector rack --confirm-within 1h");
    rack.assert_runs(2);
    rack.site.json("confirm --reject");
    rack.assert_runs(1);
    rack.site.json("push s --selector rack --confirm-within 1h");
    assert_eq!(rack.site.json("confirm")["state"], "succeeded");
    rack.assert_runs(2);

    rack.site.json("follow s --selector rack");
    let third = rack.save(&marked(3));
    ["chip", "soft"].iter().for_each(|device| rack.site.until_runs(device, &third));
    rack.assert_runs(3);

    // The counts are the core's own, so they have the packets of its stream too.
    let [chip, soft] = ["chip", "soft"].map(|name| rack.site.json(&format!("device stats {name}")));
    for (place, streamed) in [1, 3, 3].into_iter().enumerate() {
        let mut expected = soft["releases"][place].clone();
        let packets = json!(expected["ok"].as_u64().unwrap() + streamed);
        (expected["ok"], expected["headers"][0]["packets"]) = (packets.clone(), packets);
        assert_eq!(chip["releases"][place], expected);
    }
}

#[test]
#[ignore = "needs Verilator"]
fn an_unconfirmed_push_is_undone_in_the_core() {
    let mut rack = Rack::new();
    rack.save(&marked(2));
    rack.site.json("push s --selector rack --confirm-within 3s");
    rack.chip.log.wait_for("not confirmed in time");
    rack.site.until(|status| status["rollouts"] == json!([]));
    rack.assert_runs(1);
}

#[test]
#[ignore = "needs Verilator"]
fn headers_past_the_window_are_reported_and_counted() {
    let rack = Rack::new();
    rack.save(&marked(2).replace("set mark", "length = 49; set mark"));
    rack.site.json("push s --selector rack");
    let mut beyond = 0;
    for (chip, soft) in rack.parse("chip").iter().zip(rack.parse("soft")) {
        // The window is 48 bytes, so software has 49 to parse just when the core lacks them.
        assert_eq!(
            chip["status"],
            if soft["status"] == "ok" { "beyond_window" } else { "truncated" }
        );
        beyond += u64::from(soft["status"] == "ok");
    }
    assert!(beyond > 0);
    assert_eq!(rack.site.json("device stats chip")["releases"][0]["beyond_window"], beyond);
}

#[test]
#[ignore = "needs Verilator"]
fn secrets_stay_out_of_taps_and_output() {
    let mut rack = Rack::new();
    rack.save(&marked(2).replace("any h;", "B0Registers { secret hidden = IRF[7:0]; } any h;"));
    rack.site.json("push s --selector rack");
    let mut tap = Running::start(&mut rack.site.ctl_command("device tap chip"));
    tap.log.wait_for("sampling");
    assert_eq!(rack.parse("chip"), rack.parse("soft"));
    for shown in [tap.out.wait_for("registers"), rack.chip.out.wait_for("registers")] {
        assert!(shown.contains(r#""registers":{"mark":"0x2"}"#), "{shown}");
    }
}

#[test]
#[ignore = "needs Verilator"]
fn what_does_not_fit_or_read_back_fails_while_staging() {
    let mut rack = Rack::new();
    rack.save(
        &large(1, 6, 2).replace("creglen = 8", "creglen = 6").replace("= 24 bytes", "= 18 bytes"),
    );
    rack.site
        .ctl("push s --selector rack")
        .failed("layer l0, cell A, needs 6 rows, and the limit is 5");
    rack.assert_runs(1);

    rack.save(&marked(2));
    let switches = rack.model.writes().switches;
    rack.model.flip(2, 17);
    // The daemon stages again, which mends the one word. Only then is there a switch.
    rack.site.json("push s --selector rack");
    rack.chip.log.wait_for("a table word did not read back");
    assert!(rack.chip.log.wait_for("loaded the core").ends_with("words=1"));
    assert_eq!(rack.model.writes().switches, switches + 1);
    rack.assert_runs(2);
}

#[test]
#[ignore = "needs Verilator"]
fn after_a_restart_or_a_reset_the_driver_finds_out_what_is_loaded() {
    let mut rack = Rack::new();
    let (state, first) = (rack.site.path("chip/device.state"), rack.site.id_of(&marked(1)));
    let (writes, old_state) = (rack.model.writes(), fs::read(&state).unwrap());
    rack.restart_driver();
    assert_eq!(rack.model.writes(), writes);
    rack.site.until_runs("chip", &first);
    rack.assert_runs(1);

    // Nobody asks the driver anything: it notices by itself.
    rack.model.reset();
    rack.chip.log.wait_for("it has been reset");
    rack.chip.log.wait_for("attached to the core");
    rack.assert_runs(1);

    // The disk says one thing, and the core holds another.
    let second = rack.save(&marked(2));
    rack.site.json("push s --selector rack");
    rack.chip.kill();
    fs::write(&state, old_state).unwrap();
    rack.daemon.kill();
    rack.restart_driver();
    assert_eq!(rack.streamed_mark(), Some(1));
    rack.daemon = rack.site.daemon("");
    rack.site.until_runs("chip", &second);
    rack.assert_runs(2);
}

#[test]
#[ignore = "needs Verilator"]
fn a_core_that_is_gone_is_shown_and_a_blank_one_is_loaded() {
    let mut rack = Rack::new();
    rack.model.process.kill();
    let status =
        rack.site.until(|status| named(&status["devices"], "chip")["state"] == "unreachable");
    assert!(status.to_string().contains("its registers cannot be reached"), "{status}");
    rack.model.replace(SMALL);
    rack.site.until_runs("chip", &rack.site.id_of(&marked(1)));
    rack.assert_runs(1);
}

#[test]
#[ignore = "needs Verilator"]
fn the_published_parsers_run_on_the_default_core_as_in_software() {
    let (site, model) = (Site::with_examples(), Model::start("default"));
    let (_daemon, chip) = (site.daemon(""), Running::server(&mut driver(&site, &model.address)));
    site.json(&format!("device add chip {}", chip.address));
    site.json("push datacenter --device chip --device local");
    let [chip, local] = ["chip", "local"]
        .map(|name| site.ctl(&format!("device parse {name} specs/sample.pcap")).ok().lines());
    assert!(chip.len() == 9 && chip == local, "{chip:?}");
    site.ctl("push full --device chip").failed("layer l2 uses `end`, which the core cannot do");
}

/// A plain file stands in for a UIO device: it can be mapped, and keeps what is written to it.
#[test]
fn a_mapped_file_that_is_no_known_core_is_refused_and_left_alone() {
    let site = Site::with(&[]);
    let refuses = |core: &str, why: &str| drop(Ran::of(&mut driver(&site, core)).failed(why));
    let mut file = vec![0; 0x3000];
    file[0x2000..0x2008].copy_from_slice(b"CP3P\x07\0\0\0");
    fs::write(site.path("bar"), &file).unwrap();
    refuses("bar@0x2000", "it is a P3 core of version 7, and this driver knows only version 1");
    refuses("bar", "it is not a P3 core: its id reads 0x00000000");
    refuses("bar@0x3000", "the file has 12288 bytes");
    refuses("bar@0x10", "not a multiple of 0x1000");
    refuses("nothing", "the core at nothing: its registers cannot be reached");
    refuses("unix:nothing", "the core at unix:nothing: its registers cannot be reached");
    assert_eq!(fs::read(site.path("bar")).unwrap(), file);

    for flags in ["--backend fpga", "--core bar", "--backend fpga --core bar --interface lo"] {
        let usage = Ran::of(&mut site.command("p3dev", &format!("--listen unix:x.sock {flags}")));
        assert_eq!(usage.status, Some(2), "{usage:?}");
    }
}

#[test]
#[ignore = "needs Verilator"]
fn a_compact_core_runs_the_library_and_p4_as_software_does() {
    let (site, model) = (Site::with_examples(), Model::start("compact"));
    let (_daemon, chip) = (site.daemon(""), Running::server(&mut driver(&site, &model.address)));
    site.json(&format!("device add chip {}", chip.address));
    // The first packet's IPv4 header, after pcap's two headers and Ethernet's, gets version 5 and 16 bytes.
    let mut packets = fs::read(example("sample.pcap")).unwrap();
    packets[24 + 16 + 14] = 0x54;
    fs::write(site.path("mixed.pcap"), packets).unwrap();
    for spec in ["full", "p4/flows"] {
        site.json(&format!("push {spec} --device chip local"));
        let parse = |device| site.ctl(&format!("device parse {device} mixed.pcap")).ok().lines();
        let results = parse("chip");
        assert_eq!((&results, &results[0]["status"]), (&parse("local"), &"rejected".into()));
        let stats = |device| site.json(&format!("device stats {device}"))["releases"].clone();
        let active = |stats: Value| {
            let active =
                stats.as_array().unwrap().iter().find(|release| release["active"] == true).unwrap();
            ["ok", "rejected", "headers", "reasons"].map(|key| active.get(key).unwrap().clone())
        };
        assert_eq!(active(stats("chip")), active(stats("local")));
    }
    site.save("large.p3", &p3_testkit::specs::overlapping(1, 2000));
    site.ctl("push large --device chip").failed("steps, and the limit is 1024");
}
