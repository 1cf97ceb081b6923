//! Syntax tree to [`Machine`]: resolves names and types, and emits instructions as it goes.
//!
//! It starts at the chosen parser and looks a declaration up only when something names it, so what only
//! controls use is never checked. Sub-parsers and functions are inlined at each call, with their type
//! parameters bound. What is constant is worked out here, and emits nothing.
//!
//! It checks what the result depends on, such as names and widths. It is not a full type checker: a
//! `type` is taken as a `typedef`, for one.

mod calls;
mod emit;
mod expressions;
mod operators;
mod packet;
mod places;
mod select;
mod statements;
mod top;
mod types;
mod values;

use std::rc::Rc;

use p3_compiler::Code;
use rustc_hash::{FxHashMap, FxHashSet};

use self::places::Place;
use self::types::Type;
use self::values::Value;
use crate::machine::{BlockId, Machine, Step};
use crate::source::{Checked, Name, Spot};
use crate::syntax::ast::{self, Declaration, Members, Program};

/// Checks the parser called `parser`, or else the first in `main`.
pub(crate) fn check(
    program: &Program,
    parser: Option<&str>,
    members: &[Members],
) -> Checked<Machine> {
    let mut machine = Machine { errors: program.errors.clone(), ..Machine::default() };
    let block = machine.add_block();
    let (globals, transitions, value_sets, frame) = Default::default();
    let mut checker = Checker {
        program,
        members,
        machine,
        block,
        frame,
        globals,
        transitions,
        value_sets,
        depth: 0,
        steps: 0,
    };
    checker.top(parser)?;
    if let Some(Members { set, .. }) =
        members.iter().find(|it| !checker.value_sets.contains(&it.set.name))
    {
        let unknown =
            set.spot.fault(Code::BadFlags, format!("the parser has no value_set `{}`", set.name));
        return Err(unknown.suggest(&set.name, &checker.value_sets));
    }
    Ok(checker.machine)
}

/// What a name or an expression stands for.
#[derive(Clone)]
enum Meaning<'a> {
    Value(Value),
    Place(Place),
    Type(Type),
    Packet,
    /// `_`
    DontCare,
    /// An extern object or its type, with the arguments of that type. The declaration may be missing, as
    /// the standard includes have few.
    Extern(Name, Option<&'a ast::Extern>, Vec<Type>),
    /// A parser or an instance of it, with its types and its constructor's parameters bound.
    Parser(&'a ast::Parser, Rc<Scope<'a>>),
    /// With its size.
    ValueSet(Name, usize),
}

/// Local names, the innermost last.
type Scope<'a> = Vec<(Name, Meaning<'a>)>;

/// What belongs to the parser or the function that is being inlined.
#[derive(Default)]
struct Frame<'a> {
    scope: Scope<'a>,
    /// The state that is being checked; empty outside any.
    state: Name,
    /// In a function, where `return` goes, and where it leaves its value.
    returns: Option<(BlockId, Option<Place>)>,
}

struct Checker<'a> {
    program: &'a Program,
    members: &'a [Members],
    machine: Machine,
    /// Where instructions go now.
    block: BlockId,
    frame: Frame<'a>,
    /// The declarations that have been looked up.
    globals: FxHashMap<Name, Meaning<'a>>,
    /// The place of each in [`Machine::transitions`]. A sub-parser's are listed once, however often it
    /// is inlined.
    transitions: FxHashMap<Step, usize>,
    /// The value sets that have been declared.
    value_sets: FxHashSet<Name>,
    /// How many frames are open.
    depth: usize,
    /// The work done so far, to hold against the limit.
    steps: usize,
}

impl<'a> Checker<'a> {
    /// Runs `work` with only `scope` and the top-level declarations in view.
    fn within<T>(
        &mut self,
        scope: Scope<'a>,
        spot: Spot,
        work: impl FnOnce(&mut Self) -> Checked<T>,
    ) -> Checked<T> {
        spot.within_nesting(self.depth + 1, "calls and declarations")?;
        self.count_step(spot)?;
        let frame = Frame { scope, state: self.frame.state.clone(), returns: None };
        let outer = std::mem::replace(&mut self.frame, frame);
        self.depth += 1;
        let done = work(self);
        self.depth -= 1;
        self.frame = outer;
        done
    }

    /// Runs `work`, and forgets the names that it declares.
    fn scoped<T>(&mut self, work: impl FnOnce(&mut Self) -> Checked<T>) -> Checked<T> {
        let known = self.frame.scope.len();
        let done = work(self);
        self.frame.scope.truncate(known);
        done
    }

    fn bind(&mut self, name: &Name, meaning: Meaning<'a>) {
        self.frame.scope.push((name.clone(), meaning));
    }

    fn local(&self, name: &str) -> Option<&Meaning<'a>> {
        self.frame.scope.iter().rfind(|(own, _)| own == name).map(|(_, meaning)| meaning)
    }

    fn declaration(&self, name: &str) -> Option<&'a Declaration> {
        self.program.declarations.get(name)?.last()
    }

    fn named(&mut self, name: &Name, spot: Spot) -> Checked<Meaning<'a>> {
        match (self.local(name), name.as_str()) {
            (Some(meaning), _) => Ok(meaning.clone()),
            (None, "true" | "false") => Ok(Meaning::Value(Value::flag(name == "true"))),
            (None, "error") => Ok(Meaning::Type(Type::Error)),
            (None, "_") => Ok(Meaning::DontCare),
            (None, _) => self.global(name, spot),
        }
    }

    fn global(&mut self, name: &Name, spot: Spot) -> Checked<Meaning<'a>> {
        if let Some(known) = self.globals.get(name) {
            return Ok(known.clone());
        }
        let declaration = self.declaration(name).ok_or_else(|| self.unknown("name", name, spot))?;
        let meaning = self.within(Scope::new(), spot, |own| match declaration {
            Declaration::Constant(of, value) => own.constant(of, value).map(Meaning::Value),
            Declaration::Alias(of) => own.type_meaning(of),
            Declaration::Record(record) => own.record(name, record, &[]).map(Meaning::Type),
            Declaration::Enum(base, members) => {
                own.enumeration(name, base.as_ref(), members).map(Meaning::Type)
            }
            Declaration::Extern(declared) => {
                Ok(Meaning::Extern(name.clone(), Some(declared), Vec::new()))
            }
            Declaration::Parser(parser) => Ok(Meaning::Parser(parser, Rc::default())),
            Declaration::Instance(of, arguments) => own.instance(of, arguments),
            Declaration::Function(..) => {
                spot.fail(Code::Type, format!("`{name}` is a function, and must be called"))
            }
        })?;
        self.globals.insert(name.clone(), meaning.clone());
        Ok(meaning)
    }

    /// The error for a `what`, such as a type, that nothing declares.
    fn unknown(&self, what: &str, name: &str, spot: Spot) -> Box<crate::source::Fault> {
        let locals = self.frame.scope.iter().rev().map(|(name, _)| name);
        let fault = spot.fault(Code::UnknownName, format!("there is no {what} `{name:.100}`"));
        fault.suggest(name, locals.chain(self.program.declarations.keys()))
    }
}
