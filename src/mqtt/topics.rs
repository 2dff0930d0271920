//! Topic names and ids. Users' automations and Home Assistant's history hang on them, so they never
//! change between versions.

use sha2::{Digest, Sha256};

use crate::config::mqtt::MqttConfig;

pub struct Topics {
    /// Names the site to the broker and to Home Assistant.
    pub id: String,
    /// Where Home Assistant says that it has started.
    pub birth: String,
    base: String,
    discovery_prefix: String,
}

impl Topics {
    pub fn new(settings: &MqttConfig, site: &str) -> Self {
        let site = slug(site);
        Self {
            id: format!("wattloop-{site}"),
            birth: format!("{}/status", settings.discovery_prefix),
            base: format!("{}/{site}", settings.prefix),
            discovery_prefix: settings.discovery_prefix.clone(),
        }
    }

    pub fn own(&self, leaf: &str) -> String {
        format!("{}/{leaf}", self.base)
    }

    pub fn device(&self, name: &str) -> String {
        self.own(&format!("device/{}", slug(name)))
    }

    /// What follows `set/` in a command's topic.
    pub fn command<'a>(&self, topic: &'a str) -> Option<&'a str> {
        topic.strip_prefix(&self.base)?.strip_prefix("/set/")
    }

    pub fn discovery(&self, component: &str, object: &str) -> String {
        format!("{}/{component}/{}/{object}/config", self.discovery_prefix, self.id)
    }
}

/// A name in the characters that Home Assistant allows in a topic level. One that had to change
/// gets a digest, which keeps `a/b` apart from `a+b`.
pub fn slug(name: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
    if name.chars().all(is_plain) {
        return name.to_owned();
    }
    let readable: String = name.chars().map(|c| if is_plain(c) { c } else { '_' }).collect();
    let digest = Sha256::digest(name);
    let digits = u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]]);
    format!("{readable}-{digits:08x}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn awkward_names_become_safe_distinct_and_lasting_levels() {
        // The digits are the start of `printf %s NAME | sha256sum`.
        for (name, level) in [
            ("Roof_2-east", "Roof_2-east"),
            ("a/b", "a_b-c14cddc0"),
            ("a+b", "a_b-300273da"),
            ("a#b", "a_b-8187fc8f"),
            ("a b", "a_b-c8687a08"),
            ("Süd", "S_d-be833bb8"),
        ] {
            assert_eq!(slug(name), level);
        }
    }
}
