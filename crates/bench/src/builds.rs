//! What a build costs, and how that grows.

use std::time::Instant;

use p3_client::v1::event::Kind;
use p3_compiler::{Compiler, MemorySources};
use p3_testkit::process::{Ran, memory};
use p3_testkit::site::Site;
use p3_testkit::specs::{self, large};

use crate::saves::Events;
use crate::{Samples, megabytes, myself};

/// Both as the daemon times its builds: reading the file, compiling, caching and linking.
pub async fn edit() {
    let [mut cold, mut warm] = <[Samples; 2]>::default();
    for _ in 0..7 {
        let site = Site::with(&[]);
        let daemon = site.daemon("--settle 0");
        let mut events = Events::of(&daemon).await;
        for mark in 0..20 {
            site.save("large.p3", &large(64, 200, 1000 + mark));
            let report = events
                .until(|kind| {
                    if let Kind::Build(report) = kind {
                        Some(report).filter(|report| report.ok)
                    } else {
                        None
                    }
                })
                .await;
            assert_eq!(
                report.layers.iter().filter(|layer| layer.compiled).count(),
                if mark == 0 { 64 } else { 1 }
            );
            if mark == 0 { &mut cold } else { &mut warm }
                .add(p3_proto::duration_from(report.took.unwrap()));
            site.json("build large");
        }
    }
    let (cold, warm) = (cold.median(), warm.median());
    println!(
        "64 layers of 200 rows: cold {cold:.1} ms, a one-layer edit {warm:.2} ms; {:.1} x faster",
        cold / warm
    );
}

/// A way in which a spec can grow.
struct Growth {
    name: &'static str,
    spec: fn(usize) -> String,
    /// The smaller size. The larger is ten times this.
    size: usize,
}

const GROWTHS: [Growth; 5] = [
    Growth { name: "layers of 200 rows", spec: |layers| large(layers, 200, 0), size: 24 },
    Growth { name: "rows in each of 16 layers", spec: |rows| large(16, rows, 0), size: 400 },
    Growth { name: "separate ifs on one field", spec: specs::separate_ifs, size: 200 },
    Growth { name: "bits in one `<`", spec: specs::wide_less, size: 128 },
    Growth { name: "overlapping rows", spec: |rows| specs::overlapping(1, rows), size: 400 },
];

/// Prints the milliseconds and the bytes that building and preparing one spec take.
pub fn once(growth: usize, size: usize) {
    // This starts the compiler's threads, which a larger spec needs no more of.
    Compiler::new().build("s", &MemorySources::single("s", large(2, 2, 0)));
    let before = memory(std::process::id(), "VmHWM");
    let sources = MemorySources::single("s", (GROWTHS[growth].spec)(size));
    let began = Instant::now();
    let build = Compiler::new().build("s", &sources);
    let _parser = p3_engine::Parser::new(build.release().unwrap().clone());
    println!(
        "{} {}",
        began.elapsed().as_secs_f64() * 1e3,
        memory(std::process::id(), "VmHWM") - before
    );
}

pub fn scale() {
    for (growth, Growth { name, size, .. }) in GROWTHS.iter().enumerate() {
        let mut samples = <[[Samples; 2]; 2]>::default();
        for _ in 0..7 {
            for (size, samples) in [*size, 10 * size].iter().zip(&mut samples) {
                let printed = Ran::of(&mut myself(&format!("build-once {growth} {size}"))).ok().out;
                printed
                    .split_whitespace()
                    .zip(samples)
                    .for_each(|(figure, samples)| samples.0.push(figure.parse().unwrap()));
            }
        }
        let [[time, bytes], [more_time, more_bytes]] =
            samples.map(|pair| pair.map(|samples| samples.median()));
        let (small, big) = (megabytes(bytes as u64), megabytes(more_bytes as u64));
        println!(
            "{size} to {} {name}: {time:.1} to {more_time:.1} ms, {:.1} x; {small:.1} to {big:.1} MB, {:.1} x",
            10 * size,
            more_time / time,
            big / small
        );
    }
}

/// The daemon with many specs that share the library, and with one very large spec.
pub fn crowd() {
    for count in [100, 1000] {
        let site = Site::with_examples();
        let text = std::fs::read_to_string(site.path("specs/gtpu.p3")).unwrap();
        (0..count).for_each(|number| site.save(&format!("copy{number}.p3"), &text));
        let began = Instant::now();
        let daemon = site.daemon("");
        let (took, peak) = (began.elapsed(), megabytes(memory(daemon.id(), "VmHWM")));
        println!("{count} specs that share a library: built in {took:.1?}; at most {peak:.1} MB");
    }
    let site = Site::with(&[("s.p3", &specs::overlapping(40, 4000))]);
    let began = Instant::now();
    let _daemon = site.daemon("");
    let (built, _edge) = (began.elapsed(), site.added_device("edge", ""));
    let began = Instant::now();
    site.json("push s --device edge");
    println!(
        "40 layers of 4,000 overlapping rows: built in {built:.1?}, pushed in {:.1?}",
        began.elapsed()
    );
}
