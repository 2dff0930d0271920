//! The site's energy totals. They start at zero and only rise, whatever the devices' counters do.
//!
//! Each is a sum of parts. A part follows a device's lifetime counter, which catches up after any
//! gap, or else integrates a power, which leaves gaps out. No calendar is involved: a day's energy
//! is a difference of totals.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::energy_part::{Part, Power};
use super::netting::Netting;
use super::values::Values;
use crate::common::clock::Stamp;
use crate::config::DeviceId;
use crate::config::control::Metering;
use crate::profile::Quantity::{self, *};

pub const TOTALS: [Quantity; 6] = [ImportKwh, ExportKwh, PvKwh, ChargeKwh, DischargeKwh, LoadKwh];
const LOAD: usize = 5;
/// A box without a clock battery cannot tell how long it was off.
const LEAST_DOWNTIME: Duration = Duration::from_secs(7 * 86_400);
const USUAL_STEP_KWH: f64 = 0.5;
const CATCHING_UP: Duration = Duration::from_secs(300);

/// What is kept across a restart.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Saved {
    pub version: u32,
    unix_us: i64,
    totals_kwh: [f64; 6],
    /// How far the load's total was behind the balance of the others.
    load_lag_kwh: f64,
    /// By device, serial number and counter.
    counters: BTreeMap<String, f64>,
}

pub struct Energy {
    totals: [Total; 6],
    /// Each with the index of its total.
    parts: Vec<(usize, Part)>,
    /// For each grid meter: its device, its netting, and the power that passes between its phases.
    meters: Vec<(Option<DeviceId>, Netting, Part)>,
    /// The load's total when the balance of the others is zero.
    load_offset_kwh: f64,
    leapt_at: Option<Instant>,
    saved: Saved,
}

#[derive(Clone, Copy, Default)]
struct Total {
    kwh: f64,
    /// Stored after the last save, so the counters' next rise brings it a second time.
    counted_ahead_kwh: f64,
    is_known: bool,
}

impl Saved {
    pub const VERSION: u32 = 1;

    /// A counter's value before the restart, and how long it may have gone unread.
    fn take_counter(&mut self, key: &str, now: Stamp) -> Option<(f64, Duration)> {
        let downtime = Duration::from_micros((now.unix_us - self.unix_us).max(0) as u64);
        Some((self.counters.remove(key)?, downtime.max(LEAST_DOWNTIME)))
    }
}

impl Energy {
    /// `stored` are the last totals in the journal, which after a crash are ahead of `saved`.
    pub fn new(
        values: &Values,
        metering: Metering,
        saved: Saved,
        stored: [Option<f64>; 6],
    ) -> Self {
        let wiring = &values.wiring;
        let (mut parts, mut meters) = (Vec::new(), Vec::new());
        let mut add = |total: Quantity, device, counts, power| {
            let total = TOTALS.iter().position(|known| *known == total).unwrap_or(LOAD);
            parts.push((total, Part::new(device, counts, power)));
        };
        for device in
            wiring.grid.iter().copied().map(Some).chain(wiring.grid_pushed.then_some(None))
        {
            add(ImportKwh, device, ImportKwh, Power::Positive(GridW));
            add(ExportKwh, device, ExportKwh, Power::Negative(GridW));
            let crossing = Part::new(device, ImportKwh, Power::BetweenPhases);
            meters.push((device, Netting::new(metering), crossing));
        }
        for id in wiring.hybrids.iter().chain(&wiring.pv_inverters) {
            add(PvKwh, Some(*id), PvKwh, Power::Positive(PvW));
        }
        for id in &wiring.pv_meters {
            add(PvKwh, Some(*id), ExportKwh, Power::Negative(GridW));
        }
        for id in &wiring.hybrids {
            add(ChargeKwh, Some(*id), ChargeKwh, Power::Negative(BatteryW));
            add(DischargeKwh, Some(*id), DischargeKwh, Power::Positive(BatteryW));
        }
        // An inverter's own load counter is only right if it sees the whole site.
        let sees_all = wiring.pv_inverters.is_empty()
            && wiring.pv_meters.is_empty()
            && wiring.grid == wiring.hybrids;
        if let (&[id], true) = (&wiring.hybrids[..], sees_all) {
            add(LoadKwh, Some(id), LoadKwh, Power::Load);
        }
        let totals = std::array::from_fn(|index| {
            let kwh = saved.totals_kwh[index].max(stored[index].unwrap_or(0.0));
            let is_resumed = !saved.counters.is_empty();
            Total {
                kwh,
                counted_ahead_kwh: if is_resumed { kwh - saved.totals_kwh[index] } else { 0.0 },
                is_known: false,
            }
        });
        let mut energy =
            Self { totals, parts, meters, load_offset_kwh: 0.0, leapt_at: None, saved };
        energy.load_offset_kwh =
            energy.totals[LOAD].kwh - energy.balance_kwh() + energy.saved.load_lag_kwh;
        energy
    }

