//! Which of the files in the watched directories are specs, and which are libraries.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::Path;

use p3_compiler::{SourceError, Sources};
use p3_files::{DiskSources, Found};
use p3_p4::{flags_path, is_p4, is_spec};

use super::reads::{Read, Stamp};
use super::watched::Watched;
use crate::watch::Changes;

#[derive(Default)]
pub(super) struct Discovery {
    /// Files found to be libraries, as they were then, so that they need not be read again.
    libraries: HashMap<String, Stamp>,
}

impl Discovery {
    /// The paths of each spec among `files`, by its name. A file that was a spec and has been
    /// emptied or mangled stays one, so that its errors are shown, unless another now imports it.
    /// It was one if it is in `known`, or if `is_in_use` says that devices run it.
    pub fn specs(
        &mut self,
        files: Vec<Found>,
        (sources, changes): (&DiskSources, &Changes),
        known: &BTreeMap<String, Watched>,
        is_in_use: impl Fn(&str) -> bool,
    ) -> BTreeMap<String, Vec<String>> {
        let imports = known.values().flat_map(|watched| watched.reads.iter().skip(1));
        let imported: HashSet<&Path> = imports.filter_map(Read::real_path).collect();
        let written: HashSet<_> = changes.files.iter().map(|file| file.file_name()).collect();
        let libraries = std::mem::take(&mut self.libraries);
        let mut specs: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for Found { name, path } in files {
            let known = known.get(&name).filter(|watched| watched.paths.contains(&path));
            let stamp = Stamp::of(&path);
            let has_flags = is_p4(&path) && Path::new(&flags_path(&path)).exists();
            let is_known_library = libraries.get(&path) == Some(&stamp)
                && !has_flags
                && !changes.everything
                && !written.contains(&Path::new(&path).file_name());
            let reads_as_spec = || match sources.read(&path) {
                Ok(file) if is_spec(&file, sources) => true,
                Ok(file) if imported.contains(Path::new(&file.identity)) => false,
                Ok(_) => known.is_some() || is_in_use(&name),
                Err(error) => error != SourceError::NotFound,
            };
            let builds = known.and_then(|watched| watched.report.as_ref()).is_some_and(|it| it.ok);
            if builds || !is_known_library && reads_as_spec() {
                specs.entry(name).or_default().push(path);
            } else {
                self.libraries.insert(path, stamp);
            }
        }
        specs
    }
}
