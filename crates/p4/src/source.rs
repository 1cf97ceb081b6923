//! The texts that a program is read from, places in them, and what is wrong at a place.

use std::sync::Arc;

use compact_str::CompactString;
use p3_compiler::front::{SourceText, nearest};
use p3_compiler::{Code, Diagnostic, Place, SourceError, SourceFile, Sources, limits};

pub(crate) type Name = CompactString;

/// A place in [`Texts::texts`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct TextId(u32);

/// A place in [`Texts::macros`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct MacroId(u32);

/// Some bytes of a text. What a macro's body gave stands where the macro was used. The default is
/// the start of the program's own file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Spot {
    pub text: TextId,
    pub start: u32,
    pub end: u32,
    /// The macro whose body it came from.
    pub by: Option<MacroId>,
}

impl Spot {
    /// From this spot to the end of `last`, if that lies further on in the same text.
    pub fn to(self, last: Self) -> Self {
        let follows = last.text == self.text && last.end >= self.end;
        let by = self.by.or(last.by);
        if follows { Self { end: last.end, by, ..self } } else { self }
    }

    pub fn fault(self, code: Code, message: impl Into<String>) -> Box<Fault> {
        Box::new(Fault { code, spot: self, message: message.into(), help: None })
    }

    pub fn fail<T>(self, code: Code, message: impl Into<String>) -> Checked<T> {
        Err(self.fault(code, message))
    }

    /// Fails if `count` is above `limit`. `what` is the plural of what was counted.
    pub fn at_most(self, count: usize, limit: usize, what: &str) -> Checked<()> {
        if count <= limit {
            return Ok(());
        }
        self.fail(Code::Limit, format!("this needs more {what} than the limit of {limit}"))
    }

    /// Fails if `depth` is past the limit. `what` is the plural of what nests.
    pub fn within_nesting(self, depth: usize, what: &str) -> Checked<()> {
        if depth <= limits::NESTING {
            return Ok(());
        }
        self.fail(Code::Limit, format!("{what} nest deeper than the limit of {}", limits::NESTING))
    }
}

/// An error or a warning.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Fault {
    pub code: Code,
    pub spot: Spot,
    pub message: String,
    pub help: Option<String>,
}

pub(crate) type Checked<T> = Result<T, Box<Fault>>;

impl Fault {
    pub fn help(mut self: Box<Self>, help: impl Into<String>) -> Box<Self> {
        self.help = Some(help.into());
        self
    }

    /// Suggests the one of `known` that `name` is most likely a slip for.
    pub fn suggest<'a>(
        self: Box<Self>,
        name: &str,
        known: impl IntoIterator<Item = &'a Name>,
    ) -> Box<Self> {
        match nearest(name, known.into_iter().map(Name::as_str)) {
            Some(near) => self.help(format!("did you mean `{near}`?")),
            None => self,
        }
    }
}

/// Every text that has been read: files, standard includes, and the values of flags.
#[derive(Default)]
pub(crate) struct Texts {
    texts: Vec<Arc<SourceText>>,
    /// Each macro's name, and where it is defined.
    macros: Vec<(Name, Spot)>,
    /// The texts that are files, the program's own first.
    pub files: Vec<SourceFile>,
}

impl Texts {
    pub fn add(&mut self, name: impl Into<String>, text: impl Into<String>) -> TextId {
        self.texts.push(Arc::new(SourceText::new(name.into(), text.into())));
        TextId(self.texts.len() as u32 - 1)
    }

    pub fn get(&self, id: TextId) -> &Arc<SourceText> {
        &self.texts[id.0 as usize]
    }

    pub fn add_macro(&mut self, name: Name, spot: Spot) -> MacroId {
        self.macros.push((name, spot));
        MacroId(self.macros.len() as u32 - 1)
    }

    /// Reads the program's own file, which must be the first text.
    pub fn read_root(&mut self, name: &str, sources: &dyn Sources) -> Checked<TextId> {
        let read = self.read(name, sources, Spot::default());
        let missing = || unreadable(name, &SourceError::NotFound, Spot::default());
        read.and_then(|text| text.ok_or_else(missing)).inspect_err(|_| _ = self.add(name, ""))
    }

    /// The text of the file `name`, which is asked for at `spot`; `None` if there is no such file.
    pub fn read(
        &mut self,
        name: &str,
        sources: &dyn Sources,
        spot: Spot,
    ) -> Checked<Option<TextId>> {
        if let Some(known) = self.texts.iter().position(|text| text.name == name) {
            return Ok(Some(TextId(known as u32)));
        }
        let file = match sources.read(name) {
            Ok(file) if file.bytes.len() <= limits::FILE.get() => file,
            Ok(_) => return Err(unreadable(name, &SourceError::TooLarge, spot)),
            Err(SourceError::NotFound) => return Ok(None),
            Err(error) => return Err(unreadable(name, &error, spot)),
        };
        let text = file.text();
        self.files.push(file);
        if text.bytes().take(512).any(|byte| byte == 0) {
            return spot.fail(Code::Unreadable, format!("{name} is not text"));
        }
        Ok(Some(self.add(name, text)))
    }

    pub fn place(&self, spot: Spot) -> Place {
        self.get(spot.text).place(spot.start as usize..spot.end as usize)
    }

    pub fn diagnostic(&self, fault: &Fault) -> Diagnostic {
        let (code, place) = (fault.code, self.place(fault.spot));
        let within = fault.spot.by.map(|MacroId(id)| {
            let (name, spot) = &self.macros[id as usize];
            let Place { file, line, .. } = self.place(*spot);
            format!("this comes from the macro `{name}`, defined at {file}:{line}")
        });
        let mut diagnostic = Diagnostic::new(code.severity(), code, &fault.message, place);
        diagnostic.help = fault.help.iter().cloned().chain(within).reduce(|a, b| a + "; " + &b);
        diagnostic
    }
}

fn unreadable(name: &str, error: &SourceError, spot: Spot) -> Box<Fault> {
    let code = if *error == SourceError::TooLarge { Code::Limit } else { Code::Unreadable };
    spot.fault(code, format!("cannot read {name}: {error}"))
}
