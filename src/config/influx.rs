//! The `[influx.NAME]` tables of the site file.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use url::Url;

use super::Objection;
use super::units::Secret;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct InfluxConfig {
    pub url: String,
    pub database: Option<String>,
    pub retention_policy: Option<String>,
    pub org: Option<String>,
    pub bucket: Option<String>,
    pub token: Option<Secret>,
    pub token_file: Option<PathBuf>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    pub backfill: Option<bool>,
}

impl InfluxConfig {
    /// Makes paths relative to `folder` and checks what one key alone cannot show.
    pub fn settle(&mut self, folder: &Path) -> Result<(), Objection> {
        let files = [&mut self.token_file, &mut self.password_file, &mut self.ca_file];
        files.into_iter().flatten().for_each(|path| *path = folder.join(&*path));
        self.base_url()?;
        self.check_names()?;
        let given = [
            ("database", self.database.is_some()),
            ("retention_policy", self.retention_policy.is_some()),
            ("org", self.org.is_some()),
            ("bucket", self.bucket.is_some()),
            ("token", self.token.is_some()),
            ("token_file", self.token_file.is_some()),
            ("username", self.username.is_some()),
            ("password", self.password.is_some()),
            ("password_file", self.password_file.is_some()),
        ];
        let has = |key| given.contains(&(key, true));
        if has("database") == has("bucket") {
            let cause = "give either `database` (InfluxDB 1.x) or `bucket` (InfluxDB 2 and 3)";
            return Err(Objection::new("bucket", cause));
        }
        let needs = [
            ("retention_policy", "database"),
            ("org", "bucket"),
            ("password", "username"),
            ("password_file", "username"),
        ];
        if let Some((key, other)) = needs.into_iter().find(|(key, other)| has(key) && !has(other)) {
            return Err(Objection::new(key, format!("`{key}` is only used with `{other}`")));
        }
        let rivals = [
            ("token_file", "token"),
            ("password_file", "password"),
            ("username", "token"),
            ("username", "token_file"),
        ];
        match rivals.into_iter().find(|(key, other)| has(key) && has(other)) {
            Some((key, other)) => {
                Err(Objection::new(key, format!("give `{key}` or `{other}`, not both")))
            }
            None => Ok(()),
        }
    }

    fn check_names(&self) -> Result<(), Objection> {
        let names = [
            ("database", &self.database),
            ("retention_policy", &self.retention_policy),
            ("bucket", &self.bucket),
        ];
        let is_bad = |name: &str| name.trim().is_empty() || name.contains(char::is_control);
        match names.into_iter().find(|(_, name)| name.as_deref().is_some_and(is_bad)) {
            Some((key, _)) => {
                Err(Objection::new(key, format!("`{key}` must be one line of text, and not empty")))
            }
            None => Ok(()),
        }
    }

    /// The server's address, ending in a slash.
    pub fn base_url(&self) -> Result<Url, Objection> {
        let refuse = |cause| Err(Objection::new("url", cause));
        let url = Url::parse(&self.url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let Some(mut url) = url else {
            return refuse("write the server's address like \"http://localhost:8086\"");
        };
        if !url.username().is_empty() || url.password().is_some() {
            return refuse("a login does not belong in `url`; use `username` and `password`");
        }
        let path = url.path().trim_end_matches('/').to_owned();
        if url.query().is_some() || url.fragment().is_some() || path.ends_with("/write") {
            return refuse(
                "give only the server's address, without `/write` or anything after `?`",
            );
        }
        url.set_path(&format!("{path}/"));
        Ok(url)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn objection(text: &str) -> Option<&'static str> {
        let mut config: InfluxConfig = toml::from_str(text).unwrap();
        config.settle(Path::new("/etc")).err().map(|objection| objection.key)
    }

    #[test]
    fn an_address_that_would_write_to_the_wrong_place_is_refused() {
        let with_url = |url| objection(&format!("url = '{url}'\ndatabase = 'energy'"));
        assert_eq!(with_url("https://example.org/influx/"), None);
        for url in
            ["localhost:8086", "", "ftp://a", "http://a/write", "http://a?db=x", "http://u:p@a"]
        {
            assert_eq!(with_url(url), Some("url"), "{url}");
        }
    }

    #[test]
    fn keys_of_different_versions_do_not_mix() {
        let with = |keys| objection(&format!("url = 'http://a'\n{keys}"));
        assert_eq!(with("bucket = 'b'\ntoken_file = 't'"), None);
        assert_eq!(with(""), Some("bucket"));
        assert_eq!(with("bucket = 'b'\ndatabase = 'd'"), Some("bucket"));
        assert_eq!(with("database = 'd'\norg = 'o'"), Some("org"));
        assert_eq!(with("database = 'd'\npassword = 'p'"), Some("password"));
        assert_eq!(with("database = ' '"), Some("database"));
        assert_eq!(with("bucket = 'b'\ntoken = 't'\ntoken_file = 'f'"), Some("token_file"));
    }
}
