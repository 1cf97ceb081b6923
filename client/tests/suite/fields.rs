//! `parse` with `--fields`, `--where` and `--write`.

use std::fs::{self, File};

use p3_capture::{Capture, Container, LinkType, Packet, Time, Writer};
use p3_testkit::frames::{self, Frame};
use p3_testkit::process::Ran;
use p3_testkit::site::Site;

use crate::text;

const SAMPLE: &str = "parse specs/full.p3 specs/sample.pcap";

fn filtered(site: &Site, words: &str, condition: &str) -> Ran {
    Ran::of(site.command("p3ctl", words).args(["--where", condition]))
}

/// Each packet's link type, time, length and bytes.
pub fn contents(bytes: &[u8]) -> Vec<(LinkType, Option<Time>, u32, Vec<u8>)> {
    let (mut capture, mut all) = (Capture::new(bytes).unwrap(), Vec::new());
    while let Some(packet) = capture.next_packet().unwrap() {
        all.push((packet.link_type, packet.time, packet.length, packet.data.to_vec()));
    }
    all
}

/// Ethernet, 802.11, raw IPv6, and Ethernet that the snap length cut inside its TCP options.
fn write_mixed(site: &Site) {
    let tcp = |options| Frame::payload(0, 100).tcp(7, 443, options);
    let frames = [
        (1, tcp(0).ipv4(0, 1, 0).ethernet().bytes, usize::MAX),
        (105, vec![8; 30], usize::MAX),
        (101, tcp(0).ipv6(1, 2).bytes, usize::MAX),
        (1, tcp(5).ipv4(2, 3, 0).ethernet().bytes, 60),
    ];
    let mut writer = Writer::new(File::create(site.path("mixed")).unwrap(), Container::PcapNg);
    for (nth, (link_type, bytes, kept)) in (0..).zip(&frames) {
        let mut packet = Packet::new(LinkType(*link_type), &bytes[..bytes.len().min(*kept)]);
        packet.time = Some(Time::from_nanoseconds(1_700_000_000_000_000_005 + nth));
        packet.length = bytes.len() as u32;
        writer.write(&packet).unwrap();
    }
    writer.finish(None).unwrap();
}

#[test]
fn fields_are_the_innermost_and_what_a_packet_lacks_is_empty() {
    let site = Site::with_examples();
    let fields =
        "--fields packet,src,l3.src,dport,vni,src_mac,tcp_flags,ipv4.ttl,l4.udp.size,layers";
    let csv = text(&site, &format!("{SAMPLE} {fields} --format csv")).ok();
    let lines: Vec<_> = csv.out.lines().collect();
    assert_eq!((lines.len(), lines[0], csv.err.as_str()), (10, &fields[9..], ""));
    assert_eq!(lines[1], "1,192.0.2.1,192.0.2.1,443,,02:00:00:00:00:01,0x018,64,,l2:l3:l4");
    assert_eq!(
        lines[5],
        "5,2001:db8::1,2001:db8::1,40002,,02:00:00:00:00:01,,,24,l2:tag1:tag2:l3:ext1:l4"
    );
    assert!(lines[8].starts_with("8,192.0.2.1,2001:db8::3,443,77,"), "{}", lines[8]);
    assert_eq!(
        text(&site, &format!("{SAMPLE} {fields}")).ok().out.lines().next().unwrap(),
        lines[1].replace(',', "\t")
    );
    assert_eq!(
        site.ctl(&format!("{SAMPLE} --fields time,length,src,dport,status,reason"))
            .ok()
            .out
            .lines()
            .last(),
        Some(
            r#"{"time":0.008000,"length":40,"src":"192.0.2.1","dport":null,"status":"truncated","reason":null}"#
        )
    );
    let whole = text(&site, SAMPLE).ok().out;
    assert!(whole.contains("+32   sport=49152 dport=443 tcp_flags=0x018\n"), "{whole}");
    assert!(
        text(&site, &format!("{SAMPLE} --format csv"))
            .ok()
            .out
            .starts_with("packet,time,length,status,layers\n1,")
    );
}

