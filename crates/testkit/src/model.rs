//! The Verilator model of the hardware core, and the test bench around it.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;

use tempfile::TempDir;

use crate::process::{PATIENCE, Ran, Running};

/// A core that builds and runs quickly. Nothing in it is a power of two that need not be.
pub const SMALL: &str = "stages=3,heads=3,rows=5,key_bytes=4,key_register_bytes=1,moves=2,\
    compares=1,terms=1,register_bytes=4,reach=20,window=48,data_bytes=16";

/// The bench's requests; `docs/hardware.md` lists them.
#[derive(Clone, Copy)]
enum Request {
    Read = 1,
    Write,
    Send,
    Take,
    Pace,
    Reset,
    Flip,
    Count,
}

/// A result that left the core.
#[derive(Clone, Debug)]
pub struct Beat {
    /// Its `tid`: the number of its packet, from 0.
    pub id: u32,
    /// The clock in which the core took the packet's last beat.
    pub entered: u32,
    /// The clock in which the result was taken.
    pub left: u32,
    /// Its `tdata`.
    pub words: Vec<u32>,
}

/// Counts of writes to the control port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Writes {
    /// Those to a table.
    pub table_words: u32,
    /// Those to the bank switch.
    pub switches: u32,
    /// Those that were answered with an error.
    pub refused: u32,
}

/// A running model.
pub struct Model {
    /// As `p3dev --core` takes it.
    pub address: String,
    /// Its process.
    pub process: Running,
    bench: UnixStream,
    folder: TempDir,
}

fn launch(target: &str, folder: &TempDir) -> (Running, UnixStream) {
    let run = || {
        let mut command = Command::new(crate::root().join("hardware/model/run"));
        command.args(["--target", target]);
        command
    };
    // A build may take longer than a server may take to listen.
    Ran::of(&mut run()).ok();
    let path = folder.path().join("core.sock");
    let process = Running::listening(run().arg(&path));
    let bench = UnixStream::connect(path).expect("the model listens");
    bench.set_read_timeout(Some(5 * PATIENCE)).expect("a socket takes a time limit");
    (process, bench)
}

impl Model {
    /// Builds a model with this geometry, unless one is built, and starts it.
    pub fn start(target: &str) -> Self {
        let folder = tempfile::tempdir().expect("a temporary folder");
        let (process, bench) = launch(target, &folder);
        Self { address: process.address.clone(), process, bench, folder }
    }

    /// Puts a new core at the same address, as programming an FPGA does.
    pub fn replace(&mut self, target: &str) {
        self.process.kill();
        (self.process, self.bench) = launch(target, &self.folder);
    }

    fn post(&mut self, request: Request, words: &[u32], bytes: &[u8]) {
        let head = [request as u32, (words.len() + bytes.len() / 4) as u32];
        let all = head.iter().chain(words).flat_map(|word| word.to_le_bytes());
        let all: Vec<u8> = all.chain(bytes.iter().copied()).collect();
        self.bench.write_all(&all).expect("the model runs");
    }

    fn call(&mut self, request: Request, words: &[u32]) -> Vec<u32> {
        self.post(request, words, &[]);
        let mut receive = |count: usize| {
            let mut bytes = vec![0; 4 * count];
            self.bench.read_exact(&mut bytes).expect("the model answers");
            bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect::<Vec<_>>()
        };
        let count = receive(1)[0];
        receive(count as usize)
    }

    /// Reads a register.
    pub fn read(&mut self, address: u32) -> u32 {
        self.call(Request::Read, &[address, 1])[0]
    }

    /// Writes a register.
    pub fn write(&mut self, address: u32, word: u32) {
        self.post(Request::Write, &[address, word], &[]);
        self.writes();
    }

    /// Queues a packet for the stream, with its `tuser`. It enters once the clock runs.
    pub fn send(&mut self, sideband: &[u8], packet: &[u8]) {
        let padded = |bytes: &[u8]| [bytes, &[0; 3][..bytes.len().wrapping_neg() % 4]].concat();
        let lengths = [sideband.len() as u32, packet.len() as u32];
        self.post(Request::Send, &lengths, &[padded(sideband), padded(packet)].concat());
    }

    /// The results so far. Unless packets repeat, this first runs until all have theirs.
    pub fn take(&mut self) -> Vec<Beat> {
        let all = self.call(Request::Take, &[]);
        let (mut rest, mut results) = (&all[1..], Vec::new());
        while let [id, entered, left, after @ ..] = rest {
            let (count, after) =
                if all[0] == 0 { (after[0], &after[1..]) } else { (all[0], after) };
            let words;
            (words, rest) = after.split_at(count as usize);
            results.push(Beat { id: *id, entered: *entered, left: *left, words: words.to_vec() });
        }
        results
    }

    /// Sets the percentages of clocks in which the source pauses and the sink is not ready, and
    /// whether the queued packets are sent over and over.
    pub fn pace(&mut self, pauses: u32, stalls: u32, repeats: bool) {
        self.call(Request::Pace, &[pauses, stalls, repeats.into()]);
    }

    /// Resets the core.
    pub fn reset(&mut self) {
        self.call(Request::Reset, &[]);
    }

    /// Flips a bit in the `nth` word, from 1, that is next written to a table.
    pub fn flip(&mut self, nth: u32, bit: u32) {
        self.call(Request::Flip, &[nth, 1 << bit]);
    }

    /// The writes to the control port so far.
    pub fn writes(&mut self) -> Writes {
        let counts = self.call(Request::Count, &[]);
        Writes { table_words: counts[0], switches: counts[1], refused: counts[2] }
    }
}
