//! Blocks P03 and P04: the commands and the settings, as raw words.
//!
//! Values are the document's defaults, but for those an owner must change to run a 230 V house
//! from a 16-cell battery with a CT.

use std::ops::RangeInclusive;

use crate::sim::registers::{SIGNED, SWITCH, Setting, UNSIGNED};

/// The document prints 0xA089 twice. Hardware has the rows after it one higher.
#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    Printed,
    Shifted,
}

impl Layout {
    pub(super) fn address(self, printed: u16) -> u16 {
        printed + u16::from(self == Self::Shifted)
    }
}

const PERCENT: RangeInclusive<i32> = 0..=100;
const SIGNED_PERCENT: RangeInclusive<i32> = -100..=100;
const GRID_V: RangeInclusive<i32> = 5..=150;
const LOW_GRID_V: RangeInclusive<i32> = 0..=150;
const HERTZ: RangeInclusive<i32> = 4000..=7000;
const TRIP_TIME: RangeInclusive<i32> = 2..=60_000;
const RESPONSE_TIME: RangeInclusive<i32> = 2..=1200;
const BATTERY_V: RangeInclusive<i32> = 180..=600;
const WATTS: RangeInclusive<i32> = 0..=15_000;
const TIME_OF_DAY: RangeInclusive<i32> = 0..=5947;

