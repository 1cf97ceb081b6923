//! The simulated core under load: its rate, its bank switch and its read-back.

use p3_hardware::{AnyCore, CoreError};

use super::*;
use crate::banks::{assert_marked, marked_spec, packet};

#[test]
#[ignore = "needs Verilator"]
fn through_a_thousand_switches_no_packet_is_lost_or_mixed() {
    let (mut model, mut core) = simulated("compact");
    let programs: Vec<_> = (0..21).map(|mark| program(&marked_spec(mark), "compact")).collect();
    core.activate(&programs[0]).unwrap();
    (0..7).for_each(|serial| model.send(&[], &packet(serial)));
    let (mut random, mut results, mut switches, mut bank) = (fastrand::Rng::with_seed(1), 0, 0, 0);
    let mut counted = 0;
    for round in 1..=1001 {
        let is_last = round > 1000;
        model.pace(random.u32(..2) * 30, random.u32(..2) * 60, !is_last);
        if !is_last {
            core.activate(&programs[round % 21]).unwrap();
        }
        for result in model.take() {
            let own = result.words[result.words.len() - 4] >> 25 & 1;
            switches += usize::from(std::mem::replace(&mut bank, own) != own);
            assert_eq!(result.id, results);
            let parsed = programs[switches % 21].decode(&result.words).unwrap();
            assert_marked(&parsed, switches as u32 % 21, (results % 7) as u8);
            results += 1;
        }
        counted += core.take_counts().unwrap().iter().map(|counts| counts.ok).sum::<u64>();
    }
    assert!(switches >= 999 && model.writes().switches == 1001 && model.writes().refused == 0);
    assert_eq!(counted, u64::from(results));
    println!("{results} packets");
}

#[test]
#[ignore = "needs Verilator"]
fn the_rate_is_what_the_driver_says() {
    let (build, samples) = (
        build_file(example("full.p3")),
        crate::agreement::ethernet_packets(example("sample.pcap").as_ref()),
    );
    for target in ["compact", "compact,engines=1"] {
        let ((mut model, mut core), program) = (simulated(target), program(&build, target));
        core.activate(&program).unwrap();
        for (name, packet) in [("TCP", &smallest_tcp()), ("VXLAN", &samples[2])] {
            (0..2000).for_each(|_| model.send(&[], packet));
            let results = model.take();
            let interval = f64::from(results[1900].left - results[108].left) / 1792.0;
            let cost = program.run(&Setup::default(), packet).unwrap().1;
            println!(
                "{target}, {name}: {interval:.2} clocks a packet, {} from the first in to its result; {cost:?}",
                results[0].left - results[0].entered
            );
            assert!((interval / cost.interval - 1.0).abs() < 0.08);
            assert!((target, name) != ("compact", "TCP") || 100.0 / interval >= 14.88);
        }
    }
}

#[test]
#[ignore = "needs Verilator"]
fn a_bit_flipped_on_its_way_in_fails_the_read_back_or_is_not_stored() {
    let (mut model, mut core) = simulated("compact");
    let programs = [1, 2, 3].map(|mark| program(&marked_spec(mark), "compact"));
    let (mut random, mut caught) = (fastrand::Rng::with_seed(1), 0);
    for round in 0..90 {
        let next = &programs[round % 3];
        model.flip(random.u32(1..4), random.u32(..32));
        match core.activate(next) {
            Err(CoreError::ReadBack { .. }) => caught += 1,
            outcome => outcome.unwrap(),
        }
        core.activate(next).unwrap();
        assert_marked(
            &core.parse(&Setup::default(), &[packet(9)]).unwrap()[0],
            round as u32 % 3 + 1,
            9,
        );
    }
    assert!(caught > 60, "{caught}");
}

#[test]
#[ignore = "needs Verilator"]
fn a_driver_tells_the_kind_and_notices_a_reset() {
    let mut model = Model::start("compact");
    let registers = |model: &Model| model.address.parse::<CoreAddress>().unwrap().open().unwrap();
    assert!(matches!(Core::attach(registers(&model)), Err(CoreError::OtherKind)));
    let (mut core, build) = (AnyCore::attach(registers(&model)).unwrap(), marked_spec(1));
    assert!(core.geometry().starts_with("compact,engines=4,"));

    model.send(&[], &packet(1));
    assert!(matches!(
        program(&build, "compact").decode(&model.take()[0].words),
        Err(CoreError::NotRunning)
    ));
    assert_eq!(core.take_unparsed().unwrap(), 1);
    core.activate(build.release().unwrap()).unwrap();
    assert_eq!(
        AnyCore::attach(registers(&model)).unwrap().prepare(build.release().unwrap()).unwrap(),
        0
    );

    // The active bank refuses a write.
    model.write(0x010, 0);
    model.write(0x400, 0);
    assert_eq!(model.writes().refused, 1);
    model.send(&[], &packet(1));
    model.reset();
    assert!(matches!(core.check(), Err(CoreError::Reset)));
}
