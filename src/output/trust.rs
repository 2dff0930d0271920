//! The HTTP client's common settings, and whom it trusts over HTTPS.

use reqwest::{Certificate, ClientBuilder, redirect};

/// This TLS library accepts intermediates of emSign's whose keys are public (RUSTSEC-2026-0382).
const DISTRUSTED: &[u8] = b"emSign";

/// Trusts nobody yet: the library's own list of authorities is years old.
pub fn client() -> ClientBuilder {
    ClientBuilder::new()
        .user_agent(concat!("wattloop/", env!("CARGO_PKG_VERSION")))
        .http1_only()
        .redirect(redirect::Policy::none())
        .tls_built_in_root_certs(false)
}

/// Adds the system's authorities, if `url` needs any.
pub fn with_system_roots(builder: ClientBuilder, url: &str) -> ClientBuilder {
    if !url.starts_with("https:") {
        return builder;
    }
    let roots = rustls_native_certs::load_native_certs().certs;
    let sound =
        roots.iter().filter(|der| !der.windows(DISTRUSTED.len()).any(|name| name == DISTRUSTED));
    sound
        .filter_map(|der| Certificate::from_der(der).ok())
        .fold(builder, ClientBuilder::add_root_certificate)
}
