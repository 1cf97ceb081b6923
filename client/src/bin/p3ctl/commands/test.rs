//! `p3ctl test` runs the test cases beside a spec. It can also add cases for the rows that none
//! hits, or list the rows that a capture misses.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use p3_compiler::{Build, SourceError, SourceFile, Sources, is_spec};
use p3_engine::{Batch, Parser};
use p3_files::{DiskSources, SPEC_ENDINGS};
use p3_query::Starts;
use p3_tables::model::Cell;
use p3_tables::{MatchedRow, Release, Setup};
use p3_verify::{CASES_ENDING, Cases, cases_path, row_packets};
use serde_json::{Value, json};

use crate::capture::{Packets, Reading, SetupArgs};
use crate::failure::{Done, Failure};
use crate::files::write_file;
use crate::load::load;
use crate::output::{Output, count};
use crate::paths::each_file_where;
use crate::rows::{RowSources, RowTests};

/// Run the test cases that sit beside a spec, in NAME.p3t
#[derive(clap::Args)]
#[command(after_help = "Examples:
  p3ctl test examples/full.p3 --generate
  p3ctl test examples
  p3ctl test examples/full.p3 --coverage examples/sample.pcap")]
pub struct Args {
    /// Specs, or directories of them
    #[arg(value_name = "FILE", required = true)]
    files: Vec<String>,
    /// First add a case for every reachable row that no case hits, expecting what it gets now
    #[arg(long, conflicts_with = "coverage")]
    generate: bool,
    /// Run no cases, and list the rows that this capture never hits
    #[arg(long, value_name = "CAPTURE")]
    coverage: Option<PathBuf>,
    #[command(flatten)]
    setup: SetupArgs,
    /// How long to look for the packets that reach rows
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = humantime::parse_duration)]
    time_limit: Duration,
}

pub fn run(arguments: &Args, out: &mut Output) -> Done {
    if arguments.coverage.is_none() && arguments.setup.setup() != Setup::default() {
        return Err(Failure::Message(
            "--start and --set go with --coverage; a case has lines for them".into(),
        ));
    }
    let has_cases = |file: &str| Path::new(&cases_path(file)).exists();
    let is_spec = |file: &str| DiskSources::anywhere().read(file).is_ok_and(|f| is_spec(&f.bytes));
    let wanted: (&str, &dyn Fn(&str) -> bool) =
        match arguments.generate || arguments.coverage.is_some() {
            true => ("spec", &is_spec),
            false => ("spec with cases", &has_cases),
        };
    each_file_where(wanted, &arguments.files, out, |file, out| {
        // Naming the cases means their spec.
        let spec = file.strip_suffix(CASES_ENDING).and_then(|stem| {
            SPEC_ENDINGS
                .map(|ending| format!("{stem}{ending}"))
                .into_iter()
                .find(|spec| Path::new(spec).exists())
        });
        let file = spec.as_deref().unwrap_or(file);
        let (release, build) = load(file, out, true)?;
        let subject =
            Subject { file, release: &release, build: build.as_ref(), limit: arguments.time_limit };
        match &arguments.coverage {
            Some(capture) => subject.coverage(capture, &arguments.setup.setup(), out),
            None => subject.test(arguments.generate, out),
        }
    })
}

/// The spec that is being tested.
struct Subject<'a> {
    file: &'a str,
    release: &'a Arc<Release>,
    build: Option<&'a Build>,
    limit: Duration,
}

