//! Copies of the user's own profiles, so that a mistake in one cannot stand in the way of a release.
//! Each lies in the data folder under its whole path, where its includes still find each other.

use std::fs;
use std::io;
use std::path::{Component, Path, PathBuf};

use crate::common::durable;
use crate::config::Config;

const FOLDER: &str = "control.profiles";

fn path_of(data_dir: &Path, original: &str) -> PathBuf {
    let mut within = PathBuf::new();
    for component in Path::new(original).components() {
        match component {
            Component::Normal(name) => within.push(name),
            Component::ParentDir => drop(within.pop()),
            Component::RootDir | Component::CurDir | Component::Prefix(_) => {}
        }
    }
    data_dir.join(FOLDER).join(within)
}

/// Those of the controlled devices.
pub fn save(config: &Config) -> io::Result<()> {
    for file in config.wiring.controlled().flat_map(|id| &config.devices[id].profile.files) {
        let copy = path_of(&config.data_dir, &file.name);
        if fs::read(&copy).ok().as_deref() != Some(file.text.as_bytes()) {
            fs::create_dir_all(copy.parent().unwrap_or(&config.data_dir))?;
            durable::replace(&copy, file.text.as_bytes())?;
        }
    }
    Ok(())
}

/// A site file of one device, with the copy of its profile in the place of the original.
pub fn substitute(site_file: &str, data_dir: &Path) -> Option<String> {
    let mut site: toml::Table = site_file.parse().ok()?;
    let (_, device) = site.get_mut("device")?.as_table_mut()?.iter_mut().next()?;
    let profile = device.get_mut("profile")?;
    let copy = path_of(data_dir, profile.as_str()?);
    *profile = copy.to_str().filter(|_| copy.is_file())?.into();
    Some(site.to_string())
}
