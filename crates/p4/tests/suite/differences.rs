//! `diff` compares what a P4 programmer can observe.

use fastrand::Rng;
use p3_tables::Status;
use p3_tables::view::Viewed;
use p3_testkit::specs::p4;
use p3_verify::{Diff, DiffOptions, Verdict, diff};

use crate::{FLOWS, build, release, results, seeds};

fn against_example(edits: &[(&str, &str)]) -> Diff {
    let edited = edits.iter().fold(FLOWS.to_owned(), |text, (old, new)| {
        assert!(text.contains(old), "{old}");
        text.replacen(old, new, 1)
    });
    let [old, new] = [FLOWS, &edited].map(|text| release(&build(text, "")));
    diff(&old, &new, &DiffOptions::default()).unwrap()
}

#[test]
fn rewording_is_the_same() {
    let found = against_example(&[
        ("0x8100: vlan;\n            0x88a8: vlan;", "0x88a8: vlan; 0x8100: vlan;"),
        (
            "packet.extract(hdr.vxlan);",
            "packet.extract(hdr.vxlan); transition more; } state more {",
        ),
        ("ihl >= 5", "!(ihl == 4 || ihl[3:2] == 0)"),
        (
            "flow.sport = hdr.ports.sport;",
            "flow.sport = hdr.ports.sport + 1; flow.sport = flow.sport - 1;",
        ),
        ("packet.extract(hdr.ipv6);", "packet.lookahead<bit<64>>(); packet.extract(hdr.ipv6);"),
    ]);
    assert_eq!(found.verdict, Verdict::Same, "{found:?}");
}

#[test]
fn a_change_is_named_and_has_a_packet() {
    for (old, new, words) in [
        ("4789", "4790", "vxlan"),
        ("vlan_t[2]", "vlan_t[3]", "StackOutOfBounds"),
        ("flow.sport = hdr.ports.sport", "flow.sport = hdr.ports.dport", "flow.sport"),
        ("bit<3> priority;\n    bit<1> drop;", "bit<1> drop; bit<3> priority;", "priority"),
    ] {
        let found = against_example(&[(old, new)]);
        assert!(found.differences.iter().any(|it| it.message.contains(words)), "{found:?}");
        assert!(found.differences.iter().all(|it| it.old.view != it.new.view));
    }
}

/// What `diff` takes in of a result.
fn observed(viewed: &Viewed) -> impl PartialEq + use<> {
    let mut values = viewed.values.clone();
    values.retain(|(_, text)| text != "0x0");
    let offset = (viewed.status == Status::Ok).then_some(viewed.offset);
    (viewed.status, viewed.error.clone(), offset, viewed.headers.clone(), values)
}

#[test]
fn no_packet_tells_apart_parsers_that_are_the_same() {
    let mut verdicts = Vec::new();
    for seed in seeds(120) {
        let (random, mut text) = (&mut Rng::with_seed(seed), p4::random(seed));
        let old = build(&text, "--loop-bound 1");
        let digits = text.match_indices(['1', '2', '3']).map(|(at, _)| at);
        let numbers = digits.filter(|&at| text[..at].ends_with([' ', '(']));
        let Some(at) = random.choice(Vec::from_iter(numbers)) else { continue };
        text.replace_range(at..=at, "0");
        let new = build(&text, "--loop-bound 1");
        let Some(changed) = new.release() else { continue };
        let found = diff(&release(&old), changed, &DiffOptions::default()).unwrap();
        let packets: Vec<_> = match found.verdict {
            Verdict::Same => (0..300).map(|_| p4::packet(random)).collect(),
            _ => found.differences.iter().map(|it| it.packet.clone()).collect(),
        };
        for (old, new) in results(&old, &packets).iter().zip(&results(&new, &packets)) {
            let is_same = observed(old) == observed(new);
            assert_eq!(is_same, found.verdict == Verdict::Same, "{seed}: {old:?} {new:?}");
        }
        verdicts.push(found.verdict);
    }
    assert!(verdicts.contains(&Verdict::Same) && verdicts.contains(&Verdict::Different));
    assert!(!verdicts.contains(&Verdict::Undecided));
}
