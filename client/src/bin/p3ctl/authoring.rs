//! `fmt`, `init` and `explain`.

use std::fs;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use p3_compiler::{Code, SourceFile, Sources, limits};
use p3_files::DiskSources;
use serde_json::{Value, json};

use crate::failure::{Done, Failure};
use crate::output::{Output, write_file};
use crate::paths::each_file;

/// Lay specs and libraries out in the one style
#[derive(Args)]
#[command(after_help = "Example:\n  p3ctl fmt --check examples")]
pub struct FmtArgs {
    /// Files, or directories of them; `-` is standard input to standard output
    #[arg(value_name = "FILE", required = true)]
    files: Vec<String>,
    /// Change nothing, and fail if a file is not in the style
    #[arg(long)]
    check: bool,
}

pub fn format(arguments: &FmtArgs, out: &mut Output) -> Done {
    each_file(&arguments.files, out, |name, out| {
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
    })
}

/// Start a directory with a spec, a test case, a capture and the protocol library
#[derive(Args)]
#[command(after_help = "Example:\n  p3ctl init specs")]
pub struct InitArgs {
    /// It is made if need be; no file in it is overwritten
    #[arg(value_name = "DIR", default_value = ".")]
    directory: PathBuf,
}

macro_rules! starter {
    ($($name:literal)*) => {
        &[$(($name, include_bytes!(concat!("../../../starter/", $name)))),*]
    };
}

const STARTER: &[(&str, &[u8])] = starter! {
    "parser.p3" "parser.p3t" "sample.pcap"
    "lib/gre.p3" "lib/ip.p3" "lib/l2.p3" "lib/link.p3" "lib/tags.p3" "lib/transport.p3"
};

pub fn init(InitArgs { directory }: &InitArgs, out: &mut Output) -> Done {
    let paths: Vec<_> = STARTER.iter().map(|(name, _)| directory.join(name)).collect();
    if let Some(taken) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
        return Err(Failure::file(taken, "it is there already, so nothing was written"));
    }
    fs::create_dir_all(directory.join("lib")).map_err(|error| Failure::file(directory, error))?;
    for (path, (_, bytes)) in paths.iter().zip(STARTER) {
        fs::File::create_new(path)
            .and_then(|mut file| file.write_all(bytes))
            .map_err(|error| Failure::file(path, error))?;
    }
    if out.is_json {
        return out.json(
            &json!({ "files": Value::from_iter(paths.iter().map(|path| path.to_string_lossy())) }),
        );
    }
    let [directory, spec, capture] = [directory, &paths[0], &paths[2]].map(|path| path.display());
    out.line(format!("{directory} has a spec, a test case, a capture and the library. Try:"))?;
    out.line(format!("  p3ctl parse {spec} {capture}"))?;
    out.line(format!("  p3ctl test {spec}"))?;
    out.line(format!("  p3d --watch {directory} --follow parser"))
}

/// Explain an error or a warning
#[derive(Args)]
#[command(after_help = "Example:\n  p3ctl explain E0023")]
pub struct ExplainArgs {
    /// Its code [default: list them all]
    code: Option<String>,
}

pub fn explain(arguments: &ExplainArgs, out: &mut Output) -> Done {
    let described = |code: &Code| json!({ "code": code.id(), "summary": code.summary(), "explanation": code.explanation() });
    let Some(id) = &arguments.code else {
        return Code::ALL.iter().try_for_each(|code| match out.is_json {
            true => out.json(&described(code)),
            false => out.line(format!("{code}  {}", code.summary())),
        });
    };
    let unknown =
        || Failure::Message(format!("there is no code {id:.40}; `p3ctl explain` lists them"));
    let code = Code::find(id).ok_or_else(unknown)?;
    if out.is_json {
        return out.json(&described(&code));
    }
    let text = format!("{code}: {}\n\n{}", code.summary(), code.explanation());
    text.replacen("\n\n    ", "\n\nFor example, this gets it:\n\n    ", 1)
        .lines()
        .try_for_each(|line| out.line(line))
}
