//! One limit: whom it counts, where it applies and how it behaves.

mod config;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use http::request::Parts;

pub(crate) use self::config::{Limit, Names, RuleConfig, Scope};
use crate::ban::Ban;
use crate::control::Adaptive;
use crate::key::{Key, KeyDisplay, MissingKey};
use crate::quota::Quota;

/// A user's function of a request.
pub(crate) type OnRequest<T> = Arc<dyn Fn(&Parts) -> T + Send + Sync>;

/// A named limit. With no [`key`](Self::key) it keeps one count for everyone, and with no
/// [`route`](Self::route) it applies everywhere.
///
/// A request is charged to every rule that applies, or to none of them.
///
/// ```
/// use tower_weir::{Key, Quota, RateLimitLayer, Rule};
///
/// // Five failed logins a minute from one address. A success gives its charge back.
/// let logins = Rule::new("logins", Quota::per_minute(5).sliding_log())
///     .route("POST /login")
///     .key(Key::ip())
///     .refund_when(|status| status.is_success());
/// let limits = RateLimitLayer::builder().rule(logins).build()?;
/// # Ok::<(), tower_weir::ConfigError>(())
/// ```
///
/// A rule's closures run on every request that it applies to, never under a lock. Keep them quick.
#[derive(Clone)]
#[must_use]
pub struct Rule {
    pub(crate) key: Option<Key>,
    pub(crate) missing_key: MissingKey,
    pub(crate) display: KeyDisplay,
    pub(crate) fair_key: Option<Key>,
    pub(crate) conditions: Vec<OnRequest<bool>>,
    pub(crate) cost: Option<OnRequest<u32>>,
    pub(crate) plan: Option<OnRequest<Option<Quota>>>,
    pub(crate) cap: Option<OnRequest<Option<u32>>>,
    pub(crate) refund: Option<Arc<dyn Fn(StatusCode) -> bool + Send + Sync>>,
    pub(crate) routes: Vec<String>,
    pub(crate) except_routes: Vec<String>,
    pub(crate) except_networks: Vec<String>,
    pub(crate) networks: Option<Vec<String>>,
    pub(crate) hosts: Option<Vec<String>>,
    /// Keys and networks as text, each with its own quota.
    pub(crate) overrides: Vec<(String, Quota)>,
    pub(crate) config: Box<RuleConfig>,
}

impl Rule {
    /// A limit on the rate of requests. Clients see the name in headers and refusals, and it labels
    /// the rule's metrics and Redis keys. It has from 1 to 512 bytes.
    pub fn new(name: impl Into<String>, quota: Quota) -> Self {
        Self::with_limit(name.into(), Limit::Rate(quota))
    }

    /// A cap on requests in flight on this node, or on all of them with [`across_nodes`](Self::across_nodes).
    ///
    /// A slot is held from the call of the service until the response's body ends or is dropped. A
    /// handler can keep it longer, with a [`SlotGuard`](crate::SlotGuard).
    /// A client over its own cap gets 429. When a cap that all clients share is full, they get 503.
    ///
    /// ```
    /// use tower_weir::{Key, Rule};
    ///
    /// let downloads = Rule::in_flight("downloads", 2).route("/files/{*path}").key(Key::ip());
    /// ```
    pub fn in_flight(name: impl Into<String>, cap: u32) -> Self {
        Self::with_limit(name.into(), Limit::InFlight(cap))
    }

    /// A rule with no quota of its own, for [`Handle::check`](crate::Handle::check). Each
    /// [`Charge`](crate::Charge) brings its [key](Key::given) and its quota, and one with no quota is an
    /// error. So one rule can count any number of limits that are known only at run time. A key that
    /// is idle has no quota, and [`peek`](crate::Handle::peek) shows it as unlimited.
    pub fn for_charges(name: impl Into<String>) -> Self {
        Self::with_limit(name.into(), Limit::Given).key(Key::given())
    }

