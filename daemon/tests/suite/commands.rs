use std::fs;
use std::os::unix::fs::PermissionsExt;

use p3_testkit::process::{Ran, Running};
use p3_testkit::site::{Site, named, string};
use p3_testkit::specs::marked;

use crate::{device, goes_live, mark_on, save, site};

#[test]
fn push_and_rollback_pin_until_follow() {
    let site = site();
    let mut daemon = site.daemon("--follow s");
    let _edge = site.added_device("edge", "");
    let first = save(&site, 1);
    for mark in [1, 2, 3] {
        site.save("s.p3", &marked(mark));
        assert_eq!(site.json("push s --device edge local")["state"], "succeeded");
        assert_eq!([mark_on(&site, "edge"), mark_on(&site, "local")], [mark; 2]);
    }
    for mark in [2, 1] {
        site.json("rollback --device edge --device local");
        assert_eq!(mark_on(&site, "edge"), mark);
    }
    site.ctl("rollback --device edge").failed("no earlier release");

    daemon.stop();
    let _daemon = site.daemon("--follow s");
    site.json("follow s --device edge");
    site.until_runs("edge", &save(&site, 4));
    assert_eq!(
        (mark_on(&site, "local"), device(&site, "local")["pinned"].as_bool()),
        (1, Some(true))
    );
    site.json(&format!("push s@{} --device edge", &first[..8]));
    assert_eq!(mark_on(&site, "edge"), 1);

    let history = site.json("history --device edge");
    let kinds: Vec<_> =
        history.as_array().unwrap().iter().map(|rollout| string(&rollout["kind"])).collect();
    assert_eq!(kinds.join(" "), "push follow follow rollback rollback push push push");
    assert!(string(&history[0]["actor"]).starts_with("uid "));
    site.json("device remove edge");
    site.ctl("push s --device edge").failed("no device named");
}

#[test]
fn a_push_commits_nowhere_unless_it_staged_everywhere() {
    let site = site();
    let _daemon = site.daemon("");
    let (_up, mut down) = (site.added_device("up", ""), site.added_device("down", ""));
    site.json("push s --device up down local");
    down.kill();
    save(&site, 2);
    let failed =
        site.ctl("push s --device up down local").failed("no device was changed: down: ").json();
    assert_eq!(
        (&failed["state"], &failed["devices"][0]["state"]),
        (&"failed".into(), &"failed".into())
    );
    assert_eq!([mark_on(&site, "up"), mark_on(&site, "local")], [1; 2]);
}

#[test]
fn a_device_restarts_into_its_release_with_no_daemon() {
    let site = site();
    let mut daemon = site.daemon("");
    let mut edge = site.added_device("edge", "");
    let release = string(&site.json("push s --device edge")["devices"][0]["release"]);
    daemon.kill();
    edge.kill();
    assert!(site.device("edge").log.seen[0].contains(&release));
}

#[test]
fn a_second_process_on_the_same_state_says_so() {
    let site = site();
    let (_daemon, _edge) = (site.daemon(""), site.device("edge"));
    Ran::of(&mut site.daemon_command("")).failed("another p3d is using the state");
    Ran::of(&mut site.command("p3dev", "--state edge --listen unix:other.sock"))
        .failed("another device is using the state");
    site.json("status");
}

#[test]
fn by_default_the_daemon_is_found_and_is_its_users_alone() {
    let site = site();
    let with_home = |program, words| {
        let mut command = site.command(program, words);
        command.env("XDG_RUNTIME_DIR", site.path("")).env("XDG_STATE_HOME", site.path("home"));
        command
    };
    Ran::of(&mut with_home("p3ctl", "status")).failed("start it with `p3d --watch DIR`");
    let daemon = Running::server(&mut with_home("p3d", "--watch specs"));
    assert!(Ran::of(&mut with_home("p3ctl", "status")).ok().out.contains("local"));
    assert_eq!(
        fs::metadata(&daemon.address["unix:".len()..]).unwrap().permissions().mode() & 0o777,
        0o600
    );
}

