//! Keeps track of the editor's open files, the specs that they belong to, and the diagnostics that
//! the editor has been sent.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use p3_compiler::{
    Build, Compiler, Diagnostic, SourceError, SourceFile, Sources, Symbol, is_spec, library,
    outline,
};
use p3_files::{DiskSources, has_spec_ending};
use p3_tables::Digest;
use serde_json::{Value, json};

use super::positions::{Lines, MARK, Unit, name_of, uri_of};
use crate::files::write_new;

/// How many folders, from a library's own upwards, are searched for specs that import it; and how
/// many specs are taken from them.
const SEARCHED: (usize, usize) = (3, 64);

/// The same for all names of one file, as [`SourceFile::identity`] is.
fn identity(name: &str) -> String {
    fs::canonicalize(name)
        .map_or_else(|_| name.to_owned(), |real| real.to_string_lossy().into_owned())
}

/// An editor can open only real files. If `name` is a file of the built-in library, this writes the
/// library to the user's cache, unless it is there, and gives that file's path.
fn built_in_copy(name: &str) -> Option<PathBuf> {
    let name = name.strip_prefix(library::FOLDER)?;
    let home = || Some(PathBuf::from(std::env::var_os("HOME")?).join(".cache"));
    let cache = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(home)?;
    let all: String = library::FILES.iter().map(|(_, text)| *text).collect();
    let folder = cache.join(format!("p3ctl/library-{:.12}", Digest::of(all.as_bytes())));
    let path = folder.join(name);
    (path.exists() || write_new(&folder, library::FILES).is_ok()).then_some(path)
}

/// The open files by identity, each with its URI. They hide what is on disk.
#[derive(Default)]
struct Open(BTreeMap<String, (String, SourceFile)>);

impl Sources for Open {
    fn read(&self, name: &str) -> Result<SourceFile, SourceError> {
        let Some((_, open)) = self.0.get(&identity(name)) else {
            return DiskSources::anywhere().read(name);
        };
        let mut file = open.clone();
        name.clone_into(&mut file.name);
        Ok(file)
    }
}

pub struct Workspace {
    unit: Unit,
    root: Option<PathBuf>,
    open: Open,
    /// By the name of each spec, or of a library that no spec was found for.
    builds: BTreeMap<String, (Compiler, Build)>,
    /// Whether a file has changed since they were built.
    stale: bool,
    /// Whether they have been built since the editor was last told.
    untold: bool,
    /// The diagnostics that the editor has, by URI.
    told: BTreeMap<String, Vec<Value>>,
}

impl Workspace {
    pub fn new(unit: Unit, root: Option<&str>) -> Self {
        let (open, builds, told) = Default::default();
        Self {
            unit,
            root: root.map(|uri| name_of(uri).into()),
            open,
            builds,
            stale: false,
            untold: false,
            told,
        }
    }

    pub fn hear(&mut self, method: &str, params: &Value) {
        let uri = params["textDocument"]["uri"].as_str().unwrap_or_default();
        let text = match method {
            "textDocument/didOpen" => params["textDocument"]["text"].as_str(),
            "textDocument/didChange" => {
                params["contentChanges"].as_array().and_then(|all| all.last()?["text"].as_str())
            }
            "textDocument/didClose"
            | "textDocument/didSave"
            | "workspace/didChangeWatchedFiles" => None,
            _ => return,
        };
        if text.is_some() || method == "textDocument/didClose" {
            self.open.0.retain(|_, (known, _)| known != uri);
        }
        if let Some(text) = text {
            let mut file = SourceFile::new(name_of(uri), text);
            file.identity = identity(&file.name);
            self.open.0.insert(file.identity.clone(), (uri.to_owned(), file));
            // The editor waits to hear of each version, even if nothing is wrong with it.
            self.told.insert(uri.to_owned(), vec![Value::Null]);
        }
        self.stale = true;
    }

    /// The specs on disk that may import `library`.
    fn specs_near(&self, library: &str) -> Vec<String> {
        let within = |folder: &&Path| {
            self.root.as_ref().is_none_or(|root| {
                folder.starts_with(root) || !Path::new(library).starts_with(root)
            })
        };
        let folders = Path::new(library).ancestors().skip(1).take(SEARCHED.0).filter(within);
        let paths = folders.flat_map(fs::read_dir).flatten().flatten().map(|entry| entry.path());
        let names =
            paths.filter(|path| has_spec_ending(path) && !p3_p4::is_p4(&path.to_string_lossy()));
        let names = names.filter_map(|path| path.into_os_string().into_string().ok());
        names
            .filter(|name| self.open.read(name).is_ok_and(|file| is_spec(&file.bytes)))
            .take(SEARCHED.1)
            .collect()
    }

