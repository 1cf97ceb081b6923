//! Programs, run as an engine would run them. These need no simulator.

use p3_hardware::{FitError, Resource};

use super::*;
use crate::agreement::{ethernet_packets, plain};

#[track_caller]
fn agrees(build: &Build, target: &str, packets: &Packets) {
    let program = program(build, target);
    let run = |(setup, packet): &(Setup, Vec<u8>)| program.run(setup, packet).unwrap().0;
    assert_right(build, &program, packets, &Vec::from_iter(packets.iter().map(run)));
}

#[test]
fn every_example_fits_and_parses_packets_cut_at_every_length() {
    let samples = ethernet_packets(example("sample.pcap").as_ref());
    let cuts = plain(
        samples.iter().flat_map(|packet| (0..=packet.len()).map(|cut| packet[..cut].to_vec())),
    );
    for name in EXAMPLES {
        agrees(&build_file(example(name)), "compact", &cuts);
    }
}

#[test]
fn random_specs_and_p4_parsers_agree_with_their_interpreters() {
    for seed in 0..std::env::var("P3_SEEDS").map_or(40, |count| count.parse().unwrap()) {
        let (build, packets) = random_case(seed);
        agrees(&build, ROOMY, &packets);
    }
}

#[test]
fn wide_lengths_sums_and_comparisons_are_exact() {
    let build = build_text(
        "lset = { one };
         protocol p { fields = { a : 64; b : 64; c : 128; } }
         one { ARegisters { sum : 50; greater : 1; equal : 1; } p h;
           cellA { mov sum, (h.a * 1000003 - h.b - 7)[59:10]; lg greater, h.a, h.b; eq equal, h.a, h.b;
                   length = h.c - h.a * 3 + 32; end = h.b; } }",
    );
    let edges = [0, 1, 11, 0xffff, 0x1_0000, 0xffff_ffff, 1 << 32, 1 << 63, u64::MAX];
    let mut packets = Vec::new();
    for (a, b) in edges.iter().flat_map(|a| edges.map(|b| (*a, b))) {
        for more in [-33, -32, 0, 4, 5, 1 << 16, 1 << 64, 1 << 100] {
            let c = (3 * i128::from(a) + more).to_be_bytes();
            packets.push([&a.to_be_bytes()[..], &b.to_be_bytes(), &c, &[0; 4]].concat());
        }
    }
    agrees(&build, "compact", &plain(packets));
}

#[test]
fn rows_that_overlap_are_tried_one_by_one_and_too_many_are_refused() {
    let mut random = fastrand::Rng::with_seed(1);
    let packets =
        plain((0..200).map(|_| Vec::from_iter((0..64).map(|_| random.u8(..) & random.u8(..)))));
    agrees(&build_text(&specs::overlapping(1, 60)), "compact", &packets);
    let large = build_text(&specs::overlapping(1, 2000)).release().unwrap().clone();
    let Err(FitError::Misfit(misfit)) = Program::fit(large, CompactGeometry::default()) else {
        panic!("it fits")
    };
    assert_eq!(misfit.excesses()[0].resource, Resource::Steps);
}

#[test]
fn a_result_with_no_more_room_ends_as_beyond_the_window() {
    let program = program(&build_file(example("tcp_options.p3")), "compact,result_beats=8");
    let with_options = ethernet_packets(example("sample.pcap").as_ref()).remove(0);
    let (parsed, _) = program.run(&Setup::default(), &with_options).unwrap();
    assert_eq!((parsed.status, parsed.layers.len() > 2), (Status::BeyondWindow, true));
}

#[test]
fn four_engines_keep_up_with_ten_gigabits_of_the_smallest_frames_at_100_megahertz() {
    let program = program(&build_file(example("full.p3")), "compact");
    let (parsed, cost) = program.run(&Setup::default(), &smallest_tcp()).unwrap();
    assert_eq!((parsed.status, parsed.layers.len()), (Status::Ok, 3));
    assert!(
        100.0 / cost.interval >= 14.88 && cost.steps < program.longest_path().steps,
        "{cost:?}"
    );
}