    /// Call after each reading of `device`, or of the pushed meter with `None`.
    pub fn update(&mut self, values: &mut Values, device: Option<DeviceId>, now: Stamp) {
        let mut meter = self.meters.iter_mut().find(|(own, ..)| *own == device);
        let mut has_phases = false;
        if let Some((_, netting, crossing)) = meter.as_mut().filter(|own| own.1.is_per_phase()) {
            netting.crossed(crossing.integrate(values, now.mono).unwrap_or(0.0));
            has_phases = crossing.has_power();
        }
        let (mut has_load_counter, mut rises_kwh) = (false, [None; 6]);
        for (index, part) in &mut self.parts {
            has_load_counter |= *index == LOAD && part.has_counter(values);
            if part.device != device || (*index == LOAD && !part.has_counter(values)) {
                continue;
            }
            let saved = &mut self.saved;
            let rise = part.advance(values, now.mono, |key| saved.take_counter(key, now));
            let total = &mut self.totals[*index];
            let repeated_kwh = rise.counted_kwh.min(total.counted_ahead_kwh);
            total.counted_ahead_kwh -= repeated_kwh;
            rises_kwh[*index] = rise.kwh.map(|kwh| kwh - repeated_kwh);
            // Where phases are billed apart and not measured, the counters know best.
            if let (Some((_, netting, _)), Some(flowed_kwh), 0 | 1) =
                (&mut meter, rise.flowed_kwh, *index)
                && (has_phases || !netting.is_per_phase())
            {
                netting.compare(*index, rise.counted_kwh, flowed_kwh);
            }
        }
        for (index, rise_kwh) in rises_kwh.into_iter().enumerate() {
            let Some(rise_kwh) = rise_kwh else { continue };
            self.totals[index].is_known = true;
            self.totals[index].kwh += match (&mut meter, index) {
                (Some((_, netting, _)), 0 | 1) => netting.billed(index, rise_kwh),
                _ => rise_kwh,
            };
        }
        if has_load_counter {
            self.load_offset_kwh = self.totals[LOAD].kwh - self.balance_kwh();
        } else if self.totals[0].is_known {
            self.derive_load(now.mono);
        }
    }

    /// The load is what the other totals leave over. They are read at different moments, so after
    /// a gap the balance is off until all have caught up.
    fn derive_load(&mut self, now: Instant) {
        let balance_kwh = self.load_offset_kwh + self.balance_kwh();
        let load = &mut self.totals[LOAD];
        let has_leapt = balance_kwh > load.kwh + USUAL_STEP_KWH;
        self.leapt_at = self.leapt_at.or(Some(now)).filter(|_| has_leapt);
        if self.leapt_at.is_none_or(|at| now >= at + CATCHING_UP) {
            (load.kwh, load.is_known) = (load.kwh.max(balance_kwh), true);
        }
    }

    fn balance_kwh(&self) -> f64 {
        let [import, export, pv, charge, discharge, _] = self.totals.map(|total| total.kwh);
        import - export + pv - charge + discharge
    }

    /// In the order of [`TOTALS`], to a tenth of a watt-hour. `None` until its source is read.
    pub fn totals_kwh(&self) -> [Option<f64>; 6] {
        self.totals.map(|total| total.is_known.then(|| (total.kwh * 1e4).round() / 1e4))
    }

    /// The counters of this device that stand still while their power flows.
    pub fn stuck_counters(&self, device: DeviceId) -> impl Iterator<Item = Quantity> {
        let parts = self.parts.iter().map(|(_, part)| part);
        parts
            .filter(move |part| part.device == Some(device) && part.is_stuck())
            .map(|own| own.counts)
    }

    pub fn to_save(&self, values: &Values, now: Stamp) -> Saved {
        let mut counters = self.saved.counters.clone();
        counters.extend(self.parts.iter().filter_map(|(_, part)| part.to_save(values)));
        Saved {
            version: Saved::VERSION,
            unix_us: now.unix_us,
            totals_kwh: self.totals.map(|total| total.kwh - total.counted_ahead_kwh),
            load_lag_kwh: self.load_offset_kwh + self.balance_kwh() - self.totals[LOAD].kwh,
            counters,
        }
    }
}
