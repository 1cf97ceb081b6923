use std::fs;

use p3_client::Tls;
use p3_proto::v1::device_service_client::DeviceServiceClient;
use p3_testkit::process::{Ran, Running};
use p3_testkit::site::Site;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tonic::{Code, Status};

use crate::{block_on, site};

type Authority = CertifiedIssuer<'static, KeyPair>;

fn authority(site: &Site, name: &str) -> Authority {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, name);
    let authority = Authority::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    fs::write(site.path(&format!("{name}.pem")), authority.pem()).unwrap();
    authority
}

fn issue(site: &Site, authority: &Authority, name: &str, unit: &str, last_year: i32) {
    let (mut params, key) =
        (CertificateParams::new(["127.0.0.1".to_owned()]).unwrap(), KeyPair::generate().unwrap());
    params.distinguished_name.push(DnType::CommonName, name);
    params.distinguished_name.push(DnType::OrganizationalUnitName, unit);
    params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
    fs::write(site.path(&format!("{name}.pem")), params.signed_by(&key, authority).unwrap().pem())
        .unwrap();
    fs::write(site.path(&format!("{name}.key")), key.serialize_pem()).unwrap();
}

fn flags(name: &str) -> String {
    format!("--tls-cert {name}.pem --tls-key {name}.key --tls-ca ca.pem")
}

fn tls(site: &Site, name: &str) -> Tls {
    Tls::load(
        &site.path(&format!("{name}.pem")),
        &site.path(&format!("{name}.key")),
        &site.path("ca.pem"),
    )
    .unwrap()
}

fn ctl(site: &Site, daemon: &Running, name: &str, words: &str) -> Ran {
    Ran::of(&mut site.command(
        "p3ctl",
        &format!("--server {} --format json {} {words}", daemon.address, flags(name)),
    ))
}

/// A daemon and a device under TLS, with `alice` for an operator.
fn secured() -> (Site, Running, Running) {
    let site = site();
    let (ours, theirs) = (authority(&site, "ca"), authority(&site, "other"));
    for (name, unit) in
        [("p3d", "operator"), ("edge", "device"), ("alice", "operator"), ("viewer", "read-only")]
    {
        issue(&site, &ours, name, unit, 2999);
    }
    issue(&site, &ours, "expired", "operator", 2001);
    issue(&site, &theirs, "foreign", "operator", 2999);
    let daemon = Running::server(&mut site.command(
        "p3d",
        &format!("--watch specs --state state --listen 127.0.0.1:0 {}", flags("p3d")),
    ));
    let device = Running::server(
        &mut site.command("p3dev", &format!("--state edge --listen 127.0.0.1:0 {}", flags("edge"))),
    );
    ctl(&site, &daemon, "alice", &format!("device add edge {}", device.address)).ok();
    assert_eq!(ctl(&site, &daemon, "alice", "push s --device edge").ok().json()["actor"], "alice");
    (site, daemon, device)
}

/// Makes each call with an empty request, and gives each one's name and error.
macro_rules! errors {
    ($client:expr, $($call:ident)*) => {
        vec![$((stringify!($call), $client.$call(tonic::Request::new(Default::default())).await.err())),*]
    };
}

/// A TLS client that checks the server, and shows no certificate of its own.
fn anonymous(site: &Site, address: &str) -> tonic::transport::Channel {
    use rustls::pki_types::{CertificateDer, pem::PemObject};
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(site.path("ca.pem")).unwrap()).unwrap();
    #[allow(deprecated, reason = "it is the provider that the servers use")]
    let config =
        rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    let (connector, address) =
        (tokio_rustls::TlsConnector::from(std::sync::Arc::new(config)), address.to_owned());
    tonic::transport::Endpoint::from_static("http://p3").connect_with_connector_lazy(
        tower::service_fn(move |_| {
            let (connector, address) = (connector.clone(), address.clone());
            async move {
                connector
                    .connect(
                        "127.0.0.1".try_into().unwrap(),
                        tokio::net::TcpStream::connect(address).await?,
                    )
                    .await
                    .map(hyper_util::rt::TokioIo::new)
            }
        }),
    )
}

