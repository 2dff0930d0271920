//! Single behaviours that need minutes or days of a site's life.

use std::time::Duration;

use super::faults::SOC;
use super::rig::{Rig, Witness};
use super::site::{INVERTER, METER, MIDSUMMER_US, scripted, wanting};
use crate::bus::{Exchange, Fault, Request};
use crate::common::lock;
use crate::control::RunMode;
use crate::plugin::{Inputs, Proposal, Range, Target};
use crate::sim::{House, World};
use crate::site::Bms;
use crate::status::{Change, Pushed};

const LOGGER: &str = r#"
    bus.main.serial = "line"
    device.inverter = { bus = "main", profile = "wattsonic-ems", poll = { fast = "500ms" } }
    device.meter = { bus = "main", profile = "eastron-sdm630" }
"#;
pub const CONTROL: &str = r#"
    battery = { capacity_kwh = 10, max_charge_w = 5000, max_discharge_w = 5000 }
    [control]
    inverter = "inverter"
    meter = "meter"
    feed_meter = true
"#;

pub fn rig(more: &str, further_devices: &[(&str, u8)]) -> Rig {
    let mut world = World::new(House::new(3, MIDSUMMER_US));
    for (profile, unit) in
        [("wattsonic-ems", INVERTER), ("eastron-sdm630", METER)].iter().chain(further_devices)
    {
        world.add(profile, Some(*unit)).unwrap();
    }
    Rig::new(&format!("{LOGGER}{more}"), world, 0)
}

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// The plainest strategy there is. It knows nothing of lags.
pub fn follow_load(inputs: &Inputs) -> Proposal {
    let net_w = inputs
        .site
        .grid_w
        .zip(inputs.site.battery_w)
        .map(|(grid, battery)| grid.value + battery.value);
    Proposal {
        target: net_w.map(|power_w| Target::Battery { power_w, battery_first: false }),
        ..Proposal::default()
    }
}

/// Every request with its time, and whether it was answered with data.
#[derive(Default)]
struct Log(Vec<(Duration, u8, Request, bool)>);

impl Witness for Log {
    fn heard(
        &mut self,
        rig: &mut Rig,
        exchange: &Exchange,
        _: bool,
        result: &Result<Vec<u16>, Fault>,
    ) {
        self.0.push((rig.elapsed, exchange.unit, exchange.request.clone(), result.is_ok()));
    }
}

impl Log {
    fn of(rig: &mut Rig, span: Duration) -> Self {
        let mut log = Self::default();
        rig.run_for(span, &mut log);
        log
    }

    fn reads(&self, unit: u8, address: u32) -> usize {
        let covers = |request: &Request| matches!(request, Request::Read(extent) if (extent.start..extent.end).contains(&address));
        self.0.iter().filter(|(_, own, request, ok)| *ok && *own == unit && covers(request)).count()
    }

    fn refusals(&self) -> usize {
        self.0.iter().filter(|(.., ok)| !ok).count()
    }

    fn longest_feed_gap(&self) -> Duration {
        let feeds: Vec<_> = self
            .0
            .iter()
            .filter(|(_, _, request, _)| {
                matches!(request, Request::WriteMany { address: 25104, .. })
            })
            .collect();
        feeds.windows(2).map(|pair| pair[1].0 - pair[0].0).max().unwrap()
    }
}

#[test]
fn a_dead_device_costs_the_others_under_a_tenth_of_their_rate() {
    let third = r#"device.third = { bus = "main", unit = 9, profile = "eastron-sdm120" }"#;
    for (poll, control) in [("\"500ms\"", ""), ("\"max\"", ""), ("\"500ms\"", CONTROL)] {
        let rates = |dies: bool| {
            let mut rig = rig(
                &format!("{third}\n{control}").replace("sdm120\"", "sdm120\", role = \"none\""),
                &[("eastron-sdm120", 9)],
            );
            rig.config = crate::config::Config::from_text(
                &rig.config.source.text.replace("\"500ms\"", poll),
            );
            rig.start(RunMode::Control);
            rig.run_for(seconds(10), &mut ());
            rig.world.device(9).unwrap().silent = dies;
            let log = Log::of(&mut rig, seconds(60));
            assert!(control.is_empty() || log.longest_feed_gap() < Duration::from_millis(1200));
            [log.reads(INVERTER, 40258) as f64, log.reads(METER, 0x34) as f64]
        };
        let (alive, dead) = (rates(false), rates(true));
        assert!(
            dead[0] >= 0.9 * alive[0] && dead[1] >= 0.9 * alive[1],
            "{poll}: {dead:?} against {alive:?}"
        );
    }
}

