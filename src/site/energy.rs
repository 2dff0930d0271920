//! The site's energy totals. They start at zero and only rise, whatever the devices' counters do.
//!
//! Each is a sum of parts. A part follows a device's lifetime counter, which catches up after any
//! gap, or else integrates a power, which leaves gaps out. No calendar is involved: a day's energy
//! is a difference of totals.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::counter::{Counter, Verdict};
use super::values::Values;
use crate::common::clock::Stamp;
use crate::config::DeviceId;
use crate::profile::Quantity::{self, *};

pub const TOTALS: [Quantity; 6] = [ImportKwh, ExportKwh, PvKwh, ChargeKwh, DischargeKwh, LoadKwh];
const LOAD: usize = 5;
/// A box without a clock battery cannot tell how long it was off.
const LEAST_DOWNTIME: Duration = Duration::from_secs(7 * 86_400);
const USUAL_STEP_KWH: f64 = 0.5;
const CATCHING_UP: Duration = Duration::from_secs(300);
const PUSHED_METER_GAP: Duration = Duration::from_secs(60);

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
    parts: Vec<Part>,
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

struct Part {
    total: usize,
    /// `None` for the pushed meter.
    device: Option<DeviceId>,
    counts: Quantity,
    /// The power to integrate without a counter, and the sign that counts.
    power: Option<(Quantity, f64)>,
    counter: Option<Counter>,
    counter_read_at: Option<Instant>,
    last_power: Option<(f64, Instant)>,
}

impl Saved {
    pub const VERSION: u32 = 1;
}

impl Energy {
    /// `stored` are the last totals in the journal, which after a crash are ahead of `saved`.
    pub fn new(values: &Values, saved: Saved, stored: [Option<f64>; 6]) -> Self {
        let wiring = &values.wiring;
        let mut parts = Vec::new();
        let mut add = |total: Quantity, device, counts, power| {
            let total = TOTALS.iter().position(|known| *known == total).unwrap_or(LOAD);
            parts.push(Part {
                total,
                device,
                counts,
                power,
                counter: None,
                counter_read_at: None,
                last_power: None,
            });
        };
        for device in
            wiring.grid.iter().copied().map(Some).chain(wiring.grid_pushed.then_some(None))
        {
            add(ImportKwh, device, ImportKwh, Some((GridW, 1.0)));
            add(ExportKwh, device, ExportKwh, Some((GridW, -1.0)));
        }
        for id in wiring.hybrids.iter().chain(&wiring.pv_inverters) {
            add(PvKwh, Some(*id), PvKwh, Some((PvW, 1.0)));
        }
        for id in &wiring.pv_meters {
            add(PvKwh, Some(*id), ExportKwh, Some((GridW, -1.0)));
        }
        for id in &wiring.hybrids {
            add(ChargeKwh, Some(*id), ChargeKwh, Some((BatteryW, -1.0)));
            add(DischargeKwh, Some(*id), DischargeKwh, Some((BatteryW, 1.0)));
        }
        // An inverter's own load counter is only right if it sees the whole site.
        let sees_all = wiring.pv_inverters.is_empty()
            && wiring.pv_meters.is_empty()
            && wiring.grid == wiring.hybrids;
        if let (&[id], true) = (&wiring.hybrids[..], sees_all) {
            add(LoadKwh, Some(id), LoadKwh, None);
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
        let mut energy = Self { totals, parts, load_offset_kwh: 0.0, leapt_at: None, saved };
        energy.load_offset_kwh =
            energy.totals[LOAD].kwh - energy.balance_kwh() + energy.saved.load_lag_kwh;
        energy
    }

    /// Call after each reading of `device`, or of the pushed meter with `None`.
    pub fn update(&mut self, values: &mut Values, device: Option<DeviceId>, now: Stamp) {
        let mut has_load_counter = false;
        for part in &mut self.parts {
            let counting = part.device.filter(|id| !values.devices[*id].lacks(part.counts));
            has_load_counter |= part.total == LOAD && counting.is_some();
            if part.device != device {
                continue;
            }
            let total = &mut self.totals[part.total];
            let rise_kwh = match counting {
                Some(id) => part.count(values, id, &mut self.saved, now).map(|rise_kwh| {
                    let repeated_kwh = rise_kwh.min(total.counted_ahead_kwh);
                    total.counted_ahead_kwh -= repeated_kwh;
                    rise_kwh - repeated_kwh
                }),
                None => part.integrate(values, now.mono),
            };
            total.kwh += rise_kwh.unwrap_or(0.0);
            total.is_known |= rise_kwh.is_some();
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

    pub fn to_save(&self, values: &Values, now: Stamp) -> Saved {
        let mut counters = self.saved.counters.clone();
        for part in &self.parts {
            if let (Some(id), Some(counter)) = (part.device, &part.counter) {
                counters.insert(part.key(values, id), counter.value());
            }
        }
        Saved {
            version: Saved::VERSION,
            unix_us: now.unix_us,
            totals_kwh: self.totals.map(|total| total.kwh - total.counted_ahead_kwh),
            load_lag_kwh: self.load_offset_kwh + self.balance_kwh() - self.totals[LOAD].kwh,
            counters,
        }
    }
}

impl Part {
    fn key(&self, values: &Values, id: DeviceId) -> String {
        let device = &values.devices[id];
        format!(
            "{}/{}/{}",
            device.name,
            device.serial.as_deref().unwrap_or_default(),
            self.counts.key()
        )
    }

    fn count(
        &mut self,
        values: &mut Values,
        id: DeviceId,
        saved: &mut Saved,
        now: Stamp,
    ) -> Option<f64> {
        self.last_power = None;
        let reading = values.devices[id].quantity(self.counts, now.mono)?;
        let read_at = now.mono - reading.age;
        if self.counter_read_at.replace(read_at) == Some(read_at) {
            return None;
        }
        let key = self.counter.is_none().then(|| self.key(values, id));
        let counter = self.counter.get_or_insert_with(|| {
            match key.and_then(|key| saved.counters.remove(&key)) {
                Some(value) => {
                    let downtime =
                        Duration::from_micros((now.unix_us - saved.unix_us).max(0) as u64);
                    Counter::resumed(value, downtime.max(LEAST_DOWNTIME), now.mono)
                }
                None => Counter::new(reading.value, now.mono),
            }
        });
        match counter.judge(reading.value, now.mono, values.devices[id].most_kw(now.mono)) {
            Verdict::Rose(rise_kwh) => Some(rise_kwh),
            Verdict::Doubted | Verdict::Reset => Some(0.0),
        }
    }

    fn integrate(&mut self, values: &Values, now: Instant) -> Option<f64> {
        self.counter = None;
        let (quantity, sign) = self.power?;
        let (reading, longest_gap) = match self.device.map(|id| &values.devices[id]) {
            Some(device) => (device.quantity(quantity, now), device.max_age(quantity)),
            None => (values.grid(quantity, now), PUSHED_METER_GAP),
        };
        let reading = reading?;
        let (power_w, at) = ((sign * reading.value).max(0.0), now - reading.age);
        let (before_w, before) = self.last_power.replace((power_w, at)).unwrap_or((power_w, at));
        let elapsed =
            Some(at - before).filter(|elapsed| *elapsed <= longest_gap).unwrap_or_default();
        Some(power_w.midpoint(before_w) * elapsed.as_secs_f64() / 3.6e6)
    }
}
