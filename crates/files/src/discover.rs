//! Finds the files that may be specs.

use std::fs;
use std::path::{Path, PathBuf};

/// How deep below a directory specs are looked for.
const DEPTH: usize = 32;

/// A `.p3` or `.ppp` file.
pub struct Found {
    /// Its path below its directory, without the ending.
    pub name: String,
    /// Its path, starting with that directory's.
    pub path: String,
}

/// The endings of specs and libraries.
pub const SPEC_ENDINGS: [&str; 2] = ["p3", "ppp"];

/// Whether `path` ends as a spec or a library does.
pub fn has_spec_ending(path: &Path) -> bool {
    path.extension().is_some_and(|ending| SPEC_ENDINGS.iter().any(|known| ending == *known))
}

/// The files below `directories`, in order of name. The folder with the real path `except` is passed
/// over, and so are hidden names, which leaves out editors' swap files and `.git`. Links to folders
/// are followed while they stay inside.
pub fn walk(directories: &[PathBuf], except: Option<&Path>) -> Vec<Found> {
    let roots: Vec<PathBuf> =
        directories.iter().filter_map(|directory| fs::canonicalize(directory).ok()).collect();
    let mut walk = Walk { roots: &roots, except, above: Vec::new(), found: Vec::new() };
    directories.iter().for_each(|directory| walk.folder(directory, ""));
    walk.found.sort_by(|a, b| (&a.name, &a.path).cmp(&(&b.name, &b.path)));
    walk.found.dedup_by(|a, b| a.path == b.path && a.name == b.name);
    walk.found
}

struct Walk<'a> {
    roots: &'a [PathBuf],
    except: Option<&'a Path>,
    /// The real paths of the folders being walked, so that a link cannot lead round in a circle.
    above: Vec<PathBuf>,
    found: Vec<Found>,
}

impl Walk<'_> {
    fn folder(&mut self, path: &Path, prefix: &str) {
        let Ok(real) = fs::canonicalize(path) else { return };
        let inside = self.roots.iter().any(|root| real.starts_with(root))
            && (self.above.is_empty() || self.except != Some(&real));
        if !inside || self.above.len() > DEPTH || self.above.contains(&real) {
            return;
        }
        self.above.push(real);
        for entry in fs::read_dir(path).into_iter().flatten().flatten() {
            let (name, path) = (entry.file_name(), entry.path());
            let Some(name) = name.to_str().filter(|name| !name.starts_with('.')) else { continue };
            if entry
                .file_type()
                .is_ok_and(|kind| kind.is_dir() || kind.is_symlink() && path.is_dir())
            {
                self.folder(&path, &format!("{prefix}{name}/"));
            } else if let Some((stem, _)) = name.rsplit_once('.').filter(|_| has_spec_ending(&path))
            {
                self.found.extend(
                    path.to_str().map(|path| Found {
                        name: format!("{prefix}{stem}"),
                        path: path.to_owned(),
                    }),
                );
            }
        }
        self.above.pop();
    }
}