    fn with_limit(name: String, limit: Limit) -> Self {
        Self {
            key: None,
            display: KeyDisplay::default(),
            fair_key: None,
            missing_key: MissingKey::default(),
            conditions: Vec::new(),
            cost: None,
            plan: None,
            cap: None,
            refund: None,
            routes: Vec::new(),
            except_routes: Vec::new(),
            except_networks: Vec::new(),
            networks: None,
            hosts: None,
            overrides: Vec::new(),
            config: Box::new(RuleConfig::new(name, limit)),
        }
    }

    /// Keeps a count for each value of `key`.
    pub fn key(mut self, key: Key) -> Self {
        self.config.scope = if key.0.names_a_client() { Scope::Client } else { Scope::Group };
        self.key = Some(key);
        self
    }

    /// What to do with a request that has no value for the key. By default they share one count.
    pub fn on_missing_key(mut self, choice: MissingKey) -> Self {
        self.missing_key = choice;
        self
    }

    /// Shows this rule's keys as they are, in a [`Client`](crate::Client) and on the admin page. Use it for
    /// account names and the like, and never for a token.
    ///
    /// Without it, only addresses, hosts and routes are shown. Any other key is a fingerprint.
    pub fn show_keys(mut self) -> Self {
        self.display = KeyDisplay::Open;
        self
    }

    /// As [`show_keys`](Self::show_keys), for keys in a format of your own, or with a secret in one part.
    ///
    /// `write` makes a key's label. `read` gives the keys that an operator may mean by the text that they
    /// have typed on the admin page, of which the first 16 are looked up.
    ///
    /// ```
    /// use tower_weir::Rule;
    ///
    /// // The keys are account numbers, as eight bytes.
    /// let accounts = Rule::for_charges("accounts").show_keys_as(
    ///     |key| key.try_into().map_or(0, u64::from_be_bytes).to_string(),
    ///     |text| Vec::from_iter(text.parse().map(|id: u64| id.to_be_bytes().into())),
    /// );
    /// ```
    pub fn show_keys_as(
        mut self,
        write: impl Fn(&[u8]) -> String + Send + Sync + 'static,
        read: impl Fn(&str) -> Vec<Vec<u8>> + Send + Sync + 'static,
    ) -> Self {
        self.display = KeyDisplay::Notation(Arc::new((write, read)));
        self
    }

    /// Applies the rule only to requests that match `"/path"` or `"METHOD /path"`, in axum's syntax.
    ///
    /// The pattern is matched against the whole path, wherever the layer sits, and `GET` covers
    /// `HEAD`. Escapes, doubled slashes, dot segments and rewrites before the layer do not get a
    /// request past it. All the paths that match share the rule's counts. Call it again to add
    /// another pattern.
    pub fn route(mut self, pattern: &str) -> Self {
        self.routes.push(pattern.to_owned());
        self
    }

    /// Leaves requests that match a [pattern](Self::route) out of this rule. Other rules still apply.
    ///
    /// The path must match as it is written, and also once it is normalised or rewritten.
    ///
    /// ```
    /// use tower_weir::{Key, Quota, Rule};
    ///
    /// let pages = Rule::new("pages", Quota::per_second(10))
    ///     .key(Key::ip())
    ///     .except_route("GET /assets/{*file}")
    ///     .except_networks(["198.51.100.0/24"]);
    /// ```
    pub fn except_route(mut self, pattern: &str) -> Self {
        self.except_routes.push(pattern.to_owned());
        self
    }

    /// Leaves clients in these networks out of this rule. Other rules still apply. Behind a trusted
    /// proxy it is the client's address that counts, not the proxy's.
    pub fn except_networks(mut self, networks: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.except_networks.extend(networks.into_iter().map(|text| text.as_ref().to_owned()));
        self
    }

    /// Applies the rule only to clients in these networks. Call it again to add more.
    ///
    /// A request whose client cannot be told from its proxy is under the rule.
    pub fn networks(mut self, networks: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let texts = networks.into_iter().map(|text| text.as_ref().to_owned());
        self.networks.get_or_insert_default().extend(texts);
        self
    }

    /// Applies the rule only to requests for these hosts, whatever their case and port. `*.example.com`
    /// is any name under that one. Call it again to add more.
    ///
    /// A request that names no host, or two, is under the rule, so that it cannot be dodged that way.
    pub fn hosts(mut self, hosts: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let texts = hosts.into_iter().map(|text| text.as_ref().to_owned());
        self.hosts.get_or_insert_default().extend(texts);
        self
    }

