//! `full` against tshark's dissection.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;

use p3_capture::Capture;
use p3_tables::{ParsedLayer, Setup, Status};

use crate::{agreed, build_file};

/// A header as tshark sees it: its name, its offset, and its fields' bytes.
#[derive(Debug)]
struct Header {
    name: String,
    offset: usize,
    fields: BTreeMap<String, u128>,
}

/// Our name for what tshark calls `name`, and which of our registers hold which of its fields.
fn ours(name: &str) -> Option<(&'static str, &'static [(&'static str, &'static str)])> {
    Some(match name {
        "eth" => ("ethernet", &[("src_mac", "eth.src"), ("dst_mac", "eth.dst")]),
        "vlan" => ("vlan", &[("vlan_id", "vlan.id")]),
        "mpls" => ("mpls", &[("label", "mpls.label")]),
        "ip" => ("ipv4", &[("src", "ip.src"), ("dst", "ip.dst"), ("next", "ip.proto")]),
        "ipv6" => ("ipv6", &[("src", "ipv6.src"), ("dst", "ipv6.dst"), ("next", "ipv6.nxt")]),
        "ipv6.hopopts" | "ipv6.routing" | "ipv6.dstopts" => ("ipv6_extension", &[]),
        "ipv6.fraghdr" => ("ipv6_fragment", &[]),
        "tcp" => ("tcp", &[("sport", "tcp.srcport"), ("dport", "tcp.dstport")]),
        "udp" => ("udp", &[("sport", "udp.srcport"), ("dport", "udp.dstport")]),
        "icmp" => ("icmp", &[("icmp_type", "icmp.type")]),
        "icmpv6" => ("icmpv6", &[("icmp_type", "icmpv6.type")]),
        "vxlan" => ("vxlan", &[("vni", "vxlan.vni")]),
        "geneve" => ("geneve", &[("vni", "geneve.vni")]),
        "ah" => ("ah", &[]),
        "ieee8021ad" => ("vlan", &[("vlan_id", "ieee8021ad.id")]),
        "pwethcw" => ("control_word", &[]),
        "arp" => ("arp", &[]),
        "gre" => ("gre", &[]),
        "erspan" => ("erspan", &[]),
        "sll" => ("linux_cooked", &[]),
        "null" => ("loopback", &[]),
        "llc" => ("llc", &[]),
        "pppoes" => ("pppoe", &[("session", "pppoe.session_id")]),
        "ppp" => ("ppp", &[]),
        "gtp" => ("gtpu", &[("teid", "gtp.teid")]),
        "nsh" => ("nsh", &[("service_path", "nsh.spi")]),
        "sctp" => ("sctp", &[("sport", "sctp.srcport"), ("dport", "sctp.dstport")]),
        "esp" => ("esp", &[]),
        "dns" => ("dns", &[("dns_id", "dns.id")]),
        "ptp" => ("ptp", &[]),
        _ => return None,
    })
}

