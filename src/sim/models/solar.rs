//! What a PV-only inverter delivers, and its counters.

use crate::sim::house::Conditions;

pub struct Solar {
    pub output_w: f64,
    pub is_dark: bool,
    pub is_throttled: bool,
    pub today_kwh: f64,
    pub lifetime_kwh: f64,
}

impl Solar {
    pub fn new() -> Self {
        Self {
            output_w: 0.0,
            is_dark: false,
            is_throttled: false,
            today_kwh: 0.0,
            lifetime_kwh: 9120.0,
        }
    }

    pub fn generate(&mut self, now: &Conditions, limit_w: f64) -> f64 {
        self.is_dark = now.second_pv_w <= 0.0;
        self.is_throttled = now.second_pv_w > limit_w;
        self.output_w = now.second_pv_w.min(limit_w);
        let kwh = self.output_w * now.span.as_secs_f64() / 3.6e6;
        self.today_kwh = if self.is_dark { 0.0 } else { self.today_kwh + kwh };
        self.lifetime_kwh += kwh;
        self.output_w
    }
}
