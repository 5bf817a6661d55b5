//! `weir check`: reads the files as `weir serve` would, and serves nothing.

use std::path::PathBuf;

use anyhow::Result;

use crate::rules::RulesFile;
use crate::{envoy, logging};

/// The command line of `weir check`.
#[derive(clap::Args)]
#[group(required = true)]
pub(crate) struct Arguments {
    /// A TOML file of rules, for forward-auth
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    /// A folder of envoyproxy/ratelimit's YAML, or one such file
    #[arg(long, value_name = "DIR")]
    envoy: Option<PathBuf>,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    logging::for_terminal();
    if let Some(path) = &arguments.rules {
        let file = RulesFile::read(path)?;
        let layer = file.for_forward_auth()?.build().map_err(|error| file.locate(&error))?;
        println!("{}: OK, rules: {}", path.display(), layer.handle().rules().len());
    }
    if let Some(path) = &arguments.envoy {
        let config = envoy::Config::read(path, &envoy::Options::from_environment()?)?;
        let domains = config.domains().count();
        let limits = config.limit_count();
        println!("{}: OK, domains: {domains}, limits: {limits}", path.display());
    }
    Ok(())
}
