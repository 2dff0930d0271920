//! Loading strategies. Loading blocks on disk and compiler, and is safe on any thread.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use wasmtime::Engine;

use super::cache::Cache;
use super::compile::CompileError;
use super::running::Plugin;
use super::sandbox::{Program, Sandbox};
use super::state::{State, States};
use super::{compile, params, wit};
use crate::common::printable;
use crate::common::source::{Mistake, Source, suggest};
use crate::config::control::StrategyConfig;

const BUILT_IN: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/plugins.rs"));
/// Room for a Python component, which is about 20 MB.
const MAX_FILE_BYTES: u64 = 64 << 20;

pub fn built_in_names() -> impl Iterator<Item = &'static str> {
    BUILT_IN.iter().map(|(name, _)| *name)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// State is kept on disk under the strategy's name, and planning has its own thread.
    Live,
    /// State starts empty and is never stored, and `decide` plans first: a run can be repeated.
    Replay,
}

/// Why a strategy did not load.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{cause}{}{help}", if help.is_empty() { "" } else { "; " })]
pub struct LoadError {
    /// Where in the strategy's table: `["plugin"]`, or such as `["params", "windows", "0", "to"]`.
    pub keys: Vec<String>,
    pub cause: String,
    pub help: String,
    /// The box was short of something, so another try may work.
    pub may_pass: bool,
}

impl LoadError {
    pub(super) fn of_plugin(cause: impl Into<String>) -> Self {
        Self {
            keys: vec!["plugin".to_owned()],
            cause: cause.into(),
            help: String::new(),
            may_pass: false,
        }
    }

    pub(super) fn of_setting(name: &str, cause: &str, help: &str) -> Self {
        let keys = ["params"].into_iter().chain(name.split('.')).map(str::to_owned).collect();
        Self { keys, cause: printable(cause, 300), help: printable(help, 500), may_pass: false }
    }

    /// Points at the line in the site file's `index`th `[[control.strategy]]`.
    pub fn mistake(&self, site_file: &Source, index: usize) -> Mistake {
        let index = index.to_string();
        let mut keys = vec!["control", "strategy", &index];
        keys.extend(self.keys.iter().map(String::as_str));
        site_file.mistake(&keys, &self.cause, &self.help)
    }
}

/// Differs once a strategy's file or settings have changed. Taking one costs one `stat`.
/// Take it before loading, so that a change meanwhile is not missed.
#[derive(Clone, Debug, PartialEq)]
pub struct Fingerprint {
    config: StrategyConfig,
    file: Option<(u64, u64, i64, i64)>,
}

impl Fingerprint {
    pub fn of(config: &StrategyConfig) -> Self {
        let file = config.is_file().then(|| fs::metadata(&config.plugin).ok()).flatten();
        let file = file.map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()));
        Self { config: config.clone(), file }
    }
}

/// Cheap to clone. A strategy that is loaded again under the same name keeps its state.
#[derive(Clone)]
pub struct Host {
    engine: Engine,
    cache: Option<Cache>,
    states: Arc<States>,
}

impl Host {
    /// Without a data folder, nothing is read from disk or left on it.
    pub fn new(data_dir: Option<&Path>) -> anyhow::Result<Self> {
        Ok(Self {
            engine: compile::engine().map_err(anyhow::Error::msg)?,
            cache: data_dir.map(|folder| Cache::new(folder.join("plugin-cache"))),
            states: States::new(data_dir.map(|folder| folder.join("plugin-state"))),
        })
    }

    pub fn load(&self, config: &StrategyConfig, mode: Mode) -> Result<Plugin, LoadError> {
        self.start(&self.compile(config)?, config, mode)
    }

    /// Writes every changed state now. Call it at a stop; it also happens once a minute.
    pub fn flush_state(&self) {
        self.states.flush();
    }

    pub(super) fn compile(&self, config: &StrategyConfig) -> Result<Compiled, LoadError> {
        let wasm = read(config)?;
        let refuse = |cause: String| {
            LoadError::of_plugin(format!("{}: {}", config.plugin, printable(&cause, 600)))
        };
        let component = match compile::component(&self.engine, self.cache.as_ref(), &wasm) {
            Ok(component) => component,
            Err(CompileError::Refused(cause)) => return Err(refuse(cause)),
            Err(error) => return Err(LoadError { may_pass: true, ..refuse(error.to_string()) }),
        };
        let program = Program::link(&component, wasm.len()).map_err(refuse)?;
        let manifest = Sandbox::describe(&program, config.name())
            .map_err(|failure| refuse(failure.to_string()))?;
        params::check_declaration(&manifest.parameters).map_err(refuse)?;
        Ok(Compiled { program, manifest })
    }

    pub(super) fn start(
        &self,
        compiled: &Compiled,
        config: &StrategyConfig,
        mode: Mode,
    ) -> Result<Plugin, LoadError> {
        let settings = params::settings(&compiled.manifest.parameters, &config.params)?;
        let state = match mode {
            Mode::Live => self.states.of(config.name()),
            Mode::Replay => State::default(),
        };
        Plugin::start(compiled.program.clone(), config.name(), settings, state, mode)
    }
}

/// A plugin that is ready to start, and what it says about itself.
pub(super) struct Compiled {
    pub program: Program,
    pub manifest: wit::Manifest,
}

fn read(config: &StrategyConfig) -> Result<Vec<u8>, LoadError> {
    let plugin = &config.plugin;
    if !config.is_file() {
        let found = BUILT_IN.iter().find(|(name, _)| name == plugin);
        return found.map(|(_, wasm)| wasm.to_vec()).ok_or_else(|| LoadError {
            help: format!("{} (a file's name ends in .wasm)", suggest(plugin, built_in_names())),
            ..LoadError::of_plugin(format!("no built-in strategy is named `{plugin}`"))
        });
    }
    let unreadable = |error| LoadError::of_plugin(format!("cannot read {plugin}: {error}"));
    let metadata = fs::metadata(plugin).map_err(unreadable)?;
    if !metadata.is_file() {
        return Err(LoadError {
            help: "name the .wasm file that `wattloop plugin build` makes".to_owned(),
            ..LoadError::of_plugin(format!("{plugin} is not a file"))
        });
    }
    if metadata.len() > MAX_FILE_BYTES {
        let limit_mb = MAX_FILE_BYTES >> 20;
        return Err(LoadError::of_plugin(format!("{plugin} is over the limit of {limit_mb} MB")));
    }
    let mut wasm = Vec::new();
    let file = File::open(plugin).map_err(unreadable)?;
    file.take(MAX_FILE_BYTES).read_to_end(&mut wasm).map_err(unreadable)?;
    Ok(wasm)
}
