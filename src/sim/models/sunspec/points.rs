//! The readings of the standard models. `None` is a point with no value.

use super::{Format, RATED_W};
use crate::sim::house::House;
use crate::sim::models::View;
use crate::sim::models::electrics::{
    CABINET_C, STRING_V, grid_a, grid_hz, grid_v, grid_w, line_v, phase_v,
};
use crate::sim::registers::Register::{self, Long, Word};

pub fn scale_factor(exponent: i16) -> Register {
    Word(exponent.cast_unsigned())
}

/// The finest scale at which a power fits an i16, so it changes from one read to the next.
#[derive(Clone, Copy)]
struct Scale {
    exponent: i16,
    counts_a_watt: f64,
}

impl Scale {
    fn fitting(powers_w: impl IntoIterator<Item = f64>) -> Self {
        let (exponent, counts_a_watt) = match powers_w.into_iter().map(f64::abs).fold(0.0, f64::max)
        {
            ..327.0 => (-2, 100.0),
            327.0..3276.0 => (-1, 10.0),
            3276.0..32_767.0 => (0, 1.0),
            _ => (1, 0.1),
        };
        Self { exponent, counts_a_watt }
    }

    fn power(self, power_w: f64) -> Register {
        Register::i16(power_w * self.counts_a_watt)
    }

    fn factor(self) -> Register {
        scale_factor(self.exponent)
    }
}

/// A counter rolls over.
fn watt_hours(kwh: f64) -> Register {
    Long((kwh * 1000.0).round() as u64 as u32)
}

/// Model 1.
pub fn common(view: &View, maker: &str, model: &str, offset: u16) -> Option<Register> {
    Some(match offset {
        2..=17 => Register::text(maker, offset - 2),
        18..=33 => Register::text(model, offset - 18),
        42..=49 => Register::text("1.36.5-1", offset - 42),
        50..=65 => Register::text(view.serial, offset - 50),
        66 => Word(1),
        _ => return None,
    })
}

/// What an inverter model shows.
pub struct Output {
    pub ac_w: f64,
    pub dc_w: f64,
    pub lifetime_kwh: f64,
    pub is_throttled: bool,
    /// Only the counter and the events have a value.
    pub is_dark: bool,
}

impl Output {
    pub fn of_hybrid(house: &House, cap_w: Option<f64>) -> Self {
        let ac_w = house.flows.inverter_w();
        Self {
            ac_w,
            dc_w: ac_w,
            lifetime_kwh: house.lifetime.ac_out_kwh,
            is_throttled: cap_w.is_some_and(|cap_w| ac_w > cap_w - 1.0),
            is_dark: false,
        }
    }

    /// Model 103 or 113.
    pub fn point(&self, view: &View, format: Format, offset: u16) -> Option<Register> {
        match format {
            Format::Integer => self.integer(view, offset),
            Format::Float => self.float(view, offset),
        }
    }

    fn integer(&self, view: &View, offset: u16) -> Option<Register> {
        Some(match offset {
            6 | 17 | 28 => scale_factor(-2),
            13 | 30 | 37 => scale_factor(-1),
            15 => Scale::fitting([self.ac_w]).factor(),
            24 => watt_hours(self.lifetime_kwh),
            26 => scale_factor(0),
            32 => Scale::fitting([self.dc_w]).factor(),
            40 => Long(view.fault_bits),
            _ if self.is_dark => return None,
            2 => Register::u16(self.phase_a(0) * 300.0),
            3..=5 => Register::u16(self.phase_a(offset - 3) * 100.0),
            7..=9 => Register::u16(line_v(offset - 7) * 10.0),
            10..=12 => Register::u16(phase_v(offset - 10) * 10.0),
            14 => Scale::fitting([self.ac_w]).power(self.ac_w),
            16 => Register::u16(House::FREQUENCY_HZ * 100.0),
            27 => Register::u16(self.dc_w.abs() / STRING_V * 100.0),
            29 => Register::u16(STRING_V * 10.0),
            31 => Scale::fitting([self.dc_w]).power(self.dc_w),
            33 | 34 => Register::i16(CABINET_C * 10.0),
            38 => self.state(view),
            _ => return None,
        })
    }

    fn float(&self, view: &View, offset: u16) -> Option<Register> {
        Some(Register::f32(match offset {
            32 => self.lifetime_kwh * 1000.0,
            50 => return Some(Long(view.fault_bits)),
            _ if self.is_dark => return None,
            2 => self.phase_a(0) * 3.0,
            4 | 6 | 8 => self.phase_a((offset - 4) / 2),
            10 | 12 | 14 => line_v((offset - 10) / 2),
            16 | 18 | 20 => phase_v((offset - 16) / 2),
            22 => self.ac_w,
            24 => House::FREQUENCY_HZ,
            34 => self.dc_w.abs() / STRING_V,
            36 => STRING_V,
            38 => self.dc_w,
            40 | 42 => CABINET_C,
            48 => return Some(self.state(view)),
            _ => return None,
        }))
    }

