//! `p3ctl compile` writes a spec out as assembly, an image, a C header or a hardware configuration,
//! and reports how much of a hardware core it uses.

mod compact;
mod pipelined;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::ValueEnum;
use p3_compiler::Build;
use p3_ebpf::Layout;
use p3_hardware::{
    CompactGeometry, Configuration, FitError, Geometry, GeometryError, Program, Usage,
};
use p3_tables::model::Cell;
use p3_tables::{Release, Setup};
use serde_json::{Value, json};

use crate::capture::SetupArgs;
use crate::failure::{Done, Failure};
use crate::files::{spare, write_file};
use crate::load::load;
use crate::output::Output;

/// Compile a spec to assembly, an image, a C header or a hardware configuration, or see if it fits a core
#[derive(clap::Args)]
#[command(after_help = "Examples:
  p3ctl compile examples/full.p3 --emit image -o full.p3i
  p3ctl compile examples/full.p3 --target compact --capture examples/sample.pcap
  p3ctl compile examples/edge.p3 --target stages=5,rows=16 --emit config -o edge.cfg")]
pub struct Args {
    /// A spec, an image or assembly
    file: String,
    /// What to write
    #[arg(long, required_unless_present = "target")]
    emit: Option<Emit>,
    /// Fit it to a hardware core, and print each table's use: `compact`, or `default` for the pipelined
    /// core, and then any parameters that differ, such as `compact,engines=1` or `stages=12,rows=48`
    #[arg(long, value_name = "GEOMETRY", value_parser = target)]
    target: Option<Target>,
    /// Also print the clocks that this capture's packets take on the compact core
    #[arg(long, value_name = "FILE", requires = "target")]
    capture: Option<PathBuf>,
    #[command(flatten)]
    setup: SetupArgs,
    /// Where to write it [default: standard output]
    #[arg(short, long, value_name = "OUT", requires = "emit")]
    output: Option<PathBuf>,
    #[command(flatten)]
    p4: p3_p4::Flags,
}

#[derive(Clone, Copy)]
enum Target {
    Pipelined(Geometry),
    Compact(CompactGeometry),
}

fn target(text: &str) -> Result<Target, GeometryError> {
    match text.split(',').any(|setting| setting.trim() == "compact") {
        true => text.parse().map(Target::Compact),
        false => text.parse().map(Target::Pipelined),
    }
}

/// A release that fits a core.
struct Fitted {
    /// What `--emit config` writes.
    configuration: String,
    /// The report, as text and as JSON.
    lines: Vec<String>,
    facts: Value,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Emit {
    /// The tables as text
    Asm,
    /// The tables as a hardware core's words, in hex
    Config,
    /// The layout of a result in C, for a program that `p3dev --then` runs
    CHeader,
    /// The release as one file
    Image,
}

pub fn run(arguments: &Args, out: &mut Output) -> Done {
    let Args { file, emit, target, output, p4, .. } = arguments;
    let (release, build) = load(file, p4, out, true)?;
    let geometry = target
        .or_else(|| (*emit == Some(Emit::Config)).then(|| Target::Pipelined(Geometry::default())));
    let fitted = geometry.map(|geometry| fit(arguments, &release, geometry, out)).transpose()?;
    let bytes = match (emit, &fitted) {
        (Some(Emit::Asm), _) => release.assembly().to_string().into_bytes(),
        (Some(Emit::Config), Some(fitted)) => fitted.configuration.clone().into_bytes(),
        (Some(Emit::CHeader), _) => {
            Layout::new(&release).map_err(|why| Failure::file(file, why))?.c_header().into_bytes()
        }
        (Some(Emit::Image), _) => release.to_image(),
        _ => Vec::new(),
    };

    let mut report = json!({ "release": release.id().to_string() });
    let path = output.as_deref().filter(|path| *path != Path::new("-"));
    match (emit, path) {
        (None, _) => {}
        (_, Some(path)) => {
            spare(
                path,
                build.iter().flat_map(Build::files).map(|source| &source.name).chain([file]),
            )?;
            write_file(path, &bytes)?;
            (report["output"], report["bytes"]) =
                (json!(path.to_string_lossy()), json!(bytes.len()));
        }
        (Some(Emit::Image), _) if out.is_json || std::io::stdout().is_terminal() => {
            return Err(Failure::Message("an image is binary; name a file with -o".into()));
        }
        _ if !out.is_json => out.bytes(&bytes)?,
        (Some(Emit::Asm), _) => report["assembly"] = json!(String::from_utf8_lossy(&bytes)),
        (Some(Emit::CHeader), _) => report["c_header"] = json!(String::from_utf8_lossy(&bytes)),
        _ => report["config"] = json!(String::from_utf8_lossy(&bytes)),
    }

    // `--emit config` alone also fits the release, but only `--target` asks for the core's use.
    let reported = if target.is_some() { fitted } else { None };
    match (reported, out.is_json) {
        (None, false) => Ok(()),
        (None, true) => out.json(&report),
        (Some(fitted), true) => {
            report["fits"] = json!(true);
            for (key, value) in fitted.facts.as_object().into_iter().flatten() {
                report[key] = value.clone();
            }
            out.json(&report)
        }
        // Standard output has what was emitted.
        (Some(fitted), false) if emit.is_some() && path.is_none() => {
            fitted.lines.into_iter().for_each(|line| out.note(line));
            Ok(())
        }
        (Some(fitted), false) => fitted.lines.into_iter().try_for_each(|line| out.line(line)),
    }
}

fn fit(
    arguments: &Args,
    release: &Arc<Release>,
    target: Target,
    out: &mut Output,
) -> Result<Fitted, Failure> {
    let Args { file, capture, setup, .. } = arguments;
    if capture.is_none() && setup.setup() != Setup::default() {
        return Err(Failure::Message("--start and --set go with --capture".into()));
    }
    let (error, core) = match target {
        Target::Pipelined(_) if capture.is_some() => {
            let why =
                "--capture goes with --target compact; the pipelined core takes a beat a clock";
            return Err(Failure::Message(why.into()));
        }
        Target::Pipelined(geometry) => match Configuration::fit(release.clone(), geometry) {
            Ok(fitted) => {
                let (lines, facts) = (
                    pipelined::usage_table(&fitted),
                    json!({ "usage": usage_json(fitted.usage()) }),
                );
                return Ok(Fitted { configuration: fitted.text().to_string(), lines, facts });
            }
            Err(misfit) => (misfit.into(), geometry.to_string()),
        },
        Target::Compact(geometry) => match Program::fit(release.clone(), geometry) {
            Ok(program) => {
                return compact::report(&program, capture.as_deref(), &setup.setup(), out);
            }
            Err(error) => (error, geometry.to_string()),
        },
    };
    let FitError::Misfit(misfit) = error else { return Err(Failure::file(file, error)) };
    if out.is_json {
        let usage = usage_json(misfit.excesses());
        out.json(&json!({ "release": release.id().to_string(), "fits": false, "usage": usage }))?;
    }
    for excess in misfit.excesses() {
        out.error(&format!("{file}: {excess}"));
    }
    Err(Failure::file(file, format_args!("it does not fit the core `{core}`")))
}

fn usage_json(usage: &[Usage]) -> Value {
    let one = |Usage { layer, cell, resource, need, limit, .. }: &Usage| json!({ "layer": layer, "cell": cell.map(Cell::name), "resource": resource.name(), "need": need, "limit": limit });
    usage.iter().map(one).collect()
}
