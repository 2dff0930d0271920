use crate::sim::device::ILLEGAL_VALUE;
use crate::sim::tests::Bench;

#[test]
fn a_new_power_waits_for_the_command_and_the_force_ends_by_itself() {
    let mut bench = Bench::new("huawei-sun2000", 1000.0, 0.0);
    bench.write(47249, &[0, 3000]);
    bench.write(47083, &[2]);
    bench.write(47100, &[2]);
    bench.wait(100);
    bench.write(47249, &[0, 2000]);
    assert_eq!([bench.long(37765), bench.long(37113)], [-3000, 2000]);
    bench.write(47100, &[2]);
    bench.wait(119);
    assert_eq!((bench.flows()[0], bench.told().battery_w), (2000, Some(2000.0)));
    bench.wait(1);
    assert_eq!((bench.flows()[0], bench.word(47100), bench.told().battery_w), (1000, 0, None));
}

#[test]
fn grid_charging_needs_its_switch_and_stops_at_its_soc() {
    let mut bench = Bench::new("huawei-sun2000", 0.0, 500.0);
    bench.write(47246, &[0, 0, 3000]);
    bench.write(47100, &[1]);
    assert_eq!(bench.flows()[0], -500);
    bench.write(47087, &[1]);
    assert_eq!(bench.flows()[0], -3000);
    bench.write(47088, &[400]);
    assert_eq!(bench.flows()[0], -500);
}

#[test]
fn it_refuses_a_power_above_the_rating_and_a_long_read() {
    let mut bench = Bench::new("huawei-sun2000", 0.0, 0.0);
    let most_w = bench.long(37046);
    bench.write(47247, &[0, most_w]);
    assert_eq!(bench.try_write(47247, &[0, most_w + 1]), Err(ILLEGAL_VALUE));
    assert_eq!(bench.try_write(47249, &[1, 0]), Err(ILLEGAL_VALUE));
    assert!(bench.try_read(32016, 64).is_ok());
    assert_eq!(bench.try_read(32016, 65), Err(ILLEGAL_VALUE));
}

#[test]
fn each_limit_cuts_pv() {
    for (address, words, pv_w) in [
        (40125, &[300][..], 3000),
        (40126, &[0, 2500], 2500),
        (47415, &[5], 1000),
        (47415, &[6, 0, 700], 1700),
        (47415, &[7, 0, 700, 400], 5000),
    ] {
        let mut bench = Bench::new("huawei-sun2000", 1000.0, 8000.0);
        bench.world.house.battery.soc_pct = 100.0;
        bench.write(address, words);
        assert_eq!(bench.flows()[1], pv_w, "{address} = {words:?}");
    }
}
