use crate::profile::Table;
use crate::sim::tests::Bench;

#[test]
fn models_lie_where_the_sheet_has_them() {
    for (name, inverter, shift) in [("fronius-gen24", 103, 0), ("fronius-gen24-float", 113, 10)] {
        let mut bench = Bench::new(name, 1000.0, 0.0);
        assert_eq!(bench.word(40069), inverter);
        assert_eq!([40227, 40253, 40343].map(|at| bench.word(at + shift)), [123, 160, 124]);
        assert_eq!(bench.text(40324 + shift, 8), "StDisCha 4");
        assert_eq!([40314, 40334, 40257].map(|at| bench.word(at + shift)), [0, 10_000, 0xFFFF]);
        assert_eq!(bench.world.read(200, Table::Holding, 40069, 1), Ok(&[inverter + 100][..]));
    }
}

#[test]
fn the_meters_unit_must_be_free() {
    let mut bench = Bench::new("eastron-sdm630", 0.0, 0.0);
    assert!(bench.world.add("fronius-gen24", Some(200)).is_err());
    bench.world.add("eastron-sdm120", Some(200)).unwrap();
    assert!(bench.world.add("fronius-gen24", Some(2)).is_err());
    assert_eq!(bench.world.devices().len(), 2);
}

#[test]
fn a_negative_bound_forces_and_the_grid_needs_its_switch() {
    let mut bench = Bench::new("fronius-gen24", 1000.0, 500.0);
    bench.write(40355, &[-4000]);
    bench.write(40348, &[2]);
    assert_eq!(bench.flows(), [-500, 500, 1000]);
    bench.write(40360, &[1]);
    assert_eq!((bench.flows(), bench.told().battery_w), ([-2000, 500, 2500], Some(-2000.0)));
    bench.write(40355, &[0]);
    assert_eq!((bench.flows(), bench.told().battery_w), ([0, 500, 500], None));
    bench.write(40355, &[6000, -6000]);
    bench.write(40348, &[3]);
    assert_eq!(bench.flows(), [3000, 500, -2500]);
}

#[test]
fn only_a_limit_or_the_mode_feeds_the_window() {
    let mut bench = Bench::new("fronius-gen24", 1000.0, 0.0);
    bench.write(40358, &[30]);
    bench.write(40348, &[1]);
    bench.wait(20);
    bench.write(40356, &[-6000]);
    bench.wait(20);
    bench.write(40358, &[30]);
    assert_eq!(bench.flows()[0], 3000);
    bench.wait(10);
    assert_eq!([40348, 40355, 40356].map(|at| bench.word(at)), [0, 10_000, 10_000]);
    assert_eq!(bench.flows()[0], 1000);
}

#[test]
fn the_ac_cap_includes_discharge_and_has_its_own_revert_time() {
    let mut bench = Bench::new("fronius-gen24", 4000.0, 1000.0);
    bench.write(40232, &[2500, 0, 60, 0, 1]);
    assert_eq!((bench.flows(), bench.told().ac_max_w), ([1500, 1000, 1500], Some(2500.0)));
    bench.wait(60);
    assert_eq!((bench.flows(), bench.told().ac_max_w), ([3000, 1000, 0], None));
}
