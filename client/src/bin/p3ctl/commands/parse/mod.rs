//! `p3ctl parse` runs a spec on captures in this process. Of the packets that meet a condition, it
//! prints fields or whole results, and saves the packets themselves.

mod print;
mod save;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::ValueEnum;
use p3_compiler::{Build, header_fields};
use p3_engine::Parser;
use p3_query::{Names, Prepared, Scope, Starts, Style, Work};
use serde_json::json;

use self::print::Print;
use self::save::Saving;
use crate::capture::{Packets, Reading, SetupArgs};
use crate::failure::{Done, Failure};
use crate::files::spare;
use crate::load::load;
use crate::output::Output;
use crate::query::QueryArgs;

/// Machine code takes some milliseconds to make, which only so many packets repay.
const WORTH_COMPILING: u64 = 20_000;

/// Get fields out of captures with a spec, or filter them, with no daemon
#[derive(clap::Args)]
#[command(after_help = "Examples:
  p3ctl parse examples/full.p3 examples/sample.pcap --fields time,src,dst,dport --format csv
  p3ctl parse examples/full.p3 examples/sample.pcap --where 'inner_l4.dport == 443' --write out.pcap
  tcpdump -Uw - | p3ctl parse examples/full.p3 -")]
pub struct Args {
    /// A spec, a P4 program or an image
    file: String,
    /// pcap or pcapng files, which may be gzip or zstd; `-` is standard input
    #[arg(value_name = "CAPTURE", required_unless_present = "list_fields")]
    captures: Vec<PathBuf>,
    #[command(flatten)]
    query: QueryArgs,
    /// Save the packets as pcap or pcapng, by the file's ending; `-` is standard output
    #[arg(long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// List the names that --fields and --where take
    #[arg(long, conflicts_with_all = ["fields", "where", "write", "explain"])]
    list_fields: bool,
    #[command(flatten)]
    setup: SetupArgs,
    /// What runs the spec [default: tables, then native if the captures are long]
    #[arg(long)]
    engine: Option<Engine>,
    /// Show the rows that each packet matched, and their source lines; for P4, the states
    #[arg(long, conflicts_with = "fields")]
    explain: bool,
    #[command(flatten)]
    p4: p3_p4::Flags,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Engine {
    /// Walks the typed tree, or a P4 parser's states: slow, and the definition of right
    Reference,
    /// Walks the compiled tables
    Tables,
    /// Runs machine code made from the tables, where that can be made
    Native,
}

pub fn run(arguments: Args, out: &mut Output) -> Done {
    let query = arguments.query.query(out)?;
    let (release, build) = load(&arguments.file, &arguments.p4, out, false)?;
    let sources = build.as_ref().map_or(&[][..], Build::files);
    let header_fields = &header_fields(&release, sources);
    let names = Names { release: &release, header_fields, scope: Scope::Packets };
    if arguments.list_fields {
        return list_fields(names, out);
    }
    let (parser, given) = (Arc::new(Parser::new(release.clone())), arguments.setup.setup());
    let starts = Starts::new(&release, &given);
    let mut print = Print::new(&arguments, &query, (&parser, build.as_ref()), &starts, out)?;
    let query = if print.shows_registers() { query.or_fields(names.registers()) } else { query };
    let prepared = Prepared::new(&query, &parser, names, starts.setups())?.strictly()?;
    let mut saving =
        arguments.write.as_deref().map(|to| Saving::new(to, &arguments)).transpose()?;
    for path in arguments.captures.iter().filter(|path| *path != Path::new("-")) {
        path.metadata().map_err(|error| Failure::file(path, error))?;
    }
    if let Some(path) = &arguments.write {
        spare(path, sources.iter().map(|file| &file.name))?;
    }

    let mut compile_at = match arguments.engine {
        Some(Engine::Native) => Some(0),
        Some(Engine::Reference | Engine::Tables) => None,
        None => Some(WORTH_COMPILING),
    };
    let (mut reading, mut work) = (Reading::default(), Work::default());
    print.begin(out)?;
    for path in &arguments.captures {
        let Some(mut packets) = reading.check(Packets::open(path), out) else { continue };
        saving.iter_mut().try_for_each(|saving| saving.begin(packets.capture()))?;
        while let Some(batch) = reading.check(packets.next_batch(), out).flatten() {
            if compile_at.take_if(|at| *at <= reading.packets).is_some() {
                prepared.compile();
                print.compile();
            }
            for run in Starts::runs(&batch) {
                let setup = starts.of(run[0].link_type);
                if let Some(setup) = setup {
                    let answers = prepared.run(setup, run, reading.packets, usize::MAX, &mut work);
                    saving.iter_mut().try_for_each(|saving| saving.save(answers.clone()))?;
                    print.print(setup, answers, out)?;
                }
                reading.count(run, setup.is_some(), out);
            }
            if packets.may_stall() {
                saving.iter_mut().try_for_each(Saving::flush)?;
                out.flush()?;
            }
        }
        saving.iter_mut().for_each(|saving| saving.end(packets.capture()));
    }
    print.finish(reading.packets, out);
    saving.map_or(Ok(()), |saving| saving.finish(reading.packets, out))?;
    reading.finish(out)
}

fn list_fields(names: Names<'_>, out: &mut Output) -> Done {
    let mut list = names.list().into_iter();
    match out.style {
        Style::Text => out.table(["NAME", "HOLDS"], list.map(Into::into)),
        Style::Json => {
            list.try_for_each(|(name, holds)| out.json(&json!({ "name": name, "holds": holds })))
        }
        Style::Csv => {
            out.line("name,holds")?;
            list.try_for_each(|(name, holds)| out.line(format!("{name},\"{holds}\"")))
        }
    }
}
