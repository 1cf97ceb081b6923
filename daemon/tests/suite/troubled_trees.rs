//! Watched directories with more in them than specs, and with others at work in them.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use p3_testkit::process::{Ran, Running};
use p3_testkit::site::{Site, named, string};
use p3_testkit::specs::marked;

use crate::{goes_live, mark_on, site};

fn warnings(site: &Site) -> Vec<String> {
    site.json("status")["warnings"].as_array().unwrap().iter().map(string).collect()
}

/// Asks until `s` is held for this reason. A hold begins with no event.
fn until_held(site: &Site, why: &str) {
    let deadline = std::time::Instant::now() + p3_testkit::process::PATIENCE;
    let held = || named(&site.json("status")["specs"], "s")["held"].clone();
    while !held().as_str().is_some_and(|held| held.contains(why)) {
        assert!(std::time::Instant::now() < deadline, "held: {}", held());
    }
}

/// Starts the daemon by way of other programs, such as `setpriv`.
fn daemon_under(site: &Site, wrapper: &[&str]) -> Running {
    let plain = site.daemon_command("--follow s --settle 0");
    let mut command = Command::new(wrapper[0]);
    command.args(&wrapper[1..]).arg(plain.get_program()).args(plain.get_args());
    Running::server(command.current_dir(site.path("")))
}

/// Writes half of `s` at `mark`, which is a valid spec, and calls `meanwhile` before the rest.
fn save_in_halves(site: &Site, mark: u32, meanwhile: impl FnOnce()) {
    let text = marked(mark);
    let (first, second) = text.split_at(text.find("only {").unwrap());
    let mut file = File::create(site.path("specs/s.p3")).unwrap();
    file.write_all(first.as_bytes()).unwrap();
    meanwhile();
    until_held(site, "still being written");
    assert_eq!(mark_on(site, "local"), mark - 1);
    file.write_all(second.as_bytes()).unwrap();
    drop(file);
    goes_live(site, mark);
    assert_eq!(site.json("releases s").as_array().unwrap().len(), mark as usize);
}

fn touch(site: &Site) {
    Ran::of(Command::new("touch").arg(site.path("specs/s.p3"))).ok();
}

#[test]
fn what_is_passed_over_is_named_once() {
    let site = site();
    ["UP.P3", "s.P3T", "orphan.p3t"].iter().for_each(|name| site.save(name, &marked(2)));
    fs::write(site.path("specs").join(OsStr::from_bytes(b"caf\xe9.p3")), marked(2)).unwrap();
    symlink("..", site.path("specs/out")).unwrap();
    let mut daemon = site.daemon("");
    let expected = [
        r#""specs/UP.P3" is passed over: rename it to end in .p3"#,
        r#""specs/caf\xE9.p3" is passed over: its path is not UTF-8"#,
        r#""specs/orphan.p3t" is passed over: no spec beside it has its name"#,
        r#""specs/out" is passed over: it leads out of the directories that were given"#,
        r#""specs/s.P3T" is passed over: rename it to end in .p3t"#,
    ];
    assert_eq!(warnings(&site), expected);
    assert!(expected.iter().all(|warning| site.ctl("check specs").ok().err.contains(warning)));
    site.json("build s");
    daemon.stop();
    assert_eq!(daemon.log.seen.iter().filter(|line| line.contains("passed over")).count(), 5);
}

#[test]
fn a_spec_with_an_at_sign_in_its_name_can_be_pushed() {
    let site = Site::with(&[("a@b.p3", &marked(1)), ("a@beef.p3", &marked(2))]);
    let _daemon = site.daemon("");
    let first = string(&site.json("push a@b --device local")["devices"][0]["release"]);
    site.json("push a@beef --device local");
    assert_eq!(mark_on(&site, "local"), 2);
    site.json(&format!("push a@b@{first:.8} --device local"));
    assert_eq!(mark_on(&site, "local"), 1);
}

#[test]
fn links_cannot_make_the_walk_explode() {
    let site = site();
    site.save("d30/deep.p3", &marked(2));
    for level in 0..30 {
        fs::create_dir(site.path(&format!("specs/d{level}"))).unwrap();
        for link in 0..4 {
            let path = site.path(&format!("specs/d{level}/link{link}"));
            symlink(format!("../d{}", level + 1), path).unwrap();
        }
    }
    let _daemon = site.daemon("");
    let specs = site.json("status")["specs"].clone();
    assert_eq!(specs.as_array().unwrap().len(), 1 + 8);
    assert!(["d30/deep", "d29/link0/deep"].iter().all(|name| named(&specs, name)["ok"] == true));
    assert!(warnings(&site)[0].contains("more than 8 names"));
}

#[test]
fn a_file_that_is_touched_while_open_does_not_go_live() {
    let site = site();
    let _daemon = site.daemon("--follow s --settle 0");
    goes_live(&site, 1);
    save_in_halves(&site, 2, || touch(&site));
    let open_and_close = || drop(File::options().append(true).open(site.path("specs/s.p3")));
    save_in_halves(&site, 3, open_and_close);
}

#[test]
#[ignore = "needs root and setpriv, to take capabilities away"]
fn without_privilege_an_unreadable_folder_is_one_warning_and_a_touch_is_no_closing() {
    let site = site();
    fs::create_dir(site.path("specs/lost+found")).unwrap();
    fs::set_permissions(site.path("specs/lost+found"), Permissions::from_mode(0o000)).unwrap();
    // The daemon can take no lease on another user's file.
    std::os::unix::fs::chown(site.path("specs/s.p3"), Some(65534), None).unwrap();
    let mut daemon = daemon_under(&site, &["setpriv", "--bounding-set=-all", "--inh-caps=-all"]);
    goes_live(&site, 1);
    save_in_halves(&site, 2, || touch(&site));
    assert!(matches!(&warnings(&site)[..], [only] if only.contains("Permission denied")));
    daemon.stop();
    assert_eq!(daemon.log.seen.iter().filter(|line| line.contains("WARN")).count(), 1);
}

#[test]
#[ignore = "needs root, to set inotify's limits in a user namespace"]
fn with_inotify_exhausted_rescans_find_saves_and_wait_for_writers() {
    for limit in ["max_inotify_instances", "max_inotify_watches"] {
        let site = site();
        let script = format!("echo 0 >/proc/sys/user/{limit} && exec \"$0\" \"$@\"");
        let _daemon = daemon_under(&site, &["unshare", "--map-root-user", "sh", "-c", &script]);
        assert!(warnings(&site)[0].contains("changes wait for a rescan"));
        goes_live(&site, 1);
        save_in_halves(&site, 2, || ());
    }
}

#[test]
#[ignore = "needs git"]
fn a_rebase_goes_live_only_when_it_is_over() {
    let site = site();
    let git = |words: &str| {
        let mut git = Command::new("git");
        git.args("-c user.name=t -c user.email=t@example.com".split(' '));
        Ran::of(git.current_dir(site.path("specs")).args(words.split(' ')));
    };
    git("init");
    for mark in 1..=3 {
        site.save("s.p3", &marked(mark));
        ["add .", "commit -m change"].into_iter().for_each(git);
    }
    let _daemon = site.daemon("--follow s --settle 0");
    goes_live(&site, 3);
    // The failing command stops the rebase after its first commit.
    git("rebase --exec false HEAD~2");
    until_held(&site, "git is at work");
    assert_eq!(mark_on(&site, "local"), 3);
    git("rebase --abort");
    site.save("s.p3", &marked(4));
    goes_live(&site, 4);
    assert_eq!(site.json("history").as_array().unwrap().len(), 2);
}
