use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use p3_capture::{Capture, LinkType};
use p3_compiler::Build;
use p3_hardware::{Configuration, Core};
use p3_tables::{Bytes, Parsed, Release, Setup, Status};
use p3_testkit::model::{Model, SMALL};
use p3_testkit::{example, files_in, frames, samples, specs};

use crate::{PUBLISHED, build_file, build_text, fitted, simulated};

/// A spec of 21 layers that uses nothing which the core lacks.
const DEEP_SPEC: &str = "../daemon/tests/fixtures/0.1.0/specs/full";
/// Holds [`DEEP_SPEC`].
const DEEP: &str =
    "stages=21,rows=40,key_bytes=8,compares=1,moves=3,register_bytes=16,reach=40,window=192";
/// Holds most random specs. Their register files are this size or smaller.
const WIDE: &str = "stages=5,heads=4,key_bytes=20,key_register_bytes=6,moves=6,terms=4,\
    register_bytes=32,reach=72,window=96,data_bytes=8";

/// A model, its driver, and a tally of the outcomes that agreed.
struct Rig {
    model: Model,
    core: Core,
    random: Rng,
    seen: HashMap<Status, usize>,
}

impl Rig {
    fn new(target: &str) -> Self {
        let (model, core) = simulated(target);
        Self { model, core, random: Rng::with_seed(1), seen: HashMap::new() }
    }

    /// Loads `build`, and streams the packets through under random pauses and back-pressure. A
    /// few also go through the probe.
    #[track_caller]
    fn agrees(&mut self, build: &Build, packets: &[(Setup, Vec<u8>)]) {
        let configuration = fitted(build, self.core.geometry());
        self.core.activate(&configuration).unwrap();
        let mut outcomes = Vec::new();
        for chunk in packets.chunks(500) {
            self.model.pace(self.random.u32(..40), self.random.u32(10..70), false);
            for (setup, packet) in chunk {
                self.model.send(&configuration.sideband(setup).unwrap(), packet);
            }
            let beats = self.model.take();
            assert_eq!(beats.len(), chunk.len());
            outcomes.extend(beats.iter().map(|beat| configuration.decode(&beat.words).unwrap()));
        }
        let program = build.program().unwrap();
        for ((setup, packet), outcome) in packets.iter().zip(&outcomes) {
            let expected = program.interpreter(setup).unwrap().parse(packet);
            assert!(
                is_right(&configuration, packet, outcome, &expected),
                "{outcome:?}\nis not\n{expected:?}\nfor {packet:02x?}, {setup:?} and\n{}",
                build.files()[0].text()
            );
            *self.seen.entry(outcome.status).or_default() += 1;
        }
        for nth in (0..3).map(|_| self.random.usize(..packets.len())) {
            let (setup, packet) = &packets[nth];
            assert_eq!(self.core.parse(setup, &[packet]).unwrap(), outcomes[nth..=nth]);
        }
    }

    #[track_caller]
    fn saw(&self, status: Status, at_least: usize) {
        assert!(self.seen.get(&status).is_some_and(|&count| count >= at_least), "{:?}", self.seen);
    }
}

/// The core may stop short only for a packet that goes on past the window, at a layer that reaches
/// there, and what it has by then must be right.
fn is_right(
    configuration: &Configuration,
    packet: &[u8],
    found: &Parsed,
    expected: &Parsed,
) -> bool {
    if found.status != Status::BeyondWindow {
        return found == expected;
    }
    let geometry = configuration.geometry();
    let reach = Bytes(geometry.parameters().find(|(name, _)| *name == "reach").unwrap().1);
    let pending = expected.next_header.as_ref();
    let (header, offset, end) = match (expected.layers.get(found.layers.len()), expected.status) {
        (Some(next), _) => (Some(&next.header), next.offset, next.offset + next.length),
        (None, Status::Truncated) => (pending, expected.offset, Bytes(packet.len() as u32)),
        (None, Status::Malformed) => (pending, expected.offset, expected.offset),
        (None, _) => return false,
    };
    packet.len() > geometry.window().get()
        && end.max(offset + reach) > geometry.window()
        && expected.layers.starts_with(&found.layers)
        && (found.next_header.as_ref(), found.offset) == (header, offset)
}

