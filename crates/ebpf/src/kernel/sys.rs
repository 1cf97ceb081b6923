//! The `bpf(2)` system call. Numbers and layouts are those of `<linux/bpf.h>`.
#![allow(unsafe_code, reason = "the system call takes pointers inside its argument")]

use std::ffi::CString;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io};

#[derive(Clone, Copy)]
enum Command {
    CreateMap = 0,
    LookUp = 1,
    Update = 2,
    LoadProgram = 5,
    Pin = 6,
    OpenPinned = 7,
    TestRun = 10,
    Describe = 15,
    CreateLink = 28,
    UpdateLink = 29,
    DetachLink = 34,
}

/// A command's `union bpf_attr`, built a field at a time. Each is aligned as C would align it.
#[derive(Default)]
struct Attributes(Vec<u8>);

impl Attributes {
    fn number(mut self, number: u32) -> Self {
        self.0.extend(number.to_ne_bytes());
        self
    }

    fn descriptor(self, descriptor: &OwnedFd) -> Self {
        self.number(descriptor.as_raw_fd() as u32)
    }

    fn pointer<T>(mut self, pointer: *const T) -> Self {
        self.0.resize(self.0.len().next_multiple_of(8), 0);
        self.0.extend((pointer.expose_provenance() as u64).to_ne_bytes());
        self
    }

    fn name(mut self, name: &str) -> Self {
        let end = self.0.len() + 16;
        self.0.extend(name.bytes().take(15));
        self.0.resize(end, 0);
        self
    }

    /// # Safety
    ///
    /// Each pointer must be valid for what the kernel reads or writes there for `command`.
    unsafe fn call(mut self, command: Command) -> io::Result<i32> {
        // The kernel writes some results back, past the fields that were given.
        self.0.resize(144, 0);
        // SAFETY: the pointer and the size are those of the attributes; the rest is the caller's.
        let result = unsafe {
            libc::syscall(libc::SYS_bpf, command as i32, self.0.as_mut_ptr(), self.0.len())
        };
        if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
    }

    /// As [`call`](Self::call), for a command that gives a new descriptor.
    unsafe fn open(self, command: Command) -> io::Result<OwnedFd> {
        // SAFETY: the pointers are the caller's to answer for, and nothing else owns the descriptor.
        unsafe { self.call(command).map(|new| OwnedFd::from_raw_fd(new)) }
    }
}

fn attributes() -> Attributes {
    Attributes::default()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MapKind {
    Array = 2,
    Programs = 3,
    ArrayForEachCpu = 6,
    Cpus = 16,
    Ring = 27,
}

/// A map whose keys are numbers of 32 bits.
#[derive(Debug)]
pub(super) struct Map {
    pub descriptor: OwnedFd,
    /// The bytes that the kernel reads or writes for one key: a value, or one for each CPU.
    bytes: usize,
}

/// How many CPUs the kernel has room for, whether or not they are there.
pub(super) fn possible_cpus() -> io::Result<usize> {
    let ranges = fs::read_to_string("/sys/devices/system/cpu/possible")?;
    let count = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some(1 + last.parse::<usize>().ok()?.checked_sub(first.parse().ok()?)?)
    };
    let total = ranges.trim().split(',').map(count).sum::<Option<usize>>();
    total.ok_or_else(|| io::Error::other("the list of CPUs makes no sense"))
}

impl Map {
    pub fn new(kind: MapKind, name: &str, value: usize, entries: u32) -> io::Result<Self> {
        let key = if kind == MapKind::Ring { 0 } else { 4 };
        let numbers = [kind as u32, key, value as u32, entries, 0, 0, 0];
        let given = numbers.into_iter().fold(attributes(), Attributes::number).name(name);
        // SAFETY: there is no pointer.
        Self::of(unsafe { given.open(Command::CreateMap) }?, kind, value)
    }

    /// The map behind `descriptor`, which must be of this `kind` and have values of `value` bytes.
    pub fn of(descriptor: OwnedFd, kind: MapKind, value: usize) -> io::Result<Self> {
        let [found_kind, _, key, found_value] = describe(&descriptor)?;
        if found_kind != kind as u32 || key > 4 || found_value as usize != value {
            return Err(io::Error::other("it is another kind of map"));
        }
        let bytes = match kind {
            MapKind::ArrayForEachCpu => possible_cpus()? * value.next_multiple_of(8),
            MapKind::Array | MapKind::Programs | MapKind::Cpus | MapKind::Ring => value,
        };
        Ok(Self { descriptor, bytes })
    }

    pub fn get(&self, key: u32) -> io::Result<Vec<u8>> {
        let mut value = vec![0_u8; self.bytes];
        let given =
            attributes().descriptor(&self.descriptor).pointer(&key).pointer(value.as_mut_ptr());
        // SAFETY: `of` has checked that a key and a value have these sizes.
        unsafe { given.call(Command::LookUp) }.map(|_| value)
    }

