//! Keeps a program attached, also while no process is there to hold it.
//!
//! A program is attached by a *link*, which can take another program between two packets. The link is
//! pinned in a BPF file system, so it outlasts a crash, and the next process takes it up again. The
//! kernel makes no link where another owner has a program, so ours never replaces one.
//!
//! A pin's name is `PLACE-OWNER`, such as `xdp-4026531840-eth0-1c0f5e2a`: the hook, the network
//! namespace, the interface, and a hash of the device's state directory.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use p3_tables::Digest;
use rustix::net::{AddressFamily, SocketType, netdevice};

use super::loaded::{Loaded, Loader};
use super::sys;
use crate::KernelError;

const BPF_FILE_SYSTEM: u32 = 0xcafe_4a11;
const NAMESPACE: &str = "/proc/thread-self/ns/net";

/// What a program is attached to, in this process's network namespace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Place {
    /// The whole namespace.
    FlowDissector,
    /// The interface of this name.
    Xdp(String),
}

/// A place, and the folder that its link is pinned in.
#[derive(Clone, Debug)]
pub struct Site {
    pub place: Place,
    pub pins: PathBuf,
}

impl Site {
    /// What the names of this place's pins start with.
    fn prefix(&self) -> Result<String, KernelError> {
        let namespace =
            fs::metadata(NAMESPACE).map_err(KernelError::of("find the namespace"))?.ino();
        Ok(match &self.place {
            Place::FlowDissector => format!("flow-{namespace}-"),
            // A pin's name cannot have a dot, and an interface's cannot have a colon.
            Place::Xdp(name) => format!("xdp-{namespace}-{}-", name.replace(['.', '/'], ":")),
        })
    }

    /// Detaches whichever device's program is here, and says whether there was one.
    pub fn detach(&self) -> Result<bool, KernelError> {
        let failed = || KernelError::of(format!("remove the pins in {:?}", self.pins));
        let entries = match fs::read_dir(&self.pins) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
            entries => entries.map_err(failed())?,
        };
        let (prefix, mut found) = (self.prefix()?, false);
        for entry in entries.flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let Some(owner) = name.strip_prefix(&prefix).filter(|rest| !rest.contains('-')) else {
                continue;
            };
            if !owner.contains('_') {
                sys::open_pinned(&entry.path())
                    .and_then(|link| sys::unlink(&link))
                    .map_err(failed())?;
                found = true;
            }
            fs::remove_file(entry.path()).map_err(failed())?;
        }
        Ok(found)
    }

    fn make_folder(&self) -> Result<(), KernelError> {
        let nearest = self.pins.ancestors().find_map(|folder| rustix::fs::statfs(folder).ok());
        if nearest.is_none_or(|found| found.f_type as u32 != BPF_FILE_SYSTEM) {
            return Err(KernelError::NoPins(self.pins.clone()));
        }
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.pins);
        made.map_err(KernelError::of(format!("make {:?}", self.pins)))
    }

    /// The number by which a link knows this place now: an interface's index, or a namespace's inode.
    fn number(&self) -> Result<u32, KernelError> {
        let Place::Xdp(name) = &self.place else {
            return Ok(
                fs::metadata(NAMESPACE).map_err(KernelError::of("find the namespace"))?.ino()
                    as u32,
            );
        };
        let socket = rustix::net::socket(AddressFamily::UNIX, SocketType::DGRAM, None);
        let index = socket.and_then(|socket| netdevice::name_to_index(socket, name));
        // Loopback has the index 1, by which a program knows a probe.
        index.ok().filter(|index| *index > 1).ok_or_else(|| KernelError::NoInterface(name.clone()))
    }

    fn refusal(&self, error: io::Error) -> KernelError {
        match (&self.place, error.raw_os_error()) {
            (Place::Xdp(name), Some(libc::EBUSY | libc::EEXIST)) => {
                KernelError::Taken(name.clone())
            }
            (Place::Xdp(name), Some(libc::ERANGE | libc::EINVAL | libc::EOPNOTSUPP)) => {
                KernelError::Mtu(name.clone())
            }
            (Place::FlowDissector, Some(libc::EEXIST | libc::E2BIG)) => {
                KernelError::Taken("the flow dissector".to_owned())
            }
            _ => KernelError::of("attach the program")(error),
        }
    }
}