pub fn plain(packets: impl IntoIterator<Item = Vec<u8>>) -> Vec<(Setup, Vec<u8>)> {
    packets.into_iter().map(|packet| (Setup::default(), packet)).collect()
}

/// Packets for a random spec, some with an input or a first header.
pub fn random_packets(seed: u64) -> Vec<(Setup, Vec<u8>)> {
    let mut random = Rng::with_seed(seed);
    let packet = |nth| {
        let mut setup = Setup::default();
        setup.inputs.extend((nth % 3 > 0).then(|| ("port".into(), random.u64(..256).into())));
        setup.start = (nth % 4 == 0).then(|| format!("p{}", random.u8(..4)));
        (setup, specs::packet(&mut random))
    };
    (0..150).map(packet).collect()
}

pub fn ethernet_packets(path: &Path) -> Vec<Vec<u8>> {
    let mut capture = Capture::new(std::fs::File::open(path).unwrap()).unwrap();
    let mut packets = Vec::new();
    while let Some(packet) = capture.next_packet().unwrap() {
        packets.extend((packet.link_type == LinkType::ETHERNET).then(|| packet.data.to_vec()));
    }
    packets
}

#[test]
#[ignore = "needs Verilator, and reads ../shared"]
fn the_core_agrees_with_the_interpreter_on_real_captures() {
    let captures = files_in(&samples("captures"), &["pcap", "pcapng"]);
    let packets = plain(captures.iter().flat_map(|path| ethernet_packets(path)));
    let mut rig = Rig::new("default");
    rig.agrees(&build_file(samples("upstream").join("demo.ppp")), &packets);
    for name in PUBLISHED {
        rig.agrees(&build_file(example(&format!("{name}.p3"))), &packets);
    }
    rig.saw(Status::Ok, 5 * 900);
    println!("{} packets; default core: {:?}", packets.len(), rig.seen);

    let mut rig = Rig::new(DEEP);
    rig.agrees(&build_file(example(&format!("{DEEP_SPEC}.p3"))), &packets);
    rig.saw(Status::Ok, 900);
    println!("deep core: {:?}", rig.seen);
}

#[test]
#[ignore = "needs Verilator"]
fn the_core_agrees_on_a_packet_for_every_reachable_row_of_the_examples() {
    for (target, names) in [("default", &PUBLISHED[..]), (DEEP, &[DEEP_SPEC])] {
        let mut rig = Rig::new(target);
        for name in names {
            let build = build_file(example(&format!("{name}.p3")));
            let release = build.release().unwrap();
            let made = p3_verify::row_packets(release, Duration::from_secs(600));
            let matched = made
                .packets
                .iter()
                .flat_map(|made| release.matched_rows(&made.packet, &made.setup, &made.parsed));
            let (matched, tables) = (BTreeSet::from_iter(matched).len(), release.layers().iter());
            let rows = tables.flat_map(|layer| &layer.tables().cells).map(|cell| cell.rows.len());
            assert_eq!(matched + made.unreachable.len(), rows.sum::<usize>(), "{name}");
            println!("{name}: {} packets for {matched} rows", made.packets.len());
            rig.agrees(
                &build,
                &Vec::from_iter(made.packets.into_iter().map(|made| (made.setup, made.packet))),
            );
        }
        // A packet that stopped at the window would not have reached its row.
        assert!(!rig.seen.contains_key(&Status::BeyondWindow), "{:?}", rig.seen);
    }
}

#[test]
#[ignore = "needs Verilator"]
fn the_core_agrees_on_packets_cut_at_every_length() {
    let whole = frames::sample();
    let cuts = whole
        .iter()
        .flat_map(|packet| (0..=packet.len().min(140)).map(|end| packet[..end].to_vec()));
    let mut rig = Rig::new("default");
    rig.agrees(&build_file(example("datacenter.p3")), &plain(cuts));
    rig.saw(Status::Truncated, 100);
}

