//! A daemon, its watched directory and its devices, in a temporary folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::process::{Ran, Running, command};

/// A temporary folder with `specs/` to watch. Programs run with it as their working directory.
pub struct Site {
    folder: TempDir,
}

impl Site {
    /// A site whose `specs/` has these files.
    pub fn with(files: &[(&str, &str)]) -> Self {
        let site = Self { folder: tempfile::tempdir().expect("a temporary folder") };
        fs::create_dir(site.path("specs")).expect("the folder is ours");
        files.iter().for_each(|(name, text)| site.save(name, text));
        site
    }

    /// A site whose `specs/` is a copy of `examples/`.
    pub fn with_examples() -> Self {
        let site = Self::with(&[]);
        site.copy(&crate::root().join("examples"), "specs");
        site
    }

    /// Copies the files below `from` to a folder of the site.
    pub fn copy(&self, from: &Path, to: &str) {
        Ran::of(
            Command::new("cp")
                .args(["-R", "--no-preserve=mode"])
                .arg(from.join("."))
                .arg(self.path(to)),
        )
        .ok();
    }

    /// A path in the site.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The address of a socket in the site.
    pub fn socket(&self, name: &str) -> String {
        format!("unix:{}.sock", self.path(name).display())
    }

    /// Writes a file of `specs/` in place.
    pub fn save(&self, name: &str, text: &str) {
        let path = self.path("specs").join(name);
        fs::create_dir_all(path.parent().expect("it has a folder"))
            .and_then(|()| fs::write(path, text))
            .expect("the folder is ours");
    }

    /// Replaces the first `old` in a file of `specs/`.
    #[track_caller]
    pub fn edit(&self, name: &str, old: &str, new: &str) {
        let text = fs::read_to_string(self.path("specs").join(name)).expect("the file is there");
        assert!(text.contains(old), "{name} has no {old:?}");
        self.save(name, &text.replacen(old, new, 1));
    }

    /// A command for one of the programs, from words with spaces between.
    pub fn command(&self, program: &str, words: &str) -> Command {
        let mut command = command(program);
        command.current_dir(self.folder.path()).args(words.split_whitespace());
        command
    }

    /// The command that starts `p3d`, with more `flags`.
    pub fn daemon_command(&self, flags: &str) -> Command {
        self.command(
            "p3d",
            &format!("--watch specs --state state --listen {} {flags}", self.socket("p3d")),
        )
    }

    /// Starts `p3d`, with more `flags`.
    #[track_caller]
    pub fn daemon(&self, flags: &str) -> Running {
        Running::server(&mut self.daemon_command(flags))
    }

    /// Starts a `p3dev`, whose state and socket are named after it.
    #[track_caller]
    pub fn device(&self, name: &str) -> Running {
        Running::server(
            &mut self.command("p3dev", &format!("--state {name} --listen {}", self.socket(name))),
        )
    }

    /// Starts a `p3dev` and registers it, with more `flags` for that.
    #[track_caller]
    pub fn added_device(&self, name: &str, flags: &str) -> Running {
        let device = self.device(name);
        self.ctl(&format!("device add {name} {} {flags}", device.address)).ok();
        device
    }

    /// The command that runs `p3ctl` against the site's daemon, in JSON.
    pub fn ctl_command(&self, words: &str) -> Command {
        self.command("p3ctl", &format!("--server {} --format json {words}", self.socket("p3d")))
    }

    /// Runs `p3ctl` against the site's daemon, in JSON.
    pub fn ctl(&self, words: &str) -> Ran {
        Ran::of(&mut self.ctl_command(words))
    }

    /// The JSON of a command that must succeed.
    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        self.ctl(words).ok().json()
    }

    /// Starts `p3ctl events`, and waits until it listens.
    #[track_caller]
    pub fn events(&self) -> Running {
        let mut events = Running::start(&mut self.ctl_command("events"));
        events.log.wait_for("listening");
        events
    }

    /// Waits until `p3ctl status` satisfies `holds`, asking again after each event.
    #[track_caller]
    pub fn until(&self, holds: impl Fn(&Value) -> bool) -> Value {
        let mut events = self.events();
        loop {
            events.out.catch_up();
            let status = self.json("status");
            if holds(&status) {
                return status;
            }
            events.out.seen.push(format!("status: {status}"));
            events.out.wait_for("event");
        }
    }

    /// Waits until a device is live on `release`.
    #[track_caller]
    pub fn until_runs(&self, device: &str, release: &str) {
        self.until(|status| {
            named(&status["devices"], device)["release"] == release
                && named(&status["devices"], device)["state"] == "live"
        });
    }

    /// The id that `text` compiles to, found with no daemon.
    #[track_caller]
    pub fn id_of(&self, text: &str) -> String {
        fs::write(self.path("scratch.p3"), text).expect("the folder is ours");
        string(&self.json("compile scratch.p3 --emit asm")["release"])
    }
}

/// The item of a JSON list that has this name, or null.
pub fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    list.as_array().into_iter().flatten().find(|item| item["name"] == name).unwrap_or(&Value::Null)
}

/// A JSON string's text.
#[track_caller]
pub fn string(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string")).to_owned()
}
