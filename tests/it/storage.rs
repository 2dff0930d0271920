//! The journal and the outputs of a running daemon, against real servers.

mod delivery;
mod disk;
mod export;
pub mod server;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use crate::simulator::Simulator;
use crate::support::{Folder, repository};

/// A CSV row's cells that are not empty, by column.
type Cells = BTreeMap<String, String>;

/// A site file that logs the simulator's inverter quickly.
fn logger(simulator: &Simulator, more: &str) -> String {
    format!(
        "[site]\nname = 'Süd Haus, \"a=b\"'\ndata_dir = 'data'\ntimezone = 'Europe/Berlin'\n\
         [bus.main]\ntcp = '{}'\n\
         [device.'Dach, \"West\" é=1']\nbus = 'main'\nunit = 247\nprofile = 'wattsonic-ems'\n\
         poll = {{ fast = '100ms', normal = '1s', slow = '5s' }}\n{more}",
        simulator.address
    )
}

fn influx_table(name: &str, url: &str) -> String {
    format!("[influx.{name}]\nurl = '{url}'\ndatabase = 'energy'\n")
}

/// Copies the journal of one data folder into another.
fn copy_journal(from: &Path, to: &Path) {
    fs::create_dir_all(to.join("journal")).unwrap();
    for entry in fs::read_dir(from.join("journal")).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), to.join("journal").join(entry.file_name())).unwrap();
    }
}

/// A site with the journal that is kept from format 1: a point every ten minutes from 2026-02-01.
fn with_old_journal(site_file: &str) -> Folder {
    let folder = Folder::with_site(site_file);
    copy_journal(&repository().join("tests/fixtures/journal/format-1"), &folder.path("data"));
    folder
}

fn parse_csv(text: &str) -> Vec<Cells> {
    let mut reader = csv::Reader::from_reader(text.as_bytes());
    let mut rows: Vec<Cells> = reader.deserialize().map(Result::unwrap).collect();
    rows.iter_mut().for_each(|row| row.retain(|_, cell| !cell.is_empty()));
    rows
}

/// Nothing while there is no journal to read.
fn exported(folder: &Folder, options: &[&str]) -> Vec<Cells> {
    parse_csv(&folder.run(&[&["export"], options].concat()).stdout)
}

fn now() -> String {
    chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Millis, true)
}
