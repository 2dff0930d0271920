//! The `[prices]` and `[forecast]` tables.

use std::path::{Path, PathBuf};

use chrono::{NaiveTime, Timelike};
use serde::{Deserialize, Deserializer, de::Error};
use url::Url;

use super::Objection;
use super::units::{Percent, Secret, Within};

const MAX_PERIODS: usize = 100;
/// Forecast.Solar answers 12 requests an hour, and each plane takes one.
const MAX_PLANES: usize = 6;

/// Per kWh, in any one currency.
pub type Price = Within<-1_000_000, 1_000_000>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PriceSource {
    #[default]
    Fixed,
    Csv,
    Awattar,
    EnergyCharts,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct PricesConfig {
    pub source: PriceSource,
    pub buy: Option<Price>,
    pub sell: Option<Price>,
    pub buy_fee: Option<Price>,
    pub buy_tax_pct: Option<Percent>,
    pub sell_fee: Option<Price>,
    pub periods: Vec<Period>,
    pub file: Option<PathBuf>,
    pub zone: Option<String>,
    pub currency_per_eur: Option<Within<0, 1_000_000>>,
    pub url: Option<BaseUrl>,
}

/// A time of the week with prices of its own. One that ends before it starts runs over midnight.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Period {
    pub from: TimeOfDay,
    pub to: TimeOfDay,
    /// The days on which it starts.
    pub days: Option<Vec<Day>>,
    pub buy: Option<Price>,
    pub sell: Option<Price>,
    pub buy_fee: Option<Price>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Day {
    Mon,
    Tue,
    Wed,
    Thu,
    Fri,
    Sat,
    Sun,
}

/// Seconds since midnight, from "00:00" to "24:00".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeOfDay(pub i64);

impl<'de> Deserialize<'de> for TimeOfDay {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = toml::Value::deserialize(deserializer)?;
        let text = value.as_str().unwrap_or_default().trim();
        match NaiveTime::parse_from_str(text, "%H:%M") {
            Ok(time) => Ok(Self(time.num_seconds_from_midnight().into())),
            Err(_) if text == "24:00" => Ok(Self(86_400)),
            Err(_) => Err(D::Error::custom("write a time of day in quotes, like \"06:30\"")),
        }
    }
}

/// Where a service's paths start, without a final slash.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BaseUrl(pub String);

impl<'de> Deserialize<'de> for BaseUrl {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let is_base = |url: &Url| {
            ["http", "https"].contains(&url.scheme()) && url.query().or(url.fragment()).is_none()
        };
        let url = Url::parse(&String::deserialize(deserializer)?).ok().filter(is_base);
        let cause = "expected an address like \"https://example.org\", without `?` or `#`";
        let url = url.ok_or_else(|| D::Error::custom(cause))?;
        Ok(Self(url.as_str().trim_end_matches('/').to_owned()))
    }
}

fn first_objection(checks: &[(bool, &'static str, &str)]) -> Result<(), Objection> {
    let wrong = checks.iter().find(|(wrong, ..)| *wrong);
    wrong.map_or(Ok(()), |(_, key, cause)| Err(Objection::new(key, *cause)))
}

impl PricesConfig {
    pub fn is_market(&self) -> bool {
        matches!(self.source, PriceSource::Awattar | PriceSource::EnergyCharts)
    }

    /// Makes paths relative to `folder` and checks what one key alone cannot show.
    pub fn settle(&mut self, folder: &Path) -> Result<(), Objection> {
        self.file = self.file.take().map(|file| folder.join(file));
        let (fixed, csv) = (self.source == PriceSource::Fixed, self.source == PriceSource::Csv);
        let (market, zone) = (self.is_market(), self.zone.as_deref().unwrap_or_default());
        let is_code =
            zone.len() <= 20 && zone.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        let awattar = self.source == PriceSource::Awattar;
        let any_period = |wrong: fn(&Period) -> bool| self.periods.iter().any(wrong);
        let for_markets = "this key is for `source = \"awattar\"` or `\"energy-charts\"`";
        first_objection(&[
            (!csv && self.file.is_some(), "file", "`file` needs `source = \"csv\"`"),
            (!market && self.zone.is_some(), "zone", for_markets),
            (!market && self.url.is_some(), "url", for_markets),
            (!market && self.currency_per_eur.is_some(), "currency_per_eur", for_markets),
            (
                self.currency_per_eur == Some(Within(0.0)),
                "currency_per_eur",
                "the rate must be above 0",
            ),
            (
                fixed && self.buy.is_none(),
                "buy",
                "set `buy` to the price of a kWh, or name a `source`",
            ),
            (
                !fixed && self.buy.is_some(),
                "buy",
                "the source gives this price; add to it with `buy_fee`",
            ),
            (csv && self.file.is_none(), "source", "add `file = \"prices.csv\"`"),
            (
                awattar && !["DE", "AT"].contains(&zone),
                "zone",
                "aWATTar needs `zone = \"DE\"` or `\"AT\"`",
            ),
            (
                market && (zone.is_empty() || !is_code),
                "zone",
                "name the bidding zone, like `zone = \"DE-LU\"`",
            ),
            (self.periods.len() > MAX_PERIODS, "periods", "at most 100 periods"),
            (
                any_period(|p| p.from == p.to),
                "periods",
                "a period starts and ends at the same time; a whole day is \"00:00\" to \"24:00\"",
            ),
            (
                any_period(|p| p.days == Some(Vec::new())),
                "periods",
                "a period has no days; leave `days` out for all of them",
            ),
            (
                any_period(|p| p.buy.or(p.sell).or(p.buy_fee).is_none()),
                "periods",
                "each period needs `buy`, `sell` or `buy_fee`",
            ),
        ])
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PvSource {
    #[default]
    History,
    OpenMeteo,
    ForecastSolar,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct ForecastConfig {
    pub pv: PvSource,
    pub latitude: Option<Within<-90, 90>>,
    pub longitude: Option<Within<-180, 180>>,
    pub planes: Vec<Plane>,
    pub url: Option<BaseUrl>,
    pub api_key: Option<Secret>,
    pub api_key_file: Option<PathBuf>,
}

/// Panels that face one way.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Plane {
    pub peak_kw: Within<0, 10_000>,
    pub tilt_deg: Within<0, 90>,
    /// By the compass: 90 is east and 180 is south.
    pub azimuth_deg: Within<0, 360>,
}

impl ForecastConfig {
    /// Makes paths relative to `folder` and checks what one key alone cannot show.
    pub fn settle(&mut self, folder: &Path) -> Result<(), Objection> {
        self.api_key_file = self.api_key_file.take().map(|file| folder.join(file));
        if self.pv == PvSource::History {
            let cause = "these keys need `pv = \"open-meteo\"` or `\"forecast-solar\"`";
            return first_objection(&[(*self != Self::default(), "pv", cause)]);
        }
        let plane = "add `planes = [{ peak_kw = 6, tilt_deg = 30, azimuth_deg = 180 }]`";
        first_objection(&[
            (self.latitude.is_none(), "pv", "a weather forecast needs `latitude`"),
            (self.longitude.is_none(), "pv", "a weather forecast needs `longitude`"),
            (self.planes.is_empty(), "planes", plane),
            (self.planes.len() > MAX_PLANES, "planes", "at most 6 planes"),
            (self.planes.iter().any(|p| p.peak_kw.0 == 0.0), "planes", "`peak_kw` must be above 0"),
        ])
    }
}
