//! What all of a store's connections have in common.

use std::time::Duration;

use super::job::Script;
use super::routing::Routing;

/// The settings of one `RedisStore`'s connections, and what they have learnt of its endpoint.
pub(super) struct ConnectionConfig {
    pub(super) script: Script,
    pub(super) timeout: Duration,
    pub(super) is_cluster: bool,
    pub(super) routing: Routing,
}