#[test]
fn a_condition_picks_packets_and_keeps_their_numbers() {
    let site = Site::with_examples();
    for (condition, expected) in [
        ("inner_l4.dport == 443", "4 8"),
        ("src in 192.0.2.0/30 && dport in {443, 40000..40001}", "1 2 4 8"),
        ("l3.src in 0.0.0.0/0 and not l3.dst == 198.51.100.7", "3 4 6 7"),
        ("l3.src != 192.0.2.3 && src_mac == 02:00:00:00:00:01", "1 2 5 6 8 9"),
        ("l3.dst in [2001:db8::/126, ::1]", "5"),
        ("dport < 1024", "1 4 8"),
        ("gre || mpls || vni", "4 6 7 8"),
        ("status != ok || next_header == vlan", "9"),
        ("packet > 7 || time < 0.0015", "1 2 8 9"),
        ("packet[12:13] == 0x8100 || v4.ihl > 5 || ipv4.ihl > 5", "2 7"),
        ("l3.ttl == inner_l3.ttl && length > 150", "8"),
    ] {
        let numbers = filtered(&site, &format!("{SAMPLE} --fields packet"), condition).ok().out;
        assert_eq!(numbers.trim().replace('\n', " "), expected, "{condition}");
    }
    let whole = filtered(&site, SAMPLE, "vni == 77").ok();
    assert!(whole.out.starts_with("packet 8: ok") && whole.err.starts_with("1 of 9 packets: 1 ok"));
    let json = filtered(&site, &format!("{SAMPLE} --format json"), "vni == 77").ok().json();
    assert_eq!(json, site.ctl(SAMPLE).ok().lines()[7]);
}

#[test]
fn a_wrong_name_or_flag_is_refused_with_advice() {
    let site = Site::with_examples();
    let refused = |flags: &str, why| {
        assert_eq!(text(&site, &format!("{SAMPLE} {flags}")).failed(why).out, "")
    };
    refused("--fields sport,dprot", "there is no field `dprot`; did you mean `dport`?");
    refused("--fields window", "did you mean `tcp.window`?");
    refused("--fields =1+1 --format csv", "cannot be the name of a field");
    refused(
        "--where l4.dprt==1",
        "at character 1, there is no field `l4.dprt`; did you mean `l4.dport`?",
    );
    refused("--where src==10.0.0.0/33", "at character 6, expected a prefix length from 0 to 32");
    refused("--write - --fields src", "takes standard output");
    refused("--write specs/../specs/sample.pcap", "is not overwritten");
    refused("--write specs/lib/ip.p3", "is not overwritten");
    refused("gone.pcap --write new.pcap", "gone.pcap: No such file");
    assert!(!site.path("new.pcap").exists());
    assert_eq!(text(&site, "check specs/edge.p3 --format csv").status, Some(2));

    let listed = site.ctl("parse specs/gtpu.p3 --list-fields").ok().lines();
    let names: Vec<_> = listed.iter().map(|line| line["name"].as_str().unwrap()).collect();
    assert!(["time", "qfi", "inner_l3.src", "tcp.window"].iter().all(|name| names.contains(name)));
    for names in names.chunks(256) {
        text(&site, &format!("parse specs/gtpu.p3 specs/sample.pcap --fields {}", names.join(",")))
            .ok();
    }
}

#[test]
fn each_packet_starts_by_its_link_type_and_captures_follow_each_other() {
    let site = Site::with_examples();
    write_mixed(&site);
    fs::write(site.path("cut"), &fs::read(site.path("specs/sample.pcap")).unwrap()[..150]).unwrap();
    let ran =
        text(&site, "parse specs/full.p3 cut mixed --fields packet,time,length,src,dport,status");
    let ran = ran.failed("cut: the capture is cut off after packet 1");
    assert!(ran.err.contains("not parsed: 1 packet of the link type 802.11 (105)"), "{ran:?}");
    assert_eq!(
        ran.out.replace('\t', " "),
        "1 0.000000 82 192.0.2.1 443 ok
2 1700000000.000000005 154 192.0.2.0 443 ok
4 1700000000.000000007 160 2001:db8::1 443 ok
5 1700000000.000000008 174 192.0.2.2 443 truncated
"
    );
}

#[test]
fn written_packets_keep_their_times_lengths_and_link_types() {
    let site = Site::with_examples();
    write_mixed(&site);
    let mixed = contents(&fs::read(site.path("mixed")).unwrap());
    let written =
        filtered(&site, "parse specs/full.p3 mixed --write out.pcapng", "packet > 1").ok();
    assert!(
        written.out.is_empty() && written.err.contains("2 of 4 packets written"),
        "{written:?}"
    );
    assert_eq!(contents(&fs::read(site.path("out.pcapng")).unwrap()), mixed[2..]);
    text(&site, "parse specs/full.p3 mixed --write out.pcap").failed("pcapng");

    let piped = |condition| {
        let words = format!("{SAMPLE} --write - --where {condition}");
        contents(&site.command("p3ctl", &words).output().unwrap().stdout)
    };
    assert_eq!(
        piped("vni==77").into_iter().map(|own| own.3).collect::<Vec<_>>(),
        frames::sample()[7..8]
    );
    assert_eq!(piped("vni==78"), []);
}