    /// Applies the rule only to requests for which `condition` holds. Call it again to require more.
    pub fn when(mut self, condition: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        self.conditions.push(Arc::new(condition));
        self
    }

    /// How many units a request takes, instead of 1. A cost of 0 always passes. One that the quota
    /// can never hold is refused without `Retry-After`.
    pub fn cost(mut self, cost: impl Fn(&Parts) -> u32 + Send + Sync + 'static) -> Self {
        self.cost = Some(Arc::new(cost));
        self.config.has_estimate = false;
        self
    }

    /// As [`cost`](Self::cost), for a request whose real cost is known only later. The handler
    /// corrects it through [`ActualCost`](crate::ActualCost). If it never does, the estimate stands.
    ///
    /// The estimate is taken on arrival, so parallel requests cannot outrun the limit. It stays reserved
    /// until the handler drops its last `ActualCost`. An estimate of 0, or one above the whole quota, passes
    /// while anything is left. The latter then reserves the whole quota, even into debt.
    ///
    /// ```
    /// use tower_weir::{Key, Quota, Rule};
    ///
    /// let tokens = Rule::new("tokens", Quota::per_minute(40_000)).key(Key::bearer()).estimate(|_| 500);
    /// ```
    pub fn estimate(mut self, estimate: impl Fn(&Parts) -> u32 + Send + Sync + 'static) -> Self {
        self.cost = Some(Arc::new(estimate));
        self.config.has_estimate = true;
        self
    }

    /// Bans a key from this rule's routes for a while, once the rule has refused it. The rule needs a
    /// [`key`](Self::key) that tells clients apart. Requests that have no key are never banned.
    pub fn ban(mut self, ban: Ban) -> Self {
        self.config.ban = Some(ban);
        self
    }

    /// Has the layer's [`on_alert`](crate::RateLimitBuilder::on_alert) hook told when a key has used each
    /// of these shares of its limit. The rule's quota must be a fixed window. There can be up to 16,
    /// each above 0 and at most 1.
    ///
    /// ```
    /// use tower_weir::{Key, Quota, RateLimitLayer, Rule};
    ///
    /// let calls = Rule::new("calls", Quota::per_month(10_000)).key(Key::header("x-account"));
    /// let limits = RateLimitLayer::builder()
    ///     .rule(calls.alert_at([0.8, 1.0]))
    ///     .on_alert(|alert| println!("{} has used {:.0}%", alert.key(), 100.0 * alert.share()))
    ///     .build()?;
    /// # Ok::<(), tower_weir::ConfigError>(())
    /// ```
    ///
    /// A threshold fires at most once for a key in a window, on one node. An estimate counts only once
    /// it stands. A refund or a reset does not arm a threshold again, and a larger plan does.
    pub fn alert_at(mut self, shares: impl IntoIterator<Item = f64>) -> Self {
        self.config.thresholds.add(shares);
        self
    }

    /// Makes months, and fixed windows of whole days, turn at midnight in this zone and not in UTC.
    /// That holds for [plans](Self::quota_from) too. Needs the `time-zone` feature.
    ///
    /// ```
    /// use tower_weir::{Key, Quota, Rule};
    ///
    /// let daily = Quota::per_day(1_000).fixed_window();
    /// let rule = Rule::new("daily", daily).key(Key::bearer()).time_zone("Asia/Tokyo");
    /// ```
    #[cfg(feature = "time-zone")]
    pub fn time_zone(mut self, name: &str) -> Self {
        self.config.time_zone =
            Some(crate::clock::Zone::named(name).ok_or_else(|| name.to_owned()));
        self
    }

