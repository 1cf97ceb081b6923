//! The engines against the reference interpreter, the samples and tshark.

mod agreement;
mod allocation;
mod assembly;
mod examples;
mod language;
mod library;
mod native;
mod pick_model;
mod samples;
mod selector;
mod tshark;

use std::path::Path;

use p3_capture::{Capture, LinkType};
use p3_compiler::{Build, Compiler, MemorySources};
use p3_engine::{Batch, Parser};
use p3_files::DiskSources;
use p3_tables::{Parsed, Setup};

#[track_caller]
fn built(build: Build) -> Build {
    let errors: Vec<_> =
        build.diagnostics().iter().filter(|d| d.is_error()).map(|d| d.render(false)).collect();
    assert!(build.release().is_some(), "{}", errors.join("\n"));
    build
}

#[track_caller]
fn build_text(text: &str) -> Build {
    built(Compiler::new().build("test.p3", &MemorySources::single("test.p3", text)))
}

#[track_caller]
fn build_file(path: impl AsRef<Path>) -> Build {
    built(Compiler::new().build(path.as_ref().to_str().unwrap(), &DiskSources::anywhere()))
}

/// The packets of a capture, unless it is not Ethernet.
fn packets(path: &Path) -> Option<Vec<Vec<u8>>> {
    let mut capture = Capture::new(std::fs::File::open(path).unwrap()).unwrap();
    let mut packets = Vec::new();
    while let Some(packet) = capture.next_packet().unwrap() {
        packets.push((packet.link_type == LinkType::ETHERNET).then(|| packet.data.to_vec())?);
    }
    Some(packets)
}

/// What the reference interpreter makes of `packets`, having checked that every engine agrees.
#[track_caller]
fn agreed(build: &Build, setup: &Setup, packets: &[impl AsRef<[u8]>]) -> Vec<Parsed> {
    let program = build.program().unwrap();
    let interpreter = program.interpreter(setup).unwrap();
    let expected: Vec<_> =
        packets.iter().map(|packet| interpreter.parse(packet.as_ref())).collect();
    let parser = Parser::new(build.release().unwrap().clone());
    let (start, mut batch) = (parser.start(setup).unwrap(), Batch::new());
    let chunks = || packets.chunks(97).zip(expected.chunks(97));
    for (native, (packets, expected)) in
        [false, true].into_iter().flat_map(|native| chunks().map(move |chunk| (native, chunk)))
    {
        if native {
            parser.compile();
        }
        let results = start.parse(packets, &mut batch);
        assert_eq!(results.len(), packets.len());
        for ((result, expected), packet) in results.zip(expected).zip(packets) {
            let source = || String::from_utf8_lossy(&build.files()[0].bytes).into_owned();
            assert_eq!(
                &result.to_parsed(),
                expected,
                "native {native}, packet {:02x?} of\n{}",
                packet.as_ref(),
                source()
            );
        }
    }
    if *setup == Setup::default() {
        native::check_extractor(&parser, packets);
    }
    expected
}
