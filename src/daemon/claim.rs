//! One process at a time runs a site, and one at a time controls a device.
//!
//! A device is claimed by its address at the start, and by its serial number when it is taken
//! over. Both are names in the abstract socket namespace, which end with their process.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use anyhow::bail;
use sha2::{Digest, Sha256};

use crate::config::{Config, DeviceId};
use crate::control::{Lock, SerialLock};

/// How many processes can hold one serial number and still see each other.
const SEATS: u8 = 32;

/// Held until dropped, or until the process ends in any way.
pub struct Claim {
    _folder: Option<File>,
    devices: Vec<UnixDatagram>,
}

impl Claim {
    pub fn folder(data_dir: &Path) -> anyhow::Result<Self> {
        // The folder itself is locked, which takes no room on a full disk.
        let folder = fs::create_dir_all(data_dir).and_then(|()| File::open(data_dir));
        let name = data_dir.display();
        match folder.as_ref().map(File::try_lock) {
            Ok(Err(TryLockError::WouldBlock)) => {
                bail!("another wattloop is running this site: {name} is locked")
            }
            Ok(_) => {}
            Err(error) => tracing::warn!("cannot use the data folder {name}: {error}"),
        }
        Ok(Self { _folder: folder.ok(), devices: Vec::new() })
    }

    /// Catches two site files that reach one inverter by the same address.
    pub fn add_device(&mut self, config: &Config, id: DeviceId) -> anyhow::Result<()> {
        let device = &config.devices[id];
        let endpoint = config.buses[device.bus].endpoint.to_string();
        let place =
            fs::canonicalize(&endpoint).map_or(endpoint.clone(), |path| path.display().to_string());
        match bind(&[b"wattloop", &Sha256::digest(place)[..], &[device.unit]].concat()) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                bail!("another wattloop is controlling unit {} on {endpoint}", device.unit)
            }
            bound => self.devices.extend(bound.ok()),
        }
        Ok(())
    }

    pub fn drop_devices(&mut self) {
        self.devices.clear();
    }
}

/// Catches two that reach it by different addresses. Each holder has a seat, and one has the turn.
#[derive(Default)]
struct Seats {
    seat: Option<UnixDatagram>,
    turn: Option<UnixDatagram>,
}

pub fn serial_lock() -> Box<dyn SerialLock> {
    Box::new(Seats::default())
}

impl SerialLock for Seats {
    fn take(&mut self, serial: &str) -> Lock {
        let digest = Sha256::digest(serial);
        let name = |seat: u8| [b"wattloop-serial", &digest[..], &[seat]].concat();
        self.turn = None;
        match bind(&name(SEATS)) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Lock::Busy,
            bound => self.turn = bound.ok(),
        }
        // Only the one with the turn takes seats, so any that is in use is another's.
        self.seat = None;
        let mut has_rival = false;
        for seat in 0..SEATS {
            match bind(&name(seat)) {
                Ok(socket) if self.seat.is_none() => self.seat = Some(socket),
                Ok(_) => {}
                Err(error) => has_rival |= error.kind() == io::ErrorKind::AddrInUse,
            }
        }
        Lock::Taken { has_rival }
    }

    fn end_turn(&mut self) {
        self.turn = None;
    }

    fn leave(&mut self) {
        self.seat = None;
    }
}

#[cfg(target_os = "linux")]
fn bind(name: &[u8]) -> io::Result<UnixDatagram> {
    use std::os::linux::net::SocketAddrExt;
    UnixDatagram::bind_addr(&std::os::unix::net::SocketAddr::from_abstract_name(name)?)
}

#[cfg(not(target_os = "linux"))]
fn bind(_: &[u8]) -> io::Result<UnixDatagram> {
    Err(io::ErrorKind::Unsupported.into())
}
