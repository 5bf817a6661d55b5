//! Gathers a layer's settings, and checks them once.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use axum_core::response::IntoResponse;
use http::request::Parts;
use http::{Extensions, StatusCode};

use super::wrap::RateLimitLayer;
use crate::ban::NewBan;
use crate::clock::ManualClock;
use crate::control::Priority;
use crate::engine::{Context, Headers, Live, Refusal, UsageAlert};
use crate::error::{ConfigError, ConfigErrorKind};
use crate::handle::Handle;
use crate::key::{ClientFinder, ClientSettings, Key, KeyHasher, Networks, ProxyHeader};
use crate::quota::Quota;
use crate::request::{HttpRules, MatcherSettings, PrioritySettings, ResponseSettings};
use crate::rule::{Names, OnRequest, Rule};
use crate::store::{Settings, Store};
use crate::support::warnings::Warnings;

/// The settings of a [`RateLimitLayer`]. Their order does not matter, and a mistake in any of them
/// is an error from [`build`](Self::build).
///
/// ```
/// use tower_weir::{Quota, RateLimitLayer};
///
/// let limits = RateLimitLayer::builder()
///     .trusted_proxies(["10.0.0.0/8"])
///     .global(Quota::per_second(1000))
///     .per_user(Quota::per_second(10).burst(20))
///     .per_user(Quota::per_day(10_000).fixed_window())
///     .per_route("POST /login", Quota::per_minute(5).sliding_log())
///     .exempt_route("GET /health")
///     .build()?;
/// # Ok::<(), tower_weir::ConfigError>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct RateLimitBuilder {
    name: Option<String>,
    rules: Vec<(Rule, RuleOrigin)>,
    shorthand_names: Names,
    user_key: Option<Key>,
    clients: ClientSettings,
    exempt_routes: Vec<String>,
    exempt_networks: Vec<String>,
    exempt_conditions: Vec<OnRequest<bool>>,
    priorities: PrioritySettings,
    responses: ResponseSettings,
    tracks_clients: bool,
    store: Settings,
    clock: Option<ManualClock>,
}

/// Which builder method added a rule.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum RuleOrigin {
    Given,
    Global,
    /// A shorthand that takes the user key, which may not have been set yet.
    PerUser,
}

impl RateLimitLayer {
    /// Starts a layer with no rules.
    pub fn builder() -> RateLimitBuilder {
        RateLimitBuilder::default()
    }
}

impl RateLimitBuilder {
    /// Adds a rule with one count for all requests, named `global`, then `global-2` and so on.
    pub fn global(self, quota: Quota) -> Self {
        self.shorthand(Rule::new("global", quota), RuleOrigin::Global)
    }

    /// Adds a rule with a count for each user, named `user`, then `user-2` and so on.
    pub fn per_user(self, quota: Quota) -> Self {
        self.shorthand(Rule::new("user", quota), RuleOrigin::PerUser)
    }

    /// Adds a rule with a count for each user on a [route](Rule::route), named after the pattern.
    /// For one count across all users, give a [`Rule`] a route and no key.
    pub fn per_route(self, pattern: &str, quota: Quota) -> Self {
        self.shorthand(Rule::new(pattern, quota).route(pattern), RuleOrigin::PerUser)
    }

    /// Adds a rule. A layer takes up to 10,000.
    pub fn rule(mut self, rule: Rule) -> Self {
        self.rules.push((rule, RuleOrigin::Given));
        self
    }

    fn shorthand(mut self, mut rule: Rule, origin: RuleOrigin) -> Self {
        rule.config.name = self.shorthand_names.take(&rule.config.name);
        self.rules.push((rule, origin));
        self
    }

    /// Who a user is, for [`per_user`](Self::per_user) and [`per_route`](Self::per_route). The
    /// default is [`Key::ip`]. Give a key that authentication has checked: a client that can make
    /// up its value has no limit.
    pub fn user_key(mut self, key: Key) -> Self {
        self.user_key = Some(key);
        self
    }

    /// Adds addresses or networks, such as `"10.0.0.0/8"`, whose forwarding header is believed. By
    /// default none is.
    pub fn trusted_proxies(mut self, networks: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.clients.trusted_proxies.extend(owned(networks));
        self
    }

