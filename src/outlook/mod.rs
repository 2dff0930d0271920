//! Prices and forecasts: what strategies know of the next two days.
//!
//! - Times are Unix seconds, and prices are per kWh with fees and tax.
//! - The daemon and the backtest share the tariff, the price estimates and the learner.
//! - Estimates and forecasts are renewed each hour. In between, slots only drop off the front.

mod calendar;
mod estimate;
mod feed;
mod learn;
mod live;
mod market;
mod pushed;
pub mod recorded;
pub mod slots;
pub mod table;
mod tariff;
mod weather;
mod worker;

pub use calendar::Calendar;
pub use estimate::complete as with_estimates;
pub use learn::{History, MEMORY_S, SLOT_S};
pub use live::Outlooks;
pub use tariff::Tariff;

use crate::config::control::StrategyConfig;
use crate::plugin::{Need, Outlook};

pub const HOUR_S: i64 = 3600;
pub const DAY_S: i64 = 24 * HOUR_S;
pub const HORIZON_S: i64 = 2 * DAY_S;

/// Whether a strategy may read the outlook. A user's own may do so without declaring it.
pub fn is_read_by(strategy: &StrategyConfig, needs: &[Need]) -> bool {
    strategy.is_file() || needs.contains(&Need::Prices)
}

/// What is left of `outlook` at `now_s`.
pub fn from_now_on(outlook: &Outlook, now_s: i64) -> Outlook {
    Outlook {
        prices: slots::between(&outlook.prices, now_s, i64::MAX).to_vec(),
        forecast: slots::between(&outlook.forecast, now_s, i64::MAX).to_vec(),
    }
}

#[cfg(test)]
mod tests;
