//! PV forecasts from Open-Meteo and Forecast.Solar, summed over the site's planes.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use chrono::DateTime;
use serde::{Deserialize, Serialize};

use super::feed::{Service, get_json};
use super::learn::SLOT_S;
use super::slots::{Timed, between, is_ordered};
use super::{HORIZON_S, HOUR_S};
use crate::common::source::Mistake;
use crate::config::outlook::{ForecastConfig, Plane, PvSource};
use crate::config::units::Secret;

/// What is left of the panels' rating after heat, dirt, cables and the inverter.
const PERFORMANCE_RATIO: f64 = 0.85;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PvSlot {
    pub start: i64,
    pub end: i64,
    pub pv_w: f64,
}

impl Timed for PvSlot {
    fn span(&self) -> (i64, i64) {
        (self.start, self.end)
    }

    fn during(&self, start: i64, end: i64) -> Self {
        Self { start, end, ..*self }
    }
}

/// The mean over a span, if at least half of it is known. The rest is before dawn or after dusk.
pub fn mean_w(slots: &[PvSlot], start: i64, end: i64) -> Option<f64> {
    let shares = between(slots, start, end).iter().map(|slot| {
        ((slot.end.min(end) - slot.start.max(start)) as f64 / (end - start) as f64, slot.pv_w)
    });
    let (known, sum_w) =
        shares.fold((0.0, 0.0), |(known, sum), (share, w)| (known + share, sum + share * w));
    (known >= 0.5).then_some(sum_w)
}

pub struct Weather {
    config: ForecastConfig,
    api_key: Option<String>,
}

impl Weather {
    /// `None` where PV is learnt from the history alone.
    pub fn new(config: &ForecastConfig) -> Result<Option<Self>, Mistake> {
        let api_key =
            Secret::reveal("api_key", config.api_key.as_ref(), config.api_key_file.as_deref())?;
        let api_key =
            api_key.map(|key| url::form_urlencoded::byte_serialize(key.as_bytes()).collect());
        Ok((config.pv != PvSource::History).then(|| Self { config: config.clone(), api_key }))
    }

    async fn plane(&self, plane: &Plane) -> Result<Vec<PvSlot>> {
        let config = &self.config;
        let base = |usual| config.url.as_ref().map_or(usual, |url| url.0.as_str());
        let latitude = config.latitude.map_or(0.0, |degrees| degrees.0);
        let longitude = config.longitude.map_or(0.0, |degrees| degrees.0);
        // Both services count from the south, with east negative.
        let (tilt, azimuth) = (plane.tilt_deg.0.round(), plane.azimuth_deg.0.round() - 180.0);
        let (peak_kw, key) = (plane.peak_kw.0, self.api_key.as_ref());
        if config.pv == PvSource::OpenMeteo {
            let base = base(
                key.map_or("https://api.open-meteo.com", |_| "https://customer-api.open-meteo.com"),
            );
            let key = key.map(|key| format!("&apikey={key}")).unwrap_or_default();
            let url = format!(
                "{base}/v1/forecast?latitude={latitude}&longitude={longitude}&tilt={tilt}&azimuth={azimuth}\
                 &hourly=global_tilted_irradiance&timeformat=unixtime&forecast_days=4{key}"
            );
            get_json::<OpenMeteo>(&url).await?.slots(peak_kw)
        } else {
            let base = base("https://api.forecast.solar");
            let key = key.map(|key| format!("/{key}")).unwrap_or_default();
            let url = format!(
                "{base}{key}/estimate/{latitude}/{longitude}/{tilt}/{azimuth}/{peak_kw}?time=utc"
            );
            get_json::<ForecastSolar>(&url).await?.slots()
        }
    }
}

impl Service for Weather {
    type Slot = PvSlot;
    const KIND: &str = "pv";

    fn name(&self) -> &'static str {
        if self.config.pv == PvSource::OpenMeteo { "Open-Meteo" } else { "Forecast.Solar" }
    }

    fn identity(&self) -> String {
        let ForecastConfig { latitude, longitude, planes, .. } = &self.config;
        format!("{} {latitude:?} {longitude:?} {planes:?}", self.name())
    }

    fn rest_s(&self, _: &[PvSlot], _: i64) -> i64 {
        HOUR_S
    }

    async fn fetch(&self, _: &[PvSlot], now_s: i64) -> Result<Vec<PvSlot>> {
        let mut planes = Vec::new();
        for plane in &self.config.planes {
            let slots = self.plane(plane).await?;
            ensure!(is_ordered(&slots), "the times in its answer are out of order");
            let is_possible = |slot: &PvSlot| slot.pv_w <= 2000.0 * plane.peak_kw.0;
            ensure!(slots.iter().all(is_possible), "it expects over twice the panels' rating");
            planes.push(slots);
        }
        let sum = |slot: i64| {
            let (start, end) = (slot * SLOT_S, (slot + 1) * SLOT_S);
            let pv_w = planes.iter().map(|plane| mean_w(plane, start, end)).sum::<Option<f64>>()?;
            Some(PvSlot { start, end, pv_w })
        };
        Ok((now_s / SLOT_S..(now_s + HORIZON_S + HOUR_S) / SLOT_S).filter_map(sum).collect())
    }
}

#[derive(Deserialize)]
struct OpenMeteo {
    hourly: Hourly,
}

#[derive(Deserialize)]
struct Hourly {
    time: Vec<u32>,
    /// The mean in W/m² over the hour before `time`. It can be slightly negative.
    global_tilted_irradiance: Vec<Option<f64>>,
}

impl OpenMeteo {
    fn slots(self, peak_kw: f64) -> Result<Vec<PvSlot>> {
        let Hourly { time, global_tilted_irradiance: irradiance } = self.hourly;
        ensure!(time.len() == irradiance.len(), "its times and values differ in number");
        let slot = |(end, w_per_m2): (u32, Option<f64>)| {
            let pv_w = w_per_m2?.max(0.0) * peak_kw * PERFORMANCE_RATIO;
            Some(PvSlot { start: i64::from(end) - HOUR_S, end: end.into(), pv_w })
        };
        Ok(time.into_iter().zip(irradiance).filter_map(slot).collect())
    }
}

#[derive(Deserialize)]
struct ForecastSolar {
    result: Estimate,
}

#[derive(Deserialize)]
struct Estimate {
    /// The energy since the time before, from sunrise to sunset.
    watt_hours_period: BTreeMap<String, f64>,
}

impl ForecastSolar {
    fn slots(self) -> Result<Vec<PvSlot>> {
        let mut periods = BTreeMap::new();
        for (time, energy_wh) in self.result.watt_hours_period {
            let time = DateTime::parse_from_rfc3339(&time).context("its times have no offset")?;
            periods.insert(time.timestamp(), energy_wh.max(0.0));
        }
        let slot = |(&start, (&end, energy_wh)): (&i64, (&i64, &f64))| PvSlot {
            start,
            end,
            pv_w: energy_wh * HOUR_S as f64 / (end - start) as f64,
        };
        Ok(periods.keys().zip(periods.iter().skip(1)).map(slot).collect())
    }
}
