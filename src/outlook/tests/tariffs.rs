use super::*;
use crate::config::Config;
use crate::config::outlook::PricesConfig;

fn tariff(prices: &str) -> Tariff {
    let config =
        Config::from_text(&format!("[site]\ntimezone = \"Europe/Berlin\"\n[prices]\n{prices}"));
    Tariff::load(&config).unwrap().unwrap()
}

#[test]
fn a_period_follows_the_wall_clock_over_midnight_and_a_clock_change() {
    let night = tariff(
        r#"buy = 0.3
periods = [{ from = "22:30", to = "06:00", days = ["sat"], buy = 0.1 }]"#,
    );
    // From `date -d '2026-10-24 22:30 CEST' +%s` and `date -d '2026-10-25 06:00 CET' +%s`.
    let (opens, closes) = (1_792_873_800, 1_792_904_400);
    let slots = night.between(opens - 2 * DAY_S, opens + 2 * DAY_S);
    let cheap: Vec<_> = slots.iter().filter(|slot| slot.buy == 0.1).collect();
    assert_eq!((cheap[0].start, cheap[cheap.len() - 1].end), (opens, closes));
    assert_eq!(cheap.iter().map(|slot| slot.end - slot.start).sum::<i64>(), closes - opens);
    assert!(slots.windows(2).all(|pair| pair[0].end == pair[1].start));
}

#[test]
fn fees_tax_and_the_exchange_rate_apply_to_a_market_price() {
    let mut market = tariff(
        r#"source = "energy-charts"
zone = "DK1"
currency_per_eur = 7.5
buy_fee = 0.25
buy_tax_pct = 25
sell_fee = 0.05
periods = [{ from = "17:00", to = "21:00", buy_fee = 1.25 }]"#,
    );
    market.bare =
        vec![PriceSlot { sell: 0.1, ..price(MONDAY + 14 * HOUR_S, MONDAY + 16 * HOUR_S, 0.1) }];
    let [before, peak] = market.between(MONDAY, MONDAY + DAY_S)[..] else { panic!() };
    assert_near(before.buy, 1.25, 1e-9);
    assert_near(peak.buy, 2.5, 1e-9);
    assert_near(peak.sell, 0.7, 1e-9);
}

#[test]
fn keys_that_do_not_fit_the_source_are_refused() {
    for (text, key) in [
        ("sell = 0.1", "buy"),
        ("buy = 1\nfile = 'p.csv'", "file"),
        ("source = 'csv'", "source"),
        ("source = 'awattar'\nzone = 'NL'", "zone"),
        ("source = 'energy-charts'\nzone = 'NL&x=1'", "zone"),
        ("source = 'awattar'\nzone = 'DE'\nbuy = 1", "buy"),
        ("buy = 1\nperiods = [{ from = '01:00', to = '02:00' }]", "periods"),
    ] {
        let mut config: PricesConfig = toml::from_str(text).unwrap();
        assert_eq!(config.settle("".as_ref()).unwrap_err().key, key, "{text}");
    }
}

#[test]
fn unknown_prices_are_estimated_from_the_same_time_on_earlier_days_for_two_weeks() {
    let tariff = |start: i64| {
        price(start, start + HOUR_S, if start % DAY_S < 6 * HOUR_S { 0.1 } else { 0.3 })
    };
    let known: Vec<_> = (0..72).map(|hour| tariff(MONDAY + hour * HOUR_S)).collect();
    let now_s = MONDAY + 60 * HOUR_S;
    let slots = with_estimates(&known, now_s, now_s + HORIZON_S, UTC);
    assert_eq!((slots[0].start, slots[slots.len() - 1].end), (now_s, now_s + HORIZON_S));
    for slot in slots {
        assert_near(slot.buy, tariff(slot.start).buy, 1e-9);
        assert_eq!(slot.estimated, slot.start >= MONDAY + 72 * HOUR_S);
    }
    assert_eq!(with_estimates(&known, MONDAY + 17 * DAY_S, MONDAY + 18 * DAY_S, UTC), []);
}

#[test]
fn an_overlay_cuts_what_lies_under_it() {
    let all = slots::overlay(
        &[price(0, 60, 1.0), price(60, 120, 2.0)],
        &[price(15, 30, 3.0), price(45, 75, 4.0)],
    );
    let expected = [(0, 15, 1.0), (15, 30, 3.0), (30, 45, 1.0), (45, 75, 4.0), (75, 120, 2.0)];
    assert_eq!(all, expected.map(|(start, end, buy)| price(start, end, buy)));
}
