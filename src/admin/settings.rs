//! What an `Admin` has been given.

use std::sync::Arc;

use http::request::Parts;

use super::layers::ShownLayers;
use crate::rule::OnRequest;

/// A user's list of their own warnings.
type WarningsHook = Arc<dyn Fn() -> Vec<String> + Send + Sync>;

/// The layers on show, and the user's hooks.
#[derive(Clone, Default)]
pub(super) struct AdminSettings {
    pub(super) layers: ShownLayers,
    pub(super) allow_changes: Option<OnRequest<bool>>,
    pub(super) sign_in_url: Option<String>,
    pub(super) warnings: Option<WarningsHook>,
}

impl AdminSettings {
    pub(super) fn allows_changes(&self, request: &Parts) -> bool {
        self.allow_changes.as_ref().is_some_and(|is_allowed| is_allowed(request))
    }
}
