//! `weir serve`: loads the files, listens, reloads, and stops cleanly.

mod admin;
mod auth;
mod listen;
mod redis;
mod routes;
mod sample;
mod shutdown;
mod sources;
mod store;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::task::JoinSet;
use tower_weir::{Handle, StoreErrorKind};

use self::auth::ForwardAuth;
use self::listen::{Connections, GrpcRoutes, Server, Socket, Tls};
use self::shutdown::{Health, Lifecycle};
use self::sources::{Builder, Descriptors};
use self::store::Store;
use crate::environment::{self, flag, variable};
use crate::refusal_log::RefusalLog;
use crate::terminal::say;
use crate::{envoy, logging, notices};

/// For the admin page, and upstream's ports for metrics and for its limits.
const MAX_SIDE_CONNECTIONS: usize = 64;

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
    listeners: listen::Arguments,
    #[command(flatten, next_help_heading = "Store")]
    store: store::Arguments,
    #[command(flatten, next_help_heading = "Who is being limited")]
    admin: admin::Arguments,
}

/// What this process decides.
struct Services {
    auth: Option<Arc<ForwardAuth>>,
    envoy: Option<Arc<envoy::Service>>,
    is_sample: bool,
    /// Whether upstream's variables say where the limits are.
    is_moved: bool,
}

/// A socket, what it speaks, and its cap on connections.
type Listener = (Socket, Server, usize);

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    logging::for_service(variable("LOG_LEVEL").as_deref(), variable("LOG_FORMAT").as_deref())?;
    environment::check()?;
    if flag("SHADOW_MODE")? {
        notices::post(
            "shadow",
            "SHADOW_MODE is on, so what is shown as refused has been served".to_owned(),
        );
    }
    #[allow(deprecated, reason = "the other provider is a far longer build")]
    let provider = rustls::crypto::ring::default_provider();
    _ = provider.install_default();

    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(serve(arguments));
    runtime.shutdown_background();
    result
}

async fn serve(arguments: &Arguments) -> Result<()> {
    let lifecycle = Arc::new(Lifecycle::start()?);
    let metrics = install_metrics()?;
    let max_connections = Connections::affordable(arguments.listeners.max_connections);
    let descriptors = match &arguments.envoy {
        Some(path) => Some(Descriptors::Files(envoy::Files::at(path))),
        None => Descriptors::from_environment()?,
    };
    let store = Store::new(&arguments.store, descriptors.is_some())?;
    let services = Services::start(arguments, descriptors, &store, max_connections)?;
    store.connect().await;
    services.report_readiness(lifecycle.clone()).await?;

    let mut servers = JoinSet::new();
    for (socket, server, cap) in
        services.listen(arguments, max_connections, &metrics, &lifecycle)?
    {
        servers.spawn(server.run(socket, cap, lifecycle.health()));
    }
    if store.is_saved() {
        tokio::spawn(save_at_the_signal(services.limits(), lifecycle.health()));
    }

    lifecycle.run(async { _ = servers.join_all().await }, arguments.drain).await;
    flush(services.limits()).await
}

impl Services {
    fn start(
        arguments: &Arguments,
        descriptors: Option<Descriptors>,
        store: &Store,
        max_connections: usize,
    ) -> Result<Self> {
        let is_moved = descriptors.is_some() && arguments.envoy.is_none();
        let is_sample = descriptors.is_none() && arguments.rules.is_none();

        let admin::Arguments { address, log_refusals, .. } = &arguments.admin;
        let builder = Builder {
            store,
            tracks_clients: address.is_some() || *log_refusals || is_sample,
            refusals: log_refusals.then(RefusalLog::start).transpose()?,
        };
        let auth = (arguments.rules.is_some() || is_sample)
            .then(|| builder.forward_auth(arguments.rules.clone(), max_connections / 2));
        let auth = auth.transpose()?;
        let descriptors = descriptors.or(is_sample.then_some(Descriptors::Sample));
        Ok(Self {
            auth,
            envoy: descriptors.map(|it| builder.envoy(it)).transpose()?,
            is_sample,
            is_moved,
        })
    }

    fn limits(&self) -> Vec<Handle> {
        self.auth
            .iter()
            .map(|it| it.limits())
            .chain(self.envoy.iter().map(|it| it.limits()))
            .collect()
    }

