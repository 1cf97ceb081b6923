//! The P4_16 front end. It takes a program's parser to checked layers, which the compiler then
//! caches, lowers, proves and links as it does its own. `docs/p4.md` says what is supported.
//!
//! ```text
//! preprocess ─▶ syntax ─▶ check ─▶ loops ─▶ machine ─┬▶ map ─▶ layers and a view
//!                                                    └▶ reference
//! ```
//!
//! | Module | Job |
//! | --- | --- |
//! | [`preprocess`] | follows includes and expands macros |
//! | [`syntax`] | reads declarations, and skips controls and actions |
//! | [`check`] | resolves names and types, and inlines sub-parsers and functions |
//! | [`loops`] | bounds each loop that no stack bounds |
//! | [`machine`] | what comes of that: the parser's states, on flat variables |
//! | [`reference`] | runs the machine on a packet |
//! | [`map`] | runs the machine on symbols, to make layers |
//!
//! This crate knows nothing of files or of how tables are made. The programs share it; it is no part
//! of the promised interface.

#![doc(hidden)]

mod check;
mod flags;
mod limits;
mod loops;
mod machine;
mod map;
mod preprocess;
mod reference;
mod source;
mod standard;
mod syntax;

use std::sync::Arc;

use p3_compiler::front::{FrontEnd, Reading};
use p3_compiler::{Compiler, Diagnostic, MemorySources, SourceFile, Sources};

pub use flags::{Flags, flags_path};
pub use reference::{Trace, Transition};

use crate::machine::Machine;
use crate::source::{Checked, Texts};

/// The name of the head that every packet starts with.
const FIRST_HEAD: &str = "start";

/// Whether the file at `path` is taken as P4.
pub fn is_p4(path: &str) -> bool {
    std::path::Path::new(path).extension().is_some_and(|ending| ending.eq_ignore_ascii_case("p4"))
}

/// Whether `file`, in P3 or in P4, is a spec, and not a part for others to use. A P4 file is one if it
/// declares `main`, or has flags beside it.
pub fn is_spec(file: &SourceFile, sources: &dyn Sources) -> bool {
    if !is_p4(&file.name) {
        return p3_compiler::is_spec(&file.bytes);
    }
    preprocess::declares_main(&file.text()) || sources.read(&flags_path(&file.name)).is_ok()
}

/// The files that a build has read, to be read again as they were.
pub fn sources_of(files: &[SourceFile]) -> MemorySources {
    let mut sources = MemorySources::default();
    files.iter().for_each(|file| sources.insert(&file.name, file.bytes.to_vec()));
    sources
}

/// The front end, with the flags that follow those beside each program.
#[derive(Clone, Debug, Default)]
pub struct P4 {
    flags: Flags,
    keeps_transitions_apart: bool,
}

impl P4 {
    /// A front end with these flags.
    pub fn new(flags: Flags) -> Self {
        Self { flags, keeps_transitions_apart: false }
    }

    /// Makes tables in which no two transitions share a row, so that a packet for every row takes
    /// every transition. They give the same results, and are larger.
    pub fn keeping_transitions_apart(self) -> Self {
        Self { keeps_transitions_apart: true, ..self }
    }

    /// A compiler that takes P4 programs as well as P3 specs.
    pub fn added_to(self, compiler: Compiler) -> Compiler {
        compiler.with_front_end(Arc::new(self))
    }

    /// The states of the program that a build has read from `files`; `None` if those are not P4, or
    /// have an error.
    pub fn program(&self, files: &[SourceFile]) -> Option<Program> {
        let root = &files.first().filter(|root| is_p4(&root.name))?.name;
        p3_budget::run(|| {
            let mut texts = Texts::default();
            let machine = self.machine(root, &sources_of(files), &mut texts).ok()?;
            Some(Program::new(machine, texts))
        })
    }

    fn machine(&self, root: &str, sources: &dyn Sources, texts: &mut Texts) -> Checked<Machine> {
        let text = texts.read_root(root, sources)?;
        let flags = self.flags.after_those_of(root, sources, texts)?;
        let tokens = preprocess::run(text, &flags, sources, texts)?;
        let program = syntax::program(&tokens.program)?;
        let members = tokens.value_sets.iter().map(|set| syntax::value_set(set));
        let members = members.collect::<Checked<Vec<_>>>()?;
        let mut machine = check::check(&program, flags.parser.as_deref(), &members)?;
        loops::bound(&mut machine, flags.loop_bound);
        Ok(machine)
    }
}

impl FrontEnd for P4 {
    fn takes(&self, root: &str) -> bool {
        is_p4(root)
    }

    fn read(&self, root: &str, sources: &dyn Sources) -> Reading {
        let mut texts = Texts::default();
        let mapped = self.machine(root, sources, &mut texts).and_then(|machine| {
            let checked = map::map(&machine, &texts, self.keeps_transitions_apart)?;
            Ok((checked, machine.warnings))
        });
        let (checked, faults) = match mapped {
            Ok((checked, warnings)) => (Some(checked), warnings),
            Err(error) => (None, vec![*error]),
        };
        let diagnostics: Vec<Diagnostic> = faults.iter().map(|it| texts.diagnostic(it)).collect();
        Reading { files: texts.files, diagnostics, checked }
    }
}

/// A parser's states, which can be listed, and run without any tables.
pub struct Program {
    machine: Machine,
    texts: Texts,
    transitions: Vec<Transition>,
}