/// One device's link. Dropping it leaves the program attached.
#[derive(Debug)]
pub struct Attachment {
    site: Site,
    pin: PathBuf,
    link: Option<OwnedFd>,
    is_onward_pinned: bool,
}

impl Attachment {
    /// Takes up the link that the device with this `state` directory left, if it is still attached.
    pub fn open(site: Site, state: &Path) -> Result<Self, KernelError> {
        site.make_folder()?;
        let owner = Digest::of(state.as_os_str().as_encoded_bytes());
        let pin = site.pins.join(format!("{}{owner:.8}", site.prefix()?));
        let link = match sys::open_pinned(&pin) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            opened => Some(opened.map_err(KernelError::of(format!("open {pin:?}")))?),
        };
        Ok(Self { site, pin, link, is_onward_pinned: false })
    }

    /// The kernel's id of the program that packets meet here through our link, if any.
    fn attached(&self) -> Option<u32> {
        let [_, _, program, _, place] = sys::describe(self.link.as_ref()?).ok()?;
        (self.site.number().ok()? == place).then_some(program)
    }

    /// Whether some program is attached through our link, perhaps by an earlier process.
    pub fn is_attached(&self) -> bool {
        self.attached().is_some()
    }

    /// Makes sure that packets meet `loaded`, or with `None` a program that does nothing, and says
    /// whether that took a change. It makes a new link if the interface is another by now.
    pub fn run(&mut self, loader: &Loader, loaded: Option<&Loaded>) -> Result<bool, KernelError> {
        let program = loaded.map_or(&loader.idle, |loaded| &loaded.program);
        let [_, id] = sys::describe(program).map_err(KernelError::of("ask about the program"))?;
        let attached = self.attached();
        if attached == Some(id) {
            return Ok(false);
        }
        let pinning = || KernelError::of(format!("pin the program in {:?}", self.site.pins));
        // The kernel empties a map of programs when the last process or pin lets go of it. So the
        // last process's stays pinned until the switch, and ours from before it.
        let [onward, draft] = ["_then", "_next"].map(|suffix| self.pin_with(suffix));
        let map =
            loader.onward.as_ref().filter(|onward| onward.has_program() && !self.is_onward_pinned);
        if let Some(onward) = map {
            let _ = fs::remove_file(&draft);
            sys::pin(&onward.map.descriptor, &draft).map_err(pinning())?;
        }
        match self.link.as_ref().filter(|_| attached.is_some()) {
            Some(link) => sys::relink(link, program).map_err(|error| self.site.refusal(error))?,
            None => self.link = Some(self.new_link(loader, program)?),
        }
        if !std::mem::replace(&mut self.is_onward_pinned, true) {
            // Packets meet the program already, and a failure here only leaves a pin behind.
            let _ = if map.is_some() { fs::rename(draft, onward) } else { fs::remove_file(onward) };
        }
        Ok(true)
    }

    fn pin_with(&self, suffix: &str) -> PathBuf {
        let mut path = self.pin.clone().into_os_string();
        path.push(suffix);
        path.into()
    }

    fn new_link(&self, loader: &Loader, program: &OwnedFd) -> Result<OwnedFd, KernelError> {
        let namespace = File::open(NAMESPACE).map_err(KernelError::of("find the namespace"))?;
        let target = match self.site.place {
            Place::FlowDissector => namespace.as_raw_fd() as u32,
            Place::Xdp(_) => self.site.number()?,
        };
        let link =
            sys::link(program, loader.kind, target).map_err(|error| self.site.refusal(error))?;
        // The old link is dead, or is on an interface that no longer has this name.
        let _ = self.link.as_ref().map(sys::unlink);
        let _ = fs::remove_file(&self.pin);
        sys::pin(&link, &self.pin).map_err(KernelError::of(format!("pin {:?}", self.pin)))?;
        Ok(link)
    }
}