#[test]
fn a_refused_address_loses_one_signal_and_is_tried_again_rarely() {
    let mut rig = rig("", &[]);
    rig.world.device(INVERTER).unwrap().refused_addresses.insert(11009);
    rig.start(RunMode::Control);
    rig.run_for(seconds(70), &mut ());
    let log = Log::of(&mut rig, seconds(1800));
    assert!(log.reads(INVERTER, 11008) >= 355 && log.reads(INVERTER, 11010) >= 355);
    assert!((1..=3).contains(&log.refusals()), "{} refusals", log.refusals());
    rig.world.device(INVERTER).unwrap().mend();
    assert!(Log::of(&mut rig, seconds(2700)).reads(INVERTER, 11009) > 0);
}

#[test]
fn a_refused_soc_that_control_needs_is_tried_every_ten_seconds() {
    let mut rig = rig(CONTROL, &[]);
    rig.start(RunMode::Control);
    rig.run_for(seconds(10), &mut ());
    rig.world.device(INVERTER).unwrap().refused_addresses.insert(SOC);
    rig.run_for(seconds(3600), &mut ());
    rig.world.device(INVERTER).unwrap().mend();
    assert!(Log::of(&mut rig, seconds(14)).reads(INVERTER, SOC.into()) > 0);
}

#[test]
fn a_device_that_refuses_every_gap_is_read_in_full() {
    let mut rig = rig("", &[]);
    rig.world.device(INVERTER).unwrap().refuses_gaps = true;
    rig.start(RunMode::Control);
    rig.run_for(seconds(300), &mut ());
    let log = Log::of(&mut rig, seconds(125));
    assert_eq!(log.refusals(), 0);
    for address in [10105, 11016, 11028, 11065, 40204, 40258, 41008, 41119, 43019, 50009, 53048] {
        assert!(log.reads(INVERTER, address) >= 2, "{address}");
    }
}

#[test]
fn a_half_second_cycle_at_9600_baud_misses_nothing_and_slow_signals_arrive() {
    let mut rig = rig(&format!("{CONTROL}cycle = \"500ms\""), &[]);
    rig.strategies = Box::new(|| {
        let restless = |inputs: &Inputs| {
            Some(Target::Battery {
                power_w: (inputs.uptime.as_millis() % 1700) as f64,
                battery_first: false,
            })
        };
        vec![scripted("restless", move |inputs| Proposal {
            target: restless(inputs),
            ..Proposal::default()
        })]
    });
    rig.start(RunMode::Control);
    rig.run_for(seconds(10), &mut ());
    let log = Log::of(&mut rig, seconds(600));
    assert!(log.longest_feed_gap() < Duration::from_millis(510), "{:?}", log.longest_feed_gap());
    for (unit, address) in [(INVERTER, 41118), (INVERTER, 53048), (INVERTER, 18000), (METER, 0x48)]
    {
        assert!(log.reads(unit, address) >= 5, "{address}: {}", log.reads(unit, address));
    }
    assert!(rig.events.iter().all(|event| event.kind != "fail_safe"), "{:?}", rig.events);
}

#[test]
fn a_flickering_meter_does_not_flap_the_mode() {
    let mut rig = rig(CONTROL, &[]);
    rig.strategies = Box::new(|| vec![scripted("follow", follow_load)]);
    rig.start(RunMode::Control);
    for _ in 0..100 {
        rig.run_for(seconds(30), &mut ());
        rig.world.device(METER).unwrap().silent = true;
        rig.run_for(seconds(6), &mut ());
        rig.world.device(METER).unwrap().silent = false;
    }
    assert!(rig.world.device(INVERTER).unwrap().persistent_writes[&50000] <= 6);
    rig.run_for(seconds(60), &mut ());
    assert_eq!(rig.world.told().unwrap().mode, 0x0303);
}

#[test]
fn export_is_held_by_charging_first_then_the_second_inverter_then_the_hybrid() {
    let second = r#"device.pv = { bus = "main", unit = 5, profile = "goodwe", rated_w = 10000 }"#;
    let mut rig = rig(&format!("{second}\n{CONTROL}curtail = \"pv\""), &[("goodwe", 5)]);
    rig.strategies = Box::new(|| {
        vec![scripted("limit", |_| Proposal {
            grid_w: Range { min: -500.0, ..Range::ANY },
            ..Proposal::default()
        })]
    });
    rig.world.house.fix_load(1000.0);
    (rig.world.house.fixed_pv_w, rig.world.house.fixed_second_pv_w) = (Some(3000.0), Some(2000.0));
    rig.start(RunMode::Control);
    for (soc_pct, pv_w, expected) in [
        (50.0, 3000.0, [-4000.0, 3000.0, 2000.0]),
        (50.0, 5500.0, [-5000.0, 5500.0, 1000.0]),
        (100.0, 5500.0, [0.0, 1500.0, 0.0]),
        (50.0, 3000.0, [-4000.0, 3000.0, 2000.0]),
    ] {
        (rig.world.house.battery.soc_pct, rig.world.house.fixed_pv_w) = (soc_pct, Some(pv_w));
        rig.run_for(seconds(25), &mut ());
        for _ in 0..5 {
            rig.run_for(seconds(1), &mut ());
            let flows = rig.world.house.flows;
            let found = [flows.battery_w, flows.pv_w, flows.second_pv_w];
            assert!(
                found
                    .iter()
                    .zip(expected)
                    .all(|(found, expected)| (found - expected).abs() <= 130.0),
                "{found:?}, not {expected:?}"
            );
            assert!(flows.grid_w() >= -530.0);
        }
    }
}

