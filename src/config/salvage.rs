//! Parts of a site file, for what must work whatever mistakes the rest of it has: finding the
//! daemon, and giving a device back.

use std::path::{Path, PathBuf};

use toml::{Table, Value};

use super::load::{folder_of, read_site_file};
use super::{Config, DeviceId, Endpoint};
use crate::common::source::{Mistake, Source};

/// All of a site file that is TOML at all. Nothing in it has been checked.
pub struct Salvage {
    table: Table,
    name: String,
    folder: PathBuf,
}

impl Salvage {
    pub fn of(path: &Path) -> Result<Self, Mistake> {
        let source = read_site_file(path)?;
        let table = source.text.parse().unwrap_or_else(|_| readable_part(&source.text));
        Ok(Self { table, name: source.name, folder: folder_of(path) })
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.join(self.text("site", "data_dir").unwrap_or("data"))
    }

    pub fn has_control(&self) -> bool {
        self.table.contains_key("control")
    }

    /// The name of the device that strategies command.
    pub fn inverter(&self) -> Option<&str> {
        self.text("control", "inverter")
    }

    /// A site of just this device and its bus. `None` if the file has no such device.
    pub fn device(&self, name: &str) -> Option<Result<Config, Mistake>> {
        let text = excerpt(&self.table, name)?.to_string();
        let source = Source { name: format!("{} ([device.{name}] and its bus)", self.name), text };
        Some(Config::parse(source, &self.folder))
    }

    fn text(&self, table: &str, key: &str) -> Option<&str> {
        self.table.get(table)?.get(key)?.as_str()
    }
}

impl Config {
    /// A site file of just this device and its bus, which means the same in any folder.
    pub fn excerpt(&self, device: DeviceId) -> Option<String> {
        let (device, bus) = (&self.devices[device], &self.buses[self.devices[device].bus]);
        let mut table = excerpt(&self.source.text.parse().ok()?, &device.name)?;
        if let Endpoint::Serial(path) = &bus.endpoint {
            *table["bus"].get_mut(&bus.name)?.get_mut("serial")? = path.to_str()?.into();
        }
        if let Some(file) = device.profile.files.last() {
            *table["device"].get_mut(&device.name)?.get_mut("profile")? = file.name.as_str().into();
        }
        Some(table.to_string())
    }
}

fn excerpt(site: &Table, name: &str) -> Option<Table> {
    let only = |name: &str, table: &Value| {
        Value::Table(Table::from_iter([(name.to_owned(), table.clone())]))
    };
    let device = site.get("device")?.get(name)?;
    let mut excerpt = Table::from_iter([("device".to_owned(), only(name, device))]);
    if let Some(bus) = device.get("bus").and_then(Value::as_str)
        && let Some(table) = site.get("bus").and_then(|buses| buses.get(bus))
    {
        excerpt.insert("bus".to_owned(), only(bus, table));
    }
    Some(excerpt)
}

/// Each line that can be read under its own heading.
fn readable_part(text: &str) -> Table {
    let (mut table, mut heading) = (Table::new(), "");
    for line in text.lines() {
        let alone = if line.trim_start().starts_with('[') {
            heading = line;
            line.to_owned()
        } else {
            format!("{heading}\n{line}")
        };
        merge(&mut table, alone.parse().unwrap_or_default());
    }
    table
}

/// Of two values for one key, the first stands.
fn merge(into: &mut Table, more: Table) {
    for (key, value) in more {
        match (into.get_mut(&key), value) {
            (Some(Value::Table(known)), Value::Table(more)) => merge(known, more),
            (Some(_), _) => {}
            (None, value) => drop(into.insert(key, value)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SITE: &str = "[site]\nname = 'home'\ndata_dir = 'kept'\n[bus.main]\nserial = 'port'\n\
        [device.inverter]\nbus = 'main'\nprofile = 'wattsonic-ems'\n\
        [device.meter]\nbus = 'main'\nunit = 1\nprofile = 'eastron-sdm630'\n";

    #[test]
    fn no_mistake_elsewhere_hides_the_data_folder_or_a_device() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("wattloop.toml");
        for (right, wrong) in
            [("sdm630'", "sdm63'"), ("sdm630'", "sdm630"), ("meter]", "meter"), ("'home'", "home")]
        {
            std::fs::write(&path, SITE.replace(right, wrong)).unwrap();
            let salvage = Salvage::of(&path).unwrap();
            assert!(Config::load(&path).is_err());
            assert_eq!(salvage.data_dir(), folder.path().join("kept"));
            assert_eq!(
                salvage.device("inverter").unwrap().unwrap().devices[0].unit,
                247,
                "{wrong}"
            );
        }
    }

    #[test]
    fn an_excerpt_names_the_same_port_from_any_folder() {
        let source = |text: &str| Source { name: "site".to_owned(), text: text.to_owned() };
        let whole = Config::parse(source(SITE), "/etc/wattloop".as_ref()).unwrap();
        let part = Config::parse(source(&whole.excerpt(1).unwrap()), "/other".as_ref()).unwrap();
        assert_eq!((part.devices.len(), part.devices[0].unit), (1, 1));
        assert_eq!(part.buses, whole.buses);
    }
}
