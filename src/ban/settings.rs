//! Temporary bans, as users configure them and hear of them.

use std::net::IpAddr;
use std::time::Duration;

use super::list::BanTerms;
use crate::clock::{MICROSECOND, nanos};
use crate::error::{ConfigError, ConfigErrorKind};
use crate::quota::MAX_SPAN;

/// Locks a client out of a [rule](crate::Rule::ban) for a while, once it has been refused.
///
/// ```
/// use std::time::Duration;
/// use tower_weir::{Ban, Key, Quota, Rule};
///
/// let minutes = |count: u64| Duration::from_secs(60 * count);
/// // Three refusals in a minute bring ten minutes, then twenty, and so on up to a day.
/// let ban = Ban::lasting(minutes(10)).after(3, minutes(1)).doubling_up_to(minutes(24 * 60));
/// let logins = Rule::new("logins", Quota::per_minute(5)).key(Key::ip()).ban(ban);
/// ```
///
/// Only the rule's own refusals for being over its quota count, and only if the client's settled usage
/// leaves no room. So good requests that are open at once earn no ban. Requests during a ban are refused
/// with [`Reason::Banned`](crate::Reason::Banned), cost nothing and do not lengthen it.
///
/// Each time is from 1 ms to 20 years.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[must_use]
pub struct Ban {
    length: Duration,
    refusals: u32,
    within: Option<Duration>,
    longest: Option<Duration>,
    pub(crate) is_everywhere: bool,
}

impl Ban {
    /// A ban of this length, which the first refusal starts.
    pub const fn lasting(length: Duration) -> Self {
        Self { length, refusals: 1, within: None, longest: None, is_everywhere: false }
    }

    /// Starts the ban only when there have been this many `refusals` `within` this long. Its start
    /// clears the count.
    pub const fn after(mut self, refusals: u32, within: Duration) -> Self {
        (self.refusals, self.within) = (refusals, Some(within));
        self
    }

    /// Makes each of a key's bans twice as long as its last, up to `longest`. The key starts afresh
    /// once `longest` has passed since its last ban ended.
    pub const fn doubling_up_to(mut self, longest: Duration) -> Self {
        self.longest = Some(longest);
        self
    }

    /// Makes the ban hold on all of the layer's routes, and not only on its rule's. Requests that are
    /// exempt from the layer still pass, and so do clients in the rule's `except_networks`.
    ///
    /// The rule's key must be one that a request has on any route. On Redis, every request with that key
    /// is then checked there.
    pub const fn everywhere(mut self) -> Self {
        self.is_everywhere = true;
        self
    }

    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        let refuse = |fault, remedy| Err(ConfigErrorKind::Rule.error(fault, remedy));
        let mut times = [Some(self.length), self.within, self.longest].into_iter().flatten();
        if !times.all(|time| (Duration::from_millis(1)..=MAX_SPAN).contains(&time)) {
            return refuse("a ban's times are from 1 ms to 20 years", "choose one in that range");
        }
        if self.refusals == 0 {
            return refuse("a ban is set to start after no refusals", "allow at least 1");
        }
        if self.longest.is_some_and(|longest| longest < self.length) {
            return refuse("a ban doubles up to less than it starts at", "raise doubling_up_to");
        }
        Ok(())
    }

    pub(crate) fn terms(&self) -> BanTerms {
        // Redis tells the time in microseconds, and both stores must agree.
        let time = |time: Duration| nanos(time).next_multiple_of(MICROSECOND);
        BanTerms {
            length: time(self.length),
            refusals: self.refusals,
            within: self.within.map_or(0, time),
            longest: self.longest.map_or(0, time),
        }
    }
}

/// A ban that a request has just started, for [`on_ban`](crate::RateLimitBuilder::on_ban).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NewBan {
    pub(crate) rule: std::sync::Arc<str>,
    pub(crate) length: Duration,
    pub(crate) client_ip: Option<IpAddr>,
}

impl NewBan {
    /// The rule's name.
    pub fn rule(&self) -> &str {
        &self.rule
    }

    /// How long it lasts.
    pub fn length(&self) -> Duration {
        self.length
    }

    /// The client's address, as [`Refusal::client_ip`](crate::Refusal::client_ip) gives it.
    pub fn client_ip(&self) -> Option<IpAddr> {
        self.client_ip
    }
}
