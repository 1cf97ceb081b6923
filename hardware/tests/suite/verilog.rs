use std::process::Command;

use p3_hardware::Geometry;
use p3_testkit::model::SMALL;
use p3_testkit::process::Ran;
use p3_testkit::root;

const LEAST: &str = "stages=1,heads=2,rows=2,key_bytes=4,key_register_bytes=0,moves=1,compares=1,\
    terms=1,register_bytes=4,reach=4,window=4,data_bytes=4";
/// Every stage is alike, so there are not the most of those.
const MOST: &str = "stages=2,heads=127,rows=127,key_bytes=64,key_register_bytes=64,moves=32,\
    compares=8,terms=8,register_bytes=64,reach=256,window=1024,data_bytes=1024";

pub fn lint(target: &str) -> Ran {
    let parameters = target.split(',').filter(|setting| setting.contains('='));
    Ran::of(
        Command::new("verilator")
            .args([
                "--lint-only",
                "-Wall",
                "--default-language",
                "1364-2005",
                "-y",
                ".",
                "-y",
                "compact",
            ])
            .args(parameters.map(|setting| format!("-G{}", setting.to_uppercase())))
            .arg(if target.starts_with("compact") { "compact/p3_compact.v" } else { "p3_core.v" })
            .current_dir(root().join("hardware/rtl")),
    )
}

#[test]
#[ignore = "needs Verilator"]
fn the_lint_is_clean_from_the_least_geometry_to_the_most() {
    for target in ["default", SMALL, LEAST, MOST] {
        target.parse::<Geometry>().unwrap();
        assert_eq!(lint(target).ok().err, "", "{target}");
    }
}

#[test]
#[ignore = "needs Verilator"]
fn the_core_and_the_driver_refuse_the_same_geometries() {
    for setting in
        ["rows=128", "key_bytes=6", "key_register_bytes=5", "reach=49", "window=40", "terms=9"]
    {
        let target = format!("{SMALL},{setting}");
        assert!(target.parse::<Geometry>().is_err());
        lint(&target).failed("a_parameter_of_p3_core_is_out_of_range");
    }
}

#[test]
#[ignore = "needs Yosys"]
fn yosys_synthesises_a_small_core_with_its_tables_in_ram() {
    let target = format!("{LEAST},stages=2,key_register_bytes=1,reach=8,window=16");
    let report = Ran::of(Command::new(root().join("hardware/synthesise")).arg(target)).ok();
    let cells = |kind: &str| -> u32 {
        let lines = report.out.lines().filter_map(|line| line.trim().strip_prefix(kind));
        lines.filter_map(|line| line.split_whitespace().last()?.parse::<u32>().ok()).sum()
    };
    assert!(cells("LUT") > 1000 && cells("FD") > 1000 && cells("RAM") > 100, "{}", report.out);
    assert_eq!((cells("LD"), cells("$"), report.err.as_str()), (0, 0, ""), "{}", report.out);
}
