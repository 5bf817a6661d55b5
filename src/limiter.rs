//! The limiter for code that has no HTTP request.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::ban::Ban;
use crate::batch::{Batch, Mode};
use crate::clock::{ManualClock, nanos};
use crate::engine::{
    Allowance, CompiledRule, Context, Live, Refusal, RuleSet, Stats, WaitIn, decide,
};
use crate::error::{ConfigError, LookupError, StoreError};
use crate::key::KeyHash;
use crate::quota::{MAX_SPAN, Quota};
use crate::rule::{Limit, Names, RuleConfig, Scope};
use crate::store::{Settings, Store};
use crate::support::runtime::block_on;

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
    rules: Arc<Live<RuleSet>>,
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
    /// Callers with one key go on in arrival order, under every algorithm. The units are taken from
    /// all the quotas at that moment, so a call that is dropped has cost nothing.
    ///
    /// # Errors
    ///
    /// A refusal, as soon as it is plain that the units cannot come in time. Nothing is charged.
    pub async fn acquire(&self, key: &str, units: u32, timeout: Duration) -> Result<(), Refusal> {
        let pending = {
            let set = self.rules.load();
            let mut batch = Batch::default();
            batch.question.timeout = Some(nanos(timeout.min(MAX_SPAN)));
            for rule in &set.rules {
                rule.charge(&mut batch, rule.store.hasher.text(key.as_bytes()), units);
            }
            match decide(&set, &mut batch, WaitIn::Queue(&self.rules)).into_pending() {
                Some(pending) => pending,
                None if batch.is_refused() => return Err(set.refusal(&batch)),
                None => return Ok(()),
            }
        };

        // Boxed, or its size would be that of every caller's future.
        let (set, batch) = Box::pin(pending.await.finish()).await;
        if batch.is_refused() { Err(set.refusal(&batch)) } else { Ok(()) }
    }

    /// Takes `units` whether or not they are there: for work whose cost was known only afterwards.
    ///
    /// A bucket may go into debt, by up to what it refills in 30 days, and later calls wait until that
    /// is paid. A window's excess ends with the window. Once started, it happens even if the future is
    /// dropped.
    ///
    /// # Errors
    ///
    /// It never refuses. While a shared store is out, the charge is kept on this node and written back
    /// later, and it is an error only if there is no room for that.
    pub async fn charge(&self, key: &str, units: u32) -> Result<(), StoreError> {
        self.force(key, units, Mode::Unconditional).await
    }

    /// Gives back `units` of those that `key` is using, the newest first. It never leaves the key with
    /// more than its whole allowance.
    ///
    /// # Errors
    ///
    /// As for [`charge`](Self::charge).
    pub async fn refund(&self, key: &str, units: u32) -> Result<(), StoreError> {
        self.force(key, units, Mode::Refund).await
    }

    async fn force(&self, key: &str, units: u32, mode: Mode) -> Result<(), StoreError> {
        let sent = {
            let set = self.rules.load();
            let keys =
                set.rules.iter().map(|rule| (rule, rule.store.hasher.text(key.as_bytes()), units));
            set.adjust(mode, keys)
        };
        sent.await
    }

    /// The whole units that `key` has left. For a leaky bucket, the free places. A key that is banned has none.
    ///
    /// # Errors
    ///
    /// If the store is shared and does not answer.
    pub async fn available(&self, key: &str) -> Result<u32, StoreError> {
        let left = |it: &Allowance| if it.banned_for().is_some() { 0 } else { it.remaining() };
        Ok(self.allowances(key).await?.iter().map(left).min().unwrap_or(u32::MAX))
    }

    /// What `key` has used and has left of each quota, in the order given. It charges nothing.
    ///
    /// # Errors
    ///
    /// If the store is shared and does not answer.
    pub async fn allowances(&self, key: &str) -> Result<Vec<Allowance>, StoreError> {
        let set = self.rules.load_full();
        let mut allowances = Vec::new();
        for (rule, key) in under_each_rule(&set, key) {
            allowances.push(set.peek(rule, key).await?);
        }
        Ok(allowances)
    }

    /// Gives `key` its whole allowance back.
    ///
    /// # Errors
    ///
    /// If the store is shared and does not answer.
    pub async fn reset(&self, key: &str) -> Result<(), StoreError> {
        let set = self.rules.load_full();
        set.reset(&under_each_rule(&set, key)).await
    }

    /// Bans `key` for `length`, as [`Handle::ban`](crate::Handle::ban) does. A length of zero lifts its ban.
    ///
    /// # Errors
    ///
    /// If the limiter has no [`ban`](LimiterBuilder::ban), there is no room for another, or a shared
    /// store does not answer.
    pub async fn ban(&self, key: &str, length: Duration) -> Result<(), LookupError> {
        let set = self.rules.load_full();
        for (rule, key) in under_each_rule(&set, key) {
            if rule.config.ban.is_none() {
                return Err(LookupError::RuleHasNoBan);
            }
            if !set.set_ban(rule, key, length).await? {
                return Err(LookupError::TooManyBans);
            }
        }
        Ok(())
    }

    /// Lets `key` back in: it gets its whole allowance, and any ban is lifted.
    ///
    /// # Errors
    ///
    /// If the store is shared and does not answer.
    pub async fn pardon(&self, key: &str) -> Result<(), StoreError> {
        let set = self.rules.load_full();
        set.pardon(&under_each_rule(&set, key)).await
    }

    /// Returns once the store has every charge and refund that this node has made. Call it before the
    /// process ends. See [`Handle::flush`](crate::Handle::flush).
    ///
    /// # Errors
    ///
    /// If a shared store takes none of them for three seconds, or a saved store cannot write its file.
    pub async fn flush(&self) -> Result<(), StoreError> {
        self.rules.load_full().flush().await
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

    /// [`charge`](Self::charge) for a plain thread.
    ///
    /// # Errors
    ///
    /// As for `charge`.
    pub fn charge_blocking(&self, key: &str, units: u32) -> Result<(), StoreError> {
        block_on(self.charge(key, units))
    }

    /// [`refund`](Self::refund) for a plain thread.
    ///
    /// # Errors
    ///
    /// As for `refund`.
    pub fn refund_blocking(&self, key: &str, units: u32) -> Result<(), StoreError> {
        block_on(self.refund(key, units))
    }

    /// [`available`](Self::available) for a plain thread.
    ///
    /// # Errors
    ///
    /// As for `available`.
    pub fn available_blocking(&self, key: &str) -> Result<u32, StoreError> {
        block_on(self.available(key))
    }

    /// [`allowances`](Self::allowances) for a plain thread.
    ///
    /// # Errors
    ///
    /// As for `allowances`.
    pub fn allowances_blocking(&self, key: &str) -> Result<Vec<Allowance>, StoreError> {
        block_on(self.allowances(key))
    }

    /// [`reset`](Self::reset) for a plain thread.
    ///
    /// # Errors
    ///
    /// As for `reset`.
    pub fn reset_blocking(&self, key: &str) -> Result<(), StoreError> {
        block_on(self.reset(key))
    }

    /// [`ban`](Self::ban) for a plain thread.
    ///
    /// # Errors
    ///
    /// As for `ban`.
    pub fn ban_blocking(&self, key: &str, length: Duration) -> Result<(), LookupError> {
        block_on(self.ban(key, length))
    }

    /// [`pardon`](Self::pardon) for a plain thread.
    ///
    /// # Errors
    ///
    /// As for `pardon`.
    pub fn pardon_blocking(&self, key: &str) -> Result<(), StoreError> {
        block_on(self.pardon(key))
    }

    /// [`flush`](Self::flush) for a plain thread.
    ///
    /// # Errors
    ///
    /// As for `flush`.
    pub fn flush_blocking(&self) -> Result<(), StoreError> {
        block_on(self.flush())
    }

    /// Changes the quota of the rule with this name, which for the first quota is the limiter's own.
    /// Each key keeps the units it has used, as under [`Handle::set_quota`](crate::Handle::set_quota).
    ///
    /// # Errors
    ///
    /// If the quota cannot work, or no rule has this name.
    pub fn set_quota(&self, rule: &str, quota: Quota) -> Result<(), ConfigError> {
        self.rules.change(|present| {
            let mut configs: Vec<_> =
                present.rules.iter().map(|rule| (*rule.config).clone()).collect();
            RuleConfig::set_quota(configs.iter_mut(), rule, quota)?;
            RuleSet::new(&present.context, configs, None, Some(present))
        })
    }

    /// The figures now. See [`Handle::stats`](crate::Handle::stats) for what that costs.
    pub fn stats(&self) -> Stats {
        self.rules.load_full().stats()
    }
}

