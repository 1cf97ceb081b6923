//! The one way to a core, and its two forms.

mod mapped;
mod model;

use std::convert::Infallible;
use std::path::PathBuf;
use std::str::FromStr;
use std::{fmt, io};

use p3_tables::Bytes;

/// A core's 4 KiB of 32-bit registers. Accesses happen in order, a word at a time.
pub trait Registers: Send {
    /// Reads the words from the offset `at` on.
    fn read(&mut self, at: Bytes, words: &mut [u32]) -> io::Result<()>;
    /// Writes the words from `at` on. They need not arrive until the next read.
    fn write(&mut self, at: Bytes, words: &[u32]) -> io::Result<()>;
}

/// Where a core is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CoreAddress {
    /// `PATH` or `PATH@0xOFFSET`: in a file to map, such as a UIO device or a PCI resource.
    Mapped(PathBuf, u64),
    /// `unix:PATH`: the socket of the Verilator model.
    Model(PathBuf),
}

impl CoreAddress {
    /// Opens the registers. A mapped page is locked against other drivers.
    pub fn open(&self) -> io::Result<Box<dyn Registers>> {
        Ok(match self {
            Self::Mapped(path, offset) => Box::new(mapped::Mapped::open(path, *offset)?),
            Self::Model(path) => Box::new(model::Model::connect(path)?),
        })
    }
}

impl FromStr for CoreAddress {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        if let Some(path) = text.strip_prefix("unix:") {
            return Ok(Self::Model(path.into()));
        }
        let placed = text.rsplit_once("@0x");
        let placed =
            placed.and_then(|(path, hex)| Some((path, u64::from_str_radix(hex, 16).ok()?)));
        let (path, offset) = placed.unwrap_or((text, 0));
        Ok(Self::Mapped(path.into(), offset))
    }
}

impl fmt::Display for CoreAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = |path: &PathBuf| path.to_string_lossy().escape_debug().to_string();
        match self {
            Self::Mapped(path, 0) => write!(f, "{}", shown(path)),
            Self::Mapped(path, offset) => write!(f, "{}@{offset:#x}", shown(path)),
            Self::Model(path) => write!(f, "unix:{}", shown(path)),
        }
    }
}
