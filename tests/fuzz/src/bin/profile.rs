//! No text makes the profile loader panic, and a profile that loads can decode and encode.

#![no_main]
#![allow(dead_code, unused_imports, reason = "a target uses only part of the stage")]

#[path = "../../../../src/common/mod.rs"]
mod common;
#[path = "../../../../src/profile/mod.rs"]
mod profile;

use common::source::Source;
use profile::{Installation, Profile};

libfuzzer_sys::fuzz_target!(|text: &str| {
    // An include would read whatever file the fuzzer names.
    if text.parse::<toml::Table>().is_ok_and(|table| table.contains_key("include")) {
        return;
    }
    let source = Source { name: "fuzz.toml".to_owned(), text: text.to_owned() };
    let profile = match Profile::load("fuzz", source, &Installation::default()) {
        Ok(profile) => profile,
        Err(mistake) => return assert!(mistake.0.contains("fuzz.toml:"), "no line in: {mistake}"),
    };
    for word in [0, 0x7FFF, 0x8001, 0xFFFF] {
        let read = profile.signals.iter().enumerate().filter_map(|(id, signal)| {
            Some((id, signal.decode(&vec![word; signal.registers()?.codec.count.into()])))
        });
        for (signal, value) in profile.signals.iter().zip(profile.complete(read)) {
            let Some(value) = value else { continue };
            assert!(value.number().is_none_or(f64::is_finite));
            signal.describe(&value);
            signal.encode(&value).ok();
        }
    }
});
