//! `p3ctl init` fills a directory with starter files, which are built into the program.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::failure::Done;
use crate::files::write_new;
use crate::output::Output;

/// Start a directory with a spec, a test case and a capture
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
};

pub fn run(Args { directory }: &Args, out: &mut Output) -> Done {
    let paths = write_new(directory, STARTER)?;
    if out.is_json {
        return out.json(
            &json!({ "files": Value::from_iter(paths.iter().map(|path| path.to_string_lossy())) }),
        );
    }
    let [directory, spec, capture] = [directory, &paths[0], &paths[2]].map(|path| path.display());
    out.line(format!("{directory} has a spec, a test case and a capture. Try:"))?;
    out.line(format!("  p3ctl parse {spec} {capture}"))?;
    out.line(format!("  p3ctl test {spec}"))?;
    out.line(format!("  p3d --watch {directory} --follow parser"))
}
