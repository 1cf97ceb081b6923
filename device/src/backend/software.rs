//! The software back end: the engine, in this process.
//!
//! The plane parses with whichever program the device last gave it, so there is nothing to load. A
//! release goes live on the table engine at once. A background thread then makes machine code for
//! the layers that changed.

use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, LazyLock, Weak};

use p3_engine::Parser;
use p3_proto::v1;
use p3_tables::{Parsed, Release, ReleaseId, Setup};

use crate::{Backend, DeviceError, Plane, Program, Worker};

/// Parses packets with the engine.
#[derive(Clone, Copy, Debug, Default)]
pub struct Software;

impl Backend for Software {
    fn name(&self) -> &'static str {
        "software"
    }

    fn start(&self, program: Option<&Program>) -> Result<(), DeviceError> {
        program.into_iter().for_each(generate_code_soon);
        Ok(())
    }

    fn load(&self, _: &Arc<Release>) -> Result<(), DeviceError> {
        Ok(())
    }

    fn activate(&self, program: &Program) -> Result<(), DeviceError> {
        generate_code_soon(program);
        Ok(())
    }

    fn fall_back(&self, program: Option<&Program>) {
        program.into_iter().for_each(generate_code_soon);
    }

    fn parse(
        &self,
        plane: &Plane,
        setup: &Setup,
        packets: &[Vec<u8>],
    ) -> Result<(ReleaseId, Vec<Parsed>), DeviceError> {
        plane.parse(&mut Worker::default(), setup, packets, |release, results| {
            (release, results.map(|result| result.to_parsed()).collect())
        })
    }

    fn stats(&self, plane: &Plane) -> v1::Stats {
        plane.stats()
    }

    fn runs(&self, _: ReleaseId) -> bool {
        true
    }
}

/// Parsers that wait for machine code. All the devices in a process share the one thread.
static QUEUE: LazyLock<Sender<Weak<Parser>>> = LazyLock::new(|| {
    let (queue, parsers) = channel::<Weak<Parser>>();
    let started = std::thread::Builder::new().name("p3-codegen".into()).spawn(move || {
        // On Linux this is the thread's own niceness. Packets and commits come first.
        let _ = rustix::process::nice(10);
        // A release that was replaced while it waited is skipped.
        for parser in parsers.iter().filter_map(|parser| parser.upgrade()) {
            let coverage = parser.compile();
            tracing::debug!(heads = coverage.heads, native = coverage.native, "generated code");
        }
    });
    if let Err(error) = started {
        tracing::warn!(%error, "cannot generate code; the table engine serves");
    }
    queue
});

fn generate_code_soon(program: &Program) {
    let _ = QUEUE.send(Arc::downgrade(&program.parser));
}
