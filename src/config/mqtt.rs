//! The `[mqtt]` table of the site file.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use url::{Host, Url};

use super::Objection;
use super::units::{Secret, Span};

const MAX_PREFIX_BYTES: usize = 100;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MqttConfig {
    pub url: Broker,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    #[serde(default = "usual_prefix")]
    pub prefix: String,
    #[serde(default = "usual_interval")]
    pub interval: Span,
    #[serde(default)]
    pub devices: bool,
    #[serde(default = "enabled")]
    pub discovery: bool,
    #[serde(default = "usual_discovery_prefix")]
    pub discovery_prefix: String,
    #[serde(default)]
    pub overrides: bool,
    #[serde(default)]
    pub outside_values: bool,
}

fn usual_prefix() -> String {
    "wattloop".to_owned()
}

fn usual_interval() -> Span {
    Span(Duration::from_secs(5))
}

fn enabled() -> bool {
    true
}

fn usual_discovery_prefix() -> String {
    "homeassistant".to_owned()
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Broker {
    pub host: Host,
    pub port: u16,
    pub tls: bool,
}

impl TryFrom<String> for Broker {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        const FORM: &str =
            "write the broker's address like \"mqtt://host:1883\", or \"mqtts://host\" for TLS";
        let url = Url::parse(&text).map_err(|_| FORM)?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err("a login does not belong in `url`; use `username` and `password`");
        }
        let (tls, usual_port) = match url.scheme() {
            "mqtt" => (false, 1883),
            "mqtts" => (true, 8883),
            _ => return Err(FORM),
        };
        let has_more = url.path().len() > 1 || url.query().is_some() || url.fragment().is_some();
        let host = url.host_str().and_then(|host| Host::parse(host).ok()).ok_or(FORM)?;
        match url.port().unwrap_or(usual_port) {
            port if port > 0 && !has_more => Ok(Self { host, port, tls }),
            _ => Err(FORM),
        }
    }
}

impl MqttConfig {
    /// Makes paths relative to `folder` and checks what one key alone cannot show.
    pub fn settle(&mut self, folder: &Path) -> Result<(), Objection> {
        for path in self.password_file.iter_mut().chain(&mut self.ca_file) {
            *path = folder.join(&*path);
        }
        let refuse_if =
            |wrong, key, cause| if wrong { Err(Objection::new(key, cause)) } else { Ok(()) };
        let has_password = self.password.is_some() || self.password_file.is_some();
        let is_bad_name = |name: &String| name.is_empty() || name.contains(char::is_control);
        let intervals = Duration::from_secs(1)..=Duration::from_mins(10);
        refuse_if(
            self.password.is_some() && self.password_file.is_some(),
            "password_file",
            "give `password` or `password_file`, not both",
        )?;
        refuse_if(
            self.username.as_ref().map_or(has_password, is_bad_name),
            "username",
            "a login needs a `username` of one line",
        )?;
        refuse_if(
            self.ca_file.is_some() && !self.url.tls,
            "ca_file",
            "`ca_file` is only used with TLS; start `url` with mqtts://",
        )?;
        refuse_if(
            !intervals.contains(&self.interval.0),
            "interval",
            "the interval must be from 1s to 10m",
        )?;
        check_prefix("prefix", &self.prefix)?;
        check_prefix("discovery_prefix", &self.discovery_prefix)
    }
}

fn check_prefix(key: &'static str, prefix: &str) -> Result<(), Objection> {
    let is_plain = |c: char| c.is_alphanumeric() || "_-.".contains(c);
    let is_level = |level: &str| !level.is_empty() && level.chars().all(is_plain);
    if prefix.len() <= MAX_PREFIX_BYTES && prefix.split('/').all(is_level) {
        return Ok(());
    }
    let form = "letters, digits, `_`, `-` and `.`, with `/` only between levels";
    Err(Objection::new(key, format!("a prefix is at most {MAX_PREFIX_BYTES} {form}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scheme_chooses_tls_and_the_usual_port() {
        let parse = |url: &str| {
            Broker::try_from(url.to_owned()).map(|b| (b.host.to_string(), b.port, b.tls))
        };
        assert_eq!(parse("mqtt://pi.local/"), Ok(("pi.local".into(), 1883, false)));
        assert_eq!(parse("MQTTS://Pi"), Ok(("pi".into(), 8883, true)));
        assert_eq!(parse("mqtts://[::1]:1883"), Ok(("[::1]".into(), 1883, true)));
        for url in
            ["", "pi:1883", "ws://pi", "mqtt://", "mqtt://pi:0", "mqtt://pi/a", "mqtt://u@pi"]
        {
            assert!(parse(url).is_err(), "{url}");
        }
    }

    #[test]
    fn keys_that_cannot_work_are_named() {
        for (keys, blamed) in [
            ("prefix = 'home/energy'\nusername = 'u'\npassword_file = 'f'", None),
            ("password = 'p'", Some("username")),
            ("username = 'u'\npassword = 'p'\npassword_file = 'f'", Some("password_file")),
            ("ca_file = 'ca.pem'", Some("ca_file")),
            ("interval = '0s'", Some("interval")),
            ("prefix = 'a/#'", Some("prefix")),
            ("prefix = '$SYS'", Some("prefix")),
            ("discovery_prefix = 'ha/'", Some("discovery_prefix")),
        ] {
            let mut config: MqttConfig =
                toml::from_str(&format!("url = 'mqtt://pi'\n{keys}")).unwrap();
            assert_eq!(config.settle(Path::new("")).err().map(|o| o.key), blamed, "{keys}");
        }
    }
}