/// A first address, then the values of neighbouring registers that share one range.
type Row = (u16, &'static [i32], RangeInclusive<i32>);

const GENERAL: &[Row] = &[
    (0x9C40, &[1, 0], UNSIGNED),
    (0x9C42, &[0], SIGNED),
    (0x9C43, &[0, 0, 0], SWITCH),
    (0xA028, &[3], 0..=3),
    (0xA029, &[2300], 1000..=2640),
    (0xA02A, &[5000], HERTZ),
    (0xA02B, &[0], 0..=2),
    (0xA02C, &[0], 0..=10),
    (0xA02D, &[0], SWITCH),
    (0xA02E, &[3], 0..=3),
    (0xA02F, &[800, 800], 0..=3000),
    (0xA031, &[600], 0..=2000),
    (0xA032, &[1], 1..=254),
    (0xA033, &[0], SWITCH),
    (0xA034, &[2], 0..=3),
    (0xA035, &[30], 0..=150),
    (0xA036, &[0, 0], SWITCH),
    (0xA038, &[0, 0], SIGNED),
    (0xA03D, &[0], SIGNED),
    (0xA03E, &[1], SWITCH),
    (0xA03F, &[5000], WATTS),
    (0xA040, &[0], -15_000..=15_000),
    (0xA041, &[1], SWITCH),
    (0xA042, &[100], SIGNED_PERCENT),
    (0xA043, &[0], PERCENT),
    (0xA044, &[0], SWITCH),
    (0xA045, &[20], SIGNED),
    (0xA046, &[15_000], WATTS),
    (0xA047, &[0], SWITCH),
    (0xA048, &[0], 0..=2),
    (0xA049, &[0, 1], SWITCH),
    (0xA075, &[0; 20], UNSIGNED),
    (0xA089, &[0], WATTS),
    (0xA0B1, &[0; 8], UNSIGNED),
];

const GRID_CODE: &[Row] = &[
    (0xA04B, &[109, 85], GRID_V),
    (0xA04D, &[5010, 4750], HERTZ),
    (0xA04F, &[109, 85], GRID_V),
    (0xA051, &[5010, 4750], HERTZ),
    (0xA05B, &[110], GRID_V),
    (0xA064, &[3000], 0..=60_000),
    (0xA065, &[300], 3..=6000),
    (0xA066, &[15_000], 0..=60_000),
    (0xA067, &[300], 3..=6000),
    (0xA068, &[300], 6..=6000),
    (0xA069, &[1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1], SWITCH),
    (0xA0B9, &[5020, 4980, 5150, 4750], HERTZ),
    (0xA0BD, &[5, 5], 1..=200),
    (0xA0BF, &[100], RESPONSE_TIME),
    (0xA0C0, &[20, 0, 50, 0, 100, -44, -20, 0, -50, 0, -100, 44], SIGNED_PERCENT),
    (0xA0CC, &[85, 109], GRID_V),
    (0xA0D2, &[100], RESPONSE_TIME),
    (0xA0D7, &[100], GRID_V),
    (0xA0E0, &[100], RESPONSE_TIME),
    (0xA0E1, &[0], SWITCH),
    (0xA0E2, &[100], 2..=60_000),
    (0xA0E3, &[20, 10], PERCENT),
];

/// A first address, then pairs of registers, and the range of each half of a pair.
type Curve = (u16, &'static [[i32; 2]], [RangeInclusive<i32>; 2]);

const CURVES: &[Curve] = &[
    (0xA053, &[[115, 6], [115, 6]], [GRID_V, TRIP_TIME]),
    (0xA057, &[[80, 75], [25, 25]], [LOW_GRID_V, TRIP_TIME]),
    (0xA05C, &[[5150, 5], [5150, 5], [4750, 5], [4750, 5]], [HERTZ, TRIP_TIME]),
    (0xA0CE, &[[105, 100], [110, 20]], [LOW_GRID_V, SIGNED_PERCENT]),
    (0xA0D3, &[[110, 20], [110, 20]], [LOW_GRID_V, SIGNED_PERCENT]),
    (0xA0D8, &[[92, 25], [96, 0], [105, 0], [108, -25]], [GRID_V, SIGNED_PERCENT]),
    (0xA0E5, &[[110, 3000], [115, 250], [120, 5]], [GRID_V, TRIP_TIME]),
    (0xA0EB, &[[80, 140], [50, 75], [25, 8]], [GRID_V, TRIP_TIME]),
];

/// The rows that the layout moves, at their printed addresses.
const BATTERY: &[Row] = &[
    (0xA08A, &[0], 0..=60_000),
    (0xA08B, &[6], 0..=14),
    (0xA08C, &[560, 560], BATTERY_V),
    (0xA08E, &[600], 180..=700),
    (0xA08F, &[120], 5..=900),
    (0xA090, &[540, 440, 560, 460, 440, 420], BATTERY_V),
    (0xA096, &[5], 0..=120),
    (0xA097, &[500], 0..=600),
    (0xA098, &[1], 0..=2),
    (0xA099, &[0], 0..=60),
    (0xA09A, &[15, 5, 100, 10], PERCENT),
    (0xA09E, &[100], 10..=100),
    (0xA09F, &[0], SWITCH),
    (0xA0A0, &[0, 2048, 0, 0, 0, 0], TIME_OF_DAY),
    (0xA0A6, &[0], SWITCH),
    (0xA0A7, &[0; 6], TIME_OF_DAY),
    (0xA0AD, &[0], PERCENT),
    (0xA0AE, &[0], SWITCH),
    (0xA0AF, &[5], 1..=100),
];

pub(super) fn all(layout: Layout) -> Vec<Setting> {
    let one =
        |at: u16, value: i32, range: &RangeInclusive<i32>| Setting(at..=at, value, range.clone());
    // The register that one layout has and the other has not: MaxLineCurr, or a reserved one.
    let mut all = vec![match layout {
        Layout::Shifted => one(0xA08A, 400, &(50..=10_000)),
        Layout::Printed => one(0xA0B0, 0, &UNSIGNED),
    }];
    for (rows, layout) in
        [(GENERAL, Layout::Printed), (GRID_CODE, Layout::Printed), (BATTERY, layout)]
    {
        for (first, values, range) in rows {
            let addressed = values.iter().zip(layout.address(*first)..);
            all.extend(addressed.map(|(value, at)| one(at, *value, range)));
        }
    }
    for (first, pairs, ranges) in CURVES {
        let addressed = pairs.as_flattened().iter().zip(*first..).zip(ranges.iter().cycle());
        all.extend(addressed.map(|((value, at), range)| one(at, *value, range)));
    }
    all
}
