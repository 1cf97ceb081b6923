use std::time::Duration;

use p3_compiler::SourceFile;
use p3_testkit::specs::small::Small;
use p3_verify::{CaseResults, Cases, row_packets};

use crate::{example, release};

fn run(text: impl Into<Vec<u8>>) -> CaseResults {
    Cases::read(&SourceFile::new("edge.p3t", text)).run(&example("edge", str::to_owned).0)
}

const CASE: &str = "case a later fragment // a comment
    packet = ff:ff:ff:ff:ff:ff 020000000001 0800
             45000014 0000 0001 4006 0000 0a000001 0A000002
    status = ok
    offset = 34
    next_header = none
    layers = l2, l3
    layer l3 = ipv4 at 14 length 20
    l3.ttl = 64
    l3.dst = 0x0a000002
";

#[test]
fn each_unmet_expectation_is_named_at_its_line() {
    let good = run(CASE);
    assert_eq!((good.passed, good.failed, good.errors), (1, 0, vec![]));
    for (from, to, line, why) in [
        ("= ok", "= truncated", 4, "the status is ok"),
        ("= 34", "= 35", 5, "the offset is 34"),
        ("= none", "= tcp", 6, "the next header is none"),
        ("l2, l3", "l3", 7, "the layers are l2, l3"),
        ("length 20", "length 24", 8, "`l3` is ipv4 at 14 length 20"),
        ("= 64", "= 63", 9, "`l3.ttl` is 0x40"),
        ("l3.ttl", "l3.tll", 9, "`l3` has no register `tll`"),
        ("l3.ttl", "l4.ttl", 9, "`l4` is not among the recorded layers (l2, l3)"),
        ("status = ok", "start = nothing", 1, "there is no protocol"),
        ("= 34", "= many", 5, "is not a decimal"),
        ("status", "state", 4, "a line is"),
        ("case a", "x = 1\ncase a", 1, "expected `case NAME`"),
    ] {
        let errors = run(CASE.replace(from, to)).errors;
        assert!(
            matches!(&errors[..], [only] if only.place.line == line && only.message.contains(why)),
            "{to}: {errors:?}"
        );
    }
    assert!(run(CASE.replace("0800", "080")).errors[0].message.contains("odd number"));
    assert!(run("// nothing").errors[0].message.contains("no case"));
    assert_eq!(run("case bare\npacket = 00\ncase empty\nstatus = ok").failed, 2);
}

#[test]
fn generated_cases_pass_and_notice_a_change() {
    let (edge, _) = example("edge", str::to_owned);
    let small = release(&Small::new(3, 3).text());
    let generate = |release| {
        let made = row_packets(release, Duration::from_secs(600)).packets;
        let text: String = made
            .iter()
            .map(|made| Cases::text("a\n// b", &made.packet, &made.setup, &made.parsed))
            .collect();
        (made.len(), Cases::read(&SourceFile::new("t.p3t", text)))
    };
    for release in [&edge, &small] {
        let (count, cases) = generate(release);
        assert_eq!((cases.run(release).passed, cases.run(release).errors), (count, vec![]));
    }
    for (from, to) in [("IP_UDP = 17", "IP_UDP = 18"), ("mov src, v6.src", "mov src, v6.dst")] {
        assert!(
            generate(&edge).1.run(&example("edge", |text| text.replace(from, to)).0).failed > 0
        );
    }
}

#[test]
fn mangled_cases_never_panic() {
    let (mut random, (release, _)) = (fastrand::Rng::with_seed(7), example("edge", str::to_owned));
    for _ in 0..2000 {
        let file = SourceFile::new("t.p3t", p3_testkit::mangle(&mut random, CASE.as_bytes()));
        let results = Cases::read(&file).run(&release);
        assert!(results.failed == 0 || !results.errors.is_empty());
        results.errors.iter().for_each(|error| assert!(error.render(false).contains("t.p3t")));
    }
}
