use crate::profile::Table;
use crate::sim::Refusal;
use crate::sim::tests::Bench;

fn input(bench: &mut Bench, address: u16) -> u16 {
    bench.wait(0);
    bench.world.read(1, Table::Input, address, 1).unwrap()[0]
}

#[test]
fn forced_mode_has_no_watchdog_and_keeps_to_the_caps() {
    let mut bench = Bench::new("sungrow-sh", 1000.0, 0.0);
    bench.write(13079, &[20]);
    bench.write(13049, &[2, 0xAA, 1234]);
    bench.wait(600);
    assert_eq!((bench.flows()[0], bench.word(13051)), (-1234, 1230));
    let words =
        [12999, 5213, 5214, 13021, 13009, 5600].map(|at| input(&mut bench, at).cast_signed());
    assert_eq!(words, [0x0800, -1234, -1, -1234, -2234, 2234]);
    bench.write(33046, &[50]);
    assert_eq!(bench.flows()[0], -500);
}

#[test]
fn external_mode_ends_unfed_or_with_its_countdown() {
    let mut bench = Bench::new("sungrow-sh", 1000.0, 0.0);
    bench.write(13049, &[3, 0xBB, 3000]);
    bench.wait(24);
    assert_eq!((bench.flows()[0], input(&mut bench, 12999)), (3000, 0x4000));
    bench.wait(1);
    assert_eq!((bench.flows()[0], bench.word(13049)), (1000, 0));
    bench.write(13049, &[3]);
    bench.write(13079, &[60]);
    assert_eq!(bench.word(13079), 59);
    bench.wait(59);
    bench.write(13049, &[3, 0xBB, 2000]);
    assert_eq!(bench.told().battery_w, Some(2000.0));
    bench.wait(1);
    assert_eq!((bench.told().battery_w, input(&mut bench, 12999)), (None, 0x0040));
}

#[test]
fn the_ac_limit_needs_its_switch() {
    let mut bench = Bench::new("sungrow-sh", 0.0, 9000.0);
    bench.write(13089, &[100]);
    assert_eq!(bench.flows(), [-5000, 9000, -4000]);
    bench.write(13088, &[0xAA]);
    assert_eq!((bench.flows(), bench.told().ac_max_w), ([-5000, 6000, -1000], Some(1000.0)));
}

#[test]
fn a_winet_obeys_at_once_and_reads_back_two_minutes_late() {
    let mut bench = Bench::new("sungrow-sh-winet", 0.0, 0.0);
    bench.write(13049, &[2, 0xAA, 2000]);
    let words = [12999, 13021, 5213, 5035, 5014].map(|at| input(&mut bench, at));
    assert_eq!(words, [0x0800, 2000, 0, 5001, 0]);
    assert_eq!(input(&mut bench, 13000) & 0b110, 0b010);
    bench.wait(119);
    assert_eq!(bench.try_read(13049, 3).unwrap(), [0, 0xCC, 0]);
    bench.wait(1);
    assert_eq!(bench.try_read(13049, 3).unwrap(), [2, 0xAA, 2000]);
}

#[test]
fn old_firmware_multiplies_the_export_limit_by_ten() {
    let mut bench = Bench::new("sungrow-sh-winet", 0.0, 9000.0);
    let saved = bench.word(13073);
    assert_eq!(bench.try_write(13073, &[saved.into()]), Err(Refusal::Exception(4)));
    bench.write(13073, &[300]);
    bench.write(13086, &[0xAA]);
    assert_eq!(bench.flows()[2], -3000);
}
