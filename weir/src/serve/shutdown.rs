//! Health, and the steps from a signal to the exit.

use std::time::Duration;

use anyhow::Result;
use tokio::sync::{mpsc, watch};
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};

/// How long calls that are under way have to finish, once the listeners have closed.
const GRACE: Duration = Duration::from_secs(10);
/// The names that gRPC health answers for.
const SERVICES: [&str; 2] = ["", "ratelimit"];

/// How far the process is from stopping.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    /// Health checks fail, for want of limits to serve.
    Unready,
    Serving,
    /// Health checks fail, so that traffic moves away. Calls are still answered.
    Draining,
    Closing,
}

/// A request to stop.
enum Signal {
    Terminate,
    Interrupt,
}

/// Turns signals into stages, and tells the health checks.
pub(super) struct Lifecycle {
    stage: watch::Sender<Stage>,
    grpc_health: HealthReporter,
    signals: tokio::sync::Mutex<mpsc::UnboundedReceiver<Signal>>,
}

/// What the HTTP health check reads.
#[derive(Clone)]
pub(super) struct Health(watch::Receiver<Stage>);

impl Health {
    pub(super) fn is_serving(&self) -> bool {
        *self.0.borrow() == Stage::Serving
    }

    pub(super) async fn stopping(mut self) {
        _ = self.0.wait_for(|stage| *stage > Stage::Serving).await;
    }

    pub(super) async fn closing(mut self) {
        _ = self.0.wait_for(|stage| *stage == Stage::Closing).await;
    }
}

impl Lifecycle {
    pub(super) fn start() -> Result<Self> {
        Ok(Self {
            stage: watch::Sender::new(Stage::Unready),
            grpc_health: HealthReporter::new(),
            signals: listen_for_signals()?.into(),
        })
    }

    /// Has the health checks pass or fail, unless the process is stopping.
    pub(super) async fn set_ready(&self, is_ready: bool) {
        if *self.stage.borrow() <= Stage::Serving {
            self.stage.send_replace(if is_ready { Stage::Serving } else { Stage::Unready });
            self.report(if is_ready { ServingStatus::Serving } else { ServingStatus::NotServing })
                .await;
        }
    }

    pub(super) fn health(&self) -> Health {
        Health(self.stage.subscribe())
    }

    pub(super) fn grpc_health(&self) -> HealthServer<HealthService> {
        let service = HealthService::from_health_reporter(self.grpc_health.clone());
        // A question is a service's name, and tonic sets aside as much as one announces.
        HealthServer::new(service).max_decoding_message_size(1_024)
    }

    async fn report(&self, status: ServingStatus) {
        for service in SERVICES {
            self.grpc_health.set_service_status(service, status).await;
        }
    }

    /// Runs the servers until they have drained after a signal.
    pub(super) async fn run(&self, servers: impl Future<Output = ()>, drain: Duration) {
        tokio::select! {
            () = servers => {}
            () = self.stop_at_signal(drain) => tracing::warn!("stopped with calls still under way"),
        }
    }

    /// Ctrl-C does not wait for traffic to move away. A further signal cuts each wait short.
    async fn stop_at_signal(&self, drain: Duration) {
        let mut signals = self.signals.lock().await;
        let signal = signals.recv().await;
        tracing::info!("stopping");
        self.report(ServingStatus::NotServing).await;
        self.stage.send_replace(Stage::Draining);
        if let Some(Signal::Terminate) = signal {
            _ = tokio::time::timeout(drain, signals.recv()).await;
        }
        self.stage.send_replace(Stage::Closing);
        // A client that watches our health would otherwise keep its call open.
        for service in SERVICES {
            self.grpc_health.clone().clear_service_status(service).await;
        }
        _ = tokio::time::timeout(GRACE, signals.recv()).await;
    }
}

fn listen_for_signals() -> Result<mpsc::UnboundedReceiver<Signal>> {
    let (sender, receiver) = mpsc::unbounded_channel();
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let mut terminations = signal(SignalKind::terminate())?;
        let mut hangups = signal(SignalKind::hangup())?;
        tokio::spawn(async move {
            while hangups.recv().await.is_some() {
                crate::reload::everything();
            }
        });

        let sender = sender.clone();
        tokio::spawn(async move {
            while terminations.recv().await.is_some() && sender.send(Signal::Terminate).is_ok() {}
        });
    }
    tokio::spawn(async move {
        while tokio::signal::ctrl_c().await.is_ok() && sender.send(Signal::Interrupt).is_ok() {}
    });
    Ok(receiver)
}
