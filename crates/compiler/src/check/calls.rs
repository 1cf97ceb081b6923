//! Expands a call of a `define` in place.
//!
//! The definition's statements are checked anew at each call, where they see what the caller sees.
//! A parameter stands for its argument as that was written, so it can be a value, a register to
//! write, an instance, a protocol or a reason:
//!
//! ```text
//! define keep(into, from) { mov into, from; }
//! keep(ttl, v4.ttl);                              // mov ttl, v4.ttl;
//! ```
//!
//! An argument is checked in its caller's surroundings, so a parameter never captures a name in it.

use super::Checker;
use crate::finding::{Finding, Namespace, Origin, Site};
use crate::syntax::ast::{Definition, Expr, ExprKind, Ident, Name, Span};
use crate::typed::Statement;
use crate::{Code, limits};

/// A call that is being expanded.
#[derive(Clone, Copy)]
struct Frame<'a> {
    definition: &'a Definition,
    arguments: &'a [Expr],
    /// The declaration that the arguments stand in.
    caller: Origin,
}

#[derive(Default)]
pub(super) struct Calls<'a> {
    /// The definitions that the layer can reach, in order of name.
    known: &'a [&'a Definition],
    /// The innermost last.
    frames: Vec<Frame<'a>>,
    /// The outermost call, while one is being expanded.
    outermost: Option<(Origin, Span)>,
    /// The statements and operands that are open, and those met so far, within calls.
    depth: usize,
    expanded: usize,
}

impl<'a> Calls<'a> {
    pub fn of(known: &'a [&'a Definition]) -> Self {
        Self { known, ..Self::default() }
    }

    /// Whether a call is being expanded.
    pub fn is_open(&self) -> bool {
        self.outermost.is_some()
    }
}

impl<'a> Checker<'a> {
    /// The checked statements of the definition `name`.
    pub(super) fn call(&mut self, name: &Ident, arguments: &'a [Expr]) -> Option<Vec<Statement>> {
        let known = self.calls.known;
        let Ok(place) = known.binary_search_by_key(&&name.name, |known| &known.name.name) else {
            let message = format!("unknown definition `{}`", name.name);
            let finding = self.finding(Code::UnknownName, name.span, message);
            return self.report(finding.unknown(&name.name, [], Namespace::Definitions));
        };
        let definition = known[place];
        if arguments.len() != definition.parameters.len() {
            let names: Vec<&str> = definition.parameters.iter().map(|p| p.name.as_str()).collect();
            let message = format!(
                "`{}` takes {} argument{}, and this gives {}",
                name.name,
                names.len(),
                if names.len() == 1 { "" } else { "s" },
                arguments.len()
            );
            let help = format!("write `{}({});`", name.name, names.join(", "));
            return self.advise(Code::BadCall, name.span, message, help);
        }
        if self.calls.frames.iter().any(|frame| std::ptr::eq(frame.definition, definition)) {
            let help = "a pipeline has no loops; repeat a layer in `lset`, as in `label * 4`";
            return self.advise(
                Code::BadCall,
                name.span,
                format!("`{}` calls itself", name.name),
                help,
            );
        }
        let outermost = self.calls.outermost;
        self.calls.outermost.get_or_insert((self.origin, name.span));
        let caller = std::mem::replace(&mut self.origin, Origin::Definition(place as u32));
        self.calls.frames.push(Frame { definition, arguments, caller });
        let statements = self.statements(&definition.statements);
        self.calls.frames.pop();
        (self.origin, self.calls.outermost) = (caller, outermost);
        Some(statements)
    }

    /// Runs `check` on one statement or operand. Definitions that call each other can stand for
    /// far more than their text, so within a call this keeps count, and gives up at the limits.
    pub(super) fn counted<T>(&mut self, check: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        p3_budget::checkpoint();
        let Some((origin, span)) = self.calls.outermost else { return check(self) };
        let message = match (self.calls.expanded, self.calls.depth) {
            (expanded, _) if expanded > limits::EXPANSION => return None,
            (limits::EXPANSION, _) => format!(
                "calls stand for more than the limit of {} statements and operands in one layer",
                limits::EXPANSION
            ),
            (_, limits::NESTING) => {
                format!("this call nests deeper than the limit of {}", limits::NESTING)
            }
            _ => {
                (self.calls.expanded, self.calls.depth) =
                    (self.calls.expanded + 1, self.calls.depth + 1);
                let checked = check(self);
                self.calls.depth -= 1;
                return checked;
            }
        };
        self.calls.expanded = limits::EXPANSION + 1;
        self.report(Finding::new(Code::Limit, Site { origin, span }, message))
    }

    /// If `name` is a parameter, runs `check` on its argument, in the caller's surroundings.
    pub(super) fn argument<T>(
        &mut self,
        name: &Name,
        check: impl FnOnce(&mut Self, &'a Expr) -> T,
    ) -> Option<T> {
        let frame = *self.calls.frames.last()?;
        let argument = &frame.arguments[frame.definition.parameter(name)?];
        self.calls.frames.pop();
        let own = std::mem::replace(&mut self.origin, frame.caller);
        let checked = check(self, argument);
        self.origin = own;
        self.calls.frames.push(frame);
        Some(checked)
    }

    /// Runs `check` on `ident`, or on the name that it stands for if it is a parameter.
    pub(super) fn named<T>(
        &mut self,
        ident: &Ident,
        check: &dyn Fn(&mut Self, &Ident) -> Option<T>,
    ) -> Option<T> {
        let passed = self.argument(&ident.name, |checker, argument| match &argument.kind {
            ExprKind::Name(name) => {
                checker.named(&Ident { name: name.clone(), span: argument.span }, check)
            }
            _ => {
                let message = format!("the argument for `{}` must be a name", ident.name);
                checker.error(Code::BadCall, argument.span, message)
            }
        });
        passed.unwrap_or_else(|| check(self, ident))
    }
}
