//! The reading side, for any thread or process, also while the daemon writes.
//!
//! Each call sees the journal as it was at one moment, and holds no lock between its statements.
//! Times are Unix microseconds, and a range includes its start and not its end.

mod history;
mod scan;
mod view;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};

pub use self::history::Bucket;
pub use self::scan::Scan;
use self::view::View;
use super::codec::Row;
use super::store;
use crate::common::point::{Level, Name, Series, Value};

/// A stored point.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub series: Arc<Series>,
    pub time_us: i64,
    pub fields: Vec<(Name, Value)>,
}

impl Record {
    pub fn get(&self, field: &str) -> Option<&Value> {
        self.fields.iter().find(|(name, _)| **name == *field).map(|(_, value)| value)
    }
}

impl From<Row<'_>> for Record {
    fn from(row: Row) -> Self {
        let fields = row.fields().map(|(name, value)| (name.clone(), value.clone())).collect();
        Self { series: row.series.clone(), time_us: row.time_us, fields }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct StoredEvent {
    pub time_us: i64,
    pub kind: String,
    pub level: Level,
    pub source: String,
    pub text: String,
}

impl From<Record> for StoredEvent {
    fn from(record: Record) -> Self {
        let text = |field| record.get(field).map(Value::to_string).unwrap_or_default();
        Self {
            time_us: record.time_us,
            kind: record.series.tag("kind").unwrap_or_default().to_owned(),
            level: match record.get("level").and_then(Value::number) {
                Some(2.0..) => Level::Error,
                Some(1.0..) => Level::Warning,
                _ => Level::Info,
            },
            source: text("source"),
            text: text("text"),
        }
    }
}

/// Cheap to clone and to keep: files are open only during a call.
#[derive(Clone, Debug)]
pub struct Reader {
    folder: PathBuf,
}

impl Reader {
    /// A journal that does not exist yet reads as empty.
    pub fn open(data_dir: &Path) -> Result<Self> {
        Ok(Self { folder: super::folder_in(data_dir) })
    }

    pub fn exists(&self) -> bool {
        self.folder.is_dir()
    }

    fn with_view<T>(&self, read: impl FnOnce(View) -> Result<T>) -> Result<T> {
        explain(&self.folder, View::open(&self.folder).and_then(read))
    }

    /// Every series that has ever been stored, in order.
    pub fn series(&self) -> Result<Vec<Arc<Series>>> {
        self.with_view(|view| view.all_series())
    }

    /// The full-rate points of the wanted series, in order of time.
    pub fn scan(&self, is_wanted: impl Fn(&Series) -> bool, range: Range<i64>) -> Result<Scan> {
        self.with_view(|view| Scan::new(view, self.folder.clone(), is_wanted, range))
    }

    /// For each field, the buckets that have readings. They start at `range.start` and every
    /// `step_us` from there. A step of a minute or an hour or more is served from the roll-ups,
    /// as is a time whose finer data has expired; a roll-up counts where its start lies.
    pub fn history(
        &self,
        series: &Series,
        fields: &[&str],
        range: Range<i64>,
        step_us: i64,
    ) -> Result<Vec<Vec<Bucket>>> {
        self.with_view(|view| history::buckets(&view, series, fields, range, step_us))
    }

    /// For each field, a rising total's last value before each of the ascending boundaries, which
    /// are whole minutes. Where there is none, it is the first value before the next boundary.
    pub fn totals_at(
        &self,
        series: &Series,
        fields: &[&str],
        boundaries_us: &[i64],
    ) -> Result<Vec<Vec<Option<f64>>>> {
        self.with_view(|view| history::totals_at(&view, series, fields, boundaries_us))
    }

    /// The time and value last stored for each field of the series' last two hours or so, and for
    /// each number of its last month.
    pub fn latest(&self, series: &Series) -> Result<BTreeMap<Name, (i64, Value)>> {
        self.with_view(|view| history::latest(&view, series))
    }

    /// The events last stored, newest first.
    pub fn events(&self, count: usize) -> Result<Vec<StoredEvent>> {
        self.with_view(|view| {
            let mut found = Vec::new();
            view.newest_batches(&|series| series.measurement == "event", |chunks| {
                for mut rows in chunks {
                    while let Some(row) = rows.next_row()? {
                        found.push(StoredEvent::from(Record::from(row)));
                    }
                }
                Ok(found.len() < count)
            })?;
            found.sort_by_key(|event| std::cmp::Reverse(event.time_us));
            found.truncate(count);
            Ok(found)
        })
    }
}

fn explain<T>(folder: &Path, outcome: Result<T>) -> Result<T> {
    let is_damaged = outcome.as_ref().is_err_and(store::is_damage);
    outcome.inspect_err(|error| store::report(folder, error)).with_context(|| {
        let folder = folder.display();
        if is_damaged {
            format!("the journal in {folder} is damaged; `wattloop run` recovers what it can")
        } else {
            format!("cannot read the journal in {folder}")
        }
    })
}
