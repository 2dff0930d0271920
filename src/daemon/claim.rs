//! One process at a time runs a site, and one at a time controls a device.

use std::fs::{self, File, TryLockError};
use std::os::unix::net::UnixDatagram;

use anyhow::bail;

use crate::config::Config;

/// Held until dropped, or until the process ends in any way.
pub struct Claim {
    _folder: Option<File>,
    _devices: Vec<UnixDatagram>,
}

impl Claim {
    pub fn take(config: &Config, will_write: bool) -> anyhow::Result<Self> {
        // The folder itself is locked, which takes no room on a full disk.
        let folder =
            fs::create_dir_all(&config.data_dir).and_then(|()| File::open(&config.data_dir));
        let name = config.data_dir.display();
        match folder.as_ref().map(File::try_lock) {
            Ok(Err(TryLockError::WouldBlock)) => {
                bail!("another wattloop is running this site: {name} is locked")
            }
            Ok(_) => {}
            Err(error) => tracing::warn!("cannot use the data folder {name}: {error}"),
        }
        let mut devices = Vec::new();
        for id in config.wiring.controlled().filter(|_| will_write) {
            devices.extend(device(config, id)?);
        }
        Ok(Self { _folder: folder.ok(), _devices: devices })
    }
}

/// Catches two site files for one inverter, by a name in the abstract socket namespace.
#[cfg(target_os = "linux")]
fn device(config: &Config, id: usize) -> anyhow::Result<Option<UnixDatagram>> {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::SocketAddr;

    use sha2::{Digest, Sha256};

    let device = &config.devices[id];
    let endpoint = config.buses[device.bus].endpoint.to_string();
    let place =
        fs::canonicalize(&endpoint).map_or(endpoint.clone(), |path| path.display().to_string());
    let name = [b"wattloop", &Sha256::digest(place)[..], &[device.unit]].concat();
    match UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?) {
        Err(error) if error.kind() == std::io::ErrorKind::AddrInUse => {
            bail!("another wattloop is controlling unit {} on {endpoint}", device.unit)
        }
        bound => Ok(bound.ok()),
    }
}

#[cfg(not(target_os = "linux"))]
fn device(_: &Config, _: usize) -> anyhow::Result<Option<UnixDatagram>> {
    Ok(None)
}
