//! The outlook as it would have been at each moment of a backtest.
//!
//! Without foresight it depends only on the rows that have ended, and on the prices published by
//! then: today's, and tomorrow's from 14:00 in the site's zone.

use std::sync::Arc;

use super::data::Data;
use crate::outlook::slots::{Timed, between};
use crate::outlook::{
    Calendar, DAY_S, HORIZON_S, HOUR_S, History, SLOT_S, from_now_on, with_estimates,
};
use crate::plugin::{ForecastSlot, Outlook};

const PUBLISHED_AT_S: i64 = 14 * HOUR_S;
const SHORTEST_SLOT_S: i64 = 900;

pub struct Seer<'a> {
    data: &'a Data,
    calendar: Calendar,
    foresight: bool,
    history: History,
    /// How many rows the history has had.
    learnt: usize,
    /// The hour in which `current` was made, and the end of the prices known then.
    made_for: Option<(i64, i64)>,
    current: Arc<Outlook>,
}

impl<'a> Seer<'a> {
    pub fn new(data: &'a Data, calendar: Calendar, foresight: bool) -> Self {
        Self {
            data,
            calendar,
            foresight,
            history: History::default(),
            learnt: 0,
            made_for: None,
            current: Arc::default(),
        }
    }

    /// `now_s` never goes back.
    pub fn outlook(&mut self, now_s: i64) -> Arc<Outlook> {
        let published_until = self.published_until(now_s);
        let first_ends = [
            self.current.prices.first().map(Timed::span),
            self.current.forecast.first().map(Timed::span),
        ];
        let occasion = Some((now_s / HOUR_S, published_until));
        if self.made_for != occasion {
            self.made_for = occasion;
            self.current = Arc::new(from_now_on(&self.renew(now_s, published_until), now_s));
        } else if first_ends.into_iter().flatten().any(|(_, end)| end <= now_s) {
            self.current = Arc::new(from_now_on(&self.current, now_s));
        }
        self.current.clone()
    }

    fn published_until(&self, now_s: i64) -> i64 {
        if self.foresight || self.data.prices_are_fixed {
            return i64::MAX;
        }
        let last_auction_day = (self.calendar.local_s(now_s) - PUBLISHED_AT_S).div_euclid(DAY_S);
        self.calendar.unix_s((last_auction_day + 2) * DAY_S)
    }

    fn renew(&mut self, now_s: i64, published_until: i64) -> Outlook {
        let start = now_s - now_s % SLOT_S;
        let (prices, end) = (&self.data.prices, start + HORIZON_S);
        if self.foresight {
            return Outlook {
                prices: between(prices, start, end).to_vec(),
                forecast: self.truth(start, end),
            };
        }
        for row in self.data.rows[self.learnt..].iter().take_while(|row| row.end <= now_s) {
            self.history.add(row.start, row.end, row.load_w, row.pv_w);
            self.learnt += 1;
        }
        let known = between(prices, 0, published_until.min(end));
        Outlook {
            prices: with_estimates(known, start, end, self.calendar),
            forecast: self.history.forecast(start, self.calendar, |_, _| None),
        }
    }

    /// The coming rows. Those within one quarter of an hour are averaged.
    fn truth(&self, start: i64, end: i64) -> Vec<ForecastSlot> {
        let mut slots = Vec::<ForecastSlot>::new();
        for row in self.data.rows_in(start..end) {
            match slots.last_mut() {
                Some(last) if last.start / SHORTEST_SLOT_S == row.start / SHORTEST_SLOT_S => {
                    let share = (row.end - row.start) as f64 / (row.end - last.start) as f64;
                    last.load_w += (row.load_w - last.load_w) * share;
                    last.pv_w += (row.pv_w - last.pv_w) * share;
                    last.end = row.end;
                }
                _ => slots.push(ForecastSlot {
                    start: row.start,
                    end: row.end,
                    load_w: row.load_w,
                    pv_w: row.pv_w,
                    net_samples_w: Vec::new(),
                }),
            }
        }
        slots
    }
}
