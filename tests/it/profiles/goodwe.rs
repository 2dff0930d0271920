//! Chapter 8 of GoodWe's protocol 1.5, and the frames that it prints.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc::{Receiver, Sender, channel};

use serde_json::Value;

use super::served::{Scan, Served, site_file};
use crate::support::Folder;

const COMMON: &str = r#"
    0x0000: 0x0AF0 -> pv_start_v 280
    0x0001: 0x001E -> reconnect_s 30
    0x0002: 1840 -> grid_min_v 184
    0x0003: 2645 -> grid_max_v 264.5
    0x0004: 4750 -> grid_min_hz 47.5
    0x0005: 5150 -> grid_max_hz 51.5
    0x0010: 0x1806 -> clock_year_month 6150
    0x0011: 0x0F0C -> clock_day_hour 3852
    0x0012: 0x1E2D -> clock_minute_second 7725
    0x0100: 100 100
    0x0102: 0xFFFF 0xFC18 -> reactive_setpoint_var -1000
    0x0200: "AAAAAAAABBBBBBBB"/8 -> serial_number "AAAAAAAABBBBBBBB"
    0x0210: "GW25K-DT"/5 -> model "GW25K-DT"
"#;

const BASIC: &str = "
    0x0220: 0x8000 0x0200 -> faults 2147484160
    0x0222: 0x0001 0xE240 -> yield_kwh 12345.6
    0x0224: 0x0001 0x0000 -> run_time_h 65536
    0x0226: 3500 -> pv1_v 350
    0x0227: 0xFFFF -> pv2_v null
    0x0228: 82 -> pv1_a 8.2
    0x0229: 7 -> pv2_a 0.7
    0x022A: 2301 -> l1_v 230.1
    0x022B: 2302 -> l2_v 230.2
    0x022C: 2303 -> l3_v 230.3
    0x022D: 41 -> l1_a 4.1
    0x022E: 42 -> l2_a 4.2
    0x022F: 43 -> l3_a 4.3
    0x0230: 5001 -> frequency_hz 50.01
    0x0231: 5002 -> l2_hz 50.02
    0x0232: 5003 -> l3_hz 50.03
    0x0233: 40000 -> ac_w 40000
    0x0234: 1 -> run_state 1
    0x0235: -125 -> temp1_c -12.5
    0x0236: 187 -> yield_today_kwh 18.7
";

const MT: &str = "
    0x0300: 6001 -> pv1_v 600.1
    0x0301: 6002 -> pv2_v 600.2
    0x0302: 301 -> pv1_a 30.1
    0x0303: 302 -> pv2_a 30.2
    0x0304: 2301 -> l1_v 230.1
    0x0305: 2302 -> l2_v 230.2
    0x0306: 2303 -> l3_v 230.3
    0x0307: 1011 -> l1_a 101.1
    0x0308: 1012 -> l2_a 101.2
    0x0309: 1013 -> l3_a 101.3
    0x030A: 5001 -> frequency_hz 50.01
    0x030B: 5002 -> l2_hz 50.02
    0x030C: 5003 -> l3_hz 50.03
    0x030D: 0x1170 -> ac_low_word_w 4464
    0x030E: 3 -> run_state 3
    0x030F: -125 -> temp1_c -12.5
    0x0310: 0x0020 0x0001 -> faults 2097153
    0x0312: 0x0012 0xD687 -> yield_kwh 123456.7
    0x0314: 0 8760 -> run_time_h 8760
    0x0316: 14 -> firmware_version 14
    0x0317: 5 -> warning_code 5
    0x0318: 10010 -> pv2_fault_v 1001
    0x0319: 0x0109 -> functions 265
    0x031A: 2702 -> l2_fault_v 270.2
    0x031B: 2703 -> l3_fault_v 270.3
    0x031C: 7001 -> bus_v 700.1
    0x031D: 3502 -> bus_negative_v 350.2
    0x031E: 5210 -> l3_fault_hz 52.1
    0x031F: 2 -> grid_code 2
    0x0320: 2504 -> yield_today_kwh 250.4
    0x033B: 0x1806 -> time_year_month 6150
    0x033C: 0x0F0C -> time_day_hour 3852
    0x033D: 0x1E2D -> time_minute_second 7725
    0x033E: 0xFFFF -> manufacturer_id null
    0x033F: 80 -> signal_strength_pct 80
    0x0340: 0x0102
    0x0352: 0x0001 0x1170 -> ac_32_bit_w 70000
    0x0354: 9 -> arm_firmware_version 9
    0x0355: 0 -> burn_in_mode 0
    0x0356: 1 -> ac_high_word 1
    0x0357: 6003 -> pv3_v 600.3
    0x0358: 6004 -> pv4_v 600.4
    0x0359: 303 -> pv3_a 30.3
    0x035A: 304 -> pv4_a 30.4
    0x035B..0x036A: 75
    0x035B: 71 -> string1_a 7.1
    0x036A: 86 -> string16_a 8.6
    0x036B: 0xFFFF -> string_status_word -1
    0x036C: 88 -> string18_a 8.8
    0x036D: 89 -> string19_a 8.9
    0x036E: 90 -> string20_a 9
    0x036F: 0x1F03 -> pid_status 7939
