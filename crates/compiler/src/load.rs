//! Follows imports, and gives the declarations of all files in order, with the way back from a
//! token to its line.

use std::ops::Range;
use std::sync::Arc;

use p3_tables::Digest;
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::directives::Directives;
use crate::source::SourceText;
use crate::syntax::ast::{Declaration, Item, Name, Span};
use crate::syntax::lexer::Kind;
use crate::syntax::{self, Chunk, SyntaxError};
use crate::{
    Code, Diagnostic, Lints, MemorySources, Place, Severity, SourceError, SourceFile, Sources,
    import_path, library, limits,
};

/// Parsed chunks, by the hash of their text.
pub(crate) type ChunkMemo = FxHashMap<Digest, Arc<Chunk>>;

#[derive(Debug)]
pub(crate) struct File {
    source: SourceText,
    pub is_root: bool,
    pub directives: Directives,
}

/// A declaration, and where it stands today.
#[derive(Clone, Debug)]
pub(crate) struct Located {
    pub file: Arc<File>,
    chunk: Arc<Chunk>,
    chunk_start: usize,
    index: usize,
}

impl Located {
    pub fn declaration(&self) -> &Declaration {
        &self.chunk.declarations[self.index]
    }

    pub fn item(&self) -> &Item {
        &self.declaration().item
    }

    pub fn place(&self, span: Span) -> Place {
        let tokens = &self.chunk.tokens[self.declaration().first_token..];
        let token = |index: u32| tokens[(index as usize).min(tokens.len() - 1)].bytes();
        let bytes = token(span.first).start..token(span.last).end;
        self.file.source.place(self.chunk_start + bytes.start..self.chunk_start + bytes.end)
    }
}

#[derive(Default)]
pub(crate) struct Loaded {
    /// An import's declarations stand where the import does.
    pub declarations: Vec<Located>,
    pub files: Vec<SourceFile>,
    pub diagnostics: Vec<Diagnostic>,
    pub chunks: ChunkMemo,
    /// What the top of the root file asks for.
    pub lints: Lints,
    /// See [`Chunk::lost`].
    lost: FxHashSet<Name>,
    /// Whether a file is missing, which might have declared anything.
    pub incomplete: bool,
}

impl Loaded {
    pub fn new(root: &str, sources: &dyn Sources, memo: &ChunkMemo) -> Self {
        let mut loader = Loader {
            loaded: Self::default(),
            seen: FxHashSet::default(),
            sources,
            memo,
            follows_imports: true,
            listed: [0; 2],
        };
        loader.file(root, false, &|| Place::new(root, 1, 1), 0);
        loader.loaded
    }

    /// What keeps `file` itself from being parsed.
    pub fn syntax_errors(file: &SourceFile) -> Vec<Diagnostic> {
        let (sources, memo) =
            (&MemorySources::single(&file.name, file.bytes.to_vec()), &ChunkMemo::default());
        let mut loader = Loader {
            loaded: Self::default(),
            seen: FxHashSet::default(),
            sources,
            memo,
            follows_imports: false,
            listed: [0; 2],
        };
        loader.file(&file.name, false, &|| Place::new(&file.name, 1, 1), 0);
        loader.loaded.diagnostics.into_iter().filter(Diagnostic::is_error).collect()
    }

    /// Whether an error already reported may be the reason that `name` is unknown.
    pub fn may_have_lost(&self, name: &Name) -> bool {
        self.incomplete || self.lost.contains(name)
    }

    /// Whether the word for this parameter stands in a declaration that could not be parsed.
    pub fn may_have_lost_parameter(&self, parameter: Kind) -> bool {
        self.lost.contains(parameter.text())
    }

    pub fn has_lost_names(&self) -> bool {
        self.incomplete || !self.lost.is_empty()
    }
}

struct Loader<'a> {
    loaded: Loaded,
    seen: FxHashSet<String>,
    sources: &'a dyn Sources,
    memo: &'a ChunkMemo,
    follows_imports: bool,
    /// How many warnings, and how many errors, the parser has given.
    listed: [usize; 2],
}

