//! Notices two limiters in this process that count one rule's Redis keys under different quotas.
//!
//! Each would convert the keys to its own quota, so the faster one erases what the slower counted.
//! The key names are a promise and cannot tell the two apart.

use std::sync::Arc;

use crate::algorithm::Params;
use crate::quota::Quota;
use crate::registry::{Registration, Registry};

static USERS: Registry<User> = Registry::new();

/// A limiter's servers and databases. Its address in memory also tells one limiter from another.
pub(super) type Places = Arc<[String]>;

struct User {
    places: Places,
    params: Params,
}

/// One limiter's use of a rule's keys.
pub(in crate::store) struct KeyClaim(Registration<User>);

impl KeyClaim {
    pub(super) fn new(places: &Places, prefix: &str, rule: &str, params: Params) -> Self {
        let user = User { places: places.clone(), params };
        let claim = Self(USERS.register(format!("{prefix:?} {rule:?}"), user));
        if let (Some(other), Some(quota)) = (claim.clash(), params.quota()) {
            tracing::error!(
                ?rule,
                ?prefix,
                "two limiters count this rule under the same Redis keys, one at {other} and one at \
                 {quota}, so each erases the other's counts; give each its own RedisStore::prefix"
            );
        }
        claim
    }

    /// The quota under which another limiter counts the same keys.
    pub(in crate::store) fn clash(&self) -> Option<Quota> {
        let other = self.0.find_clash(|ours, theirs| {
            ours.params != theirs.params
                && !Arc::ptr_eq(&ours.places, &theirs.places)
                && ours.places.iter().any(|place| theirs.places.contains(place))
        });
        other?.params.quota()
    }
}
