//! Gathers a build's diagnostics: gives findings their places, picks suggestions, and drops
//! echoes and repeats.

use rustc_hash::FxHashSet;

use crate::finding::{Finding, Namespace, Unknown, nearest};
use crate::load::{Loaded, Located};
use crate::syntax::ast::Name;
use crate::{Code, Diagnostic, Level, Lints, Place, Severity, limits};

/// Names that a near miss may have meant, besides those that the checker saw.
#[derive(Default)]
pub(crate) struct Hints<'a> {
    pub values: Vec<&'a Name>,
    pub protocols: Vec<&'a Name>,
    pub definitions: Vec<&'a Name>,
}

pub(crate) struct Report<'a> {
    loaded: &'a Loaded,
    diagnostics: Vec<Diagnostic>,
    seen: FxHashSet<(String, String, Place)>,
    errors: usize,
    warnings: usize,
    /// For the whole build.
    lints: Lints,
    /// Whether any error is more than a denied warning.
    broken: bool,
}

impl<'a> Report<'a> {
    pub fn new(loaded: &'a Loaded, given: &Lints) -> Self {
        let mut lints = loaded.lints.clone();
        lints.extend(given);
        let mut report = Self {
            loaded,
            diagnostics: Vec::new(),
            seen: FxHashSet::default(),
            errors: 0,
            warnings: 0,
            lints,
            broken: false,
        };
        loaded.diagnostics.iter().for_each(|diagnostic| report.push(diagnostic.clone()));
        report
    }

    pub fn has_errors(&self) -> bool {
        self.errors > 0
    }

    pub fn is_broken(&self) -> bool {
        self.broken
    }

    /// Whether another error would be listed.
    pub fn has_room(&self) -> bool {
        self.errors <= limits::DIAGNOSTICS
    }

    pub fn push(&mut self, diagnostic: Diagnostic) {
        self.broken |= diagnostic.code.starts_with('E');
        let count = if diagnostic.is_error() { &mut self.errors } else { &mut self.warnings };
        let identity =
            (diagnostic.code.clone(), diagnostic.message.clone(), diagnostic.place.clone());
        if self.seen.insert(identity) {
            *count += 1;
            if *count <= limits::DIAGNOSTICS {
                self.diagnostics.push(diagnostic);
            }
        }
    }

    /// Adds a finding whose span counts from `at`.
    pub fn add(&mut self, at: &Located, finding: &Finding, hints: &Hints<'_>) {
        let Some(severity) = self.severity(at, finding) else { return };
        let count = if severity == Severity::Error { self.errors } else { self.warnings };
        let unknown = finding.unknown.as_deref();
        if count > limits::DIAGNOSTICS
            || unknown.is_some_and(|u| self.loaded.may_have_lost(&u.name))
        {
            return;
        }
        let bare =
            Diagnostic::new(severity, finding.code, &finding.message, at.place(finding.site.span));
        let help = finding.help.clone().or_else(|| suggestion(unknown?, hints));
        self.push(Diagnostic { help, ..bare });
    }

    /// `None` for a warning that is allowed.
    fn severity(&self, at: &Located, finding: &Finding) -> Option<Severity> {
        let (code, lines) = (finding.code, &at.file.directives.lines);
        if code.severity() == Severity::Error {
            return Some(Severity::Error);
        }
        let level =
            self.lints.apply(code, if code == Code::PastEnd { Level::Allow } else { Level::Warn });
        let level = if at.file.is_root { level } else { at.file.directives.top.apply(code, level) };
        let here = (!lines.is_empty()).then(|| lines.get(&at.place(finding.site.span).line));
        match here.flatten().map_or(level, |lints| lints.apply(code, level)) {
            Level::Allow => None,
            Level::Warn => Some(Severity::Warning),
            Level::Deny => Some(Severity::Error),
        }
    }

    /// The diagnostics, in order of file and place.
    pub fn finish(mut self) -> Vec<Diagnostic> {
        let files = &self.loaded.files;
        self.diagnostics.sort_by_cached_key(|Diagnostic { place, .. }| {
            let file = files.iter().position(|file| file.name == place.file);
            (file.unwrap_or(files.len()), place.file.clone(), place.line, place.column)
        });
        if let Some(last) = self.diagnostics.last_mut()
            && self.errors.max(self.warnings) > limits::DIAGNOSTICS
        {
            last.help =
                Some(format!("there are more; the limit is {} for one build", limits::DIAGNOSTICS));
        }
        self.diagnostics
    }
}

fn suggestion(unknown: &Unknown, hints: &Hints<'_>) -> Option<String> {
    let (name, further) = match unknown.also {
        Namespace::Nowhere => (&unknown.name, &[][..]),
        Namespace::Values => (&unknown.name, hints.values.as_slice()),
        Namespace::Protocols => (&unknown.name, hints.protocols.as_slice()),
        Namespace::Definitions => (&unknown.name, hints.definitions.as_slice()),
    };
    let is_value = !matches!(unknown.also, Namespace::Protocols | Namespace::Definitions);
    let near =
        nearest(name, unknown.nearest.iter().chain(further.iter().copied()).map(Name::as_str));
    match (near, name.rsplit_once('-')) {
        (Some(near), _) if near.contains('-') || !name.contains('-') => {
            Some(format!("did you mean `{near}`?"))
        }
        (_, Some((left, right))) if is_value => Some(format!(
            "a hyphen is part of a name; subtraction needs a space: `{left} - {right}`"
        )),
        _ if further.contains(&name) => {
            Some("a constant can use only the constants above it".to_owned())
        }
        (near, _) => near.map(|near| format!("did you mean `{near}`?")),
    }
}
