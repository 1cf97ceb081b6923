//! Makes a release of whatever file the user names.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use p3_compiler::{Build, Compiler};
use p3_files::DiskSources;
use p3_tables::Release;

use crate::failure::Failure;
use crate::output::Output;

/// A release from an image, or from a spec with the build that made it.
pub fn load(
    file: &str,
    out: &mut Output,
    errors_are_result: bool,
) -> Result<(Arc<Release>, Option<Build>), Failure> {
    let mut start = Vec::new();
    let is_file = Path::new(file).is_file();
    if is_file
        && File::open(file).and_then(|file| file.take(16).read_to_end(&mut start)).is_ok()
        && p3_tables::is_image(&start)
    {
        let image = fs::read(file).map_err(|error| Failure::file(file, error))?;
        return Ok((
            Release::from_image(&image).map_err(|error| Failure::file(file, error))?.into(),
            None,
        ));
    }
    let build = Compiler::new().build(file, &DiskSources::anywhere());
    if errors_are_result && build.release().is_none() {
        out.diagnostics_as_result(build.diagnostics())?;
    } else {
        out.diagnostics(build.diagnostics());
    }
    match build.release().cloned() {
        Some(release) => Ok((release, Some(build))),
        None if build.diagnostics().iter().any(|found| found.is_error()) => {
            Err(Failure::file(file, "it has errors"))
        }
        None => Err(Failure::file(
            file,
            "it is a library, not a spec: it lacks `lreglen`, `creglen`, `pset` and `lset`",
        )),
    }
}
