//! What a new user reads is true: the tutorial, every `--help`, and the Python example.

use std::fs;
use std::process::Command;

use p3_testkit::process::{Ran, Running, program};
use p3_testkit::root;
use p3_testkit::site::Site;

use crate::{mark_on, save, site};

/// Whether `line` is as `pattern` says, in which `…` stands for anything.
fn fits(pattern: &str, line: &str) -> bool {
    match pattern.split_once('…') {
        None => pattern == line,
        Some((start, rest)) => line.strip_prefix(start).is_some_and(|line| {
            line.char_indices()
                .map(|(at, _)| at)
                .chain([line.len()])
                .any(|at| fits(rest, &line[at..]))
        }),
    }
}

pub fn run_tutorial(folder: &std::path::Path) {
    assert!(run_guide("tutorial.md", folder, &Site::with(&[])) > 10);
}

/// Runs each `sh` block of a guide with the programs in `folder`, and finds each `text` block's lines
/// in what the block before printed. Returns how many lines those were.
pub fn run_guide(name: &str, folder: &std::path::Path, site: &Site) -> usize {
    let tutorial = fs::read_to_string(root().join("docs").join(name)).unwrap();
    fs::remove_dir(site.path("specs")).unwrap();
    let shell = |script: &str| {
        let mut shell = Command::new("sh");
        shell
            .args(["-ec", script])
            .current_dir(site.path(""))
            .env_clear()
            .env("PATH", format!("{}:/usr/bin:/bin:/usr/sbin:/sbin", folder.display()));
        shell.env("HOME", site.path("")).env("XDG_RUNTIME_DIR", site.path(""));
        shell
    };
    let (mut daemons, mut printed, mut checked) = (Vec::new(), String::new(), 0);
    for (kind, block) in
        tutorial.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'))
    {
        match kind {
            "sh" if block.starts_with("p3d ") || block.starts_with("p3dev ") => {
                daemons.push(Running::server(&mut shell(&format!("exec {block}"))))
            }
            "sh" if block.starts_with("etcd ") => {
                daemons.push(Running::start(&mut shell(&format!("exec {block}"))));
                daemons.last_mut().unwrap().log.wait_for("ready to serve client requests");
            }
            "sh" => {
                let mut shell = shell(&format!("exec 2>&1\n{block}"));
                let first = daemons.iter().find(|daemon| !daemon.address.is_empty());
                shell.envs(first.map(|daemon| ("FIRST_PID", daemon.id().to_string())));
                printed = Ran::of(&mut shell).ok().out;
            }
            "" => {}
            _ => {
                let mut lines = printed.lines();
                for pattern in block.lines().filter(|pattern| *pattern != "…") {
                    assert!(
                        lines.any(|line| fits(pattern, line)),
                        "{pattern:?} is not in:\n{printed}"
                    );
                    checked += 1;
                }
            }
        }
    }
    checked
}

#[test]
fn the_tutorial_works() {
    run_tutorial(program("p3ctl").parent().unwrap());
}

#[test]
fn every_help_has_an_example_and_a_man_page() {
    let site = site();
    let mut open = ["p3d", "p3dev", "p3ctl"].map(|name| (name, String::new())).to_vec();
    for (name, _) in &open {
        Ran::of(&mut site.command(name, "--man-pages man")).ok();
        let script = Ran::of(&mut site.command(name, "--completions bash")).ok().out;
        assert!(script.contains("--tls-cert"));
        fs::write(site.path("completions"), script).unwrap();
        Ran::of(Command::new("bash").arg("-n").arg(site.path("completions"))).ok();
    }
    let mut seen = 0;
    while let Some((name, words)) = open.pop() {
        let help = Ran::of(&mut site.command(name, &format!("{words} --help"))).ok().out;
        assert!(
            help.split_once("\nExample").is_some_and(|(_, example)| example.contains(name)),
            "{name} {words}"
        );
        let page =
            fs::read_to_string(site.path(&format!("man/{name}{}.1", words.replace(' ', "-"))))
                .unwrap();
        assert!(page.contains("Example"));
        let commands = help
            .split_once("Commands:\n")
            .map_or("", |(_, rest)| rest)
            .lines()
            .take_while(|line| !line.is_empty());
        let commands = commands
            .filter_map(|line| line.split_whitespace().next())
            .filter(|word| *word != "help");
        open.extend(commands.map(|word| (name, format!("{words} {word}"))));
        seen += 1;
    }
    assert!(seen > 30);
}

#[test]
fn the_live_view_follows_changes_and_outlasts_a_restart() {
    let site = site();
    let watch =
        || site.command("p3ctl", &format!("--server {} status --watch", site.socket("p3d")));
    Ran::of(&mut watch()).failed("start it with `p3d --watch DIR`");
    let mut daemon = site.daemon("--follow s");
    let mut plain = Running::start(watch().env("CLICOLOR_FORCE", "1").env("NO_COLOR", "1"));
    let mut coloured = Running::start(watch().env("CLICOLOR_FORCE", "1").env_remove("NO_COLOR"));
    coloured.out.wait_for("\u{1b}[32mlive\u{1b}[0m");
    plain.out.wait_for("follows s");
    let release = save(&site, 2);
    plain.out.wait_for(&format!("last build: s@{release:.12}"));
    plain.out.wait_for(&format!("follow s@{release:.12}"));
    site.save("s.p3", "lreglen = \u{1b}[2J");
    plain.out.wait_for("broken");
    daemon.stop();
    plain.out.wait_for("p3d does not answer");
    let _daemon = site.daemon("");
    plain.out.wait_for("error[E");
    assert!(plain.out.catch_up().iter().all(|line| !line.contains('\u{1b}')));
}

#[test]
#[ignore = "needs Python with grpcio and grpcio-tools"]
fn the_python_example_pushes_with_a_canary_and_rolls_back() {
    let site = site();
    let (daemon, _edge) = (site.daemon(""), site.added_device("edge", ""));
    let python = || {
        let mut python = Command::new("python3");
        python
            .current_dir(root())
            .env("PYTHONPATH", site.path(""))
            .env("PYTHONDONTWRITEBYTECODE", "1");
        python
    };
    let stubs = ["python_out", "grpc_python_out"]
        .map(|flag| format!("--{flag}={}", site.path("").display()));
    let protos = p3_testkit::files_in(&root().join("proto/p3/v1"), &["proto"]);
    Ran::of(
        python()
            .args(["-m", "grpc_tools.protoc", "-I"])
            .arg(root().join("proto"))
            .args(stubs)
            .args(protos),
    )
    .ok();
    let example = || {
        Ran::of(python().args([
            "examples/python/rollout.py",
            &daemon.address,
            "s",
            "edge",
            "local",
        ]))
    };
    example().failed("FAILED_PRECONDITION: edge has no release to go back to");

    let first =
        p3_testkit::site::string(&site.json("push s --device edge local")["devices"][0]["release"]);
    site.save("s.p3", &p3_testkit::specs::marked(2));
    let printed = example().ok().out;
    let steps = [
        "built",
        "ROLLOUT_STATE_CANARY",
        "edge: MOVE_STATE_ACTIVE",
        "local: MOVE_STATE_ACTIVE",
        "SUCCEEDED",
        &format!("local is back on {first:.12}"),
    ];
    assert!(steps.map(|step| printed.find(step).expect(&printed)).is_sorted(), "{printed}");
    let history = site.json("history");
    assert_eq!(
        (&history[0]["kind"], &history[1]["devices"][0]["canary"]),
        (&"rollback".into(), &true.into())
    );
    assert_eq!(mark_on(&site, "edge"), 1);
}
