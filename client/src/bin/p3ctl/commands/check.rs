//! `p3ctl check` compiles specs and libraries, and reports their errors and warnings.

use p3_compiler::{Compiler, Lints};
use p3_files::DiskSources;

use crate::failure::{Done, Failure};
use crate::output::{Output, count};
use crate::paths::each_file;

/// Report a spec's errors and warnings
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl check examples/full.p3")]
pub struct Args {
    /// Specs, libraries, or directories of them
    #[arg(value_name = "FILE", required = true)]
    files: Vec<String>,
    #[command(flatten)]
    lints: p3_files::LintFlags,
}

pub fn run(Args { files, lints }: &Args, out: &mut Output) -> Done {
    each_file(files, out, |file, out| check(file, lints.lints(), out))
}

fn check(file: &str, lints: Lints, out: &mut Output) -> Done {
    let build = Compiler::with_lints(lints).build(file, &DiskSources::anywhere());
    out.diagnostics_as_result(build.diagnostics())?;
    let errors = build.diagnostics().iter().filter(|found| found.is_error()).count();
    let warnings = count(build.diagnostics().len() - errors, "warning");
    if errors > 0 {
        return Err(Failure::file(file, format_args!("{}, {warnings}", count(errors, "error"))));
    }
    match build.release() {
        _ if out.is_json => Ok(()),
        Some(release) => out.line(format!("{file}: ok, {}, {warnings}, release {:.12}", count(release.layers().len(), "layer"), release.id())),
        None => out.line(format!("{file}: ok as a library, {warnings}; its statements are checked in the specs that import it")),
    }
}