    /// Trusts proxies by their number, where their addresses are unknown or they have none.
    ///
    /// Whoever connects is taken for a proxy, over a Unix socket too, and the client is the entry
    /// that stands `proxies` from the right of the forwarding header. So use it only if every
    /// request must pass through all of them. It is at most 32, and 0 means that there are none.
    ///
    /// ```
    /// # use tower_weir::RateLimitLayer;
    /// // A CDN, and then a load balancer.
    /// RateLimitLayer::builder().trusted_hops(2);
    /// ```
    pub fn trusted_hops(mut self, proxies: usize) -> Self {
        self.clients.trusted_hops = proxies;
        self
    }

    /// Finds the peer's address with `find`, and in no other way. It is for Lambda, a listener of
    /// your own, or another version of axum. Trusted proxies are then followed as usual.
    ///
    /// ```
    /// # use tower_weir::RateLimitLayer;
    /// #[derive(Clone)]
    /// struct TlsPeer(std::net::SocketAddr);
    ///
    /// RateLimitLayer::builder().peer_from(|extensions| Some(extensions.get::<TlsPeer>()?.0.ip()));
    /// ```
    pub fn peer_from(
        mut self,
        find: impl Fn(&Extensions) -> Option<IpAddr> + Send + Sync + 'static,
    ) -> Self {
        self.clients.peer_from = Some(Arc::new(find));
        self
    }

    /// The header in which trusted proxies name the client. The default is `X-Forwarded-For`.
    pub fn proxy_header(mut self, header: ProxyHeader) -> Self {
        self.clients.header = Some(header);
        self
    }

    /// How many leading bits of an IPv6 address make one client. The default is 64.
    pub fn ipv6_prefix(mut self, bits: u8) -> Self {
        self.clients.ipv6_prefix = Some(bits);
        self
    }

    /// Lets requests that match a [pattern](Rule::route) past every rule. The path must match as
    /// it is written, and also once it is normalised or rewritten.
    pub fn exempt_route(mut self, pattern: &str) -> Self {
        self.exempt_routes.push(pattern.to_owned());
        self
    }

    /// Lets clients in these networks past every rule. Behind a trusted proxy it is the client's
    /// address that counts, not the proxy's.
    pub fn exempt_networks(mut self, networks: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.exempt_networks.extend(owned(networks));
        self
    }

    /// Lets requests for which `condition` holds past every rule.
    ///
    /// ```
    /// # use tower_weir::RateLimitLayer;
    /// // A mark that an authentication layer leaves. A client could send any header or method.
    /// #[derive(Clone)]
    /// struct Staff;
    ///
    /// RateLimitLayer::builder().exempt_when(|request| request.extensions.get::<Staff>().is_some());
    /// ```
    pub fn exempt_when(
        mut self,
        condition: impl Fn(&Parts) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.exempt_conditions.push(Arc::new(condition));
        self
    }

    /// Gives requests that match a [pattern](Rule::route) a priority. If several patterns match, the
    /// most specific decides, as in a router.
    ///
    /// A path that can be read in several ways has the lowest of their priorities, so
    /// `/checkout/../search` is not critical.
    ///
    /// ```
    /// # use tower_weir::{Priority, RateLimitLayer};
    /// RateLimitLayer::builder()
    ///     .route_priority("POST /checkout", Priority::Critical)
    ///     .route_priority("/feeds/{*rest}", Priority::Low);
    /// ```
    pub fn route_priority(mut self, pattern: &str, priority: Priority) -> Self {
        self.priorities.routes.push((pattern.to_owned(), priority));
        self
    }

    /// Chooses each request's priority. One that it calls normal has its [route's](Self::route_priority).
    ///
    /// It runs once for a request, and only if a rule needs to know. Raise a priority only on what
    /// authentication has checked, since a client can send any header.
    ///
    /// ```
    /// # use tower_weir::{Priority, RateLimitLayer};
    /// #[derive(Clone)]
    /// struct SignedIn;
    ///
    /// RateLimitLayer::builder().priority(|request| match request.extensions.get::<SignedIn>() {
    ///     Some(_) => Priority::Normal,
    ///     None => Priority::Low,
    /// });
    /// ```
    pub fn priority(mut self, choose: impl Fn(&Parts) -> Priority + Send + Sync + 'static) -> Self {
        self.priorities.choose = Some(Arc::new(choose));
        self
    }

    /// Which headers tell clients what they have left.
    pub fn headers(mut self, headers: Headers) -> Self {
        self.responses.headers = headers;
        self
    }

    /// Lists all of a request's rules in the IETF fields, and not only the one with least left, so that
    /// a client sees both its requests and its tokens:
    ///
    /// ```text
    /// RateLimit: "requests";r=9;t=6, "tokens";r=850;t=86400
    /// RateLimit-Policy: "requests";q=10;w=60, "tokens";q=1000;w=2592000
    /// ```
    ///
    /// They come in the order given. Of more than 16, those with least left are listed.
    pub fn headers_for_every_rule(mut self) -> Self {
        self.responses.lists_every_rule = true;
        self
    }

