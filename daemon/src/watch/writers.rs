//! Which files are still being written. Half a spec can be a valid spec, so a pause in the writing
//! proves nothing; the file's closing does.
//!
//! Events say when a file is written and closed, but not by whom, and may not come at all. So the
//! kernel is asked as well, by a [`lease`]. Where it will not say, `/proc` shows the writers that
//! this process may inspect, and any other is given a while.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::lease;

/// A new name may be a link, which nobody will close.
const AFTER_CREATION: Duration = Duration::from_millis(20);
/// A write may have had no open file behind it, as `truncate` has not. The writer may also be one
/// that this process cannot see, so it is given a good while.
const AFTER_WRITE: Duration = Duration::from_secs(5);
/// The kernel tells of a closing just before it takes effect, so a second look comes soon.
const SOON: Duration = Duration::from_millis(5);
const BETWEEN_LOOKS: Duration = Duration::from_millis(500);

/// Files that may be open for writing.
#[derive(Default)]
pub struct Writers(HashMap<PathBuf, Writing>);

struct Writing {
    /// When to look for its writer.
    look_at: Instant,
    sign: Sign,
}

/// The reason to think that a file is being written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sign {
    /// An event told of a write, and none of a closing.
    Written,
    /// Its times or mode were set after that. So the next closing may be that of `touch`.
    WrittenAndTouched,
    /// Anything less. A caller who asks for a build need not wait for the look.
    Suspected,
}

impl Writers {
    fn hold(&mut self, path: &Path, sign: Sign, time: Duration) {
        self.0.insert(path.to_owned(), Writing { look_at: Instant::now() + time, sign });
    }

    pub fn created(&mut self, path: &Path) {
        if !path.is_symlink() && !self.contains(path) {
            self.hold(path, Sign::Suspected, AFTER_CREATION);
        }
    }

    pub fn written(&mut self, path: &Path) {
        self.hold(path, Sign::Written, AFTER_WRITE);
    }

    pub fn touched(&mut self, path: &Path) {
        self.0.get_mut(path).into_iter().for_each(|known| known.sign = Sign::WrittenAndTouched);
    }

    pub fn closed(&mut self, path: &Path) {
        if self.0.remove(path).is_some_and(|known| known.sign == Sign::WrittenAndTouched) {
            self.suspect(path);
        }
    }

    /// Another file has taken the name, or none has it.
    pub fn replaced(&mut self, path: &Path) {
        self.0.remove(path);
    }

    /// The file has changed, and no event says that its writer has finished.
    pub fn suspect(&mut self, path: &Path) {
        if !self.contains(path) && self.ask_kernel(path).is_none() {
            let age = fs::metadata(path).and_then(|file| file.modified()).map(|at| at.elapsed());
            let left = age.map(|age| AFTER_WRITE.saturating_sub(age.unwrap_or_default()));
            self.hold(path, Sign::Suspected, left.unwrap_or_default());
        }
    }

    /// Holds the file if the kernel says that it is open for writing, and gives that answer.
    pub fn ask_kernel(&mut self, path: &Path) -> Option<bool> {
        let is_open = lease::is_open_for_writing(path);
        if is_open == Some(true) && !self.contains(path) {
            self.hold(path, Sign::Suspected, SOON);
        }
        is_open
    }

    pub fn contains(&self, path: &Path) -> bool {
        self.0.contains_key(path)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn next_look(&self) -> Option<Instant> {
        self.0.values().map(|writing| writing.look_at).min()
    }

    /// Lets go of each file that is due a look and that no process is seen to have open. With
    /// `eagerly`, one that is only suspected is due now.
    pub fn look(&mut self, eagerly: bool) {
        let (now, seen_open) = (Instant::now(), std::cell::LazyCell::new(open_for_writing));
        self.0.retain(|path, writing| {
            if writing.look_at > now && !(eagerly && writing.sign == Sign::Suspected) {
                return true;
            }
            writing.look_at = writing.look_at.max(now + BETWEEN_LOOKS);
            lease::is_open_for_writing(path).unwrap_or_else(|| seen_open.contains(path))
        });
    }

    /// Starts afresh from the processes' open files, when events cannot be relied on.
    pub fn survey(&mut self, wanted: impl Fn(&Path) -> bool) {
        self.0.clear();
        for path in open_for_writing().iter().filter(|path| wanted(path)) {
            self.hold(path, Sign::Written, BETWEEN_LOOKS);
        }
    }
}

/// The files that the processes which this one may inspect have open for writing.
fn open_for_writing() -> HashSet<PathBuf> {
    let entries = |folder: PathBuf| {
        fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
    };
    let is_process = |path: &PathBuf| {
        path.file_name().is_some_and(|name| name.as_encoded_bytes()[0].is_ascii_digit())
    };
    (entries("/proc".into()).filter(is_process))
        .flat_map(|process| entries(process.join("fd")))
        // A descriptor's link has the owner's write bit if it is open for writing.
        .filter(|link| {
            fs::symlink_metadata(link).is_ok_and(|found| found.permissions().mode() & 0o200 != 0)
        })
        .filter_map(|link| fs::read_link(link).ok())
        .collect()
}
