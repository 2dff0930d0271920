//! `wattloop plugin`.

use std::path::Path;

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_config: &Path, _args: Args) -> anyhow::Result<()> {
    anyhow::bail!("`plugin` is not written")
}
