//! What passes through the interface. The witness was compiled against 1.0.0 and is never rebuilt.

use std::fs;
use std::time::Instant;

use super::*;
use crate::common::source::Source;

/// What both witnesses answer to `inputs(42)`, but for the reason and the parameters.
fn assert_witnessed(plugin: &mut Plugin) -> Proposal {
    let proposal = plugin.decide(&inputs(42)).unwrap();
    let expected = Proposal {
        target: Some(Target::AcPhases { power_w: [1.0, 2.0, 3.0] }),
        battery_w: Range { min: -3000.0, max: f64::INFINITY },
        ac_w: Range { min: -4000.0, max: 5000.0 },
        grid_w: Range { min: -7000.0, max: 17_000.0 },
        pv_max_w: Some(800.0),
        meter_w: Some([10.0, 20.0, 30.0]),
        charge_limit_a: Some(9.0),
        discharge_limit_a: Some(55.0),
        ..proposal.clone()
    };
    assert_eq!(proposal, expected);
    for (name, value) in [
        ("calls", 1.0),
        ("grid_age_s", 0.25),
        ("signal", 231.0),
        ("outside", 11.0),
        ("buy", 0.3),
        ("sample_w", 80.0),
        ("offset_at_0", 3600.0),
        ("planned_at_s", 42.0),
        ("plan_bytes", 5.0),
    ] {
        assert_eq!(metric(&proposal, name), Some(value), "{name}");
    }
    let action = "watch".to_owned();
    let slot = PlanSlot { start: 42, end: 43, battery_w: 1.0, grid_w: 2.0, soc_pct: 3.0, action };
    assert_eq!(*plugin.plan().unwrap(), Plan { summary: "a plan".into(), slots: vec![slot] });
    assert_eq!(metric(&plugin.decide(&inputs(43)).unwrap(), "calls"), Some(2.0));
    proposal
}

#[test]
fn a_plugin_compiled_against_the_first_interface_still_gets_and_gives_everything() {
    let mut witness = replay(WITNESS, "").unwrap();
    let powers = "[Some(60.0), Some(400.0), Some(900.0), Some(500.0), Some(960.0)]";
    let sunday_in_berlin = "Some((2026, 7, 5, 6, 0, 30, 15))";
    let reason = assert_witnessed(&mut witness).reason;
    assert_eq!(reason, format!("witness {sunday_in_berlin} {powers}"));
    assert_eq!(witness.needs().len(), 7);
}

#[test]
fn the_c_header_lays_records_out_as_the_host_does_and_wasi_gives_nothing() {
    if std::process::Command::new("clang").arg("--version").output().is_err() {
        assert!(std::env::var_os("CI").is_none(), "run scripts/install-test-tools");
        return eprintln!("SKIPPED for lack of clang");
    }
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path().join("witness");
    let main = authoring::create(&folder, authoring::Language::C).unwrap();
    fs::copy("tests/fixtures/plugins/witness.c", main).unwrap();
    let file = authoring::build(&folder).unwrap();
    let config = config(file.to_str().unwrap(), "");
    let mut witness = Host::new(None).unwrap().load(&config, Mode::Replay).unwrap();
    assert_eq!(assert_witnessed(&mut witness).reason, "nothing");
    assert_eq!(witness.needs(), [Need::OffGrid, Need::Prices]);
}

#[test]
fn every_kind_of_target_comes_back_as_it_went_in() {
    let mut witness = replay(WITNESS, "").unwrap();
    for target in [
        Target::Battery { power_w: 1.0, battery_first: false },
        Target::Battery { power_w: 2.0, battery_first: true },
        Target::Ac { power_w: 3.0 },
        Target::General,
        Target::OffGrid,
    ] {
        let inputs = Inputs { applied: Some(Applied { target, pv_max_w: None }), ..inputs(0) };
        assert_eq!(witness.decide(&inputs).unwrap().target, Some(target));
    }
}

