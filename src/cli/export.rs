//! `wattloop export`.

use std::path::Path;

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_config: &Path, _args: Args) -> anyhow::Result<()> {
    anyhow::bail!("`export` is not written")
}
