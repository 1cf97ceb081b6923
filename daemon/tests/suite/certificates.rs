//! Setting TLS up with `p3ctl cert`, and what is said when it is set up wrongly.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use p3_testkit::process::{Ran, Running};
use p3_testkit::site::Site;

use crate::site;

fn flags(name: &str) -> String {
    format!("--tls-cert tls/{name}.pem --tls-key tls/{name}.key --tls-ca tls/ca.pem")
}

fn certified() -> Site {
    let site = site();
    for words in [
        "authority",
        "daemon p3d --host 127.0.0.1",
        "device edge --host localhost,127.0.0.1",
        "operator alice",
        "reader viewer",
    ] {
        site.json(&format!("cert {words}"));
    }
    site
}

fn daemon(site: &Site, flags: &str) -> Command {
    site.command("p3d", &format!("--watch specs --state state --listen 127.0.0.1:0 {flags}"))
}

fn call(site: &Site, server: &str, flags: &str, words: &str) -> Ran {
    Ran::of(&mut site.command("p3ctl", &format!("--server {server} {flags} {words}")))
}

#[test]
fn each_role_can_do_its_part_and_no_more() {
    let site = certified();
    let daemon = Running::server(&mut daemon(&site, &flags("p3d")));
    let words = format!("--state edge --listen 127.0.0.1:0 {}", flags("edge"));
    let edge = Running::server(&mut site.command("p3dev", &words));
    let by = |name: &str, words: &str| call(&site, &daemon.address, &flags(name), words);
    by("alice", &format!("device add edge {}", edge.address)).ok();
    by("alice", "push s --device edge").ok();
    assert!(by("viewer", "history").ok().out.contains("alice"));
    by("viewer", "rollback --device edge").failed("read-only");
    by("edge", "status").failed("cannot reach p3d");

    for key in ["tls/ca.key", "tls/alice.key"] {
        assert_eq!(fs::metadata(site.path(key)).unwrap().permissions().mode() & 0o777, 0o600);
    }
    site.ctl("cert authority --renew").failed("there is an authority already");
    site.ctl("cert operator alice").failed("--renew");
    site.ctl("cert operator bob --dir empty").failed("p3ctl cert authority");
    assert_eq!(site.ctl("cert device other").status, Some(2));
    assert_eq!(site.ctl("cert reader ../up").status, Some(2));
    site.json("cert operator alice --renew");
    by("alice", "status").ok();

    let by_name = daemon.address.replace("127.0.0.1", "localhost");
    call(&site, &by_name, &flags("alice"), "status").failed("subjectAltName");
    site.json("cert authority other --dir other");
    let distrusting = flags("alice").replace("tls/ca", "other/ca");
    call(&site, &daemon.address, &distrusting, "status").failed("not from an authority in our");
}

#[test]
fn pem_and_toml_are_read_as_windows_saves_them() {
    let site = certified();
    let settings = "tls-cert = 'tls/p3d.pem'\ntls-key = 'tls/p3d.key'\ntls-ca = 'tls/ca.pem'\n";
    fs::write(site.path("p3d.toml"), settings).unwrap();
    let names = ["p3d.toml", "tls/p3d.pem", "tls/p3d.key", "tls/ca.pem"];
    let texts = names.map(|name| fs::read_to_string(site.path(name)).unwrap());
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for encode in encodings {
        for (name, text) in names.iter().zip(&texts) {
            let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
            fs::write(site.path(name), encode(&text)).unwrap();
        }
        let daemon = Running::server(&mut daemon(&site, "--config p3d.toml"));
        call(&site, &daemon.address, &flags("alice"), "status").ok();
    }
}

#[test]
#[ignore = "needs openssl"]
fn what_openssl_makes_by_default_is_refused_for_its_real_fault() {
    let site = certified();
    let openssl = |words: &str| {
        Ran::of(Command::new("openssl").args(words.split(' ')).current_dir(site.path("tls"))).ok();
    };
    openssl("verify -x509_strict -CAfile ca.pem -purpose sslserver p3d.pem edge.pem");
    let with = |from: &str, to: &str| Ran::of(&mut daemon(&site, &flags("p3d").replace(from, to)));
    with("p3d.key", "alice.key").failed("it is not the key of \"tls/p3d.pem\"");
    for form in ["pkey", "ec"] {
        openssl(&format!("{form} -in p3d.key -aes256 -passout pass:word -out locked.key"));
        with("p3d.key", "locked.key").failed("the key is encrypted");
    }
    // Later versions of openssl need to be asked for version 1.
    let help = Ran::of(Command::new("openssl").args(["req", "-help"]));
    if help.err.contains("-x509v1") {
        openssl("req -x509v1 -key p3d.key -subj /CN=p3d -config /dev/null -out old.pem");
    } else {
        openssl("req -new -key p3d.key -subj /CN=p3d -out old.csr");
        openssl("x509 -req -in old.csr -CA ca.pem -CAkey ca.key -out old.pem");
    }
    with("p3d.pem", "old.pem").failed("\"tls/old.pem\": it is a version 1 certificate");
}
