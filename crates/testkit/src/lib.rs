//! Generators and process helpers for tests and benchmarks. A failure here panics.
//!
//! Of the product it knows only the table model, so that what it makes owes nothing to the rest.

pub mod etcd;
pub mod frames;
pub mod model;
pub mod process;
pub mod relay;
pub mod site;
pub mod specs;
pub mod wire;

use std::path::{Path, PathBuf};

/// The root of the checkout.
pub fn root() -> &'static Path {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"));
    folder.ancestors().nth(2).expect("the crate lies in the checkout's `crates`")
}

/// The path of a file in `examples/`.
pub fn example(name: &str) -> String {
    root().join("examples").join(name).display().to_string()
}

/// A folder of the third-party samples that lie beside the checkout.
pub fn samples(folder: &str) -> PathBuf {
    let path = root().join("../shared/samples").join(folder);
    assert!(path.is_dir(), "{} is missing", path.display());
    path
}

/// The files in `folder` with one of these endings, in order of name.
pub fn files_in(folder: &Path, endings: &[&str]) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).expect("the folder can be listed");
    let mut files: Vec<PathBuf> = entries.map(|entry| entry.expect("an entry").path()).collect();
    files.retain(|file| endings.iter().any(|ending| file.extension() == Some(ending.as_ref())));
    files.sort();
    files
}

/// `bytes` with a few random cuts, copies and overwrites.
pub fn mangle(random: &mut fastrand::Rng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..random.usize(1..4) {
        if bytes.is_empty() {
            break;
        }
        let at = random.usize(..bytes.len());
        let end = (at + random.usize(1..12)).min(bytes.len());
        match random.u8(..12) {
            0 => bytes.truncate(at),
            1..3 => drop(bytes.drain(at..end)),
            3..5 => {
                let (copy, to) = (bytes[at..end].to_vec(), random.usize(..bytes.len()));
                bytes.splice(to..to, copy);
            }
            5..8 => bytes[at] ^= 1 << random.u8(..8),
            8..10 => bytes[at] = bytes[random.usize(..bytes.len())],
            _ => bytes[at] = [0, 1, 0x7f, 0x80, 0xff][random.usize(..5)],
        }
    }
    bytes
}

/// Builds the eBPF program in the C file `source`, with the headers in `folder`, and pins it as
/// `/sys/fs/bpf/NAME/program` with its maps beside it. This needs clang, libbpf's headers and bpftool.
pub fn pin_program(source: &Path, folder: &Path, name: &str) -> PathBuf {
    use std::process::Command;
    let (object, pins) = (folder.join(format!("{name}.o")), Path::new("/sys/fs/bpf").join(name));
    let own_headers = format!("-I/usr/include/{}-linux-gnu", std::env::consts::ARCH);
    let mut clang = Command::new("clang");
    clang.args(["-O2", "-g", "-Wall", "-Werror", "-target", "bpf", &own_headers, "-I"]).arg(folder);
    process::Ran::of(clang.arg("-c").arg(source).arg("-o").arg(&object)).ok();
    std::fs::create_dir(&pins).expect("a BPF file system is mounted");
    let mut bpftool = Command::new("bpftool");
    bpftool.args(["prog", "load"]).arg(object).arg(pins.join("program")).arg("pinmaps").arg(&pins);
    process::Ran::of(&mut bpftool).ok();
    pins.join("program")
}