    /// Has the health checks follow whether there are limits to serve.
    async fn report_readiness(&self, lifecycle: Arc<Lifecycle>) -> Result<()> {
        let Some(envoy) = &self.envoy else {
            lifecycle.set_ready(true).await;
            return Ok(());
        };
        let needs_a_domain = flag("HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED")?;
        let needs_no_answer = flag("FORCE_START_WITHOUT_INITIAL_CONFIG")?;
        let is_ready = move |domains: Option<usize>| match domains {
            _ if needs_a_domain => domains > Some(0),
            _ => domains.is_some() || needs_no_answer,
        };

        let mut domains = envoy.domain_count();
        let at_first = *domains.borrow_and_update();
        lifecycle.set_ready(is_ready(at_first)).await;
        tokio::spawn(async move {
            while domains.changed().await.is_ok() {
                let present = *domains.borrow_and_update();
                lifecycle.set_ready(is_ready(present)).await;
            }
        });
        Ok(())
    }

    /// Binds every socket, and says where they are.
    fn listen(
        &self,
        arguments: &Arguments,
        max_connections: usize,
        metrics: &PrometheusHandle,
        lifecycle: &Lifecycle,
    ) -> Result<Vec<Listener>> {
        let grpc = self.bind_grpc(&arguments.listeners, lifecycle)?;
        let http = arguments.listeners.bind_http(self.is_moved)?;
        let address = http.address();
        if !address.ip().is_loopback() {
            let harm = if self.envoy.is_some() {
                "mint allowance through /json"
            } else {
                "spend others' allowance"
            };
            tracing::warn!(
                "HTTP listens on {address} without client certificates, and any caller can {harm}; let only your proxies reach the port"
            );
        }

        let mut sides = Vec::new();
        let mut admin_address = None;
        if let Some(socket) =
            listen::bind_admin(arguments.admin.address.as_deref(), self.is_sample)?
        {
            let pages =
                admin::Door::new(&arguments.admin, socket.address())?.router(&self.limits());
            admin_address = Some(socket.address());
            sides.push((socket, pages.merge(routes::prometheus("/metrics", metrics.clone()))));
        }
        if let Some(socket) = listen::bind_prometheus()? {
            let path = variable("PROMETHEUS_PATH").unwrap_or_else(|| "/metrics".to_owned());
            let is_plain = path.starts_with('/') && !path.contains(['{', '}', ':', '*']);
            ensure!(is_plain, "PROMETHEUS_PATH is {path:?}; give a path such as /metrics");
            sides.push((socket, routes::prometheus(&path, metrics.clone())));
        }
        sides.extend(
            self.envoy.clone().and_then(|it| Some((listen::bind_debug()?, routes::rlconfig(it)))),
        );

        grpc.iter().for_each(|(socket, _)| say(format_args!("gRPC is on {socket}")));
        say(format_args!("HTTP is on {address}"));
        if self.is_sample {
            sample::print_curl_lines(address);
        }
        admin_address
            .inspect(|address| say(format_args!("The admin page is on http://{address}/")));

        let router = routes::main(
            self.auth.clone(),
            self.envoy.clone(),
            metrics.clone(),
            lifecycle.health(),
        );
        let main = grpc.into_iter().chain([(http, Server::Http(router))]);
        let sides = sides
            .into_iter()
            .map(|(socket, router)| (socket, Server::Http(router), MAX_SIDE_CONNECTIONS));
        Ok(main.map(|(socket, server)| (socket, server, max_connections)).chain(sides).collect())
    }

    fn bind_grpc(
        &self,
        flags: &listen::Arguments,
        lifecycle: &Lifecycle,
    ) -> Result<Option<(Socket, Server)>> {
        let tls = Tls::start(flags)?;
        if self.envoy.is_none() && flags.grpc.is_none() {
            ensure!(
                tls.is_none(),
                "TLS is for gRPC, which needs --envoy; forward-auth is plain HTTP, so remove the TLS settings and fence the port"
            );
            return Ok(None);
        }

        let socket = flags.bind_grpc(self.is_moved)?;
        let checks_clients = tls.as_ref().is_some_and(|tls| tls.checks_clients);
        if self.envoy.is_some() && !socket.address().ip().is_loopback() && !checks_clients {
            tracing::warn!(
                "gRPC listens on {socket} without client certificates, and any caller can mint allowance by an \
                 override or a refund; set --tls-client-ca, or fence the port"
            );
        }
        let routes = GrpcRoutes { limits: self.envoy.clone(), health: lifecycle.grpc_health() };
        Ok(Some((socket, Server::Grpc(routes, tls))))
    }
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
