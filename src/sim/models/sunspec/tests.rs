use crate::sim::tests::Bench;

/// Each model's id and address.
fn walk(bench: &mut Bench) -> Vec<(u16, u16)> {
    assert_eq!(bench.text(40000, 2), "SunS");
    let (mut models, mut at) = (Vec::new(), 40002);
    while bench.word(at) != 0xFFFF {
        models.push((bench.word(at), at));
        let length = bench.word(at + 1);
        assert!(bench.try_read(at + 2, length).is_ok(), "model at {at}");
        at += 2 + length;
    }
    models
}

fn find(bench: &mut Bench, id: u16) -> u16 {
    walk(bench).into_iter().find(|model| model.0 == id).unwrap().1
}

#[test]
fn each_chain_lists_its_models_and_answers_them_whole() {
    for (name, ids) in [
        ("sunspec", &[1, 64_901, 103, 120, 121, 123, 160][..]),
        ("sunspec-float", &[1, 113, 120, 121, 123, 160]),
        ("sunspec-704", &[1, 103, 120, 121, 160, 704]),
        ("sunspec-meter", &[1, 203]),
        ("sunspec-meter-float", &[1, 213]),
        ("fronius-gen24", &[1, 103, 120, 121, 122, 123, 160, 124]),
        ("solaredge", &[1, 103, 1, 203]),
    ] {
        let found = walk(&mut Bench::new(name, 0.0, 0.0));
        assert_eq!(found.iter().map(|model| model.0).collect::<Vec<_>>(), ids, "{name}");
    }
}

#[test]
fn power_changes_its_scale_and_has_no_value_at_night() {
    let mut bench = Bench::new("sunspec", 0.0, 0.0);
    let at = find(&mut bench, 103);
    for (pv_w, words) in [(8650.0, [8650, 0]), (865.0, [8650, 0xFFFF]), (0.0, [0x8000, 0xFFFE])] {
        bench.world.house.fixed_pv_w = Some(pv_w);
        assert_eq!(bench.try_read(at + 14, 2).unwrap(), words);
    }
    assert_eq!((bench.long(at + 24), bench.word(at + 38)), (9_120_000, 0xFFFF));
}

#[test]
fn float_power_is_nan_at_night() {
    let mut bench = Bench::new("sunspec-float", 0.0, 70.0);
    assert_eq!(bench.try_read(40091, 2).unwrap(), [17036, 0]);
    bench.world.house.fixed_pv_w = Some(0.0);
    assert!(f32::from_bits(bench.long(40091).cast_unsigned()).is_nan());
}

#[test]
fn limit_needs_its_switch_and_reverts() {
    for (name, thirty_pct) in [("sunspec", 3000), ("sunspec-float", 30)] {
        let mut bench = Bench::new(name, 0.0, 8000.0);
        let at = find(&mut bench, 123);
        bench.write(at + 5, &[thirty_pct, 0, 120]);
        assert_eq!(bench.flows()[1], 8000);
        bench.write(at + 9, &[1]);
        bench.wait(119);
        assert_eq!(bench.flows()[1], 3000);
        bench.wait(1);
        assert_eq!((bench.flows()[1], bench.word(at + 9)), (8000, 0));
    }
}

#[test]
fn model_704_reverts_to_its_second_limit() {
    let mut bench = Bench::new("sunspec-704", 0.0, 8000.0);
    let at = find(&mut bench, 704);
    bench.write(at + 14, &[1, 200, 600, 1, 0, 60]);
    bench.wait(59);
    assert_eq!((bench.flows()[1], bench.long(at + 20)), (2000, 1));
    bench.wait(1);
    assert_eq!(bench.flows()[1], 6000);
    bench.write(at + 14, &[0]);
    assert_eq!(bench.flows()[1], 8000);
}

#[test]
fn meters_count_import_as_positive() {
    let mut bench = Bench::new("sunspec-meter", 900.0, 0.0);
    assert_eq!(bench.try_read(40069 + 18, 5).unwrap(), [9000, 3000, 3000, 3000, 0xFFFF]);
    assert_eq!([bench.long(40069 + 38), bench.long(40069 + 46)], [3_400_000, 1_250_000]);
    let mut bench = Bench::new("sunspec-meter-float", 900.0, 0.0);
    assert_eq!(f32::from_bits(bench.long(40069 + 28).cast_unsigned()), 900.0);
}
