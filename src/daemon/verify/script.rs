//! The stages of `verify`, one after the other. It sees a row a cycle, and says what to command.

use std::collections::VecDeque;

use super::moves::{LEAST_W, Move, Row, Source};
use crate::control::is_at_cap;
use crate::status::InverterState;

/// How far the battery is moved, and the PV cut.
pub const MOVE_W: f64 = 600.0;
/// With less PV than this there is too little to cut.
pub const LEAST_PV_W: f64 = 800.0;
const TAKEOVER_S: f64 = 15.0;
const FAIL_SAFE_S: f64 = 20.0;
pub const WATCHDOG_S: f64 = 180.0;

/// What the site is to do now.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Order {
    pub battery_w: f64,
    pub pv_max_w: Option<f64>,
    pub withholds_feeds: bool,
    pub fails: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    TakeOver,
    /// To this power.
    Battery(f64),
    CutPv,
    FreePv,
    Watchdog,
    FailSafe,
}

/// What a site lets `verify` try.
#[derive(Clone, Copy, Debug)]
pub struct Abilities {
    /// How often the battery goes both ways. 0 without one.
    pub rounds: usize,
    pub can_curtail: bool,
    pub times_watchdog: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Measurements {
    pub rows: Vec<Row>,
    /// Each with the stage that it was made in.
    pub moves: Vec<(Stage, Move)>,
    /// The stages that a limit kept from happening, each with that limit.
    pub barred: Vec<(Stage, String)>,
    pub watchdog: Option<Timing>,
    pub fail_safe: Option<Timing>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Timing {
    After(f64),
    Never,
}

pub struct Script {
    pub order: Order,
    pub measured: Measurements,
    /// The present one first.
    stages: VecDeque<Stage>,
    count: usize,
    began_s: Option<f64>,
    under_way: Option<Move>,
    /// PV that an export limit cuts would make up for each move, and hide it from the meter.
    held_pv_w: Option<f64>,
}

impl Stage {
    fn describe(self) -> String {
        match self {
            Self::TakeOver => "saving the owner's settings, and taking over".to_owned(),
            Self::Battery(w) if w < 0.0 => format!("charging at {} W", -w),
            Self::Battery(w) if w > 0.0 => format!("discharging at {w} W"),
            Self::Battery(_) => "resting".to_owned(),
            Self::CutPv => "cutting PV".to_owned(),
            Self::FreePv => "freeing PV".to_owned(),
            Self::Watchdog => "stopping the feeds, to time the inverter's watchdog".to_owned(),
            Self::FailSafe => "trying the fail-safe".to_owned(),
        }
    }
}

impl Script {
    pub fn new(abilities: Abilities) -> Self {
        let round = [-MOVE_W, 0.0, MOVE_W, 0.0].map(Stage::Battery);
        let mut stages = VecDeque::from([Stage::TakeOver]);
        stages.extend(round.repeat(abilities.rounds));
        if abilities.can_curtail {
            // Without a battery, these are all the moves that the meter can be judged by.
            let times = if abilities.rounds == 0 { 3 } else { 1 };
            stages.extend([Stage::CutPv, Stage::FreePv].repeat(times));
        }
        if abilities.times_watchdog {
            stages.extend([Stage::Battery(-MOVE_W), Stage::Watchdog]);
        }
        // A PV inverter has no fail-safe of its own: it keeps its last limit.
        stages.extend((abilities.rounds > 0).then_some(Stage::FailSafe));
        let (order, measured, count) = (Order::default(), Measurements::default(), stages.len());
        Self { order, measured, stages, count, began_s: None, under_way: None, held_pv_w: None }
    }

    pub fn is_over(&self) -> bool {
        self.stages.is_empty()
    }

    pub fn progress(&self) -> String {
        let what = self
            .stages
            .front()
            .map_or("giving the settings back".to_owned(), |stage| stage.describe());
        format!("[{}/{}] {what}", self.count + 1 - self.stages.len(), self.count + 1)
    }

    /// Takes a cycle in which [`Self::order`] was in force. Returns whether a new stage begins.
    pub fn advance(&mut self, row: Row, state: InverterState, limited_by: Option<&str>) -> bool {
        let Some(stage) = self.stages.front().copied() else { return false };
        let last = self.measured.rows.last().copied().unwrap_or(row);
        self.measured.rows.push(row);
        let elapsed_s = row.at_s - *self.began_s.get_or_insert(row.at_s);
        let is_done = match stage {
            Stage::TakeOver => {
                let is_there = (row.battery_w - row.told_w).abs() < LEAST_W / 4.0
                    && (row.grid_w.zip(last.grid_w)).is_none_or(|(a, b)| (a - b).abs() < LEAST_W);
                (is_there && state != InverterState::Owner && elapsed_s >= 2.0)
                    || elapsed_s >= TAKEOVER_S
            }
            Stage::Battery(_) | Stage::CutPv | Stage::FreePv => {
                self.follow_move(stage, last, row, limited_by)
            }
            Stage::Watchdog => {
                let has_stopped = row.battery_w.abs() < LEAST_W;
                self.measured.watchdog = timing(has_stopped, elapsed_s, WATCHDOG_S);
                self.measured.watchdog.is_some()
            }
            Stage::FailSafe => {
                let is_safe = matches!(state, InverterState::Safe | InverterState::Owner);
                self.measured.fail_safe = timing(is_safe, elapsed_s, FAIL_SAFE_S);
                self.measured.fail_safe.is_some()
            }
        };
        if is_done {
            self.begin_next(row);
        }
        is_done
    }

    fn follow_move(&mut self, stage: Stage, last: Row, row: Row, limit: Option<&str>) -> bool {
        if let Some(mut under_way) = self.under_way.take() {
            under_way.add(row);
            if under_way.is_done() {
                self.measured.moves.push((stage, under_way));
                return true;
            }
            self.under_way = Some(under_way);
            return false;
        }
        let (source, asked_w) = match stage {
            Stage::CutPv => (Source::Pv, row.pv_max_w.unwrap_or(row.pv_w) - row.pv_w),
            Stage::FreePv => (Source::Pv, MOVE_W),
            _ => (Source::Battery, row.told_w - last.told_w),
        };
        if asked_w.abs() < LEAST_W {
            self.measured.barred.push((stage, limit.unwrap_or("limits").to_owned()));
            return true;
        }
        self.under_way = Some(Move::new(source, asked_w, row));
        false
    }

    /// Leaves out what cannot be tried as things are.
    fn begin_next(&mut self, row: Row) {
        let ended = self.stages.pop_front();
        if ended == Some(Stage::TakeOver) {
            let is_cut = row.pv_max_w.is_some_and(|cap_w| is_at_cap(row.pv_w, cap_w));
            self.held_pv_w = is_cut.then_some(row.pv_w);
        }
        let is_pointless = |stage: &mut Stage| match stage {
            Stage::CutPv => row.pv_w < LEAST_PV_W,
            Stage::FreePv => ended != Some(Stage::CutPv),
            Stage::Watchdog => row.battery_w.abs() < 2.0 * LEAST_W,
            _ => false,
        };
        while self.stages.pop_front_if(is_pointless).is_some() {}
        self.began_s = None;
        if self.stages.get(1) == Some(&Stage::Watchdog) && row.soc_pct.is_some_and(|s| s > 50.0) {
            self.stages[0] = Stage::Battery(MOVE_W);
        }
        self.order = match self.stages.front() {
            Some(Stage::Battery(power_w)) => {
                Order { battery_w: *power_w, pv_max_w: self.held_pv_w, ..Order::default() }
            }
            Some(Stage::CutPv) => Order { pv_max_w: Some(row.pv_w - MOVE_W), ..Order::default() },
            Some(Stage::Watchdog) => Order { withholds_feeds: true, ..self.order },
            Some(Stage::TakeOver | Stage::FreePv) => Order::default(),
            Some(Stage::FailSafe) | None => Order { fails: true, ..Order::default() },
        };
    }
}

fn timing(has_happened: bool, elapsed_s: f64, longest_s: f64) -> Option<Timing> {
    if has_happened {
        Some(Timing::After(elapsed_s))
    } else {
        (elapsed_s >= longest_s).then_some(Timing::Never)
    }
}
