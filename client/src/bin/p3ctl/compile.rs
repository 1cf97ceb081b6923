//! `p3ctl compile`.

use std::fs;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use p3_compiler::Build;
use serde_json::json;

use crate::failure::{Done, Failure};
use crate::load::load;
use crate::output::{Output, write_file};

/// Compile a spec to assembly or to an image
#[derive(Args)]
#[command(after_help = "Example:\n  p3ctl compile examples/full.p3 --emit image -o full.p3i")]
pub struct CompileArgs {
    /// A spec or an image
    file: String,
    /// What to write
    #[arg(long)]
    emit: Emit,
    /// Where to write it [default: standard output]
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Emit {
    /// The tables as text
    Asm,
    /// The release as one file
    Image,
}

pub fn run(arguments: &CompileArgs, out: &mut Output) -> Done {
    let (file, emit, to) = (&arguments.file, arguments.emit, arguments.output.as_deref());
    let (release, build) = load(file, out, true)?;
    let bytes = match emit {
        Emit::Asm => release.assembly().to_string().into_bytes(),
        Emit::Image => release.to_image(),
    };
    let id = release.id().to_string();
    let Some(path) = to.filter(|path| *path != Path::new("-")) else {
        return match emit {
            Emit::Asm if out.is_json => {
                out.json(&json!({ "release": id, "assembly": String::from_utf8_lossy(&bytes) }))
            }
            Emit::Image if out.is_json || std::io::stdout().is_terminal() => {
                Err(Failure::Message("an image is binary; name a file with -o".into()))
            }
            _ => out.bytes(&bytes),
        };
    };
    let real = fs::canonicalize(path).unwrap_or_default();
    if build.iter().flat_map(Build::files).any(|source| Path::new(&source.identity) == real) {
        return Err(Failure::file(path, "it is a source of this spec, and is not overwritten"));
    }
    write_file(path, &bytes)?;
    if out.is_json {
        out.json(&json!({ "release": id, "output": path.to_string_lossy(), "bytes": bytes.len() }))
    } else {
        Ok(())
    }
}
