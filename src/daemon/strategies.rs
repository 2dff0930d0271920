//! Loading the site's strategies, and holding what they need against what the site has.

use crate::common::source::Mistake;
use crate::config::Config;
use crate::config::control::StrategyConfig;
use crate::control::{Slot, serves};
use crate::plugin::{Host, LoadError, Mode, Need};
use crate::profile::{CommandKind, FeedKind};

pub struct Loaded {
    pub slot: Slot,
    pub needs: Vec<Need>,
}

#[derive(Debug, thiserror::Error)]
pub enum LoadFailure {
    #[error(transparent)]
    Mistake(#[from] Mistake),
    /// The box was short of something, so another try may work.
    #[error("{0}")]
    Passing(LoadError),
}

pub fn configured(config: &Config) -> &[StrategyConfig] {
    config.control.as_ref().map_or(&[], |control| &control.strategy)
}

pub fn load(config: &Config, host: &Host, index: usize, mode: Mode) -> Result<Loaded, LoadFailure> {
    let strategy = &configured(config)[index];
    let plugin = match host.load(strategy, mode) {
        Ok(plugin) => plugin,
        Err(error) if error.may_pass => return Err(LoadFailure::Passing(error)),
        Err(error) => return Err(error.mistake(&config.source, index).into()),
    };
    let needs = plugin.needs().to_vec();
    if let Some((cause, help)) =
        needs.iter().filter(|_| !strategy.shadow).find_map(|need| lack(config, *need))
    {
        let cause = format!("{} {cause}", strategy.name());
        return Err(config
            .source
            .mistake(&["control", "strategy", &index.to_string(), "plugin"], &cause, help)
            .into());
    }
    Ok(Loaded { slot: Slot::new(Box::new(plugin), strategy.shadow), needs })
}

/// Finds what would keep the daemon from loading them.
pub fn check(config: &Config, host: &Host) -> anyhow::Result<()> {
    let mut needs = Vec::new();
    for index in 0..configured(config).len() {
        match load(config, host, index, Mode::Replay) {
            Ok(loaded) => needs.push(loaded.needs),
            Err(LoadFailure::Mistake(mistake)) => return Err(mistake.into()),
            Err(passing) => return Err(passing.into()),
        }
    }
    Ok(check_meter_feed(config, needs.iter().map(Vec::as_slice))?)
}

/// `needs` are those of the configured strategies, in order.
pub fn check_meter_feed<'a>(
    config: &Config,
    needs: impl Iterator<Item = &'a [Need]>,
) -> Result<(), Mistake> {
    let (Some(control), wiring) = (&config.control, &config.wiring) else { return Ok(()) };
    let is_virtual = needs
        .zip(configured(config))
        .any(|(needs, strategy)| !strategy.shadow && needs.contains(&Need::MeterFeed));
    if control.feed_meter && wiring.inverter.is_some() && !wiring.has_meter() && !is_virtual {
        let cause = "there is no meter to feed the inverter from: its own only mirrors the feed";
        return Err(config.source.mistake(
            &["control", "feed_meter"],
            cause,
            "name a meter device with `meter = \"…\"`",
        ));
    }
    Ok(())
}

fn lack(config: &Config, need: Need) -> Option<(String, &'static str)> {
    let device = &config.devices[config.wiring.inverter?];
    let profile = &device.profile;
    let can_curtail_others = need == Need::Curtailment && !config.wiring.curtail.is_empty();
    let is_fed = config.control.as_ref().is_some_and(|control| control.feed_meter);
    let wanted = match need {
        Need::MeterFeed if !profile.feeds.contains_key(&FeedKind::Meter) => "a meter feed",
        Need::MeterFeed if !is_fed => {
            return Some(("gives meter values".to_owned(), "set `feed_meter = true` to send them"));
        }
        _ if serves(profile, need) || can_curtail_others => return None,
        Need::Battery => "a battery power",
        Need::Ac => "an AC power",
        Need::AcPhases => "a power for each phase",
        Need::OffGrid => "an off-grid mode",
        Need::Curtailment | Need::MeterFeed | Need::Prices => "a PV limit",
    };
    let takes: Vec<_> = profile.commands.keys().copied().map(CommandKind::key).collect();
    let cause = format!(
        "needs {wanted}, which `{}` ({}) does not take; its commands are: {}",
        device.name,
        profile.name,
        takes.join(", ")
    );
    Some((cause, ""))
}
