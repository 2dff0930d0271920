//! The inverter against its documents.

use crate::sim::device::{ILLEGAL_ADDRESS, ILLEGAL_VALUE};
use crate::sim::tests::Bench;

const ALLOW_BOTH: i32 = 0x0700;
const FORCE_CHARGE: i32 = 0x0F00;

fn inverter(load_w: f64, pv_w: f64) -> Bench {
    Bench::new("wattsonic-ems", load_w, pv_w)
}

fn feed_meter(bench: &mut Bench, ok: i32, export_w: i32) {
    bench.write(25104, &[ok, export_w >> 16, export_w, 0, 0, 0, 0]);
}

fn feed_bms(bench: &mut Bench, status: i32, limit_da: i32) {
    let mut block = [0; 24];
    block[8] = status;
    block[15..].copy_from_slice(&[4500, limit_da, 3600, limit_da, 4200, 9900, 4160, 0, 210]);
    bench.write(53500, &block);
}

#[test]
fn battery_mode_reproduces_the_twelve_worked_examples() {
    // 50207 to 50210 and the BMS status, then PV power with the battery and AC power that follow.
    let examples = [
        (
            [-100, 1000, -50, 0],
            ALLOW_BOTH,
            [(0, -500, -500), (200, -700, -500), (2000, -1000, 1000)],
        ),
        ([100, 200, -1000, 0], ALLOW_BOTH, [(0, 1000, 1000), (500, 1000, 1500), (1500, 500, 2000)]),
        (
            [-100, 1000, -50, 0],
            FORCE_CHARGE,
            [(0, -1000, -1000), (200, -1000, -800), (2000, -1000, 1000)],
        ),
        (
            [100, 200, -1000, 1],
            ALLOW_BOTH,
            [(0, 1000, 1000), (500, 1000, 1500), (1500, 1000, 2000)],
        ),
    ];
    for (setpoints, status, cases) in examples {
        for (pv_w, battery_w, ac_w) in cases {
            let mut bench = inverter(400.0, pv_w.into());
            bench.write(52500, &[2]);
            feed_bms(&mut bench, status, 250);
            bench.write(50000, &[0x0303]);
            bench.write(50207, &setpoints);
            let read = [40258, 11016, 11028, 11000].map(|address| bench.long(address));
            assert_eq!(
                read,
                [battery_w, ac_w, ac_w - battery_w, ac_w - 400],
                "{setpoints:?} {pv_w}"
            );
        }
    }
}

#[test]
fn limits_written_before_the_mode_read_back_and_are_not_enforced() {
    let mut bench = inverter(0.0, 0.0);
    bench.write(50207, &[300, 100]);
    bench.write(50000, &[0x0303]);
    assert_eq!((bench.word(50208), bench.long(11016)), (100, 3000));
    bench.write(50208, &[100]);
    assert_eq!(bench.long(11016), 1000);
    bench.write(50208, &[0]);
    assert_eq!(bench.long(11016), 0);
}

#[test]
fn forced_discharge_runs_unattended_past_the_owners_floor_until_empty() {
    let mut bench = inverter(0.0, 0.0);
    bench.write(50000, &[0x0303]);
    bench.write(50207, &[100]);
    bench.wait(4 * 3600 + 1800);
    assert_eq!((bench.long(40258), bench.word(43000)), (1000, 257));
    bench.wait(1800);
    assert_eq!((bench.long(40258), bench.word(43000)), (0, 0));
}

#[test]
fn general_modes_balance_the_house_down_to_the_owners_floor() {
    for (profile, mode) in
        [("wattsonic-v1", 0x0101), ("wattsonic-ems", 0x0302), ("wattsonic-gen3", 0x0101)]
    {
        let mut bench = Bench::new(profile, 1500.0, 400.0);
        bench.write(50000, &[mode]);
        assert_eq!(bench.flows(), [1100, 400, 0]);
        bench.world.house.battery.soc_pct = 10.0;
        assert_eq!(bench.flows(), [0, 400, 1100]);
    }
}

#[test]
fn ac_mode_delivers_a_total_or_each_phase() {
    for (profile, selector) in [("wattsonic-ems", 50202), ("wattsonic-v1", 50010)] {
        let mut bench = Bench::new(profile, 0.0, 1000.0);
        assert_eq!(bench.try_write(50000, &[0x0301]).is_ok(), selector == 50202);
        bench.write(selector, &[1, -150, 200, -50, 30]);
        assert_eq!(
            [40236, 40242, 40248, 40258].map(|at| bench.long(at)),
            [-500, -500, -500, -2500]
        );
        bench.write(selector, &[2]);
        assert_eq!([40236, 40242, 40248, 40258].map(|at| bench.long(at)), [2000, -500, 300, 800]);
    }
}

#[test]
fn off_grid_mode_carries_the_load_with_the_pv_that_it_is_allowed() {
    let mut bench = inverter(1200.0, 3000.0);
    bench.write(50000, &[0x0304]);
    bench.write(50211, &[50]);
    assert_eq!(bench.flows(), [700, 500, 0]);
    assert_eq!((bench.word(10105), bench.long(40230)), (5, 1200));
}