    /// Chooses the status of each refusal. The problem document follows it, and gRPC's statuses stay
    /// as they are. A status below 300 is logged once and not used.
    ///
    /// ```
    /// # use tower_weir::RateLimitLayer;
    /// use axum::http::StatusCode;
    ///
    /// RateLimitLayer::builder().refusal_status(|refusal| {
    ///     if refusal.is_blocked() { StatusCode::PAYMENT_REQUIRED } else { refusal.status() }
    /// });
    /// ```
    pub fn refusal_status(
        mut self,
        choose: impl Fn(&Refusal) -> StatusCode + Send + Sync + 'static,
    ) -> Self {
        self.responses.refusal_status = Some(Arc::new(choose));
        self
    }

    /// Puts an [`Allowance`](crate::Allowance) in the extensions of each request that a rule
    /// counted. It is off by default because it allocates.
    pub fn expose_allowance(mut self) -> Self {
        self.responses.expose_allowance = true;
        self
    }

    /// Replaces the problem+json body of refusals.
    ///
    /// The body and headers of the hook's response are kept. The [status](Self::refusal_status), `Retry-After` and the rate
    /// limit headers stay the layer's. It is not called for gRPC requests.
    ///
    /// ```
    /// # use tower_weir::RateLimitLayer;
    /// RateLimitLayer::builder().refusal_body(|refusal| match refusal.retry_after() {
    ///     Some(wait) => format!("Slow down. Try again in {wait:.0?}."),
    ///     None => "That request is too large.".to_owned(),
    /// });
    /// ```
    pub fn refusal_body<R: IntoResponse>(
        self,
        hook: impl Fn(&Refusal) -> R + Send + Sync + 'static,
    ) -> Self {
        self.refusal_body_for(move |refusal, _| hook(refusal))
    }

    /// As [`refusal_body`](Self::refusal_body), with a hook that also sees the request.
    ///
    /// ```
    /// # use tower_weir::RateLimitLayer;
    /// use axum::response::{Html, IntoResponse};
    ///
    /// RateLimitLayer::builder().refusal_body_for(|refusal, request| {
    ///     if request.uri.path().starts_with("/api/") {
    ///         refusal.clone().into_response()
    ///     } else {
    ///         Html("<h1>Too many requests</h1>").into_response()
    ///     }
    /// });
    /// ```
    pub fn refusal_body_for<R: IntoResponse>(
        mut self,
        hook: impl Fn(&Refusal, &Parts) -> R + Send + Sync + 'static,
    ) -> Self {
        self.responses.refusal_body =
            Some(Arc::new(move |refusal, request| hook(refusal, request).into_response()));
        self
    }

    /// Calls `hook` with each [ban](Rule::ban) that a request starts, and that request, which says who
    /// was banned. It is not called for a shadow rule. Keep it quick: the refusal waits for it.
    ///
    /// [`Handle::check`] has no request to give it, and tells its own caller through
    /// [`Status::started_ban`](crate::Status::started_ban).
    ///
    /// ```
    /// # use tower_weir::RateLimitLayer;
    /// RateLimitLayer::builder().on_ban(|ban, request| {
    ///     println!("{:?} is out of {} for {:?}", ban.client_ip(), request.uri.path(), ban.length());
    /// });
    /// ```
    pub fn on_ban(mut self, hook: impl Fn(&NewBan, &Parts) + Send + Sync + 'static) -> Self {
        self.responses.on_ban = Some(Arc::new(hook));
        self
    }

    /// Calls `hook` when a key reaches one of its rule's [thresholds](Rule::alert_at).
    ///
    /// It runs outside every lock, so it may use the layer's handle. In memory it runs within the call that
    /// crossed the threshold, and on Redis in a task soon afterwards. Keep it quick: hand slow work, such as
    /// a mail, to a channel. If it panics, that is logged and the request goes on.
    pub fn on_alert(mut self, hook: impl Fn(&UsageAlert) + Send + Sync + 'static) -> Self {
        self.responses.on_alert = Some(Arc::new(hook));
        self
    }

