//! Files, the cache, and state.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use wasm_encoder::{ComponentImportSection, ComponentTypeRef, ComponentTypeSection, InstanceType};

use super::*;
use crate::plugin::cache::Cache;

fn refusal(plugin: &str) -> String {
    let error = Host::new(None).unwrap().load(&config(plugin, ""), Mode::Replay).err().unwrap();
    assert_eq!(error.keys, ["plugin"]);
    error.to_string()
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).into_iter().flatten().map(|file| file.unwrap().path()).collect()
}

fn component_importing(name: &str) -> Vec<u8> {
    let (mut types, mut imports) = (ComponentTypeSection::new(), ComponentImportSection::new());
    types.instance(&InstanceType::new());
    imports.import(name, ComponentTypeRef::Instance(0));
    let mut component = wasm_encoder::Component::new();
    component.section(&types).section(&imports);
    component.finish()
}

#[test]
fn a_file_that_is_no_strategy_is_refused_with_the_cause() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("bad.wasm");
    let name = path.to_str().unwrap();
    assert!(refusal(name).contains("cannot read"));
    let whole = fs::read(MISBEHAVE).unwrap();
    for (content, words) in [
        (Vec::new(), "not a WebAssembly file"),
        (b"fn main() {}".to_vec(), "not a WebAssembly file"),
        (whole[..whole.len() / 2].to_vec(), "cut short"),
        (wasm_encoder::Module::new().finish(), "not a strategy"),
        (component_importing("wasi:cli/environment@0.2.0"), "not a strategy"),
        (component_importing("acme:net/socket"), "imports `acme:net/socket`"),
        (component_importing("wattloop:plugin/host@2.0.0"), "imports `wattloop:plugin/host@2.0.0`"),
        (fs::read("tests/fixtures/plugins/unknown-import.wasm").unwrap(), "`env.open_socket`"),
    ] {
        fs::write(&path, content).unwrap();
        let refusal = refusal(name);
        assert!(refusal.contains(words) && refusal.contains("bad.wasm"), "{refusal}");
    }
    File::create(&path).unwrap().set_len((64 << 20) + 1).unwrap();
    assert!(refusal(name).contains("over the limit of 64 MB"));
    assert!(refusal("self-consumtion").contains("did you mean `self-consumption`?"));
}

#[test]
fn a_cached_plugin_is_reused_and_a_damaged_or_foreign_one_is_replaced() {
    let data = tempfile::tempdir().unwrap();
    let load = || {
        let host = Host::new(Some(data.path())).unwrap();
        let mut plugin = host.load(&config("fixed-power", "ac_w = 5"), Mode::Replay).unwrap();
        assert_eq!(plugin.decide(&inputs(0)).unwrap().target, Some(Target::Ac { power_w: 5.0 }));
        let [file] = files_in(&data.path().join("plugin-cache")).try_into().unwrap();
        (fs::metadata(&file).unwrap().ino(), file)
    };
    let (first, file) = load();
    assert_eq!(load().0, first);

    let mut content = fs::read(&file).unwrap();
    let middle = content.len() / 2;
    content[middle] ^= 1;
    fs::write(&file, content).unwrap();
    let second = load().0;
    assert_ne!(second, first);

    fs::set_permissions(&file, fs::Permissions::from_mode(0o666)).unwrap();
    assert_ne!(load().0, second);
}

#[test]
fn the_cache_keeps_a_bounded_number_of_files_and_always_the_newest() {
    let folder = tempfile::tempdir().unwrap();
    let (cache, engine) = (Cache::new(folder.path().into()), compile::engine().unwrap());
    for number in 0..30 {
        cache.entry(&engine, &[number]).write(&[number]);
        assert_eq!(cache.entry(&engine, &[number]).read(), Some(vec![number]));
    }
    assert_eq!(files_in(folder.path()).len(), 24);
}

#[test]
fn a_data_folder_that_cannot_be_written_stops_nothing() {
    let not_a_folder = tempfile::NamedTempFile::new().unwrap();
    let host = Host::new(Some(not_a_folder.path())).unwrap();
    let mut plugin = host.load(&config(MISBEHAVE, ""), Mode::Live).unwrap();
    plugin.decide(&inputs(0)).unwrap();
    host.flush_state();
    assert_eq!(next_cycle(&host, Mode::Live), 2.0);
}

/// Starts the fixture anew, and gives the count of cycles that it keeps in its state.
fn next_cycle(host: &Host, mode: Mode) -> f64 {
    let proposal = start(host, MISBEHAVE, "", mode).unwrap().decide(&inputs(0));
    metric(&proposal.unwrap(), "cycles").unwrap()
}

#[test]
fn state_survives_a_reload_and_a_restart_and_a_replay_never_sees_it() {
    let data = tempfile::tempdir().unwrap();
    let host = Host::new(Some(data.path())).unwrap();
    assert_eq!([Mode::Live; 2].map(|mode| next_cycle(&host, mode)), [1.0, 2.0]);
    assert_eq!(next_cycle(&host, Mode::Replay), 1.0);
    assert_eq!(files_in(data.path()), [] as [PathBuf; 0], "deciding must not touch the disk");

    host.flush_state();
    let [file] = files_in(&data.path().join("plugin-state")).try_into().unwrap();
    assert_eq!(fs::read(&file).unwrap(), b"wattloop plugin state 1\n\x02\0\0\0");
    let written = fs::metadata(&file).unwrap().ino();
    host.flush_state();
    assert_eq!(fs::metadata(&file).unwrap().ino(), written, "nothing had changed");

    assert_eq!(next_cycle(&Host::new(Some(data.path())).unwrap(), Mode::Live), 3.0);
    fs::write(&file, "junk").unwrap();
    assert_eq!(next_cycle(&Host::new(Some(data.path())).unwrap(), Mode::Live), 1.0);
}

#[test]
fn a_call_that_fails_leaves_the_state_as_it_was() {
    let host = Host::new(None).unwrap();
    assert_eq!(next_cycle(&host, Mode::Live), 1.0);
    let error = start(&host, MISBEHAVE, "misbehave = 'trap-at-start'", Mode::Live).err().unwrap();
    assert!(error.cause.contains("failed to start"), "{error}");
    let mut trapping = start(&host, MISBEHAVE, "misbehave = 'trap'", Mode::Live).unwrap();
    trapping.decide(&inputs(0)).unwrap_err();
    assert_eq!(next_cycle(&host, Mode::Live), 2.0);
}

#[test]
fn the_fingerprint_changes_with_the_file_and_with_the_parameters() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("mine.wasm");
    let take = |params| Fingerprint::of(&config(path.to_str().unwrap(), params));
    let absent = take("");
    fs::write(&path, "one").unwrap();
    let first = take("");
    assert_ne!(first, absent);
    assert_eq!(take(""), first);
    assert_ne!(take("power_w = 1"), first);
    crate::common::durable::replace(&path, b"two").unwrap();
    assert_ne!(take(""), first);
}
