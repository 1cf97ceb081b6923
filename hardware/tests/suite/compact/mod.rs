//! The compact core: its programs by themselves, and then in the simulated core.

mod agreement;
mod banks;
mod programs;
mod tools;

use std::sync::Arc;

use p3_compiler::{Build, Compiler, MemorySources};
use p3_hardware::{CompactGeometry, Core, CoreAddress, Program};
use p3_tables::{Parsed, Setup, Status};
use p3_testkit::model::Model;
use p3_testkit::{example, specs};

use crate::{build_file, build_text, built};

const EXAMPLES: [&str; 9] = [
    "full.p3",
    "gtpu.p3",
    "tcp_options.p3",
    "enterprise.p3",
    "datacenter.p3",
    "edge.p3",
    "service_provider.p3",
    "p4/twin.p3",
    "p4/flows.p4",
];

/// Holds any random spec, and has a window that their packets often pass.
const ROOMY: &str = "compact,engines=3,steps=8192,branches=4096,scratch_words=256,tags=4096,window=64,\
    result_beats=64,pass_on_beats=64";

type Packets = Vec<(Setup, Vec<u8>)>;

#[track_caller]
fn program(build: &Build, target: &str) -> Arc<Program> {
    let fitted = Program::fit(build.release().unwrap().clone(), target.parse().unwrap());
    fitted.unwrap_or_else(|why| panic!("{why}\n{}", build.files()[0].text())).into()
}

fn simulated(target: &str) -> (Model, Core<Program>) {
    let model = Model::start(target);
    let core = Core::attach_compact(model.address.parse::<CoreAddress>().unwrap().open().unwrap())
        .unwrap();
    assert_eq!(core.geometry(), target.parse::<CompactGeometry>().unwrap());
    (model, core)
}

/// A random P3 spec for an even seed, and a random P4 parser for an odd one, with packets for it.
fn random_case(seed: u64) -> (Build, Packets) {
    if seed.is_multiple_of(2) {
        return (build_text(&specs::random(seed)), crate::agreement::random_packets(seed));
    }
    let (sources, mut random) =
        (MemorySources::single("test.p4", specs::p4::random(seed)), fastrand::Rng::with_seed(seed));
    let build = built(p3_p4::P4::default().added_to(Compiler::new()).build("test.p4", &sources));
    (build, crate::agreement::plain((0..150).map(|_| specs::p4::packet(&mut random))))
}

/// Holds each of `found` to the reference interpreter of the spec's language. A parse may stop short only
/// for a packet that is longer than the window or a result that is full, and what it has by then must be right.
#[track_caller]
fn assert_right(build: &Build, program: &Program, packets: &Packets, found: &[Parsed]) {
    let (p3, p4) = (build.program(), p3_p4::P4::default().program(build.files()));
    assert_eq!(found.len(), packets.len());
    for ((setup, packet), found) in packets.iter().zip(found) {
        let place =
            || format!("{found:?} for {packet:02x?}, {setup:?} and\n{}", build.files()[0].text());
        let is_cut = found.status == Status::BeyondWindow;
        let (geometry, widest) =
            (program.geometry(), program.records().iter().map(|it| it.beats()).max());
        let is_full = (found.layers.len() + 1) * widest.unwrap_or(0) >= geometry.result_beats();
        let may_be_full = is_full && program.longest_result() > geometry.result_beats();
        assert!(!is_cut || packet.len() > geometry.window().get() || may_be_full, "{}", place());
        if program.release().view().is_none() {
            let expected = p3.as_ref().unwrap().interpreter(setup).unwrap().parse(packet);
            let is_right = if is_cut {
                expected.layers.starts_with(&found.layers)
            } else {
                *found == expected
            };
            assert!(is_right, "{expected:?} is not {}", place());
        } else if !is_cut {
            let length = packet.len() as u32;
            let expected = p4.as_ref().unwrap().run(packet, length, setup).unwrap().viewed;
            let viewed = program.release().with_view(found.clone(), packet, length).view;
            assert_eq!(*viewed.unwrap(), expected, "{}", place());
        }
    }
}

/// A TCP segment in the shortest frame.
fn smallest_tcp() -> Vec<u8> {
    let mut frame = crate::agreement::ethernet_packets(example("sample.pcap").as_ref()).remove(0);
    frame.truncate(54);
    frame[16..18].copy_from_slice(&40_u16.to_be_bytes());
    frame[46] = 5 << 4;
    frame.resize(60, 0);
    frame
}
