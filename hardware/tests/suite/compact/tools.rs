//! The core's Verilog in other people's tools.

use std::process::Command;

use p3_testkit::process::Ran;
use p3_testkit::root;

use super::*;
use crate::verilog::lint;

#[test]
#[ignore = "needs Verilator"]
fn the_lint_is_clean_and_refuses_what_the_driver_does() {
    let least = "compact,engines=1,steps=64,branches=32,scratch_words=2,tags=256,window=64,result_beats=8,pass_on_beats=0";
    for target in ["compact", least, &format!("{ROOMY},engines=8,window=512,pass_on_beats=8192")] {
        target.parse::<CompactGeometry>().unwrap();
        assert_eq!(lint(target).ok().err, "", "{target}");
    }
    for setting in ["engines=9", "steps=1000", "window=1024", "pass_on_beats=32"] {
        let target = format!("compact,{setting}");
        assert!(target.parse::<CompactGeometry>().is_err());
        lint(&target).failed("a_parameter_of_p3_compact_is_out_of_range");
    }
}

#[test]
#[ignore = "needs Yosys"]
fn yosys_proves_that_no_bank_is_written_while_a_packet_uses_it_and_finds_a_planted_fault() {
    let prove = |hardware: &std::path::Path| Ran::of(&mut Command::new(hardware.join("prove")));
    assert!(prove(&root().join("hardware")).ok().out.contains("proved"));

    let copy = tempfile::tempdir().unwrap();
    Ran::of(Command::new("cp").arg("-R").arg(root().join("hardware/.")).arg(copy.path())).ok();
    // The engine forgets the packets that wait for a place in its ring.
    let engine = copy.path().join("rtl/compact/p3_compact_engine.v");
    let hasty =
        std::fs::read_to_string(&engine).unwrap().replace(" | {|wants_bank_1, |wants_bank_0}", "");
    std::fs::write(engine, hasty).unwrap();
    prove(copy.path()).failed("a bank can be written");
}

#[test]
#[ignore = "needs Yosys and nextpnr"]
fn yosys_and_nextpnr_fit_one_engine_in_the_25f_at_100_megahertz() {
    let folder = tempfile::tempdir().unwrap();
    let mut place = Command::new(root().join("hardware/place/run"));
    let report =
        Ran::of(place.args(["--target", "compact,engines=1", "--part", "25k"]).arg(folder.path()))
            .ok()
            .out;
    println!("{report}");
    let luts: u32 = report.split_whitespace().nth(1).unwrap().parse().unwrap();
    assert!(luts <= 4500 && folder.path().join("core.bit").metadata().unwrap().len() > 100_000);
}

#[test]
#[ignore = "needs Icarus Verilog, cocotb and cocotbext-axi"]
fn other_peoples_axi_drivers_load_a_program_and_run_packets() {
    let (build, folder) = (build_file(example("full.p3")), tempfile::tempdir().unwrap());
    let mut packets = crate::agreement::ethernet_packets(example("sample.pcap").as_ref());
    packets.push([smallest_tcp(), vec![0xee; 1400]].concat());
    let (program, packets) =
        (program(&build, "compact,engines=2"), crate::agreement::plain(packets));
    let hex =
        |bytes: &[u8]| String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))) + "\n";
    std::fs::write(folder.path().join("program"), program.text()).unwrap();
    std::fs::write(
        folder.path().join("packets"),
        String::from_iter(packets.iter().map(|(_, packet)| hex(packet))),
    )
    .unwrap();

    Ran::of(
        Command::new("python")
            .arg(root().join("hardware/tests/axi/test_axi.py"))
            .current_dir(folder.path()),
    )
    .ok();
    let results = std::fs::read_to_string(folder.path().join("results")).unwrap();
    let words = |line: &str| {
        Vec::from_iter(line.split(' ').map(|word| u32::from_str_radix(word, 16).unwrap()))
    };
    let found: Vec<_> = results.lines().map(|line| program.decode(&words(line)).unwrap()).collect();
    assert_right(&build, &program, &packets, &found);
}
