//! The limiter for code that has no HTTP request.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::algorithm::Verdict;
use crate::clock::{ManualClock, Nanos, nanos};
use crate::engine::{Context, Limit, Refusal, RuleConfig, RuleSet, Stats};
use crate::error::{ConfigError, StoreError};
use crate::key_hash::KeyHash;
use crate::quota::{MAX_SPAN, Quota};
use crate::runtime::block_on;
use crate::store::{Batch, Charge, Scope, Settings, Store};

/// Limits anything by key: a queue consumer, calls to a third party's API, messages on a socket.
///
/// It is the core of [`RateLimitLayer`](crate::RateLimitLayer), with the same quotas and stores.
/// Clones share their counts. Each method has a `_blocking` twin for plain threads, which needs no
/// runtime. On the memory store only `acquire` ever waits.
///
/// ```
/// use std::time::Duration;
/// use tower_weir::{Limiter, Quota};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let limiter = Limiter::new("geocoder", Quota::per_second(2))?;
///
/// limiter.try_acquire("tenant-7", 2).await?;
/// assert_eq!(limiter.available("tenant-7").await?, 0);
///
/// // Half a second later, when a token has arrived:
/// limiter.acquire("tenant-7", 1, Duration::from_secs(5)).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Limiter {
    limits: Arc<RuleSet>,
}

impl Limiter {
    /// A limiter in memory. The name stands in refusals, metrics and Redis keys.
    ///
    /// # Errors
    ///
    /// If the quota cannot work, or the name is empty.
    pub fn new(name: impl Into<String>, quota: Quota) -> Result<Self, ConfigError> {
        Self::builder(name, quota).build()
    }

    /// Starts a limiter with more settings than [`new`](Self::new) takes.
    pub fn builder(name: impl Into<String>, quota: Quota) -> LimiterBuilder {
        LimiterBuilder {
            first: RuleConfig {
                scope: Scope::Client,
                ..RuleConfig::new(name.into(), Limit::Rate(quota))
            },
            more: Vec::new(),
            store: Settings::default(),
            clock: None,
        }
    }

    /// Takes `units` if they are there now.
    ///
    /// # Errors
    ///
    /// A refusal that says when they will be. Nothing is charged.
    pub async fn try_acquire(&self, key: &str, units: u32) -> Result<(), Refusal> {
        self.acquire(key, units, Duration::ZERO).await
    }

    /// Takes `units`, waiting for them up to `timeout`, or the quota's `max_wait` if that is less.
    ///
    /// A bucket reserves the units, so callers go on in arrival order, and one that is dropped
    /// gives its place back if nobody is behind it. A window cannot reserve: the caller sleeps until
    /// there is room and tries again, so another may get there first.
    ///
    /// # Errors
    ///
    /// A refusal, as soon as it is plain that the units cannot come in time. Nothing is charged.
    pub async fn acquire(&self, key: &str, units: u32, timeout: Duration) -> Result<(), Refusal> {
        let limits = &self.limits;
        let mut patience = nanos(timeout.min(MAX_SPAN));
        let deadline = limits.clock().now() + patience;
        loop {
            let mut batch =
                Batch { now: limits.clock().now(), timeout: Some(patience), ..Batch::default() };
            (batch.charges).extend(self.ids(key).map(|(rule, id)| Charge::new(rule, id, units)));
            if let Some(pending) = limits.decide(&mut batch) {
                batch = pending.await;
            }
            if let Some(wait) = self.wait_for_windows(&batch).filter(|&wait| wait <= patience) {
                limits.clock().sleep_until(batch.now + wait).await;
                patience = (patience - wait).min(deadline.saturating_sub(limits.clock().now()));
                continue;
            }
            let admission = limits.settle(&batch).ok_or_else(|| limits.refusal(&batch))?;
            if let Some(mut hold) = limits.hold(&batch, &admission) {
                limits.clock().sleep_until(batch.now + admission.delay).await;
                hold.begin();
            }
            return Ok(());
        }
    }

    /// The whole units that `key` has left. For a leaky bucket, the free places.
    ///
    /// # Errors
    ///
    /// If the store is shared and does not answer.
    pub async fn available(&self, key: &str) -> Result<u32, StoreError> {
        let mut least = u32::MAX;
        for (rule, id) in self.ids(key) {
            least = least.min(self.limits.peek(rule, id).await?.remaining());
        }
        Ok(least)
    }

    /// Gives `key` its whole allowance back.
    ///
    /// # Errors
    ///
    /// If the store is shared and does not answer.
    pub async fn reset(&self, key: &str) -> Result<(), StoreError> {
        for (rule, id) in self.ids(key) {
            self.limits.reset(rule, id).await?;
        }
        Ok(())
    }

