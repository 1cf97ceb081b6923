use std::time::Duration;

use p3_testkit::specs::examples;
use p3_verify::{Diff, DiffError, DiffOptions, DifferenceKind, Verdict, diff, row_packets};

use crate::{example, release};

fn patient() -> DiffOptions {
    let mut options = DiffOptions::default();
    options.time_limit = Duration::from_secs(600);
    options
}

fn messages(found: &Diff) -> Vec<&str> {
    found.differences.iter().map(|found| found.message.as_str()).collect()
}

#[test]
fn each_example_equals_its_rewording_and_differs_from_a_one_line_change() {
    for name in examples::NAMES {
        let [old, same, other] = [str::to_owned, examples::reworded, examples::with_one_change]
            .map(|change| example(name, change).0);
        let layers = old.layers().iter().zip(same.layers());
        assert!(
            layers.filter(|(a, b)| a.tables().cells[0].rows != b.tables().cells[0].rows).count()
                > 0,
            "{name}"
        );
        assert_eq!(diff(&old, &same, &patient()).unwrap().verdict, Verdict::Same, "{name}");
        let found = diff(&old, &other, &patient()).unwrap();
        assert!(
            found.unfinished.is_none()
                && found.differences.iter().all(|d| d.kind == DifferenceKind::NextHeader)
        );
        let first = "after `ipv4` in layer `l3` comes nothing in the old, and `tcp` in the new";
        assert!(messages(&found).contains(&first), "{name}: {:#?}", messages(&found));
    }
}

#[test]
fn the_whole_pipeline_is_compared_by_its_ending_alone() {
    let [old, same] = [str::to_owned, examples::reworded].map(|change| example("full", change).0);
    let mut options = patient();
    options.only = ["status", "offset", "dport"].map(str::to_owned).into();
    assert_eq!(diff(&old, &same, &options).unwrap().verdict, Verdict::Same);
}

#[test]
fn one_exact_address_is_found() {
    let address = "20010db885a3000013198a2e03707344";
    let (old, _) = example("full", str::to_owned);
    let (new, _) = example("full", |text| {
        text.replacen(
            "keep_addresses(v6);",
            &format!("mov src, v6.src; if (v6.dst != 0x{address}) mov dst, v6.dst; endif"),
            1,
        )
    });
    let found = diff(&old, &new, &patient()).unwrap();
    let expected = ["l3", "inner_l3", "nested_l3"].map(|layer| {
        format!(
            "for `ipv6`, the register `{layer}.dst` is 0x{address} in the old, and 0x0 in the new"
        )
    });
    assert_eq!(messages(&found), expected);
    let packet = &found.differences[0].packet;
    assert_eq!((packet.len(), &packet[12..14]), (54, &[0x86, 0xdd][..]));
    assert_eq!(format!("{:032x}", u128::from_be_bytes(packet[38..].try_into().unwrap())), address);
}

#[test]
fn a_difference_behind_headers_of_variable_length_is_found() {
    let (old, build) = example("full", str::to_owned);
    let (new, _) = example("full", |text| {
        let own =
            "nested_l4 { B0Registers { sport : 16; dport : 16; tcp_flags : 12; icmp_type : 8; }
            tcp t; udp u; sctp s; icmp i4; icmpv6 i6; gre g; esp e; arp_ipv4 addresses;
            cellB0 { keep_ports(t); keep_ports(u); keep_ports(s); mov icmp_type, i4.type;
                mov icmp_type, i6.type; if (t.dport != 179) mov tcp_flags, t.flags; endif } }";
        match text.contains("nested_l4 = l4") {
            true => text.replace("nested_l4 = l4", "nested_l4") + own,
            false => text.to_owned(),
        }
    });
    let mut options = patient();
    options.old_source = build.files().to_vec();
    options.assume = vec![
        "v4.ihl == 9 && v4.dst == 10.0.0.1".into(),
        "gn.options_size == 5 && inner_ext.extension.size > 2".into(),
    ];
    let found = diff(&old, &new, &options).unwrap();
    assert_eq!(found.differences.len(), 1);
    let layers = &found.differences[0].old.layers;
    let length = |name: &str| layers.iter().find(|layer| layer.layer == name).unwrap().length.0;
    assert_eq!(["l3", "tunnel"].map(length), [36, 28]);
    assert!(length("inner_ext") >= 32);
    assert_eq!(layers[1].register("dst").unwrap().to_string(), "0xa000001");
    assert_eq!(layers.last().unwrap().register("dport").unwrap().to_string(), "0xb3");

    options.assume = vec!["not present(nested_l3)".into()];
    assert_eq!(diff(&old, &new, &options).unwrap().verdict, Verdict::Same);
}

