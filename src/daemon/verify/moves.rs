//! One commanded move, and what the readings made of it.

/// Moves that are smaller cannot be told from a house's noise.
pub const LEAST_W: f64 = 200.0;
/// How long the source, and then the meter, get to show a move.
const PATIENCE_S: f64 = 8.0;
/// A move counts as made, or shown, at this share of it.
const MOSTLY: f64 = 0.8;

/// The readings of one cycle, and what was then decided.
#[derive(Clone, Copy, Debug, Default)]
pub struct Row {
    pub at_s: f64,
    pub told_w: f64,
    pub battery_w: f64,
    /// All the PV that is measured, and the cap on it.
    pub pv_w: f64,
    pub pv_max_w: Option<f64>,
    pub grid_w: Option<f64>,
    /// The grid's power as the inverter shows it.
    pub shown_grid_w: Option<f64>,
    /// The battery's power by the BMS's current.
    pub bms_w: Option<f64>,
    pub soc_pct: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Battery,
    Pv,
}

#[derive(Clone, Debug)]
pub struct Move {
    pub source: Source,
    pub asked_w: f64,
    /// The first was read before the command went out. Never empty.
    rows: Vec<Row>,
}

impl Move {
    pub fn new(source: Source, asked_w: f64, before: Row) -> Self {
        Self { source, asked_w, rows: vec![before] }
    }

    pub fn add(&mut self, row: Row) {
        self.rows.push(row);
    }

    pub fn before(&self) -> Row {
        self.rows[0]
    }

    pub fn after(&self) -> Row {
        self.rows[self.rows.len() - 1]
    }

    fn of_source(&self, row: &Row) -> Option<f64> {
        Some(if self.source == Source::Battery { row.battery_w } else { row.pv_w })
    }

    pub fn change_w(&self, reading: impl Fn(&Row) -> Option<f64>) -> Option<f64> {
        Some(reading(&self.after())? - reading(&self.before())?)
    }

    pub fn moved_w(&self) -> f64 {
        self.change_w(|row| self.of_source(row)).unwrap_or(0.0)
    }

    /// How far the meter has moved for each watt of battery and PV. A sound one gives -1.
    pub fn meter_gain(&self) -> Option<f64> {
        let own_w = self.change_w(|row| Some(row.battery_w + row.pv_w))?;
        let grid_w = self.change_w(|row| row.grid_w)?;
        (own_w.abs() >= LEAST_W).then_some(grid_w / own_w)
    }

    /// The time after the command at which a reading had mostly changed.
    fn time_s(&self, reading: impl Fn(&Row) -> Option<f64>) -> Option<f64> {
        let (first_w, change_w) = (reading(&self.before())?, self.change_w(&reading)?);
        let is_there =
            |row: &&Row| reading(row).is_some_and(|w| (w - first_w) / change_w >= MOSTLY);
        Some(self.rows.iter().find(is_there)?.at_s - self.before().at_s)
    }

    pub fn source_lag_s(&self) -> Option<f64> {
        self.time_s(|row| self.of_source(row))
    }

    /// How far apart the meter and the inverter showed it.
    pub fn meter_lag_s(&self) -> Option<f64> {
        Some((self.time_s(|row| row.grid_w)? - self.source_lag_s()?).abs())
    }

    fn is_steady(&self, reading: impl Fn(&Row) -> Option<f64>) -> bool {
        let [.., earlier, last] = &self.rows[..] else { return false };
        let change_w = reading(last).zip(reading(earlier)).map(|(a, b)| (a - b).abs());
        change_w.is_none_or(|change_w| change_w <= 0.05 * self.asked_w.abs())
    }

    /// Whether waiting would show no more.
    pub fn is_done(&self) -> bool {
        let elapsed_s = self.after().at_s - self.before().at_s;
        let has_moved = self.moved_w().abs() >= 0.5 * self.asked_w.abs();
        if !has_moved || !self.is_steady(|row| self.of_source(row)) {
            return elapsed_s >= if has_moved { 1.5 * PATIENCE_S } else { PATIENCE_S };
        }
        let Some(gain) = self.meter_gain() else { return true };
        // Anything else may be an earlier move that a slow meter shows only now.
        let is_shown = (gain + 1.0).abs() <= 0.1;
        is_shown || elapsed_s >= self.source_lag_s().unwrap_or(0.0) + PATIENCE_S
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut sorted: Vec<_> = values.into_iter().collect();
    sorted.sort_by(f64::total_cmp);
    sorted.get(sorted.len() / 2).copied()
}
