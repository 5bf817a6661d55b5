//! `weir serve`: loads the files, listens, reloads, and stops cleanly.

mod admin;
mod auth;
mod listeners;
mod reload;
mod routes;
mod sample;
mod shutdown;
mod store;

use std::io::{Write, stdout};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::task::JoinSet;
use tower_weir::{Handle, RateLimitBuilder, RateLimitLayer, StoreErrorKind};

use self::auth::ForwardAuth;
use self::shutdown::{Health, Lifecycle};
use self::store::{Counts, Store};
use crate::environment::{self, variable};
use crate::refusal_log::RefusalLog;
use crate::rules::RulesFile;
use crate::{envoy, logging};

/// The command line of `weir serve`.
#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A TOML file of rules, for /auth and /auth/nginx
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    /// A folder of envoyproxy/ratelimit's YAML, or one such file, for gRPC and /json
    #[arg(long, value_name = "DIR")]
    envoy: Option<PathBuf>,
    /// How long to go on answering after SIGTERM, with the health checks failing
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = tower_weir::parse_duration)]
    drain: Duration,
    #[command(flatten, next_help_heading = "Listeners")]
    listeners: listeners::Arguments,
    #[command(flatten, next_help_heading = "Store")]
    store: store::Arguments,
    #[command(flatten, next_help_heading = "Who is being limited")]
    admin: admin::Arguments,
}

impl Arguments {
    fn is_sample(&self) -> bool {
        self.rules.is_none() && self.envoy.is_none()
    }

    /// Has a layer track its clients, if anything will show them.
    fn tracked(&self) -> fn(RateLimitBuilder) -> RateLimitBuilder {
        if self.admin.address.is_some() || self.admin.log_refusals || self.is_sample() {
            RateLimitBuilder::track_clients
        } else {
            std::convert::identity
        }
    }
}

pub(crate) fn run(mut arguments: Arguments) -> Result<()> {
    logging::for_service(variable("LOG_LEVEL").as_deref(), variable("LOG_FORMAT").as_deref())?;
    environment::warn_of_those_not_honoured();
    arguments.envoy = arguments.envoy.or_else(folder_from_environment);
    #[allow(deprecated, reason = "the other provider is a far longer build")]
    let provider = rustls::crypto::ring::default_provider();
    _ = provider.install_default();
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(serve(&arguments));
    runtime.shutdown_background();
    result
}

fn folder_from_environment() -> Option<PathBuf> {
    let subdirectory = variable("RUNTIME_SUBDIRECTORY");
    let default_root = subdirectory.as_ref().map(|_| "/srv/runtime_data/current".to_owned());
    let root = variable("RUNTIME_ROOT").or(default_root)?;
    let folder = variable("RUNTIME_APPDIRECTORY").unwrap_or_else(|| "config".to_owned());
    Some(format!("{root}/{}/{folder}", subdirectory.unwrap_or_default()).into())
}

async fn serve(arguments: &Arguments) -> Result<()> {
    let lifecycle = Lifecycle::start().await?;
    let metrics = install_metrics()?;
    let store = Store::new(&arguments.store)?;
    let refusals = arguments.admin.log_refusals.then(RefusalLog::start);
    let auth = start_forward_auth(arguments, &store, refusals.clone())?;
    let envoy = start_envoy(arguments, &store, refusals)?;
    store.connect().await;
    let limits = auth.iter().map(ForwardAuth::limits);
    let limits: Vec<_> = limits.chain(envoy.iter().map(|envoy| envoy.limits())).collect();

    let listeners = arguments.listeners.bind(envoy.is_some()).await?;
    let admin_address = arguments.admin.address.as_deref();
    let mut admin = None;
    let mut admin_line = None;
    if let Some((listener, address)) =
        listeners::bind_admin(admin_address, arguments.is_sample()).await?
    {
        let pages = admin::Door::new(&arguments.admin, address)?.router(&limits);
        admin = Some((listener, pages.merge(routes::metrics_route(metrics.clone()))));
        admin_line = Some(format!("The admin page is on http://{address}/"));
    }

    listeners.announce();
    if arguments.is_sample() {
        sample::print_curl_lines(listeners.http_address);
    }
    admin_line.inspect(|line| _ = writeln!(stdout(), "{line}"));
    if store.is_saved() {
        tokio::spawn(save_at_the_signal(limits.clone(), lifecycle.health()));
    }

    let router = routes::router(auth, envoy.clone(), metrics, lifecycle.health());
    let result =
        lifecycle.run(listeners.serve(router, admin, envoy, &lifecycle), arguments.drain).await;
    result.and(flush(limits).await)
}