    fn phase_a(&self, phase: u16) -> f64 {
        self.ac_w.abs() / 3.0 / phase_v(phase)
    }

    fn state(&self, view: &View) -> Register {
        match (view.fault_bits, self.is_throttled) {
            (1.., _) => Word(7),
            (0, true) => Word(5),
            (0, false) => Word(4),
        }
    }
}

/// Model 120, for PV alone.
pub fn nameplate(offset: u16) -> Option<Register> {
    Some(match offset {
        2 => Word(4),
        3 | 5 => Register::u16(RATED_W / 10.0),
        4 | 6 => scale_factor(1),
        _ => return None,
    })
}

/// Model 121.
pub fn basic(offset: u16) -> Option<Register> {
    Some(match offset {
        2 => Register::u16(RATED_W / 10.0),
        3 => Word(230),
        22 => scale_factor(1),
        23 => scale_factor(0),
        _ => return None,
    })
}

/// One string of model 160.
pub struct Input {
    pub name: &'static str,
    pub volts: f64,
    /// `None` in the dark.
    pub power_w: Option<f64>,
    pub lifetime_kwh: f64,
}

impl Input {
    pub fn half_array(name: &'static str, pv_w: Option<f64>, pv_kwh: f64) -> Self {
        Self { name, volts: STRING_V, power_w: pv_w.map(|w| w / 2.0), lifetime_kwh: pv_kwh / 2.0 }
    }
}

/// Model 160.
pub fn strings(inputs: &[Input], offset: u16) -> Option<Register> {
    let scale = || Scale::fitting(inputs.iter().filter_map(|input| input.power_w));
    let Some(within) = offset.checked_sub(10) else {
        return match offset {
            2 => Some(scale_factor(-2)),
            3 => Some(scale_factor(-1)),
            4 => Some(scale().factor()),
            5 => Some(scale_factor(0)),
            6 => Some(Long(0)),
            8 => Some(Word(inputs.len() as u16)),
            _ => None,
        };
    };
    let input = inputs.get(usize::from(within / 20))?;
    Some(match within % 20 {
        0 => Word(within / 20 + 1),
        at @ 1..=8 => Register::text(input.name, at - 1),
        9 => Register::u16(input.power_w? / input.volts * 100.0),
        10 => Register::u16(input.power_w.map(|_| input.volts * 10.0)?),
        11 => scale().power(input.power_w?),
        12 => watt_hours(input.lifetime_kwh),
        _ => return None,
    })
}

/// Model 203. `import_sign` is the sign that it gives to import.
pub fn meter(view: &View, import_sign: f64, offset: u16) -> Option<Register> {
    let house = view.house;
    let scale =
        || Scale::fitting(house.flows.grid_phases_w.into_iter().chain([house.flows.grid_w()]));
    Some(match offset {
        2 => Register::i16(total_a(house) * 100.0),
        3..=5 => Register::i16(grid_a(house, offset - 3).abs() * 100.0),
        6 | 17 => scale_factor(-2),
        7 => Register::i16(grid_v(house, 0) * 10.0),
        8..=10 => Register::i16(grid_v(house, offset - 8) * 10.0),
        15 => scale_factor(-1),
        16 => Register::i16(grid_hz(house) * 100.0),
        18 => scale().power(house.flows.grid_w() * import_sign),
        19..=21 => scale().power(grid_w(house, offset - 19) * import_sign),
        22 => scale().factor(),
        38 => watt_hours(house.lifetime.export_kwh),
        46 => watt_hours(house.lifetime.import_kwh),
        54 => scale_factor(0),
        105 => Long(view.fault_bits),
        _ => return None,
    })
}

/// Model 213, with import positive.
pub fn float_meter(view: &View, offset: u16) -> Option<Register> {
    let house = view.house;
    Some(Register::f32(match offset {
        2 => total_a(house),
        4 | 6 | 8 => grid_a(house, (offset - 4) / 2).abs(),
        10 => grid_v(house, 0),
        12 | 14 | 16 => grid_v(house, (offset - 12) / 2),
        26 => grid_hz(house),
        28 => house.flows.grid_w(),
        30 | 32 | 34 => grid_w(house, (offset - 30) / 2),
        60 => house.lifetime.export_kwh * 1000.0,
        68 => house.lifetime.import_kwh * 1000.0,
        124 => return Some(Long(view.fault_bits)),
        _ => return None,
    }))
}

fn total_a(house: &House) -> f64 {
    (0..3).map(|phase| grid_a(house, phase).abs()).sum()
}
