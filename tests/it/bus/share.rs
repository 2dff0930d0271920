//! The `[share]` server, through `mbpoll`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::control::rig::*;
use crate::simulator::mbpoll;
use crate::support::installed;

/// Starts the daemon, and gives the address that it shares its devices on.
fn share(rig: &mut Rig) -> String {
    rig.start().shows("/signals/load_w/value", 1000.0);
    let log = rig.daemon().stderr();
    log.split_once("over Modbus TCP on ").unwrap().1.lines().next().unwrap().to_owned()
}

#[test]
fn other_programs_read_from_the_cache_and_cannot_write() {
    if !installed("mbpoll") {
        return;
    }
    let rarely = "poll = { fast = '1h', normal = '1h', slow = '1h' }\n";
    let table = "[share]\nlisten = '127.0.0.1:0'\nmax_age = '1h'\n";
    let mut rig = Rig::wattsonic(&[rarely, METER, rarely, table].concat());
    let address = share(&mut rig);
    rig.simulator.send("load 3000");
    assert_eq!(mbpoll(&address, "-a 247 -r 40258 -t 4:int -B", &[]), Ok(vec![1000.0]));
    assert_eq!(mbpoll(&address, "-a 1 -r 52 -t 3:float -B", &[]), Ok(vec![0.0]));
    for (options, values, complaint) in [
        ("-a 247 -r 33000", &[][..], "Illegal data address"),
        ("-a 9 -r 11000", &[], "Gateway path unavailable"),
        ("-a 247 -r 50000", &["0x0102"], "Illegal function"),
    ] {
        let refusal = mbpoll(&address, options, values).unwrap_err();
        assert!(refusal.contains(complaint), "{options}: {refusal}");
    }
    assert_eq!(rig.simulator.writes(), []);
}

#[test]
fn allowed_writes_are_checked_and_leave_control_alone() {
    if !installed("mbpoll") {
        return;
    }
    let table = "[share]\nlisten = '127.0.0.1:0'\nallow_writes = true\n";
    let mut rig = Rig::wattsonic(&[table, &control(), &charging()].concat());
    let address = share(&mut rig);
    rig.shows("/control/applied_w", -2000.0);
    let write = |register: u16, value| mbpoll(&address, &format!("-a 247 -r {register}"), &[value]);
    write(25103, "600").unwrap();
    write(25103, "600").unwrap();
    assert_eq!(rig.written(25103), [[600]]);
    assert_eq!(mbpoll(&address, "-a 247 -r 25103", &[]), Ok(vec![600.0]));
    // Out of range, protected, read-only, and control's own.
    for (register, value) in [(25103, "1001"), (50004, "2200"), (43000, "1"), (50207, "123")] {
        assert!(write(register, value).unwrap_err().contains("Illegal"), "{register}");
        assert!(!rig.written(register).contains(&vec![value.parse().unwrap()]));
    }
}

#[test]
fn a_full_port_drops_its_quietest_client_for_a_new_one() {
    let mut rig = Rig::wattsonic("[share]\nlisten = '127.0.0.1:0'\n");
    rig.simulator.send("pin 43000 6250");
    let address = share(&mut rig);
    let connect = || {
        let client = TcpStream::connect(&address).unwrap();
        client.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        client
    };
    let reads_soc = |mut client: &TcpStream| {
        let mut reply = [0; 11];
        client.write_all(&[0, 1, 0, 0, 0, 6, 247, 3, 0xA7, 0xF8, 0, 1]).unwrap();
        client.read_exact(&mut reply).unwrap();
        assert_eq!(reply, [0, 1, 0, 0, 0, 5, 247, 3, 2, 0x18, 0x6A]);
    };
    let is_dropped = |mut client: &TcpStream| client.read(&mut [0]).unwrap() == 0;
    let working = connect();
    reads_soc(&working);
    let idle: Vec<_> = (0..16).map(|_| connect()).collect();
    let newcomer = connect();
    reads_soc(&newcomer);
    assert!(idle[..2].iter().all(is_dropped));
    // Once all have asked, the longest silence decides.
    idle[2..].iter().chain([&working]).for_each(reads_soc);
    reads_soc(&connect());
    assert!(is_dropped(&newcomer));
    reads_soc(&working);
}
