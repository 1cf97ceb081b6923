//! Generated programs against the reference interpreter: under rbpf, and as root in the kernel.

mod agreement;
mod dissecting;
mod machine;

use std::path::Path;

use p3_compiler::{Build, Compiler, MemorySources};
use p3_ebpf::{Hook, Job, Onward};
use p3_files::DiskSources;

fn build_text(text: &str) -> Build {
    Compiler::new().build("test.p3", &MemorySources::single("test.p3", text))
}

fn build_file(path: impl AsRef<Path>) -> Build {
    Compiler::new().build(path.as_ref().to_str().unwrap(), &DiskSources::anywhere())
}

fn example(name: &str) -> Build {
    build_file(p3_testkit::example(&format!("{name}.p3")))
}

fn job(hook: Hook) -> Job {
    Job { hook, flow: Vec::new(), inputs: Vec::new() }
}

fn xdp() -> Job {
    job(Hook::Xdp { drop: Vec::new(), onward: Onward::Pass })
}
