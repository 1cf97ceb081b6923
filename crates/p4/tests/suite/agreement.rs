//! The tables against the reference interpreter, and a release through its stored forms.

use std::collections::BTreeSet;

use fastrand::Rng;
use p3_compiler::LayerOutcome;
use p3_tables::Release;
use p3_testkit::specs::p4;

use crate::{FLOWS, build, build_with, compiler, release, results, seeds};

#[test]
fn random_parsers_do_what_their_states_say() {
    let mut errors = BTreeSet::new();
    for seed in seeds(200) {
        let random = &mut Rng::with_seed(seed);
        let packets: Vec<_> = (0..150).map(|_| p4::packet(random)).collect();
        let built = build(&p4::random(seed), "--loop-bound 2");
        assert!(built.release().is_some(), "{}\n{}", p4::random(seed), crate::said(&built));
        errors.extend(results(&built, &packets).into_iter().map(|viewed| viewed.error));
    }
    let all =
        "Even HeaderTooShort NoError NoMatch Odd PacketTooShort ParserTimeout StackOutOfBounds";
    assert_eq!(Vec::from_iter(errors).join(" "), all);
}

#[test]
fn the_example_agrees_on_every_cut_of_the_sample() {
    let sample = p3_testkit::frames::sample();
    let cuts = sample.iter().flat_map(|frame| (0..=frame.len()).map(|end| frame[..end].to_vec()));
    let viewed = results(&build(FLOWS, ""), &Vec::from_iter(cuts));
    assert!(viewed.iter().any(|viewed| viewed.has("inner.ports")));
}

#[test]
fn images_and_assembly_read_back() {
    for text in seeds(30).map(p4::random).chain([FLOWS.to_owned()]) {
        let made = release(&build(&text, "--loop-bound 1"));
        assert_eq!(Release::from_image(&made.to_image()).unwrap().id(), made.id());
        assert_eq!(Release::from_assembly(&made.assembly().to_string()).unwrap().id(), made.id());
    }
}

#[test]
fn an_edit_recompiles_only_what_it_changes() {
    let compiler = &mut compiler();
    let mut after = |old: &str, new: &str| {
        assert!(FLOWS.contains(old));
        let built = build_with(compiler, &[("flows.p4", &FLOWS.replacen(old, new, 1))]);
        let compiled = built.layers().iter().filter(|it| it.result == LayerOutcome::Compiled);
        (release(&built).id(), compiled.count())
    };
    let (first, layers) = after("", "");
    assert!(layers > 8);
    assert_eq!(after("standard.ingress_port;", "7;\n\n"), (first, 0));
    assert_eq!(after("header vlan_t", "// Moves every line.\nheader vlan_t"), (first, 0));
    let (second, compiled) = after("4789", "8472");
    assert!(second != first && compiled == 1, "{compiled}");
}