#[test]
fn sent_sources_build_and_reach_followers() {
    let site = site();
    let _daemon = site.daemon("--follow sent");
    site.save(
        "../away/main.p3",
        &(marked(1).replace("mark, 1", "mark, MARK") + "import \"../mark.p3\";"),
    );
    site.save("../mark.p3", "const MARK = 7;");
    site.json("build sent --from away/main.p3");
    goes_live(&site, 7);
    assert_eq!(named(&site.json("status")["specs"], "sent")["ok"], true);
    site.ctl("build s --from away/main.p3").failed("is a watched spec");
}

#[test]
fn old_releases_go_but_not_those_that_devices_need() {
    let site = site();
    let mut daemon = site.daemon("--keep-releases 2 --keep-rollouts 3");
    for mark in 1..30 {
        save(&site, mark);
        site.json(if mark <= 2 {
            "push s --device local"
        } else {
            "rollback --device local --dry-run"
        });
    }
    daemon.stop();
    let _daemon = site.daemon("--keep-releases 2 --keep-rollouts 3");
    site.json("rollback --device local");
    assert_eq!(mark_on(&site, "local"), 1);
    let kept: Vec<_> = site
        .json("releases s")
        .as_array()
        .unwrap()
        .iter()
        .map(|release| string(&release["release"]))
        .collect();
    assert_eq!(kept, [29, 28, 2, 1].map(|mark| site.id_of(&marked(mark))));
}

#[test]
fn names_stay_text_in_logs_and_on_terminals() {
    let site = Site::with(&[("a\u{1b}[2J\nb.p3", "lreglen = \u{1b}[31m 3")]);
    let daemon = site.daemon("");
    let status =
        Ran::of(&mut site.command("p3ctl", &format!("--server {} status", daemon.address)))
            .ok()
            .out;
    for text in [status, daemon.log.seen.join("\n")] {
        assert!(text.contains("[2J\\nb") && !text.contains('\u{1b}'), "{text}");
    }
}

/// Runs the README's own lines.
#[test]
fn the_readme_works() {
    let readme = fs::read_to_string(p3_testkit::root().join("README.md")).unwrap();
    let blocks: Vec<&str> =
        readme.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next()).collect();
    let site = Site::with(&[]);
    site.copy(&p3_testkit::root().join("examples"), "examples");
    let mut start =
        site.command("p3d", blocks[0].strip_prefix("cargo run --release --bin p3d --").unwrap());
    let _daemon = Running::server(
        start.env("XDG_STATE_HOME", site.path("home")).arg("--listen").arg(site.socket("p3d")),
    );
    site.until(|status| status["devices"][0]["state"] == "live");
    let mut parses = Vec::new();
    for line in blocks[1].lines().filter(|line| !line.contains("alias p3ctl=")) {
        let Some(words) = line.strip_prefix("p3ctl ").and_then(|words| words.split('#').next())
        else {
            Ran::of(std::process::Command::new("sh").args(["-c", line]).current_dir(site.path("")))
                .ok();
            site.until_runs(
                "local",
                &string(&site.json("compile examples/full.p3 --emit asm")["release"]),
            );
            continue;
        };
        let ran = site.ctl(words).ok();
        parses.extend(
            words.contains("parse").then(|| ran.lines()[2]["layers"].as_array().unwrap().len()),
        );
    }
    assert_eq!(parses, [3, 7, 3]);
}

#[test]
#[ignore = "reads ../shared"]
fn real_captures_parse_on_a_device_as_the_reference_parses_them() {
    let site = Site::with_examples();
    let _daemon = site.daemon("");
    let _edge = site.added_device("edge", "");
    let release = site.json("push full --device edge")["devices"][0]["release"].clone();
    let mut packets = 0;
    for capture in p3_testkit::files_in(&p3_testkit::samples("captures"), &["pcap", "pcapng"]) {
        let [on_device, reference] =
            ["device parse edge", "parse --engine reference specs/full.p3"]
                .map(|words| Ran::of(site.ctl_command(words).arg(&capture)));
        assert_eq!(on_device.status, reference.status);
        let mut expected = reference.lines();
        expected.iter_mut().for_each(|line| line["release"] = release.clone());
        assert_eq!(on_device.lines(), expected);
        packets += expected.len();
    }
    assert!(packets > 900, "{packets}");
}