/// A supervisor may kill the process before it has drained. The last flush reports any failure.
async fn save_at_the_signal(limits: Vec<Handle>, health: Health) {
    health.stopping().await;
    for limits in limits {
        _ = limits.flush().await;
    }
}

/// Gives Redis or the file what it lacks. Only a file that fails changes the exit status.
async fn flush(limits: Vec<Handle>) -> Result<()> {
    let mut is_saved = true;
    let flushes = limits.into_iter().map(|limits| async move { limits.flush().await });
    for error in JoinSet::from_iter(flushes).join_all().await.into_iter().filter_map(Result::err) {
        let is_the_file = error.kind() == StoreErrorKind::Disk;
        is_saved &= !is_the_file;
        let store = if is_the_file { "the file" } else { "Redis" };
        tracing::error!(
            "stopping with counts that {store} does not have, which are now lost: {error}"
        );
    }
    anyhow::ensure!(is_saved, "the last counts could not be saved");
    Ok(())
}

fn start_forward_auth(
    arguments: &Arguments,
    store: &Store,
    refusals: Option<Arc<RefusalLog>>,
) -> Result<Option<ForwardAuth>> {
    let tracked = arguments.tracked();
    let build = |file: RulesFile| -> Result<_> {
        let builder = store.give_to(tracked(file.for_forward_auth()?).name("auth"), Counts::Rules);
        let layer = builder.build().map_err(|error| file.locate(&error))?;
        Ok(ForwardAuth::new(layer.handle(), file.auth_settings()?, refusals))
    };
    let Some(path) = arguments.rules.clone() else {
        return arguments
            .is_sample()
            .then(|| build(RulesFile::parse(sample::rules())?))
            .transpose();
    };

    let watch = reload::Watch::new(&path, |path| Ok(vec![path.to_owned()]));
    let auth = build(RulesFile::read(&path)?)?;
    let reloaded = auth.clone();
    watch.spawn(move || {
        let file = RulesFile::read(&path)?;
        let settings = file.auth_settings()?;
        let builder = tracked(file.for_forward_auth()?);
        builder.apply_to(&reloaded.limits()).map_err(|error| file.locate(&error))?;
        reloaded.set_settings(settings);
        Ok(())
    })?;
    Ok(Some(auth))
}

fn start_envoy(
    arguments: &Arguments,
    store: &Store,
    refusals: Option<Arc<RefusalLog>>,
) -> Result<Option<Arc<envoy::Service>>> {
    let options = envoy::Options::from_environment()?;
    let build = |config| -> Result<_> {
        let builder = arguments.tracked()(RateLimitLayer::builder());
        let builder = store.give_to(builder, Counts::Descriptors);
        Ok(Arc::new(envoy::Service::new(builder, config, options.clone(), refusals)?))
    };
    let Some(path) = arguments.envoy.clone() else {
        let parse = || envoy::Config::parse([Ok(sample::envoy())], &options);
        return arguments.is_sample().then(|| build(parse()?)).transpose();
    };

    let watch = reload::Watch::new(&path, |path| Ok(envoy::list_files(path)?.files));
    let service = build(envoy::Config::read(&path, &options)?)?;
    let reloaded = service.clone();
    watch
        .spawn(move || Ok(reloaded.set_config(envoy::Config::read(&path, reloaded.options())?)?))?;
    Ok(Some(service))
}

fn install_metrics() -> Result<PrometheusHandle> {
    let seconds = [0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.05, 0.1, 0.5, 1.0];
    let recorder = PrometheusBuilder::new().set_buckets(&seconds)?.install_recorder();
    let handle = recorder.context("cannot record metrics")?;
    let upkeep = handle.clone();
    // A histogram keeps every sample until this runs, whether or not anything scrapes it.
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            upkeep.run_upkeep();
        }
    });
    Ok(handle)
}
