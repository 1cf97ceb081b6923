//! The software back end: the engine, in this process.
//!
//! The plane parses with whichever program the device last gave it, so there is nothing to load. A
//! release goes live on the table engine at once. A background thread then makes machine code for
//! the layers that changed.

use std::sync::Arc;

use p3_capture::Packet;
use p3_proto::v1;
use p3_tables::{IMAGE_VERSION, Parsed, Release, ReleaseId, Setup};

use crate::codegen::compile_soon;
use crate::{Backend, DeviceError, Plane, Program, Worker};

/// Parses packets with the engine.
#[derive(Clone, Copy, Debug, Default)]
pub struct Software;

impl Backend for Software {
    fn name(&self) -> &'static str {
        "software"
    }

    fn capabilities(&self) -> v1::Capabilities {
        v1::Capabilities { table_format: IMAGE_VERSION, parse: true, tap: true, shadow: true }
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
        packets: &[Packet<'_>],
    ) -> Result<(Arc<Release>, Vec<Parsed>), DeviceError> {
        plane.parse(&mut Worker::default(), Some(setup), packets, |release, results| {
            (release.clone(), results.map(|result| result.to_parsed()).collect())
        })
    }

    fn stats(&self, plane: &Plane) -> v1::Stats {
        plane.stats()
    }

    fn runs(&self, _: ReleaseId) -> bool {
        true
    }
}

fn generate_code_soon(program: &Program) {
    compile_soon(&program.parser);
}
