use super::*;

const COLUMNS: [Column; 2] = [
    Column { name: "load_w", quantity: Quantity::Power, required: true },
    Column { name: "buy", quantity: Quantity::Price, required: false },
];
/// From `date -ud 2024-03-13 +%s`.
const MARCH_13: i64 = 1_710_288_000;

fn layout(mappings: &[&str]) -> Layout {
    let mappings = mappings.iter().map(|text| text.parse().unwrap()).collect();
    Layout { mappings, ..Layout::in_zone(Tz::Europe__Berlin) }
}

#[track_caller]
fn rows(text: &str, layout: &Layout) -> Vec<(i64, i64, [f64; 2])> {
    let table = parse(text, &COLUMNS, layout).unwrap_or_else(|flaw| panic!("{flaw:?} in {text}"));
    table.rows.iter().map(|row| (row.start, row.end, row.values)).collect()
}

#[test]
fn every_way_of_saving_reads_like_the_clean_file() {
    let clean = [
        (MARCH_13, MARCH_13 + 1800, [1234.5, 0.25]),
        (MARCH_13 + 1800, MARCH_13 + 3600, [500.0, -0.5]),
    ];
    for text in [
        "time,load_w,buy\n2024-03-13T00:00:00Z,1234.5,0.25\n2024-03-13T00:30:00Z,500,-0.5",
        "sep=;\nMy house;;\n\nBUY;Time;Load W\n# note, \"odd\n0,25;13.03.2024 01:00;1.234,5\n;;\n-0,5;13.03.2024 01:30;500\n",
        "time\tload (kW)\tbuy\n2024-03-13 01:30\t0.5\t−0.5\n2024-03-13 01:00\t1.2345\t€0.25\n",
        "Date,Time,load_w,buy\n3/13/2024,1:00 AM,\"1,234.5\",0.25\n3/13/2024,1:30 AM,500,-0.5\nTotal,,1734.5,\n",
        ",load_kwh,buy ct/kWh\n1710288000,0.61725,25\n,load_kwh,buy ct/kWh\n1710289800000,0.25,-50\n",
        "time,load_w,buy,note\n13/03/24 02:00+02:00,1234.5,.25,\"two\nlines\"\n13/03/24 00:30 UTC,5e2,-.5\n",
    ] {
        assert_eq!(rows(text, &layout(&[])), clean, "{text}");
    }
    let mapped = "Zeit;Verbrauch;Spot\n2024-03-13 01:00;617,25;250\n2024-03-13 01:30;250;-500\n";
    assert_eq!(rows(mapped, &layout(&["time=1", "load_w=verbrauch:Wh", "buy=Spot:/MWh"])), clean);
}

#[test]
fn the_doubled_autumn_hour_is_read_in_either_order() {
    let mut lines = ["01:30,1", "02:00,2", "02:30,3", "02:00,4", "02:30,5", "03:00,6"];
    // From `date -d '2024-10-27 01:30 CEST' +%s`.
    let expected: Vec<_> =
        (0..6).map(|index| (1_729_985_400 + index * 1800, index as f64 + 1.0)).collect();
    for _ in 0..2 {
        let text = format!("time,load_w\n2024-10-27 {}", lines.join("\n2024-10-27 "));
        let read: Vec<_> = rows(&text, &layout(&[])).iter().map(|row| (row.0, row.2[0])).collect();
        assert_eq!(read, expected);
        lines.reverse();
    }
}

#[test]
fn what_is_ambiguous_or_wrong_is_refused_with_its_line() {
    for (text, line, cause) in [
        ("time;load_w\n2024-03-13;5\n\n2024-03-14;1.234", 4, "decimals or thousands"),
        ("time,load_w\n01/02/2024,5\n01/03/2024,6", 2, "day or the month"),
        ("time;load_w\n2024-03-13;5,5\n#\n2024-03-14;1.25", 4, "decimal comma"),
        ("time,load_w\n2024-03-13,5,5\n2024-03-14,6", 2, "more cells"),
        ("time,load_w\n2024-03-13,5\n2024-03-13,6", 3, "line 2 has the same time"),
        ("time,load_w\n2024-03-31 01:30,5\n2024-03-31 02:30,6", 3, "skipped"),
        ("time,load_w\n2024-03-13,5\n2024-03-14,inf", 3, "not a number"),
        ("time,load_w\n2024-03-13,5\n45364.5,5", 3, "not a time"),
        ("time,load_w\n2024-03-13,5\n2024-03-14,2e7", 3, "10 MW"),
        ("time,load_w,note\n2024-03-13,5,\"a\n2024-03-14,5,b\n", 2, "quotation mark"),
        ("Title\ntime,load\n2024-03-13,5", 2, "no column `load_w`"),
        ("time,load_w,buy_eur\n2024-03-13,5,1", 1, "no column `buy`"),
        ("time,load_w,LOAD_W\n2024-03-13,5,1", 1, "two columns"),
        ("time,load_w\n2024-03-13,5", 1, "two complete rows"),
        ("time,load_w\n2024-03-13,\n2024-03-14,", 1, "load_w has no values"),
        ("time,load_w\n,kW\n2024-03-13,5\n2024-03-14,5", 2, "no time"),
        ("", 1, "no header"),
    ] {
        let flaw = parse(text, &COLUMNS, &layout(&[])).unwrap_err();
        assert!(flaw.line == line && flaw.cause.contains(cause), "{text}: {flaw:?}");
    }
}

#[test]
fn the_user_can_settle_what_the_file_leaves_open() {
    let said = Layout {
        decimal: Some(Decimal::Comma),
        date_order: Some(DateOrder::MonthFirst),
        ..Layout::in_zone(Tz::UTC)
    };
    let read = rows("time;load_w\n03/11/2024;1.234\n03/12/2024;1,234", &said);
    assert_eq!(read[0], (MARCH_13 - 2 * 86_400, MARCH_13 - 86_400, [1234.0, 0.0]));
    assert_eq!(read[1].2[0], 1.234);
}

#[test]
fn a_short_gap_is_bridged_and_a_long_one_left_out() {
    let hours = [0, 1, 2, 4, 5, 6, 7, 20, 21, 22];
    let mut text: String = hours.map(|hour| format!("2024-03-13T{hour:02}:00Z,1\n")).concat();
    text = format!("time,load_kwh\n{text}2024-03-13T03:00Z,n/a\n");
    let table = parse(&text, &COLUMNS, &layout(&[])).unwrap();
    let gap = |from: i64, to: i64, bridged| Gap {
        start: MARCH_13 + from * 3600,
        end: MARCH_13 + to * 3600,
        bridged,
    };
    assert_eq!(table.gaps, [gap(3, 4, true), gap(8, 20, false)]);
    assert_eq!(table.incomplete_lines, [12]);
    let lengths_h: Vec<_> = table.rows.iter().map(|row| (row.end - row.start) / 3600).collect();
    assert_eq!(lengths_h, [1, 1, 2, 1, 1, 1, 1, 1, 1, 1]);
    assert!(table.rows.iter().all(|row| row.values[0] == 1000.0));
}

#[test]
fn going_from_hours_to_quarters_is_no_gap() {
    let starts: Vec<i64> =
        (0..10).map(|hour| hour * 3600).chain((40..60).map(|quarter| quarter * 900)).collect();
    assert_eq!(ends(&starts, false).1, []);
}