";

pub fn basic() -> String {
    [COMMON, BASIC].concat()
}

pub fn mt() -> String {
    [COMMON, MT].concat()
}

#[test]
fn basic_profile_reads_every_row() {
    let Some(inverter) = Served::holding("goodwe", &basic()) else { return };
    let scan = inverter.read(&[]);
    scan.assert_rows(&basic());
    scan.assert("pv1_w", 2870);
    scan.assert("pv2_w", Value::Null);
}

#[test]
fn mt_profile_reads_every_row() {
    let Some(inverter) = Served::holding("goodwe-mt", &mt()) else { return };
    let scan = inverter.read(&[]);
    scan.assert_rows(&mt());
    scan.assert_a_value_at_each(0x035B..=0x036A);
    scan.assert("ac_w", 70000);
    scan.assert("string_status", 65535);
    scan.assert("pv1_mode", 2);
    scan.assert("pv2_mode", 1);
}

#[test]
fn a_dt_is_known_by_its_name_at_0x0377_and_its_empty_modes_are_no_value() {
    let rows = [MT, "0x0200: \"4025KDTU00000001\"/8\n0x0301: 0\n0x0340: 0\n0x0377: \"GW25K-DT\"/5"]
        .concat();
    let Some(inverter) = Served::holding("goodwe-mt", &rows) else { return };
    let scan = inverter.read(&[]);
    scan.assert("model_name", "GW25K-DT");
    scan.assert("pv1_mode", Value::Null);
    scan.assert("pv2_mode", 0);
    assert!(inverter.init().contains("Found goodwe-mt at unit 1"));
}

#[test]
fn init_does_not_take_a_sofar_hybrid_for_a_goodwe() {
    // Its state, grid voltage, SOC and countdown.
    let rows = "0x0200..0x0255: 0\n0x0200: 2\n0x0206: 2301\n0x0210: 64\n0x022A: 60";
    let Some(inverter) = Served::holding("goodwe", rows) else { return };
    let site_file = std::fs::read_to_string(inverter.folder.path("wattloop.toml")).unwrap();
    let address = site_file.split('"').nth(1).unwrap();
    let init = inverter.folder.run(&["init", "--force", "--tcp", address, "--unit", "1"]);
    assert!(!init.stdout.contains("Found goodwe"), "{}", init.stdout);
}

#[test]
fn mt_power_falls_back_to_16_bits_where_the_pair_is_not_filled() {
    for pair in ["0 0", "0xFFFF 0xFFFF"] {
        let rows = format!("{}0x030D: 3561\n0x0352: {pair}", mt());
        let Some(inverter) = Served::holding("goodwe-mt", &rows) else { return };
        inverter.read(&[]).assert("ac_w", 3561);
    }
}

