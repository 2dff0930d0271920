//! The `[web]` table of the site file.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer, de::Error};

use super::Objection;
use super::units::Secret;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct WebConfig {
    pub enabled: bool,
    #[serde(deserialize_with = "address")]
    pub listen: SocketAddr,
    /// Further names that the page is reached by.
    pub hosts: Vec<String>,
    pub token: Option<Secret>,
    pub token_file: Option<PathBuf>,
}

impl Default for WebConfig {
    fn default() -> Self {
        let listen = (Ipv4Addr::LOCALHOST, 8470).into();
        Self { enabled: true, listen, hosts: Vec::new(), token: None, token_file: None }
    }
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    let text = String::deserialize(deserializer)?;
    text.trim().replacen("localhost:", "127.0.0.1:", 1).parse().map_err(|_| {
        D::Error::custom(
            "give an IP address and a port: \"127.0.0.1:8470\" for this machine alone, \
             or \"0.0.0.0:8470\" for the network",
        )
    })
}

impl WebConfig {
    /// Makes paths relative to `folder` and checks what one key alone cannot show.
    pub fn settle(&mut self, folder: &Path) -> Result<(), Objection> {
        if let Some(path) = &mut self.token_file {
            *path = folder.join(&*path);
            if self.token.is_some() {
                return Err(Objection::new("token_file", "give `token` or `token_file`, not both"));
            }
        }
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        match self.hosts.iter().find(|name| name.is_empty() || !name.chars().all(is_plain)) {
            Some(name) => Err(Objection::new(
                "hosts",
                format!("write {name:?} as a bare name like \"solar.lan\": no scheme, port or `*`"),
            )),
            None => Ok(()),
        }
    }
}
