//! Diagnostics for a person to read.

use std::borrow::Cow;

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};

use crate::{Diagnostic, Excerpt};

/// `text` with anything that a terminal or a log would act on replaced by its escape.
pub fn printable(text: &str) -> Cow<'_, str> {
    let active =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(active) {
        return text.into();
    }
    let escape = |c: char| if active(c) { c.escape_default().to_string() } else { c.to_string() };
    text.chars().map(escape).collect::<String>().into()
}

impl Diagnostic {
    /// The diagnostic as rustc would print it, with or without colour.
    pub fn render(&self, colour: bool) -> String {
        let level = if self.is_error() { Level::ERROR } else { Level::WARNING };
        let title = level.primary_title(printable(&self.message)).id(printable(&self.code));
        let Excerpt { before, marked, after } = &self.place.excerpt;
        let [before, marked, after] =
            [before, marked, after].map(|part| printable(&part.replace('\t', "    ")).into_owned());
        let line = format!("{before}{marked}{after}");
        let (file, number) = (printable(&self.place.file), self.place.line as usize);
        let mut group = Group::with_title(title);
        if line.is_empty() {
            group = group.element(
                Origin::path(file.clone()).line(number).char_column(self.place.column as usize),
            );
        } else {
            let mark = AnnotationKind::Primary.span(before.len()..before.len() + marked.len());
            let snippet = Snippet::source(line).line_start(number).path(file.clone());
            group = group.element(snippet.annotation(mark));
        }
        if let Some(help) = &self.help {
            group = group.element(Level::HELP.message(printable(help)));
        }
        let text = if colour { Renderer::styled() } else { Renderer::plain() }.render(&[group]);
        // The renderer counts the column in the excerpt, where tabs are spread and long lines cut.
        let at = |column: usize| format!("{file}:{number}:{column}\n");
        text.replacen(&at(before.chars().count() + 1), &at(self.place.column as usize), 1)
    }
}