#[test]
fn only_an_operator_changes_anything() {
    let (site, mut daemon, mut device) = secured();
    let is_denied = |error: &Status| error.code() == Code::PermissionDenied;
    let is_cut_off = |error: &Status| std::error::Error::source(error).is_some();
    for (caller, logged) in [
        ("plain", "corrupt message"),
        ("anonymous", "no certificates"),
        ("foreign", "UnknownIssuer"),
        ("expired", "expired"),
        ("viewer", ""),
        ("alice", ""),
    ] {
        let (changing, reading) = block_on(async {
            let connect = |server: &Running| match caller {
                "anonymous" => anonymous(&site, &server.address),
                _ => p3_transport::connect(
                    &server.address.parse().unwrap(),
                    (caller != "plain").then(|| tls(&site, caller)).as_ref(),
                ),
            };
            let (mut control, mut direct) = (
                p3_client::Client::new(connect(&daemon)),
                DeviceServiceClient::new(connect(&device)),
            );
            let changing = [
                errors!(control, build publish add_device update_device remove_device parse_on_device push rollback follow confirm abort backup),
                errors!(direct, stage commit abort set_owner parse shadow),
            ];
            let reading = [
                errors!(control, wait_for_followers list_releases get_release diff list_devices get_device_stats tap_device list_rollouts get_status watch_events),
                errors!(direct, get_status get_stats get_image tap),
            ];
            (changing.concat(), reading.concat())
        });
        // A call that is added must be added above.
        let calls = ["control", "device"].map(|file| {
            fs::read_to_string(p3_testkit::root().join(format!("proto/p3/v1/{file}.proto")))
                .unwrap()
        });
        assert_eq!(changing.len() + reading.len(), calls.concat().matches("\n  rpc ").count());
        for (changes, (call, error)) in
            changing.iter().map(|call| (true, call)).chain(reading.iter().map(|call| (false, call)))
        {
            let found =
                (error.as_ref().is_some_and(is_cut_off), error.as_ref().is_some_and(is_denied));
            assert_eq!(
                found,
                (!logged.is_empty(), caller == "viewer" && changes),
                "{caller} on {call}: {error:?}"
            );
        }
        [&mut daemon, &mut device]
            .into_iter()
            .filter(|_| !logged.is_empty())
            .for_each(|server| _ = server.log.wait_for(logged));
    }
    assert_eq!(ctl(&site, &daemon, "viewer", "history").ok().json().as_array().unwrap().len(), 1);
    ctl(&site, &daemon, "viewer", "rollback --device edge").failed("viewer is read-only");
}

#[test]
fn an_operator_who_is_named_like_the_daemon_is_in_the_history_too() {
    let (site, daemon, mut device) = secured();
    device.kill();
    ctl(&site, &daemon, "p3d", "push s --device edge --request-id mine")
        .failed("no device was changed");
    let history = ctl(&site, &daemon, "viewer", "history").ok().json();
    assert_eq!(
        ["request_id", "state", "actor"].map(|field| &history[0][field]),
        ["mine", "failed", "CN=p3d"]
    );
}

#[test]
fn renewed_certificates_are_used_with_no_restart() {
    let (site, daemon, _device) = secured();
    fs::write(site.path("p3d.key"), "half a renewal").unwrap();
    ctl(&site, &daemon, "alice", "status").ok();
    let renewed = authority(&site, "ca");
    ["p3d", "edge", "bob"].iter().for_each(|name| issue(&site, &renewed, name, "operator", 2999));
    ctl(&site, &daemon, "alice", "status").failed("cannot reach p3d");
    let address = p3_testkit::site::string(
        &ctl(&site, &daemon, "bob", "device list").ok().json()[0]["address"],
    );
    for words in
        ["device remove edge", &format!("device add edge {address}"), "push s --device edge"]
    {
        ctl(&site, &daemon, "bob", words).ok();
    }
}

#[test]
fn off_loopback_nothing_listens_without_tls() {
    let site = site();
    for (program, words) in [
        ("p3d", "--watch specs --listen 0.0.0.0:0"),
        ("p3dev", "--listen [::]:0"),
        ("p3d", "--watch specs --listen unix:s --metrics 0.0.0.0:0"),
    ] {
        Ran::of(&mut site.command(program, &format!("--state {program} {words}")))
            .failed("--insecure");
    }
    Ran::of(&mut site.command("p3dev", "--state d --listen 127.0.0.1:0 --tls-ca ca.pem"))
        .failed("needs all of");
}
