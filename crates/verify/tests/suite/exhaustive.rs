//! On small specs, every answer is that of trying all packets.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use p3_compiler::{Compiler, Diagnostic, MemorySources};
use p3_engine::{Batch, Parser};
use p3_tables::model::Cell;
use p3_tables::{MatchedRow, Parsed, Release, Setup};
use p3_testkit::specs::{self, small, small::Small};
use p3_verify::{DiffOptions, Verdict, diff, row_packets};

use crate::release;

fn with_b(value: u64) -> Setup {
    let mut setup = Setup::default();
    setup.inputs.push(("b".into(), value.into()));
    setup
}

fn parse(release: &Arc<Release>, packets: &[Vec<u8>], setup: &Setup) -> Vec<Parsed> {
    let (parser, mut batch) = (Parser::new(release.clone()), Batch::new());
    let start = parser.start(setup).unwrap();
    start.parse(packets, &mut batch).map(|result| result.to_parsed()).collect()
}

fn spoiled(release: &Release, random: &mut Rng) -> Arc<Release> {
    let (mut manifest, mut layers) = (release.manifest().clone(), release.layers().to_vec());
    let place = random.usize(..layers.len());
    layers[place] = small::spoil(&layers[place], random).into();
    manifest.layers[place].1 = layers[place].digest();
    Release::link(manifest, layers).unwrap().into()
}

/// Compares each spec of `seeds` with six changed specs and six changed sets of tables.
fn every_verdict_is_that_of_all_packets(seeds: std::ops::Range<u64>) {
    let mut verdicts = [0; 2];
    for seed in seeds {
        let (mut random, layers) =
            (Rng::with_seed(seed), 1 + seed.min(seed % 5 + 1).min(2) as usize);
        let (spec, packets) = (Small::new(seed, layers), small::packets(2 * layers));
        let results =
            |release: &Arc<Release>| [0, 1].map(|b| parse(release, &packets, &with_b(b))).concat();
        let old = release(&spec.text());
        let before = results(&old);
        for change in 0..12 {
            let new = if change < 6 {
                release(&spec.changed(&mut random).text())
            } else {
                spoiled(&old, &mut random)
            };
            let after = results(&new);
            let last_a = |parsed: &Parsed| {
                let value = parsed.layers.last().and_then(|layer| layer.register("a"));
                value.cloned().unwrap_or_default()
            };
            type Differ<'a> = &'a dyn Fn(&Parsed, &Parsed) -> bool;
            let whole: Differ<'_> = &|a, b| a != b;
            let ending: Differ<'_> =
                &|a, b| (a.status, &a.reason, a.offset) != (b.status, &b.reason, b.offset);
            let register: Differ<'_> = &|a, b| last_a(a) != last_a(b);
            let parts =
                [(vec![], whole), (vec!["status", "offset"], ending), (vec!["a"], register)];
            for (only, differ) in [parts[0].clone(), parts[1 + change % 2].clone()] {
                let mut options = DiffOptions::default();
                options.only = only.iter().map(|item| item.to_string()).collect();
                options.time_limit = Duration::from_secs(600);
                // Now and then, only packets that start with a set bit, under `b` = 1.
                let assumes = change % 3 == 2;
                options.assume.extend(assumes.then(|| "packet[0][7] == 1 && b != 0".to_owned()));
                let counts = |place: usize| {
                    !assumes
                        || place >= packets.len()
                            && packets[place - packets.len()]
                                .first()
                                .is_some_and(|byte| byte >> 7 == 1)
                };
                let differing = (0..before.len())
                    .filter(|&place| counts(place) && differ(&before[place], &after[place]));
                let shortest = differing.map(|place| packets[place % packets.len()].len()).min();

                let found = diff(&old, &new, &options).unwrap();
                let context = std::fmt::from_fn(|f| {
                    write!(f, "seed {seed}, change {change}, only {only:?}: {found:#?}")
                });
                assert_eq!(
                    found.verdict,
                    if shortest.is_some() { Verdict::Different } else { Verdict::Same },
                    "{context}"
                );
                assert_eq!(
                    found.differences.iter().map(|found| found.packet.len()).min(),
                    shortest,
                    "{context}"
                );
                for difference in &found.differences {
                    let mut setup = Setup::default();
                    setup.inputs.clone_from(&difference.inputs);
                    let [a, b] = [&old, &new].map(|side| {
                        parse(side, std::slice::from_ref(&difference.packet), &setup).remove(0)
                    });
                    assert!(
                        differ(&a, &b) && (&a, &b) == (&difference.old, &difference.new),
                        "{context}"
                    );
                    assert!(
                        !assumes || difference.packet[0] >> 7 == 1 && setup == with_b(1),
                        "{context}"
                    );
                }
                verdicts[usize::from(shortest.is_some())] += 1;
            }
        }
    }
    assert!(verdicts.iter().all(|count| *count > 200), "same and different: {verdicts:?}");
}