#[test]
fn parameters_arrive_with_their_defaults_filled_in() {
    let seen = |params| {
        let proposal = replay(WITNESS, params).unwrap().decide(&inputs(0)).unwrap();
        ["power_w", "loud", "row_at", "row_tags"].map(|name| metric(&proposal, name))
    };
    assert_eq!(seen(""), [Some(7.0), Some(0.0), None, None]);
    let params = "power_w = -100\nloud = true\nrows = [{ at = '0:00' }, { at = '6:30' }]";
    assert_eq!(seen(params), [-100.0, 1.0, 390.0, 1.0].map(Some));
    assert_eq!(seen("rows = [{ at = 22:15:00, tags = ['A', 'b'] }]")[2..], [1335.0, 2.0].map(Some));
    assert_eq!(seen("rows = [{ at = '24:00', tags = 'b' }]")[2..], [1440.0, 1.0].map(Some));
}

#[test]
fn a_wrong_parameter_is_named_with_its_cause_and_a_suggestion() {
    for (params, key, words) in [
        ("power = 1", "power", "unknown parameter `power`; did you mean `power_w`?"),
        ("power_w = 101", "power_w", "must be a number from -100 to 100 W"),
        ("power_w = nan", "power_w", "must be a number"),
        ("power_w = '5 W'", "power_w", "without quotes"),
        ("loud = 1", "loud", "true or false"),
        ("side = 'rihgt'", "side", "did you mean `right`?"),
        ("side = 'left'", "side", "not the left"),
        ("rows = { at = '1:00' }", "rows", "must be a list"),
        ("rows = [{ at = '1:00' }, {}]", "rows.1.at", "`at` is missing"),
        ("rows = [{ at = '24:01' }]", "rows.0.at", "from \"00:00\" to \"24:00\""),
        ("rows = [{ at = '6:5' }]", "rows.0.at", "must be a time"),
        ("rows = [{ at = '1:00', tag = 'a' }]", "rows.0.tag", "did you mean `tags`?"),
        ("rows = [{ at = '1:00', tags = ['c'] }]", "rows.0.tags", "use one of `a`, `b`"),
    ] {
        let error = replay(WITNESS, params).err().expect(params);
        assert_eq!(error.keys.join("."), format!("params.{key}"));
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
fn a_wrong_parameter_is_shown_at_its_line_of_the_site_file() {
    let params = "rows = [\n  { at = '1:00' },\n  { at = 'noon' },\n]";
    let text = format!("[[control.strategy]]\n[[control.strategy]]\nparams.{params}");
    let site_file = Source { name: "site.toml".to_owned(), text };
    let mistake = replay(WITNESS, params).err().unwrap().mistake(&site_file, 1);
    assert!(mistake.0.starts_with("site.toml:5: `at` must be a time"), "{mistake}");
}

fn planned_at(plugin: &mut Plugin, inputs: &Inputs) -> Option<f64> {
    metric(&plugin.decide(inputs).unwrap(), "planned_at_s")
}

#[test]
fn a_replay_plans_at_the_interval_and_when_the_outlook_changes() {
    let witness = &mut replay(WITNESS, "").unwrap();
    let times = [0, 300, 599, 600].map(|uptime_s| planned_at(witness, &inputs(uptime_s)));
    assert_eq!(times, [0.0, 0.0, 0.0, 600.0].map(Some));
    let changed = |uptime_s| Inputs { outlook: Arc::default(), ..inputs(uptime_s) };
    let times = [605, 610, 700].map(|uptime_s| planned_at(witness, &changed(uptime_s)));
    assert_eq!(times, [600.0, 610.0, 610.0].map(Some));
}

#[test]
fn live_decide_does_not_wait_for_the_plan_and_gets_it_later() {
    let witness = &mut start(&Host::new(None).unwrap(), WITNESS, "", Mode::Live).unwrap();
    assert_eq!(planned_at(witness, &inputs(5)), None);
    let deadline = Instant::now() + Duration::from_secs(90);
    while planned_at(witness, &inputs(6)) != Some(5.0) {
        assert!(Instant::now() < deadline, "no plan arrived");
        std::thread::sleep(Duration::from_millis(10));
    }
    assert_eq!(witness.plan().unwrap().summary, "a plan");
}
