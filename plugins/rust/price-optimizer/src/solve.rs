//! Dynamic programming over the charge, from the last step to the first.
//!
//! Each scenario keeps its own cost to go, so a dull day stays dull until its end. A step's levels
//! come from the mean over the scenarios, so they never rely on knowing which one comes true.

use crate::model::{Levels, Model, Step, bill, within};

/// Scenarios times cells of charge: fewer scenarios buy a finer grid for the same work.
const CELLS_IN_ALL: usize = 336;
/// Of two equal trades the later one wins, since more is known by then.
const DISCOUNT_AN_HOUR: f64 = 0.0002;
/// Where a trade gains less than this share of the dearest price, the battery follows the load.
const INDIFFERENT: f64 = 0.002;
/// Import beyond the limit costs this many times the dearest price, so charge is kept for peaks.
const OVERLOAD_COST: f64 = 10.0;

/// The levels of each step that make the expected cost least. `steps` is not empty.
pub fn solve(model: &Model, steps: &[Step]) -> Vec<Levels> {
    let scenarios = steps[0].net_kw.len();
    let cells = (CELLS_IN_ALL / scenarios).max(24);
    let dearest = steps.iter().map(|step| step.buy.abs().max(step.sell)).fold(1e-9, f64::max);
    let solver =
        Solver { model, scenarios, cells, cell_kwh: model.usable_kwh / cells as f64, dearest };

    // What is left at the end saves buying at the best price, less a margin against hoarding.
    let cheapest = steps.iter().map(|step| step.buy).fold(f64::MAX, f64::min);
    let left_over = (0.9 * (cheapest - model.wear_cost) * model.one_way).max(0.0);
    let at_end = |index| -left_over * (index / scenarios) as f64 * solver.cell_kwh;
    let mut later: Vec<f64> = (0..(cells + 1) * scenarios).map(at_end).collect();
    let mut earlier = later.clone();

    let mut plan = Vec::with_capacity(steps.len());
    for step in steps.iter().rev() {
        let levels = solver.levels(step, &later);
        solver.step_back(step, &levels, &later, &mut earlier);
        std::mem::swap(&mut later, &mut earlier);
        plan.push(levels);
    }
    plan.reverse();
    plan
}

/// Its tables hold the cost to go, with a row for each charge and a column for each scenario.
struct Solver<'a> {
    model: &'a Model,
    scenarios: usize,
    cells: usize,
    cell_kwh: f64,
    dearest: f64,
}

impl Solver<'_> {
    /// Each level lies where one more stored kWh is worth just what it costs or earns now.
    fn levels(&self, step: &Step, later: &[f64]) -> Levels {
        let Model { one_way, wear_cost, can_curtail, max_export_kw, .. } = *self.model;
        let sums: Vec<f64> = later.chunks(self.scenarios).map(|row| row.iter().sum()).collect();
        let per_kwh = 1.0 / (self.scenarios as f64 * self.cell_kwh);
        let worth: Vec<f64> = sums.windows(2).map(|pair| (pair[0] - pair[1]) * per_kwh).collect();
        let level = |price: f64| match worth.iter().position(|worth| *worth <= price) {
            None => self.model.usable_kwh,
            Some(0) => 0.0,
            Some(cell) => {
                let share = (worth[cell - 1] - price) / (worth[cell - 1] - worth[cell]);
                (cell as f64 - 0.5 + share) * self.cell_kwh
            }
        };
        let margin = INDIFFERENT * self.dearest;
        let can_drop = can_curtail && (step.sell < 0.0 || max_export_kw == 0.0);
        let surplus_price = if can_drop { 0.0 } else { step.sell };
        let buy_to = level(step.buy / one_way + margin);
        let keep = level((step.buy - wear_cost) * one_way + margin).max(buy_to);
        let store_to = level(surplus_price / one_way - margin).max(buy_to);
        let sell_to = level((step.sell - wear_cost) * one_way - margin).max(keep).max(store_to);
        Levels { buy_to, keep, store_to, sell_to }
    }

    /// The cost to go before `step`, if `levels` are followed during it.
    fn step_back(&self, step: &Step, levels: &Levels, later: &[f64], earlier: &mut [f64]) {
        let (model, hours) = (self.model, step.hours());
        let discount = 1.0 - DISCOUNT_AN_HOUR * hours;
        let (cells_per_kwh, top) = (1.0 / self.cell_kwh, self.cells as f64 - 1e-9);
        for (cell, row) in earlier.chunks_mut(self.scenarios).enumerate() {
            let kwh = cell as f64 * self.cell_kwh;
            let planned_kw = model.planned_kw(levels, kwh, hours, hours);
            let possible_kw = model.possible_kw(kwh, hours);
            for (scenario, (to_go, &net_kw)) in row.iter_mut().zip(&step.net_kw).enumerate() {
                let battery_kw = model.battery_kw(net_kw, planned_kw, possible_kw);
                let at =
                    within(model.charge_after(kwh, battery_kw, hours) * cells_per_kwh, (0.0, top));
                let index = at as usize * self.scenarios + scenario;
                let (below, above) = (later[index], later[index + self.scenarios]);
                let rest = below + (above - below) * (at - at.floor());
                *to_go = (self.cost_an_hour(step, net_kw, battery_kw) * hours + rest) * discount;
            }
        }
    }

    fn cost_an_hour(&self, step: &Step, net_kw: f64, battery_kw: f64) -> f64 {
        let model = self.model;
        let above = |kw: f64, limit_kw: f64| if kw > limit_kw { kw - limit_kw } else { 0.0 };
        // A scenario may be sunnier than the mean, and its surplus is PV all the same.
        let pv_kw = step.pv_kw + above(-net_kw, step.pv_kw);
        let grid_kw = model.curtailed_grid_kw(net_kw - battery_kw, pv_kw, step.buy, step.sell);
        bill(grid_kw, step.buy, step.sell)
            + above(battery_kw, 0.0) * model.wear_cost
            + above(grid_kw, model.max_import_kw) * OVERLOAD_COST * self.dearest
    }
}
