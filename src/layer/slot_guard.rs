//! The response extension with which a handler keeps its in-flight slots.

use std::convert::Infallible;
use std::fmt;
use std::sync::{Arc, Weak};

use axum_core::response::{IntoResponseParts, ResponseParts};
use http::Extensions;
use parking_lot::Mutex;

use crate::engine::Permit;
use crate::request::HttpRules;

/// One for each layer that has a cap.
type Permits = Mutex<Vec<Permit<HttpRules>>>;

/// Keeps a request's slots under [caps in flight](crate::Rule::in_flight) past its response, for a
/// WebSocket or a job in the background.
///
/// Return one clone with the response, and move another to where the work goes on. The slots are
/// free once the response has ended and every clone is dropped.
///
/// ```
/// use axum::extract::ws::WebSocketUpgrade;
/// use axum::response::IntoResponse;
/// use tower_weir::SlotGuard;
///
/// async fn chat(upgrade: WebSocketUpgrade) -> impl IntoResponse {
///     let slots = SlotGuard::new();
///     let kept = slots.clone();
///     let response = upgrade.on_upgrade(async move |mut socket| {
///         while socket.recv().await.is_some() {}
///         drop(kept);
///     });
///     (slots, response)
/// }
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct SlotGuard(Arc<Permits>);

/// Weak, so that whoever keeps the response's head does not keep the slots.
#[derive(Clone)]
struct Attached(Weak<Permits>);

impl SlotGuard {
    /// A guard that holds nothing until a response that it is attached to passes the layer.
    pub fn new() -> Self {
        Self::default()
    }

    /// Attaches it to a response, by that response's extensions. An axum handler can return it instead.
    pub fn attach(&self, extensions: &mut Extensions) {
        extensions.insert(Attached(Arc::downgrade(&self.0)));
    }

    /// The guard that is attached to a response, unless it has been dropped.
    pub(super) fn attached_to(extensions: &Extensions) -> Option<Self> {
        extensions.get::<Attached>()?.0.upgrade().map(Self)
    }

    pub(super) fn keep(&self, permit: Permit<HttpRules>) {
        self.0.lock().push(permit);
    }
}

impl IntoResponseParts for SlotGuard {
    type Error = Infallible;

    fn into_response_parts(self, mut parts: ResponseParts) -> Result<ResponseParts, Infallible> {
        self.attach(parts.extensions_mut());
        Ok(parts)
    }
}

impl fmt::Debug for SlotGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SlotGuard").finish_non_exhaustive()
    }
}
