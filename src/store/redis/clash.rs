//! Notices two limiters in this process that count one rule's Redis keys when they should not.
//!
//! Under different quotas, each would convert the keys to its own quota, so the faster one erases what the slower counted.
//! Under one quota they share an allowance, which is meant only if they are replicas with one name.
//! The key names are a promise and cannot tell the two apart.

use std::sync::Arc;

use crate::algorithm::Params;
use crate::quota::Quota;
use crate::support::registry::{Registration, Registry};

static USERS: Registry<User> = Registry::new();

/// A limiter's servers and databases. Its address in memory also tells one limiter from another.
pub(super) type Places = Arc<[String]>;

/// A limiter that counts under some Redis keys, and in what quota.
struct User {
    places: Places,
    limiter: String,
    params: Params,
}

/// One limiter's use of a rule's keys.
pub(in crate::store) struct KeyClaim(Registration<User>);

impl KeyClaim {
    pub(super) fn new(
        places: &Places,
        limiter: &str,
        prefix: &str,
        rule: &str,
        params: Params,
    ) -> Self {
        let user = User { places: places.clone(), limiter: limiter.to_owned(), params };
        let claim = Self(USERS.register(format!("{prefix:?} {rule:?}"), user));
        if let (Some(other), Some(quota)) = (claim.clash(), params.quota()) {
            tracing::error!(
                ?rule,
                ?prefix,
                "two limiters count this rule under the same Redis keys, one at {other} and one at \
                 {quota}, so each erases the other's counts; give each its own RedisStore::prefix"
            );
        } else if let Some(other) = claim.rival(|ours, theirs| ours.limiter != theirs.limiter) {
            tracing::warn!(
                ?rule,
                ?prefix,
                "the limiters {limiter:?} and {:?} count this rule under the same Redis keys, so they \
                 share one allowance; unless that is meant, give each its own RedisStore::prefix",
                other.limiter
            );
        }
        claim
    }

    /// The quota under which another limiter counts the same keys.
    pub(in crate::store) fn clash(&self) -> Option<Quota> {
        self.rival(|ours, theirs| ours.params != theirs.params)?.params.quota()
    }

    /// Another limiter on the same keys, if one `differs` from this.
    fn rival(&self, differs: impl Fn(&User, &User) -> bool) -> Option<Arc<User>> {
        self.0.find_clash(|ours, theirs| {
            differs(ours, theirs)
                && !Arc::ptr_eq(&ours.places, &theirs.places)
                && ours.places.iter().any(|place| theirs.places.contains(place))
        })
    }
}
