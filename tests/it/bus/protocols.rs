//! Servers that do not speak as the bus is set, and unit 0.

use std::io::{Read, Write};
use std::net::TcpListener;

use crate::control::rig::*;
use crate::support::sticks::stick_frame;
use crate::support::{Folder, wait_for};

type Answer = fn(&[u8]) -> Vec<u8>;

/// Gives its address.
fn server(answer: Answer) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let mut request = [0; 300];
            while let Ok(length @ 1..) = client.read(&mut request) {
                let reply = answer(&request[..length]);
                if client.write_all(&reply).is_err() || reply.starts_with(b"HTTP") {
                    break;
                }
            }
        }
    });
    address
}

/// Every register holds 0x0101.
fn tcp_reply(request: &[u8]) -> Vec<u8> {
    let count = 2 * request[11];
    [&request[..5], &[3 + count, request[6], request[7], count], &vec![1; count.into()]].concat()
}

#[test]
fn status_and_events_name_what_the_other_end_does() {
    let cases: [(&str, Answer, &str); 5] = [
        ("tcp", |request| [&[0x77, 0x77], &tcp_reply(request)[2..]].concat(), "transaction id"),
        (
            "tcp",
            |_| vec![0x01, 0x83, 0x02, 0xC0, 0xF1],
            "answers in Modbus RTU; try `rtu_over_tcp`",
        ),
        (
            "rtu_over_tcp",
            |_| vec![0, 0, 0, 0, 0, 3, 1, 0x83, 2],
            "answers in Modbus TCP; try `tcp`",
        ),
        ("tcp", |_| stick_frame(0x47, 0, &[0]), "try `solarman`"),
        ("tcp", |_| b"HTTP/1.1 400 Bad Request\r\n\r\n".to_vec(), "not in Modbus"),
    ];
    for (transport, answer, words) in cases {
        let site_file = head(transport, &server(answer), "wattsonic-ems");
        let folder = site(&site_file.replace("[device.", "timeout = '300ms'\n[device."));
        folder.run(&["read", "inverter", "soc_pct"]).fails_with(1, &[words]);
        let daemon = folder.start(&["run"]);
        daemon.wait_for_log("inverter: offline");
        let problem = wait_for("the problem", || {
            let status = folder.run(&["status", "--json"]).json();
            status["problems"][0]["text"].as_str().map(str::to_owned)
        });
        let log = daemon.stderr();
        assert!(problem.contains(words) && log.contains(words), "{problem}");
        assert!(!["baud", "another client", "too late"].iter().any(|blame| log.contains(blame)));
    }
}

#[test]
fn unit_0_is_read_over_modbus_tcp_and_refused_as_a_broadcast_elsewhere() {
    let address = server(|request| if request[6] == 0 { tcp_reply(request) } else { Vec::new() });
    let folder = |transport| -> Folder {
        site(&(head(transport, &address, "wattsonic-ems") + "unit = 0\n"))
    };
    let read = folder("tcp").run(&["read", "inverter", "soc_pct", "--json"]).json();
    assert_eq!(read["signals"][0]["value"], 2.57);
    for transport in ["serial", "rtu_over_tcp", "solarman", "udp"] {
        folder(transport).run(&["check"]).fails_with(2, &["wattloop.toml:8", "broadcast"]);
    }
}

#[test]
fn sticks_are_on_port_8899_and_only_solarman_has_a_logger_serial() {
    for transport in ["solarman", "udp"] {
        let checked = site(&head(transport, "127.0.0.1", "wattsonic-ems")).run(&["check"]);
        assert!(checked.success().contains("127.0.0.1:8899"));
    }
    let site_file = head("udp", "127.0.0.1", "wattsonic-ems");
    let folder = site(&site_file.replace("[device.", "logger_serial = 1\n[device."));
    folder.run(&["check"]).fails_with(2, &["wattloop.toml:5", "only a `solarman` bus"]);
}
