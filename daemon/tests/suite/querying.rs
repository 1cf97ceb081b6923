//! Fields and conditions on devices, through the programs.

use std::fs;

use p3_testkit::process::{Ran, Running};
use p3_testkit::site::Site;

/// Its register `port_seen` is the input `port`, and `key` is secret.
fn spec(registers: &str, moves: &str) -> String {
    format!(
        "lset = {{ only }}; port : 8;
         protocol eth {{ fields = {{ dst : 48 as mac; src : 48 as mac; type : 16 as hex; }} }}
         only {{ B0Registers {{ port_seen : 8; secret key : 48; {registers} }} eth e;
             cellA {{ if (e.type == 0x8847) reject labelled; endif }}
             cellB0 {{ mov port_seen, port; mov key, e.src; {moves} }} }}"
    )
}

fn text(site: &Site, words: &str) -> std::process::Command {
    site.command("p3ctl", &format!("--server {} {words}", site.socket("p3d")))
}

fn device(site: &Site, flags: &str) -> Running {
    let words = format!("--state edge --listen {} {flags}", site.socket("edge"));
    Running::server(&mut site.command("p3dev", &words))
}

#[test]
fn a_device_answers_as_p3ctl_does() {
    let site = Site::with_examples();
    let _daemon = site.daemon("");
    site.json("push full --device local");
    let mixed = p3_testkit::root().join("crates/capture/tests/files/mixed-link-types.pcapng");
    let captures = format!("specs/sample.pcap {}", mixed.display());
    for flags in [
        "--fields packet,time,length,src,l3.dst,dport,vni,headers --format csv",
        "--fields time,src,qfi,status --format json --where dport==443||time<0.002",
        "--where packet>8",
    ] {
        let run =
            |command| Ran::of(&mut text(&site, &format!("{command} {captures} {flags}"))).ok();
        let (there, here) = (run("device parse local"), run("parse specs/full.p3"));
        let lines = there.out.lines().filter(|line| !line.starts_with("release"));
        assert!(here.out.lines().count() > 3 && lines.eq(here.out.lines()), "{there:?}\n{here:?}");
        assert_eq!(there.err, here.err);
    }
    site.ctl("device parse local specs/sample.pcap --fields dprot").failed("did you mean `dport`?");
    site.json("push edge --device local");
    let partly = site.ctl(&format!("device parse local {}", mixed.display())).ok();
    assert!(partly.lines().len() == 2 && partly.err.contains("1 packet of the link type raw IP"));
}

#[test]
fn an_output_and_a_tap_go_on_across_a_swap_and_never_show_a_secret() {
    let site = Site::with(&[("s.p3", &spec("kind : 16;", "mov kind, e.type;"))]);
    let _daemon = site.daemon("");
    let flags = "--set port=7 --output out.csv --format csv --fields packet,length,kind,port_seen,key,later";
    let flags = format!("{flags} --where key!=0||length==82||length==40");
    let mut edge = device(&site, &flags);
    site.json(&format!("device add edge {}", edge.address));
    site.json("push s --device edge");
    edge.log.wait_for("`key` is secret");
    for hidden in
        ["--fields key", "--where only.key[0]==1", "--where packet[6]==2", "--fields port"]
    {
        site.ctl(&format!("device tap edge {hidden}")).failed("secret");
    }
    let tap = "device tap edge --count 4 --fields packet,time,kind --where length==82||length==40";
    let mut tap = Running::start(&mut site.ctl_command(tap));
    tap.log.wait_for("sampling");
    let parse = format!("device parse edge {}", p3_testkit::example("sample.pcap"));
    site.ctl(&parse).ok();
    site.save("s.p3", &spec("later : 48;", "mov later, e.dst;"));
    site.json("push s --device edge");
    site.ctl(&format!("{parse} --set port=9")).ok();

    assert!(tap.wait().success());
    assert_eq!(tap.out.wait_for(":9,"), r#"{"packet":9,"time":0.008000000,"kind":"0x0800"}"#);
    assert_eq!(tap.out.wait_for(""), r#"{"packet":10,"time":0.000000000,"kind":null}"#);
    let rejected = &site.json("device stats edge")["releases"][0];
    assert_eq!(rejected["reasons"], serde_json::json!({ "labelled": 1 }));
    edge.stop();
    device(&site, &flags).stop();
    assert_eq!(
        fs::read_to_string(site.path("out.csv")).unwrap(),
        "packet,length,kind,port_seen,key,later
1,82,0x0800,7,,
9,40,0x0800,7,,
10,82,,9,,02:00:00:00:00:02
18,40,,9,,02:00:00:00:00:02
"
    );
    let wrong = Ran::of(&mut site.command("p3dev", "--listen unix:x --output - --where (("));
    assert!(wrong.status == Some(2) && wrong.err.contains("at character 3"), "{wrong:?}");
}
