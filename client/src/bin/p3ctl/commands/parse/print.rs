//! Prints the packets that pass, in the quickest way that gives what was asked for.

use std::path::Path;
use std::sync::Arc;

use p3_compiler::{Build, Program};
use p3_engine::{Batch, Parser, Start};
use p3_query::{Answers, Lines, Query, Scope, Starts, Style, WholeJson};
use p3_tables::Setup;

use super::{Args, Engine};
use crate::failure::{Done, Failure};
use crate::load::states;
use crate::output::Output;
use crate::results::{Explanation, Origin, Printer};
use crate::rows::RowSources;
use crate::states::States;

pub struct Print<'a> {
    form: Form<'a>,
    parser: &'a Parser,
    /// Each setup, and the parser's start for it.
    starts: Vec<(&'a Setup, Start<'a>)>,
    batch: Batch,
    lines: Vec<u8>,
}

enum Form<'a> {
    /// The packets are only saved.
    Nothing,
    Fields(Lines),
    /// Whole results as JSON, from templates.
    Json(WholeJson),
    /// Whole results that are built by name: for people, or with rows, or from the spec itself.
    Named {
        printer: Printer,
        is_text: bool,
        reference: Option<Program>,
        rows: Option<RowSources<'a>>,
    },
    /// Whole results of a P4 program, with its states if they are to run or to explain.
    States {
        printer: Printer,
        program: Box<p3_p4::Program>,
        is_reference: bool,
        explains: bool,
    },
}

impl<'a> Print<'a> {
    pub fn new(
        arguments: &Args,
        query: &Query,
        (parser, build): (&'a Arc<Parser>, Option<&Build>),
        starts: &'a Starts,
        out: &mut Output,
    ) -> Result<Self, Failure> {
        let (has_fields, is_text) = (!query.fields().is_empty(), out.style == Style::Text);
        let is_reference = arguments.engine == Some(Engine::Reference);
        let refuse = |why: &str| Err(Failure::Message(why.to_owned()));
        if is_reference && *query != Query::default() {
            out.note("note: fields and conditions come from the tables, whatever the engine");
        }
        let is_asked_for = has_fields || arguments.explain || !is_text;
        let form = match arguments.write.as_deref() {
            Some(_) if !is_asked_for => Form::Nothing,
            Some(path) if path == Path::new("-") => {
                return refuse("`--write -` takes standard output, so nothing else can be printed");
            }
            _ if has_fields && arguments.explain => return refuse("--explain has no CSV form"),
            _ if has_fields => Form::Fields(Lines::new(out.style, query.fields())),
            _ if (is_reference || arguments.explain)
                && let Some(program) = states(build, &arguments.p4) =>
            {
                Form::States {
                    printer: Printer::default(),
                    program: program.into(),
                    is_reference,
                    explains: arguments.explain,
                }
            }
            _ if is_text
                || is_reference
                || arguments.explain
                || parser.release().view().is_some() =>
            {
                let why = "the reference engine needs a spec, not an image";
                let program =
                    || build.and_then(Build::program).ok_or(Failure::file(&arguments.file, why));
                Form::Named {
                    printer: Printer::default(),
                    is_text,
                    reference: is_reference.then(program).transpose()?,
                    rows: arguments.explain.then(|| RowSources::new(parser.release(), build)),
                }
            }
            _ => Form::Json(WholeJson::new(parser, Scope::Packets)),
        };
        let start = |setup| parser.start(setup).map(|start| (setup, start));
        let starts = starts.setups().iter().map(start).collect::<Result<_, _>>()?;
        Ok(Self { form, parser, starts, batch: Batch::new(), lines: Vec::new() })
    }

    /// Whether answers must have every register, for the text of whole results.
    pub fn shows_registers(&self) -> bool {
        matches!(self.form, Form::Named { is_text: true, .. })
    }

    /// Generates the machine code for whole results, if they are needed.
    pub fn compile(&self) {
        if matches!(self.form, Form::Json(_) | Form::Named { .. } | Form::States { .. }) {
            self.parser.compile();
        }
    }

    pub fn begin(&self, out: &mut Output) -> Done {
        let Form::Fields(lines) = &self.form else { return Ok(()) };
        out.bytes(lines.heading().as_bytes())
    }

    /// Prints packets that start as the setup at the place `setup` says.
    pub fn print(&mut self, setup: usize, answers: Answers<'_>, out: &mut Output) -> Done {
        let ((setup, start), lines) = (&self.starts[setup], &mut self.lines);
        let release = self.parser.release();
        let packets = || answers.clone().map(|answer| answer.packet().data).collect::<Vec<_>>();
        match &mut self.form {
            Form::Nothing => {}
            Form::Fields(template) => answers.for_each(|answer| template.write(answer, lines)),
            Form::Json(template) => {
                for (result, answer) in start.parse(&packets(), &mut self.batch).zip(answers) {
                    template.open(lines, answer.number(), result);
                    lines.extend_from_slice(b"}\n");
                }
            }
            Form::Named { printer, reference, rows, .. } => {
                let interpreter =
                    reference.as_ref().map(|own| own.interpreter(setup)).transpose()?;
                for (result, answer) in start.parse(&packets(), &mut self.batch).zip(answers) {
                    let packet = answer.packet().data;
                    let parsed = interpreter
                        .as_ref()
                        .map_or_else(|| result.to_parsed(), |own| own.parse(packet));
                    let parsed = release.with_view(parsed, packet, answer.packet().length);
                    let rows = rows.as_ref().map(|sources| {
                        let matched = release.matched_rows(packet, setup, &parsed);
                        Explanation::Rows(matched.into_iter().map(|row| sources.row(row)).collect())
                    });
                    let shown = answer.fields().map(|(name, text, _)| (name, text)).collect();
                    let origin = Origin { packet: answer.number(), release: None, arrival: None };
                    printer.print(out, origin, &parsed, Some(shown), rows)?;
                }
            }
            Form::States { printer, program, is_reference, explains } => {
                for (result, answer) in start.parse(&packets(), &mut self.batch).zip(answers) {
                    let (packet, length) = (answer.packet().data, answer.packet().length);
                    let (trace, mut parsed) =
                        (program.run(packet, length, setup)?, result.to_parsed());
                    let states = explains.then(|| Explanation::States(States::of(program, &trace)));
                    if *is_reference {
                        parsed = trace.viewed.clone().into();
                    } else {
                        parsed = release.with_view(parsed, packet, length);
                    }
                    let origin = Origin { packet: answer.number(), release: None, arrival: None };
                    printer.print(out, origin, &parsed, None, states)?;
                }
            }
        }
        out.bytes(lines)?;
        lines.clear();
        Ok(())
    }

    /// Prints the totals that go with whole results as text. `read` packets were read.
    pub fn finish(self, read: u64, out: &mut Output) {
        if let Form::Named { printer, .. } | Form::States { printer, .. } = self.form {
            printer.finish(read, out);
        }
    }
}