#[test]
fn owners_modes_charge_by_period_or_stay_full() {
    let mut bench = inverter(500.0, 0.0);
    bench.write(53014, &[1, 1, 0xFF, 200, 0xFF, 0x0C00, 0x0C01]);
    bench.write(53006, &[0b10]);
    bench.write(50000, &[0x0102]);
    assert_eq!(bench.flows(), [-2000, 0, 2500]);
    bench.wait(61);
    assert_eq!(bench.flows(), [500, 0, 0]);
    bench.write(50000, &[0x0103]);
    assert_eq!(bench.flows(), [-5000, 0, 5500]);
}

#[test]
fn export_limit_curtails_pv_once_the_battery_is_full() {
    let mut bench = inverter(500.0, 6000.0);
    bench.world.house.battery.soc_pct = 100.0;
    bench.write(25103, &[200]);
    bench.write(25100, &[1]);
    assert_eq!(bench.flows(), [0, 2500, -2000]);
}

#[test]
fn fed_bms_bounds_the_battery_and_is_mirrored() {
    let mut bench = inverter(3000.0, 0.0);
    bench.world.take_bms_from_ems().unwrap();
    assert_eq!(bench.long(40258), 0);
    feed_bms(&mut bench, ALLOW_BOTH, 50);
    assert_eq!((bench.word(40255), bench.word(43000)), (50, 4200));
    feed_bms(&mut bench, 0x0400, 50);
    assert_eq!(bench.long(40258), 0);
}

#[test]
fn either_feed_stopping_brings_protection_until_it_returns() {
    let feeds: [fn(&mut Bench); 2] =
        [|bench| feed_meter(bench, 1, 0), |bench| feed_bms(bench, ALLOW_BOTH, 250)];
    for [kept, stopped] in [feeds, [feeds[1], feeds[0]]] {
        let mut bench = inverter(0.0, 0.0);
        bench.write(52500, &[2]);
        bench.write(50000, &[0x0303]);
        bench.write(50207, &[100]);
        stopped(&mut bench);
        bench.wait(29);
        kept(&mut bench);
        assert_eq!((bench.word(10105), bench.long(40258)), (2, 1000));
        bench.wait(1);
        assert_eq!((bench.word(10105), bench.long(40258)), (3, 0));
        stopped(&mut bench);
        assert_eq!((bench.word(10105), bench.long(40258)), (2, 1000));
    }
}

#[test]
fn part_of_a_feed_is_no_feed() {
    let mut bench = inverter(0.0, 0.0);
    bench.write(25104, &[1, 0, 0]);
    assert_eq!(bench.world.told().unwrap().meter, None);
    bench.write(25107, &[0, 0, 0, 70]);
    assert_eq!(bench.world.told().unwrap().meter.unwrap().grid_phases_w, [0.0, 0.0, -70.0]);
}

#[test]
fn fed_meter_takes_the_place_of_its_own_and_is_missed_only_in_an_ems_mode() {
    for (mode, status, battery_w) in [(0x0302, 3, 0), (0x0101, 2, 500)] {
        let mut bench = inverter(500.0, 0.0);
        bench.write(50000, &[mode]);
        feed_meter(&mut bench, 1, -800);
        assert_eq!((bench.long(11000), bench.long(40258)), (-800, 1300));
        feed_meter(&mut bench, 0, 0);
        assert_eq!((bench.long(18000), bench.long(40258)), (4, 0));
        bench.wait(30);
        assert_eq!((bench.word(10105), bench.long(40258)), (status, battery_w));
    }
}

#[test]
fn restart_keeps_the_mode_and_loses_the_setpoints() {
    let mut bench = inverter(0.0, 0.0);
    bench.write(50000, &[0x0303]);
    bench.write(50207, &[100, 200]);
    let device = bench.world.device(247).unwrap();
    assert_eq!(Vec::from_iter(device.persistent_writes.clone()), [(50000, 1)]);
    device.restart();
    assert_eq!([50000, 50207, 50208].map(|at| bench.word(at)), [0x0303, 0, 1000]);
}

#[test]
fn generations_differ_where_the_probes_look() {
    let (mut gen2, mut gen3) = (inverter(0.0, 0.0), Bench::new("wattsonic-gen3", 0.0, 0.0));
    assert_eq!((gen2.word(43000), gen2.try_read(33000, 1)), (5000, Err(ILLEGAL_ADDRESS)));
    assert_eq!((gen3.word(33000), gen3.try_read(43000, 1)), (5000, Err(ILLEGAL_ADDRESS)));
    assert_eq!(gen3.try_read(10000, 121), Err(ILLEGAL_VALUE));
    assert_eq!(Bench::new("wattsonic-v1", 0.0, 0.0).try_read(50207, 1), Err(ILLEGAL_ADDRESS));
}

#[test]
fn clock_is_set_in_one_request_and_runs_on() {
    let mut bench = inverter(0.0, 0.0);
    assert_eq!(bench.try_read(10100, 3).unwrap(), [0x1A06, 0x0F0C, 0]);
    assert_eq!(bench.try_write(20000, &[0x1B0C]), Err(ILLEGAL_ADDRESS));
    bench.write(20000, &[0x1B0C, 0x1F17, 0x3B3B]);
    bench.wait(2);
    assert_eq!(bench.try_read(10100, 3).unwrap(), [0x1C01, 0x0100, 1]);
}
