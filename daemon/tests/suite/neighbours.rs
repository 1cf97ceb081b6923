//! The servers among other programs: logrotate, systemd, Prometheus, proxies and pagers.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::{Command, Stdio};
use std::sync::mpsc;

use p3_testkit::process::{PATIENCE, Ran, Running};
use p3_testkit::site::Site;
use rustix::process::Signal;

use crate::fleet::metrics;
use crate::{block_on, mark_on, save, site};

/// Starts the device `edge` with `flags`, and pushes `s` to it.
fn edge(site: &Site, flags: &str) -> Running {
    let words = format!("--state edge --listen {} {flags}", site.socket("edge"));
    let edge = Running::server(&mut site.command("p3dev", &words));
    site.json(&format!("device add edge {}", edge.address));
    site.json("push s --device edge");
    edge
}

/// A capture of so many packets, in the site.
fn capture(site: &Site, packets: usize) -> &'static str {
    let sample = fs::read(p3_testkit::example("sample.pcap")).unwrap();
    let (header, records) = sample.split_at(24);
    fs::write(site.path("many.pcap"), [header, &records.repeat(packets / 9)].concat()).unwrap();
    "many.pcap"
}

#[test]
fn sighup_reopens_the_output_and_ends_neither_server() {
    let site = site();
    let mut daemon = site.daemon("");
    let mut edge = edge(&site, "--output out.csv --fields mark --format csv");
    mark_on(&site, "edge");
    fs::rename(site.path("out.csv"), site.path("out.csv.1")).unwrap();
    [&daemon, &edge].iter().for_each(|server| server.signal(Signal::HUP));
    daemon.log.wait_for("SIGHUP");
    edge.log.wait_for("reopened the output");
    mark_on(&site, "edge");
    for name in ["out.csv", "out.csv.1"] {
        let text = fs::read_to_string(site.path(name)).unwrap();
        assert!(text.starts_with("mark\n") && text.lines().count() == 10, "{text}");
    }
}

#[test]
fn sigterm_ends_a_device_whose_output_is_blocked() {
    let site = site();
    let _daemon = site.daemon("");
    Ran::of(Command::new("mkfifo").arg(site.path("pipe"))).ok();
    let mut pipe = fs::File::options().read(true).write(true).open(site.path("pipe")).unwrap();
    let mut edge = edge(&site, "--output pipe");
    let words = format!("device parse edge {}", capture(&site, 9000));
    let _parsing = Running::start(&mut site.ctl_command(&words));
    pipe.read_exact(&mut [0]).unwrap();
    edge.stop();
}

#[test]
fn an_abstract_notify_socket_is_told() {
    let site = site();
    let name = site.socket("notify");
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let _daemon = Running::server(site.daemon_command("").env("NOTIFY_SOCKET", format!("@{name}")));
    let mut message = [0; 8];
    manager.recv(&mut message).unwrap();
    assert_eq!(&message, b"READY=1\n");
}

#[test]
fn counters_exist_at_zero_and_count_on_across_releases() {
    let site = site();
    let daemon = site.daemon("--metrics 127.0.0.1:0");
    let edge = edge(&site, "--metrics 127.0.0.1:0");
    let has = |server: &Running, line: &str| {
        let page = metrics(server);
        assert!(page.lines().any(|found| found == line), "{line} is not in {page}");
    };
    has(&daemon, "p3d_builds_total{ok=\"false\"} 0");
    has(&daemon, "p3d_rollouts_total{kind=\"rollback\",state=\"failed\"} 0");
    has(&edge, "p3dev_packets_total{status=\"rejected\"} 0");
    has(&edge, "p3dev_kernel_drops_total 0");
    // A device keeps the counters of sixteen releases.
    for mark in 2..20 {
        save(&site, mark);
        site.json("push s --device edge");
        mark_on(&site, "edge");
    }
    has(&edge, &format!("p3dev_packets_total{{status=\"ok\"}} {}", 18 * 9));
}

#[test]
fn a_proxy_is_told_the_real_scheme_and_authority() {
    block_on(async {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = format!("localhost:{}", listener.local_addr().unwrap().port());
        let (tell, heard) = mpsc::channel();
        let note =
            tower::util::MapRequestLayer::new(move |call: tonic::codegen::http::Request<_>| {
                tell.send(call.uri().to_string()).unwrap();
                call
            });
        let mut server = tonic::transport::Server::builder().layer(note);
        let router = server.add_service(tonic_health::server::health_reporter().1);
        tokio::spawn(
            router.serve_with_incoming(tokio_stream::wrappers::TcpListenerStream::new(listener)),
        );
        let mut client = p3_client::connect(&address.parse().unwrap(), None);
        client.get_status(p3_client::v1::GetStatusRequest {}).await.unwrap_err();
        assert_eq!(
            heard.recv().unwrap(),
            format!("http://{address}/p3.v1.ControlService/GetStatus")
        );
    });
}

#[test]
#[ignore = "a pager must sit for over a minute"]
fn taps_that_nobody_reads_for_a_minute_go_on_and_hold_up_no_rollout() {
    let site = site();
    let _daemon = site.daemon("");
    let _edge = edge(&site, "");
    let taps = [(); 4].map(|()| {
        let mut tap = site.ctl_command("device tap edge --rate 10000");
        let mut tap = tap.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        tap.stderr.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        tap
    });
    // The time is what is tested: it is longer than any of the limits on a silent peer.
    let until = std::time::Instant::now() + std::time::Duration::from_secs(70);
    let words = format!("device parse edge {}", capture(&site, 900));
    while std::time::Instant::now() < until {
        site.ctl(&words).ok();
        std::thread::sleep(std::time::Duration::from_millis(200));
    }
    let release = save(&site, 2);
    site.json("push s --device edge");
    for mut tap in taps {
        let mut lines = BufReader::new(tap.stdout.take().unwrap()).lines().map(Result::unwrap);
        let seen = || lines.any(|line| line.contains(&release));
        assert!(crate::canaries::during(|| assert_eq!(mark_on(&site, "edge"), 2), seen));
        tap.kill().and_then(|()| tap.wait()).unwrap();
    }
}

#[test]
#[ignore = "takes half a minute"]
fn a_frozen_daemon_does_not_hang_its_caller() {
    let site = site();
    let daemon = site.daemon("");
    daemon.signal(Signal::STOP);
    site.ctl("status").failed("has stopped answering");
}
