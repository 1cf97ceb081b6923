//! A release as one file. `docs/formats.md` describes the bytes.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::{InvalidTables, Layer, Release, Unlinked, envelope};

const MAGIC: &[u8; 8] = b"\x89P3IMG\r\n";

/// The newest format of images and manifests that this version reads. Format 2 adds secrets, format 3
/// the [additions](crate::extension), and format 4 P4's names. A release is written in the oldest that
/// can hold it.
pub const IMAGE_VERSION: u32 = 4;

/// Why bytes are not an image, a layer or a manifest.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ImageError {
    /// It does not start as an image does.
    #[error("not a P3 image")]
    NotAnImage,
    /// Another version of the product wrote it.
    #[error(
        "the tables are in format {0}, and this version reads up to format {IMAGE_VERSION}; upgrade it"
    )]
    Version(u32),
    /// It was cut off or altered.
    #[error("the image is cut off or damaged: its checksum does not match")]
    Checksum,
    /// The named part makes no sense.
    #[error("a {0} cannot be decoded")]
    Undecodable(&'static str),
    /// It decodes, but breaks a rule.
    #[error(transparent)]
    Invalid(#[from] InvalidTables),
}

/// Whether `bytes` claim to be an image, rather than source text.
pub fn is_image(bytes: &[u8]) -> bool {
    bytes.starts_with(MAGIC)
}

impl Release {
    /// The release as a versioned, checksummed file.
    pub fn to_image(&self) -> Vec<u8> {
        let mut image = envelope::begin(MAGIC, self.version());
        let mut seen = HashSet::new();
        let layers = self.layers().iter().filter(|layer| seen.insert(layer.digest()));
        for part in [self.encoded_manifest()].into_iter().chain(layers.map(|l| l.encoded())) {
            envelope::put_part(&mut image, part);
        }
        envelope::seal(image)
    }

    /// Reads and checks an image.
    pub fn from_image(image: &[u8]) -> Result<Self, ImageError> {
        if !is_image(image) {
            return Err(ImageError::NotAnImage);
        }
        let mut body = match envelope::open(MAGIC, image) {
            Some((1..=IMAGE_VERSION, Some(body))) => body,
            Some((1..=IMAGE_VERSION, None)) | None => return Err(ImageError::Checksum),
            Some((other, _)) => return Err(ImageError::Version(other)),
        };
        let unlinked = Unlinked::decode(take_part(&mut body)?)?;
        let mut found = HashMap::new();
        while !body.is_empty() {
            let layer = Layer::decode(take_part(&mut body)?.to_vec())?;
            found.insert(layer.digest(), Arc::new(layer));
        }
        let named = unlinked.manifest().layers.iter();
        let layers = named.filter_map(|(_, digest)| found.get(digest).cloned()).collect();
        Ok(unlinked.link(layers)?)
    }
}

fn take_part<'a>(body: &mut &'a [u8]) -> Result<&'a [u8], ImageError> {
    envelope::take_part(body).ok_or(ImageError::Undecodable("part of the image"))
}
