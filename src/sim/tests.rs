//! The house's physics, and what the models' tests share.

use std::time::Duration;

use super::device::{ILLEGAL_ADDRESS, ILLEGAL_VALUE};
use super::pattern::Pattern;
use super::{House, Refusal, World};
use crate::profile::Table;

/// 2026-06-15 12:00:00 UTC.
const NOON_US: i64 = 1_781_524_800_000_000;

/// One device in a house with a steady load and sun, and a battery without lag.
pub struct Bench {
    pub world: World,
    pub unit: u8,
}

impl Bench {
    pub fn new(profile: &str, load_w: f64, pv_w: f64) -> Self {
        let mut house = House::new(1, NOON_US);
        house.fix_load(load_w);
        house.fixed_pv_w = Some(pv_w);
        house.battery.lag = Duration::ZERO;
        let mut world = World::new(house);
        Self { unit: world.add(profile, None).unwrap(), world }
    }

    pub fn wait(&mut self, seconds: u64) {
        self.world.advance(Duration::from_secs(seconds));
    }

    pub fn try_read(&mut self, address: u16, count: u16) -> Result<Vec<u16>, Refusal> {
        self.world.advance(Duration::ZERO);
        self.world.read(self.unit, Table::Holding, address, count).map(<[u16]>::to_vec)
    }

    #[track_caller]
    pub fn word(&mut self, address: u16) -> u16 {
        self.try_read(address, 1).unwrap()[0]
    }

    /// High word first.
    #[track_caller]
    pub fn long(&mut self, address: u16) -> i32 {
        let words = self.try_read(address, 2).unwrap();
        i32::from(words[0].cast_signed()) << 16 | i32::from(words[1])
    }

    /// Low word first.
    #[track_caller]
    pub fn swapped_long(&mut self, address: u16) -> i32 {
        self.long(address).rotate_left(16)
    }

    #[track_caller]
    pub fn text(&mut self, address: u16, count: u16) -> String {
        let words = self.try_read(address, count).unwrap();
        let bytes = words.into_iter().flat_map(u16::to_be_bytes);
        bytes.take_while(|byte| *byte != 0).map(char::from).collect()
    }

    pub fn told(&mut self) -> super::Told {
        self.world.told().unwrap()
    }

    pub fn try_write(&mut self, address: u16, values: &[i32]) -> Result<(), Refusal> {
        let words: Vec<_> = values.iter().map(|value| *value as u16).collect();
        self.world.write(self.unit, 16, address, &words)
    }

    #[track_caller]
    pub fn write(&mut self, address: u16, values: &[i32]) {
        self.try_write(address, values).unwrap();
    }

    /// The true battery, PV and grid power, to the watt.
    pub fn flows(&mut self) -> [i32; 3] {
        self.world.advance(Duration::ZERO);
        let flows = &self.world.house.flows;
        let pv_w = flows.pv_w + flows.second_pv_w;
        [flows.battery_w, pv_w, flows.grid_w()].map(|power_w| power_w.round() as i32)
    }
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value - expected).abs() <= tolerance, "{value} is not {expected}");
}

#[test]
fn round_trip_returns_the_stated_share_of_the_energy() {
    let mut bench = Bench::new("wattsonic-ems", 0.0, 0.0);
    bench.world.house.battery.soc_pct = 0.0;
    bench.write(50000, &[0x0303]);
    for setpoint in [-500, 500] {
        bench.write(50207, &[setpoint]);
        bench.wait(3 * 3600);
    }
    let today = bench.world.house.today;
    assert_near(today.charge_kwh, 10.541, 0.001);
    assert_near(today.discharge_kwh / today.charge_kwh, 0.9, 1e-6);
}

#[test]
fn battery_covers_63_percent_of_a_step_in_one_lag_however_time_is_cut() {
    for steps in [1, 7, 200] {
        let mut bench = Bench::new("wattsonic-ems", 0.0, 0.0);
        bench.world.house.battery.lag = Duration::from_secs(2);
        bench.world.house.fix_load(2000.0);
        for _ in 0..steps {
            bench.world.advance(Duration::from_secs(2) / steps);
        }
        assert_eq!(bench.flows(), [1264, 0, 736]);
    }
}

