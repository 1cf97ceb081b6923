//! The commands that need no daemon.

use std::fs::{self, File};
use std::io::{IsTerminal, Read};
use std::path::Path;
use std::sync::Arc;

use p3_compiler::{Build, Compiler, Place};
use p3_engine::{Batch, Parser};
use p3_files::DiskSources;
use p3_tables::model::Cell;
use p3_tables::{MatchedRow, Release};
use serde_json::json;

use crate::arguments::{CaptureArgs, Emit, Engine};
use crate::failure::{Done, Failure};
use crate::output::{Output, count, write_file};
use crate::packets::{Packets, Printer, Row};

pub fn check(file: &str, out: &mut Output) -> Done {
    let build = Compiler::new().build(file, &DiskSources::anywhere());
    out.diagnostics_as_result(build.diagnostics())?;
    let errors = build.diagnostics().iter().filter(|found| found.is_error()).count();
    let warnings = count(build.diagnostics().len() - errors, "warning");
    if errors > 0 {
        return Err(Failure::file(file, format_args!("{}, {warnings}", count(errors, "error"))));
    }
    match build.release() {
        _ if out.is_json => Ok(()),
        Some(release) => out.line(format!("{file}: ok, {}, {warnings}, release {:.12}", count(release.layers().len(), "layer"), release.id())),
        None => out.line(format!("{file}: ok as a library, {warnings}; its statements are checked in the specs that import it")),
    }
}

/// A release from an image, or from a spec with the build that made it.
fn load(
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

pub fn compile(file: &str, emit: Emit, to: Option<&Path>, out: &mut Output) -> Done {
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

pub fn parse(
    file: &str,
    engine: Engine,
    explain: bool,
    capture: &CaptureArgs,
    out: &mut Output,
) -> Done {
    let ((release, build), setup) = (load(file, out, false)?, capture.setup());
    let program = (engine == Engine::Reference).then(|| build.as_ref().and_then(Build::program));
    let program = program
        .map(|program| {
            program.ok_or_else(|| {
                Failure::file(file, "the reference engine needs a spec, not an image")
            })
        })
        .transpose()?;
    let interpreter = program.as_ref().map(|program| program.interpreter(&setup)).transpose()?;
    let parser = Parser::new(release.clone());
    if engine == Engine::Native {
        parser.compile();
    }
    let (start, mut batch) = (parser.start(&setup)?, Batch::new());
    let sources = RowSources::new(&release, build.as_ref().filter(|_| explain));

    let (mut packets, mut printer) = (Packets::open(&capture.capture, &setup)?, Printer::default());
    while let Some(chunk) = packets.next_chunk(out)? {
        let results: Vec<_> = match &interpreter {
            Some(interpreter) => chunk.iter().map(|packet| interpreter.parse(packet)).collect(),
            None => start.parse(&chunk, &mut batch).map(|result| result.to_parsed()).collect(),
        };
        for (packet, parsed) in chunk.iter().zip(&results) {
            let rows = explain.then(|| {
                release
                    .matched_rows(packet, &setup, parsed)
                    .into_iter()
                    .map(|row| sources.row(row))
                    .collect()
            });
            printer.print(out, parsed, None, rows)?;
        }
    }
    drop(packets);
    printer.finish(out);
    Ok(())
}

/// The branches that lead to each row, by layer and cell.
struct RowSources<'a> {
    release: &'a Release,
    places: Vec<[Vec<Vec<Place>>; 3]>,
}

impl<'a> RowSources<'a> {
    fn new(release: &'a Release, build: Option<&Build>) -> Self {
        let of_layer =
            |layer| build.map(|build| Cell::ALL.map(|cell| build.row_sources(layer, cell)));
        Self { release, places: (0..release.layers().len()).map_while(of_layer).collect() }
    }

    fn row(&self, MatchedRow { layer, cell, row, .. }: MatchedRow) -> Row<'_> {
        let source = self.places.get(layer).and_then(|cells| cells[cell.index()].get(row));
        Row {
            layer: &self.release.manifest().layers[layer].0,
            cell: cell.name(),
            row: row + 1,
            source: source.map_or(&[], Vec::as_slice),
        }
    }
}
