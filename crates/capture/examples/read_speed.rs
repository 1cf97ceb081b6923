//! Measures the CPU time of reading and of copying a capture, beside bare reads of the same file.
//!
//! `cargo run --release -p p3-capture --example read_speed -- FILE`

use std::error::Error;
use std::fs::File;
use std::hint::black_box;
use std::io::{self, Read};

use p3_capture::{Capture, Writer};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;
type Job = fn(File) -> Outcome;

fn bare_reads(mut file: File) -> Outcome {
    let mut buffer = vec![0; 128 << 10];
    while file.read(&mut buffer)? > 0 {}
    Ok(())
}

fn batches(file: File) -> Outcome {
    let mut capture = Capture::new(file)?;
    while let Some(batch) = capture.next_batch()? {
        black_box(&batch[..]);
    }
    Ok(())
}

fn packets(file: File) -> Outcome {
    let mut capture = Capture::new(file)?;
    while let Some(packet) = capture.next_packet()? {
        black_box(&packet);
    }
    Ok(())
}

fn copy(file: File) -> Outcome {
    let mut capture = Capture::new(file)?;
    let mut writer = Writer::new(Box::new(io::sink()) as Box<dyn io::Write>, capture.container());
    while let Some(batch) = capture.next_batch()? {
        batch.iter().try_for_each(|packet| writer.write(packet))?;
    }
    writer.finish(capture.link_type())?;
    Ok(())
}

/// The nanoseconds for which this thread has run, according to Linux.
fn cpu_time() -> Outcome<u64> {
    // Yielding brings the scheduler's count up to date.
    std::thread::yield_now();
    let counts = std::fs::read_to_string("/proc/thread-self/schedstat")?;
    Ok(counts.split(' ').next().unwrap_or_default().parse()?)
}

fn main() -> Outcome {
    let path = std::env::args_os().nth(1).ok_or("name a capture")?;
    let (mut capture, mut count) = (Capture::new(File::open(&path)?)?, 0);
    while let Some(batch) = capture.next_batch()? {
        count += batch.len();
    }
    let jobs: [(&str, Job); 4] = [
        ("bare reads", bare_reads),
        ("next_batch", batches),
        ("next_packet", packets),
        ("read and write", copy),
    ];
    for (name, job) in jobs {
        let mut best = u64::MAX;
        for _ in 0..9 {
            let (file, start) = (File::open(&path)?, cpu_time()?);
            job(file)?;
            best = best.min(cpu_time()? - start);
        }
        println!("{name:<15} {:6.1} ns a packet", best as f64 / count as f64);
    }
    Ok(())
}
