//! Which record of the ledger belongs to which device of the site file.
//!
//! A record follows its device through a new name or a new address. None that still holds an
//! owner's settings is ever overwritten by another device's.

use super::ledger::{Access, INVERTER, Ledger, Record};
use crate::config::{Config, DeviceId};

pub fn place(config: &Config, device: DeviceId) -> String {
    let device = &config.devices[device];
    format!("unit {} on {}", device.unit, config.buses[device.bus].endpoint)
}

pub fn access(config: &Config, device: DeviceId) -> Option<Access> {
    Some(Access {
        place: place(config, device),
        profile: config.devices[device].profile.name.clone(),
        site_file: config.excerpt(device)?,
    })
}

/// By device, the key of its record. The better match wins: by name and place, by name, by place,
/// and last, for the first release's records, by being the inverter.
pub fn keys(config: &Config, ledger: &Ledger) -> Vec<Option<String>> {
    let mut keys = vec![None; config.devices.len()];
    let mut matches = Vec::new();
    for (id, device) in config.devices.iter().enumerate() {
        for (key, record) in ledger {
            let has_name = record.device == device.name;
            let has_place =
                record.access.as_ref().is_some_and(|own| own.place == place(config, id));
            let was_inverter =
                record.access.is_none() && key == INVERTER && config.wiring.inverter == Some(id);
            if has_name || has_place || was_inverter {
                matches.push(((!has_name, !has_place), id, key));
            }
        }
    }
    matches.sort();
    for (_, id, key) in matches {
        if keys[id].is_none() && !keys.contains(&Some(key.clone())) {
            keys[id] = Some(key.clone());
        }
    }
    keys
}

/// A key that no record has.
pub fn new_key(ledger: &Ledger, name: &str) -> String {
    let mut key = name.to_owned();
    while ledger.contains_key(&key) {
        key.push('+');
    }
    key
}

/// The serial numbers that have passed the checks of this device's profile.
pub fn vouched(config: &Config, ledger: &Ledger, device: DeviceId) -> Vec<String> {
    let profile = &config.devices[device].profile;
    let has_profile = |record: &&Record| match (&record.access, &record.owner) {
        (Some(access), _) => access.profile == profile.name,
        // The first release did not name the profile, but its signals give it away.
        (None, Some(owner)) => {
            let signals = profile.command_signals().into_iter().map(|id| &profile.signals[id]);
            let readable = signals.filter(|signal| signal.readable());
            readable.clone().count() == owner.len()
                && readable.into_iter().all(|signal| owner.contains_key(&*signal.name))
        }
        (None, None) => false,
    };
    ledger.values().filter(has_profile).filter_map(|record| record.serial.clone()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn site(devices: &[(&str, u8)]) -> Config {
        let table = |(name, unit): &(&str, u8)| {
            format!(
                "device.{name} = {{ bus = 'main', unit = {unit}, profile = 'wattsonic-ems' }}\n"
            )
        };
        let tables: String = devices.iter().map(table).collect();
        Config::from_text(&format!("bus.main.tcp = '127.0.0.1:502'\n{tables}"))
    }

    fn ledger_of(config: &Config) -> Ledger {
        let record = |id: DeviceId| Record {
            device: config.devices[id].name.clone(),
            serial: Some(format!("S{id}")),
            access: access(config, id),
            ..Record::default()
        };
        (0..config.devices.len()).map(|id| (format!("key{id}"), record(id))).collect()
    }

    #[test]
    fn a_record_follows_a_new_name_or_a_new_address_and_goes_to_no_stranger() {
        let ledger = ledger_of(&site(&[("a", 1), ("b", 2)]));
        let found = keys(&site(&[("new", 3), ("renamed", 2), ("a", 9)]), &ledger);
        assert_eq!(found, [None, Some("key1".to_owned()), Some("key0".to_owned())]);
    }

    #[test]
    fn a_serial_number_is_vouched_for_only_with_the_profile_that_it_passed() {
        let config = site(&[("a", 1)]);
        let other = Config::from_text(&config.source.text.replace("wattsonic-ems", "wattsonic-v1"));
        assert_eq!(vouched(&config, &ledger_of(&config), 0), ["S0"]);
        assert_eq!(vouched(&other, &ledger_of(&config), 0), [""; 0]);
    }
}
