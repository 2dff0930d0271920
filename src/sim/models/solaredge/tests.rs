use crate::sim::device::ILLEGAL_VALUE;
use crate::sim::tests::Bench;

fn float(value: f32) -> [i32; 2] {
    let bits = value.to_bits();
    [bits & 0xFFFF, bits >> 16].map(u32::cast_signed)
}

fn remote(load_w: f64, pv_w: f64) -> Bench {
    let mut bench = Bench::new("solaredge", load_w, pv_w);
    bench.write(0xE004, &[4]);
    bench.write(0xE00A, &[7, 60, 0]);
    bench
}

#[test]
fn from_the_factory_it_is_not_remote() {
    let mut bench = Bench::new("solaredge", 1000.0, 0.0);
    assert_eq!([0xE004, 0xE005, 0xE00D, 0xF300].map(|at| bench.word(at)), [1, 0, 0xFFFF, 0]);
    // The words of a captured 5000 W.
    assert_eq!(bench.try_read(0xE00E, 2).unwrap(), [16384, 17820]);
    assert_eq!(bench.try_write(0xE00D, &[0xFFFF]), Err(ILLEGAL_VALUE));
    assert_eq!(bench.try_write(0xE010, &float(f32::NAN)), Err(ILLEGAL_VALUE));
    bench.write(0xE00D, &[4]);
    assert_eq!(bench.flows(), [1000, 0, 0]);
}

#[test]
fn grid_charging_needs_its_policy_and_shows_in_the_makers_signs() {
    let mut bench = remote(1000.0, 0.0);
    bench.write(0xE00E, &float(4000.0));
    bench.write(0xE00D, &[3]);
    assert_eq!(bench.flows(), [0, 0, 1000]);
    bench.write(0xE005, &[1]);
    assert_eq!(bench.flows(), [-4000, 0, 5000]);
    assert_eq!(f32::from_bits(bench.swapped_long(0xE174).cast_unsigned()), 4000.0);
    let words = [40083, 40100, 40188, 40206, 40210].map(|at| bench.word(at).cast_signed());
    assert_eq!(words, [-4000, -4000, 203, -5000, 0]);
}

#[test]
fn the_time_out_restores_the_mode_and_not_the_limits() {
    let mut bench = remote(3000.0, 0.0);
    bench.write(0xE010, &float(500.0));
    bench.write(0xE00D, &[0]);
    assert_eq!(bench.flows()[0], 0);
    bench.wait(50);
    bench.write(0xE00D, &[4]);
    bench.wait(59);
    assert_eq!(bench.told().battery_w, Some(500.0));
    bench.wait(1);
    assert_eq!((bench.word(0xE00D), bench.told().battery_w), (7, None));
    assert_eq!(bench.flows(), [500, 0, 2500]);
}

#[test]
fn the_dynamic_limit_needs_its_switch_and_falls_back() {
    let mut bench = Bench::new("solaredge", 0.0, 9000.0);
    bench.world.house.battery.soc_pct = 100.0;
    bench.write(0xF310, &[30, 0]);
    bench.write(0xF312, &float(70.0));
    bench.write(0xF322, &float(20.0));
    assert_eq!(bench.flows()[1], 9000);
    bench.write(0xF300, &[1]);
    bench.wait(29);
    assert_eq!(bench.flows()[1], 2000);
    bench.wait(1);
    assert_eq!(bench.flows()[1], 7000);
    bench.write(0xF001, &[10]);
    assert_eq!(bench.told().ac_max_w, Some(1000.0));
    bench.world.device(1).unwrap().restart();
    assert_eq!([0xF001, 0xF300].map(|at| bench.word(at)), [100, 1]);
}