impl Subject<'_> {
    fn test(&self, generate: bool, out: &mut Output) -> Done {
        let path = cases_path(self.file);
        let mut file = match DiskSources::anywhere().read(&path) {
            Err(SourceError::NotFound) if generate => SourceFile::new(&path, []),
            Err(SourceError::NotFound) => {
                return Err(Failure::file(
                    self.file,
                    format!("it has no cases; write {path}, or add --generate"),
                ));
            }
            read => read.map_err(|why| Failure::file(&path, why))?,
        };
        let generated = if generate { self.generate(&mut file, out)? } else { 0 };
        let results = Cases::read(&file).run(self.release);
        let (passed, failed, ok) = (results.passed, results.failed, results.errors.is_empty());
        if out.is_json {
            let errors = &results.errors;
            out.json(&json!({ "file": path, "ok": ok, "passed": passed, "failed": failed, "generated": generated, "errors": errors }))?;
        } else {
            out.diagnostics(&results.errors);
            let added = if generate {
                format!("{} added, ", count(generated, "case"))
            } else {
                String::new()
            };
            out.line(format!("{path}: {added}{passed} passed, {failed} failed"))?;
        }
        if ok { Ok(()) } else { Err(Failure::SHOWN) }
    }

    /// Adds the rows that `packets` match to `hit`.
    fn match_rows(
        &self,
        parser: &Parser,
        packets: &[impl AsRef<[u8]>],
        setup: &Setup,
        hit: &mut BTreeSet<MatchedRow>,
    ) -> Done {
        let (start, mut batch) = (parser.start(setup)?, Batch::new());
        for (packet, result) in packets.iter().zip(start.parse(packets, &mut batch)) {
            hit.extend(self.release.matched_rows(packet.as_ref(), setup, &result.to_parsed()));
        }
        Ok(())
    }

    /// Appends cases to `file`, and says how many.
    fn generate(&self, file: &mut SourceFile, out: &mut Output) -> Result<usize, Failure> {
        if file.bytes.contains(&0) {
            return Err(Failure::file(
                &file.name,
                "cases can be added only to UTF-8 or an 8-bit encoding",
            ));
        }
        let (parser, mut hit) = (Parser::new(self.release.clone()), BTreeSet::new());
        for (packet, setup) in Cases::read(file).packets() {
            // A case that cannot run is reported when the cases are.
            let _ = self.match_rows(&parser, &[packet], setup, &mut hit);
        }
        let (made, sources) =
            (row_packets(self.release, self.limit), RowSources::new(self.release, self.build));
        let (mut bytes, mut added) = (file.bytes.to_vec(), 0);
        for made in &made.packets {
            let before = hit.len();
            self.match_rows(&parser, &[&made.packet], &made.setup, &mut hit)?;
            if hit.len() > before {
                let row = sources.row(made.row);
                let branch = row.source.last().map(|place| format!(": {}", place.excerpt.marked));
                let name = format!(
                    "{} cell{} row {}{}",
                    row.layer,
                    row.cell,
                    row.row,
                    branch.unwrap_or_default()
                );
                let gap = if bytes.is_empty() {
                    ""
                } else if bytes.ends_with(b"\n") {
                    "\n"
                } else {
                    "\n\n"
                };
                bytes
                    .extend(gap.bytes().chain(
                        Cases::text(&name, &made.packet, &made.setup, &made.parsed).bytes(),
                    ));
                added += 1;
            }
        }
        if bytes.len() > p3_compiler::limits::FILE.get() {
            return Err(Failure::file(
                &file.name,
                format!("with the new cases {}", SourceError::TooLarge),
            ));
        }
        if added > 0 {
            write_file(Path::new(&file.identity), &bytes)?;
            file.bytes = bytes.into();
        }
        if !made.undecided.is_empty() {
            out.note(format!(
                "{} got no packet in time, or need too long a one",
                count(made.undecided.len(), "row")
            ));
        }
        Ok(added)
    }

    fn coverage(&self, capture: &Path, setup: &Setup, out: &mut Output) -> Done {
        let (parser, mut hit) = (Parser::new(self.release.clone()), BTreeSet::new());
        parser.start(setup)?;
        let (starts, mut reading) = (Starts::new(self.release, setup), Reading::default());
        let mut packets = Packets::open(capture)?;
        while let Some(batch) = packets.next_batch()? {
            for run in Starts::runs(&batch) {
                let setup = starts.of(run[0].link_type).map(|place| &starts.setups()[place]);
                setup.map_or(Ok(()), |setup| self.match_rows(&parser, run, setup, &mut hit))?;
                reading.count(run, setup.is_some(), out);
            }
        }
        drop(packets);
        let read = reading.packets;
        reading.finish(out)?;
        let layers = self.release.layers().iter().enumerate();
        let all = layers.flat_map(|(layer, tables)| {
            Cell::ALL.into_iter().flat_map(move |cell| {
                (0..tables.tables().cell(cell).rows.len())
                    .map(move |row| MatchedRow::new(layer, cell, row))
            })
        });
        let missed: Vec<_> = all.filter(|row| !hit.contains(row)).collect();
        // What is out of reach from the entry layer need not be from another header.
        let known = (setup.start.is_none() && !missed.is_empty())
            .then(|| row_packets(self.release, self.limit));
        let unreachable: BTreeSet<_> =
            known.into_iter().flat_map(|made| made.unreachable).collect();
        let (sources, tests) =
            (RowSources::new(self.release, self.build), RowTests::new(self.release, self.build));
        let total = hit.len() + missed.len();
        if out.is_json {
            let each = missed.iter().map(|row| {
                let mut value = json!(sources.row(*row));
                value["tests"] = tests.of(*row).into();
                value["unreachable"] = unreachable.contains(row).into();
                value
            });
            return out.json(&json!({ "file": self.file, "packets": read, "rows": total, "hit": hit.len(), "missed": Value::from_iter(each) }));
        }
        let line = |missed: &MatchedRow| {
            let (row, tables) =
                (sources.row(*missed), self.release.layers()[missed.layer].tables());
            let header =
                &tables.heads[tables.cell(missed.cell).rows[missed.row].head.get()].protocol;
            let branch = row.source.last().map(|at| format!("{}:{}", at.file, at.line));
            let tests = Some(tests.of(*missed).join(" && ")).filter(|tests| !tests.is_empty());
            let note = if unreachable.contains(missed) { " (no packet can)" } else { "" };
            [
                row.layer.to_owned(),
                row.cell.to_owned(),
                row.row.to_string(),
                header.clone(),
                branch.unwrap_or_else(|| "-".to_owned()),
                format!("{}{note}", tests.as_deref().unwrap_or("any other")),
            ]
        };
        let headings = ["LAYER", "CELL", "ROW", "HEADER", "BRANCH", "MATCHES"];
        out.table(headings, missed.iter().map(line))?;
        out.line(format!(
            "{}: {} hit {} of {}",
            self.file,
            count(read, "packet"),
            hit.len(),
            count(total, "row")
        ))
    }
}