fn under_each_rule<'a>(set: &'a RuleSet, key: &str) -> Vec<(&'a CompiledRule, KeyHash)> {
    set.rules.iter().map(|rule| (rule, rule.store.hasher.text(key.as_bytes()))).collect()
}

impl fmt::Debug for Limiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Limiter")
            .field("name", &self.rules.load().context.name)
            .finish_non_exhaustive()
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

    /// Bans a key for a while, once one of the quotas has refused it. Each quota counts its own refusals.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_weir::{Ban, Limiter, Quota, Reason};
    ///
    /// let ban = Ban::lasting(Duration::from_secs(900));
    /// let guesses = Limiter::builder("guesses", Quota::per_hour(1)).ban(ban).build()?;
    ///
    /// assert!(guesses.try_acquire_blocking("ada", 1).is_ok());
    /// assert_eq!(guesses.try_acquire_blocking("ada", 1).unwrap_err().reason(), Reason::Banned);
    /// # Ok::<(), tower_weir::ConfigError>(())
    /// ```
    pub fn ban(mut self, ban: Ban) -> Self {
        self.first.ban = Some(ban);
        self
    }

    /// Makes months, and fixed windows of whole days, turn at midnight in this zone and not in UTC. It
    /// applies to each quota that is one. Needs the `time-zone` feature.
    #[cfg(feature = "time-zone")]
    pub fn time_zone(mut self, name: &str) -> Self {
        self.first.time_zone = Some(crate::clock::Zone::named(name).ok_or_else(|| name.to_owned()));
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
        let mut names = Names::default();
        names.take(&name);
        let ban = self.first.ban;
        let time_zone = self.first.time_zone.clone();
        let mut configs = vec![self.first];
        for quota in self.more {
            let name = names.take(&name);
            configs.push(RuleConfig {
                scope: Scope::Client,
                ban,
                time_zone: time_zone.clone(),
                ..RuleConfig::new(name, Limit::Rate(quota))
            });
        }

        let needs_zone = |config: &RuleConfig| {
            let params = config.quota().and_then(|quota| config.params_of(quota).ok());
            params.is_some_and(|params| config.may_need_time_zone(&params))
        };
        let is_zone_needed = configs.iter().any(needs_zone);
        configs.iter_mut().for_each(|config| config.shares_time_zone = is_zone_needed);

        let context = Context::new(name, &self.store, self.clock)?;
        Ok(Limiter { rules: Live::new(RuleSet::new(&context, configs, None, None)?) })
    }
}
