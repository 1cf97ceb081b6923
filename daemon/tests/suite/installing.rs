//! The programs work away from the checkout, however they were installed.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;

use p3_testkit::process::{PATIENCE, Ran, Running};
use p3_testkit::root;
use p3_testkit::site::Site;

use crate::manuals::run_tutorial;

/// A build takes every core, and would starve the other test's programs.
static BUILD: std::sync::Mutex<()> = std::sync::Mutex::new(());

#[test]
fn a_service_manager_is_told_when_each_server_is_ready_and_when_it_stops() {
    let site = crate::site();
    let manager = UnixDatagram::bind(site.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let heard = || {
        let mut message = [0; 64];
        let length = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).trim().to_owned()
    };
    let device = site.command("p3dev", &format!("--state edge --listen {}", site.socket("edge")));
    for (mut command, socket) in [(site.daemon_command(""), "p3d.sock"), (device, "edge.sock")] {
        let mut server = Running::start(command.env("NOTIFY_SOCKET", site.path("notify")));
        assert_eq!(heard(), "READY=1");
        std::os::unix::net::UnixStream::connect(site.path(socket)).unwrap();
        server.stop();
        assert_eq!(heard(), "STOPPING=1");
    }
}

/// `file`, as if the package had been installed below `system`.
fn moved(file: &Path, system: &Path) {
    let text = ["/usr/bin/", "/etc/p3d", "/var/lib/", "/run/p3d"]
        .iter()
        .fold(fs::read_to_string(file).unwrap(), |text, path| {
            text.replace(path, &format!("{}{path}", system.display()))
        });
    fs::write(file, text).unwrap();
}

#[test]
#[ignore = "needs root, dpkg-dev and systemd, and builds for release"]
fn the_debian_package_does_the_main_job() {
    let _turn = BUILD.lock();
    let package = Ran::of(&mut Command::new(root().join("packaging/build-deb"))).ok().out;
    let site = Site::with(&[]);
    let system = site.path("r");
    ["var/lib/dpkg", "run/p3d", "run/p3dev/example"]
        .iter()
        .for_each(|folder| fs::create_dir_all(system.join(folder)).unwrap());
    let dpkg = |action: &str, package: &str| {
        let mut dpkg = Command::new("dpkg");
        dpkg.arg("--root").arg(&system).arg("--log").arg(site.path("dpkg.log"));
        Ran::of(dpkg.args(["--force-depends", "--force-script-chrootless", action, package])).ok()
    };
    dpkg("--install", package.trim());
    assert!(fs::read_to_string(system.join("etc/passwd")).unwrap().contains("p3d:"));
    for file in [
        "man/man1/p3ctl-diff.1.gz",
        "bash-completion/completions/p3ctl",
        "p3d/proto/p3/v1/control.proto",
    ] {
        assert!(system.join("usr/share").join(file).is_file(), "{file}");
    }
    run_tutorial(&system.join("usr/bin"));

    // Each unit's own command line, with its own configuration.
    let start = |(unit, instance, configuration): (&str, &str, &str)| {
        let path = system.join("lib/systemd/system").join(unit);
        [&path, &system.join("etc/p3d").join(configuration)]
            .iter()
            .for_each(|file| moved(file, &system));
        let analyse = |words: &[&str]| {
            Ran::of(
                Command::new("systemd-analyze")
                    .args(words)
                    .arg(&path)
                    .env("MANPATH", system.join("usr/share/man")),
            )
            .ok()
        };
        assert_eq!(analyse(&["verify"]).err, "");
        // On its scale of 0 to 100, a service that is not confined at all has 96.
        analyse(&["security", "--offline=true", "--threshold=25"]);
        let text = fs::read_to_string(&path).unwrap().replace("%i", instance);
        let mut words =
            text.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap().split(' ');
        Running::server(Command::new(words.next().unwrap()).args(words))
    };
    let [daemon, device] =
        [("p3d.service", "", "p3d.toml"), ("p3dev@.service", "example", "devices/example.toml")]
            .map(start);
    let ctl = |words: &str| {
        let mut ctl = Command::new(system.join("usr/bin/p3ctl"));
        Ran::of(
            ctl.args(["--server", &daemon.address])
                .args(words.split(' '))
                .current_dir(system.join("etc/p3d/specs")),
        )
        .ok()
    };
    for words in
        ["init", &format!("device add example {}", device.address), "push parser --device example"]
    {
        ctl(words);
    }
    assert!(ctl("device parse example sample.pcap").out.contains("l4"));

    let units = ["p3dev-kernel@.service", "run-p3pins.mount"]
        .map(|unit| system.join("lib/systemd/system").join(unit));
    moved(&units[0], &system);
    let mut verify = Command::new("systemd-analyze");
    verify.arg("verify").args(units).env("MANPATH", system.join("usr/share/man"));
    assert_eq!(Ran::of(&mut verify).ok().err, "");
    // Removing a program's pin is what detaches it.
    let pin = system.join("run/p3pins/xdp-1-eth0");
    fs::create_dir(system.join("run/p3pins")).unwrap();
    fs::write(&pin, "").unwrap();

    let mut systemctl = Command::new("systemctl");
    Ran::of(systemctl.arg("--root").arg(&system).args(["enable", "p3d", "p3dev@example"])).ok();
    let wanted = system.join("etc/systemd/system/multi-user.target.wants");
    assert_eq!(fs::read_dir(&wanted).unwrap().count(), 2);
    dpkg("--purge", "p3d");
    assert_eq!(fs::read_dir(&wanted).unwrap().count(), 0);
    assert!(system.join("var/lib/p3d/ledger.redb").is_file() && !pin.exists());
}

#[test]
#[ignore = "needs git, and builds the programs again"]
fn cargo_installs_the_programs_from_the_last_commit() {
    let site = Site::with(&[]);
    let (_turn, mut cargo) = (BUILD.lock(), Command::new(env!("CARGO")));
    cargo.args([
        "install",
        "--locked",
        "--git",
        &format!("file://{}", root().display()),
        "p3d",
        "p3ctl",
        "p3dev",
    ]);
    cargo
        .arg("--root")
        .arg(site.path(""))
        .arg("--target-dir")
        .arg(Path::new(env!("CARGO_TARGET_TMPDIR")).join("install"));
    // Cargo picks features for each program alone, so the three share little with each other or
    // with any other build. The package's test is the one that runs optimised programs.
    cargo.env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0");
    Ran::of(cargo.current_dir(site.path(""))).ok();
    run_tutorial(&site.path("bin"));
    Running::server(
        Command::new(site.path("bin/p3dev"))
            .args(["--listen", "127.0.0.1:0", "--state"])
            .arg(site.path("edge")),
    )
    .stop();
}
