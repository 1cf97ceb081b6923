//! `parse --fields` and `--where` against `tshark -T fields` and `-Y`, on the sample captures.

use std::path::{Path, PathBuf};
use std::process::Command;

use p3_testkit::process::Ran;
use p3_testkit::site::Site;
use p3_testkit::{files_in, samples};

/// Our field, and tshark's for the same thing.
const FIELDS: &[(&str, &str)] = &[
    ("time", "frame.time_epoch"),
    ("length", "frame.len"),
    ("l2.src_mac", "eth.src"),
    ("l2.dst_mac", "eth.dst"),
    ("ethernet.src", "eth.src"),
    ("mpls.label", "mpls.label"),
    ("pppoe.session", "pppoe.session_id"),
    ("ipv4.src", "ip.src"),
    ("ipv4.dst", "ip.dst"),
    ("ipv4.ttl", "ip.ttl"),
    ("ipv4.id", "ip.id"),
    ("ipv4.next", "ip.proto"),
    ("ipv6.src", "ipv6.src"),
    ("ipv6.dst", "ipv6.dst"),
    ("ipv6.hop_limit", "ipv6.hlim"),
    ("tcp.sport", "tcp.srcport"),
    ("tcp.dport", "tcp.dstport"),
    ("tcp.sequence", "tcp.seq_raw"),
    ("tcp.window", "tcp.window_size_value"),
    ("udp.sport", "udp.srcport"),
    ("udp.dport", "udp.dstport"),
    ("udp.size", "udp.length"),
    ("sctp.dport", "sctp.dstport"),
    ("icmp.type", "icmp.type"),
    ("icmpv6.type", "icmpv6.type"),
    ("esp.spi", "esp.spi"),
    ("geneve.vni", "geneve.vni"),
    ("teid", "gtp.teid"),
    ("qfi", "gtp.ext_hdr.pdu_ses_con.qos_flow_id"),
    ("service_path", "nsh.spi"),
    ("dns_id", "dns.id"),
    ("ptp_type", "ptp.v2.messagetype"),
];

const OPTIONS: &[(&str, &str)] = &[
    ("mss", "tcp.options.mss_val"),
    ("window_scale", "tcp.options.wscale.shift"),
    ("timestamp", "tcp.options.timestamp.tsval"),
    ("timestamp_echo", "tcp.options.timestamp.tsecr"),
];

fn captures() -> Vec<PathBuf> {
    ["captures", "more-captures"]
        .map(|folder| files_in(&samples(folder), &["pcap", "pcapng"]))
        .concat()
}

/// All the captures in one, for tshark takes long to start. Times keep their digits.
fn joined(site: &Site) -> PathBuf {
    let path = site.path("all.pcapng");
    Ran::of(Command::new("mergecap").args(["-a", "-I", "none", "-w"]).arg(&path).args(captures()))
        .ok();
    path
}

fn tshark(capture: &Path) -> Command {
    let mut command = Command::new("tshark");
    command
        .args(["-n", "-o", "ip.defragment:false", "-o", "ipv6.defragment:false", "-r"])
        .arg(capture);
    command
}

/// Whether two texts are one value. tshark prints some numbers in another base, and pads times.
fn is_same(ours: &str, theirs: &str) -> bool {
    let number = |text: &str| text.parse::<p3_tables::RegisterValue>().ok();
    let is_time = |text: &str| text.matches('.').count() == 1;
    ours == theirs
        || number(ours).is_some_and(|ours| Some(ours) == number(theirs))
        || is_time(ours) && format!("{ours:0<0$}", theirs.len()) == theirs
}

