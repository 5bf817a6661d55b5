//! `weir check`: reads the files as `weir serve` would, and serves nothing.

use std::path::PathBuf;

use anyhow::Result;

use crate::rules::RulesFile;
use crate::terminal::say;
use crate::{envoy, logging};

/// The command line of `weir check`.
#[derive(clap::Args)]
#[group(required = true)]
pub(crate) struct Arguments {
    /// A TOML file of rules, for forward-auth, or a ConfigMap that holds one
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    /// A folder of envoyproxy/ratelimit's YAML, one such file, or a ConfigMap that holds some
    #[arg(long, value_name = "DIR")]
    envoy: Option<PathBuf>,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    logging::for_terminal();
    if let Some(path) = &arguments.rules {
        let file = RulesFile::read(path)?;
        let layer = file.for_forward_auth()?.build().map_err(|error| file.locate(&error))?;
        say(format_args!("{}: OK, rules: {}", path.display(), layer.handle().rules().len()));
    }
    if let Some(path) = &arguments.envoy {
        let config =
            envoy::Config::read(&envoy::Files::at(path), &envoy::Options::from_environment()?)?;
        let domains = config.domains().count();
        let limits = config.limit_count();
        say(format_args!("{}: OK, domains: {domains}, limits: {limits}", path.display()));
    }
    Ok(())
}
