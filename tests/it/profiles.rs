//! The built-in profiles, against raw words from the vendors' tables that pymodbus serves.

mod aecc;
mod bms;
mod deye;
mod goodwe;
mod goodwe_dt;
mod goodwe_et;
mod huawei;
mod meters;
mod running;
mod served;
mod solaredge;
mod sungrow;
mod sunspec;
mod wattsonic;

use served::Served;

#[test]
fn init_tells_every_profile_from_the_others() {
    for (profile, table, rows) in [
        ("wattsonic-ems", "holding", wattsonic::gen2()),
        ("wattsonic-gen3", "holding", wattsonic::gen3() + "43000: 0\n50010..50014: 0"),
        ("wattsonic-v1", "holding", wattsonic::v1()),
        ("aecc-storage", "holding", aecc::shifted()),
        ("goodwe", "holding", goodwe::basic()),
        ("goodwe-mt", "holding", goodwe::mt()),
        ("eastron-sdm630", "input", meters::SDM630.into()),
        ("eastron-sdm120", "input", meters::SDM120.into()),
        ("chint-dtsu666", "holding", meters::DTSU666.into()),
        ("shelly-pro-3em", "input", meters::PRO_3EM.into()),
        ("pylontech-hv", "holding", bms::PYLONTECH.into()),
        ("fronius-gen24", "holding", sunspec::gen24()),
        ("sunspec", "holding", sunspec::other_make()),
        ("solaredge", "holding", solaredge::INVERTER.into()),
        ("huawei-sun2000", "holding", huawei::INVERTER.into()),
    ] {
        let Some(device) = Served::start(profile, &[(1, table, &rows)]) else { return };
        let found = device.init();
        assert!(found.contains(&format!("Found {profile} at unit 1")), "{profile}: {found}");
    }
}
