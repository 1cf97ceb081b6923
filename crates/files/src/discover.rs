//! Finds the files that may be specs, and says what it passes over.
//!
//! Links to folders are followed, so one folder can have several names: with `current -> v2`, both
//! `current/edge` and `v2/edge` are specs. Ten folders with ten links each to the next would give
//! the last one ten thousand million names. So folders are visited in order of how many links lead
//! there, and none more than [`MOST_NAMES`] times.

use std::collections::{HashMap, HashSet, VecDeque};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

/// How deep below a directory specs are looked for.
const DEPTH: usize = 32;
/// How many names one folder can have.
const MOST_NAMES: usize = 8;

/// A `.p3`, `.ppp` or `.p4` file.
pub struct Found {
    /// Its path below its directory, without the ending.
    pub name: String,
    /// Its path, starting with that directory's.
    pub path: String,
}

/// The endings of specs and of what they import or include. P4's is the last.
pub const SPEC_ENDINGS: [&str; 3] = ["p3", "ppp", "p4"];
/// The endings of what lies beside a spec: its test cases, and a P4 program's flags.
const COMPANION_ENDINGS: [&str; 2] = ["p3t", "p4flags"];

/// Whether `path` ends as a spec or a library does.
pub fn has_spec_ending(path: &Path) -> bool {
    path.extension().is_some_and(|ending| SPEC_ENDINGS.iter().any(|known| ending == *known))
}

/// Whether `path` ends as something that lies beside a spec does.
pub fn has_companion_ending(path: &Path) -> bool {
    path.extension().is_some_and(|ending| COMPANION_ENDINGS.iter().any(|known| ending == *known))
}

/// A file or folder that its owner may well expect to count, and that does not.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PassedOver {
    /// Its path, starting with its directory's.
    pub path: PathBuf,
    why: String,
}

impl fmt::Display for PassedOver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} is passed over: {}", self.path, self.why)
    }
}

/// What lies below some directories.
#[derive(Default)]
pub struct Walked {
    /// In order of name.
    pub found: Vec<Found>,
    /// In order of path.
    pub passed_over: Vec<PassedOver>,
}

/// Walks `directories`. It leaves out the folder with the real path `except`, and hidden names such
/// as editors' swap files and `.git`. `enter` gets each folder's real path just before it is read.
pub fn walk(
    directories: &[PathBuf],
    except: Option<&Path>,
    enter: &mut dyn FnMut(&Path),
) -> Walked {
    let root = |path: &PathBuf| {
        let real = fs::canonicalize(path).ok()?;
        Some(Folder { path: path.clone(), prefix: String::new(), real, above: Vec::new() })
    };
    let open: VecDeque<Folder> = directories.iter().filter_map(root).collect();
    let roots = open.iter().map(|root| root.real.clone()).collect();
    let mut walk = Walk { roots, except, open, visits: HashMap::new(), walked: Walked::default() };
    while let Some(folder) = walk.open.pop_front() {
        if walk.admits(&folder) {
            enter(&folder.real);
            walk.read(&folder);
        }
    }
    let Walked { mut found, mut passed_over } = walk.walked;
    found.sort_by(|a, b| (&a.name, &a.path).cmp(&(&b.name, &b.path)));
    found.dedup_by(|a, b| a.path == b.path && a.name == b.name);
    passed_over.sort();
    passed_over.dedup();
    Walked { found, passed_over }
}

/// A folder under one of its names.
struct Folder {
    path: PathBuf,
    /// What the names of its specs start with.
    prefix: String,
    real: PathBuf,
    /// The real paths of the folders that led here, so that a link cannot lead round in a circle.
    above: Vec<PathBuf>,
}

struct Walk<'a> {
    roots: Vec<PathBuf>,
    except: Option<&'a Path>,
    /// Real folders join at the front, and links at the back.
    open: VecDeque<Folder>,
    /// How often each real folder has been come to.
    visits: HashMap<PathBuf, usize>,
    walked: Walked,
}