    pub fn set(&self, key: u32, value: &[u8]) -> io::Result<()> {
        if value.len() != self.bytes {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let given = attributes().descriptor(&self.descriptor).pointer(&key).pointer(value.as_ptr());
        // SAFETY: as for `get`.
        unsafe { given.call(Command::Update) }.map(drop)
    }
}

/// The first numbers of what the kernel says of a map or a link. The second is its id.
pub(super) fn describe<const N: usize>(object: &OwnedFd) -> io::Result<[u32; N]> {
    // A program's description has pointers from its sixth number on.
    const { assert!(N <= 6) };
    let mut numbers = [0_u32; N];
    let given = attributes().descriptor(object).number(4 * N as u32).pointer(numbers.as_mut_ptr());
    // SAFETY: the kernel writes at most the size that it is given, and any pointer in it is null.
    unsafe { given.call(Command::Describe) }.map(|_| numbers)
}

/// Whether `program` is one, and has a map with this id.
pub(super) fn uses_map(program: &OwnedFd, id: u32) -> io::Result<bool> {
    const MOST_MAPS: usize = 64;
    let link = fs::read_link(format!("/proc/self/fd/{}", program.as_raw_fd()))?;
    if link != Path::new("anon_inode:bpf-prog") {
        return Ok(false);
    }
    let mut ids = [0_u32; MOST_MAPS];
    let unasked = [0; 13].into_iter().fold(attributes(), Attributes::number);
    let mut description = unasked.number(MOST_MAPS as u32).pointer(ids.as_mut_ptr()).0;
    let given = attributes().descriptor(program).number(description.len() as u32);
    // SAFETY: the description is as long as it is said to be, and its one pointer is to as many ids
    // as the number before it says.
    unsafe { given.pointer(description.as_mut_ptr()).call(Command::Describe) }?;
    Ok(ids.contains(&id))
}

/// The kind of a program, and of the place where it is to be attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ProgramKind {
    FlowDissector,
    /// It may take packets that lie in several buffers.
    Xdp {
        takes_fragments: bool,
    },
}

impl ProgramKind {
    /// `enum bpf_prog_type`, `enum bpf_attach_type`, and the flags for loading.
    fn numbers(self) -> [u32; 3] {
        match self {
            Self::FlowDissector => [22, 17, 0],
            Self::Xdp { takes_fragments } => [6, 37, u32::from(takes_fragments) << 5],
        }
    }
}

/// Has the kernel verify and compile `code`. If `log` has room, the verifier's last words are put there.
pub(super) fn load(
    kind: ProgramKind,
    name: &str,
    code: &[[u8; 8]],
    log: &mut [u8],
) -> io::Result<OwnedFd> {
    let [program_type, attach_type, flags] = kind.numbers();
    let log_at = if log.is_empty() { std::ptr::null_mut() } else { log.as_mut_ptr() };
    let given = attributes().number(program_type).number(code.len() as u32).pointer(code.as_ptr());
    let given = given.pointer(c"Apache-2.0".as_ptr());
    let given = given.number((!log.is_empty()).into()).number(log.len() as u32).pointer(log_at);
    let given = given.number(0).number(flags).name(name).number(0).number(attach_type);
    // SAFETY: the code and the log are as long as they are said to be, and the licence ends in a zero.
    unsafe { given.open(Command::LoadProgram) }
}

/// Runs an XDP program `runs` times on `packet`, which has at least 14 bytes, as if it had come in on
/// loopback. The verdict is not carried out.
pub(super) fn run(program: &OwnedFd, packet: &[u8], runs: u32) -> io::Result<()> {
    let given = attributes().descriptor(program).number(0).number(packet.len() as u32).number(0);
    let given = given.pointer(packet.as_ptr()).pointer(std::ptr::null::<u8>()).number(runs);
    // SAFETY: the packet is as long as it is said to be, and nothing is asked for back.
    unsafe { given.call(Command::TestRun) }.map(drop)
}

/// How long `runs` of [`run`] take.
pub(super) fn time(program: &OwnedFd, packet: &[u8], runs: u32) -> io::Result<Duration> {
    let began = Instant::now();
    run(program, packet, runs).map(|()| began.elapsed())
}

fn c_path(path: &Path) -> io::Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}

/// Gives `object` a name in a BPF file system, which keeps it alive.
pub(super) fn pin(object: &OwnedFd, path: &Path) -> io::Result<()> {
    let path = c_path(path)?;
    // SAFETY: the path ends in a zero.
    unsafe { attributes().pointer(path.as_ptr()).descriptor(object).call(Command::Pin) }.map(drop)
}

pub(super) fn open_pinned(path: &Path) -> io::Result<OwnedFd> {
    let path = c_path(path)?;
    // SAFETY: the path ends in a zero.
    unsafe { attributes().pointer(path.as_ptr()).open(Command::OpenPinned) }
}

/// Attaches `program` to an interface's index or a namespace's descriptor, unless one is there.
pub(super) fn link(program: &OwnedFd, kind: ProgramKind, target: u32) -> io::Result<OwnedFd> {
    let [_, attach_type, _] = kind.numbers();
    let given = attributes().descriptor(program).number(target).number(attach_type);
    // SAFETY: there is no pointer.
    unsafe { given.open(Command::CreateLink) }
}

/// Puts `program` in the place of the link's, between two packets.
pub(super) fn relink(link: &OwnedFd, program: &OwnedFd) -> io::Result<()> {
    // SAFETY: there is no pointer.
    unsafe { attributes().descriptor(link).descriptor(program).call(Command::UpdateLink) }.map(drop)
}

/// Takes the link's program away, whoever else holds the link.
pub(super) fn unlink(link: &OwnedFd) -> io::Result<()> {
    // SAFETY: there is no pointer.
    unsafe { attributes().descriptor(link).call(Command::DetachLink) }.map(drop)
}