fn dissect(path: &Path) -> Vec<Vec<Header>> {
    let options =
        ["ip.defragment:false", "ipv6.defragment:false", "tcp.desegment_tcp_streams:false"];
    let mut command = Command::new("tshark");
    command
        .args(["-n", "-T", "pdml", "-r"])
        .arg(path)
        .args(options.iter().flat_map(|option| ["-o", option]));
    let output = command.output().expect("tshark is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let mut packets: Vec<Vec<Header>> = Vec::new();
    for line in String::from_utf8_lossy(&output.stdout).lines().map(str::trim) {
        let attribute =
            |key: &str| Some(line.split_once(&format!(" {key}=\""))?.1.split_once('"')?.0);
        if line == "<packet>" {
            packets.push(Vec::new());
        }
        let (Some(headers), Some(name)) = (packets.last_mut(), attribute("name")) else { continue };
        let is_header = line.starts_with("<proto")
            || name == "data"
            || name.starts_with("ipv6.") && ours(name).is_some();
        if !is_header {
            if let Some(value) =
                attribute("value").and_then(|hex| u128::from_str_radix(hex, 16).ok())
            {
                headers
                    .last_mut()
                    .map(|header| header.fields.entry(name.to_owned()).or_insert(value));
            }
        } else if !matches!(
            name,
            "geninfo" | "frame" | "fake-field-wrapper" | "pkt_comment" | "raw"
        ) {
            let offset = attribute("pos").map_or(0, |at| at.parse().unwrap());
            // ERSPAN type I is shown, though it has no bytes.
            headers.pop_if(|last| last.name == "erspan" && last.offset == offset);
            headers.push(Header { name: name.to_owned(), offset, fields: BTreeMap::new() });
        }
    }
    packets
}

#[test]
#[ignore = "needs tshark and ../shared"]
fn full_agrees_with_tshark() {
    let build = build_file(p3_testkit::example("full.p3"));
    let release = build.release().unwrap();
    let folders = ["captures", "more-captures"].map(p3_testkit::samples);
    let mut captures =
        folders.map(|folder| p3_testkit::files_in(&folder, &["pcap", "pcapng"])).concat();
    captures.push(p3_testkit::example("sample.pcap").into());
    let (mut compared, mut not_followed) = ([0; 3], BTreeSet::new());
    for path in &captures {
        let mut capture = Capture::new(std::fs::File::open(path).unwrap()).unwrap();
        let (mut packets, mut setups) = (Vec::new(), Vec::new());
        while let Some(packet) = capture.next_packet().unwrap() {
            let mut setup = Setup::default();
            let start =
                release.start_for(packet.link_type.0).and_then(|id| release.header_name(id));
            setup.start =
                Some(start.unwrap_or_else(|| panic!("{path:?}: {}", packet.link_type)).into());
            packets.push(packet.data.to_vec());
            setups.push(setup);
        }
        let (dissected, mut rest) = (dissect(path), &packets[..]);
        assert_eq!(dissected.len(), packets.len());
        let results = (setups.chunk_by(PartialEq::eq))
            .flat_map(|run| agreed(&build, &run[0], rest.split_off(..run.len()).unwrap()));
        for ((parsed, theirs), number) in results.zip(dissected).zip(1..) {
            let at = format!("{path:?} packet {number}");
            // tshark counts these as part of the header before, or as none.
            let parts = ["arp_ipv4", "raw_ip", "snap", "gtpu_extension"];
            let layers: Vec<&ParsedLayer> =
                parsed.layers.iter().filter(|layer| !parts.contains(&&*layer.header)).collect();
            assert!(layers.len() <= theirs.len(), "{at}: {parsed:?} against {theirs:?}");
            for (layer, header) in layers.iter().zip(&theirs) {
                let (name, registers) =
                    ours(&header.name).unwrap_or_else(|| panic!("{at}: {header:?}"));
                // tshark has one name for `erspan` and `erspan3`, and their like.
                let is_same = layer.header.starts_with(name) && layer.offset.get() == header.offset;
                assert!(is_same, "{at}: {layer:?} against {header:?}");
                for (register, field) in registers {
                    assert_eq!(
                        layer.register(register).unwrap().to_u128(),
                        Some(header.fields[*field]),
                        "{at}: {field}"
                    );
                }
                compared = [compared[0], compared[1] + 1, compared[2] + registers.len()];
            }
            compared[0] += 1;
            // Where `full` stops, tshark finds nothing that it should have followed.
            let last = layers.last().map_or("", |layer| layer.header.as_str());
            if let Some(next) =
                theirs.get(layers.len()).filter(|_| parsed.status != Status::Truncated)
            {
                assert_eq!(parsed.status, Status::Ok, "{at}");
                // The library reads neither what an ICMP error quotes, nor DNS over TCP.
                assert!(
                    ours(&next.name).is_none() || last.starts_with("icmp") || last == "tcp",
                    "{at}: stopped before {next:?}"
                );
                if !matches!(last, "tcp" | "udp" | "icmp" | "icmpv6" | "arp") && next.name != "data"
                {
                    not_followed.insert(next.name.clone());
                }
            }
            let cut = parsed.status == Status::Truncated;
            assert!(
                !cut || packets[number - 1].len() < parsed.offset.get() + 60,
                "{at} is not cut off"
            );
        }
    }
    println!("{} captures; packets, headers and values compared: {compared:?}", captures.len());
    assert!(compared[0] > 1000);
    assert_eq!(
        Vec::from_iter(not_followed).join(" "),
        "ccp cdp cmd dtp eapol igmp lcp lldp loop nhrp ospf slow stp vrrp vtp"
    );
}
