//! The C preprocessor, as p4c runs it: includes, conditions and macros. Each token keeps its place.
//!
//! Tokens are pulled one at a time. [`Preprocessor::next_raw`] gives them from the files, with the
//! directives obeyed on the way, and [`macros`] pushes what a macro stands for back in front of
//! those, to be read again.

mod condition;
mod lexer;
mod macros;

use std::rc::Rc;
use std::sync::Arc;

use p3_compiler::front::SourceText;
use p3_compiler::{Code, Sources, import_path};
use rustc_hash::{FxHashMap, FxHashSet};

use self::lexer::Lexer;
pub(crate) use self::lexer::{Kind, Token};
use self::macros::{Macro, Pending};
use crate::source::{Checked, Name, Spot, TextId, Texts};
use crate::{Flags, limits, standard};

pub(crate) struct Tokens {
    pub program: Vec<Token>,
    /// Those of each `--value-set`, which may use the program's macros.
    pub value_sets: Vec<Vec<Token>>,
}

/// Preprocesses the program whose own file is `root`.
pub(crate) fn run(
    root: TextId,
    flags: &Flags,
    sources: &dyn Sources,
    texts: &mut Texts,
) -> Checked<Tokens> {
    let (open, pending, macros, once) = Default::default();
    let mut own =
        Preprocessor { flags, sources, texts, open, pending, macros, once, pulled: 0, depth: 0 };
    for definition in &flags.define {
        let (name, value) = definition.split_once('=').unwrap_or((definition, "1"));
        let tokens = own.tokens_of_flag("<-D>", format!("{name} {value}"))?;
        own.define(&tokens, tokens.first().map_or_else(Spot::default, |first| first.spot))?;
    }
    own.enter(root);
    // The language's errors exist even in a program that includes nothing.
    own.include_standard("core.p4");
    let program = std::iter::from_fn(|| own.next_expanded().transpose()).collect::<Checked<_>>()?;
    let value_set = |text: &String| {
        let tokens = own.tokens_of_flag("<--value-set>", text.clone())?;
        own.expand_apart(tokens)
    };
    Ok(Tokens {
        program,
        value_sets: flags.value_set.iter().map(value_set).collect::<Checked<_>>()?,
    })
}

/// Whether `text` has `) main;`, as the instantiation of a package ends.
pub(crate) fn declares_main(text: &str) -> bool {
    let tokens = || {
        Lexer::new(Arc::new(SourceText::new(String::new(), text.to_owned())), TextId::default())
            .all()
    };
    let is_main =
        |three: &[Token]| three.iter().map(|token| token.text.as_str()).eq([")", "main", ";"]);
    text.contains("main") && tokens().is_ok_and(|tokens| tokens.windows(3).any(is_main))
}

/// An `#if` that has not met its `#endif`.
struct Conditional {
    spot: Spot,
    /// Whether the lines that come now count.
    is_taken: bool,
    /// Whether no later branch can be taken.
    is_settled: bool,
    has_else: bool,
}

/// A file that is being read.
struct Open {
    lexer: Lexer,
    /// What is left of the current line.
    line: std::vec::IntoIter<Token>,
    conditionals: Vec<Conditional>,
}

struct Preprocessor<'a> {
    flags: &'a Flags,
    sources: &'a dyn Sources,
    texts: &'a mut Texts,
    /// The innermost last.
    open: Vec<Open>,
    /// What comes before the files' next token, the first of it last.
    pending: Vec<Pending>,
    macros: FxHashMap<Name, Rc<Macro>>,
    /// The names of the texts that are read only once.
    once: FxHashSet<String>,
    /// The tokens read and made so far.
    pulled: usize,
    /// How many macros' arguments are being expanded.
    depth: usize,
}