/// Ethernet, up to one tag, and IPv4: with the tag in a layer of its own, or in the first.
fn cut(apart: bool, tagged: u32) -> String {
    let (layers, first) = match apart {
        true => ("l2, tag, l3", "l2 { eth e; } tag { ARegisters { vid = IRF[11:0]; } vlan v; cellA { mov vid, v.id; } }".to_owned()),
        false => ("both, ip", format!(
            "both {{ ARegisters {{ id = IRF[11:0]; }} eth e; vlan v; cellA {{ if (e.type == 0x8100)
                 length = {tagged}; mov id, v.id; if (v.type == 0x0800) next_header = ipv4; else next_header = other; endif
             endif }} }}"
        )),
    };
    format!(
        "lreglen = 6 bytes; creglen = 2 bytes; pset = {{ eth, vlan, ipv4, other }}; lset = {{ {layers} }};
         protocol eth {{ fields = {{ macs : 96; type : 16; }}
             if (type == 0x0800) next_header = ipv4; elseif (type == 0x8100) next_header = vlan; endif }}
         protocol vlan {{ fields = {{ bits4 : 4; id : 12; type : 16; }} if (type == 0x0800) next_header = ipv4; endif }}
         protocol ipv4 {{ fields = {{ version : 4; ihl : 4; a : 56; ttl : 8; b : 88; }} length = ihl * 4; }}
         {first} {} {{ ARegisters {{ ttl = IRF[7:0]; }} ipv4 h; cellA {{ mov ttl, h.ttl; }} }}",
        if apart { "l3" } else { "ip" }
    )
}

#[test]
fn parsers_cut_into_different_layers_are_compared_by_parts() {
    let (apart, joined, wrong) =
        (release(&cut(true, 18)), release(&cut(false, 18)), release(&cut(false, 19)));
    let verdict = |new, only: &str, assume: &str| {
        let mut options = patient();
        options.only = only.split_terminator(',').map(str::to_owned).collect();
        options.assume = assume.split_terminator(';').map(str::to_owned).collect();
        diff(&apart, new, &options).unwrap().verdict
    };
    assert_eq!(verdict(&joined, "", ""), Verdict::Different);
    assert_eq!(verdict(&joined, "status,ttl,tag.vid=id", ""), Verdict::Same);
    // A packet that ends inside the tag stops one at byte 14 and the other at byte 0.
    assert_eq!(verdict(&joined, "offset", ""), Verdict::Different);
    assert_eq!(verdict(&joined, "status,offset", "length >= 18"), Verdict::Same);
    assert_eq!(verdict(&wrong, "ttl", "length >= 100"), Verdict::Different);
    assert_eq!(verdict(&wrong, "status,offset,ttl", "packet[12:13] != 0x8100"), Verdict::Same);
}