/// Requests and their replies, from chapters 3 and 10 where the document prints them. It prints no
/// reply to the last.
const FRAMES: [(&str, &str); 5] = [
    ("01 03 00 00 00 01 84 0A", "01 03 02 0A F0 BE A0"),
    ("01 03 00 00 00 02 C4 0B", "01 03 04 0A F0 00 1E 79 D0"),
    ("01 03 02 00 00 08 45 B4", "01 03 10 41 41 41 41 41 41 41 41 42 42 42 42 42 42 42 42 7E B7"),
    ("01 10 00 00 00 01 02 0A F0 A0 B4", "01 10 00 00 00 01 01 C9"),
    ("01 10 00 01 00 01 02 00 3C A7 90", "01 10 00 01 00 01 50 09"),
];

fn bytes(frame: &str) -> Vec<u8> {
    frame.split(' ').map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
}

/// For reads that the document has no example of: every register holds `word`.
fn other_reply(request: &[u8], word: u8) -> Vec<u8> {
    let mut reply = vec![1, 3, 2 * request[5]];
    reply.extend([0, word].repeat(request[5].into()));
    reply.extend(crc::Crc::<u16>::new(&crc::CRC_16_MODBUS).checksum(&reply).to_le_bytes());
    reply
}

/// Until `is_set`, the settings read 1, so that writing the document's values is a change.
fn answer(mut line: TcpStream, requests: &Sender<Vec<u8>>, mut is_set: bool) -> io::Result<()> {
    loop {
        let mut request = vec![0; 8];
        line.read_exact(&mut request)?;
        if request[1] == 0x10 {
            request.resize(9 + usize::from(request[6]), 0);
            line.read_exact(&mut request[8..])?;
            is_set = true;
        }
        let reply = match FRAMES.iter().find(|(asked, _)| bytes(asked) == request) {
            Some((_, printed)) if is_set || request[2] != 0 => bytes(printed),
            _ if is_set && request[2..4] == [0, 1] => other_reply(&request, 60),
            _ => other_reply(&request, 1),
        };
        requests.send(request).ok();
        line.write_all(&reply)?;
    }
}

/// A site whose inverter speaks RTU over TCP, and the requests that reach it.
fn scripted_inverter(is_set: bool) -> (Folder, Receiver<Vec<u8>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let bus = format!("rtu_over_tcp = \"{}\"", listener.local_addr().unwrap());
    let (sender, requests) = channel();
    std::thread::spawn(move || {
        for line in listener.incoming().flatten() {
            answer(line, &sender, is_set).ok();
        }
    });
    (Folder::with_site(&site_file(&bus, 1, "goodwe")), requests)
}

#[test]
fn reads_are_the_documents_frames() {
    let (folder, requests) = scripted_inverter(true);
    let read = |signals: &[&str], frame: usize| {
        let scan = Scan::new(folder.run(&[&["read", "it", "--json"], signals].concat()));
        let sent: Vec<_> = requests.try_iter().collect();
        assert!(sent.contains(&bytes(FRAMES[frame].0)), "{sent:02X?}");
        scan
    };
    read(&["pv_start_v"], 0).assert("pv_start_v", 280);
    read(&["pv_start_v", "reconnect_s"], 1).assert("reconnect_s", 30);
    read(&["serial_number"], 2).assert("serial_number", "AAAAAAAABBBBBBBB");
}

#[test]
fn writes_are_the_documents_frames() {
    let (folder, requests) = scripted_inverter(false);
    folder.run(&["write", "it", "pv_start_v", "280"]).success();
    folder.run(&["write", "it", "reconnect_s", "60", "--allow-protected"]).success();
    let writes: Vec<_> = requests.try_iter().filter(|request| request[1] != 3).collect();
    assert_eq!(writes, [bytes(FRAMES[3].0), bytes(FRAMES[4].0)]);
}
