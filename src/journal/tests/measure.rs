//! Figures for the documentation. Run each alone, in a release build:
//! `cargo test --release --lib measure_ -- --ignored --nocapture --test-threads 1`.

use std::fs;

use rustix::time::{ClockId, clock_gettime};

use super::site::{SIGNALS, Site};
use super::*;
use crate::journal::chunk::{DAY_US, HOUR_US, MINUTE_US};
use crate::journal::store::Store;

pub fn cpu_us() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 * 1e6 + time.tv_nsec as f64 / 1e3
}

/// A number from a file of `/proc/self`.
pub fn own(file: &str, key: &str) -> f64 {
    let text = fs::read_to_string(format!("/proc/self/{file}")).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(key)).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

/// A day of the daemon's own steps without the waits between them: a flush for each quarter of a
/// second, a delivery each second, and a sync every 30. Needs a real disk under the temp folder.
#[test]
#[ignore = "a measurement"]
fn measure_size_and_bytes_written_a_day() {
    let config = JournalConfig { sync_interval: "10m".parse().unwrap(), ..Default::default() };
    let rig = Rig::on(Machine::booted_at(START_US, Origin::Unchecked), config);
    let (mut site, feed, mut lane) = (Site::new(), rig.feed(), Lane::default());
    let written_before = own("io", "write_bytes:");
    for second in 0..86_400 {
        for part in site.second(rig.machine.look().now).chunks(2) {
            part.iter().for_each(|point| rig.journal.recorder().record(point.clone()));
            rig.journal.flush();
        }
        rig.machine.pass(1);
        drain(&feed, &mut lane, usize::MAX);
        if second % 30 == 0 {
            lock(&rig.journal.keeper).sync();
            // The kernel writes the cursors back about as often.
            fs::File::open(rig.file("cursors")).unwrap().sync_data().unwrap();
        }
    }
    rig.settle();
    rig.journal.close();
    let written = own("io", "write_bytes:") - written_before;
    let sizes = fs::read_dir(rig.file("")).unwrap().map(|entry| entry.unwrap().metadata().unwrap());
    let bytes = sizes.map(|file| file.len()).sum::<u64>() as f64;
    let tiers = Store::open(&rig.file("")).unwrap().unwrap().extents().unwrap();
    println!("a day of {SIGNALS} signals at 1 Hz: {:.2} MB on disk", bytes / 1e6);
    println!("{:.2} bytes a value, with roll-ups and indexes", bytes / (86_400 * SIGNALS) as f64);
    println!("full rate, minutes and hours: {:?} kB", tiers.map(|tier| tier.bytes / 1000));
    println!("written: {:.0} MB", written / 1e6);
}

/// A year of batches and roll-ups as many as a real one's. Only its last day is at 1 Hz.
#[test]
#[ignore = "a measurement"]
fn measure_start_and_queries_on_a_year() {
    let (mut rig, year_us) = (Rig::new(), START_US - 365 * DAY_US..START_US);
    let mut sparse = Site::new().history(year_us.start, 60, 364 * 1440).peekable();
    while sparse.peek().is_some() {
        rig.journal.import(sparse.by_ref().take(6 * 30)).unwrap();
    }
    rig.journal.import(Site::new().history(START_US - DAY_US, 1, 86_400 - 1500)).unwrap();
    let timed = |what: &str, work: &mut dyn FnMut() -> usize| {
        let (began, count) = (Instant::now(), work());
        println!("{what}: {:.1} ms ({count})", began.elapsed().as_secs_f64() * 1e3);
    };
    timed("stop, start and store a reading", &mut || {
        rig.restart();
        rig.record(0);
        rig.journal.status().size_bytes as usize
    });
    let tail = Site::new().history(START_US - 1500 * SECOND_US, 1, 1500);
    tail.for_each(|point| rig.journal.recorder().record(point));
    rig.settle();
    let (reader, site) = (rig.reader(), Series::new("site", &[]));
    let names: Vec<_> = (81..93).map(|number| format!("signal_number_{number}")).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let charts = [
        ("year", 365 * DAY_US, 6 * HOUR_US),
        ("month", 30 * DAY_US, 30 * MINUTE_US),
        ("half day", DAY_US / 2, 30 * SECOND_US),
    ];
    for (span, span_us, step_us) in charts {
        timed(&format!("a {span}'s chart of 6 signals"), &mut || {
            reader.history(&site, &names[..6], START_US - span_us..START_US, step_us).unwrap()[0]
                .len()
        });
    }
    let days: Vec<_> = year_us.step_by(DAY_US as usize).map(|at| at - 330 * MINUTE_US).collect();
    timed("6 totals for each day in India", &mut || {
        reader.totals_at(&site, &names[6..], &days).unwrap()[0].iter().flatten().count()
    });
    timed("latest values", &mut || reader.latest(&site).unwrap().len());
    timed("latest events", &mut || reader.events(100).unwrap().len());
    timed("scan of a day", &mut || {
        reader.scan(|_| true, START_US - DAY_US..START_US).unwrap().count()
    });
}
