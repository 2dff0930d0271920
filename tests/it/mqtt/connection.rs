//! Reaching the broker, losing it and leaving it.

use rustix::process::Signal;

use super::broker::{Broker, PASSWORD};
use super::{SITE, STATUS, Site, is_near};

#[test]
fn a_stop_and_a_crash_both_leave_only_offline_behind() {
    let Some(broker) = Broker::running() else { return };
    let site = Site::new(&broker, "");
    for signal in [Signal::TERM, Signal::KILL] {
        let (mut watcher, mut daemon) = (broker.watch(), site.run());
        watcher.expect(STATUS, |word| word == "online");
        watcher.forget();
        daemon.stop(signal);
        watcher.expect(STATUS, |word| word == "offline");
        let mut retained = broker.watch().messages();
        retained.retain(|(topic, _)| topic != "probe");
        assert_eq!(retained, [(STATUS.to_owned(), "offline".to_owned())]);
    }
    assert_eq!(broker.log().matches("Client wattloop-home disconnected").count(), 1);
}

#[test]
fn an_absent_or_restarted_broker_is_waited_for_quietly() {
    let Some(mut broker) = Broker::new() else { return };
    let site = Site::new(&broker, "outside_values = true");
    let daemon = site.run();
    daemon.wait_for_log("cannot connect to 127.0.0.1");
    for _ in 0..2 {
        broker.start();
        let watcher = broker.watch();
        watcher.expect(STATUS, |word| word == "online");
        watcher.expect(SITE, |json| is_near(&json["pv_w"], 700.0));
        broker.publish("wattloop/home/set/nonsense", "1");
        watcher.expect_refusal("no such command");
        broker.kill();
    }
    assert_eq!(daemon.stderr().matches(&format!("127.0.0.1:{}", broker.port)).count(), 1);
}

#[test]
fn tls_needs_the_right_authority_host_and_password() {
    let Some(mut broker) = Broker::new() else { return };
    broker.secure();
    broker.start();
    let watcher = broker.watch();
    let run = |host: &str, ca_file: Option<&str>, system_roots: &str, password: &str| {
        let ca_file = ca_file.map(|name| format!("ca_file = {:?}", broker.folder.path(name)));
        let keys = "username = 'owner'\npassword = '${MQTT_PASSWORD}'\n".to_owned();
        let url = format!("mqtts://{host}:{}", broker.tls_port);
        let site = Site::at(&url, &(keys + &ca_file.unwrap_or_default()));
        let mut command = site.folder.command(&["run"]);
        command.env("MQTT_PASSWORD", password).env_remove("SSL_CERT_DIR");
        command.env("SSL_CERT_FILE", broker.folder.path(system_roots));
        (crate::support::Process::start(&mut command), site)
    };
    for (host, ca_file, roots, password, advice) in [
        ("localhost", None, "stranger.pem", PASSWORD, "set `ca_file`"),
        ("localhost", Some("stranger.pem"), "ca.pem", PASSWORD, "set `ca_file`"),
        ("127.0.0.1", Some("ca.pem"), "ca.pem", PASSWORD, "not valid for name"),
        ("localhost", Some("ca.pem"), "ca.pem", "wr0ng-w0rd", "check `username` and `password`"),
    ] {
        let (daemon, _site) = run(host, ca_file, roots, password);
        daemon.wait_for_log(advice);
        assert!(!daemon.stderr().contains(password));
    }
    assert!(watcher.all(STATUS).is_empty());
    for (ca_file, roots) in [(Some("ca.pem"), "stranger.pem"), (None, "ca.pem")] {
        let watcher = broker.watch();
        let (mut daemon, _site) = run("localhost", ca_file, roots, PASSWORD);
        watcher.expect(STATUS, |word| word == "online");
        assert!(daemon.stop(Signal::TERM).success());
        assert!(!daemon.stderr().contains(PASSWORD));
    }
}

#[test]
fn a_missing_password_or_a_bad_ca_file_is_a_mistake_at_the_start() {
    for (keys, words) in [
        ("username = 'u'\npassword = '${WATTLOOP_UNSET}'", "WATTLOOP_UNSET"),
        ("ca_file = 'wattloop.toml'", "no PEM certificate"),
    ] {
        let url = format!("mqtts://127.0.0.1:{}", crate::support::free_port());
        Site::at(&url, keys).folder.run(&["run"]).fails_with(2, &[words]);
    }
}

#[test]
fn a_huge_retained_message_does_not_stop_the_state() {
    let Some(broker) = Broker::running() else { return };
    broker.publish_with("-r", "wattloop/home/set/prices", &"x".repeat(1_100_000));
    let (site, watcher) = (Site::new(&broker, "outside_values = true"), broker.watch());
    let daemon = site.run();
    daemon.wait_for_log("over 1 MB");
    crate::support::wait_until("the state", || watcher.all(SITE).len() >= 6);
    assert_eq!(broker.log().matches("as wattloop-home").count(), 3);
}
