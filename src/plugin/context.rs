//! The host's side of one instance: what the plugin may import, and how far its memory may grow.
//!
//! Fuel does not run inside an import, so each import is charged here, and a loop of them ends as
//! surely as any other. Nothing here waits.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::DateTime;
use wasmtime::{ResourceLimiter, Result, Trap, bail, ensure};

use super::log::{Log, MAX_LINE_CHARS};
use super::sandbox::Budget;
use super::state::{MAX_STATE_BYTES, State};
use super::{Deadline, Inputs, StrategyFailure, convert, wit};
use crate::common::printable;

const FUEL_A_CALL: usize = 500;
const FUEL_A_SLOT: usize = 200;
/// So that a strategy is not blamed for a moment in which the box did not run it.
const GRACE: Duration = Duration::from_millis(4);
const MAX_TABLE_ELEMENTS: usize = 100_000;

/// A plan as the plugin gave it, within bounds.
#[derive(Clone, Default)]
pub struct CurrentPlan {
    pub serial: u64,
    pub plan: Option<Arc<wit::Plan>>,
}

pub struct Context {
    pub budget: Budget,
    pub log: Log,
    pub state: State,
    pub call: Call,
    pub memory_bytes: usize,
    table_elements: usize,
    printed: Vec<u8>,
}

/// What lasts for one call into the plugin.
#[derive(Default)]
pub struct Call {
    pub inputs: Option<Inputs>,
    pub plan: CurrentPlan,
    pub import_fuel: u64,
    /// Counts only if the call succeeds.
    pub saved_state: Option<Vec<u8>>,
    pub last_error: Option<String>,
    pub deadline: Option<Deadline>,
    /// Set when the call is first seen to be overdue.
    pub grace_ends: Option<Instant>,
}

impl Context {
    pub fn new(budget: Budget, log: Log, state: State) -> Self {
        let call = Call::default();
        Self { budget, log, state, call, memory_bytes: 0, table_elements: 0, printed: Vec::new() }
    }

    pub fn charge(&mut self, fuel: usize) -> Result<()> {
        self.call.import_fuel += fuel as u64;
        if self.call.import_fuel > self.budget.fuel {
            return Err(Trap::OutOfFuel.into());
        }
        Ok(())
    }

    /// Ends a call that has passed its deadline.
    pub fn check_time(&mut self) -> Result<()> {
        let now = Instant::now();
        if let Some(deadline) = self.call.deadline.filter(|deadline| now >= deadline.at)
            && now >= *self.call.grace_ends.get_or_insert(now + GRACE)
        {
            return Err(StrategyFailure::TooSlow(deadline.span).into());
        }
        Ok(())
    }

    /// Logs standard output and error line by line.
    pub fn print(&mut self, bytes: impl Iterator<Item = u8>) {
        for byte in bytes {
            if byte == b'\n' {
                let line = std::mem::take(&mut self.printed);
                self.log.write(wit::Level::Info, &String::from_utf8_lossy(&line));
            } else if self.printed.len() < MAX_LINE_CHARS {
                self.printed.push(byte);
            }
        }
    }

    /// Charges for a call that passes `bytes`, and gives the cycle's inputs. `start` has none.
    fn inputs(&mut self, bytes: usize) -> Result<Option<&Inputs>> {
        self.charge(FUEL_A_CALL + bytes)?;
        Ok(self.call.inputs.as_ref())
    }
}

impl wit::Host for Context {}

impl wit::Imports for Context {
    fn prices(&mut self) -> Result<Vec<wit::PriceSlot>> {
        let slots = self.inputs(0)?.into_iter().flat_map(|inputs| &inputs.outlook.prices);
        let slots: Vec<_> = slots.map(convert::price_slot).collect();
        self.charge(size_of_val(&slots[..]))?;
        Ok(slots)
    }

    fn forecast(&mut self) -> Result<Vec<wit::ForecastSlot>> {
        let slots = self.inputs(0)?.into_iter().flat_map(|inputs| &inputs.outlook.forecast);
        let slots: Vec<_> = slots.map(convert::forecast_slot).collect();
        self.charge(slots.iter().map(|s| FUEL_A_SLOT + size_of_val(&s.net_samples_w[..])).sum())?;
        Ok(slots)
    }

    fn device_signal(&mut self, device: String, signal: String) -> Result<Option<wit::Reading>> {
        let inputs = self.inputs(device.len() + signal.len())?;
        Ok(convert::reading(inputs.and_then(|all| all.lookup.device_signal(&device, &signal))))
    }

    fn outside_value(&mut self, name: String) -> Result<Option<wit::Reading>> {
        let inputs = self.inputs(name.len())?;
        Ok(convert::reading(inputs.and_then(|inputs| inputs.lookup.outside_value(&name))))
    }

    fn local_time(&mut self, unix_s: i64) -> Result<Option<wit::Time>> {
        const YEAR_10000: i64 = 253_402_300_800;
        let zone = self.inputs(0)?.and_then(|inputs| inputs.time).map(|now| now.timezone());
        let utc = DateTime::from_timestamp(unix_s, 0).filter(|_| (0..YEAR_10000).contains(&unix_s));
        Ok(utc.zip(zone).map(|(utc, zone)| convert::time(utc.with_timezone(&zone))))
    }

    fn current_plan(&mut self) -> Result<Option<wit::Plan>> {
        let plan = self.call.plan.plan.clone();
        let size = plan.as_ref().map_or(0, |plan| plan.data.len() + plan.slots.len() * FUEL_A_SLOT);
        self.charge(FUEL_A_CALL + size)?;
        Ok(plan.as_deref().cloned())
    }

    fn load_state(&mut self) -> Result<Vec<u8>> {
        let state = self.call.saved_state.clone().unwrap_or_else(|| self.state.get());
        self.charge(FUEL_A_CALL + state.len())?;
        Ok(state)
    }

    fn save_state(&mut self, state: Vec<u8>) -> Result<()> {
        let bytes = state.len();
        ensure!(bytes <= MAX_STATE_BYTES, "its state of {bytes} bytes is over {MAX_STATE_BYTES}");
        self.call.saved_state = Some(state);
        self.charge(FUEL_A_CALL + bytes)
    }

    fn log(&mut self, level: wit::Level, message: String) -> Result<()> {
        self.log.write(level, &message);
        if level == wit::Level::Error {
            self.call.last_error = Some(printable(&message, MAX_LINE_CHARS));
        }
        self.charge(4 * FUEL_A_CALL + message.len())
    }
}

/// Unlike wasmtime's `StoreLimits`, this bounds the sum of a plugin's memories and of its tables.
impl ResourceLimiter for Context {
    fn memory_growing(&mut self, from: usize, to: usize, _: Option<usize>) -> Result<bool> {
        let total = self.memory_bytes.saturating_add(to - from);
        if total > self.budget.memory_bytes {
            bail!("it wanted more than its {} MB of memory", self.budget.memory_bytes >> 20);
        }
        self.memory_bytes = total;
        Ok(true)
    }

    fn table_growing(&mut self, from: usize, to: usize, _: Option<usize>) -> Result<bool> {
        self.table_elements = self.table_elements.saturating_add(to - from);
        ensure!(self.table_elements <= MAX_TABLE_ELEMENTS, "its tables are too large");
        Ok(true)
    }

    /// A Python component links its interpreter from a few dozen modules.
    fn instances(&self) -> usize {
        200
    }

    fn tables(&self) -> usize {
        16
    }

    fn memories(&self) -> usize {
        4
    }
}