#[test]
fn an_assumption_takes_addresses_prefixes_and_lists() {
    let (old, build) = example("gtpu", str::to_owned);
    let (new, _) = example("gtpu", |text| text.replace("mov tcp_flags, t.flags;", ""));
    let mut options = patient();
    options.old_source = build.files().to_vec();
    options.assume = vec![
        "inner_l4 && src in 2001:db8:7::/48 and dport in {179, 65000..65001} && qfi == 9".into(),
    ];
    let found = diff(&old, &new, &options).unwrap();
    let register = |layer: &str, name| {
        let layers = &found.differences[0].old.layers;
        layers
            .iter()
            .find(|own| own.layer == layer)
            .unwrap()
            .register(name)
            .unwrap()
            .to_u128()
            .unwrap()
    };
    assert_eq!(register("inner_l3", "src") >> 80, 0x2001_0db8_0007);
    assert!([179, 65000, 65001].contains(&register("inner_l4", "dport")));
    assert_eq!(register("tunnel_ext1", "qfi"), 9);
    options.assume = vec!["l3.ipv6 && l3.src in 0.0.0.0/0".into()];
    assert_eq!(diff(&old, &new, &options).unwrap_err().to_string(), DiffError::Vacuous.to_string());
}

#[test]
fn without_time_or_without_a_witness_it_is_undecided() {
    let [old, same] = [str::to_owned, examples::reworded].map(|change| example("full", change).0);
    let mut options = patient();
    options.time_limit = Duration::ZERO;
    assert_eq!(diff(&old, &same, &options).unwrap().verdict, Verdict::Undecided);

    let [old, new] = [1, 2].map(|value| {
        release(&format!(
            "lreglen = 3 bytes; creglen = 1 bytes; pset = {{ p }}; lset = {{ l }}; protocol p {{ fields = {{ n : 8; }} }}
             l {{ ARegisters {{ r = IRF[7:0]; }} p h; cellA {{ length = 1000000; set r, {value}; }} }}"
        ))
    });
    let found = diff(&old, &new, &patient()).unwrap();
    assert_eq!(found.verdict, Verdict::Undecided);
    assert!(found.unfinished.unwrap().contains("256 KiB"));
}

#[test]
fn a_bad_question_is_refused_with_its_place() {
    let (old, _) = example("edge", str::to_owned);
    let refusal = |only: &str, assume: &str| {
        let mut options = patient();
        options.only.extend((!only.is_empty()).then(|| only.to_owned()));
        options.assume.push(assume.to_owned());
        diff(&old, &old, &options).unwrap_err().to_string()
    };
    assert!(refusal("l3.nothing", "length > 0").contains("the old has no such register"));
    assert!(
        refusal("", "length > 9 && l3.tll == 1")
            .contains("at character 15, there is no field `l3.tll`; did you mean `l3.ttl`?")
    );
    assert!(refusal("", "v4.ttl == 1").contains("an image has no names of fields"));
    assert!(refusal("", "time > 1").contains("a proof has no `time`"));
    assert!(refusal("", "length = 1").contains("at character 8, expected a comparison"));
    assert!(refusal("", &"(".repeat(9999)).contains("nests deeper"));
    assert_eq!(refusal("", "status == ok && length < 14"), DiffError::Vacuous.to_string());
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let text = b"not (packet[3:4][9:2] >= 0x10 || present(l3.v4)) && next_header != tcp && l3.src[31:0] < 10.0.0.1";
        let mut options = patient();
        options.assume.push(String::from_utf8_lossy(&p3_testkit::mangle(&mut random, text)).into());
        assert!(diff(&old, &old, &options).map_or(true, |found| found.verdict == Verdict::Same));
    }
}

#[test]
fn every_row_of_an_example_is_reached_or_proved_out_of_reach() {
    for name in examples::NAMES {
        let made = row_packets(&example(name, str::to_owned).0, Duration::from_secs(600));
        assert!(made.undecided.is_empty() && made.packets.len() > 20, "{name}");
        assert_eq!(
            made.packets[0].parsed.layers[0].register("src_mac"),
            Some(&0x0607_0809_0a0b.into())
        );
    }
}
