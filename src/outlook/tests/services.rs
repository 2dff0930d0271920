//! The answers have the shape of each service's published examples.

use serde_json::json;

use super::feed::{Feed, Service};
use super::market::Market;
use super::weather::{Weather, mean_w};
use super::*;

fn market(source: &str, zone: &str, mock: &Mock) -> Market {
    Market::new(
        &toml::from_str(&format!("source = '{source}'\nzone = '{zone}'\nurl = '{}/'", mock.url))
            .unwrap(),
    )
}

fn weather(source: &str, more: &str, mock: &Mock) -> Weather {
    let text =
        format!("pv = '{source}'\nlatitude = 52.5\nlongitude = 13.4\nurl = '{}'\n{more}", mock.url);
    Weather::new(&toml::from_str(&text).unwrap()).unwrap().unwrap()
}

/// Hours from `start`, at 42.09 euros a MWh.
pub(super) fn awattar(start: i64, hours: i64) -> serde_json::Value {
    let entry = |hour: i64| {
        let start_ms = (start + hour * HOUR_S) * 1000;
        json!({"start_timestamp": start_ms, "end_timestamp": start_ms + 3_600_000, "marketprice": 42.09, "unit": "Eur/MWh"})
    };
    json!({"object": "list", "data": (0..hours).map(entry).collect::<Vec<_>>()})
}

#[tokio::test]
async fn awattar_is_asked_in_milliseconds_and_not_again_before_the_next_auction() {
    let (mock, folder) = (Mock::serving(awattar(MONDAY, 22)), tempfile::tempdir().unwrap());
    let mut feed = Feed::new(market("awattar", "DE", &mock), folder.path());
    assert!(feed.is_due(MONDAY));
    feed.refresh(MONDAY).await.unwrap();
    assert_eq!(mock.requested(), ["/v1/marketdata?start=1779062400000&end=1780444800000"]);
    assert_eq!((feed.slots[0].start, feed.slots[0].end), (MONDAY, MONDAY + HOUR_S));
    assert_near(feed.slots[0].buy, 0.04209, 1e-12);

    let restarted = Feed::new(market("awattar", "DE", &mock), folder.path());
    assert_eq!(restarted.slots.len(), 22);
    // 13:00 in Berlin.
    assert!(!restarted.is_due(MONDAY + 11 * HOUR_S - 1) && restarted.is_due(MONDAY + 11 * HOUR_S));
    assert_eq!(Feed::new(market("awattar", "AT", &mock), folder.path()).slots, []);
    std::fs::write(folder.path().join("outlook/prices.json"), "{\"version\":1,").unwrap();
    assert!(Feed::new(market("awattar", "DE", &mock), folder.path()).is_due(MONDAY));
}

#[tokio::test]
async fn energy_charts_gaps_and_nulls_stay_gaps() {
    let starts = [0, 900, 1800, 7200].map(|offset| MONDAY + offset);
    let mock = Mock::serving(
        json!({"unix_seconds": starts, "price": [100, null, -5, 80], "unit": "EUR / MWh"}),
    );
    let slots = market("energy-charts", "DE-LU", &mock).fetch(&[], MONDAY).await.unwrap();
    assert_eq!(mock.requested(), ["/price?bzn=DE-LU&start=1779062400&end=1780444800"]);
    let read: Vec<_> =
        slots.iter().map(|slot| (slot.start - MONDAY, slot.end - MONDAY, slot.sell)).collect();
    assert_eq!(read, [(0, 900, 0.1), (1800, 2700, -0.005), (7200, 8100, 0.08)]);
}

#[tokio::test]
async fn a_bad_answer_keeps_the_old_prices_and_is_retried_ever_later() {
    let (mock, folder) = (Mock::serving(awattar(MONDAY, 2)), tempfile::tempdir().unwrap());
    let mut feed = Feed::new(market("awattar", "DE", &mock), folder.path());
    feed.refresh(MONDAY).await.unwrap();
    let (good, altered) =
        (feed.slots.clone(), |from, to| awattar(MONDAY, 2).to_string().replace(from, to));
    for (status, body, cause, wait_s) in [
        ("503 Service Unavailable", String::new(), "503", 60),
        ("200 OK", "<html>".to_owned(), "expected form", 120),
        ("200 OK", altered("Eur/MWh", "ct/kWh"), "ct/kWh", 240),
        ("200 OK", altered("42.09", "1e9"), "a price of", 480),
        ("200 OK", altered("1780275600000", "5000"), "out of order", 960),
        ("200 OK", awattar(MONDAY, 0).to_string(), "no values", 1920),
        ("200 OK", " ".repeat(3 << 20), "limit of 2 MB", 3600),
        ("429 Too Many Requests\r\nRetry-After: 7200", String::new(), "429", 7200),
    ] {
        mock.answer(status, body);
        let problem = feed.refresh(MONDAY).await.unwrap_err();
        assert!(problem.contains(cause), "{problem}");
        assert!(!feed.is_due(MONDAY + wait_s - 1) && feed.is_due(MONDAY + wait_s), "{cause}");
        assert_eq!(feed.slots, good);
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_service_times_out_and_the_message_holds_no_key() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/key", silent.local_addr().unwrap());
    let error = feed::get_json::<()>(&url).await.unwrap_err();
    assert_eq!(format!("{error:#}"), "no answer within 20 s");
}

#[tokio::test]
async fn open_meteo_gives_the_hour_before_each_time_and_planes_add_up() {
    let times = [10, 11, 12].map(|hour| MONDAY + hour * HOUR_S);
    let mock = Mock::serving(
        json!({"hourly": {"time": times, "global_tilted_irradiance": [-1.6, 500, null]}}),
    );
    let planes = "planes = [{ peak_kw = 4, tilt_deg = 30, azimuth_deg = 90 }, { peak_kw = 2, tilt_deg = 30, azimuth_deg = 270 }]";
    let slots = weather("open-meteo", planes, &mock).fetch(&[], MONDAY).await.unwrap();
    let [east, west] = &mock.requested()[..] else { panic!() };
    assert!(east.starts_with("/v1/forecast?latitude=52.5&longitude=13.4&tilt=30&azimuth=-90&hourly=global_tilted_irradiance&timeformat=unixtime"));
    assert!(west.contains("&azimuth=90&"));
    let hour_from =
        |hour: i64| mean_w(&slots, MONDAY + hour * HOUR_S, MONDAY + (hour + 1) * HOUR_S);
    assert_eq!([9, 10, 11].map(hour_from), [Some(0.0), Some(6000.0 * 0.5 * 0.85), None]);
}

#[tokio::test]
async fn forecast_solar_keeps_the_energy_of_each_period() {
    let mock = Mock::serving(json!({"result": {"watt_hours_period": {
        "2026-06-01T03:40:00+00:00": 0, "2026-06-01T04:00:00+00:00": 28, "2026-06-01T05:00:00+00:00": 313,
        "2026-06-02T03:40:00+00:00": 0,
    }}}));
    let more = "api_key = 'a/b'\nplanes = [{ peak_kw = 5.5, tilt_deg = 37, azimuth_deg = 180 }]";
    let slots = weather("forecast-solar", more, &mock).fetch(&[], MONDAY).await.unwrap();
    assert_eq!(mock.requested(), ["/a%2Fb/estimate/52.5/13.4/37/0/5.5?time=utc"]);
    assert_near(slots.iter().map(|slot| slot.pv_w / 2.0).sum(), 341.0, 1e-6);
    assert_eq!(mean_w(&slots, MONDAY + 4 * HOUR_S, MONDAY + 5 * HOUR_S), Some(313.0));
}
