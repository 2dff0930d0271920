//! The `outlook` tables of the site file.

use std::path::Path;

use serde::Deserialize;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PricesConfig {}

impl PricesConfig {
    /// Makes paths relative to `folder` and checks what one key alone cannot show.
    pub fn settle(&mut self, _folder: &Path) -> Result<(), super::Objection> {
        Ok(())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ForecastConfig {}

impl ForecastConfig {
    /// Makes paths relative to `folder` and checks what one key alone cannot show.
    pub fn settle(&mut self, _folder: &Path) -> Result<(), super::Objection> {
        Ok(())
    }
}
