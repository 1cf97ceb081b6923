//! The commands that need no daemon.

use p3_compiler::{Build, Compiler, Lints};
use p3_engine::{Batch, Parser};
use p3_files::DiskSources;

use crate::arguments::{CaptureArgs, Engine};
use crate::failure::{Done, Failure};
use crate::load::load;
use crate::output::{Output, count};
use crate::packets::{Packets, Printer};
use crate::rows::RowSources;

pub fn check(file: &str, lints: Lints, out: &mut Output) -> Done {
    let build = Compiler::with_lints(lints).build(file, &DiskSources::anywhere());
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

pub fn parse(
    file: &str,
    engine: Engine,
    explain: bool,
    capture: &CaptureArgs,
    out: &mut Output,
) -> Done {
    let ((release, build), setup) = (load(file, out, false)?, capture.setup.setup());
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
