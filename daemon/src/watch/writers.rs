//! Which files are still being written. Half a spec can be a valid spec, so a pause in the writing
//! proves nothing; the file's closing does.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// A new name may be a link, which nobody will close.
const AFTER_CREATION: Duration = Duration::from_millis(20);
/// A write may have had no open file behind it, as `truncate` has not. The writer may also be one
/// that this process cannot see, so it is given a good while.
const AFTER_WRITE: Duration = Duration::from_secs(5);
const BETWEEN_LOOKS: Duration = Duration::from_millis(500);

/// Files that were written and not yet closed, each with when to look for its writer.
#[derive(Default)]
pub struct Writers(HashMap<PathBuf, Writing>);

struct Writing {
    look_at: Instant,
    written: bool,
}

impl Writers {
    pub fn created(&mut self, path: &Path) {
        if !path.is_symlink() {
            self.0
                .entry(path.to_owned())
                .or_insert(Writing { look_at: Instant::now() + AFTER_CREATION, written: false });
        }
    }

    pub fn written(&mut self, path: &Path) {
        self.0.insert(
            path.to_owned(),
            Writing { look_at: Instant::now() + AFTER_WRITE, written: true },
        );
    }

    pub fn closed(&mut self, path: &Path) {
        self.0.remove(path);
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
    /// `eagerly`, one that was only created is due now.
    pub fn look(&mut self, eagerly: bool) {
        let now = Instant::now();
        let due = |writing: &Writing| writing.look_at <= now || eagerly && !writing.written;
        if !self.0.values().any(due) {
            return;
        }
        let open = open_for_writing();
        self.0.retain(|path, writing| !due(writing) || open.contains(path));
        self.0
            .values_mut()
            .for_each(|writing| writing.look_at = writing.look_at.max(now + BETWEEN_LOOKS));
    }

    /// Starts afresh from the processes' open files, when events cannot be relied on.
    pub fn survey(&mut self, wanted: impl Fn(&Path) -> bool) {
        let look_at = Instant::now() + BETWEEN_LOOKS;
        self.0 = open_for_writing()
            .into_iter()
            .filter(|path| wanted(path))
            .map(|path| (path, Writing { look_at, written: true }))
            .collect();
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
