//! Differences, row packets and cases, against trying packets.

mod cases;
mod differences;
mod exhaustive;

use std::sync::Arc;

use p3_compiler::{Build, Compiler, MemorySources};
use p3_tables::Release;
use p3_testkit::specs::examples;

fn release(text: &str) -> Arc<Release> {
    let build = Compiler::new().build("t.p3", &MemorySources::single("t.p3", text));
    build.release().unwrap_or_else(|| panic!("{text}\n{:?}", build.diagnostics())).clone()
}

/// The example of this name, with `change` made to each file.
fn example(name: &str, change: impl Fn(&str) -> String) -> (Arc<Release>, Build) {
    let mut sources = MemorySources::default();
    examples::files(change).into_iter().for_each(|(name, text)| sources.insert(&name, text));
    let build = Compiler::new().build(&format!("{name}.p3"), &sources);
    (build.release().unwrap_or_else(|| panic!("{:?}", build.diagnostics())).clone(), build)
}
