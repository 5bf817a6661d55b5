//! `weir replay`: what a log's traffic is like, and what some limits would have done to it.
//!
//! ```text
//! input → format → filter → read → sort → simulate → tally, peaks → report → terminal, JSON, page
//! ```
//!
//! Every request is first sorted by time, on disk if there are many. So the order of files and lines does
//! not matter, and memory follows the number of clients. Each is then put to the library, on a clock that
//! is set to its time.

mod choose;
mod clients;
mod filter;
mod format;
mod input;
mod json_lines;
mod notes;
mod page;
mod peaks;
mod progress;
mod read;
mod record;
mod report;
mod request;
mod routes;
mod simulate;
mod sort;
mod tally;
mod terminal;
mod warnings;
mod words;

use std::io::{BufWriter, ErrorKind, IsTerminal, Write, stdout};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use tower_weir::{ConfigError, Key, ManualClock, MemoryStore, Quota, RateLimitLayer, Rule};

use self::filter::Filter;
use self::format::{Choices, Format, Parser};
pub(crate) use self::page::NamedEntities;
use self::report::Report;
use crate::logging;
use crate::rules::{ReplayedRule, RulesFile, Source, Trust};

/// The command line of `weir replay`.
#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Access logs, plain, gzip or zstd, in any order. With none, or -, standard input
    #[arg(value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// Try a limit for each address, such as "100/min". Several apply together
    #[arg(long, value_name = "QUOTA")]
    limit: Vec<String>,
    /// Try the rules in this TOML file
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    /// Print one JSON object instead of the summary
    #[arg(long)]
    json: bool,
    /// Also write a page with plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Read only this format, instead of recognising each line's
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// The server's own log_format or LogFormat string, for a text format that is not recognised
    #[arg(long, value_name = "FORMAT", conflicts_with = "format", allow_hyphen_values = true)]
    log_format: Option<String>,
    /// Where a JSON or CSV log has the time, client, method, path, request, status or a header: client=peer.ip
    #[arg(long, value_name = "WHAT=FIELD", value_parser = format::field_choice)]
    field: Vec<(String, String)>,
    /// Believe X-Forwarded-For from these addresses or networks, separated by commas
    #[arg(long, value_name = "NETWORKS", value_delimiter = ',', conflicts_with = "trusted_hops")]
    trusted_proxies: Vec<String>,
    /// Believe X-Forwarded-For from this many proxies in front of the server that wrote the log
    #[arg(long, value_name = "N")]
    trusted_hops: Option<usize>,
    /// The most keys to count at once. Each rule can hold bans for a tenth as many
    #[arg(long, value_name = "N", default_value = "20000000")]
    max_keys: NonZeroUsize,
    #[command(flatten)]
    filter: filter::Flags,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let file = arguments.rules.as_deref().map(RulesFile::read).transpose()?.unwrap_or_default();
    // A mistake in the rules should not wait for a long read.
    arguments.build(&file, &arguments.rules(&file, &|_| true)?, ManualClock::new())?;
    arguments.html.as_deref().map(check_html_path).transpose()?;
    logging::for_terminal();

    let mut parser = Parser::new(&Choices {
        only: arguments.format,
        headers: &file.headers_read()?,
        fields: &arguments.field,
        log_format: arguments.log_format.as_deref(),
    })?;
    let settings = file.for_finding_clients(arguments.trust());
    let filter = Filter::new(&arguments.filter, settings, parser.headers(), file.ipv6_prefix())?;
    let (mut reading, requests) = read::all(&arguments.logs, &mut parser, filter)?;
    reading.expects_trails =
        arguments.trust().is_some_and(|it| it.hops > 0 || !it.networks.is_empty())
            && !file.has_proxy_header();

    let rules = arguments.rules(&file, &|source| reading.has(source, &parser))?;
    let clock = ManualClock::new();
    clock.set(record::system_time(reading.first));
    let limits = arguments.build(&file, &rules, clock.clone())?.handle();
    let setting = simulate::Setting {
        limits,
        clock,
        rules: &rules,
        headers: parser.headers(),
        ipv6_prefix: file.ipv6_prefix(),
        needs_routes: arguments.rules.is_some(),
    };
    let results = simulate::run(&setting, &reading, requests)?;
    let report =
        Report::new(reading, &rules, results, &setting.limits.stats(), &arguments.filter.route);
    if arguments.json || !stdout().is_terminal() {
        report.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    }

    if let Some(path) = &arguments.html {
        let page = page::render(&report)?;
        std::fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))?;
    }
    match print(&report, arguments.json) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn print(report: &Report, is_json: bool) -> std::io::Result<()> {
    let mut out = BufWriter::new(stdout().lock());
    if is_json {
        serde_json::to_writer(&mut out, report)?;
        writeln!(out)?;
    } else {
        terminal::summary(report, &mut out)?;
    }
    out.flush()
}

/// `--html access.log*`, with the page's name forgotten, must not overwrite a log.
fn check_html_path(path: &Path) -> Result<()> {
    let is_page = path.extension().is_some_and(|it| it == "html" || it == "htm");
    let is_ours =
        || std::fs::read(path).is_ok_and(|it| it.is_empty() || it.starts_with(b"<!doctype"));
    ensure!(
        is_page || !path.is_file() || is_ours(),
        "--html would overwrite {}, which is no page; give a name such as report.html",
        path.display()
    );
    Ok(())
}

impl Arguments {
    /// The file's rules, and then one for each `--limit`.
    fn rules(
        &self,
        file: &RulesFile,
        is_logged: &dyn Fn(&Source) -> bool,
    ) -> Result<Vec<ReplayedRule>> {
        let mut rules = file.replayed_rules(is_logged)?;
        for (index, text) in self.limit.iter().enumerate() {
            if self.limit[..index].contains(text) {
                continue;
            }
            let quota: Quota = text.parse().map_err(|error| anyhow!("--limit: {error}"))?;
            let rule = is_logged(&Source::Address).then(|| Rule::new(text, quota).key(Key::ip()));
            let note =
                format!("Rule {text:?} was not replayed: the log lacks its key, the address.");
            let notes = if rule.is_some() { Vec::new() } else { vec![note] };
            rules.push(ReplayedRule { name: text.clone(), rule, notes, refund: None });
        }
        Ok(rules)
    }

    fn trust(&self) -> Option<Trust<'_>> {
        let has_flags = !self.trusted_proxies.is_empty() || self.trusted_hops.is_some();
        has_flags.then(|| Trust {
            networks: &self.trusted_proxies,
            hops: self.trusted_hops.unwrap_or(0),
        })
    }

    fn build(
        &self,
        file: &RulesFile,
        rules: &[ReplayedRule],
        clock: ManualClock,
    ) -> Result<RateLimitLayer> {
        let has_flags = self.trust().is_some();
        let store = MemoryStore::with_max_keys(self.max_keys.get());
        let builder = file.for_replay(self.trust())?.clock(clock).store(store);
        let rules = rules.iter().filter_map(|it| it.rule.clone());
        rules.fold(builder, |builder, rule| builder.rule(rule)).build().map_err(
            |error: ConfigError| {
                let is_a_flags = match error.rule() {
                    Some(name) => self.limit.iter().any(|text| text == name),
                    None => {
                        has_flags
                            && matches!(error.setting(), Some("trusted_proxies" | "trusted_hops"))
                    }
                };
                if is_a_flags { error.into() } else { file.locate(&error) }
            },
        )
    }
}
