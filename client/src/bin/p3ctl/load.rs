//! Makes a release from a file that the user names, whether that is a spec, an image or assembly.

use std::error::Error;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use p3_compiler::{Build, Compiler, SourceFile};
use p3_files::DiskSources;
use p3_p4::{Flags, P4, Program};
use p3_tables::Release;
use p3_tables::assembly::is_assembly;

use crate::failure::Failure;
use crate::output::Output;

/// How much of a file is looked at to tell what it is. Comments may stand before assembly's first line.
const START: u64 = 64 << 10;
/// The size of the largest image or assembly, in MiB.
const LARGEST: u64 = 512;

/// The release in `file`, if that is an image or assembly. The compiler reports on any other.
fn tables(file: &str) -> Option<Result<Release, Failure>> {
    let mut opened = Path::new(file).is_file().then(|| File::open(file).ok())??;
    let mut bytes = Vec::new();
    opened.by_ref().take(START).read_to_end(&mut bytes).ok()?;
    let text = |bytes: Vec<u8>| SourceFile::new(file, bytes).text();
    let is_image = p3_tables::is_image(&bytes);
    let is_tables = is_image || is_assembly(&text(bytes.clone()));
    let read = || -> Result<Release, Box<dyn Error>> {
        if opened.metadata()?.len() > LARGEST << 20 {
            return Err(format!("it is larger than the limit of {LARGEST} MiB").into());
        }
        opened.read_to_end(&mut bytes)?;
        Ok(if is_image {
            Release::from_image(&bytes)?
        } else {
            Release::from_assembly(&text(bytes))?
        })
    };
    is_tables.then(read).map(|read| read.map_err(|error| Failure::file(file, error)))
}

/// A release from an image or from assembly, or from a spec with the build that made it.
pub fn load(
    file: &str,
    p4: &Flags,
    out: &mut Output,
    errors_are_result: bool,
) -> Result<(Arc<Release>, Option<Build>), Failure> {
    if let Some(release) = tables(file) {
        return Ok((release?.into(), None));
    }
    let build = P4::new(p4.clone()).added_to(Compiler::new()).build(file, &DiskSources::anywhere());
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
        None => Err(Failure::file(file, "it is a library, not a spec: it has no `lset`")),
    }
}

/// The states of the P4 program that `build` is of; `None` if it is of a P3 spec, or there is no build.
pub fn states(build: Option<&Build>, p4: &Flags) -> Option<Program> {
    P4::new(p4.clone()).program(build?.files())
}
