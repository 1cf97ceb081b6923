//! `p3ctl check` compiles specs and libraries, and reports their errors and warnings.

use p3_compiler::Compiler;
use p3_files::DiskSources;
use p3_p4::P4;

use crate::failure::{Done, Failure};
use crate::output::{Output, count};
use crate::paths::each_file;

/// Report a spec's errors and warnings
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl check examples/full.p3")]
pub struct Args {
    /// Specs, libraries, P4 programs, or directories of them
    #[arg(value_name = "FILE", required = true)]
    files: Vec<String>,
    #[command(flatten)]
    lints: p3_files::LintFlags,
    #[command(flatten)]
    p4: p3_p4::Flags,
}

pub fn run(Args { files, lints, p4 }: &Args, out: &mut Output) -> Done {
    each_file(files, out, |file, out| {
        check(file, P4::new(p4.clone()).added_to(Compiler::with_lints(lints.lints())), out)
    })
}

fn check(file: &str, mut compiler: Compiler, out: &mut Output) -> Done {
    let build = compiler.build(file, &DiskSources::anywhere());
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
