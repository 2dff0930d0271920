//! How to reach the broker, and what to tell the owner when that fails.

use std::path::Path;

use rumqttc::tokio_rustls::rustls::RootCertStore;
use rumqttc::tokio_rustls::rustls::pki_types::CertificateDer;
use rumqttc::tokio_rustls::rustls::pki_types::pem::PemObject;
use rumqttc::{
    Broker, ConnectReturnCode, ConnectionError, LastWill, MqttOptions, QoS, StateError, Transport,
    mqttbytes,
};
use url::Host;

use super::topics::Topics;
use crate::common::printable;
use crate::common::source::{Mistake, read_text};
use crate::config::mqtt::MqttConfig;
use crate::config::units::Secret;

pub const KEEP_ALIVE_S: u16 = 15;
/// Well over the largest command, so that one a little too large gets an answer.
const MAX_PACKET_BYTES: usize = 1 << 20;

pub fn options(settings: &MqttConfig, topics: &Topics) -> Result<MqttOptions, Mistake> {
    let host = match &settings.url.host {
        Host::Ipv6(address) => address.to_string(),
        host => host.to_string(),
    };
    // With a lasting id, the broker ends our old connection, and sends its will, before the new.
    let mut options = MqttOptions::new(&topics.id, Broker::tcp(host, settings.url.port));
    options
        .set_clean_session(true)
        .set_keep_alive(KEEP_ALIVE_S)
        .set_max_packet_size(MAX_PACKET_BYTES, MAX_PACKET_BYTES)
        .set_last_will(LastWill::new(topics.own("status"), "offline", QoS::AtLeastOnce, true));
    let password =
        Secret::reveal("password", settings.password.as_ref(), settings.password_file.as_deref())?;
    match (&settings.username, password) {
        (Some(username), Some(password)) => options.set_credentials(username, password),
        (Some(username), None) => options.set_username(username),
        (None, _) => options.clear_auth(),
    };
    if settings.url.tls {
        options.set_transport(tls(settings.ca_file.as_deref())?);
    }
    Ok(options)
}

fn tls(ca_file: Option<&Path>) -> Result<Transport, Mistake> {
    let Some(path) = ca_file else {
        return Transport::try_tls_with_default_config().map_err(|error| {
            Mistake(format!("cannot load the system's certificates: {error}; set `ca_file`"))
        });
    };
    let pem = read_text(path, 1 << 20)?;
    // The library reads it only when it connects, too late to tell the owner at the start.
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
    if roots.is_empty() {
        return Err(Mistake(format!("`ca_file` {} has no PEM certificate", path.display())));
    }
    Ok(Transport::tls(pem.into_bytes(), None, None))
}

/// Why a connection ended, or never began.
pub enum Failure {
    Unreachable(ConnectionError),
    Lost(ConnectionError),
    Silent,
}

impl Failure {
    pub fn is_oversized_message(&self) -> bool {
        matches!(
            self,
            Self::Lost(ConnectionError::MqttState(StateError::Deserialization(
                mqttbytes::Error::PayloadSizeLimitExceeded(_)
            )))
        )
    }

    pub fn explain(&self, settings: &MqttConfig) -> String {
        let broker = format!("{}:{}", settings.url.host, settings.url.port);
        match self {
            Self::Unreachable(error) => {
                format!("cannot connect to {broker}: {}; {}", cause(error), advice(error))
            }
            Self::Lost(_) if self.is_oversized_message() => {
                format!("{broker} sent a message of over 1 MB; if it is retained, delete it there")
            }
            Self::Lost(error) => format!(
                "lost {broker}: {}; if this recurs, see whether another site has the same name",
                cause(error)
            ),
            Self::Silent => format!("lost {broker}: it no longer answers"),
        }
    }
}

fn cause(error: &ConnectionError) -> String {
    let first: &dyn std::error::Error = error;
    let root = std::iter::successors(Some(first), |error| error.source()).last();
    printable(&root.unwrap_or(first).to_string(), 300)
}

fn advice(error: &ConnectionError) -> &'static str {
    use ConnectReturnCode::{BadUserNamePassword, NotAuthorized};
    match error {
        ConnectionError::ConnectionRefused(BadUserNamePassword | NotAuthorized) => {
            "check `username` and `password`"
        }
        _ if error.to_string().contains("certificate") => {
            "the certificate must name the host in `url`; for a private authority, set `ca_file`"
        }
        _ => "check that the broker runs, and whether this port speaks mqtt:// or mqtts://",
    }
}
