//! The type checker: syntax tree to typed tree.
//!
//! A check that fails gives `None`, after reporting why or finding that an earlier error is the
//! reason. Its callers pass the `None` on in silence, so one mistake is one diagnostic.

mod calls;
mod declarations;
mod expressions;
pub(crate) mod layer;
mod matching;
mod number;
mod operators;
mod statements;

use num_bigint::BigInt;
use p3_tables::model::Cell;

use self::calls::Calls;
use self::layer::LayerScope;
use self::number::Number;
use crate::Code;
use crate::declared::Constants;
use crate::finding::{Finding, Origin, Site};
use crate::syntax::ast::Span;
use crate::typed::{Condition, InstanceId};

/// A checked expression.
enum Typed {
    Bool(Condition),
    Number(Number),
}

/// The cell whose statements are being checked.
#[derive(Clone, Copy)]
struct Within<'a> {
    layer: &'a LayerScope<'a>,
    cell: Cell,
    /// Set inside a protocol.
    head: Option<InstanceId>,
}

pub(crate) struct Checker<'a> {
    constants: &'a Constants,
    /// `None` where only constants can be seen.
    within: Option<Within<'a>>,
    origin: Origin,
    calls: Calls<'a>,
    in_length: bool,
    /// Whether something was left out of the typed tree.
    failed: bool,
    unknown_names: usize,
    pub findings: Vec<Finding>,
}

impl<'a> Checker<'a> {
    /// A checker that sees only constants.
    pub fn new(constants: &'a Constants) -> Self {
        let (origin, findings) = (Origin::Own, Vec::new());
        Self {
            constants,
            within: None,
            origin,
            calls: Calls::default(),
            in_length: false,
            failed: false,
            unknown_names: 0,
            findings,
        }
    }

    fn site(&self, span: Span) -> Site {
        Site { origin: self.origin, span }
    }

    fn finding(&self, code: Code, span: Span, message: impl Into<String>) -> Finding {
        Finding::new(code, self.site(span), message)
    }

    /// Looking for a near miss is slow, so it stops once no more errors would be listed.
    fn has_room(&mut self) -> Option<()> {
        self.unknown_names += 1;
        (self.unknown_names <= crate::limits::DIAGNOSTICS + 1).then_some(())
    }

    fn report<T>(&mut self, finding: Finding) -> Option<T> {
        self.findings.push(finding);
        None
    }

    fn error<T>(&mut self, code: Code, span: Span, message: impl Into<String>) -> Option<T> {
        self.report(self.finding(code, span, message))
    }

    fn advise<T>(
        &mut self,
        code: Code,
        span: Span,
        message: impl Into<String>,
        help: impl Into<String>,
    ) -> Option<T> {
        self.report(self.finding(code, span, message).help(help))
    }
}

/// A number for a message. A huge one would take long to print, and help nobody.
pub(crate) fn show(value: &BigInt) -> String {
    match value.bits() {
        0..=31 => value.to_string(),
        32..=256 => format!("{value:#x}"),
        bits => format!("a number of {bits} bits"),
    }
}
