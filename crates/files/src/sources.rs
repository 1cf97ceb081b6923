//! Specs and libraries on disk.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use p3_compiler::{SourceError, SourceFile, Sources, limits};
use rustix::fs::{Mode, OFlags};

/// Reads source files by their paths.
#[derive(Clone, Debug, Default)]
pub struct DiskSources {
    /// With their links resolved. `None` allows any file.
    within: Option<Vec<PathBuf>>,
}

impl DiskSources {
    /// May read any file.
    pub fn anywhere() -> Self {
        Self::default()
    }

    /// May read only files that, with all links followed, lie below one of `directories`.
    pub fn within(directories: &[PathBuf]) -> Self {
        Self {
            within: Some(
                directories.iter().filter_map(|path| fs::canonicalize(path).ok()).collect(),
            ),
        }
    }

    fn allows(&self, real: &Path) -> bool {
        self.within.as_ref().is_none_or(|roots| roots.iter().any(|root| real.starts_with(root)))
    }
}

impl Sources for DiskSources {
    fn read(&self, name: &str) -> Result<SourceFile, SourceError> {
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::NotFound => SourceError::NotFound,
            _ => SourceError::Unreadable(error.to_string()),
        };
        let real = fs::canonicalize(name).map_err(|error| {
            // Whether a file exists out there is nobody's business either.
            let folder = Path::new(".")
                .join(name)
                .ancestors()
                .find_map(|folder| fs::canonicalize(folder).ok());
            if folder.is_some_and(|folder| !self.allows(&folder)) {
                SourceError::Outside
            } else {
                failed(error)
            }
        })?;
        if !self.allows(&real) {
            return Err(SourceError::Outside);
        }
        // Opening a pipe must not wait for a writer, nor may a link have taken the file's place.
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = File::from(
            rustix::fs::open(&real, flags, Mode::empty()).map_err(|e| failed(e.into()))?,
        );
        let metadata = file.metadata().map_err(failed)?;
        if !metadata.is_file() {
            return Err(SourceError::Unreadable("it is not a regular file".to_owned()));
        }
        let limit = u64::from(limits::FILE.0);
        if metadata.len() > limit {
            return Err(SourceError::TooLarge);
        }
        let mut bytes = Vec::with_capacity(metadata.len() as usize + 1);
        file.take(limit + 1).read_to_end(&mut bytes).map_err(failed)?;
        let mut source = SourceFile::new(name, bytes);
        source.identity = real.to_string_lossy().into_owned();
        Ok(source)
    }
}
