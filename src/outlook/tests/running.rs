//! The daemon's handle, with a real journal and the real clock.

use std::time::{Duration, Instant};

use super::*;
use crate::common::clock::Stamp;
use crate::common::point::{Point, Series, Value};
use crate::config::Config;
use crate::journal::{Journal, Reader};

struct Site {
    outlooks: Outlooks,
    journal: Journal,
    folder: tempfile::TempDir,
    now_s: i64,
}

impl Site {
    fn start(text: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config = Config {
            data_dir: folder.path().into(),
            ..Config::from_text(&format!("[journal]\nclock_wait = '0s'\n{text}"))
        };
        let journal = Journal::open(folder.path(), &config.journal).unwrap();
        let outlooks = Outlooks::start(&config, journal.recorder()).unwrap();
        Self { outlooks, journal, folder, now_s: Stamp::now().unix_us / 1_000_000 }
    }

    #[track_caller]
    fn wait_until(&self, holds: impl Fn(&Outlook) -> bool) {
        let deadline = Instant::now() + Duration::from_secs(90);
        while !holds(&self.outlooks.current()) {
            assert!(Instant::now() < deadline, "still {:?}", self.outlooks.current());
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    #[track_caller]
    fn wait_for_price(&self, buy: f64) {
        self.wait_until(|outlook| {
            outlook.prices.first().is_some_and(|slot| (slot.buy - buy).abs() < 1e-9)
        });
    }
}

#[test]
fn the_price_in_force_is_recorded() {
    let site = Site::start("[prices]\nbuy = 0.3\nsell = 0.08");
    let reader = Reader::open(site.folder.path()).unwrap();
    let stored = || recorded::prices(&reader, site.now_s - 10..site.now_s + 100, 1).unwrap();
    site.wait_until(|_| !stored().is_empty());
    assert_eq!((stored()[0].buy, stored()[0].sell), (0.3, 0.08));
}

#[test]
fn a_pushed_price_wins_until_it_expires() {
    let site = Site::start("[prices]\nbuy = 0.3");
    let push = |valid_for| {
        site.outlooks.push_prices(vec![price(site.now_s, site.now_s + HOUR_S, 0.9)], valid_for)
    };
    push(Duration::from_secs(3600)).unwrap();
    site.wait_for_price(0.9);
    push(Duration::from_millis(50)).unwrap();
    site.wait_for_price(0.3);
}

#[test]
fn a_wrong_push_is_refused_with_its_cause() {
    let site = Site::start("");
    for (slots, cause) in [
        (vec![price(MONDAY, MONDAY + 900, f64::NAN)], "not a price"),
        (vec![price(MONDAY, MONDAY + 900, 1.0); 2], "overlap"),
        (vec![price(MONDAY * 1000, MONDAY * 1000 + 900_000, 1.0)], "Unix seconds"),
        (vec![price(MONDAY, MONDAY + 1, 1.0)], "5 minutes"),
        (vec![price(MONDAY, MONDAY + 900, 1.0); 2001], "at most 2000"),
    ] {
        let refusal = site.outlooks.push_prices(slots, Duration::from_secs(60)).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert!(Arc::ptr_eq(&site.outlooks.current(), &site.outlooks.current()));
}

#[test]
fn market_prices_arrive_with_their_fees() {
    let now_s = Stamp::now().unix_us / 1_000_000;
    let mock = Mock::serving(services::awattar(now_s - now_s % HOUR_S, 3));
    let site = Site::start(&format!(
        "[prices]\nsource = 'awattar'\nzone = 'DE'\nbuy_fee = 0.1\nurl = '{}'",
        mock.url
    ));
    site.wait_for_price(0.14209);
}

#[test]
fn the_forecast_is_learnt_from_the_journal_and_gives_way_to_a_pushed_one() {
    let site = Site::start("");
    let point = |step: i64| Point {
        series: Series::new("site", &[]),
        at: Stamp { unix_us: (site.now_s - step * 600) * 1_000_000, ..Stamp::now() },
        fields: vec![("load_w".into(), Value::Number(400.0))],
    };
    site.journal.import((1..200).rev().map(point)).unwrap();
    site.outlooks.want_forecast();
    let expects = |load_w| {
        move |outlook: &Outlook| outlook.forecast.first().is_some_and(|slot| slot.load_w == load_w)
    };
    site.wait_until(expects(400.0));
    let first = site.outlooks.current().forecast[0].clone();
    let pushed = crate::plugin::ForecastSlot { end: first.end + HOUR_S, load_w: 2500.0, ..first };
    site.outlooks.push_forecast(vec![pushed], Duration::from_secs(600)).unwrap();
    site.wait_until(expects(2500.0));
}
