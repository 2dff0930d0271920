//! `wattloop plugin`.

use std::path::Path;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// The child process that compiles a plugin to native code
    #[command(hide = true)]
    Compile,
}

pub fn run(_config: &Path, args: Args) -> anyhow::Result<()> {
    match args.command {
        Command::Compile => Ok(crate::plugin::serve_compile()?),
    }
}
