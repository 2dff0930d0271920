//! Figures for the documentation, run like those of the journal. They go to a server that drops
//! what it gets, or to the InfluxDB 1.x at `WATTLOOP_MEASURE_URL`, into the database `measure`.

use std::time::Instant;

use super::*;
use crate::common::clock::Stamp;
use crate::common::point::{Point, Series};
use crate::journal::tests::measure::{cpu_us, own};
use crate::journal::tests::site::{SIGNALS, Site};

fn target() -> InfluxConfig {
    let sink = |_| mock::serve(|_, _| (204, String::new()));
    let url = std::env::var("WATTLOOP_MEASURE_URL").unwrap_or_else(sink);
    InfluxConfig { url, database: Some("measure".into()), ..InfluxConfig::default() }
}

fn anonymous_mb() -> f64 {
    own("status", "RssAnon:") / 1e3
}

#[test]
#[ignore = "a measurement"]
fn measure_draining_a_week_of_backlog() {
    let (rig, seconds) = (Rig::new(), 7 * 86_400);
    rig.journal.import(Site::new().history(START_US - seconds * 1_000_000, 1, seconds)).unwrap();
    let (values, began, cpu_before) = ((seconds as u64 * SIGNALS) as f64, Instant::now(), cpu_us());
    let (outputs, mut memory_mb) = (start_on(&rig, &[target()]), vec![anonymous_mb()]);
    while outputs.status()[0].backlog_values > 0 {
        thread::sleep(Duration::from_millis(100));
        memory_mb.push(anonymous_mb());
    }
    let (first, second) = memory_mb.split_at(memory_mb.len() / 2);
    let [first, second] = [first, second].map(|half| half.iter().copied().fold(0.0, f64::max));
    println!("{:.0} values a second", values / began.elapsed().as_secs_f64());
    println!("{:.2} µs of CPU a value", (cpu_us() - cpu_before) / values);
    println!(
        "memory: {:.1} MB before, {first:.1} in the first half, {second:.1} after",
        memory_mb[0]
    );
    assert_eq!(outputs.status()[0].lost_values, 0);
}

/// Records `copies` sites at `rate_hz` in real time. The figures include making the points.
fn record_live(copies: usize, rate_hz: u32, seconds: u32) {
    let dir = tempfile::tempdir().unwrap();
    let journal = Journal::open(dir.path(), &Default::default()).unwrap();
    let outputs =
        start_named("home", dir.path(), &[("0".into(), target())].into(), &journal).unwrap();
    let names = (0..copies).map(|copy| Series::new("device", &[("device", &copy.to_string())]));
    let mut sites: Vec<_> = names.map(|series| (series, Site::new())).collect();
    let (began, cpu_before, mut peak_mb) = (Instant::now(), cpu_us(), 0f64);
    for tick in 1..=seconds * rate_hz {
        for (series, site) in &mut sites {
            for point in site.second(Stamp::now()) {
                journal.recorder().record(Point {
                    series: series.clone(),
                    at: Stamp::now(),
                    ..point
                });
            }
        }
        peak_mb = peak_mb.max(anonymous_mb());
        thread::sleep((Duration::from_secs(tick.into()) / rate_hz).saturating_sub(began.elapsed()));
    }
    journal.close();
    let stored_values = journal.status().stored_values;
    wait_until("the last delivery", || outputs.status()[0].delivered_values == stored_values);
    outputs.stop();
    let (cpu_us, status) = (cpu_us() - cpu_before, journal.status());
    let values = outputs.status()[0].delivered_values as f64;
    println!(
        "{:.0} values a second: {:.2} % of a core, {:.2} µs and {:.2} bytes a value, {peak_mb:.1} MB",
        values / f64::from(seconds),
        cpu_us / f64::from(seconds) / 1e4,
        cpu_us / values,
        status.size_bytes as f64 / values,
    );
    assert_eq!(status.lost_values, 0);
}

#[test]
#[ignore = "a measurement"]
fn measure_cpu_and_memory_of_live_recording() {
    record_live(1, 1, 30);
    record_live(100, 10, 30);
}