/// Compares `fields` on every packet, and returns how many values were equal.
fn compare(site: &Site, spec: &str, fields: &[(&str, &str)]) -> usize {
    let names: Vec<_> = fields.iter().map(|field| field.0).collect();
    let words = format!("parse {spec} --fields packet,headers,{}", names.join(","));
    let ours = Ran::of(site.command("p3ctl", &words).args(captures())).ok();
    let mut theirs = tshark(&joined(site));
    theirs.args(["-T", "fields", "-e", "frame.protocols"]);
    // tshark gives a field that is named twice only once.
    let mut columns: Vec<_> = fields.iter().map(|field| field.1).collect();
    columns.sort_unstable();
    columns.dedup();
    let theirs = Ran::of(theirs.args(columns.iter().flat_map(|name| ["-e", name]))).ok();
    let theirs: Vec<Vec<_>> = theirs.out.lines().map(|line| line.split('\t').collect()).collect();
    let (mut equal, mut wrong) = (0, Vec::new());
    for line in ours.out.lines() {
        let ours: Vec<_> = line.split('\t').collect();
        let theirs = &theirs[ours[0].parse::<usize>().unwrap() - 1];
        // The library has no header for Cisco's metadata, and takes DNS on UDP port 53 alone.
        // `tcp_options.p3` follows no tunnel.
        let lacks = |name| {
            theirs[0].contains(":cmd:ip") && name != "time" && name != "length"
                || name == "dns_id" && !theirs[0].contains(":udp:dns")
                || fields == OPTIONS && theirs[0].contains(":udp:")
        };
        for (&(name, their_name), &value) in fields.iter().zip(&ours[2..]) {
            if lacks(name) {
                continue;
            }
            let all = theirs[1 + columns.binary_search(&their_name).unwrap()];
            // tshark also reads the packet that an ICMP error quotes, and we do not.
            let takes_first = name.starts_with("l2.") || theirs[0].contains(":icmp");
            let mut candidates = all.split(',');
            let is_right = match takes_first {
                true => {
                    candidates.any(|own| is_same(value, own))
                        || value.is_empty() && !name.starts_with("l2.")
                }
                false => is_same(value, candidates.next_back().unwrap()),
            };
            equal += usize::from(is_right && !value.is_empty());
            if !is_right {
                wrong.push(format!(
                    "packet {}, {}, {name}: {value:?} against {all:?} of {}",
                    ours[0], ours[1], theirs[0]
                ));
            }
        }
    }
    assert!(wrong.is_empty(), "{} differ:\n{}", wrong.len(), wrong.join("\n"));
    println!("{spec}: {} of {} packets, {equal} values", ours.out.lines().count(), theirs.len());
    equal
}

#[test]
#[ignore = "needs tshark and ../shared"]
fn fields_equal_tsharks() {
    let site = Site::with_examples();
    assert!(compare(&site, "specs/full.p3", FIELDS) > 10_000);
    assert!(compare(&site, "specs/tcp_options.p3", OPTIONS) > 100);
}

#[test]
#[ignore = "needs tshark and ../shared"]
fn filtered_captures_equal_tsharks() {
    let site = Site::with_examples();
    let all = joined(&site);
    for (ours, theirs) in [
        ("l4.dport == 4789", "udp.dstport#1 == 4789"),
        ("tcp", "tcp && !icmp && !icmpv6"),
        ("tcp.dport in {22, 80, 443, 8000..8999}", "tcp.dstport in {22, 80, 443, 8000..8999}"),
        ("tcp_flags[1] == 1 && not tcp_flags[4] == 1", "tcp.flags.syn == 1 && tcp.flags.ack == 0"),
        (
            "l3.src in 10.0.0.0/8",
            "ip.src#1 in {10.0.0.0/8} && !(frame.protocols matches \"ipv6.*:ip:\")",
        ),
        ("ipv6.dst in ff02::/16", "ipv6.dst == ff02::/16"),
        ("l2.dst_mac == ff:ff:ff:ff:ff:ff", "eth.dst#1 == ff:ff:ff:ff:ff:ff"),
        ("vlan && length >= 100", "(vlan || ieee8021ad) && frame.len >= 100"),
        ("geneve && inner_l4.tcp", "geneve && tcp"),
        ("vxlan && icmp.type == 8", "vxlan && icmp.type == 8"),
        ("gre && ipv4.ttl < 255 && inner_l3.ipv4", "gre && !cmd && ip.ttl#2 < 255"),
        ("mpls.label > 100000 || pppoe", "mpls.label > 100000 || pppoes"),
        ("teid != 0 || qfi", "gtp.teid != 0 || gtp.ext_hdr.pdu_ses_con.qos_flow_id"),
        (
            "dns and time >= 1400000000.5",
            "dns && udp.port == 53 && frame.time_epoch >= 1400000000.5",
        ),
    ] {
        let words = "parse specs/full.p3 all.pcapng --write ours.pcapng --where";
        Ran::of(site.command("p3ctl", words).arg(ours)).ok();
        Ran::of(tshark(&all).args(["-Y", theirs, "-w"]).arg(site.path("theirs.pcapng"))).ok();
        let [mine, expected] = ["ours", "theirs"].map(|name| {
            crate::fields::contents(&std::fs::read(site.path(&format!("{name}.pcapng"))).unwrap())
        });
        assert!(
            !mine.is_empty() && mine == expected,
            "{ours}: {} against {}",
            mine.len(),
            expected.len()
        );
    }
}
