//! `p3ctl compile` writes a spec out as assembly, an image, a C header or a hardware configuration,
//! and reports how much of a hardware core it uses.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::ValueEnum;
use p3_compiler::Build;
use p3_ebpf::Layout;
use p3_hardware::{Configuration, Geometry, Resource, Usage};
use p3_tables::Release;
use p3_tables::model::Cell;
use serde_json::{Value, json};

use crate::failure::{Done, Failure};
use crate::files::{spare, write_file};
use crate::load::load;
use crate::output::Output;

/// Compile a spec to assembly, an image, a C header or a hardware configuration, or see if it fits a core
#[derive(clap::Args)]
#[command(after_help = "Examples:
  p3ctl compile examples/full.p3 --emit image -o full.p3i
  p3ctl compile examples/edge.p3 --target default
  p3ctl compile examples/full.p3 --target stages=21,rows=40 --emit config -o full.cfg")]
pub struct Args {
    /// A spec, an image or assembly
    file: String,
    /// What to write
    #[arg(long, required_unless_present = "target")]
    emit: Option<Emit>,
    /// Fit it to a hardware core, and print each table's use: `default`, or the parameters that
    /// differ from that, such as `stages=12,rows=48`
    #[arg(long, value_name = "GEOMETRY")]
    target: Option<Geometry>,
    /// Where to write it [default: standard output]
    #[arg(short, long, value_name = "OUT", requires = "emit")]
    output: Option<PathBuf>,
    #[command(flatten)]
    p4: p3_p4::Flags,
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
    let Args { file, emit, target, output, p4 } = arguments;
    let (release, build) = load(file, p4, out, true)?;
    let geometry = target.or_else(|| (*emit == Some(Emit::Config)).then(Geometry::default));
    let fitted = geometry.map(|geometry| fit(file, &release, geometry, out)).transpose()?;
    let bytes = match (emit, &fitted) {
        (Some(Emit::Asm), _) => release.assembly().to_string().into_bytes(),
        (Some(Emit::Config), Some(fitted)) => fitted.text().to_string().into_bytes(),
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
            (report["fits"], report["usage"]) = (json!(true), usage_json(fitted.usage()));
            out.json(&report)
        }
        // Standard output has what was emitted.
        (Some(fitted), false) if emit.is_some() && path.is_none() => {
            usage_table(&fitted).into_iter().for_each(|line| out.note(line));
            Ok(())
        }
        (Some(fitted), false) => {
            usage_table(&fitted).into_iter().try_for_each(|line| out.line(line))
        }
    }
}

fn fit(
    file: &str,
    release: &Arc<Release>,
    geometry: Geometry,
    out: &mut Output,
) -> Result<Configuration, Failure> {
    Configuration::fit(release.clone(), geometry).or_else(|misfit| {
        if out.is_json {
            let usage = usage_json(misfit.excesses());
            out.json(
                &json!({ "release": release.id().to_string(), "fits": false, "usage": usage }),
            )?;
        }
        for excess in misfit.excesses() {
            out.error(&format!("{file}: {excess}"));
        }
        Err(Failure::file(file, format_args!("it does not fit the core `{geometry}`")))
    })
}

fn usage_json(usage: &[Usage]) -> Value {
    let one = |Usage { layer, cell, resource, need, limit, .. }: &Usage| json!({ "layer": layer, "cell": cell.map(Cell::name), "resource": resource.name(), "need": need, "limit": limit });
    usage.iter().map(one).collect()
}

/// A line for each cell that has rows, and one for the whole.
fn usage_table(fitted: &Configuration) -> Vec<String> {
    const COLUMNS: [(&str, Resource); 10] = [
        ("HEADS", Resource::Heads),
        ("REACH", Resource::Reach),
        ("ROWS", Resource::Rows),
        ("ENTRIES", Resource::Entries),
        ("KEY", Resource::KeyPacketBytes),
        ("KEY IRF", Resource::KeyRegisterBytes),
        ("MOVES", Resource::Moves),
        ("COMPARES", Resource::Compares),
        ("TERMS", Resource::Terms),
        ("REGISTERS", Resource::RegisterBytes),
    ];
    let find = |layer: &String, cell, resource| {
        // A cell's own need comes after its layer's.
        fitted.usage().iter().rfind(|usage| {
            usage.layer.as_ref() == Some(layer)
                && usage.cell.unwrap_or(Cell::A) == cell
                && usage.resource == resource
        })
    };
    let names = fitted.release().manifest().layers.iter().map(|(name, _)| name);
    let width = names.clone().map(String::len).fold("LAYER".len(), usize::max);
    let line = |layer: &str, cell: &str, columns: [String; 10]| {
        let columns = columns
            .iter()
            .zip(COLUMNS)
            .map(|(text, (heading, _))| format!("  {text:>0$}", heading.len().max(7)));
        format!("{layer:width$}  {cell:4}{}", String::from_iter(columns))
    };
    let share = |usage: &Usage| format!("{}/{}", usage.need, usage.limit);

    let mut lines = vec![line("LAYER", "CELL", COLUMNS.map(|(heading, _)| heading.to_owned()))];
    for (layer, cell) in names.flat_map(|layer| Cell::ALL.map(|cell| (layer, cell))) {
        if find(layer, cell, Resource::Rows).is_some_and(|rows| rows.need > 0) {
            let columns = COLUMNS
                .map(|(_, resource)| find(layer, cell, resource).map(share).unwrap_or_default());
            lines.push(line(layer, cell.name(), columns));
        }
    }
    let whole = |resource| {
        fitted
            .usage()
            .iter()
            .filter(move |usage| usage.resource == resource)
            .map(share)
            .collect::<String>()
    };
    lines.push(format!(
        "it fits the core `{}`: {} stages, {} header ids",
        fitted.geometry(),
        whole(Resource::Stages),
        whole(Resource::Protocols)
    ));
    lines
}
