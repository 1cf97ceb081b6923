//! Expands the files and directories on a command line, and does a command's work for each file.

use std::path::Path;

use p3_compiler::Sources;
use p3_files::DiskSources;
use p3_p4::is_p4;

use crate::failure::{Done, Failure};
use crate::output::Output;

/// Does `work` for each file, going on past those for which it fails. A directory stands for the
/// specs and libraries that a daemon would find in it. A part of a P4 program means nothing alone.
pub fn each_file(
    paths: &[String],
    out: &mut Output,
    work: impl FnMut(&str, &mut Output) -> Done,
) -> Done {
    each_file_where(
        (".p3 or .ppp file, or P4 program,", &|file| !is_p4(file) || is_spec(file)),
        paths,
        out,
        work,
    )
}

pub fn is_spec(file: &str) -> bool {
    let sources = DiskSources::anywhere();
    sources.read(file).is_ok_and(|file| p3_p4::is_spec(&file, &sources))
}

/// Likewise, but of a directory's files only those that are `wanted`, which `noun` names.
pub fn each_file_where(
    (noun, wanted): (&str, &dyn Fn(&str) -> bool),
    paths: &[String],
    out: &mut Output,
    mut work: impl FnMut(&str, &mut Output) -> Done,
) -> Done {
    let mut done = Ok(());
    for path in paths {
        let mut files = vec![path.clone()];
        if path != "-" && Path::new(path).is_dir() {
            let walked = p3_files::walk(&[path.into()], None, &mut |_| ());
            walked.passed_over.iter().for_each(|passed| out.note(format!("warning: {passed}")));
            let found = walked.found.into_iter().map(|found| found.path);
            files = found.filter(|file| wanted(file)).collect();
        }
        if files.is_empty() {
            out.error(&Failure::file(path, format_args!("there is no {noun} in it")).to_string());
            done = Err(Failure::SHOWN);
        }
        for file in &files {
            match work(file, out) {
                Ok(()) => continue,
                Err(Failure::Exit(_)) => {}
                Err(failure) => out.error(&failure.to_string()),
            }
            done = Err(Failure::SHOWN);
        }
    }
    done
}
