//! What the trials know of each family. It comes from the fact sheets, and not from the profiles.

use std::ops::RangeInclusive;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    /// A setpoint that the inverter drops when it is not kept alive.
    Timed,
    Lasting,
    /// Stored caps on the battery's currents.
    Caps,
}

#[derive(Clone, Debug)]
pub struct Family {
    pub model: &'static str,
    pub profile: &'static str,
    pub control: Control,
    /// Every holding register that control has reason to write.
    pub settings: &'static [RangeInclusive<u16>],
    /// A register and a word that only someone else sets, where wattloop can see that.
    pub other_mode: Option<(u16, u16)>,
}

const fn family(
    model: &'static str,
    profile: &'static str,
    control: Control,
    settings: &'static [RangeInclusive<u16>],
    other_mode: Option<(u16, u16)>,
) -> Family {
    Family { model, profile, control, settings, other_mode }
}

const SUNGROW: &[RangeInclusive<u16>] = &[13049..=13051, 13073..=13073, 13086..=13089];
const DEYE_STORED: &[RangeInclusive<u16>] = &[108..=109, 127..=130, 142..=177];
const DEYE_REMOTE: &[RangeInclusive<u16>] = &[108..=109, 127..=130, 142..=177, 1100..=1111];

#[rustfmt::skip]
pub const HYBRIDS: [Family; 11] = [
    family("fronius-gen24", "fronius-gen24", Control::Timed, &[40232..=40236, 40348..=40348, 40355..=40360], Some((40348, 2))),
    family("fronius-gen24-float", "fronius-gen24", Control::Timed, &[40242..=40246, 40358..=40358, 40365..=40370], Some((40358, 1))),
    family("solaredge", "solaredge", Control::Timed, &[0xE000..=0xE011, 0xF001..=0xF001], Some((0xE004, 3))),
    family("goodwe-et", "goodwe-et", Control::Lasting, &[47509..=47512], Some((47511, 8))),
    family("sungrow-sh", "sungrow-sh", Control::Timed, SUNGROW, None),
    family("sungrow-sh-winet", "sungrow-sh", Control::Timed, SUNGROW, None),
    family("huawei-sun2000", "huawei-sun2000", Control::Timed, &[40126..=40127, 47083..=47083, 47087..=47087, 47100..=47100, 47246..=47250], None),
    family("deye-3p", "deye-3p", Control::Timed, DEYE_REMOTE, None),
    family("deye-3p-hv", "deye-3p", Control::Timed, DEYE_REMOTE, None),
    family("deye-3p-stored", "deye-3p", Control::Caps, DEYE_STORED, None),
    family("deye-1p", "deye-1p", Control::Caps, &[210..=211, 229..=232, 244..=279], None),
];

/// Each with its profile. The limit of all three times out.
pub const ROOFS: [(&str, &str); 3] =
    [("sunspec", "sunspec"), ("sunspec-float", "sunspec"), ("sunspec-704", "sunspec")];
