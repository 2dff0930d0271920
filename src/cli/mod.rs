//! The command line. Results go to stdout and logs to stderr.

mod backtest;
mod export;
mod plugin;
mod simulate;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::common::source::Mistake;

/// Logs solar and battery inverters, and steers them with sandboxed strategies.
#[derive(Parser)]
#[command(name = "wattloop", version)]
struct Cli {
    /// The site file
    #[arg(short, long, global = true, value_name = "FILE", default_value = "wattloop.toml")]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print the journal at full rate
    Export(export::Args),
    /// Serve a simulated device
    Simulate(simulate::Args),
    /// Replay strategies over a CSV file or the journal
    Backtest(backtest::Args),
    /// Write, build and check strategies
    Plugin(plugin::Args),
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let outcome = match cli.command {
        Command::Export(args) => export::run(&cli.config, args),
        Command::Simulate(args) => simulate::run(&cli.config, args),
        Command::Backtest(args) => backtest::run(&cli.config, args),
        Command::Plugin(args) => plugin::run(&cli.config, args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(if error.is::<Mistake>() { 2 } else { 1 })
        }
    }
}
