//! The command line. Results go to stdout and logs to stderr.

mod backtest;
mod capture;
mod check;
mod demo;
mod device;
mod export;
mod init;
mod logging;
mod plugin;
mod run;
mod search;
mod simulate;
mod status;
mod verify;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::common::source::Mistake;

/// Logs solar and battery inverters, and steers them with sandboxed strategies.
#[derive(Parser)]
#[command(name = "wattloop", version)]
#[command(after_help = "Exit status: 0 done, 1 failed, 2 wrong usage or configuration.")]
struct Cli {
    /// The site file
    #[arg(
        short,
        long,
        global = true,
        value_name = "FILE",
        env = "WATTLOOP_CONFIG",
        default_value = "wattloop.toml"
    )]
    config: PathBuf,
    /// Log every Modbus frame, for a bug report
    #[arg(long, global = true)]
    trace_frames: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the whole product against a simulated house
    Demo(demo::Args),
    /// Find the devices on a port or host, and write a site file
    Init(init::Args),
    /// Validate the site file, profiles and plugins, and show the read plan
    Check(check::Args),
    /// Move the battery a little for a minute, and check the inverter and the meter by it
    Verify(verify::Args),
    /// Log and control
    Run(run::Args),
    /// Show what the running daemon is doing, and why
    Status(status::StatusArgs),
    /// Charge, discharge or hold the battery for a while
    Override(status::OverrideArgs),
    /// Take control again after yielding, or without waiting out a fail-safe
    Resume,
    /// Take a past loss out of the list of problems
    Dismiss {
        /// As `status` shows it [default: all past losses]
        key: Option<String>,
    },
    /// Give the inverter its owner's settings back after a crash
    Release,
    /// Read a device once
    Read(device::ReadArgs),
    /// Write one signal, and read it back
    Write(device::WriteArgs),
    /// Save a device's registers as JSON, with its serial numbers replaced
    Capture(Box<capture::Args>),
    /// Set a device's clock to the site's local time
    SetClock { device: String },
    /// Print the journal at full rate
    Export(export::Args),
    /// Replay strategies over a CSV file or the journal
    Backtest(backtest::Args),
    /// Write, build and check strategies
    Plugin(plugin::Args),
    /// Serve a simulated device
    Simulate(Box<simulate::Args>),
    /// Print shell completions
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    Man,
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let log = logging::Log::start(cli.trace_frames);
    let error = obey(&cli.config, cli.command).err();
    log.end(error.as_ref().map(|error| format!("error: {error:#}\n")));
    ExitCode::from(error.map_or(0, |error| if error.is::<Mistake>() { 2 } else { 1 }))
}

fn obey(config: &std::path::Path, command: Command) -> anyhow::Result<()> {
    match command {
        Command::Demo(args) => demo::run(args),
        Command::Init(args) => init::run(config, args),
        Command::Check(args) => check::run(config, args),
        Command::Verify(args) => verify::run(config, args),
        Command::Run(args) => run::run(config, args),
        Command::Status(args) => status::status(config, args),
        Command::Override(args) => status::set_override(config, args),
        Command::Resume => status::resume(config),
        Command::Dismiss { key } => status::dismiss(config, key),
        Command::Release => run::release(config),
        Command::Read(args) => device::read(config, args),
        Command::Write(args) => device::write(config, args),
        Command::Capture(args) => capture::run(config, *args),
        Command::SetClock { device } => device::set_clock(config, device),
        Command::Export(args) => export::run(config, args),
        Command::Backtest(args) => backtest::run(config, args),
        Command::Plugin(args) => plugin::run(config, args),
        Command::Simulate(args) => simulate::run(config, *args),
        Command::Completions { shell } => generated(|text| {
            clap_complete::generate(shell, &mut Cli::command(), "wattloop", text);
            Ok(())
        }),
        Command::Man => generated(manual),
    }
}

fn generated(generate: impl FnOnce(&mut Vec<u8>) -> std::io::Result<()>) -> anyhow::Result<()> {
    let mut text = Vec::new();
    generate(&mut text)?;
    Ok(logging::print(String::from_utf8_lossy(&text).trim_end())?)
}

/// One page, with a section for each command.
fn manual(page: &mut Vec<u8>) -> std::io::Result<()> {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    let whole = clap_mangen::Man::new(command.clone());
    whole.render_title(page)?;
    whole.render_name_section(page)?;
    whole.render_synopsis_section(page)?;
    whole.render_options_section(page)?;
    for own in command.get_subcommands() {
        writeln!(
            page,
            ".SH \"WATTLOOP {}\"\n{}.\n.PP",
            own.get_name().to_uppercase(),
            own.get_about().unwrap_or_default()
        )?;
        let (part, mut text) = (clap_mangen::Man::new(own.clone()), Vec::new());
        part.render_synopsis_section(&mut text)?;
        part.render_options_section(&mut text)?;
        page.extend(String::from_utf8_lossy(&text).replace(".SH ", ".SS ").bytes());
    }
    writeln!(page, ".SH \"EXIT STATUS\"\n0 done, 1 failed, 2 wrong usage or configuration.")
}
