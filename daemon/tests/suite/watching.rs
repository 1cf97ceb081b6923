use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::process::Command;

use p3_testkit::process::Ran;
use p3_testkit::site::{Site, named};
use p3_testkit::specs::marked;
use rustix::process::Signal;

use crate::{goes_live, mark_on, save, site};

#[test]
fn every_way_of_saving_goes_live() {
    let site = site();
    let _daemon = site.daemon("--follow s");
    let path = |name: &str| site.path("specs").join(name);
    site.save("s.p3", &marked(2));
    goes_live(&site, 2);

    site.save("s.p3.tmp", &marked(3));
    fs::rename(path("s.p3.tmp"), path("s.p3")).unwrap();
    goes_live(&site, 3);

    for litter in [".s.p3.swp", "#s.p3#", "4913", ".hidden/s.p3"] {
        site.save(litter, &marked(99));
    }
    symlink("user@host.1234", path(".#s.p3")).unwrap();
    fs::rename(path("s.p3"), path("s.p3~")).unwrap();
    site.save("s.p3", &marked(4));
    goes_live(&site, 4);

    site.save("new/deep/t.p3", &marked(5));
    site.until(|status| named(&status["specs"], "new/deep/t")["ok"] == true);
    site.json("follow new/deep/t --device local");
    site.save("new/deep/t.p3", &marked(6));
    goes_live(&site, 6);
    assert_eq!(site.json("status")["specs"].as_array().unwrap().len(), 2);
}

#[test]
fn a_missing_import_is_picked_up_when_it_comes() {
    let site = Site::with(&[(
        "s.p3",
        &(marked(1).replace("mark, 1", "mark, MARK") + "import \"lib/mark.inc\";"),
    )]);
    let _daemon = site.daemon("--follow s");
    for mark in [2, 3] {
        site.save("lib/mark.inc", &format!("const MARK = {mark};"));
        goes_live(&site, mark);
    }
}

#[test]
#[ignore = "needs git"]
fn a_checkout_goes_live_as_one_change() {
    let spec = |name: &str| {
        marked(1).replace("mark, 1", "mark, BASE + MORE")
            + &format!("import \"lib/{name}.p3\"; import \"z.p3\";")
    };
    let site = Site::with(&[
        ("s.p3", &spec("a")),
        ("lib/a.p3", "const BASE = 10;"),
        ("z.p3", "const MORE = 1;"),
    ]);
    let git = |words: &str| {
        let mut git = Command::new("git");
        Ran::of(
            git.current_dir(site.path("specs"))
                .args("-c user.name=t -c user.email=t@example.com".split(' '))
                .args(words.split(' ')),
        )
        .ok();
    };
    ["init -b first", "add .", "commit -m first", "checkout -b second", "rm lib/a.p3"]
        .into_iter()
        .for_each(git);
    [("s.p3", spec("b").as_str()), ("lib/b.p3", "const BASE = 20;"), ("z.p3", "const MORE = 2;")]
        .into_iter()
        .for_each(|(name, text)| site.save(name, text));
    ["add .", "commit -m second"].into_iter().for_each(git);
    let _daemon = site.daemon("--follow s --settle 300");
    goes_live(&site, 22);
    git("checkout first");
    goes_live(&site, 11);
    assert_eq!(site.json("history").as_array().unwrap().len(), 2);
}

#[test]
fn a_config_map_is_followed_through_its_links() {
    let site = Site::with(&[("..v1/s.p3", &marked(1))]);
    let path = |name: &str| site.path("specs").join(name);
    symlink("..v1", path("..data")).unwrap();
    symlink("..data/s.p3", path("s.p3")).unwrap();
    let _daemon = site.daemon("--follow s");
    for mark in 2..5 {
        site.save(&format!("..v{mark}/s.p3"), &marked(mark));
        symlink(format!("..v{mark}"), path("..data_tmp")).unwrap();
        fs::rename(path("..data_tmp"), path("..data")).unwrap();
        fs::remove_dir_all(path(&format!("..v{}", mark - 1))).unwrap();
        goes_live(&site, mark);
    }
    assert_eq!(site.json("status")["specs"].as_array().unwrap().len(), 1);
}

#[test]
fn the_watched_directory_can_be_replaced() {
    let site = site();
    let mut daemon = site.daemon("--follow s");
    fs::remove_dir_all(site.path("specs")).unwrap();
    daemon.log.wait_for("directory is gone");
    site.save("s.p3", &marked(2));
    goes_live(&site, 2);

    site.save("../next/s.p3", &marked(3));
    fs::rename(site.path("specs"), site.path("old")).unwrap();
    symlink("next", site.path("specs")).unwrap();
    goes_live(&site, 3);
    // Only events can tell of a file that is still open, so this shows that the watch has moved too.
    let open = File::create(site.path("specs/s.p3")).unwrap();
    site.ctl("build s").failed("still being written");
    drop(open);
    site.save("s.p3", &marked(4));
    goes_live(&site, 4);
}

#[test]
fn lost_events_lead_to_a_rescan() {
    let site = site();
    let mut daemon = site.daemon("--follow s");
    let queue: usize = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events")
        .unwrap()
        .trim()
        .parse()
        .unwrap();
    daemon.signal(Signal::STOP);
    // The kernel merges an event with an equal one just before it, so two files take turns.
    let mut noise = ["a", "b"].map(|name| File::create(site.path("specs").join(name)).unwrap());
    (0..queue + 5000).for_each(|turn| noise[turn % 2].write_all(b".").unwrap());
    site.save("s.p3", &marked(2));
    daemon.signal(Signal::CONT);
    daemon.log.wait_for("events were lost");
    goes_live(&site, 2);
}

/// The first half is a valid spec, whose layer is empty.
#[test]
fn half_a_file_never_reaches_a_device() {
    let site = site();
    let mut daemon = site.daemon("--follow s --settle 0");
    goes_live(&site, 1);
    for mark in 2..12 {
        let text = marked(mark);
        let (first, second) = text.split_at(text.find("only {").unwrap());
        let mut file = File::create(site.path("specs/s.p3")).unwrap();
        file.write_all(first.as_bytes()).unwrap();
        if mark == 2 {
            daemon.stop();
            daemon = site.daemon("--follow s --settle 0");
        }
        if mark < 4 {
            site.ctl("push s --device local").failed("still being written");
            assert_eq!(mark_on(&site, "local"), mark - 1);
        }
        file.write_all(second.as_bytes()).unwrap();
        drop(file);
        goes_live(&site, mark);
    }
    assert_eq!(site.json("releases s").as_array().unwrap().len(), 11);
}

#[test]
fn builds_are_at_once_and_followers_wait_for_quiet() {
    let site = site();
    let _daemon = site.daemon("--follow s --settle 3600000");
    goes_live(&site, 1);
    let release = save(&site, 2);
    assert_eq!(site.json("status")["specs"][0]["held"], "the directories have not settled");
    assert_eq!(mark_on(&site, "local"), 1);
    assert_eq!(site.json("push s --device local")["devices"][0]["release"], release);
}
