//! The product's programs as real processes.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// How long anything may take before a test gives up on it.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// The path of one of the programs, which cargo builds beside the test or benchmark.
pub fn program(name: &str) -> PathBuf {
    let me = std::env::current_exe().expect("a process has a program");
    let found =
        me.ancestors().skip(1).take(2).map(|folder| folder.join(name)).find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{name} is not built: run cargo on the whole workspace"))
}

/// A command for one of the programs, with none of the user's settings for it.
pub fn command(name: &str) -> Command {
    let mut command = Command::new(program(name));
    for variable in
        ["P3_SERVER", "P3_TLS_CERT", "P3_TLS_KEY", "P3_TLS_CA", "RUST_LOG", "CLICOLOR_FORCE"]
    {
        command.env_remove(variable);
    }
    command.stdin(Stdio::null());
    command
}

/// What a finished command gave.
#[derive(Debug)]
pub struct Ran {
    /// `None` if a signal ended it.
    pub status: Option<i32>,
    /// Its standard output.
    pub out: String,
    /// Its standard error.
    pub err: String,
}

impl Ran {
    /// Runs `command` to its end.
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().expect("the program starts");
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { status: output.status.code(), out: text(&output.stdout), err: text(&output.stderr) }
    }

    /// Insists that it succeeded.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.status, Some(0), "{self:?}");
        self
    }

    /// Insists that it ended with status 1, and said `why`.
    #[track_caller]
    pub fn failed(self, why: &str) -> Self {
        assert!(self.status == Some(1) && self.err.contains(why), "expected {why:?}: {self:?}");
        self
    }

    /// Its output as lines of JSON.
    #[track_caller]
    pub fn lines(&self) -> Vec<serde_json::Value> {
        self.out
            .lines()
            .map(serde_json::from_str)
            .collect::<Result<_, _>>()
            .expect("only JSON is printed")
    }

    /// Its output as one JSON value.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }
}

/// The lines of a stream, as they come.
pub struct Lines {
    coming: Receiver<String>,
    /// Those taken so far.
    pub seen: Vec<String>,
}

impl Lines {
    fn of(stream: impl Read + Send + 'static) -> Self {
        let (sender, coming) = channel();
        std::thread::spawn(move || {
            BufReader::new(stream)
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(line))
        });
        Self { coming, seen: Vec::new() }
    }

    /// Waits for the next line that has `text` in it.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) -> String {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let Ok(line) =
                self.coming.recv_timeout(deadline.saturating_duration_since(Instant::now()))
            else {
                panic!("no line with {text:?} came; there were:\n{}", self.seen.join("\n"));
            };
            self.seen.push(line.clone());
            if line.contains(text) {
                return line;
            }
        }
    }

    /// Takes the lines that have come, without waiting.
    pub fn catch_up(&mut self) -> &[String] {
        self.seen.extend(self.coming.try_iter());
        &self.seen
    }
}

/// A program that runs until it is stopped or dropped.
pub struct Running {
    child: Child,
    /// Its standard output.
    pub out: Lines,
    /// Its standard error.
    pub log: Lines,
    /// Where it listens, if it was started as a server.
    pub address: String,
}

impl Running {
    /// Starts `command`.
    pub fn start(command: &mut Command) -> Self {
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .expect("the program starts");
        let (out, log) = (
            Lines::of(child.stdout.take().expect("a pipe")),
            Lines::of(child.stderr.take().expect("a pipe")),
        );
        Self { child, out, log, address: String::new() }
    }

    /// Starts `p3d` or `p3dev`, and waits until it is ready: a daemon has then built its specs.
    #[track_caller]
    pub fn server(command: &mut Command) -> Self {
        let mut running = Self::listening(command);
        if running.log.wait_for("ready").contains("still building") {
            running.log.wait_for("every spec is built");
        }
        running
    }

    /// Starts a server, and waits only until it listens.
    #[track_caller]
    pub fn listening(command: &mut Command) -> Self {
        let mut running = Self::start(command);
        running.address = address_in(&running.log.wait_for("listening"));
        running
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).expect("the process is ours");
    }

    /// Waits for it to end.
    pub fn wait(&mut self) -> ExitStatus {
        self.child.wait().expect("the process is ours")
    }

    /// Ends it with SIGTERM, and insists on a clean stop.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.wait().success());
        self.log.wait_for("stopped");
    }

    /// Ends it with SIGKILL.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log.catch_up();
            eprintln!(
                "--- the end of a process's log\n{}",
                log[log.len().saturating_sub(25)..].join("\n")
            );
        }
    }
}

/// The `address` field of a log line, in text or in JSON.
pub fn address_in(line: &str) -> String {
    let (_, rest) = line.split_once("address").expect("the line has an address");
    rest.trim_start_matches(['=', '"', ':']).split([' ', '"']).next().unwrap_or_default().to_owned()
}

/// A line of `/proc/PID/status` that is in KiB, such as `VmRSS`, in bytes.
pub fn memory(process: u32, name: &str) -> u64 {
    let status =
        std::fs::read_to_string(format!("/proc/{process}/status")).expect("the process runs");
    let line = status.lines().find(|line| line.starts_with(name)).expect("the kernel reports it");
    1024 * line
        .split_whitespace()
        .nth(1)
        .and_then(|size| size.parse::<u64>().ok())
        .expect("it is a number")
}

/// The size of the files below `path`, in bytes.
pub fn disk_use(path: impl AsRef<OsStr>) -> u64 {
    let path = std::path::Path::new(&path);
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| disk_use(entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}
