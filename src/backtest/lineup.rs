//! Which strategies a backtest compares.

use anyhow::Result;

use crate::common::source::Mistake;
use crate::config::Config;
use crate::config::control::StrategyConfig;
use crate::control::Slot;
use crate::outlook;
use crate::plugin::{Host, LoadError, Mode};

/// One line of the comparison: strategies in priority order, freshly loaded.
#[derive(Default)]
pub struct Contender {
    pub slots: Vec<Slot>,
    pub reads_outlook: bool,
}

impl Contender {
    pub fn name(&self) -> String {
        self.slots.iter().map(|slot| &*slot.name).collect::<Vec<_>>().join(" + ")
    }
}

/// Each of `wanted` on its own. Without any, the site's stack and then each of its shadows.
pub fn lineup(config: &Config, wanted: &[String]) -> Result<Vec<Contender>> {
    let own = config.control.as_ref().map_or(&[][..], |control| &control.strategy);
    // A backtest leaves a site without a data folder without one.
    let host = Host::new(Some(config.data_dir.as_path()).filter(|folder| folder.is_dir()))?;
    let load = |stack: &[StrategyConfig]| {
        let mut contender = Contender::default();
        for strategy in stack {
            let plugin = host
                .load(strategy, Mode::Replay)
                .map_err(|error| explain(config, own, strategy, &error))?;
            contender.reads_outlook |= outlook::is_read_by(strategy, plugin.needs());
            contender.slots.push(Slot::new(Box::new(plugin), false));
        }
        Ok(contender)
    };
    let stacks: Vec<Vec<StrategyConfig>> = match (wanted, own) {
        ([], []) => vec![vec![resolve("self-consumption", own)]],
        ([], _) => {
            let (shadows, live): (Vec<_>, Vec<_>) =
                own.iter().cloned().partition(|strategy| strategy.shadow);
            [live].into_iter().chain(shadows.into_iter().map(|shadow| vec![shadow])).collect()
        }
        _ => wanted.iter().map(|name| vec![resolve(name, own)]).collect(),
    };
    stacks.iter().filter(|stack| !stack.is_empty()).map(|stack| load(stack)).collect()
}

/// A name or a file, with the parameters of the site file's entry of that name or plugin.
fn resolve(wanted: &str, own: &[StrategyConfig]) -> StrategyConfig {
    let bare = StrategyConfig { plugin: wanted.to_owned(), ..StrategyConfig::default() };
    let same_plugin = |entry: &&StrategyConfig| {
        let file = |path| std::fs::canonicalize(path).ok().filter(|_| bare.is_file());
        entry.plugin == wanted || file(wanted).is_some_and(|path| Some(path) == file(&entry.plugin))
    };
    match own
        .iter()
        .find(|entry| entry.name() == bare.name())
        .or_else(|| own.iter().find(same_plugin))
    {
        Some(entry) if bare.is_file() && !same_plugin(&entry) => {
            StrategyConfig { params: entry.params.clone(), ..bare }
        }
        Some(entry) => entry.clone(),
        None => bare,
    }
}

fn explain(
    config: &Config,
    own: &[StrategyConfig],
    strategy: &StrategyConfig,
    error: &LoadError,
) -> Mistake {
    match own.iter().position(|entry| entry == strategy) {
        Some(index) => error.mistake(&config.source, index),
        None if error.keys == ["plugin"] => Mistake(error.to_string()),
        None => Mistake(format!(
            "{}: {error}; its parameters come from the site file's [[control.strategy]] of that name",
            strategy.name()
        )),
    }
}