    fn rebuild(&mut self) {
        if !std::mem::take(&mut self.stale) {
            return;
        }
        let files = || self.open.0.values().map(|(_, file)| file);
        let (specs, libraries): (Vec<_>, Vec<_>) = files().partition(|file| is_spec(&file.bytes));
        let mut roots: BTreeSet<String> = specs.iter().map(|spec| spec.name.clone()).collect();
        let near = libraries.iter().flat_map(|library| self.specs_near(&library.name));
        roots.extend(near.filter(|name| !self.open.0.contains_key(&identity(name))));
        let mut before = std::mem::take(&mut self.builds);
        let mut build = |name: String| {
            let mut compiler =
                before.remove(&name).map(|(compiler, _)| compiler).unwrap_or_default();
            let build = compiler.build(&name, &self.open);
            (name, (compiler, build))
        };
        let mut builds: BTreeMap<_, _> = roots.into_iter().map(&mut build).collect();
        builds.retain(|_, (_, build)| files().any(|file| has(build, file)));
        for library in libraries {
            if !builds.values().any(|(_, build)| has(build, library)) {
                builds.extend([build(library.name.clone())]);
            }
        }
        (self.builds, self.untold) = (builds, true);
    }

    pub fn uri(&self, name: &str) -> String {
        if let Some(copy) = built_in_copy(name) {
            return uri_of(&copy.to_string_lossy());
        }
        self.open.0.get(&identity(name)).map_or_else(|| uri_of(name), |(uri, _)| uri.clone())
    }

    pub fn lines(&self, name: &str) -> Lines {
        let file = self.open.read(name).or_else(|_| library::read(name)).ok();
        // An editor that opens a file hides its mark, unless it has shown us otherwise.
        let open = self.open.0.get(&identity(name));
        let has_mark =
            open.is_some_and(|(_, file)| file.bytes.starts_with(MARK.to_string().as_bytes()));
        Lines::new(file.as_ref().map(SourceFile::text).unwrap_or_default(), self.unit, has_mark)
    }

    /// The open file that a request is about.
    pub fn file(&self, params: &Value) -> Option<SourceFile> {
        let uri = params["textDocument"]["uri"].as_str()?;
        self.open.0.get(&identity(&name_of(uri))).map(|(_, file)| file.clone())
    }

    /// What `file` and the spec that it belongs to declare. Of several specs, that which has most.
    pub fn symbols(&mut self, file: &SourceFile) -> Vec<Symbol> {
        self.rebuild();
        let builds = self.builds.values().map(|(_, build)| build).filter(|build| has(build, file));
        builds.map(|build| outline(build.files())).max_by_key(Vec::len).unwrap_or_default()
    }

    /// The diagnostics of each file for which they have changed.
    pub fn news(&mut self) -> Vec<Value> {
        self.rebuild();
        if !std::mem::take(&mut self.untold) {
            return Vec::new();
        }
        let mut by_file: BTreeMap<&str, Vec<&Diagnostic>> = BTreeMap::new();
        for found in self.builds.values().flat_map(|(_, build)| build.diagnostics()) {
            by_file.entry(&found.place.file).or_default().push(found);
        }
        let mut now: BTreeMap<String, Vec<Value>> =
            self.told.keys().map(|uri| (uri.clone(), Vec::new())).collect();
        for (name, found) in by_file {
            let (lines, list) = (self.lines(name), now.entry(self.uri(name)).or_default());
            // A library's error is in every spec that imports it.
            let mut seen = std::collections::HashSet::new();
            list.extend(
                found
                    .into_iter()
                    .filter(|one| seen.insert((&one.place, &one.message)))
                    .map(|one| diagnostic(one, &lines)),
            );
        }
        let changed = now.iter().filter(|(uri, list)| self.told.get(*uri) != Some(list));
        let news = changed.map(|(uri, list)| json!({ "uri": uri, "diagnostics": list })).collect();
        now.retain(|_, list| !list.is_empty());
        self.told = now;
        news
    }
}

fn has(build: &Build, file: &SourceFile) -> bool {
    build.files().iter().any(|read| read.identity == file.identity)
}

fn diagnostic(found: &Diagnostic, lines: &Lines) -> Value {
    let help = found.help.as_ref().map(|help| format!("\n{help}")).unwrap_or_default();
    json!({
        "range": lines.range_of(&found.place),
        "severity": if found.is_error() { 1 } else { 2 },
        "code": found.code,
        "source": "p3",
        "message": format!("{}{help}", found.message),
    })
}