    /// Chooses the quota for each request: a plan's, or one customer's own. `None` is the rule's.
    ///
    /// A key that changes quota keeps the units it has used, and they come back at the new quota's
    /// pace. So choose by something that the client cannot set: a moment on a fast quota clears
    /// what it owed to a slow one. A quota that cannot work is logged once, and the rule's own
    /// applies instead.
    ///
    /// ```
    /// use tower_weir::{Key, Quota, Rule};
    ///
    /// // An authentication layer puts these in the request's extensions.
    /// type AccountId = u64;
    /// #[derive(Clone)]
    /// struct Paid;
    ///
    /// let api = Rule::new("api", Quota::per_minute(60))
    ///     .key(Key::extension::<AccountId>().or(Key::ip()))
    ///     .quota_from(|request| request.extensions.get::<Paid>().map(|_| Quota::per_minute(6_000)));
    /// ```
    pub fn quota_from(
        mut self,
        choose: impl Fn(&Parts) -> Option<Quota> + Send + Sync + 'static,
    ) -> Self {
        self.config.has_plans = true;
        self.plan = Some(Arc::new(choose));
        self
    }

    /// Gives these keys another quota, which comes before any [plan](Self::quota_from). Each still has a
    /// count of its own.
    ///
    /// A key is written as text, with a space between the parts of a joined one. If the rule counts by
    /// address, it can also be a network, and the narrowest that holds a client applies.
    ///
    /// ```
    /// use tower_weir::{Key, Quota, Rule};
    ///
    /// let pages = Rule::new("pages", Quota::per_second(10))
    ///     .key(Key::ip())
    ///     .quota_for(["198.51.100.0/24", "203.0.113.7"], Quota::per_second(200));
    /// ```
    pub fn quota_for(
        mut self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
        quota: Quota,
    ) -> Self {
        self.config.has_plans = true;
        self.overrides.extend(keys.into_iter().map(|key| (key.as_ref().to_owned(), quota)));
        self
    }

    /// Chooses the [cap in flight](Self::in_flight) for each request: a plan's, or one customer's own.
    /// `None` is the rule's, and 0 refuses as a [blocked](Quota::blocked) quota does.
    ///
    /// Requests that are open keep their slots when the cap falls.
    ///
    /// ```
    /// use tower_weir::{Key, Rule};
    ///
    /// // An authentication layer puts this in the request's extensions.
    /// #[derive(Clone)]
    /// struct Paid;
    ///
    /// let streams = Rule::in_flight("streams", 2)
    ///     .key(Key::bearer())
    ///     .cap_from(|request| request.extensions.get::<Paid>().map(|_| 20));
    /// ```
    pub fn cap_from(
        mut self,
        choose: impl Fn(&Parts) -> Option<u32> + Send + Sync + 'static,
    ) -> Self {
        self.config.has_own_caps = true;
        self.cap = Some(Arc::new(choose));
        self
    }

    /// With a Redis store, makes a [cap in flight](Self::in_flight) one cap for all nodes. With the memory
    /// store it is the ordinary cap.
    ///
    /// A request stays counted for as long as it runs. The slots of a node that is killed or cut off come
    /// back within 15 seconds. In an outage under the policy `Local`, each node allows the cap divided by
    /// `replicas`, and at least one slot.
    ///
    /// ```
    /// use tower_weir::{Key, Rule};
    ///
    /// let streams = Rule::in_flight("streams", 5).key(Key::bearer()).across_nodes();
    /// ```
    pub fn across_nodes(mut self) -> Self {
        self.config.across_nodes = true;
        self
    }

    /// Starts at a third of the rate and burst, and rises evenly to all of it over `ramp`.
    ///
    /// The rule warms while demand across all its keys, refused requests included, is at least the
    /// cold rate. Below that it cools at the same pace. A `ramp` of zero means no warm-up.
    pub fn warm_up(mut self, ramp: Duration) -> Self {
        self.config.warm_up = ramp;
        self
    }

    /// Sheds requests while the service is overloaded. Those cost nothing, under any rule.
    pub fn adaptive(mut self, adaptive: Adaptive) -> Self {
        self.config.adaptive = Some(adaptive);
        self
    }

    /// Has an [`adaptive`](Self::adaptive) rule shed the keys that use most first, so that one heavy
    /// client does not crowd out the rest. Requests with no such key count as one client. A key that asks for
    /// far more than its share also loses its [priority](crate::Priority).
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_weir::{Adaptive, Key, Quota, Rule};
    ///
    /// let overload = Rule::new("overload", Quota::per_second(5_000))
    ///     .adaptive(Adaptive::latency(Duration::from_millis(100)))
    ///     .fair_by(Key::ip());
    /// ```
    pub fn fair_by(mut self, key: Key) -> Self {
        self.config.is_fair = true;
        self.fair_key = Some(key);
        self
    }