#[test]
#[ignore = "needs Verilator"]
fn the_core_agrees_on_random_specs_that_fit() {
    let wanted = std::env::var("P3_SEEDS").map_or(40, |count| count.parse().unwrap());
    let mut rig = Rig::new(WIDE);
    let geometry = rig.core.geometry();
    let builds =
        (0..10 * wanted).map(|seed| (seed as u64, build_text(&specs::random_plain(seed as u64))));
    let fits = |(_, build): &(u64, Build)| {
        Configuration::fit(build.release().unwrap().clone(), geometry).is_ok()
    };
    let mut tried = 0;
    for (seed, build) in builds.filter(fits).take(wanted) {
        rig.agrees(&build, &random_packets(seed));
        tried += 1;
    }
    assert_eq!(tried, wanted);
    for status in [Status::Ok, Status::Truncated, Status::Malformed, Status::BeyondWindow] {
        rig.saw(status, 5);
    }
    println!("{:?}", rig.seen);
}

/// The window is 48 bytes. The first byte is the first layer's length; the second layer is two
/// bytes long, and also reads the two that follow.
#[test]
#[ignore = "needs Verilator"]
fn a_layer_that_ends_or_reads_past_the_window_is_reported() {
    let build = build_text(
        "lreglen = 12 bytes; creglen = 4 bytes; pset = { p, q }; lset = { first, second };
         protocol p { fields = { n : 8; } length = n; next_header = q; }
         protocol q { fields = { x : 16; } }
         first { p h; }
         second { ARegisters { r = IRF[15:0]; } q h; q ahead after h; cellA { mov r, ahead.x; } }",
    );
    let packet =
        |first: u8, length: usize| [first].into_iter().chain(1..).take(length).collect::<Vec<u8>>();
    let mut rig = Rig::new(SMALL);
    let edges = (40..54)
        .flat_map(|first| (44..56).chain([64, 65, 200]).map(move |length| packet(first, length)));
    rig.agrees(&build, &plain(edges));
    for (first, length, expected) in [
        (44, 200, "ok 46"),
        (45, 200, "beyond_window 45"),
        (45, 48, "ok 47"),
        (47, 48, "truncated 47"),
        (48, 49, "beyond_window 48"),
        (49, 48, "truncated 0"),
        (49, 49, "beyond_window 0"),
        (0, 200, "malformed 0"),
    ] {
        let parsed = &rig.core.parse(&Setup::default(), &[packet(first, length)]).unwrap()[0];
        let found = format!("{} {}", parsed.status, parsed.offset);
        assert_eq!(found, expected, "a first layer of {first} in {length} bytes");
    }
}

/// The compiler leaves no packet without a row, and compares no two constants.
#[test]
#[ignore = "needs Verilator"]
fn tables_that_only_a_hand_would_write_run_as_the_model_of_tables_says() {
    let release = Release::from_assembly(
        "Creglen 1 Pset p l: Pins (h, 16) At (h, 1, 0) ARegs (r, 0, 8)
         Abegin 1, {(h, 0, 8) == 1}, 1, 1, 2 Aend
         ACbegin 1, {(lg (IRF, 0, 1), 2, 1), (eq (IRF, 1, 1), 2, 1), (set (IRF, 7, 1), 1)}, 3 ACend
         ANbegin ANend B0begin B0end B0Cbegin B0Cend B1begin B1end B1Cbegin B1Cend",
    );
    let (_model, mut core) = simulated(SMALL);
    core.activate(&Configuration::fit(release.unwrap().into(), core.geometry()).unwrap().into())
        .unwrap();
    let ends =
        core.parse(&Setup::default(), &[[1; 4], [2; 4]]).unwrap().into_iter().map(|parsed| {
            format!(
                "{} {:?} {}",
                parsed.offset, parsed.next_header, parsed.layers[0].registers[0].1
            )
        });
    assert_eq!(Vec::from_iter(ends), ["3 Some(\"p\") 0x81", "2 None 0x0"]);
}
