//! What comparing two specs costs, beside compiling them.

use std::time::{Duration, Instant};

use p3_compiler::{Compiler, MemorySources};
use p3_testkit::process::{Ran, memory};
use p3_testkit::specs::examples;
use p3_verify::{DiffOptions, Verdict, diff};

use crate::{Samples, megabytes, myself};

const AGAINST: [&str; 3] = ["reworded", "changed", "reworded-only"];

/// Prints the milliseconds for compiling both, those for comparing them, and the peak of memory.
pub fn once(name: &str, against: &str) {
    let is_changed = against == "changed";
    let began = Instant::now();
    let change = if is_changed { examples::with_one_change } else { examples::reworded };
    let [old, new] = [str::to_owned, change].map(|change| {
        let mut sources = MemorySources::default();
        examples::files(change).into_iter().for_each(|(name, text)| sources.insert(&name, text));
        Compiler::new().build(&format!("{name}.p3"), &sources).release().unwrap().clone()
    });
    let (compiled, mut options) = (began.elapsed(), DiffOptions::default());
    options.time_limit = Duration::from_secs(60);
    if against == "reworded-only" {
        options.only = vec!["status".into(), "offset".into()];
    }
    let found = diff(&old, &new, &options).unwrap();
    let compared = began.elapsed() - compiled;
    assert_eq!(found.verdict, if is_changed { Verdict::Different } else { Verdict::Same });
    assert!(found.unfinished.is_none());
    let [compiled, compared] = [compiled, compared].map(|time| time.as_secs_f64() * 1e3);
    println!(
        "{compiled} {compared} {} {}",
        memory(std::process::id(), "VmHWM"),
        found.differences.len()
    );
}

pub fn all() {
    for (name, against) in
        examples::NAMES.iter().flat_map(|name| AGAINST.map(|against| (name, against)))
    {
        let mut samples = <[Samples; 4]>::default();
        for _ in 0..7 {
            let printed = Ran::of(&mut myself(&format!("diff-once {name} {against}"))).ok().out;
            let figures = printed.split_whitespace().zip(&mut samples);
            figures.for_each(|(figure, samples)| samples.0.push(figure.parse().unwrap()));
        }
        let [compiled, compared, bytes, kinds] = samples.map(|samples| samples.median());
        println!(
            "{name} against {against}: compiling {compiled:.1} ms, comparing {compared:.1} ms, {:.1} x; {:.1} MB; {kinds} kinds",
            compared / compiled,
            megabytes(bytes as u64)
        );
    }
}
