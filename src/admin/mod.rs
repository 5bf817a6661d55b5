//! A page and a JSON API that show who is being limited, and let them back in.
//!
//! | file | holds |
//! |---|---|
//! | `routes.rs` | from a request to a page, a JSON answer or a change |
//! | `guard.rs` | who may make a change, and the headers of every answer |
//! | `layers.rs`, `history.rs` | the layers on show, and their totals over the last minutes |
//! | `report.rs`, `store.rs` | what is said of rules and of the store. It is the JSON, and the page's data |
//! | `lookup.rs`, `id.rs` | what one client has left, and how a form names it |
//! | `change.rs` | resets, bans and changes of quota |
//! | `page.rs`, `plot.rs`, `words.rs`, `templates/` | the HTML |
//!
//! The page links only to queries on its own path, so it needs to know nothing of where it is mounted.

mod change;
mod fault;
mod guard;
mod history;
mod id;
mod layers;
mod lookup;
mod page;
mod plot;
mod report;
mod routes;
mod settings;
mod store;
mod words;

use std::convert::Infallible;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum_core::BoxError;
use axum_core::response::Response;
use bytes::Bytes;
use http::Request;
use http::request::Parts;
use tower_service::Service;

use self::settings::AdminSettings;
use crate::handle::Handle;

/// A page that shows who is being limited and lets them back in, and the same as JSON under `/api`.
/// Needs the `admin` feature.
///
/// It opens no port, and asks for no password: **mount it behind your own authentication**. It names
/// clients only if the layer has [`track_clients`](crate::RateLimitBuilder::track_clients).
///
/// ```
/// use axum::{Router, routing::get};
/// use tower_weir::{Admin, Quota, RateLimitLayer};
///
/// // A mark that your authentication layer leaves.
/// #[derive(Clone)]
/// struct OnCall;
///
/// let limits = RateLimitLayer::builder().per_user(Quota::per_second(10)).track_clients().build()?;
/// let admin = Admin::new(limits.handle())
///     .allow_changes(|request| request.extensions.get::<OnCall>().is_some());
///
/// let api = Router::new().route("/", get(async || "hello")).layer(limits);
/// let staff = Router::new().nest_service("/limits", admin); // .layer(your authentication)
/// let app: Router = api.merge(staff);
/// # Ok::<(), tower_weir::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Admin {
    settings: Arc<AdminSettings>,
}

impl Admin {
    /// A page for one layer, which can change nothing. Its plots begin now.
    pub fn new(handle: Handle) -> Self {
        Self { settings: Arc::default() }.and(handle)
    }

    /// Shows a further layer on the same page, under its [name](crate::RateLimitBuilder::name).
    pub fn and(mut self, handle: Handle) -> Self {
        Arc::make_mut(&mut self.settings).layers.add(handle);
        self
    }

    /// Lets the requests for which `is_allowed` holds reset a count, ban a key, lift a ban and change a
    /// quota. Each change is logged.
    pub fn allow_changes(
        mut self,
        is_allowed: impl Fn(&Parts) -> bool + Send + Sync + 'static,
    ) -> Self {
        Arc::make_mut(&mut self.settings).allow_changes = Some(Arc::new(is_allowed));
        self
    }

    /// Offers a link to `url` to those who may not make changes.
    pub fn sign_in_at(mut self, url: impl Into<String>) -> Self {
        Arc::make_mut(&mut self.settings).sign_in_url = Some(url.into());
        self
    }

    /// Shows the application's own warnings beside the layer's. `current` is called for each view.
    pub fn warnings_from(
        mut self,
        current: impl Fn() -> Vec<String> + Send + Sync + 'static,
    ) -> Self {
        Arc::make_mut(&mut self.settings).warnings = Some(Arc::new(current));
        self
    }
}

impl<B> Service<Request<B>> for Admin
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Response, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let settings = self.settings.clone();
        let request = request.map(axum_core::body::Body::new);
        Box::pin(async move { Ok(routes::answer(&settings, request).await) })
    }
}

impl fmt::Debug for Admin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin")
            .field("allows_changes", &self.settings.allow_changes.is_some())
            .finish_non_exhaustive()
    }
}
