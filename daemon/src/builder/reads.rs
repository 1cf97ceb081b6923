//! The files that a build read, and whether they are still as it read them.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use p3_compiler::{SourceError, SourceFile, Sources};
use p3_files::DiskSources;
use p3_tables::Digest;

use crate::lock;

/// Differs once a file is replaced, or written in a later tick of the system's coarse clock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Stamp(Option<[i64; 5]>);

impl Stamp {
    pub fn of(path: &str) -> Self {
        Self(fs::metadata(path).ok().map(|file| {
            [
                file.dev() as i64,
                file.ino() as i64,
                file.size() as i64,
                file.ctime(),
                file.ctime_nsec(),
            ]
        }))
    }
}

/// A file that a build asked for, and what it got.
#[derive(Clone)]
pub(super) struct Read {
    pub name: String,
    /// From before the reading, so that a write during it shows later.
    stamp: Stamp,
    real_path: Option<PathBuf>,
    content: Result<Digest, SourceError>,
}

fn content(outcome: &Result<SourceFile, SourceError>) -> Result<Digest, SourceError> {
    outcome.as_ref().map(|file| Digest::of(&file.bytes)).map_err(Clone::clone)
}

impl Read {
    pub fn real_path(&self) -> Option<&Path> {
        self.real_path.as_deref()
    }

    /// Whether the file has been written or replaced since, by its stamp.
    pub fn is_stale(&self) -> bool {
        Stamp::of(&self.name) != self.stamp
    }

    /// Whether reading the file now gives something else. Unlike a stamp, this cannot miss a write.
    pub fn differs_from(&self, sources: &DiskSources) -> bool {
        content(&sources.read(&self.name)) != self.content
    }

    /// Whether it got what `other` got. A swapped link may lead to the same bytes elsewhere.
    pub fn same_as(&self, other: &Self) -> bool {
        self.name == other.name && self.content == other.content
    }
}

/// What a running build has read so far.
pub(super) type Reads = Arc<Mutex<Vec<Read>>>;

/// Sources that note what is asked of them, and give the same answer each time.
pub(super) struct Recording {
    sources: DiskSources,
    answers: Mutex<HashMap<String, Result<SourceFile, SourceError>>>,
    reads: Reads,
}

impl Recording {
    pub fn new(sources: DiskSources, reads: Reads) -> Self {
        Self { sources, answers: Mutex::default(), reads }
    }
}

impl Sources for Recording {
    fn read(&self, name: &str) -> Result<SourceFile, SourceError> {
        let read = || {
            // With the lock held, the builder finds a file either unread or in the list.
            let mut reads = lock(&self.reads);
            let (stamp, outcome) = (Stamp::of(name), self.sources.read(name));
            let real_path = outcome.as_ref().ok().map(|file| PathBuf::from(&file.identity));
            reads.push(Read {
                name: name.to_owned(),
                stamp,
                real_path,
                content: content(&outcome),
            });
            outcome
        };
        lock(&self.answers).entry(name.to_owned()).or_insert_with(read).clone()
    }
}
