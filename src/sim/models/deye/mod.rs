//! Deye and Sunsynk hybrids: 5 kW on one phase, or 10 kW on three. The two maps overlap with
//! other meanings. Every setting is stored, except those of the remote mode.

mod readings;
mod remote;
mod stored;
#[cfg(test)]
mod tests;

use super::{Dialect, Hybrid, Model, Told, View};
use crate::profile::Table;
use crate::sim::battery::Battery;
use crate::sim::device::Refusal;
use crate::sim::house::{Conditions, Demand, House};
use crate::sim::registers::{Clock, Register};
use remote::Remote;
use stored::Stored;

#[derive(Clone, Copy, PartialEq)]
pub enum Variant {
    OnePhase,
    LowVoltage,
    HighVoltage,
    /// Three phases and 48 V, with firmware that has no remote mode.
    StoredOnly,
}

impl Variant {
    fn rated_w(self) -> f64 {
        if self == Self::OnePhase { 5000.0 } else { 10_000.0 }
    }

    /// Only for PV, the battery and the settings; the AC readings are in watts on all.
    fn watts_a_count(self) -> f64 {
        if self == Self::HighVoltage { 10.0 } else { 1.0 }
    }

    fn counts_a_volt(self) -> f64 {
        if self == Self::HighVoltage { 10.0 } else { 100.0 }
    }

    fn clock_address(self) -> u16 {
        if self == Self::OnePhase { 22 } else { 62 }
    }
}

pub struct Deye {
    variant: Variant,
    stored: Stored,
    remote: Option<Remote>,
    clock: Clock,
    /// What the stored settings forced in the last step. It depends on the hour and the SOC.
    scheduled_w: Option<f64>,
}

impl Deye {
    pub fn new(variant: Variant) -> Self {
        let has_remote = matches!(variant, Variant::LowVoltage | Variant::HighVoltage);
        Self {
            variant,
            stored: Stored::new(variant),
            remote: has_remote.then(Remote::new),
            clock: Clock::default(),
            scheduled_w: None,
        }
    }

    fn remote_w(&self) -> Option<f64> {
        Some(self.remote.as_ref()?.share()? * self.variant.rated_w())
    }
}

impl Model for Deye {
    fn dialect(&self) -> Dialect {
        Dialect { functions: &[3, 16], low_word_first: true, ..Dialect::PLAIN }
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        if view.table != Table::Holding {
            return None;
        }
        if address >= remote::MODE {
            return self.remote.as_ref()?.register(address);
        }
        if let Some(index @ ..3) = address.checked_sub(self.variant.clock_address()) {
            return Some(self.clock.register(view.house, index));
        }
        self.stored.settings.register(address).or_else(|| match self.variant {
            Variant::OnePhase => readings::one_phase(view, address),
            variant => readings::three_phase(view, variant, address),
        })
    }

    fn blank(&self, table: Table, address: u16) -> Option<u16> {
        let last = if self.variant == Variant::OnePhase { 330 } else { 738 };
        (table == Table::Holding && address <= last).then_some(0)
    }

    fn write(&mut self, house: &House, first: u16, words: &[u16]) -> Result<(), Refusal> {
        match &mut self.remote {
            Some(remote) if first >= remote::MODE => remote.write(first, words),
            _ if first == self.variant.clock_address() => self.clock.set(house, words),
            _ => self.stored.settings.write(first, words),
        }
    }

    fn persistent(&self, address: u16) -> bool {
        self.stored.settings.register(address).is_some()
    }

    fn restart(&mut self) {
        if let Some(remote) = &mut self.remote {
            *remote = Remote::new();
        }
    }

    fn hybrid(&mut self) -> Option<&mut dyn Hybrid> {
        Some(self)
    }
}

impl Hybrid for Deye {
    fn demand(
        &mut self,
        house: &House,
        now: &Conditions,
        shortfall_w: f64,
        faulted: bool,
    ) -> Demand {
        if let Some(remote) = &mut self.remote {
            remote.pass(now.span);
        }
        let mut aim = self.stored.caps(&house.battery);
        if let Some(battery_w) = self.remote_w() {
            aim.force(battery_w);
            // Its own SOC limits are reported not to hold here.
            aim.floor_pct = 0.0;
            self.scheduled_w = None;
        } else {
            let time = self.clock.now(house);
            self.scheduled_w = self.stored.schedule(&mut aim, &house.battery, time, now.pv_w);
        }
        aim.demand(house, now, shortfall_w, faulted)
    }

    fn told(&self) -> Told {
        Told {
            mode: self.remote.as_ref().map_or(self.stored.work_mode(), Remote::mode),
            battery_w: self.remote_w().or(self.scheduled_w),
            pv_max_w: self.stored.pv_cap_w(),
            ..Told::default()
        }
    }

    fn fit(&self, battery: &mut Battery) {
        if self.variant != Variant::HighVoltage {
            battery.nominal_v = 51.2;
            (battery.charge_limit_a, battery.discharge_limit_a) = (120.0, 120.0);
        }
    }
}
