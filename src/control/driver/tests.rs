//! Single behaviours of a driver, by the writes that its device gets.

use std::time::Duration;

use super::bench::*;
use super::error::WriteError;
use super::*;
use crate::profile;
use crate::status::InverterState;

/// The fourth signal of [`bench_with`].
const EXTRA: SignalId = 3;

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn bench_with(extra: &str, battery: &str) -> Bench {
    let text = format!("{SIGNALS}extra = {{ {extra} }}\n[commands.battery]\n{battery}");
    Bench::with(profile::from_text(&text).unwrap().into())
}

/// The write requests of the next seconds.
fn writes(bench: &mut Bench, span_s: u64) -> Vec<Vec<(SignalId, u16)>> {
    bench.log = Some(Vec::new());
    bench.run_for(seconds(span_s));
    bench.log.take().unwrap()
}

fn steered() -> Bench {
    let mut bench = Bench::new();
    bench.steer(20);
    bench.run_for(seconds(3));
    bench
}

#[test]
fn an_old_setpoint_is_zeroed_before_the_mode_and_ours_follow_it() {
    let mut bench = Bench::new();
    bench.steer(20);
    assert_eq!(writes(&mut bench, 60), [[(POWER, 0)], [(MODE, FORCED)], [(CAP, 7)], [(POWER, 20)]]);
    assert!(bench.driver.has_taken_goal());
}

#[test]
fn the_way_back_lifts_limits_before_the_mode_and_gives_setpoints_back_after_it() {
    let mut bench = steered();
    bench.aim(Goal::Safe);
    assert_eq!(writes(&mut bench, 5), [[(CAP, 90)], [(MODE, SAFE)], [(POWER, 0)]]);
    assert_eq!(bench.driver.inverter_state(), Some(InverterState::Safe));
    bench.aim(Goal::Owner);
    assert_eq!(writes(&mut bench, 5), [[(MODE, 1)], [(POWER, 55)]]);
    assert_eq!(bench.disk.owner, None);
}

#[test]
fn a_device_that_shows_writes_five_seconds_late_takes_a_new_setpoint_each_second() {
    let mut bench = Bench::new();
    bench.behave(Behaviour::Late(seconds(5)));
    for power in 100..160 {
        bench.steer(power);
        bench.run_for(seconds(1));
        assert_eq!(bench.driver.error(bench.now), None);
    }
    assert_eq!((bench.truth.flash_writes, &bench.driver.notices[..]), (1, &[][..]));
    assert!(bench.device.registers[POWER] >= 154);
}

#[test]
fn setpoints_that_never_show_are_an_error_though_they_keep_changing() {
    let mut bench = steered();
    bench.behave(Behaviour::IgnoringSetpoints);
    for power in 100..109 {
        bench.steer(power);
        bench.run_for(seconds(1));
    }
    let error = DriverError::Write { signal: "power".into(), error: WriteError::Ignored };
    assert_eq!(bench.driver.error(bench.now), Some(error));
}

#[test]
fn a_flash_write_whose_count_cannot_be_saved_is_not_sent() {
    let mut bench = steered();
    bench.driver.set_budget(48, bench.now);
    bench.aim(Goal::Safe);
    bench.run_for(seconds(3));
    bench.disk_fails = true;
    bench.steer(20);
    assert_eq!(writes(&mut bench, 60), [[(MODE, FORCED); 0]; 0]);
    assert_eq!(bench.driver.error(bench.now), Some(DriverError::Disk("full".to_owned())));
    bench.disk_fails = false;
    bench.run_for(seconds(15));
    assert_eq!(bench.device.registers[MODE], FORCED);
}

#[test]
fn a_mode_that_is_ignored_leaves_the_battery_idle_within_the_budget() {
    let mut bench = steered();
    bench.behave(Behaviour::IgnoringMode);
    bench.aim(Goal::Safe);
    bench.run_for(seconds(7200));
    assert_eq!((bench.truth.flash_writes, bench.device.registers[POWER]), (BUDGET + 1, 0));
    assert!(bench.driver.may_be_forced() && bench.driver.error(bench.now).is_some());
}

#[test]
fn a_foreign_mode_becomes_the_owners_and_our_limits_go() {
    let mut bench = steered();
    bench.meddle();
    bench.run_for(seconds(5));
    assert_eq!(bench.driver.yielded_to(), Some(&(MODE, vec![OTHER])));
    assert_eq!(bench.device.registers, [OTHER, 90, 55]);
}

#[test]
fn setpoints_that_someone_changes_twice_are_an_error() {
    let mut bench = steered();
    for error in [None, Some(DriverError::Overwritten)] {
        bench.device.registers[POWER] = 44;
        bench.run_for(seconds(3));
        assert_eq!(bench.driver.error(bench.now), error);
    }
}

#[test]
fn a_trigger_goes_last_and_again_after_each_change() {
    let battery = "before = ['cap = cmd.ac_max_w']\nset = ['power = cmd.battery_w']\n\
        trigger = ['extra = 2']\nrelease = ['extra = 0']";
    let mut bench = bench_with("address = 40, access = 'rw'", battery);
    for (power, expected) in
        [(20, &[[(CAP, 7)], [(POWER, 20)], [(EXTRA, 2)]][..]), (30, &[[(POWER, 30)], [(EXTRA, 2)]])]
    {
        bench.steer(power);
        assert_eq!(writes(&mut bench, 5), expected);
    }
    bench.aim(Goal::Safe);
    assert_eq!(writes(&mut bench, 5), [[(EXTRA, 0)], [(CAP, 90)], [(POWER, 55)]]);
}

#[test]
fn a_whole_block_goes_in_one_request_though_one_value_has_changed() {
    let battery = "mode = ['mode = 3']\nset = ['power = cmd.battery_w', 'extra = 9']\nwhole = true";
    let mut bench = bench_with("address = 31, access = 'rw'", battery);
    bench.steer(20);
    bench.run_for(seconds(3));
    bench.steer(30);
    assert_eq!(writes(&mut bench, 5), [[(POWER, 30), (EXTRA, 9)]]);
}

#[test]
fn a_time_out_is_kept_alive_only_while_the_device_is_steered() {
    let battery = "mode = ['mode = 3']\nset = ['extra = 60', 'power = cmd.battery_w']\n\
        keep_alive = { every = '10s', signals = ['extra'] }";
    let mut bench = bench_with("address = 40, access = 'w'", battery);
    bench.steer(20);
    bench.run_for(seconds(3));
    assert_eq!(writes(&mut bench, 30), [[(EXTRA, 60)]; 3]);
    bench.aim(Goal::Hold);
    assert_eq!(writes(&mut bench, 60), [[(EXTRA, 60)]; 0]);
}

#[test]
fn a_command_that_another_signal_confirms_is_judged_by_that_alone() {
    let battery = "mode = ['mode = 3']\nset = ['power = cmd.battery_w']\n\
        confirm = 'extra == 1'\nsettle = '20s'";
    let mut bench = bench_with("address = 40", battery);
    bench.behave(Behaviour::IgnoringSetpoints);
    bench.steer(20);
    bench.run_for(seconds(30));
    assert!(bench.driver.has_taken_goal());
    let start = bench.now;
    bench.driver.effect_observed(false, start);
    assert_eq!(bench.driver.error(start + seconds(19)), None);
    assert_eq!(bench.driver.error(start + seconds(20)), Some(DriverError::NoEffect));
    bench.driver.effect_observed(true, start);
    assert_eq!(bench.driver.error(start + seconds(20)), None);
}
