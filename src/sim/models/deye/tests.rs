//! The bench's low-voltage battery has 52 V, and its clock says Monday noon.

use crate::sim::device::{ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE};
use crate::sim::tests::Bench;

#[test]
fn remote_mode_follows_its_setpoint_until_the_watchdog_ends() {
    for (name, counts) in [("deye-3p", -2500), ("deye-3p-hv", -250)] {
        let mut bench = Bench::new(name, 1000.0, 0.0);
        assert_eq!(bench.try_write(1101, &[9]), Err(ILLEGAL_VALUE));
        bench.write(1101, &[60]);
        bench.write(1104, &[1, 2]);
        bench.write(1100, &[1]);
        bench.wait(50);
        bench.write(1109, &[-250]);
        bench.wait(59);
        assert_eq!([590, 625, 690].map(|at| bench.word(at).cast_signed()), [counts, 3500, 0]);
        assert_eq!(bench.told().battery_w, Some(-2500.0));
        bench.wait(1);
        assert_eq!((bench.word(1100), bench.flows()[0], bench.told().battery_w), (0, 1000, None));
        assert!(bench.world.device(1).unwrap().persistent_writes.is_empty());
    }
}

#[test]
fn remote_mode_has_no_watchdog_from_the_factory_and_no_floor() {
    let mut bench = Bench::new("deye-3p", 0.0, 0.0);
    bench.world.house.battery.soc_pct = 4.0;
    bench.write(1100, &[1, 0xFFFF, 0, 0, 1, 2, 0, 0, 0, 10]);
    bench.wait(3600);
    assert_eq!(bench.flows()[0], 100);
    bench.world.device(1).unwrap().restart();
    assert_eq!(bench.flows()[0], 0);
}

#[test]
fn other_firmware_lacks_the_remote_block_and_all_lack_function_6() {
    for name in ["deye-1p", "deye-3p-stored"] {
        let mut bench = Bench::new(name, 0.0, 0.0);
        assert_eq!(bench.try_read(1100, 22), Err(ILLEGAL_ADDRESS));
        assert_eq!(bench.try_write(1100, &[1]), Err(ILLEGAL_ADDRESS));
        assert_eq!(bench.world.write(1, 6, 109, &[0]), Err(ILLEGAL_FUNCTION));
    }
}

#[test]
fn the_timetable_charges_and_sells_within_the_current_caps() {
    for (name, [caps, grid_charge, socs, flags]) in
        [("deye-1p", [210, 232, 268, 274]), ("deye-3p-stored", [108, 130, 166, 172])]
    {
        let mut bench = Bench::new(name, 1000.0, 0.0);
        bench.write(caps, &[30, 0]);
        bench.write(socs, &[100; 6]);
        bench.write(flags, &[1; 6]);
        assert_eq!(bench.flows()[0], 0);
        bench.write(grid_charge, &[1]);
        assert_eq!(bench.flows()[0], -30 * 52);
        bench.write(caps, &[0, 50]);
        bench.write(socs, &[10; 6]);
        bench.write(flags, &[32; 6]);
        bench.world.device(1).unwrap().restart();
        assert_eq!(bench.flows(), [50 * 52, 0, -1600]);
        assert_eq!(bench.world.device(1).unwrap().persistent_writes[&caps], 2);
    }
}

#[test]
fn each_slot_has_its_hours_its_power_and_its_soc() {
    let mut bench = Bench::new("deye-3p", 1000.0, 0.0);
    bench.write(156, &[400]);
    bench.write(169, &[80]);
    assert_eq!(bench.flows()[0], 400);
    bench.wait(3600);
    assert_eq!(bench.flows()[0], 0);
}

#[test]
fn without_the_timetable_it_never_discharges_and_charges_to_the_start_soc() {
    for (name, [timetable, soc, grid_charge]) in
        [("deye-1p", [248, 229, 232]), ("deye-3p", [146, 127, 130])]
    {
        let mut bench = Bench::new(name, 1000.0, 0.0);
        bench.write(timetable, &[0]);
        bench.write(grid_charge, &[1]);
        assert_eq!(bench.flows()[0], 0);
        bench.write(soc, &[51, 60]);
        assert_eq!(bench.flows()[0], -60 * 52);
        bench.wait(300);
        assert_eq!((bench.flows()[0], bench.world.house.battery.soc_pct.round()), (0, 51.0));
    }
}

#[test]
fn export_and_pv_limits_cut_pv() {
    for (name, [export, pv], count_w) in
        [("deye-1p", [245, 53], 1), ("deye-3p", [143, 340], 1), ("deye-3p-hv", [143, 340], 10)]
    {
        let mut bench = Bench::new(name, 1000.0, 4000.0);
        bench.world.house.battery.soc_pct = 100.0;
        bench.write(export, &[2000 / count_w]);
        assert_eq!(bench.flows(), [0, 3000, -2000]);
        bench.write(pv, &[1500 / count_w]);
        assert_eq!(bench.flows(), [0, 1500, -500]);
    }
}

#[test]
fn one_phase_import_has_the_frequency_between_its_words() {
    let mut bench = Bench::new("deye-1p", 0.0, 0.0);
    bench.world.house.lifetime.import_kwh = 14_007.6;
    assert_eq!(bench.try_read(78, 3).unwrap(), [9004, 5001, 2]);
}
