//! The site as the planner sees it, and the one rule that both planning and the cycle follow.
//!
//! Powers are in kW, with discharge and import positive. Charge is in kWh above the SOC floor.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Model {
    pub usable_kwh: f64,
    pub max_charge_kw: f64,
    pub max_discharge_kw: f64,
    /// The efficiency of one direction, from 0 to 1.
    pub one_way: f64,
    pub max_import_kw: f64,
    pub max_export_kw: f64,
    pub can_curtail: bool,
    /// Per kWh that the battery delivers.
    pub wear_cost: f64,
}

/// A span with one price and one forecast.
#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub start: i64,
    pub end: i64,
    pub buy: f64,
    pub sell: f64,
    pub estimated: bool,
    pub pv_kw: f64,
    /// Load minus PV in each scenario. All steps have equally many.
    pub net_kw: Vec<f64>,
}

/// The plan for one step. Between these charges, the battery follows the load.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Levels {
    /// Below this, charge from the grid. It is the lowest of the four.
    pub buy_to: f64,
    /// Below this, leave the load to the grid.
    pub keep: f64,
    /// Above this, leave surplus PV to the grid.
    pub store_to: f64,
    /// Above this, sell. It is the highest of the four.
    pub sell_to: f64,
}

/// `f64::clamp` without its checks, which would cost most of the planning time.
pub fn within(value: f64, (min, max): (f64, f64)) -> f64 {
    let value = if value < min { min } else { value };
    if value > max { max } else { value }
}

impl Step {
    pub fn hours(&self) -> f64 {
        (self.end - self.start) as f64 / 3600.0
    }
}

impl Model {
    /// The power that takes the charge from `kwh` to `level` in `hours`.
    fn power_to(&self, level: f64, kwh: f64, hours: f64) -> f64 {
        (kwh - level) / hours * if kwh > level { self.one_way } else { 1.0 / self.one_way }
    }

    pub fn charge_after(&self, kwh: f64, battery_kw: f64, hours: f64) -> f64 {
        kwh - battery_kw * hours * if battery_kw > 0.0 { 1.0 / self.one_way } else { self.one_way }
    }

    /// The powers that the battery can keep up for `hours`.
    pub fn possible_kw(&self, kwh: f64, hours: f64) -> (f64, f64) {
        let to = |level| self.power_to(level, kwh, hours);
        (
            within(to(self.usable_kwh), (-self.max_charge_kw, 0.0)),
            within(to(0.0), (0.0, self.max_discharge_kw)),
        )
    }

    /// The powers that `levels` allow for the next `hours`. Trades are spread over `trade_hours`.
    pub fn planned_kw(
        &self,
        levels: &Levels,
        kwh: f64,
        hours: f64,
        trade_hours: f64,
    ) -> (f64, f64) {
        let follow = |level| self.power_to(level, kwh, hours);
        let trade = |level| self.power_to(level, kwh, trade_hours);
        let charge_kw = within(follow(levels.store_to), (f64::MIN, 0.0));
        let discharge_kw = within(follow(levels.keep), (0.0, f64::MAX));
        (
            if kwh > levels.sell_to { trade(levels.sell_to) } else { charge_kw },
            if kwh < levels.buy_to { trade(levels.buy_to) } else { discharge_kw },
        )
    }

    /// The battery follows the load as far as the plan, then the grid, then itself allow.
    pub fn battery_kw(&self, net_kw: f64, planned_kw: (f64, f64), possible_kw: (f64, f64)) -> f64 {
        let for_grid_kw = (net_kw - self.max_import_kw, net_kw + self.max_export_kw);
        within(within(within(net_kw, planned_kw), for_grid_kw), possible_kw)
    }

    /// The grid power once as much of `pv_kw` is curtailed as pays, or as the export limit needs.
    pub fn curtailed_grid_kw(&self, grid_kw: f64, pv_kw: f64, buy: f64, sell: f64) -> f64 {
        let limited_kw = within(grid_kw, (-self.max_export_kw, f64::MAX));
        if !self.can_curtail || (buy >= 0.0 && sell >= 0.0) {
            return limited_kw;
        }
        let aiming_at = |aim_kw: f64| within(aim_kw, (limited_kw, limited_kw.max(grid_kw + pv_kw)));
        let cheaper = |a, b| if bill(b, buy, sell) < bill(a, buy, sell) { b } else { a };
        cheaper(cheaper(limited_kw, aiming_at(0.0)), aiming_at(self.max_import_kw))
    }
}

/// The cost of an hour at this grid power.
pub fn bill(grid_kw: f64, buy: f64, sell: f64) -> f64 {
    grid_kw * if grid_kw > 0.0 { buy } else { sell }
}
