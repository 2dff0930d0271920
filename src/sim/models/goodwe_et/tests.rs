use crate::sim::device::ILLEGAL_VALUE;
use crate::sim::tests::Bench;

#[test]
fn each_mode_does_what_the_sheet_says() {
    for (mode, power_w, pv_w, flows) in [
        (1, 0, 500.0, [500, 500, 0]),
        (2, 0, 500.0, [0, 500, 500]),
        (2, 1000, 500.0, [-1500, 500, 2000]),
        (3, 3000, 8000.0, [2000, 8000, -9000]),
        (4, 2000, 500.0, [-2500, 500, 3000]),
        (5, 2000, 9000.0, [-5000, 7000, -1000]),
        (8, 3000, 4000.0, [0, 4000, -3000]),
        (9, 300, 500.0, [200, 500, 300]),
        (10, 300, 500.0, [800, 500, -300]),
        (11, 2000, 500.0, [-2000, 500, 2500]),
        (12, 3000, 8000.0, [3000, 7000, -9000]),
        (255, 0, 500.0, [0, 0, 1000]),
    ] {
        let mut bench = Bench::new("goodwe-et", 1000.0, pv_w);
        bench.write(47511, &[mode, power_w]);
        assert_eq!(bench.flows(), flows, "mode {mode}");
        assert_eq!([bench.long(35182), bench.long(36025)], [flows[0], -flows[2]]);
    }
}

#[test]
fn a_mode_lasts_until_a_restart_and_the_export_limit_beyond() {
    let mut bench = Bench::new("goodwe-et", 1000.0, 6000.0);
    assert_eq!(bench.try_write(47511, &[13]), Err(ILLEGAL_VALUE));
    bench.write(47509, &[1, 2000, 11, 500]);
    bench.wait(7200);
    assert_eq!(bench.flows(), [-500, 3500, -2000]);
    let device = bench.world.device(247).unwrap();
    assert!(device.persistent_writes.keys().eq(&[47509, 47510]));
    device.restart();
    assert_eq!(bench.try_read(47509, 4).unwrap(), [1, 2000, 1, 0]);
}

#[test]
fn the_serial_keeps_its_form_when_it_changes() {
    let mut bench = Bench::new("goodwe-et", 0.0, 0.0);
    let first = bench.text(35003, 8);
    bench.world.device(247).unwrap().serial = "OTHER".to_owned();
    let second = bench.text(35003, 8);
    assert_ne!(first, second);
    assert_eq!((&second[5..8], second.len()), ("ETU", 16));
}
