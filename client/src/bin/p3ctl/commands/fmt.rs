//! `p3ctl fmt` lays source files out in the standard style, or checks that they are in it.

use std::io::{self, Read};
use std::path::Path;

use p3_compiler::{SourceFile, Sources, limits};
use p3_files::DiskSources;
use serde_json::json;

use crate::failure::{Done, Failure};
use crate::files::write_file;
use crate::output::Output;
use crate::paths::each_file_where;

/// Lay specs and libraries out in the one style
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl fmt --check examples")]
pub struct Args {
    /// Files, or directories of them; `-` is standard input to standard output
    #[arg(value_name = "FILE", required = true)]
    files: Vec<String>,
    /// Change nothing, and fail if a file is not in the style
    #[arg(long)]
    check: bool,
}

pub fn run(arguments: &Args, out: &mut Output) -> Done {
    each_file_where(
        (".p3 or .ppp file", &|file| !p3_p4::is_p4(file)),
        &arguments.files,
        out,
        |name, out| {
            if p3_p4::is_p4(name) {
                return Err(Failure::file(name, "only P3 is formatted, so it is left as it is"));
            }
            let file = if name == "-" {
                let mut bytes = Vec::new();
                io::stdin().take(u64::from(limits::FILE.0) + 1).read_to_end(&mut bytes)?;
                SourceFile::new("standard input", bytes)
            } else {
                DiskSources::anywhere().read(name).map_err(|why| Failure::file(name, why))?
            };
            let tidy = match p3_compiler::format(&file) {
                Ok(tidy) => tidy,
                Err(errors) => {
                    out.diagnostics_as_result(&errors)?;
                    return Err(Failure::file(
                        &file.name,
                        "it has syntax errors, and is left as it is",
                    ));
                }
            };
            let differs = tidy != *file.bytes;
            match (arguments.check, name) {
            (false, "-") if out.is_json => return out.json(&json!({ "file": name, "changed": differs, "text": SourceFile::new(name, tidy).text() })),
            (false, "-") => return out.bytes(&tidy),
            (false, _) if differs => write_file(Path::new(&file.identity), &tidy)?,
            _ => {}
        }
            if out.is_json {
                out.json(&json!({ "file": name, "changed": differs }))?;
            } else if differs {
                out.line(format!(
                    "{}: {}",
                    file.name,
                    if arguments.check { "not in the style" } else { "formatted" }
                ))?;
            }
            if differs && arguments.check { Err(Failure::SHOWN) } else { Ok(()) }
        },
    )
}