    /// Keeps the last `share` of the quota or cap for [critical](crate::Priority::Critical) requests.
    /// Others are refused once only that is left, and are told when there will be room for them.
    ///
    /// The share is from 0 to less than 1, and is rounded up to whole units. Of a bucket, it is a share of
    /// the burst. It applies to each key and to each plan.
    ///
    /// ```
    /// use tower_weir::{Priority, Quota, RateLimitLayer, Rule};
    ///
    /// // Of the provider's 1,000 calls a minute, the last 200 are for checkout.
    /// let provider = Rule::new("provider", Quota::per_minute(1_000).fixed_window()).reserve(0.2);
    /// let limits = RateLimitLayer::builder()
    ///     .rule(provider)
    ///     .route_priority("POST /checkout", Priority::Critical)
    ///     .build()?;
    /// # Ok::<(), tower_weir::ConfigError>(())
    /// ```
    pub fn reserve(mut self, share: f64) -> Self {
        self.config.reserve = Some(share).filter(|&share| share != 0.0);
        self
    }

    /// With a Redis store, takes tokens in batches and spends them from memory, so that a hot limit
    /// is not bound by one Redis key. For token buckets without `max_wait`.
    ///
    /// Tokens are charged before they are spent, so the nodes' running total never exceeds the
    /// limit. A momentary burst can be larger by the leases outstanding.
    pub fn leased(mut self) -> Self {
        self.config.leased = true;
        self
    }

    /// With a Redis store, keeps this rule in each node's memory, so each node allows all of it.
    pub fn local(mut self) -> Self {
        self.config.local = true;
        self
    }

    /// Counts and reports, but never refuses or delays a request and never shows in headers.
    pub fn shadow(mut self) -> Self {
        self.config.shadow = true;
        self
    }

    /// Gives a request's charge back if `refund` holds for its response's status.
    ///
    /// The charge is taken first, so parallel requests cannot outrun the limit. A request that gets
    /// no response stays charged. A gRPC error in the response's head counts as the nearest HTTP
    /// status.
    pub fn refund_when(
        mut self,
        refund: impl Fn(StatusCode) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.config.refundable = true;
        self.refund = Some(Arc::new(refund));
        self
    }

    /// The rule's name.
    pub fn name(&self) -> &str {
        &self.config.name
    }

    /// The rule's own quota. A cap on requests in flight has none, nor has a rule
    /// [`for_charges`](Self::for_charges).
    pub fn quota(&self) -> Option<Quota> {
        self.config.quota()
    }

    /// The patterns given to [`route`](Self::route).
    pub fn routes(&self) -> impl ExactSizeIterator<Item = &str> {
        self.routes.iter().map(String::as_str)
    }

    /// Whether it is a [`shadow`](Self::shadow) rule.
    pub fn is_shadow(&self) -> bool {
        self.config.shadow
    }

    /// Whether no request can meet it.
    pub(crate) fn is_for_charges(&self) -> bool {
        let has_given_key = self.key.as_ref().is_some_and(|key| key.0.is_given());
        has_given_key || matches!(self.config.limit, Limit::Given)
    }

    /// Whether choosing and weighing a request takes its `Parts`, as any closure of the user's does.
    pub(crate) fn needs_parts(&self) -> bool {
        !self.conditions.is_empty()
            || self.networks.is_some()
            || self.hosts.is_some()
            || !self.overrides.is_empty()
            || self.cost.is_some()
            || self.plan.is_some()
            || self.cap.is_some()
            || self.key.iter().chain(&self.fair_key).any(|key| key.0.has_closure())
    }
}

impl fmt::Debug for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rule")
            .field("name", &self.config.name)
            .field("limit", &self.config.limit)
            .field("key", &self.key)
            .field("routes", &self.routes)
            .field("shadow", &self.config.shadow)
            .finish_non_exhaustive()
    }
}
