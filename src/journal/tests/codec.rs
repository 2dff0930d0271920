use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{point, records};
use crate::common::point::{Point, Series, Value};
use crate::journal::Record;
use crate::journal::chunk::{Chunk, Tier};
use crate::journal::codec::{Decoder, Encoder};
use crate::journal::rollup::{Rollup, pour};

fn value() -> impl Strategy<Value = Value> {
    let decimal = |(raw, decimals): (i64, i32)| raw as f64 / 10f64.powi(decimals);
    prop_oneof![
        (-50i64..50, 0..3).prop_map(decimal).prop_map(Value::Number),
        (any::<i64>(), 0..64, 0..16).prop_map(move |(raw, shift, decimals)| Value::Number(
            decimal((raw >> shift, decimals))
        )),
        any::<f64>().prop_map(Value::Number),
        "[-0019. a٣é\"]{0,14}".prop_map(|text| Value::text(&text)),
        "[0-9]{20}".prop_map(|text| Value::text(&text)),
    ]
}

fn any_point() -> impl Strategy<Value = Point> {
    let time = prop_oneof![0i64..5000, -(1i64 << 59)..1 << 59];
    let fields = prop::collection::btree_map("[a-d]", value(), 1..4);
    ("[xy]", time, fields).prop_map(|(device, time_us, fields)| Point {
        series: Series::new("device", &[("device", &device)]),
        fields: fields.into_iter().map(|(name, value)| (name.into(), value)).collect(),
        ..point(time_us, &[])
    })
}

fn push(encoder: &mut Encoder, point: &Point) {
    let fields = point.fields.iter().map(|(name, value)| (name, value));
    encoder.push(&point.series, point.at.unix_us, encoder.next_offset(), fields);
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn every_point_comes_back_exactly(pieces in prop::collection::vec(prop::collection::vec(any_point(), 0..12), 1..6)) {
        let (mut encoder, mut decoder) = (Encoder::default(), Decoder::new(Vec::new(), 0, 0));
        for piece in pieces {
            piece.iter().for_each(|point| push(&mut encoder, point));
            decoder.extend(&encoder.take());
            let read: Vec<_> = std::iter::from_fn(|| decoder.next_row().unwrap().map(Record::from)).collect();
            // As text, which tells -0.0 from 0.0.
            prop_assert_eq!(format!("{read:?}"), format!("{:?}", records(&piece)));
        }
    }

    #[test]
    fn mangled_bytes_never_panic_or_hang_a_decoder(
        points in prop::collection::vec(any_point(), 1..20),
        flips in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..5),
    ) {
        let mut encoder = Encoder::default();
        points.iter().for_each(|point| push(&mut encoder, point));
        let mut data = encoder.take();
        for (at, byte) in flips {
            *at.get_mut(&mut data) = byte;
        }
        let (bits, mut decoder) = (data.len() * 8, Decoder::new(data.clone(), 0, 0));
        let rows = std::iter::from_fn(|| decoder.next_row().ok()?.map(drop));
        prop_assert!(rows.take(bits).count() < bits);
        let series = points[0].series.clone();
        let chunk = Chunk { tier: Tier::Minutes, batch: 0..1, series, first_us: 0, last_us: 0, data };
        let mut body = chunk.body();
        *body.last_mut().unwrap() ^= 1;
        prop_assert!(Chunk::from_body(&body).is_err());
        pour(chunk, &mut Rollup::new(Tier::Hours)).ok();
    }
}
