//! The map through which an XDP program sends packets on: to other CPUs, or to the user's program.

use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use super::sys::{self, Map, MapKind};
use crate::{KernelError, Layout, Onward};

/// The packets that may wait for one CPU.
const QUEUE: u32 = 2048;

#[derive(Debug)]
pub(super) struct OnwardMap {
    pub map: Map,
    /// The user's program, and where it is pinned.
    program: Option<(OwnedFd, PathBuf)>,
}

impl OnwardMap {
    pub fn new(onward: &Onward) -> Result<Option<Self>, KernelError> {
        match onward {
            Onward::Pass => Ok(None),
            Onward::Spread(cpus) => Self::of_cpus(cpus).map(Some),
            Onward::Program(path) => Self::of_program(path).map(Some),
        }
    }

    fn of_cpus(cpus: &[u32]) -> Result<Self, KernelError> {
        let possible = sys::possible_cpus().map_err(KernelError::of("count the CPUs"))? as u32;
        let map = Map::new(MapKind::Cpus, "p3_cpus", 4, possible)
            .map_err(KernelError::of("make a map"))?;
        for &cpu in cpus {
            let is_offline = std::fs::read(format!("/sys/devices/system/cpu/cpu{cpu}/online"))
                .is_ok_and(|online| online.starts_with(b"0"));
            if cpu >= possible || is_offline {
                return Err(KernelError::NoCpu(cpu));
            }
            map.set(cpu, &QUEUE.to_ne_bytes())
                .map_err(KernelError::of(format!("use CPU {cpu}")))?;
        }
        Ok(Self { map, program: None })
    }

    fn of_program(path: &Path) -> Result<Self, KernelError> {
        let failed = || KernelError::of(format!("use the program {path:?}"));
        let program = sys::open_pinned(path).map_err(failed())?;
        let map =
            Map::new(MapKind::Programs, "p3_then", 4, 1).map_err(KernelError::of("make a map"))?;
        map.set(0, &program.as_raw_fd().to_ne_bytes()).map_err(failed())?;
        Ok(Self { map, program: Some((program, path.to_owned())) })
    }

    pub fn has_program(&self) -> bool {
        self.program.is_some()
    }

    /// The map from which the user's program reads results, if there is such a program. The map's name
    /// stands for the layout that the program was built for, so it is found only if that is `layout`.
    pub fn results(&self, layout: &Layout) -> Result<Option<Map>, KernelError> {
        let Some((program, path)) = &self.program else { return Ok(None) };
        let find = || {
            let pinned = sys::open_pinned(&path.with_file_name(layout.name())).ok()?;
            let [_, id, _, _, entries] = sys::describe(&pinned).ok()?;
            let map = Map::of(pinned, MapKind::ArrayForEachCpu, layout.size().get()).ok()?;
            (entries == 2 && sys::uses_map(program, id).ok()?).then_some(map)
        };
        let other = || KernelError::OtherLayout { program: path.clone(), layout: layout.name() };
        find().map(Some).ok_or_else(other)
    }
}