impl Loader<'_> {
    fn refuse(&mut self, code: Code, message: String, place: Place) {
        self.loaded.incomplete = true;
        self.loaded.diagnostics.push(Diagnostic::new(code.severity(), code, message, place));
    }

    /// Reads the file `name`, from the sources or from the library that is built in, and its imports.
    fn file(&mut self, name: &str, is_built_in: bool, named_at: &dyn Fn() -> Place, depth: usize) {
        let fits = |file: SourceFile| {
            (file.bytes.len() <= limits::FILE.get()).then_some(file).ok_or(SourceError::TooLarge)
        };
        let source = match if is_built_in {
            library::read(name)
        } else {
            self.sources.read(name).and_then(fits)
        } {
            Ok(source) if self.seen.insert(source.identity.clone()) => source,
            Ok(_) => return,
            Err(error) => {
                let code =
                    if error == SourceError::TooLarge { Code::Limit } else { Code::Unreadable };
                return self.refuse(code, format!("cannot read {name}: {error}"), named_at());
            }
        };
        if depth > limits::NESTING {
            let message = format!("imports nest deeper than the limit of {}", limits::NESTING);
            return self.refuse(Code::Limit, message, named_at());
        }
        let (name, text) = (source.name.clone(), source.text());
        if !is_built_in {
            self.loaded.files.push(source);
        }
        if memchr::memchr(0, &text.as_bytes()[..text.len().min(512)]).is_some() {
            return self.refuse(Code::Unreadable, format!("{name} is not text"), named_at());
        }
        let (directives, source) = (Directives::of(&text), SourceText::new(name, text));
        let file = Arc::new(File { source, is_root: depth == 0, directives });
        if file.is_root {
            self.loaded.lints.clone_from(&file.directives.top);
        }
        // It may be prose, or the code of a later version, so it stops no build.
        let unknown = file.directives.unknown.iter().take(limits::DIAGNOSTICS);
        self.loaded.diagnostics.extend(unknown.map(|(bytes, why)| {
            let (code, place) = (Code::UnknownWarning, file.source.place(bytes.clone()));
            Diagnostic::new(code.severity(), code, why.to_string(), place)
        }));
        let declarations = self.parse(&file);
        if depth > 0 && declarations.iter().any(|found| found.item().parameter().is_some()) {
            let message =
                format!("{} is a spec, and only a library can be imported", file.source.name);
            return self.refuse(Code::Unreadable, message, named_at());
        }
        for declaration in declarations {
            self.loaded.declarations.push(declaration.clone());
            if let Item::Import(import) = declaration.item()
                && self.follows_imports
            {
                let beside = if import.is_built_in { library::FOLDER } else { &file.source.name };
                let named_at = || declaration.place(import.span);
                self.file(
                    &import_path(beside, &import.path),
                    is_built_in || import.is_built_in,
                    &named_at,
                    depth + 1,
                );
            }
        }
    }

    fn parse(&mut self, file: &Arc<File>) -> Vec<Located> {
        /// Less text than this is not worth waking another thread for.
        const PARALLEL_FROM: usize = 32 << 10;
        let ranges = syntax::chunks(&file.source.text);
        let together = if file.source.text.len() < PARALLEL_FROM { usize::MAX } else { 1 };
        let parse = |range: Range<usize>| {
            let text = &file.source.text[range.clone()];
            let digest = Digest::of(text.as_bytes());
            let chunk =
                self.memo.get(&digest).cloned().unwrap_or_else(|| Arc::new(Chunk::parse(text)));
            (range.start, digest, chunk)
        };
        let chunks: Vec<_> = ranges.into_par_iter().with_min_len(together).map(parse).collect();
        let mut declarations = Vec::new();
        for (chunk_start, digest, chunk) in chunks {
            // Errors and warnings each have their own room, so that neither can hide the other.
            let has_room = |error: &&SyntaxError| {
                let count = &mut self.listed[usize::from(error.code.severity() == Severity::Error)];
                *count += 1;
                *count <= limits::DIAGNOSTICS + 1
            };
            self.loaded.diagnostics.extend(chunk.errors.iter().filter(has_room).map(|error| {
                let place = file
                    .source
                    .place(chunk_start + error.bytes.start..chunk_start + error.bytes.end);
                let bare =
                    Diagnostic::new(error.code.severity(), error.code, &error.message, place);
                Diagnostic { help: error.help.clone(), ..bare }
            }));
            self.loaded.lost.extend(chunk.lost.iter().cloned());
            declarations.extend((0..chunk.declarations.len()).map(|index| Located {
                file: file.clone(),
                chunk: chunk.clone(),
                chunk_start,
                index,
            }));
            self.loaded.chunks.insert(digest, chunk);
        }
        declarations
    }
}
