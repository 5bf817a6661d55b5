//! The `weir` program: tower-weir's limits as a service, and replayed over access logs.
//!
//! It uses only the library's public API.

mod check;
mod config_file;
mod config_map;
mod environment;
mod envoy;
mod logging;
mod notices;
mod refusal_log;
mod reload;
mod replay;
mod rules;
mod serve;
mod terminal;
mod text;
mod yaml;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Rate limits as a service for Envoy, nginx, Caddy and any language, and a way to choose them.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Check a rules file or a folder of Envoy's YAML, and say what is wrong and where
    Check(check::Arguments),
    /// Answer Envoy's rate limit protocol, forward-auth and JSON. With no files, serve a sample
    Serve(Box<serve::Arguments>),
    /// Read access logs, and say which limits fit them or what yours would have done
    Replay(Box<replay::Arguments>),
}

fn main() -> ExitCode {
    let mut words: Vec<_> = std::env::args_os().collect();
    if environment::stands_in_for_upstream() {
        words.insert(1, "serve".into());
    }

    let result = match Command::parse_from(words) {
        Command::Check(arguments) => check::run(&arguments),
        Command::Serve(arguments) => serve::run(&arguments),
        Command::Replay(arguments) => replay::run(&arguments),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            terminal::complain(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}
