//! GoodWe, AECC, the meters and the BMS against their documents.

use super::MODELS;
use crate::profile::Table;
use crate::sim::Refusal;
use crate::sim::device::{ILLEGAL_ADDRESS, ILLEGAL_FUNCTION};
use crate::sim::tests::Bench;
use crate::sim::wire::{Framing, exchange};

fn bytes(hex: &str) -> Vec<u8> {
    hex.split(' ').map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
}

fn answer(bench: &mut Bench, framing: Framing, request: &str) -> Vec<u8> {
    let mut reply = Vec::new();
    exchange(&mut bench.world, framing, &bytes(request), &mut reply).unwrap();
    reply
}

#[test]
fn no_address_or_frame_upsets_any_model() {
    let mut random = fastrand::Rng::with_seed(3);
    for (name, _) in MODELS {
        let mut bench = Bench::new(name, 500.0, 500.0);
        let known = (0..=u16::MAX).filter(|at| bench.world.get(bench.unit, *at).is_some());
        let known: Vec<_> = known.collect();
        for _ in 0..3000 {
            let address = if random.bool() { known[random.usize(..known.len())] } else { 0xFFFE };
            let ([high, low], count) = (address.to_be_bytes(), random.u8(..5));
            let function = [3, 4, 6, 16, random.u8(..)][random.usize(..5)];
            let mut request = vec![0, 9, 0, 0, 0, 0, bench.unit, function, high, low, 0, count];
            request.push(2 * count);
            request.extend((0..2 * count).map(|_| random.u8(..4)));
            request.truncate([12, 99, random.usize(8..20)][random.usize(..3)]);
            request[5] = request.len() as u8 - 6;
            let mut reply = Vec::new();
            exchange(&mut bench.world, Framing::Tcp, &request, &mut reply).unwrap();
            assert_eq!(usize::from(reply[5]) + 6, reply.len(), "{name}: {request:?}");
            bench.wait(1);
        }
    }
}

#[test]
fn goodwe_answers_the_documents_frames_byte_for_byte() {
    let mut bench = Bench::new("goodwe", 0.0, 1000.0);
    let device = bench.world.device(247).unwrap();
    (device.unit, device.serial) = (1, "AAAAAAAABBBBBBBB".to_owned());
    let serial = format!("01 03 10 {}{}7E B7", "41 ".repeat(8), "42 ".repeat(8));
    for (request, reply) in [
        ("01 03 00 00 00 01 84 0A", "01 03 02 0A F0 BE A0"),
        ("01 03 00 00 00 02 C4 0B", "01 03 04 0A F0 00 1E 79 D0"),
        ("01 03 02 00 00 08 45 B4", &serial),
        ("01 10 00 00 00 01 02 0A F0 A0 B4", "01 10 00 00 00 01 01 C9"),
    ] {
        assert_eq!(answer(&mut bench, Framing::Rtu, request), bytes(reply), "{request}");
    }
}

#[test]
fn goodwe_takes_one_register_by_function_16_and_has_a_five_byte_error() {
    let mut bench = Bench::new("goodwe", 0.0, 1000.0);
    assert_eq!(bench.world.write(247, 6, 0x0100, &[50]), Err(ILLEGAL_FUNCTION));
    assert_eq!(bench.try_write(0x0000, &[2800, 30]), Err(ILLEGAL_ADDRESS));
    bench.world.device(247).unwrap().unit = 1;
    // The document's "set the reconnect time" with 3 s, which is below its range.
    let reply = answer(&mut bench, Framing::Rtu, "01 10 00 01 00 01 02 00 03 E7 80");
    assert_eq!((&reply[..3], reply.len()), (&[1, 0x10, 2][..], 5));
}

#[test]
fn goodwe_keeps_its_limit_until_the_night_and_wakes_afresh() {
    for (profile, power_at, today_at, limited_w) in
        [("goodwe", 0x0233, 0x0236, 1000), ("goodwe-mt", 0x0353, 0x0320, 2500)]
    {
        let mut bench = Bench::new(profile, 300.0, 6000.0);
        bench.write(0x0100, &[10]);
        bench.wait(3600);
        assert_eq!((bench.word(power_at), bench.word(today_at)), (limited_w, limited_w / 100));
        assert_eq!(bench.flows(), [0, limited_w.into(), 300 - i32::from(limited_w)]);
        bench.world.house.fixed_pv_w = Some(0.0);
        assert_eq!(bench.try_read(power_at, 1), Err(Refusal::Silence));
        bench.world.house.fixed_pv_w = Some(6000.0);
        assert_eq!((bench.word(power_at), bench.word(today_at)), (6000, 0));
    }
}

#[test]
fn hybrid_inverter_stores_what_a_second_array_has_to_spare() {
    let mut bench = Bench::new("wattsonic-ems", 500.0, 1000.0);
    bench.world.house.fixed_second_pv_w = Some(2000.0);
    assert_eq!(bench.flows(), [-500, 1000, 0]);
    bench.world.add("goodwe", Some(2)).unwrap();
    assert_eq!(bench.flows(), [-2500, 3000, 0]);
}

#[test]
fn aecc_has_its_own_limit_codes_word_order_and_universal_unit() {
    let mut bench = Bench::new("aecc-storage", 0.0, 0.0);
    assert_eq!(bench.try_read(0x7530, 33), Err(Refusal::Exception(0x0A)));
    assert_eq!(bench.try_read(0x758B, 2), Err(ILLEGAL_ADDRESS));
    assert_eq!(bench.try_write(0x7532, &[1]), Err(Refusal::Exception(0x07)));
    // 7150.0 kWh is 0x0001174C.
    assert_eq!(bench.try_read(0xCB56, 2).unwrap(), [0x174C, 0x0001]);
    let reply = answer(&mut bench, Framing::Tcp, "00 07 00 00 00 06 FF 03 75 32 00 01");
    assert_eq!(reply, bytes("00 07 00 00 00 05 01 03 02 00 32"));
}