#[test]
fn energy_totals_match_the_house_across_gaps_restarts_and_counter_glitches() {
    for with_counters in [true, false] {
        let mut rig = rig("", &[]);
        rig.config = crate::config::Config::from_text(
            &LOGGER
                .replace("500ms\"", "5s\", normal = \"5m\"")
                .replace("sdm630\"", "sdm630\", poll = { fast = \"5s\", normal = \"5m\" }"),
        );
        rig.world.house.pretend_hour(15.0);
        if !with_counters {
            rig.world.device(INVERTER).unwrap().refused_addresses.extend(41102..41120);
            rig.world.device(METER).unwrap().refused_addresses.extend(0x48..0x4C);
        }
        let before = rig.world.house.lifetime;
        rig.start(RunMode::Control);
        rig.run_for(seconds(3 * 3600), &mut ());
        if with_counters {
            rig.world.device(INVERTER).unwrap().pinned.extend([(41112, 0), (41113, 0), (41110, 9)]);
            rig.run_for(seconds(100), &mut ());
            rig.world.device(INVERTER).unwrap().mend();
        }
        rig.stop(&mut ());
        rig.run_for(seconds(if with_counters { 3600 } else { 1 }), &mut ());
        rig.clock_error_us = -7_200_000_000;
        rig.start(RunMode::Control);
        rig.run_for(seconds(3 * 3600), &mut ());
        let truth = |total: fn(&crate::sim::Energy) -> f64| {
            total(&rig.world.house.lifetime) - total(&before)
        };
        let expected = [
            truth(|e| e.import_kwh),
            truth(|e| e.export_kwh),
            truth(|e| e.pv_kwh),
            truth(|e| e.charge_kwh),
            truth(|e| e.discharge_kwh),
            truth(|e| e.load_kwh),
        ];
        assert!(expected[2] > 3.0 && expected[5] > 2.0, "{expected:?}");
        for ((name, kwh), expected) in rig.engine.as_ref().unwrap().site.totals_kwh().zip(expected)
        {
            assert!(
                (kwh.unwrap() - expected).abs() < 0.25,
                "{name} is {kwh:?}, not {expected}; counters: {with_counters}"
            );
        }
    }
}

#[test]
fn faults_become_events_by_name_once() {
    let mut rig = rig("", &[]);
    rig.start(RunMode::Control);
    for bits in [0b1, 0b10001, 0] {
        rig.world.device(INVERTER).unwrap().fault_bits = bits;
        rig.run_for(seconds(20), &mut ());
    }
    let faults: Vec<_> = rig
        .events
        .iter()
        .filter(|event| event.kind.starts_with("fault"))
        .map(|event| event.text.to_lowercase())
        .collect();
    assert_eq!(faults.len(), 4, "{faults:?}");
    assert_eq!(
        (&*faults[0], &*faults[2]),
        ("fault raised: mains lost", "fault cleared: mains lost")
    );
}

#[test]
fn an_owner_whose_settings_cannot_be_saved_keeps_the_inverter() {
    let mut rig = rig(CONTROL, &[]);
    rig.strategies = Box::new(|| vec![scripted("follow", follow_load)]);
    rig.disk_is_full = true;
    rig.start(RunMode::Control);
    let log = Log::of(&mut rig, seconds(100));
    assert!(log.longest_feed_gap() < Duration::from_millis(1200));
    assert_eq!(rig.world.told().unwrap().mode, 0x0101);
    assert!(
        rig.events.iter().any(|event| event.text.contains("cannot be saved: the disk is full"))
    );
    rig.disk_is_full = false;
    rig.run_for(seconds(200), &mut ());
    assert_eq!(rig.world.told().unwrap().mode, 0x0303);
}

