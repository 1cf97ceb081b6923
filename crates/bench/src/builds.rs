//! What a build costs, and how that grows.

use std::time::Instant;

use p3_client::v1::event::Kind;
use p3_compiler::{Compiler, MemorySources};
use p3_testkit::process::{Ran, memory};
use p3_testkit::site::Site;
use p3_testkit::specs::large;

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

/// Prints the milliseconds and the bytes that building and preparing one spec take.
pub fn once(layers: usize, rows: usize) {
    // This starts the compiler's threads, which a larger spec needs no more of.
    Compiler::new().build("s", &MemorySources::single("s", large(2, 2, 0)));
    let before = memory(std::process::id(), "VmHWM");
    let sources = MemorySources::single("s", large(layers, rows, 0));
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
    for sizes in [[(24, 200), (240, 200)], [(16, 400), (16, 4000)]] {
        let mut samples = <[[Samples; 2]; 2]>::default();
        for _ in 0..11 {
            for ((layers, rows), samples) in sizes.iter().zip(&mut samples) {
                let printed = Ran::of(&mut myself(&format!("build-once {layers} {rows}"))).ok().out;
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
            "(layers, rows) {sizes:?}: {time:.1} to {more_time:.1} ms, {:.1} x; {small:.1} to {big:.1} MB, {:.1} x",
            more_time / time,
            big / small
        );
    }
}
