//! Whatever a plugin does, the host gets an answer and can go on.

use super::*;

#[test]
fn each_way_of_failing_is_reported_and_the_next_call_works() {
    for (way, words) in [
        ("loop", "ran out of fuel"),
        ("import-loop", "ran out of fuel"),
        ("trap", "it trapped: panicked at misbehave.rs"),
        ("recurse", "call stack exhausted"),
        ("memory", "more than its 64 MB of memory"),
        ("big-state", "state of 20000 bytes is over"),
    ] {
        let params = format!("misbehave = '{way}'\nafter_cycles = 1\nforget = true");
        let mut plugin = replay(MISBEHAVE, &params).unwrap();
        for _ in 0..3 {
            assert_eq!(metric(&plugin.decide(&inputs(0)).unwrap(), "cycles"), Some(1.0), "{way}");
            let failure = plugin.decide(&inputs(0)).unwrap_err();
            assert!(failure.to_string().contains(words), "{way}: {failure}");
        }
    }
}

#[test]
fn an_error_that_the_plugin_reports_keeps_its_instance() {
    let mut plugin =
        replay(MISBEHAVE, "misbehave = 'error'\nafter_cycles = 1\nforget = true").unwrap();
    plugin.decide(&inputs(0)).unwrap();
    for _ in 0..2 {
        assert_eq!(
            plugin.decide(&inputs(0)),
            Err(StrategyFailure::Reported("as asked".to_owned()))
        );
    }
}

#[test]
fn reason_and_metrics_are_cut_to_what_can_be_stored() {
    let proposal = replay(MISBEHAVE, "misbehave = 'ramble'").unwrap().decide(&inputs(0)).unwrap();
    assert_eq!(proposal.reason, "and ".repeat(50));
    let names: Vec<_> = proposal.metrics.into_iter().map(|(name, _)| name).collect();
    // Of the first 32, eight are unfit.
    let numbered = (0..23).map(|number| format!("m{number}"));
    assert_eq!(names, ["cycles".to_owned()].into_iter().chain(numbered).collect::<Vec<_>>());
}

#[test]
fn a_failed_plan_does_not_stop_deciding() {
    for (way, words) in [("plan-trap", "as asked"), ("plan-memory", "its 256 MB")] {
        let mut plugin = replay(MISBEHAVE, &format!("misbehave = '{way}'")).unwrap();
        for cycle in 1..=3 {
            let proposal = plugin.decide(&inputs(cycle * 100)).unwrap();
            assert_eq!(metric(&proposal, "cycles"), Some(cycle as f64));
            assert!(plugin.plan_failure().unwrap().contains(words));
        }
        assert_eq!(plugin.plan(), None);
    }
}