#[test]
fn the_first_six_hundred_changes_get_the_right_verdict() {
    every_verdict_is_that_of_all_packets(0..50);
}

#[test]
fn the_next_six_hundred_changes_get_the_right_verdict() {
    every_verdict_is_that_of_all_packets(50..100);
}

fn matched(release: &Release, packet: &[u8], setup: &Setup, parsed: &Parsed) -> Vec<MatchedRow> {
    release.matched_rows(packet, setup, parsed)
}

fn row_count(release: &Release) -> usize {
    release
        .layers()
        .iter()
        .flat_map(|layer| Cell::ALL.map(|cell| layer.tables().cell(cell).rows.len()))
        .sum()
}

#[test]
fn a_packet_is_made_for_exactly_the_rows_that_any_packet_matches() {
    let packets = small::packets(6);
    for seed in 0..40 {
        let release = release(&Small::new(seed, 3).text());
        let mut reachable = BTreeSet::new();
        for setup in [0, 1].map(with_b) {
            let results = packets.iter().zip(parse(&release, &packets, &setup));
            reachable.extend(
                results.flat_map(|(packet, parsed)| matched(&release, packet, &setup, &parsed)),
            );
        }
        let made = row_packets(&release, Duration::from_secs(600));
        let reached = made
            .packets
            .iter()
            .flat_map(|made| matched(&release, &made.packet, &made.setup, &made.parsed));
        assert_eq!(reached.collect::<BTreeSet<_>>(), reachable, "seed {seed}");
        assert_eq!(reachable.len() + made.unreachable.len(), row_count(&release), "seed {seed}");
    }
}

/// Each branch that is warned of gets a statement that would show in a result, if it ever ran.
#[test]
fn no_packet_takes_a_branch_or_reaches_a_layer_that_is_warned_of() {
    let (packets, mut warned) = (small::packets(6), [0; 2]);
    for seed in 0..100 {
        let text = Small::new(seed, 3).text().replace("ARegisters {", "ARegisters { hit = IRF[7];");
        let text = text.replace("B0Registers {", "B0Registers { hit0 = IRF[7];");
        let build = Compiler::new().build("t.p3", &MemorySources::single("t.p3", text.clone()));
        let (mut lines, mut dead): (Vec<_>, Vec<_>) =
            (text.lines().map(str::to_owned).collect(), Vec::new());
        for Diagnostic { code, place, .. } in build.diagnostics().iter().rev() {
            let line = &mut lines[place.line as usize - 1];
            let statement =
                if line.contains("cellB0") { " set hit0, 1; " } else { " set hit, 1; " };
            match code.as_str() {
                "W0004"
                    if place.excerpt.marked.ends_with([')', 'e'])
                        && place.excerpt.marked.len() < 120 =>
                {
                    line.insert_str(
                        place.column as usize - 1 + place.excerpt.marked.len(),
                        statement,
                    );
                    warned[0] += 1;
                }
                "W0005" => dead.push(&place.excerpt.marked),
                _ => {}
            }
        }
        let marked = release(&lines.join("\n"));
        for layer in [0, 1]
            .iter()
            .flat_map(|&b| parse(&marked, &packets, &with_b(b)))
            .flat_map(|parsed| parsed.layers)
        {
            let hit = |name| layer.register(name) != Some(&0.into());
            assert!(!hit("hit") && !hit("hit0") && !dead.contains(&&layer.layer), "seed {seed}");
        }
        warned[1] += dead.len();
    }
    assert!(warned[0] > 50 && warned[1] > 5, "{warned:?}");
}

/// These have wide fields and long lengths, so only the packets that happen to be tried can object.
#[test]
fn large_random_specs_get_real_witnesses() {
    let mut different = 0;
    for seed in 0..25 {
        let (text, mut random) = (specs::random(seed), Rng::with_seed(seed));
        let places: Vec<_> = text.match_indices(" == ").map(|(at, _)| at).collect();
        let mut changed = text.clone();
        places
            .get(random.usize(..places.len().max(1)))
            .into_iter()
            .for_each(|at| changed.replace_range(*at..at + 4, " != "));
        let (old, new) = (release(&text), release(&changed));
        let mut options = DiffOptions::default();
        options.time_limit = Duration::from_secs(600);
        let found = diff(&old, &new, &options).unwrap();
        different += usize::from(found.verdict == Verdict::Different);
        let packets: Vec<_> = (0..500).map(|_| specs::packet(&mut random)).collect();
        let [a, b] = [&old, &new].map(|side| parse(side, &packets, &Setup::default()));
        assert!(a == b || found.verdict == Verdict::Different, "seed {seed}");
    }
    assert!(different >= 5, "{different}");
}
