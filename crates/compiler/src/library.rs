//! The protocol library that is built in, which `import library "ip.p3";` reads.

use crate::{SourceError, SourceFile};

/// What stands before a built-in file's name in diagnostics.
pub const FOLDER: &str = "<library>/";

macro_rules! files {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("../library/", $name)))),*] };
}

/// The name and the text of each file.
pub const FILES: &[(&str, &str)] = files! {
    "applications.p3" "capture.p3" "gre.p3" "gtp.p3" "ip.p3" "l2.p3" "layers.p3" "link.p3" "ppp.p3"
    "tags.p3" "tcp_options.p3" "transport.p3" "tunnels.p3"
};

/// The file that diagnostics call `name`.
pub fn read(name: &str) -> Result<SourceFile, SourceError> {
    let found = FILES.iter().find(|(own, _)| name.strip_prefix(FOLDER) == Some(own));
    found.map(|(_, text)| SourceFile::new(name, *text)).ok_or_else(|| {
        let names: Vec<&str> = FILES.iter().map(|(name, _)| *name).collect();
        SourceError::Unreadable(format!("the library has only {}", names.join(", ")))
    })
}
