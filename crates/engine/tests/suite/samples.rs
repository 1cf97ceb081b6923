use p3_compiler::{Compiler, Diagnostic};
use p3_files::DiskSources;
use p3_tables::Setup;
use p3_testkit::{files_in, samples};

use crate::{agreed, build_file, packets};

#[test]
#[ignore = "reads ../shared"]
fn every_engine_gives_the_conformance_results() {
    let cases = files_in(&samples("conformance"), &["jsonl"]);
    assert_eq!(cases.len(), 17);
    for case in cases {
        let spec = Some(case.with_extension("p3")).filter(|spec| spec.exists());
        let build = build_file(spec.unwrap_or_else(|| samples("upstream").join("demo.ppp")));
        let results =
            agreed(&build, &Setup::default(), &packets(&case.with_extension("pcap")).unwrap());
        let lines = results.iter().zip(1..).map(|(parsed, number)| {
            format!("{{\"packet\":{number},{}", &serde_json::to_string(parsed).unwrap()[1..])
        });
        let expected = std::fs::read_to_string(&case).unwrap();
        assert_eq!(results.len(), expected.lines().count());
        lines
            .zip(expected.lines())
            .for_each(|(line, expected)| assert_eq!(line, expected, "{case:?}"));
    }
}

fn upstream(name: &str) -> Vec<Diagnostic> {
    let path = samples("upstream").join(name);
    Compiler::new().build(path.to_str().unwrap(), &DiskSources::anywhere()).diagnostics().to_vec()
}

#[test]
#[ignore = "reads ../shared"]
fn the_upstream_files_get_their_diagnostics() {
    let brief = |found: Vec<Diagnostic>| {
        found.iter().map(|d| format!("{} {}", d.code, d.place.line)).collect::<Vec<_>>()
    };
    assert_eq!(brief(upstream("demo.ppp")), ["W0001 156"]);
    assert_eq!(
        brief(upstream("t4.ppp").into_iter().filter(Diagnostic::is_error).collect()),
        ["E0008 254", "E0008 280"]
    );
    for name in ["beautify.ppp", "original.ppp"] {
        let errors: Vec<_> = upstream(name).into_iter().filter(Diagnostic::is_error).collect();
        let codes: std::collections::BTreeSet<_> = errors.iter().map(|d| d.code.as_str()).collect();
        assert_eq!(Vec::from_iter(codes), ["E0008", "E0009", "E0011"], "{name}");
        assert!(errors.iter().any(|d| d.message.contains("flagOffset")
            && d.help.as_deref() == Some("did you mean `fragOffset`?")));
    }
}

#[test]
#[ignore = "reads ../shared"]
fn engines_agree_on_real_packets_cut_at_every_length() {
    /// Far past the deepest header of any of them.
    const HEADERS: usize = 300;
    let build = build_file(p3_testkit::example("full.p3"));
    for path in files_in(&samples("captures"), &["pcap", "pcapng"]) {
        let packets = packets(&path).unwrap_or_default();
        let whole = agreed(&build, &Setup::default(), &packets);
        assert!(whole.iter().all(|parsed| parsed.offset.get() < HEADERS - 50));
        let cuts = packets
            .iter()
            .flat_map(|packet| (0..packet.len().min(HEADERS)).map(|end| &packet[..end]));
        let cuts: std::collections::BTreeSet<_> = cuts.collect();
        agreed(&build, &Setup::default(), &Vec::from_iter(cuts));
    }
}
