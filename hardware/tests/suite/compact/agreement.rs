//! The simulated core against the reference interpreters.

use std::collections::HashMap;
use std::time::Duration;

use p3_testkit::{files_in, samples};

use super::*;
use crate::agreement::{ethernet_packets, plain};

struct Rig {
    model: Model,
    core: Core<Program>,
    random: fastrand::Rng,
    seen: HashMap<Status, usize>,
}

impl Rig {
    fn new(target: &str) -> Self {
        let (model, core) = simulated(target);
        Self { model, core, random: fastrand::Rng::with_seed(1), seen: HashMap::new() }
    }

    /// Loads `build`, and streams the packets through under random pauses and back-pressure. A few also go
    /// through the probe. The model itself checks that each packet is passed on whole.
    #[track_caller]
    fn agrees(&mut self, build: &Build, packets: &Packets) {
        let program = program(build, &self.core.geometry().to_string());
        self.core.activate(&program).unwrap();
        self.core.take_counts().unwrap();
        let mut found = Vec::new();
        for chunk in packets.chunks(200) {
            self.model.pace(self.random.u32(..40), [0, 30, 90][self.random.usize(..3)], false);
            chunk.iter().for_each(|(setup, packet)| {
                self.model.send(&program.sideband(setup).unwrap(), packet)
            });
            found.extend(
                self.model.take().iter().map(|result| program.decode(&result.words).unwrap()),
            );
        }
        assert_right(build, &program, packets, &found);
        for ((setup, packet), found) in packets.iter().zip(&found) {
            assert_eq!(program.run(setup, packet).unwrap().0, *found);
            *self.seen.entry(found.status).or_default() += 1;
        }
        self.assert_counted(&program, &found);
        for nth in (0..3).map(|_| self.random.usize(..packets.len())) {
            let (setup, packet) = &packets[nth];
            assert_eq!(self.core.parse(setup, &[packet]).unwrap(), found[nth..=nth]);
        }
    }

    #[track_caller]
    fn assert_counted(&mut self, program: &Program, found: &[Parsed]) {
        let (counts, release) = (self.core.take_counts().unwrap().remove(0), program.release());
        let with = |status| found.iter().filter(|parsed| parsed.status == status).count() as u64;
        let statuses = [Status::Ok, Status::Truncated, Status::Malformed, Status::BeyondWindow];
        assert_eq!(
            [counts.ok, counts.truncated, counts.malformed, counts.beyond_window],
            statuses.map(with)
        );
        for (reason, count) in release.reasons().iter().zip(counts.rejected) {
            assert_eq!(
                found.iter().filter(|parsed| parsed.reason.as_ref() == Some(reason)).count() as u64,
                count
            );
        }
        let mut recorded = HashMap::<_, u64>::new();
        found
            .iter()
            .flat_map(|parsed| &parsed.layers)
            .for_each(|it| *recorded.entry((&it.layer, &it.header)).or_default() += 1);
        for (record, count) in program.records().iter().zip(counts.heads) {
            let header = &release.layers()[record.layer].tables().heads[record.head.get()].protocol;
            assert_eq!(
                recorded
                    .get(&(&release.manifest().layers[record.layer].0, header))
                    .map_or(0, |it| *it),
                count
            );
        }
    }
}

#[test]
#[ignore = "needs Verilator, and reads ../shared"]
fn on_real_captures() {
    let captures = files_in(&samples("captures"), &["pcap", "pcapng"]);
    let (packets, mut rig) =
        (plain(captures.iter().flat_map(|path| ethernet_packets(path))), Rig::new("compact"));
    EXAMPLES.iter().for_each(|name| rig.agrees(&build_file(example(name)), &packets));
    println!("{} packets through each example: {:?}", packets.len(), rig.seen);
    assert!(rig.seen[&Status::Ok] > 800 * EXAMPLES.len());
}

#[test]
#[ignore = "needs Verilator"]
fn on_a_packet_for_every_reachable_row_of_every_example() {
    // Some rows lie deep in a packet.
    let mut rig = Rig::new("compact,window=512,result_beats=64");
    for name in EXAMPLES {
        let build = build_file(example(name));
        let made = p3_verify::row_packets(build.release().unwrap(), Duration::from_secs(900));
        assert!(made.undecided.is_empty(), "{name}");
        rig.agrees(
            &build,
            &made.packets.into_iter().map(|made| (made.setup, made.packet)).collect(),
        );
    }
    println!("{} packets: {:?}", rig.seen.values().sum::<usize>(), rig.seen);
}

#[test]
#[ignore = "needs Verilator"]
fn on_random_specs_and_p4_parsers() {
    let mut rig = Rig::new(ROOMY);
    for seed in 0..200 {
        let (build, packets) = random_case(seed);
        rig.agrees(&build, &packets);
    }
    println!("{:?}", rig.seen);
    assert!(Status::ALL.iter().all(|status| rig.seen[status] > 20));
}

#[test]
#[ignore = "needs Verilator"]
fn with_one_engine_and_little_room_on_packets_of_every_length() {
    let mut rig = Rig::new("compact,engines=1,window=128,result_beats=8,pass_on_beats=0");
    let mut packets = Vec::new();
    for mut packet in ethernet_packets(example("sample.pcap").as_ref()) {
        packet.resize(170, 0xee);
        packets.extend((0..=170).map(|cut| packet[..cut].to_vec()));
    }
    let (build, packets) = (build_file(example("full.p3")), plain(packets));
    let program = program(&build, &rig.core.geometry().to_string());
    rig.core.activate(&program).unwrap();
    packets.iter().for_each(|(_, packet)| rig.model.send(&[], packet));
    let found: Vec<_> =
        rig.model.take().iter().map(|result| program.decode(&result.words).unwrap()).collect();
    assert_eq!(
        found,
        Vec::from_iter(packets.iter().map(|(setup, packet)| program.run(setup, packet).unwrap().0))
    );
    rig.assert_counted(&program, &found);
}
