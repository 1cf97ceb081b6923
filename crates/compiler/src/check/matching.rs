//! Checks a `match`, and gives the `if` that it stands for:
//!
//! ```text
//! match (x)                   if (x == 1 || x >= 4 && x <= 7)
//! case 1, 4..7: …                 …
//! else …                      else …
//! endmatch                    endif
//! ```

use super::number::Number;
use super::statements::all;
use super::{Checker, show};
use crate::Code;
use crate::syntax::ast::{Case, Expr, Label, Span};
use crate::typed::{Arm, Comparator, Comparison, Condition};

impl<'a> Checker<'a> {
    pub(super) fn cases(&mut self, subject: &Expr, cases: &'a [Case]) -> Option<Vec<Arm>> {
        let subject = self.number(subject);
        all(cases, |case| {
            let labels = all(&case.labels, |label| self.label(subject.as_ref(), label));
            let body = self.statements(&case.body);
            let condition = match labels? {
                none if none.is_empty() => subject.as_ref().map(|_| Condition::Constant(true))?,
                mut one if one.len() == 1 => one.pop()?,
                several => Condition::Any(several),
            };
            Some(Arm { site: self.site(case.span), condition, body })
        })
    }

    /// The condition that `subject` has one of the label's values. `subject` is `None` if it has
    /// an error.
    fn label(&mut self, subject: Option<&Number>, label: &Label) -> Option<Condition> {
        let (first, last) =
            (self.bound(&label.first), label.last.as_ref().map(|last| self.bound(last)));
        let span = label.first.span.to(label.last.as_ref().unwrap_or(&label.first).span);
        let (subject, first) = (subject?, first?);
        let tests = match last {
            None => vec![(Comparator::Equal, first)],
            Some(last) => {
                let last = last?;
                if first.min > last.min {
                    let help = format!("write `{}..{}`", show(&last.min), show(&first.min));
                    return self.advise(
                        Code::DoesNotFit,
                        span,
                        "the lower end of a range goes first",
                        help,
                    );
                }
                vec![(Comparator::GreaterOrEqual, first), (Comparator::LessOrEqual, last)]
            }
        };
        let never =
            |(operator, bound): &(_, Number)| subject.decides(*operator, bound) == Some(false);
        if subject.as_constant().is_none() && !self.calls.is_open() && tests.iter().any(never) {
            let help = format!(
                "the value is always from {} to {}",
                show(&subject.min),
                show(&subject.max)
            );
            self.advise::<()>(Code::FixedComparison, span, "this can never match", help);
        }
        let mut parts: Vec<_> =
            tests.into_iter().map(|test| self.test(subject, test, span)).collect();
        if parts.len() == 1 { parts.pop() } else { Some(Condition::All(parts)) }
    }

    fn bound(&mut self, expr: &Expr) -> Option<Number> {
        let number = self.number(expr)?;
        if number.as_constant().is_none() {
            return self.advise(
                Code::NotConstant,
                expr.span,
                "a case must be constant",
                "use `if`",
            );
        }
        Some(number)
    }

    fn test(
        &self,
        subject: &Number,
        (operator, bound): (Comparator, Number),
        span: Span,
    ) -> Condition {
        let (site, left, right) = (self.site(span), subject.value.clone(), bound.value);
        Condition::Compare(Box::new(Comparison { site, left, operator, right }))
    }
}
