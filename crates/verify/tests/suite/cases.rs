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

#[test]
fn a_dump_is_read_without_its_offsets_and_its_text() {
    let (head, rest) = CASE.split_once("packet").unwrap();
    let expectations = &rest[rest.find("    status").unwrap()..];
    let case = |dump: &str| format!("{head}packet = {dump}\n{expectations}");
    let wireshark = "0000   ff ff ff ff ff ff 02 00 00 00 00 01 08 00 45 00   ..=.//........E.
        0010   00 14 00 00 00 01 40 06 00 00 0a 00 00 01 0a 00   ......@...a = b.
        0020   00 02                                             ab";
    let tcpdump = "
        0x0000:  ffff ffff ffff 0200 0000 0001 0800 4500  ..............E.
        0x0010:  0014 0000 0001 4006 0000 0a00 0001 0a00
        0x0020:  0002                                     ab";
    let hexdump = "00000000  ff ff ff ff ff ff 02 00  00 00 00 01 08 00 45 00  |..............E.|
        00000010  00 14 00 00 00 01 40 06  00 00 0a 00 00 01 0a 00  |......@.........|
        00000020  00 02                                             |..|
        00000022";
    let od = "000000 ff ff ff ff ff ff 02 00 00 00 00 01 08 00 45 00
        000010 00 14 00 00 00 01 40 06 00 00 0a 00 00 01 0a 00
        000020 00 02";
    let packet = |text: &str| {
        let cases = Cases::read(&SourceFile::new("edge.p3t", text));
        cases.packets().next().unwrap().0.to_vec()
    };
    for dump in [wireshark, tcpdump, hexdump, od] {
        assert_eq!(run(case(dump)).errors, [], "{dump}");
        assert_eq!(packet(&case(dump)), packet(CASE), "{dump}");
    }
    let error = &run(case(&wireshark.replace("0010", "0020"))).errors[0];
    assert!(error.place.line == 3 && error.message.contains("the offset 0010"), "{error:?}");
    // Plain hex may start with zeros too.
    assert_eq!(packet(&case("0000 5e00 0101\n0004 aa")), [0, 0, 0x5e, 0, 1, 1, 0, 4, 0xaa]);
    assert_eq!(packet(&case("0000 5e 00\n0004")), [0, 0, 0x5e, 0, 0, 4]);
}
