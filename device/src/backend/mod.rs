//! Back ends: what parses a device's packets. Each is one module behind [`Backend`].
//!
//! The [`Device`](crate::Device) decides which release should run, and keeps that on disk. The
//! [`Plane`] keeps the counters, the taps and the output. A back end only makes packets meet the
//! release, and tells the plane what became of them. It sees a rollout as two steps:
//!
//! | back end | `Stage` calls [`load`](Backend::load), which may be slow or refuse | `Commit` calls [`activate`](Backend::activate) |
//! | --- | --- | --- |
//! | software | nothing | queues code generation |
//! | kernel | makes a program, and has it verified | updates the link |
//! | hardware core | writes the idle bank | switches banks |

mod fpga;
mod kernel;
mod software;

use std::sync::Arc;
use std::time::Duration;

use p3_capture::Packet;
use p3_proto::v1;
use p3_tables::{IMAGE_VERSION, Parsed, Release, ReleaseId, Setup};

pub use fpga::Fpga;
pub use kernel::Kernel;
pub use software::Software;

use crate::{DeviceError, Plane, Program};

/// Something that parses packets with one release at a time.
///
/// The device makes one call to `load` at a time, and one to `activate` or `fall_back` at a time.
/// Any other two calls may overlap, so a back end locks what they share. `name`, `capabilities`,
/// `geometry`, `fault` and `runs` answer status requests, and must never wait for the other calls.
pub trait Backend: Send + Sync {
    /// Its name, as `p3dev --backend` takes it.
    fn name(&self) -> &'static str;

    /// What it can do. The default is all but a shadow, for which packets must pass through
    /// [`Plane::parse`].
    fn capabilities(&self) -> v1::Capabilities {
        v1::Capabilities { table_format: IMAGE_VERSION, parse: true, tap: true, shadow: false }
    }

    /// Called once, first, with the program in the device's saved state. A back end that outlives
    /// the process finds out here what it really runs. An error stops the device from starting.
    fn start(&self, program: Option<&Program>) -> Result<(), DeviceError>;

    /// Does all that is slow or may fail about running `release`, without changing what packets
    /// meet. The release may never be activated, so the next load may discard this one's work.
    fn load(&self, release: &Arc<Release>) -> Result<(), DeviceError>;

    /// Switches to `program`, so that each packet meets either it or the one before. After an error
    /// the one before still runs. If the work of loading it was discarded, this loads it again.
    fn activate(&self, program: &Program) -> Result<(), DeviceError>;

    /// Goes back to `program`, or to parsing nothing, because a commit was not confirmed. This
    /// cannot be refused: a back end that is out of use must do it when it recovers.
    fn fall_back(&self, program: Option<&Program>);

    /// Parses `packets` for a caller, and shows the results to `plane`'s taps and output. Returns
    /// them with the one release that parsed them all.
    fn parse(
        &self,
        plane: &Plane,
        setup: &Setup,
        packets: &[Packet<'_>],
    ) -> Result<(Arc<Release>, Vec<Parsed>), DeviceError>;

    /// Does periodic work, such as recovering from a reset and adding counts that were kept outside
    /// the process to `plane`. Returns the time until the next call, or `None` if it needs none.
    fn poll(&self, _plane: &Plane) -> Option<Duration> {
        None
    }

    /// Is told that a tap or a shadow has begun, for a back end that shows `plane` only samples.
    fn start_sampling(&self, _plane: &Plane) {}

    /// The device's counters, brought up to date.
    fn stats(&self, plane: &Plane) -> v1::Stats {
        self.poll(plane);
        // These two count the software engine's machine code.
        v1::Stats { heads: 0, native_heads: 0, ..plane.stats() }
    }

    /// Whether packets really meet `release`, which the device holds to be the active one. If not,
    /// the status names no release, and the daemon pushes it again.
    fn runs(&self, release: ReleaseId) -> bool;

    /// Why it is out of use, if it is. The daemon then shows the device as unreachable.
    fn fault(&self) -> Option<String> {
        None
    }

    /// The sizes of its tables, as `p3ctl compile --target` takes them, if they are fixed.
    fn geometry(&self) -> Option<String> {
        None
    }
}
