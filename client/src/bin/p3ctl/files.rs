//! Writes files so that a failure leaves what was there, and refuses those that must not be lost.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::failure::{Done, Failure};

/// Who may read a new file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Readers {
    /// Whoever the umask allows, or could read the file that it replaces.
    Usual,
    Owner,
}

/// A file that takes the place of another when it is whole. A pipe or a device is just written to.
pub struct Draft<'a> {
    path: &'a Path,
    /// Where it lies until then.
    aside: Option<PathBuf>,
    file: File,
}

impl<'a> Draft<'a> {
    pub fn new(path: &'a Path, readers: Readers) -> Result<Self, Failure> {
        let is_special = fs::symlink_metadata(path).is_ok_and(|found| !found.is_file());
        let aside =
            (!is_special).then(|| path.with_added_extension(format!("{}.new", std::process::id())));
        let open = || {
            let mut options = File::options();
            options.write(true).mode(if readers == Readers::Owner { 0o600 } else { 0o666 });
            let file = match &aside {
                Some(aside) => options.create_new(true).open(aside)?,
                None => options.create(true).truncate(true).open(path)?,
            };
            match (readers, fs::metadata(path)) {
                (Readers::Usual, Ok(old)) if !is_special => file.set_permissions(old.permissions()),
                (Readers::Owner, Ok(old)) if old.is_file() => {
                    file.set_permissions(Permissions::from_mode(0o600))
                }
                _ => Ok(()),
            }
            .map(|()| file)
        };
        let file = open().map_err(|error: io::Error| Failure::file(path, error))?;
        Ok(Self { path, aside, file })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Done {
        self.file.write_all(bytes).map_err(|error| Failure::file(self.path, error))
    }

    /// Puts it in place, durably.
    pub fn finish(self) -> Done {
        let Some(aside) = &self.aside else { return Ok(()) };
        let moved = self.file.sync_all().and_then(|()| fs::rename(aside, self.path));
        moved.map_err(|error| Failure::file(self.path, error))?;
        // A folder that may be written and not read cannot be flushed.
        let _ = File::open(Path::new(".").join(self.path).with_file_name(""))
            .and_then(|folder| folder.sync_all());
        Ok(())
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        let _ = self.aside.as_ref().map(fs::remove_file);
    }
}

/// Writes a file whole, with the permissions that it had.
pub fn write_file(path: &Path, bytes: &[u8]) -> Done {
    let mut draft = Draft::new(path, Readers::Usual)?;
    draft.write(bytes).and_then(|()| draft.finish())
}

/// Writes `files` below `directory`, which is made if need be, unless any of them is there already.
pub fn write_new(
    directory: &Path,
    files: &[(&str, impl AsRef<[u8]>)],
) -> Result<Vec<PathBuf>, Failure> {
    let paths: Vec<_> = files.iter().map(|(name, _)| directory.join(name)).collect();
    if let Some(taken) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
        return Err(Failure::file(taken, "it is there already, so nothing was written"));
    }
    fs::create_dir_all(directory).map_err(|error| Failure::file(directory, error))?;
    for (path, (_, bytes)) in paths.iter().zip(files) {
        File::create_new(path)
            .and_then(|mut file| file.write_all(bytes.as_ref()))
            .map_err(|error| Failure::file(path, error))?;
    }
    Ok(paths)
}

/// Refuses to let `path` be written if it is one of the files that the command has read, or part of
/// the state of a daemon or a device.
pub fn spare(path: &Path, inputs: impl IntoIterator<Item = impl AsRef<Path>>) -> Done {
    if is_state(path) {
        return Err(Failure::file(
            path,
            "it is the state of a p3d or p3dev, and is not overwritten",
        ));
    }
    let identity = |path: &Path| {
        let found = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
        Some((found.dev(), found.ino()))
    };
    let Some(own) = identity(path) else { return Ok(()) };
    match inputs.into_iter().any(|input| identity(input.as_ref()) == Some(own)) {
        true => Err(Failure::file(path, "it is a source of this command, and is not overwritten")),
        false => Ok(()),
    }
}

/// A state file is known by its name and by the one that always lies beside it, whatever links lead
/// there.
fn is_state(path: &Path) -> bool {
    let Ok(real) = fs::canonicalize(path) else { return false };
    let beside = match real.file_name().and_then(|name| name.to_str()) {
        Some("ledger.redb") => "format",
        Some("format") => "ledger.redb",
        Some("device.state" | "device.spare") => "device.state",
        _ => return false,
    };
    real.with_file_name(beside).exists()
}