impl Preprocessor<'_> {
    fn tokens_of_flag(&mut self, flag: &str, value: String) -> Checked<Vec<Token>> {
        let text = self.texts.add(flag, value);
        Lexer::new(self.texts.get(text).clone(), text).all()
    }

    fn enter(&mut self, text: TextId) {
        let lexer = Lexer::new(self.texts.get(text).clone(), text);
        if !self.once.contains(&lexer.source.name) {
            self.open.push(Open { lexer, line: Default::default(), conditionals: Vec::new() });
        }
    }

    /// Counts work, so that files which include each other, or macros which double, come to an end.
    fn count(&mut self, tokens: usize, spot: Spot) -> Checked<()> {
        p3_budget::checkpoint();
        self.pulled += tokens;
        spot.at_most(self.pulled, limits::TOKENS, "tokens, with includes and macros expanded,")
    }

    /// The files' next token that is no part of a directive, and that no condition leaves out.
    fn next_raw(&mut self) -> Checked<Option<Token>> {
        while let Some(open) = self.open.last_mut() {
            if let Some(token) = open.line.next() {
                return Ok(Some(token));
            }
            let is_taken = open.conditionals.last().is_none_or(|inner| inner.is_taken);
            let Some(line) = open.lexer.line()? else {
                if let Some(unclosed) = open.conditionals.pop() {
                    return unclosed.spot.fail(Code::Preprocessor, "this has no `#endif`");
                }
                self.open.pop();
                continue;
            };
            let (count, spot) =
                (1 + line.len(), line.first().map_or_else(Spot::default, |it| it.spot));
            match line.as_slice() {
                [hash, name, rest @ ..] if hash.is("#") => self.directive(name, rest, is_taken)?,
                [hash] if hash.is("#") => {}
                // The older form of an annotation. Its arguments are the rest of the line.
                [at, word, name, ..] if is_taken && at.is("@") && word.is("pragma") => {
                    open.line = vec![at.clone(), name.clone()].into_iter();
                }
                _ if is_taken => open.line = line.into_iter(),
                _ => {}
            }
            self.count(count, spot)?;
        }
        Ok(None)
    }

    fn directive(&mut self, name: &Token, rest: &[Token], is_taken: bool) -> Checked<()> {
        let spot = rest.last().map_or(name.spot, |last| name.spot.to(last.spot));
        match name.text.as_str() {
            "if" | "ifdef" | "ifndef" => {
                let holds = is_taken && self.holds(name, rest)?;
                let is_settled = holds || !is_taken;
                self.conditionals().push(Conditional {
                    spot,
                    is_taken: holds,
                    is_settled,
                    has_else: false,
                });
            }
            "elif" | "else" | "endif" => {
                let inner = self.conditionals().pop().filter(|it| !it.has_else || name.is("endif"));
                let Some(mut inner) = inner else {
                    return spot.fail(
                        Code::Preprocessor,
                        format!("no `#if` is open for this `#{}`", name.text),
                    );
                };
                if !name.is("endif") {
                    inner.has_else = name.is("else");
                    inner.is_taken =
                        !inner.is_settled && (inner.has_else || self.holds(name, rest)?);
                    inner.is_settled |= inner.is_taken;
                    self.conditionals().push(inner);
                }
            }
            _ if !is_taken => {}
            "define" => self.define(rest, spot)?,
            "undef" => drop(self.macros.remove(&macro_name(rest, spot)?.text)),
            "include" => self.include(rest, spot)?,
            "error" => {
                return spot.fail(Code::Preprocessor, format!("#error {:.200}", spelling(rest)));
            }
            "pragma" if rest.first().is_some_and(|word| word.is("once")) => {
                self.once.insert(self.texts.get(spot.text).name.clone());
            }
            // Line markers, as an earlier preprocessor leaves them, start with a number.
            "pragma" | "line" | "warning" => {}
            _ if name.kind == Kind::Number => {}
            other => {
                return spot
                    .fail(Code::Preprocessor, format!("there is no directive `#{other:.40}`"));
            }
        }
        Ok(())
    }

    fn conditionals(&mut self) -> &mut Vec<Conditional> {
        &mut self.open.last_mut().expect("a directive is read from a file").conditionals
    }

    /// Whether the condition of the directive `name` holds.
    fn holds(&mut self, name: &Token, rest: &[Token]) -> Checked<bool> {
        if name.is("ifdef") || name.is("ifndef") {
            return Ok(
                self.macros.contains_key(&macro_name(rest, name.spot)?.text) == name.is("ifdef")
            );
        }
        let plain = condition::without_defined(rest, |name| self.macros.contains_key(name))?;
        condition::holds(&self.expand_apart(plain)?, name.spot)
    }

    fn include(&mut self, rest: &[Token], spot: Spot) -> Checked<()> {
        spot.within_nesting(self.open.len(), "includes")?;
        let is_computed = rest.first().is_some_and(|first| first.kind == Kind::Word);
        let written =
            if is_computed { spelling(&self.expand_apart(rest.to_vec())?) } else { spelling(rest) };
        let between =
            |open, close| written.strip_prefix(open)?.split_once(close).map(|parts| parts.0);
        let Some(name) = between('"', '"').or_else(|| between('<', '>')) else {
            return spot.fail(Code::Preprocessor, "write `#include \"FILE\"` or `#include <FILE>`");
        };
        let includer = self.texts.get(spot.text).name.clone();
        // A standard include means the others that are built in, whatever `-I` has.
        if !includer.starts_with('<') {
            let beside = written.starts_with('"').then(|| import_path(&includer, name));
            let folders = self
                .flags
                .include
                .iter()
                .map(|folder| if folder.is_empty() { "." } else { folder });
            for path in
                beside.into_iter().chain(folders.map(|it| import_path(&format!("{it}/"), name)))
            {
                if let Some(text) = self.texts.read(&path, self.sources, spot)? {
                    self.enter(text);
                    return Ok(());
                }
            }
        }
        if self.include_standard(name) {
            return Ok(());
        }
        let missing = spot.fault(Code::Unreadable, format!("cannot find {name:.200}"));
        Err(missing.help("name its folder with `-I DIR`"))
    }

    /// Includes the built-in text for `name` unless it has been, and says whether there is one.
    fn include_standard(&mut self, name: &str) -> bool {
        let Some((name, text)) = standard::include(name) else { return false };
        if !self.once.contains(name) {
            let text = self.texts.add(name, text);
            self.enter(text);
            self.once.insert(name.to_owned());
        }
        true
    }
}

fn macro_name(tokens: &[Token], spot: Spot) -> Checked<&Token> {
    let name = tokens.first().filter(|name| name.kind == Kind::Word);
    name.ok_or_else(|| spot.fault(Code::Preprocessor, "expected the name of a macro"))
}

/// `tokens` as they were written, with one space wherever there was any.
fn spelling(tokens: &[Token]) -> String {
    let spaced = tokens.iter().flat_map(|it| [if it.is_spaced { " " } else { "" }, &it.text]);
    spaced.collect::<String>().trim_start().to_owned()
}
