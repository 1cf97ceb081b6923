//! P4 programs from their text to results, with no files or processes.

mod agreement;
mod differences;
mod meaning;
mod preprocessor;
mod refusals;

use std::sync::Arc;

use p3_compiler::{Build, Compiler, MemorySources};
use p3_engine::{Batch, Parser};
use p3_p4::P4;
use p3_tables::view::Viewed;
use p3_tables::{Release, Setup};

const FLOWS: &str = include_str!("../../../../examples/p4/flows.p4");

fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("P3_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

fn compiler() -> Compiler {
    P4::default().added_to(Compiler::new())
}

/// The first of `files` is the program.
fn build_with(compiler: &mut Compiler, files: &[(&str, &str)]) -> Build {
    let mut sources = MemorySources::default();
    files.iter().for_each(|(name, text)| sources.insert(name, text.as_bytes().to_vec()));
    compiler.build(files[0].0, &sources)
}

fn build(text: &str, flags: &str) -> Build {
    build_with(&mut compiler(), &[("main.p4", text), ("main.p4flags", flags)])
}

fn said(build: &Build) -> String {
    build.diagnostics().iter().map(|found| found.render(false)).collect()
}

#[track_caller]
fn release(build: &Build) -> Arc<Release> {
    build.release().unwrap_or_else(|| panic!("{}", said(build))).clone()
}

/// A parser that has `body` in it, after these `declarations`.
fn parser(declarations: &str, body: &str) -> String {
    format!(
        "#include <core.p4>
header a_t {{ bit<8> x; }}
header v_t {{ varbit<16> rest; }}
struct headers {{ a_t a; a_t b; v_t v; a_t[2] s; }}
struct meta {{ bit<8> m; }}
{declarations}
parser P(packet_in p, out headers h, inout meta m) {{
{body}
}}"
    )
}

/// The results of the tables, which are checked against the reference interpreter's.
#[track_caller]
fn results(build: &Build, packets: &[Vec<u8>]) -> Vec<Viewed> {
    let (release, program) = (release(build), P4::default().program(build.files()).unwrap());
    let (parser, mut batch) = (Parser::new(release.clone()), Batch::new());
    let both = packets.iter().zip(parser.parse(packets, &mut batch)).map(|(packet, result)| {
        let length = packet.len() as u32;
        let ours = release.with_view(result.to_parsed(), packet, length).view.unwrap();
        let expected = program.run(packet, length, &Setup::default()).unwrap().viewed;
        assert_eq!(*ours, expected, "on {packet:02x?} in\n{}", build.files()[0].text());
        expected
    });
    both.collect()
}

/// One packet's result in a line: its error, its offset if it is accepted, and each field and value.
#[track_caller]
fn result(build: &Build, packet: &[u8]) -> String {
    let viewed = results(build, &[packet.to_vec()]).remove(0);
    let items: String = viewed.paths().map(|(path, text)| format!(" {path}={text}")).collect();
    match viewed.status {
        p3_tables::Status::Ok => format!("ok at {}{items}", viewed.offset),
        _ => format!("{}{items}", viewed.error),
    }
}