    /// [`try_acquire`](Self::try_acquire) for a plain thread.
    ///
    /// # Errors
    ///
    /// As for `try_acquire`.
    pub fn try_acquire_blocking(&self, key: &str, units: u32) -> Result<(), Refusal> {
        block_on(self.try_acquire(key, units))
    }

    /// [`acquire`](Self::acquire) for a plain thread.
    ///
    /// # Errors
    ///
    /// As for `acquire`.
    pub fn acquire_blocking(
        &self,
        key: &str,
        units: u32,
        timeout: Duration,
    ) -> Result<(), Refusal> {
        block_on(self.acquire(key, units, timeout))
    }

    /// [`available`](Self::available) for a plain thread.
    ///
    /// # Errors
    ///
    /// As for `available`.
    pub fn available_blocking(&self, key: &str) -> Result<u32, StoreError> {
        block_on(self.available(key))
    }

    /// [`reset`](Self::reset) for a plain thread.
    ///
    /// # Errors
    ///
    /// As for `reset`.
    pub fn reset_blocking(&self, key: &str) -> Result<(), StoreError> {
        block_on(self.reset(key))
    }

    /// The figures now. See [`Handle::stats`](crate::Handle::stats) for what that costs.
    pub fn stats(&self) -> Stats {
        self.limits.stats()
    }

    fn ids(&self, key: &str) -> impl Iterator<Item = (usize, KeyHash)> {
        let books = self.limits.books().iter();
        books.map(|book| book.hasher.text(key.as_bytes())).enumerate()
    }

    /// The time until there is room, if windows, and nothing else, refused the batch.
    fn wait_for_windows(&self, batch: &Batch) -> Option<Nanos> {
        let mut longest = None;
        for charge in &batch.charges {
            let is_window = !self.limits.books()[charge.rule].params.is_bucket();
            match charge.verdict {
                Verdict::Pass { .. } => {}
                Verdict::Refuse { wait } if is_window && charge.source.has_count() => {
                    longest = longest.max(Some(wait));
                }
                _ => return None,
            }
        }
        longest
    }
}

impl fmt::Debug for Limiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Limiter").field("name", &self.limits.engine().name).finish_non_exhaustive()
    }
}

/// The settings of a [`Limiter`].
///
/// ```
/// use tower_weir::{Limiter, Quota};
///
/// let limiter = Limiter::builder("mail", Quota::per_second(10))
///     .quota(Quota::per_day(50_000).fixed_window())
///     .build()?;
/// assert_eq!(limiter.available_blocking("sender"), Ok(10));
/// # Ok::<(), tower_weir::ConfigError>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct LimiterBuilder {
    first: RuleConfig,
    more: Vec<Quota>,
    store: Settings,
    clock: Option<ManualClock>,
}

impl LimiterBuilder {
    /// Adds a quota. Units are taken from all of them or from none. The rules are named `name`,
    /// `name-2` and so on.
    pub fn quota(mut self, quota: Quota) -> Self {
        self.more.push(quota);
        self
    }

    /// Warms the first quota up, as [`Rule::warm_up`](crate::Rule::warm_up) does.
    pub fn warm_up(mut self, ramp: Duration) -> Self {
        self.first.warm_up = ramp;
        self
    }

    /// Leases the first quota, as [`Rule::leased`](crate::Rule::leased) does. Leased tokens cannot
    /// be reserved, so `acquire` asks Redis itself whenever the lease is empty.
    pub fn leased(mut self) -> Self {
        self.first.leased = true;
        self
    }

    /// Where counts are kept. The default is a [`MemoryStore`](crate::MemoryStore).
    pub fn store(mut self, store: impl Store) -> Self {
        self.store = store.into_settings();
        self
    }

    /// Replaces the clock, for tests.
    pub fn clock(mut self, clock: ManualClock) -> Self {
        self.clock = Some(clock);
        self
    }

    /// Checks the settings and makes the limiter.
    ///
    /// # Errors
    ///
    /// If a setting cannot work.
    pub fn build(self) -> Result<Limiter, ConfigError> {
        let name = self.first.name.clone();
        let mut specs = vec![self.first];
        for quota in self.more {
            let name =
                RuleConfig::free_name(&name, |name| specs.iter().any(|spec| spec.name == name));
            specs.push(RuleConfig {
                scope: Scope::Client,
                ..RuleConfig::new(name, Limit::Rate(quota))
            });
        }
        let engine = Context::new(name, self.store, self.clock)?;
        let limits = RuleSet::new(&engine, specs, None)?;
        Ok(Limiter { limits })
    }
}