#[test]
fn pushed_meter_and_bms_values_are_fed_until_they_expire() {
    let pushed = CONTROL
        .replace("meter = \"meter\"", "meter = \"pushed\"\nbms = \"pushed\"\nfeed_bms = true");
    let mut rig = rig(&pushed, &[]);
    rig.world.take_bms_from_ems().unwrap();
    rig.strategies = Box::new(|| vec![scripted("follow", follow_load)]);
    rig.start(RunMode::Control);
    rig.run_for(seconds(5), &mut ());
    let bms = Bms {
        soc_pct: 61.0,
        battery_v: 400.0,
        charge_limit_a: 7.0,
        discharge_limit_a: 2.0,
        ..Bms::default()
    };
    let mut push = |values, valid_s| {
        let now = rig.now();
        rig.engine
            .as_mut()
            .unwrap()
            .apply(Change::Push { values, valid_for: seconds(valid_s) }, now)
    };
    push(Pushed::Bms(bms), 20).unwrap();
    push(Pushed::Meter { grid_w: 1200.0, phases_w: Some([900.0, 400.0, -100.0]) }, 10).unwrap();
    assert!(
        push(Pushed::Bms(Bms { soc_pct: 140.0, ..bms }), 20).is_err()
            && push(Pushed::Bms(bms), 3600).is_err()
    );
    let mut after = |span_s| {
        rig.run_for(seconds(span_s), &mut ());
        let told = rig.world.told().unwrap();
        let (meter, bms) = (told.meter.unwrap(), told.bms.unwrap());
        (
            told.battery_w,
            meter.ok.then_some(meter.grid_phases_w),
            bms.charge_limit_a,
            bms.discharge_allowed,
        )
    };
    assert_eq!(after(5), (Some(800.0), Some([900.0, 400.0, -100.0]), 7.0, true));
    assert_eq!(after(8), (None, None, 7.0, true));
    assert_eq!(after(10), (None, None, 0.0, false));
}

#[test]
fn a_sleeping_inverter_leaves_the_sums_absent_unless_it_counts_as_zero() {
    for (key, expected) in [("", None), (", zero_when_asleep = true", Some(700.0))] {
        let mut rig = rig(
            &format!(r#"device.pv = {{ bus = "main", unit = 5, profile = "goodwe"{key} }}"#),
            &[("goodwe", 5)],
        );
        rig.world.house.fix_load(700.0);
        rig.start(RunMode::Control);
        rig.run_for(seconds(30), &mut ());
        let load_w =
            lock(&rig.engine.as_ref().unwrap().site.values).snapshot(rig.now().mono).load_w;
        assert_eq!(load_w.map(|load| load.value.round()), expected);
    }
}

#[test]
fn no_load_is_stored_that_never_was() {
    let mut rig = rig(CONTROL, &[]);
    rig.strategies = Box::new(|| vec![scripted("follow", follow_load)]);
    rig.world.house.fix_load(500.0);
    rig.start(RunMode::Control);
    rig.run_for(seconds(10), &mut ());
    rig.world.house.fix_load(2500.0);
    rig.stored_loads_w.clear();
    rig.run_for(seconds(5), &mut ());
    assert!(
        rig.stored_loads_w.len() > 10 && rig.stored_loads_w.iter().all(|load_w| *load_w < 2600.0),
        "{:?}",
        rig.stored_loads_w
    );
    assert!(rig.stored_loads_w.last().is_some_and(|load_w| (load_w - 2500.0).abs() < 20.0));
}

#[test]
fn other_silent_devices_do_not_delay_the_first_feed_to_an_inverter_that_is_back() {
    let site_file = format!(
        r#"device.bms = {{ bus = "main", unit = 2, profile = "pylontech-hv" }}
        device.pv = {{ bus = "main", unit = 5, profile = "goodwe" }}
        {CONTROL}"#
    );
    for offset_ms in (0..3000).step_by(250) {
        let mut rig = rig(&site_file, &[("pylontech-hv", 2), ("goodwe", 5)]);
        rig.start(RunMode::Control);
        rig.run_for(seconds(20), &mut ());
        for unit in [INVERTER, METER, 2, 5] {
            rig.world.device(unit).unwrap().silent = true;
        }
        rig.run_for(seconds(30) + Duration::from_millis(offset_ms), &mut ());
        rig.world.device(INVERTER).unwrap().silent = false;
        let log = Log::of(&mut rig, Duration::from_millis(2200));
        assert!(log.0.iter().any(|(_, unit, ..)| *unit == INVERTER), "{offset_ms}");
    }
}

#[test]
fn a_meter_without_a_neutral_is_fed_as_its_total_spread_over_the_phases() {
    let mut rig = rig(CONTROL, &[]);
    rig.world.house.fix_load(900.0);
    rig.world.house.fixed_pv_w = Some(0.0);
    let voltages_and_powers = (0..6).chain(0x0C..0x12);
    rig.world.device(METER).unwrap().pinned.extend(voltages_and_powers.map(|address| (address, 0)));
    rig.strategies = Box::new(|| vec![scripted("hold", |_| wanting(0.0))]);
    rig.start(RunMode::Control);
    rig.run_for(seconds(10), &mut ());
    let meter = rig.world.told().unwrap().meter.unwrap();
    assert_eq!((meter.ok, meter.grid_phases_w), (true, [300.0; 3]));
}
