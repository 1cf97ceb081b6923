//! Whether git is at work in the tree that a file lies in. A rebase writes each commit's files in
//! turn, and every one of those states may be a valid spec that nobody meant to run.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

/// What git keeps in its directory while it changes the files, or has stopped half way.
const MARKS: [&str; 8] = [
    "index.lock",
    "rebase-merge",
    "rebase-apply",
    "sequencer",
    "MERGE_HEAD",
    "CHERRY_PICK_HEAD",
    "REVERT_HEAD",
    "BISECT_LOG",
];

/// The mark that shows git to be at work on any of `files`, if there is one.
pub fn at_work<'a>(files: impl Iterator<Item = &'a Path>) -> Option<PathBuf> {
    let folders: HashSet<&Path> = files.flat_map(|file| file.ancestors().skip(1)).collect();
    let marks = |git: PathBuf| MARKS.map(|mark| git.join(mark));
    folders.into_iter().filter_map(git_directory).flat_map(marks).filter(|mark| mark.exists()).min()
}

/// In a linked work tree or a submodule, `.git` is a file that names the directory.
fn git_directory(folder: &Path) -> Option<PathBuf> {
    let git = folder.join(".git");
    match fs::metadata(&git).ok()? {
        found if found.is_dir() => Some(git),
        found if found.is_file() && found.len() < 8192 => {
            Some(folder.join(fs::read_to_string(git).ok()?.strip_prefix("gitdir:")?.trim()))
        }
        _ => None,
    }
}
