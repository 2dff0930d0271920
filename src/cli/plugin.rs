//! `wattloop plugin`. None of it needs a site file; where there is one, its strategies count.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::ensure;

use crate::common::source::{Mistake, Source};
use crate::config::Config;
use crate::config::control::StrategyConfig;
use crate::plugin::authoring::{self, Language};
use crate::plugin::{Host, LoadError, built_in_names, serve_compile};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Write a new strategy's folder, with a working example in it
    New {
        /// The folder, whose name is the strategy's
        name: PathBuf,
        #[arg(long, value_enum, default_value = "rust")]
        lang: Language,
    },
    /// Compile the strategy in the folder NAME to NAME/NAME.wasm
    Build {
        #[arg(default_value = ".")]
        folder: PathBuf,
    },
    /// Run a strategy through awkward scenarios, and report its fuel and memory
    Check {
        /// A built-in name, a .wasm file, or a strategy's folder
        #[arg(default_value = ".")]
        plugin: String,
        /// Set a parameter, over those that the site file gives this plugin
        #[arg(long = "param", value_name = "KEY=VALUE", value_parser = parameter)]
        params: Vec<(String, toml::Value)>,
    },
    /// Describe strategies and their parameters
    List {
        /// Built-in names or .wasm files [default: the built-in ones and the site file's]
        plugins: Vec<String>,
    },
    /// The child process that compiles a plugin to native code
    #[command(hide = true)]
    Compile,
}

pub fn run(config: &Path, args: Args) -> anyhow::Result<()> {
    match args.command {
        Command::New { name, lang } => {
            let main = authoring::create(&name, lang)?;
            let (main, name) = (main.display(), name.display());
            print(&format!("Edit {main}, then run `wattloop plugin build {name}`.\n"))
        }
        Command::Build { folder } => print(&format!("{}\n", authoring::build(&folder)?.display())),
        Command::Check { plugin, params } => check(config, &plugin, params),
        Command::List { plugins } => list(config, plugins),
        Command::Compile => Ok(serve_compile()?),
    }
}

fn check(config: &Path, plugin: &str, params: Vec<(String, toml::Value)>) -> anyhow::Result<()> {
    let Site { host, source, strategies } = Site::read(config)?;
    let mut strategy = named(plugin)?;
    let identity = |strategy: &StrategyConfig| {
        let file = strategy.is_file().then(|| std::fs::canonicalize(&strategy.plugin).ok());
        file.flatten().unwrap_or_else(|| strategy.plugin.clone().into())
    };
    let configured = strategies.iter().position(|one| identity(one) == identity(&strategy));
    strategy.params = configured.map(|index| strategies[index].params.clone()).unwrap_or_default();
    let as_configured = configured.filter(|_| params.is_empty());
    strategy.params.extend(params);
    let report = authoring::check(&host, &strategy).map_err(|error| match as_configured {
        Some(index) => error.mistake(&source, index),
        None => mistake(error),
    })?;
    print(&report.to_string())?;
    ensure!(
        report.failures() == 0,
        "{} failed in {} scenarios",
        strategy.name(),
        report.failures()
    );
    Ok(())
}

fn list(config: &Path, plugins: Vec<String>) -> anyhow::Result<()> {
    let Site { host, strategies: configured, .. } = Site::read(config)?;
    let mut strategies =
        plugins.iter().map(|plugin| named(plugin)).collect::<Result<Vec<_>, _>>()?;
    if strategies.is_empty() {
        strategies = built_in_names().map(named).collect::<Result<_, _>>()?;
        strategies.extend(configured.into_iter().filter(StrategyConfig::is_file));
    }
    for (index, strategy) in strategies.iter().enumerate() {
        let description = authoring::describe(&host, strategy).map_err(mistake)?;
        print(&format!("{}{description}", if index == 0 { "" } else { "\n" }))?;
    }
    Ok(())
}

/// A host with the site's cache, and the site's strategies. Empty without a site file.
struct Site {
    host: Host,
    source: Source,
    strategies: Vec<StrategyConfig>,
}

impl Site {
    fn read(path: &Path) -> anyhow::Result<Self> {
        let config = path.exists().then(|| Config::load(path)).transpose()?;
        let host = Host::new(config.as_ref().map(|config| config.data_dir.as_path()))?;
        let (source, control) = config.map(|site| (site.source, site.control)).unwrap_or_default();
        Ok(Self { host, source, strategies: control.unwrap_or_default().strategy })
    }
}

fn named(plugin: &str) -> Result<StrategyConfig, Mistake> {
    let mut plugin = plugin.to_owned();
    if Path::new(&plugin).is_dir() && built_in_names().all(|name| name != plugin) {
        let file = authoring::plugin_file(Path::new(&plugin))?;
        plugin = file.display().to_string();
        if !file.exists() {
            return Err(Mistake(format!("there is no {plugin}; run `wattloop plugin build`")));
        }
    }
    Ok(StrategyConfig { plugin, ..StrategyConfig::default() })
}

fn mistake(error: LoadError) -> Mistake {
    let is_parameter = error.keys.first().is_some_and(|key| key == "params");
    let how = "\nParameters come from the site file and from --param KEY=VALUE.";
    Mistake(format!("{error}{}", if is_parameter { how } else { "" }))
}

/// The value is TOML, or else plain text.
fn parameter(text: &str) -> Result<(String, toml::Value), String> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE, such as reserve_pct=40")?;
    let value = value.trim();
    // No parameter takes `nan` or `inf` as a number, but one may take the word.
    let parsed =
        value.parse().ok().filter(|v: &toml::Value| v.as_float().is_none_or(f64::is_finite));
    Ok((key.trim().to_owned(), parsed.unwrap_or_else(|| value.into())))
}

fn print(text: &str) -> anyhow::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
