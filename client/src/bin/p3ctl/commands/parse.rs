//! `p3ctl parse` runs a spec on the packets of a capture in this process, and prints each result.

use clap::ValueEnum;
use p3_compiler::Build;
use p3_engine::{Batch, Parser};

use crate::capture::{CaptureArgs, Packets};
use crate::failure::{Done, Failure};
use crate::load::load;
use crate::output::Output;
use crate::results::Printer;
use crate::rows::RowSources;

/// Parse a capture with a spec, with no daemon
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tcpdump -Uw - | p3ctl parse examples/full.p3 -")]
pub struct Args {
    /// A spec or an image
    file: String,
    #[command(flatten)]
    capture: CaptureArgs,
    /// What runs the spec
    #[arg(long, default_value = "native")]
    engine: Engine,
    /// Show the rows that each packet matched, and their source lines
    #[arg(long)]
    explain: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Engine {
    /// Walks the typed tree: slow, and the definition of right
    Reference,
    /// Walks the compiled tables
    Tables,
    /// Runs machine code made from the tables, where that can be made
    Native,
}

pub fn run(Args { file, capture, engine, explain }: Args, out: &mut Output) -> Done {
    let ((release, build), setup) = (load(&file, out, false)?, capture.setup.setup());
    let program = if engine == Engine::Reference {
        let no_source = || Failure::file(&file, "the reference engine needs a spec, not an image");
        Some(build.as_ref().and_then(Build::program).ok_or_else(no_source)?)
    } else {
        None
    };
    let interpreter = program.as_ref().map(|program| program.interpreter(&setup)).transpose()?;
    let parser = Parser::new(release.clone());
    if engine == Engine::Native {
        parser.compile();
    }
    let (start, mut batch) = (parser.start(&setup)?, Batch::new());
    let sources = RowSources::new(&release, if explain { build.as_ref() } else { None });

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
