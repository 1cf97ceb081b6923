//! `p3ctl init` fills a directory with starter files, which are built into the program.

use std::fs;
use std::io::Write;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::failure::{Done, Failure};
use crate::output::Output;

/// Start a directory with a spec, a test case, a capture and the protocol library
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl init specs")]
pub struct Args {
    /// It is made if need be; no file in it is overwritten
    #[arg(value_name = "DIR", default_value = ".")]
    directory: PathBuf,
}

macro_rules! starter {
    ($($name:literal)*) => {
        &[$(($name, include_bytes!(concat!("../../../../starter/", $name)))),*]
    };
}

const STARTER: &[(&str, &[u8])] = starter! {
    "parser.p3" "parser.p3t" "sample.pcap"
    "lib/gre.p3" "lib/ip.p3" "lib/l2.p3" "lib/link.p3" "lib/tags.p3" "lib/transport.p3"
};

pub fn run(Args { directory }: &Args, out: &mut Output) -> Done {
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
