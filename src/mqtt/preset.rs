//! The power and duration of the next override that is started with one word. They are kept on
//! disk: after a restart, an automation that says `charge` must not get the full power.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::common::durable;

const VERSION: u32 = 1;
const USUAL_DURATION_S: f64 = 3600.0;
const MAX_JSON_BYTES: usize = 4096;

pub struct Preset {
    path: PathBuf,
    values: Values,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Values {
    power_w: Option<f64>,
    duration_s: Option<f64>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    values: Values,
}

impl Values {
    fn checked(self) -> Result<Self, String> {
        if self.power_w.is_some_and(|power_w| !(0.0..=1e7).contains(&power_w)) {
            return Err("`power_w` must be from 0 to 10000000".to_owned());
        }
        if self.duration_s.is_some_and(|duration_s| !(1.0..=86_400.0).contains(&duration_s)) {
            return Err("`duration_s` must be from 1 to 86400".to_owned());
        }
        Ok(self)
    }
}

impl Preset {
    pub fn load(data_dir: &Path) -> Self {
        let path = data_dir.join("mqtt-preset.json");
        let values = fs::read(&path).map_or(Values::default(), |json| {
            let stored = serde_json::from_slice(&json).ok();
            let stored = stored.filter(|stored: &Stored| stored.version == VERSION);
            stored.and_then(|stored| stored.values.checked().ok()).unwrap_or_else(|| {
                tracing::warn!("mqtt: {} is damaged; set the power again", path.display());
                Values { power_w: Some(0.0), duration_s: None }
            })
        });
        Self { path, values }
    }

    /// `None` is the battery's limit.
    pub fn power_w(&self) -> Option<f64> {
        self.values.power_w
    }

    pub fn duration(&self) -> Duration {
        Duration::from_secs_f64(self.values.duration_s.unwrap_or(USUAL_DURATION_S))
    }

    /// Takes `{"power_w": 2000, "duration_s": 600}`, or either key alone.
    pub fn update(&mut self, json: &[u8]) -> Result<(), String> {
        if json.len() > MAX_JSON_BYTES || !json.trim_ascii_start().starts_with(b"{") {
            return Err("expected a short JSON object with `power_w` or `duration_s`".to_owned());
        }
        let given: Values = serde_json::from_slice(json).map_err(|error| error.to_string())?;
        let values = Values {
            power_w: given.power_w.or(self.values.power_w),
            duration_s: given.duration_s.or(self.values.duration_s),
        };
        if std::mem::replace(&mut self.values, values.checked()?) == values {
            return Ok(());
        }
        let stored = serde_json::json!(Stored { version: VERSION, values }).to_string();
        durable::replace(&self.path, stored.as_bytes())
            .map_err(|error| format!("taken, but only until a restart: cannot save it: {error}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_preset_outlasts_a_restart_and_bad_updates() {
        let folder = tempfile::tempdir().unwrap();
        let mut preset = Preset::load(folder.path());
        assert_eq!((preset.power_w(), preset.duration().as_secs()), (None, 3600));
        preset.update(br#"{"power_w": 700}"#).unwrap();
        preset.update(br#"{"duration_s": 90}"#).unwrap();
        for wrong in [r#"{"power_w": -1}"#, r#"{"duration_s": 1e99}"#, r#"{"w": 1}"#, "[1, 2]"] {
            preset.update(wrong.as_bytes()).unwrap_err();
        }
        for preset in [preset, Preset::load(folder.path())] {
            assert_eq!((preset.power_w(), preset.duration().as_secs()), (Some(700.0), 90));
        }
    }

    #[test]
    fn a_damaged_preset_is_no_power_and_not_full_power() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("mqtt-preset.json"), "{").unwrap();
        assert_eq!(Preset::load(folder.path()).power_w(), Some(0.0));
    }
}