impl Walk<'_> {
    fn pass_over(&mut self, path: &Path, why: impl ToString) {
        self.walked.passed_over.push(PassedOver { path: path.to_owned(), why: why.to_string() });
    }

    /// Whether `folder` is to be read under this name.
    fn admits(&mut self, folder: &Folder) -> bool {
        let Folder { path, real, above, .. } = folder;
        if above.contains(real) || !above.is_empty() && self.except == Some(real) {
            return false;
        }
        let visits = self.visits.entry(real.clone()).or_default();
        *visits += 1;
        let why = if *visits > MOST_NAMES + 1 {
            return false;
        } else if *visits > MOST_NAMES {
            format!("links give its folder more than {MOST_NAMES} names, and only those count")
        } else if !self.roots.iter().any(|root| real.starts_with(root)) {
            "it leads out of the directories that were given".to_owned()
        } else if above.len() > DEPTH {
            format!("it lies more than {DEPTH} folders deep")
        } else {
            return true;
        };
        self.pass_over(path, why);
        false
    }

    fn read(&mut self, folder: &Folder) {
        let mut entries = match fs::read_dir(&folder.real).and_then(Result::<Vec<_>, _>::from_iter)
        {
            Ok(entries) => entries,
            Err(error) if error.kind() == io::ErrorKind::NotFound => return,
            Err(error) => return self.pass_over(&folder.path, error),
        };
        // Which names a folder gets must not depend on the order that the file system lists them in.
        entries.sort_by_cached_key(fs::DirEntry::file_name);
        let names: HashSet<_> = entries.iter().map(fs::DirEntry::file_name).collect();
        for entry in entries {
            let (name, real) = (entry.file_name(), entry.path());
            if name.as_encoded_bytes().starts_with(b".") {
                continue;
            }
            match entry.file_type() {
                Ok(kind) if kind.is_dir() => {
                    let inner = self.inner(folder, &name, real);
                    inner.into_iter().for_each(|inner| self.open.push_front(inner));
                }
                Ok(kind) if kind.is_symlink() && real.is_dir() => {
                    let real = fs::canonicalize(real).ok();
                    let inner = real.and_then(|real| self.inner(folder, &name, real));
                    self.open.extend(inner);
                }
                _ => self.file(folder, Path::new(&name), |beside| names.contains(beside)),
            }
        }
    }

    /// The folder called `name` in `outer`, if that name can be part of a spec's.
    fn inner(&mut self, outer: &Folder, name: &OsStr, real: PathBuf) -> Option<Folder> {
        let path = outer.path.join(name);
        let Some(name) = name.to_str() else {
            self.pass_over(&path, "its name is not UTF-8");
            return None;
        };
        let above = outer.above.iter().chain([&outer.real]).cloned().collect();
        Some(Folder { path, prefix: format!("{}{name}/", outer.prefix), real, above })
    }

    fn file(&mut self, folder: &Folder, name: &Path, is_beside: impl Fn(&OsStr) -> bool) {
        let Some(ending) = name.extension() else { return };
        let mut endings = SPEC_ENDINGS.into_iter().chain(COMPANION_ENDINGS);
        let Some(meant) = endings.find(|known| ending.eq_ignore_ascii_case(known)) else { return };
        let path = folder.path.join(name);
        let has_twin = |endings: &[&str]| {
            endings.iter().any(|end| is_beside(name.with_extension(end).as_ref()))
        };
        match path.to_str().zip(name.file_stem().and_then(OsStr::to_str)) {
            None => self.pass_over(&path, "its path is not UTF-8"),
            _ if ending != meant => self.pass_over(&path, format!("rename it to end in .{meant}")),
            _ if meant == "p4" && has_twin(&SPEC_ENDINGS[..2]) => {
                self.pass_over(&path, "a P3 file beside it has its name")
            }
            _ if has_companion_ending(name) && has_twin(&SPEC_ENDINGS) => {}
            _ if has_companion_ending(name) => {
                self.pass_over(&path, "no spec beside it has its name")
            }
            Some((path, stem)) => {
                let name = format!("{}{stem}", folder.prefix);
                self.walked.found.push(Found { name, path: path.to_owned() });
            }
        }
    }
}
