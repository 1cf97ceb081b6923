//! TLS, passwords and roles in a cluster, and flags that make no sense.

use p3_testkit::etcd::own_host;

use super::*;

fn refusal(site: &Site, flags: &str, why: &str) {
    Ran::of(&mut site.daemon_command(flags)).failed(why);
}

#[test]
fn flags_that_cannot_work_are_refused_at_the_start() {
    let site = crate::site();
    std::fs::write(site.path("empty"), "\n").unwrap();
    let etcd = format!("--etcd {}:2379", own_host());
    refusal(&site, "--etcd nowhere", "is not an address");
    refusal(&site, "--etcd https://localhost:1", "needs --etcd-ca");
    refusal(&site, &format!("{etcd} --cluster a/b"), "a cluster's name");
    refusal(&site, &format!("{etcd} --etcd-ca empty"), "no PEM certificate");
    refusal(
        &site,
        &format!("{etcd} --etcd-user u --etcd-password-file empty"),
        "holds no password",
    );
    refusal(&site, &format!("{etcd} --advertise 0.0.0.0:7000"), "give --advertise");

    let _daemon = site.daemon(&etcd);
    site.ctl("status").failed("etcd is out of reach");
}

#[test]
#[ignore = "needs etcd"]
fn etcd_may_ask_for_a_password_and_its_tokens_may_expire() {
    let (site, mut etcd) = (crate::site(), Members::start(1));
    for words in [
        "user add root:secret",
        "user add p3d:sesame",
        "role add p3d",
        "role grant-permission p3d --prefix readwrite /p3d/main/",
        "user grant-role p3d p3d",
        "auth enable",
    ] {
        etcd.ctl(words);
    }
    let open = format!("--etcd {}", etcd.addresses());
    let login = format!("{open} --etcd-user p3d --etcd-password-file password");
    refusal(&site, &open, "needs --etcd-user");
    std::fs::write(site.path("password"), "wrong\n").unwrap();
    refusal(&site, &login, "authentication failed");
    std::fs::write(site.path("password"), "\u{feff}sesame\r\n").unwrap();
    refusal(&site, &format!("{login} --cluster other"), "permission denied");

    let _daemon = site.daemon(&format!("{login} --lease 60"));
    site.json("push s --device local");
    // A new password, even the same one, ends the user's tokens.
    let change = format!(
        "--user root:secret --endpoints {} user passwd p3d --interactive=false",
        etcd.addresses()
    );
    let mut shell = std::process::Command::new("sh");
    Ran::of(shell.args(["-c", &format!("echo sesame | etcdctl {change}")])).ok();
    crate::save(&site, 2);
    etcd.running[0].kill();
    etcd.restart(&[0]);
    site.json("push s --device local");
    assert_eq!(crate::mark_on(&site, "local"), 2);
}

#[test]
#[ignore = "needs etcd"]
fn over_tls_a_standby_passes_on_the_callers_name_and_role() {
    let (site, host) = (crate::site(), own_host());
    for words in [
        "authority",
        &format!("daemon etcd --host {host}"),
        "daemon p3d --host 127.0.0.1",
        "operator alice",
        "reader bob",
    ] {
        site.ctl(&format!("cert {words}")).ok();
    }
    let tls = site.path("tls").display().to_string();
    let flags = format!("--cert-file {tls}/etcd.pem --key-file {tls}/etcd.key");
    let as_ =
        |name| format!("--tls-ca tls/ca.pem --tls-cert tls/{name}.pem --tls-key tls/{name}.key");
    let daemon = |nth: u32, etcd: &Members, more| {
        let words = format!(
            "--watch specs --state state{nth} --listen 127.0.0.1:0 {} --etcd {} --etcd-ca tls/ca.pem {more}",
            as_("p3d"),
            etcd.addresses()
        );
        Running::server(&mut site.command("p3d", &words))
    };
    let ctl = |daemon: &Running, name, words| {
        let words = format!("--server {} {} --format json {words}", daemon.address, as_(name));
        Ran::of(&mut site.command("p3ctl", &words))
    };
    let etcd = Members::start_on(host.clone(), 1, &flags);
    ctl(&daemon(0, &etcd, ""), "bob", "status").ok();
    drop(etcd);

    let etcd = Members::start_on(
        host,
        1,
        &format!("{flags} --client-cert-auth --trusted-ca-file {tls}/ca.pem"),
    );
    ctl(&daemon(0, &etcd, ""), "bob", "status").failed("etcd is out of reach");
    let identity = "--etcd-cert tls/p3d.pem --etcd-key tls/p3d.key";
    let (_leader, standby) = (daemon(1, &etcd, identity), daemon(2, &etcd, identity));
    ctl(&standby, "bob", "push s --device local").failed("bob is read-only");
    ctl(&standby, "alice", "push s --device local").ok();
    assert_eq!(ctl(&standby, "bob", "history").ok().json()[0]["actor"], "alice");
}

#[test]
#[ignore = "needs etcd"]
fn a_caller_cannot_pass_for_a_standby() {
    let cluster = Cluster::start(1, 1, "");
    let refusal = crate::block_on(async {
        let mut request = tonic::Request::new(p3_client::v1::GetStatusRequest {});
        for (key, value) in
            [("p3-leader", "a guess"), ("p3-caller", "alice"), ("p3-role", "operator")]
        {
            request.metadata_mut().insert(key, value.parse().unwrap());
        }
        p3_client::connect(&cluster.address(0).parse().unwrap(), None).get_status(request).await
    });
    assert_eq!(refusal.unwrap_err().code(), tonic::Code::Unavailable);
}