    /// Keeps each rule's most refused and busiest keys of the last five minutes, and a label for each
    /// ban, for [`Handle::top`], [`Handle::bans`] and the admin page.
    ///
    /// A rule has 512 places, in at most 300 kB. In a layer of more than 100 rules it has 64, and of more
    /// than 1,000 it has 16. To label a key, a [`Key::from_fn`] is now and then called a second time.
    ///
    /// ```
    /// use tower_weir::{Quota, RateLimitLayer};
    ///
    /// let limits = RateLimitLayer::builder().per_user(Quota::per_second(10)).track_clients().build()?;
    /// for client in limits.handle().top("user") {
    ///     println!("{}: {} of {} refused", client.label(), client.refused(), client.requests());
    /// }
    /// # Ok::<(), tower_weir::ConfigError>(())
    /// ```
    pub fn track_clients(mut self) -> Self {
        self.tracks_clients = true;
        self
    }

    /// Where counts are kept. The default is a [`MemoryStore`](crate::MemoryStore).
    pub fn store(mut self, store: impl Store) -> Self {
        self.store = store.into_settings();
        self
    }

    /// Replaces the clock, for tests. The default is tokio's, so paused time works without this.
    pub fn clock(mut self, clock: ManualClock) -> Self {
        self.clock = Some(clock);
        self
    }

    /// The `limiter` label of this layer's metrics, for a process with several. The default is
    /// `default`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Checks the settings and makes the layer. It needs no runtime and connects to nothing.
    ///
    /// # Errors
    ///
    /// If a setting cannot work.
    pub fn build(mut self) -> Result<RateLimitLayer, ConfigError> {
        let name = self.name.take().unwrap_or_else(|| "default".to_owned());
        let context = Context::new(name, &self.store, self.clock.take())?;
        Ok(RateLimitLayer { rules: Live::new(self.compile(&context, None)?) })
    }

    /// Gives these settings to a layer that is serving, in the place of all of its own. Rules take over
    /// usage by name, as in [`Handle::replace_rules`]. The layer keeps its store, clock and name.
    ///
    /// ```
    /// use tower_weir::{Quota, RateLimitLayer};
    ///
    /// let settings = RateLimitLayer::builder().per_user(Quota::per_second(10));
    /// let limits = settings.clone().build()?;
    /// settings.trusted_hops(1).exempt_route("GET /health").apply_to(&limits.handle())?;
    /// # Ok::<(), tower_weir::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a setting cannot work. The layer is then as it was.
    pub fn apply_to(self, layer: &Handle) -> Result<(), ConfigError> {
        layer.rules.change(|present| self.compile(&present.set.context, Some(present)))
    }

    fn compile(
        self,
        context: &Arc<Context>,
        previous: Option<&HttpRules>,
    ) -> Result<Arc<HttpRules>, ConfigError> {
        if self.responses.lists_every_rule && self.responses.headers == Headers::Legacy {
            let fault = "the legacy headers have room for only one rule";
            let error =
                ConfigErrorKind::Rule.error(fault, "choose Headers::Ietf or Headers::Draft12");
            return Err(error.in_setting("headers_for_every_rule"));
        }

        let user_key = self.user_key.unwrap_or_else(Key::ip);
        // A key that a rule uses is checked with that rule, so that the error names it.
        if self.rules.iter().all(|(_, origin)| *origin != RuleOrigin::PerUser) {
            user_key.0.check().map_err(|error| error.in_setting("user_key"))?;
        }

        let rules = self.rules.into_iter().map(|(rule, origin)| match origin {
            RuleOrigin::PerUser => rule.key(user_key.clone()),
            RuleOrigin::Given | RuleOrigin::Global => rule,
        });
        let matching = MatcherSettings {
            clients: ClientFinder::new(self.clients)?,
            warnings: Warnings::default(),
            tracks_clients: self.tracks_clients,
            fair_hasher: KeyHasher::keyed(),
            exempt_routes: self.exempt_routes,
            exempt_networks: Networks::parse(&self.exempt_networks, "exempt_networks")?,
            exempt_conditions: self.exempt_conditions,
            priorities: self.priorities,
        };
        HttpRules::new(context, matching.into(), self.responses, rules.collect(), previous)
    }
}

fn owned(items: impl IntoIterator<Item = impl AsRef<str>>) -> impl Iterator<Item = String> {
    items.into_iter().map(|item| item.as_ref().to_owned())
}

impl fmt::Debug for RateLimitBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateLimitBuilder")
            .field("rules", &self.rules)
            .field("user_key", &self.user_key)
            .field("trusted_proxies", &self.clients.trusted_proxies)
            .field("trusted_hops", &self.clients.trusted_hops)
            .field("headers", &self.responses.headers)
            .field("store", &self.store)
            .finish_non_exhaustive()
    }
}
