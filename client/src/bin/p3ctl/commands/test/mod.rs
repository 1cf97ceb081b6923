//! `p3ctl test` runs the test cases beside a spec. It can also add cases for the rows that none
//! hits, or list the rows that a capture misses.

mod goals;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use p3_compiler::{SourceError, SourceFile, Sources};
use p3_files::{DiskSources, SPEC_ENDINGS};
use p3_query::Starts;
use p3_tables::{Release, Setup};
use p3_verify::{CASES_ENDING, Cases, cases_path};
use serde_json::{Value, json};

use self::goals::Goals;
use crate::capture::{Packets, Reading, SetupArgs};
use crate::failure::{Done, Failure};
use crate::files::write_file;
use crate::load::load;
use crate::output::{Output, count};
use crate::paths::{each_file_where, is_spec};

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
    /// First add a case for every reachable row, or P4 transition, that no case hits, expecting what it gets now
    #[arg(long, conflicts_with = "coverage")]
    generate: bool,
    /// Run no cases, and list the rows or transitions that this capture never hits
    #[arg(long, value_name = "CAPTURE")]
    coverage: Option<PathBuf>,
    #[command(flatten)]
    setup: SetupArgs,
    /// How long to look for the packets that reach rows
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = humantime::parse_duration)]
    time_limit: Duration,
    #[command(flatten)]
    p4: p3_p4::Flags,
}

pub fn run(arguments: &Args, out: &mut Output) -> Done {
    if arguments.coverage.is_none() && arguments.setup.setup() != Setup::default() {
        return Err(Failure::Message(
            "--start and --set go with --coverage; a case has lines for them".into(),
        ));
    }
    let has_cases = |file: &str| Path::new(&cases_path(file)).exists();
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
        let (release, build) = load(file, &arguments.p4, out, true)?;
        let goals = Goals::new(&release, build.as_ref(), &arguments.p4);
        let subject = Subject { file, release: &release, goals, limit: arguments.time_limit };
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
    goals: Goals<'a>,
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

    /// Appends cases to `file`, and says how many.
    fn generate(&self, file: &mut SourceFile, out: &mut Output) -> Result<usize, Failure> {
        if file.bytes.contains(&0) {
            return Err(Failure::file(
                &file.name,
                "cases can be added only to UTF-8 or an 8-bit encoding",
            ));
        }
        let mut hit = BTreeSet::new();
        for (packet, setup) in Cases::read(file).packets() {
            // A case that cannot run is reported when the cases are.
            let _ = self.goals.hit(&[packet], setup, &mut hit);
        }
        let (made, mut bytes, mut added) = (self.goals.packets(self.limit), file.bytes.to_vec(), 0);
        for made in &made.packets {
            let mut own = BTreeSet::new();
            self.goals.hit(&[&made.packet], &made.setup, &mut own)?;
            if let Some(name) = self.goals.name(made, own.difference(&hit)) {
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
            hit.append(&mut own);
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
        if made.undecided > 0 {
            out.note(format!(
                "{} got no packet in time, or need too long a one",
                count(made.undecided, "row")
            ));
        }
        Ok(added)
    }

    fn coverage(&self, capture: &Path, setup: &Setup, out: &mut Output) -> Done {
        let mut hit = BTreeSet::new();
        self.goals.hit(&[], setup, &mut hit)?;
        let (starts, mut reading) = (Starts::new(self.release, setup), Reading::default());
        let mut packets = Packets::open(capture)?;
        while let Some(batch) = packets.next_batch()? {
            for run in Starts::runs(&batch) {
                let setup = starts.of(run[0].link_type).map(|place| &starts.setups()[place]);
                let data: Vec<_> = run.iter().map(|packet| packet.data).collect();
                setup.map_or(Ok(()), |setup| self.goals.hit(&data, setup, &mut hit))?;
                reading.count(run, setup.is_some(), out);
            }
        }
        drop(packets);
        let read = reading.packets;
        reading.finish(out)?;
        let missed: Vec<_> =
            self.goals.all().into_iter().filter(|goal| !hit.contains(goal)).collect();
        // What is out of reach from the entry layer need not be from another header.
        let unreachable = match setup.start.is_none() && !missed.is_empty() {
            true => self.goals.packets(self.limit).unreachable,
            false => BTreeSet::new(),
        };
        let (total, noun) = (hit.len() + missed.len(), self.goals.noun());
        if out.is_json {
            let each = missed.iter().map(|goal| {
                let mut value = self.goals.json(*goal);
                value["unreachable"] = unreachable.contains(goal).into();
                value
            });
            return out.json(&json!({ "file": self.file, "packets": read, format!("{noun}s"): total, "hit": hit.len(), "missed": Value::from_iter(each) }));
        }
        self.goals.table(&missed, &unreachable, out)?;
        out.line(format!(
            "{}: {} hit {} of {}",
            self.file,
            count(read, "packet"),
            hit.len(),
            count(total, noun)
        ))
    }
}