#[test]
fn power_balances_and_limits_hold_whatever_is_written() {
    for (profile, addresses) in [("wattsonic-ems", 50200..50212), ("aecc-storage", 0xA028..0xA042)]
    {
        let mut random = fastrand::Rng::with_seed(7);
        let mut world = World::new(House::new(7, NOON_US));
        world.house.battery.capacity_kwh = 0.5;
        let unit = world.add(profile, None).unwrap();
        world.add("goodwe", Some(2)).unwrap();
        for _ in 0..20_000 {
            let value = if random.bool() { random.i16(-1500..1500) } else { random.i16(0..4) };
            let (address, word) = match random.u8(..20) {
                0 => (50000, random.u16(1..4) << 8 | random.u16(1..5)),
                _ => (random.u16(addresses.clone()), value.cast_unsigned()),
            };
            world.write(unit, 6, address, &[word]).ok();
            world.advance(Duration::from_millis(random.u64(..8000)));
            let flows = world.house.flows;
            let supply_w = flows.pv_w + flows.second_pv_w + flows.battery_w + flows.grid_w();
            assert_near(supply_w, flows.load_w(), 1e-6);
            assert!(flows.battery_w.abs() <= 5000.0 && flows.pv_w >= 0.0, "{flows:?}");
            assert!(flows.load_w() >= -1e-6, "{flows:?}");
        }
    }
}

#[test]
fn pattern_is_a_household_day_that_depends_only_on_seed_and_time() {
    let day = |seed, value: fn(Pattern, f64) -> f64| -> Vec<f64> {
        (0..8640).map(|step| value(Pattern { seed }, f64::from(step) * 10.0)).collect()
    };
    let load_w = |pattern: Pattern, time_s| pattern.load_w(time_s).iter().sum();
    assert_eq!(day(1, load_w), day(1, load_w));
    assert_ne!(day(1, load_w), day(2, load_w));
    for seed in 0..20 {
        let load_kwh = day(seed, load_w).iter().sum::<f64>() / 360_000.0;
        assert!((7.0..25.0).contains(&load_kwh), "{load_kwh}");
        let sun = day(seed, Pattern::sun);
        assert!(sun[..5 * 360].iter().all(|share| *share == 0.0));
        assert!(sun[7 * 360..19 * 360].iter().all(|share| *share > 0.0 && *share < 1.0));
    }
}

#[test]
fn day_totals_restart_at_local_midnight() {
    let mut bench = Bench::new("wattsonic-ems", 1000.0, 1000.0);
    bench.world.house.utc_offset_s = 11 * 3600;
    bench.wait(3599);
    assert_eq!((bench.word(41006), bench.long(41114)), (10, 48_010));
    bench.wait(2);
    assert_eq!((bench.word(41006), bench.long(41114)), (0, 48_010));
}

#[test]
fn each_fault_changes_the_answer_until_it_is_mended() {
    let mut bench = Bench::new("wattsonic-ems", 0.0, 0.0);
    let device = bench.world.device(247).unwrap();
    (device.refuses_writes, device.refuses_gaps) = (true, true);
    device.refused_addresses.insert(11017);
    device.pinned.insert(43000, 0xFFFF);
    assert_eq!(bench.try_write(50000, &[0x0303]), Err(Refusal::Exception(4)));
    assert_eq!(bench.try_read(11022, 8), Err(ILLEGAL_ADDRESS));
    assert_eq!(bench.try_read(11016, 2), Err(ILLEGAL_ADDRESS));
    assert_eq!((bench.word(43000), bench.word(50000)), (0xFFFF, 0x0101));
    bench.world.device(247).unwrap().silent = true;
    assert_eq!(bench.try_read(50000, 1), Err(Refusal::Silence));

    bench.world.device(247).unwrap().mend();
    bench.write(50000, &[0x0303]);
    assert_eq!(bench.try_read(11016, 14).unwrap()[8..12], [0; 4]);
    assert_eq!(bench.word(43000), 5000);
}

#[test]
fn write_with_one_bad_value_changes_nothing() {
    let mut bench = Bench::new("wattsonic-ems", 0.0, 0.0);
    assert_eq!(bench.try_write(50207, &[100, 100, 0, 2]), Err(ILLEGAL_VALUE));
    assert_eq!(bench.try_write(50211, &[100, 0]), Err(ILLEGAL_ADDRESS));
    assert_eq!(bench.try_read(50207, 5).unwrap(), [0, 1000, 0xFC18, 0, 1500]);
}
