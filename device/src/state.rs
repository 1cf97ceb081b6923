//! What a device keeps across restarts. `docs/formats.md` describes the bytes.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use p3_engine::Parser;
use p3_tables::{ImageError, Release, envelope};
use serde::{Deserialize, Serialize};

use crate::DeviceError;

const MAGIC: &[u8; 8] = b"\x89P3DEV\r\n";

/// The newest format of a device's state that this version reads, and the one that it writes.
pub const STATE_FORMAT: u32 = 1;

/// Holds a device's state as one value.
pub trait Storage: Send + Sync {
    /// What was last saved, if anything.
    fn load(&self) -> io::Result<Option<Vec<u8>>>;
    /// Replaces it, durably. After a crash, either the old value or the new one is there.
    fn save(&self, state: &[u8]) -> io::Result<()>;
    /// Moves a value that makes no sense out of the way.
    fn set_aside(&self) -> io::Result<()>;
}

/// A file in a directory, which it holds locked.
#[derive(Debug)]
pub struct FileStorage {
    directory: File,
    path: PathBuf,
}

impl FileStorage {
    /// Locks `directory`, making it if need be.
    pub fn open(directory: &Path) -> Result<Self, DeviceError> {
        let opened = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(directory)
            .and_then(|()| File::open(directory));
        let opened = opened
            .map_err(|error| io::Error::new(error.kind(), format!("{directory:?}: {error}")))?;
        match opened.try_lock() {
            Ok(()) => Ok(Self { directory: opened, path: directory.join("device.state") }),
            Err(fs::TryLockError::WouldBlock) => Err(DeviceError::Locked(directory.to_owned())),
            Err(fs::TryLockError::Error(error)) => Err(error.into()),
        }
    }
}

impl Storage for FileStorage {
    fn load(&self) -> io::Result<Option<Vec<u8>>> {
        match fs::read(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some),
        }
    }

    fn save(&self, state: &[u8]) -> io::Result<()> {
        let draft = self.path.with_extension("new");
        let mut file = File::create(&draft)?;
        file.write_all(state)?;
        file.sync_data()?;
        fs::rename(&draft, &self.path)?;
        self.directory.sync_all()
    }

    fn set_aside(&self) -> io::Result<()> {
        fs::rename(&self.path, self.path.with_extension("damaged"))
    }
}

/// A release that is ready to run.
#[derive(Clone, Debug)]
pub struct Program {
    pub(crate) spec: String,
    pub(crate) parser: Arc<Parser>,
}

impl Program {
    /// Its tables and names.
    pub fn release(&self) -> &Arc<Release> {
        self.parser.release()
    }
}

/// A commit that waits to be confirmed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Trial<P> {
    pub deadline: SystemTime,
    /// How long the trial was to last. It bounds the wait after a restart, if the clock was set back.
    pub length: Duration,
    /// What to go back to at the deadline.
    pub fallback: Option<P>,
}

/// What a device must remember. `P` is a [`Program`] in memory, and a [`Saved`] on disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DeviceState<P = Program> {
    pub owner: String,
    pub generation: u64,
    pub active: Option<P>,
    pub trial: Option<Trial<P>>,
    /// Whether the last commit's trial ran out.
    pub reverted: bool,
}

impl Default for DeviceState {
    fn default() -> Self {
        Self { owner: String::new(), generation: 0, active: None, trial: None, reverted: false }
    }
}

/// A program on disk: its spec's name and its image.
type Saved = (String, Vec<u8>);

impl<P> DeviceState<P> {
    fn convert<Q, E>(self, each: impl Fn(P) -> Result<Q, E>) -> Result<DeviceState<Q>, E> {
        let trial = |Trial { deadline, length, fallback }: Trial<P>| {
            Ok(Trial { deadline, length, fallback: fallback.map(&each).transpose()? })
        };
        let (active, trial) =
            (self.active.map(&each).transpose()?, self.trial.map(trial).transpose()?);
        Ok(DeviceState {
            owner: self.owner,
            generation: self.generation,
            active,
            trial,
            reverted: self.reverted,
        })
    }
}

impl DeviceState {
    pub fn save(&self, storage: &dyn Storage) -> io::Result<()> {
        let Ok(saved) = self.clone().convert(|program| {
            Ok::<Saved, std::convert::Infallible>((
                program.spec.clone(),
                program.release().to_image(),
            ))
        });
        let file = postcard::to_extend(&saved, envelope::begin(MAGIC, STATE_FORMAT));
        storage.save(&envelope::seal(file.map_err(io::Error::other)?))
    }

    /// A damaged state is set aside and the device starts empty, for the daemon to mend.
    pub fn load(storage: &dyn Storage) -> Result<Self, DeviceError> {
        let Some(bytes) = storage.load()? else { return Ok(Self::default()) };
        let Some(state) = Self::decode(&bytes).transpose()? else {
            tracing::error!(
                "the device's state is damaged; it is set aside, and the device starts empty"
            );
            storage.set_aside()?;
            return Ok(Self::default());
        };
        Ok(state)
    }

    /// `None` if the bytes are damaged.
    fn decode(bytes: &[u8]) -> Option<Result<Self, DeviceError>> {
        let (format, body) = envelope::open(MAGIC, bytes)?;
        if format > STATE_FORMAT {
            return Some(Err(DeviceError::Newer(format)));
        }
        let program = |(spec, image): Saved| {
            Ok(Program { spec, parser: Parser::new(Release::from_image(&image)?.into()).into() })
        };
        match postcard::from_bytes::<DeviceState<Saved>>(body?).ok()?.convert(program) {
            Err(newer @ ImageError::Version(_)) => Some(Err(newer.into())),
            other => other.ok().map(Ok),
        }
    }
}
