//! tshark is the judge of what a capture holds, both of the samples and of our copies.

use std::process::Command;

use p3_capture::{Capture, Container};

use crate::made::*;
use crate::{copy, file, seen};

/// These fields of each packet, a line for each.
fn tshark(bytes: &[u8], fields: &[&str]) -> Vec<String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let mut command = Command::new("tshark");
    command.args(["-n", "-T", "fields", "-r"]).arg(file.path());
    let output = command.args(fields.iter().flat_map(|field| ["-e", field])).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(str::to_owned).collect()
}

/// What tshark should print as the time and length of each packet.
fn times_and_lengths(bytes: &[u8]) -> Vec<String> {
    let (mut capture, mut lines) = (Capture::new(bytes).unwrap(), Vec::new());
    while let Some(packet) = capture.next_packet().unwrap() {
        let time = packet.time.map(|time| format!("{}.{:09}", time.seconds(), time.nanoseconds()));
        lines.push(format!("{}\t{}", time.unwrap_or_default(), packet.length));
    }
    lines
}

#[test]
#[ignore = "needs tshark, and the samples beside the checkout"]
fn times_and_lengths_are_those_of_tshark() {
    let paths = ["captures", "more-captures", "conformance", "faults"].iter().flat_map(|folder| {
        p3_testkit::files_in(&p3_testkit::samples(folder), &["pcap", "pcapng", "cap"])
    });
    let mut inputs: Vec<_> =
        paths.map(|path| (path.display().to_string(), std::fs::read(path).unwrap())).collect();
    inputs.push(("binary ticks".into(), timed(true, 0x94, 1_700_000_000, 123_456_789)));
    inputs.push(("milliseconds".into(), timed(false, 3, 1_700_000_000, 123_456_789)));
    let mut copies = Vec::new();
    let mut expected = Vec::new();
    for (name, bytes) in &inputs {
        let theirs = tshark(bytes, &["frame.time_epoch", "frame.len"]);
        assert_eq!(times_and_lengths(bytes), theirs, "{name}");
        let container = Capture::new(&bytes[..]).unwrap().container();
        assert_eq!(seen(&copy(bytes, container).unwrap()), seen(bytes), "{name}");
        copies.extend(copy(bytes, Container::PcapNg).unwrap());
        expected.extend(theirs);
    }
    assert!(tshark(&copies, &["frame.time_epoch", "frame.len"]) == expected);
    println!("{} captures, {} packets", inputs.len(), expected.len());
}

#[test]
#[ignore = "needs tshark"]
fn tshark_accepts_copies_with_an_fcs_or_with_no_packets() {
    let mut bytes = file("declared-fcs.pcap");
    // tshark shows an FCS only after a whole IP packet, so shorten that to end before it.
    bytes[57] -= 4;
    bytes[63] = 253;
    for container in [Container::Pcap, Container::PcapNg] {
        assert_eq!(tshark(&copy(&bytes, container).unwrap(), &["eth.fcs"]), ["0xf5def13b"]);
        assert!(tshark(&copy(&bytes[..24], container).unwrap(), &["frame.len"]).is_empty());
    }
}
