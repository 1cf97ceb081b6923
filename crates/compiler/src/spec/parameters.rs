//! Finds `lreglen`, `creglen`, `pset` and `lset`, and works out the size of a register file.

use p3_tables::{Bytes, limits};

use super::resolver::Resolver;
use crate::finding::Finding;
use crate::load::Located;
use crate::syntax::ast::{Item, Span};
use crate::syntax::lexer::Kind;
use crate::{Code, Diagnostic};

impl<'a> Resolver<'a, '_> {
    /// The four parameters, in that order. A spec needs only the last.
    pub fn parameters(&mut self) -> [Option<&'a Located>; 4] {
        let mut found = [None; 4];
        let (mut in_order, mut is_opening) = (true, true);
        for at in self.loaded.declarations.iter().filter(|at| at.file.is_root) {
            let Some(kind) = at.item().parameter() else {
                is_opening &= matches!(at.item(), Item::Import(_));
                continue;
            };
            let index = Kind::PARAMETERS.iter().take_while(|other| **other != kind).count();
            let is_due = is_opening && found[index..].iter().all(Option::is_none);
            if !is_due && std::mem::take(&mut in_order) {
                let message = format!("`{}` is out of place", kind.text());
                let help = "`lreglen`, `creglen`, `pset` and `lset` stand in that order, at most once each, with nothing but imports before them";
                self.add(at, Finding::new(Code::Parameters, Span::default(), message).help(help));
            }
            found[index].get_or_insert(at);
        }
        let [.., lset] = found;
        let last = found.iter().flatten().last();
        self.spec.is_library = last.is_none();
        // A syntax error may have eaten a parameter.
        let is_lost = |kind: &Kind| self.loaded.may_have_lost_parameter(*kind);
        self.spec.guessed = lset.is_none() || Kind::PARAMETERS.iter().any(is_lost);
        if let (Some(last), None) = (last, lset)
            && !self.loaded.diagnostics.iter().any(Diagnostic::is_error)
        {
            self.error(last, Code::Parameters, Span::default(), "the spec lacks `lset`".into());
        }
        found
    }

    /// Either size gives the other.
    pub fn sizes(&mut self, lreglen: Option<&'a Located>, creglen: Option<&'a Located>) {
        let [layer, cell] = [lreglen, creglen].map(|at| {
            let Item::Size(_, size) = at?.item() else { return None };
            let count = self.check(at?, |checker| checker.count(size, "a size"));
            self.spec.guessed |= count.is_none();
            Some((at?, size.span, count?))
        });
        let Some((at, span, size)) =
            cell.or(layer.map(|(at, span, all)| (at, span, all.div_ceil(3))))
        else {
            return;
        };
        let (code, message) = if size == 0 {
            (Code::Parameters, "`creglen` must be above 0".to_owned())
        } else if Bytes(size) > limits::REGISTER_FILE {
            (Code::Limit, format!("`creglen` is above the limit of {}", limits::REGISTER_FILE))
        } else {
            self.spec.register_file = Bytes(size);
            if let Some((at, span, _)) = layer.filter(|&(.., all)| all != 3 * size) {
                let message = format!("`lreglen` must be {}, three times `creglen`", 3 * size);
                self.error(at, Code::Parameters, span, message);
            }
            return;
        };
        self.error(at, code, span, message);
        self.spec.guessed = true;
    }
}
