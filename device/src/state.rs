//! What a device keeps across restarts. `docs/formats.md` describes the bytes.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use p3_engine::Parser;
use p3_tables::{ImageError, Release, envelope};
use serde::{Deserialize, Serialize};

use crate::{DeviceError, Storage};

const MAGIC: &[u8; 8] = b"\x89P3DEV\r\n";

/// The newest format of a device's state that this version reads, and the one that it writes.
pub const STATE_FORMAT: u32 = 1;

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

    /// At least the bytes that it adds to a saved state.
    fn room(&self) -> u64 {
        const FRAMING: usize = 64;
        let release = self.release();
        let layers = release.layers().iter().map(|layer| layer.encoded());
        let parts = layers.chain([release.encoded_manifest(), self.spec.as_bytes()]);
        parts.map(|part| (part.len() + FRAMING) as u64).sum()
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
    /// Tells this device from any other. It is saved after the rest, where the versions from before
    /// it do not look.
    #[serde(skip)]
    pub identity: String,
}

impl Default for DeviceState {
    fn default() -> Self {
        let (owner, generation, active, trial, reverted, identity) = Default::default();
        Self { owner, generation, active, trial, reverted, identity }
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
            identity: self.identity,
        })
    }
}

impl DeviceState {
    /// At least the bytes that it takes once `claimant` has committed `next` on trial.
    pub fn room_for(&self, next: &Program, claimant: &str) -> u64 {
        const OTHER_FIELDS: usize = 256;
        // A trial that ends before the commit makes its fallback the active program.
        let fallback = self.trial.iter().flat_map(|trial| &trial.fallback);
        let before = self.active.iter().chain(fallback).map(Program::room).max();
        next.room() + before.unwrap_or(0) + (claimant.len() + OTHER_FIELDS) as u64
    }

    pub fn save(&self, storage: &dyn Storage) -> io::Result<()> {
        let Ok(saved) = self.clone().convert(|program| {
            Ok::<Saved, std::convert::Infallible>((
                program.spec.clone(),
                program.release().to_image(),
            ))
        });
        let file =
            postcard::to_extend(&(saved, &self.identity), envelope::begin(MAGIC, STATE_FORMAT));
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
        let (mut saved, rest) = postcard::take_from_bytes::<DeviceState<Saved>>(body?).ok()?;
        if !rest.is_empty() {
            saved.identity = postcard::from_bytes(rest).ok()?;
        }
        match saved.convert(program) {
            Err(newer @ ImageError::Version(_)) => Some(Err(newer.into())),
            other => other.ok().map(Ok),
        }
    }
}
