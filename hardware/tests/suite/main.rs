//! The fit and the driver by themselves, and the simulated core against the reference interpreter.

mod agreement;
mod banks;
mod compact;
mod fit;
mod mapped;
mod verilog;

use std::path::Path;
use std::sync::Arc;

use p3_compiler::{Build, Compiler, MemorySources};
use p3_files::DiskSources;
use p3_hardware::{Configuration, Core, CoreAddress, Geometry};
use p3_testkit::model::Model;

const PUBLISHED: [&str; 4] = ["enterprise", "datacenter", "edge", "service_provider"];

#[track_caller]
fn built(build: Build) -> Build {
    assert!(build.release().is_some(), "{:?}", build.diagnostics());
    build
}

#[track_caller]
fn build_text(text: &str) -> Build {
    built(Compiler::new().build("test.p3", &MemorySources::single("test.p3", text)))
}

#[track_caller]
fn build_file(path: impl AsRef<Path>) -> Build {
    built(
        p3_p4::P4::default()
            .added_to(Compiler::new())
            .build(path.as_ref().to_str().unwrap(), &DiskSources::anywhere()),
    )
}

#[track_caller]
fn fitted(build: &Build, geometry: Geometry) -> Arc<Configuration> {
    Configuration::fit(build.release().unwrap().clone(), geometry).unwrap().into()
}

fn attach(model: &Model) -> Core {
    Core::attach(model.address.parse::<CoreAddress>().unwrap().open().unwrap()).unwrap()
}

/// A model with the geometry `target`, and a driver that has read that geometry from it.
fn simulated(target: &str) -> (Model, Core) {
    let model = Model::start(target);
    let core = attach(&model);
    assert_eq!(core.geometry(), target.parse().unwrap());
    (model, core)
}
