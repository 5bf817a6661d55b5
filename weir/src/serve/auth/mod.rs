//! Forward-auth: a proxy describes a request, and the layer decides it as if it had come here.

mod dialect;

use std::net::SocketAddr;
use std::sync::{Arc, Once};
use std::time::Duration;

use arc_swap::ArcSwap;
use axum::extract::ConnectInfo;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::request::Parts;
use tokio::sync::Semaphore;
use tower_weir::{Decision, Handle, Outcome};

pub(super) use self::dialect::{Dialect, ENVOY_PREFIX};
use crate::refusal_log::{Occasion, RefusalLog};
use crate::rules::AuthSettings;
use crate::{notices, text};

/// The header in which a proxy says how long it will wait for a request's turn.
const MAX_WAIT: &str = "weir-max-wait";

/// Answers a proxy's questions about its requests.
pub(super) struct ForwardAuth {
    limits: Handle,
    settings: ArcSwap<AuthSettings>,
    refusals: Option<Arc<RefusalLog>>,
    /// A waiting call holds a connection, so without this a queue could take them all.
    room_to_wait: Semaphore,
    warning_of_short_wait: Once,
}

impl ForwardAuth {
    pub(super) fn new(
        limits: Handle,
        settings: AuthSettings,
        refusals: Option<Arc<RefusalLog>>,
        max_waiting: usize,
    ) -> Self {
        Self {
            limits,
            settings: ArcSwap::from_pointee(settings),
            refusals,
            room_to_wait: Semaphore::new(max_waiting),
            warning_of_short_wait: Once::new(),
        }
    }

    pub(super) fn limits(&self) -> Handle {
        self.limits.clone()
    }

    pub(super) fn set_settings(&self, settings: AuthSettings) {
        self.settings.store(settings.into());
    }

    /// 200, or the layer's refusal. A rule that queues holds the answer back until the request's turn.
    pub(super) async fn answer(
        &self,
        dialect: Dialect,
        peer: SocketAddr,
        mut request: Parts,
    ) -> Response {
        // Our own router's record of the path would be taken for another spelling of the request's.
        request.extensions.clear();
        request.extensions.insert(ConnectInfo(peer));
        let described = dialect.describe(&mut request).and_then(|()| max_wait(&request));
        let response = match described {
            Ok(max_wait) => self.decide(&request, max_wait).await,
            Err(cause) => (StatusCode::BAD_REQUEST, format!("{cause}\n")).into_response(),
        };
        dialect.translate(response)
    }

    async fn decide(&self, request: &Parts, max_wait: Duration) -> Response {
        let has_queues = self.settings.load().has_queues;
        let room = has_queues.then(|| self.room_to_wait.try_acquire().ok()).flatten();
        let longest = if room.is_some() { max_wait } else { Duration::ZERO };
        let decision = self.limits.acquire_request_within(request, longest).await;

        if let Some(log) = &self.refusals {
            let occasion = || Occasion {
                route: Some(self.route(request, &decision)),
                address: decision.client_ip(),
                is_shadow: false,
            };
            decision.statuses().iter().for_each(|status| log.write(status, occasion));
        }
        let Some(refusal) = decision.refusal() else { return decision.headers().into_response() };
        if has_queues {
            self.warn_if_cut_short(&decision, max_wait);
        }
        refusal.clone().into_response()
    }

    fn warn_if_cut_short(&self, decision: &Decision, max_wait: Duration) {
        let mut refused = decision.statuses().iter().filter(|it| it.outcome() == Outcome::Refused);
        let Some(status) =
            refused.find(|it| it.quota().is_some_and(|quota| quota.longest_wait() > max_wait))
        else {
            return;
        };
        self.warning_of_short_wait.call_once(|| {
            let message = format!(
                "rule {:?} lets a request wait longer than the proxy's Weir-Max-Wait of {max_wait:?}, so some \
                 are refused instead; raise that and the proxy's timeout together",
                status.rule()
            );
            notices::warn("short wait", message);
        });
    }

    /// The method and the path, without the query. A path with a secret in it is shown as its pattern.
    fn route(&self, request: &Parts, decision: &Decision) -> String {
        let settings = self.settings.load();
        let pattern =
            decision.statuses().iter().find_map(|it| settings.secret_routes.get(it.rule()));
        let [method, path] =
            [request.method.as_str(), request.uri.path()].map(|it| text::printable(it.as_bytes()));
        pattern.cloned().unwrap_or_else(|| format!("{method} {path}"))
    }
}

/// The shortest that is given, so that a client's own header cannot lengthen its proxy's.
fn max_wait(request: &Parts) -> Result<Duration, &'static str> {
    request.headers.get_all(MAX_WAIT).iter().try_fold(Duration::MAX, |shortest, value| {
        let wait = value.to_str().ok().and_then(|text| tower_weir::parse_duration(text).ok());
        Ok(shortest.min(wait.ok_or("Weir-Max-Wait is not a length of time, such as 500ms")?))
    })
}