#[test]
fn aecc_layouts_answer_the_probe_and_take_the_feed_at_their_own_address() {
    for (profile, probe, feed_at) in
        [("aecc-storage", 0..=14, 0xA08B), ("aecc-storage-as-printed", 180..=600, 0xA08A)]
    {
        let mut bench = Bench::new(profile, 900.0, 0.0);
        assert!((0xA028..=0xA0F0).all(|address| bench.try_read(address, 1).is_ok()));
        assert!(probe.contains(&bench.word(0xA08C)));
        bench.write(0xA034, &[3]);
        assert_eq!(bench.flows(), [0, 0, 900]);
        bench.write(feed_at, &[700]);
        assert_eq!(bench.flows(), [700, 0, 200]);
    }
}

#[test]
fn aecc_caps_its_output_and_its_charge_from_the_mains() {
    let mut bench = Bench::new("aecc-storage", 2000.0, 0.0);
    assert_eq!(bench.flows(), [2000, 0, 0]);
    bench.write(0xA03F, &[520]);
    assert_eq!([0x7531, 0x7561, 0x7574].map(|at| bench.word(at)), [100, 520, 1480]);
    bench.write(0xA03F, &[0]);
    bench.write(0xA02E, &[2, 800, 800, 200]);
    assert_eq!(bench.flows(), [-1040, 0, 3040]);
    bench.write(0xA02F, &[100]);
    assert_eq!(bench.word(0x7531).cast_signed(), -100);
}

#[test]
fn meters_show_export_as_negative_in_their_own_formats() {
    // As floats, -1500 is 0xC4BB8000 and -15000 is 0xC66A6000.
    for (profile, table, address, words) in [
        ("eastron-sdm630", Table::Input, 0x34, [0xC4BB, 0x8000]),
        ("eastron-sdm120", Table::Input, 0x0C, [0xC4BB, 0x8000]),
        ("chint-dtsu666", Table::Holding, 0x2012, [0xC66A, 0x6000]),
        ("shelly-pro-3em", Table::Input, 1013, [0x8000, 0xC4BB]),
    ] {
        let mut bench = Bench::new(profile, 600.0, 2100.0);
        assert_eq!(bench.world.read(1, table, address, 2), Ok(&words[..]), "{profile}");
    }
}

#[test]
fn eastron_wants_whole_floats_and_at_most_80_registers() {
    let mut world = Bench::new("eastron-sdm630", 0.0, 0.0).world;
    let accepted = [(0, 80), (0, 82), (1, 2), (0, 1)]
        .map(|(address, count)| world.read(1, Table::Input, address, count).is_ok());
    assert_eq!(accepted, [true, false, false, false]);
}

#[test]
fn pylontech_shows_discharge_as_negative() {
    let mut bench = Bench::new("wattsonic-ems", 2080.0, 0.0);
    bench.unit = bench.world.add("pylontech-hv", None).unwrap();
    assert_eq!([0x1103, 0x1107].map(|at| bench.word(at)), [4160, 50]);
    assert_eq!([0x1104, 0x110A, 0x110D].map(|at| bench.long(at)), [-500, 2500, -2500]);
}

/// Each hybrid with a register that shows an outage and its word then, and its fault register.
const HYBRIDS: [(&str, u16, u16, u16); 11] = [
    ("fronius-gen24", 40185, 0, 40110),
    ("fronius-gen24-float", 40195, 0, 40120),
    ("solaredge", 40196, 0, 40108),
    ("goodwe-et", 35187, 2, 35190),
    ("sungrow-sh", 12999, 0x1000, 13049),
    ("sungrow-sh-winet", 12999, 0x1000, 13049),
    ("huawei-sun2000", 32089, 0x0203, 32008),
    ("deye-1p", 194, 0, 103),
    ("deye-3p", 552, 1, 555),
    ("deye-3p-hv", 552, 1, 555),
    ("deye-3p-stored", 552, 1, 555),
];

#[test]
fn a_hybrid_left_alone_follows_the_house_down_to_its_floor() {
    for (name, ..) in HYBRIDS {
        let mut bench = Bench::new(name, 1000.0, 3000.0);
        assert_eq!(bench.flows(), [-2000, 3000, 0], "{name}");
        bench.world.house.fixed_pv_w = Some(200.0);
        assert_eq!(bench.flows(), [800, 200, 0], "{name}");
        bench.world.house.battery.soc_pct = 5.0;
        assert_eq!(bench.flows(), [0, 200, 800], "{name}");
        let told = bench.told();
        assert_eq!([told.battery_w, told.ac_max_w, told.pv_max_w], [None; 3], "{name}");
    }
}

#[test]
fn a_hybrid_shows_an_outage_and_stops_for_a_fault() {
    for (name, state, in_outage, fault) in HYBRIDS {
        let mut bench = Bench::new(name, 1000.0, 9000.0);
        assert_ne!(bench.world.get(bench.unit, state), Some(in_outage), "{name}");
        bench.world.house.battery.soc_pct = 100.0;
        bench.world.house.is_grid_down = true;
        assert_eq!(bench.flows(), [0, 1000, 0], "{name}");
        assert_eq!(bench.world.get(bench.unit, state), Some(in_outage), "{name}");
        bench.world.house.is_grid_down = false;
        bench.world.device(bench.unit).unwrap().fault_bits = 8;
        assert_eq!(bench.flows(), [0, 0, 1000], "{name}");
        assert_eq!(bench.world.get(bench.unit, fault), Some(8), "{name}");
    }
}
