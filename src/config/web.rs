//! The `web` tables of the site file.

use std::path::Path;

use serde::Deserialize;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WebConfig {}

impl WebConfig {
    /// Makes paths relative to `folder` and checks what one key alone cannot show.
    pub fn settle(&mut self, _folder: &Path) -> Result<(), super::Objection> {
        Ok(())
    }
}
