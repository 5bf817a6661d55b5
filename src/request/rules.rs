//! A layer's rules at one moment: how requests meet them, their counts, and how they are answered.

use std::fmt;
use std::mem::discriminant;
use std::sync::Arc;
use std::time::Duration;

use axum_core::response::Response;
use http::request::Parts;
use http::{Extensions, Request, StatusCode};

use super::matcher::Matcher;
use super::settings::MatcherSettings;
use super::tracking::{Trackers, Tracking};
use crate::algorithm::{Params, Usage};
use crate::ban::NewBan;
use crate::batch::{Batch, Cause};
use crate::clock::Nanos;
use crate::engine::{
    AlertHook, Allowance, CompiledRule, Context, Figures, Headers, Live, Lookup, MoreHeaders,
    Owner, Refusal, RuleSet,
};
use crate::error::{ConfigError, StoreError};
use crate::key::{KeyHash, KeyValue};
use crate::response::{self, Prerendered, RateLimitHeaders, RefusalHook};
use crate::rule::Rule;
use crate::support::head::{Head, with_parts};
use crate::support::warnings::Once;

/// A user's callback for a ban that has just started.
type BanHook = Arc<dyn Fn(&NewBan, &Parts) + Send + Sync>;

/// A user's choice of a refusal's status.
type StatusHook = Arc<dyn Fn(&Refusal) -> StatusCode + Send + Sync>;

/// The rules that a response's headers can describe, by index, with their figures.
pub(crate) type Shown = [(usize, Figures)];

/// The settings of responses, which stay when the rules are replaced.
#[derive(Clone, Default)]
pub(crate) struct ResponseSettings {
    pub(crate) headers: Headers,
    pub(crate) lists_every_rule: bool,
    pub(crate) refusal_status: Option<StatusHook>,
    pub(crate) expose_allowance: bool,
    pub(crate) refusal_body: Option<RefusalHook>,
    pub(crate) on_ban: Option<BanHook>,
    pub(crate) on_alert: Option<AlertHook>,
}

/// Never changes, so a request sees one set of rules from start to end.
pub(crate) struct HttpRules {
    pub(crate) matcher: Matcher,
    pub(crate) set: Arc<RuleSet>,
    pub(super) responses: ResponseSettings,
    pub(crate) tracks_clients: bool,
    trackers: Trackers,
    /// In the order given, as in the rule set.
    prerendered: Box<[Prerendered]>,
    pub(crate) warned_of_unknown_estimate: Once,
    warned_of_status: Once,
}

impl HttpRules {
    /// Takes over the usage of `previous`, which an error leaves untouched.
    pub(crate) fn new(
        context: &Arc<Context>,
        matching: Arc<MatcherSettings>,
        responses: ResponseSettings,
        rules: Vec<Rule>,
        previous: Option<&Self>,
    ) -> Result<Arc<Self>, ConfigError> {
        let configs = rules.iter().map(|rule| (*rule.config).clone()).collect();
        let mut matcher = Matcher::new(matching, rules)?;
        let on_alert = responses.on_alert.clone();
        let set = RuleSet::new(context, configs, on_alert, previous.map(|rules| &*rules.set))?;
        matcher.bind(&set);
        if responses.on_alert.is_none()
            && let Some(rule) = set.rules.iter().find(|rule| rule.config.has_alerts())
        {
            let message = "the rule has alert_at, but the layer has no on_alert hook to call";
            matcher.warnings.warn(Some(&rule.name), message.to_owned());
        }

        let prerendered = (set.rules.iter())
            .map(|rule| {
                Prerendered::new(&rule.name, &Figures::new(rule.params(), Usage::default()))
                    .lasting()
            })
            .collect();
        let trackers = Trackers::new(&matcher, &set, |rule| {
            let previous = previous?;
            let old = previous.set.find(&rule.name)?;
            let counts_the_same = rule.store.serial() == old.store.serial()
                && describe_key(&matcher, rule) == describe_key(&previous.matcher, old);
            // Labels that were made while its keys were shown must not outlast that.
            let display =
                |matcher: &Matcher, index: usize| discriminant(&matcher.rules[index].given.display);
            let shows_the_same =
                display(&matcher, rule.index) == display(&previous.matcher, old.index);
            previous
                .tracking()
                .tracker(old.index)
                .filter(|_| counts_the_same && shows_the_same)
                .cloned()
        });

        let rules = Arc::new(Self {
            tracks_clients: matcher.settings.tracks_clients,
            trackers,
            matcher,
            set,
            responses,
            prerendered,
            warned_of_unknown_estimate: Once::default(),
            warned_of_status: Once::default(),
        });
        if let Some(previous) = previous {
            rules.warn_of_lost_counts(previous);
        }
        Ok(rules)
    }

    /// A rule takes over the usage of the one that had its name only if both count the same things.
    fn warn_of_lost_counts(&self, previous: &Self) {
        for rule in &self.set.rules {
            let Some(old) = previous.set.find(&rule.name) else { continue };
            let change =
                if describe_key(&self.matcher, rule) != describe_key(&previous.matcher, old) {
                    "its key has changed, so a client whose value is now another"
                } else if rule.store.venue() != old.store.venue() {
                    "it has moved between Redis and this node, so each client"
                } else if rule.store.serial() != old.store.serial() {
                    "it has changed between a quota and a cap, so each client"
                } else {
                    continue;
                };
            tracing::warn!(rule = ?rule.name, "{change} starts with no count and no ban");
        }
    }

    #[inline(always)]
    pub(crate) fn tracking(&self) -> Tracking<'_> {
        Tracking { trackers: &self.trackers, matcher: &self.matcher, set: &self.set }
    }

    /// The same settings with other rules.
    pub(crate) fn with_rules(&self, rules: Vec<Rule>) -> Result<Arc<Self>, ConfigError> {
        let matching = self.matcher.settings.clone();
        Self::new(&self.set.context, matching, self.responses.clone(), rules, Some(self))
    }

    pub(crate) fn given(&self) -> Vec<Rule> {
        self.matcher.rules.iter().map(|rule| rule.given.clone()).collect()
    }

    /// The hash that a request with this value has, or `None` if the rule's key cannot have it.
    pub(crate) fn hash(&self, rule: &CompiledRule, value: &KeyValue) -> Option<KeyHash> {
        let source = self.matcher.rules[rule.index].key.as_deref();
        value.hash(source, &self.matcher.settings.clients, &rule.store.hasher)
    }

    pub(crate) fn override_for(
        &self,
        rule: &CompiledRule,
        key: KeyHash,
        value: &KeyValue,
    ) -> Option<Params> {
        self.matcher.rules[rule.index].override_for(key, value, &self.matcher.settings.clients)
    }

    /// What one key has left, under its override or else in the quota that it last used.
    pub(crate) async fn peek(
        &self,
        rule: &CompiledRule,
        key: KeyHash,
        value: &KeyValue,
    ) -> Result<Allowance, StoreError> {
        // This is asked first even for an override, since only it fails when the store does.
        let found = self.set.peek(rule, key).await?;
        let Some(params) = self.override_for(rule, key, value) else { return Ok(found) };
        Ok(self.set.usage(&[Lookup { rule, key, params }]).await?.pop().unwrap_or(found))
    }

    /// Whether any request could be admitted at once.
    pub(crate) fn can_admit_at_once(&self) -> bool {
        self.set.can_admit_at_once()
            && !self.responses.expose_allowance
            && !self.responses.lists_every_rule
            && self.matcher.can_make_claims()
    }

    /// Fills an empty batch with the request's charges.
    #[inline]
    pub(crate) fn select(&self, request: &Head, batch: &mut Batch) {
        batch.question.wants_usage =
            self.responses.headers != Headers::None || self.responses.expose_allowance;
        self.matcher.select(&self.set, request, batch);
    }

    /// Counts a request that has been decided among its rules' clients, if they are tracked.
    #[inline(always)]
    pub(crate) fn track<B>(&self, batch: &Batch, request: &mut Request<B>) {
        if self.tracks_clients {
            let tracking = self.tracking();
            tracking.count(batch, |charge| {
                with_parts(request, |parts| tracking.value_in(charge.rule, &parts.into()))
            });
        }
    }

    /// Tells the handler of an admitted request what is left, if it is to be told and an outer layer
    /// has not said less.
    #[inline]
    pub(crate) fn expose_allowance(&self, batch: &Batch, extensions: &mut Extensions) {
        if self.responses.expose_allowance
            && let Some(charge) = self.set.headline(batch)
        {
            let ours = self.set.allowance(charge);
            if extensions
                .get::<Allowance>()
                .is_none_or(|outer| ours.remaining() <= outer.remaining())
            {
                extensions.insert(ours);
            }
        }
    }

    /// The headers for an admitted request.
    #[inline(always)]
    pub(crate) fn headers(&self, batch: &Batch) -> Option<RateLimitHeaders> {
        if self.responses.headers == Headers::None {
            return None;
        }
        if self.responses.lists_every_rule {
            return self
                .headers_from(&self.set.shown(batch).collect::<Vec<_>>(), batch.question.now);
        }
        let charge = self.set.headline(batch)?;
        self.headers_for(charge.rule, &self.set.figures(charge), batch.question.now)
    }

    /// The headers for a request that was admitted with these figures.
    #[inline(never)]
    pub(crate) fn headers_from(&self, shown: &Shown, now: Nanos) -> Option<RateLimitHeaders> {
        if !self.responses.lists_every_rule {
            let (rule, figures) = shown.iter().min_by_key(|(rule, it)| (it.remaining(), *rule))?;
            return self.headers_for(*rule, figures, now);
        }

        let mut shown: Vec<_> = shown.iter().collect();
        shown.sort_by_key(|(rule, _)| *rule);
        let rules = shown.into_iter().map(|(rule, figures)| (&self.prerendered[*rule], figures));
        RateLimitHeaders::lists(self.responses.headers, rules)
    }

    pub(super) fn headers_for(
        &self,
        rule: usize,
        figures: &Figures,
        now: Nanos,
    ) -> Option<RateLimitHeaders> {
        RateLimitHeaders::new(
            self.responses.headers,
            &self.prerendered[rule],
            figures,
            self.date(now),
        )
    }

    /// A time as the system's date has it.
    #[inline]
    fn date(&self, time: Nanos) -> Nanos {
        time.saturating_sub(self.set.clock().skew())
    }

    /// Describes a batch that was refused, with the client's address if there is a request.
    pub(crate) fn refusal(&self, batch: &Batch, request: Option<&Parts>) -> Refusal {
        let mut refusal = self.set.refusal(batch);
        refusal.headers = self.responses.headers;
        if refusal.headers == Headers::Legacy {
            refusal.more = Some(Box::new(MoreHeaders::MadeAt(self.date(batch.question.now))));
        } else if self.responses.lists_every_rule {
            let mut shown: Vec<_> =
                batch.charges.iter().filter(|it| self.set.is_shown(it)).collect();
            shown.sort_by_key(|charge| charge.rule);
            let all = shown.into_iter().map(|charge| self.set.allowance(charge)).collect();
            refusal.more = Some(Box::new(MoreHeaders::EveryRule(all)));
        }

        if let Some(request) = request {
            refusal.client_ip = self.matcher.client_ip(request);
            if self.matcher.uses_address {
                self.matcher.settings.clients.warn_of_mistake(&request.into(), true);
            }
            self.report_bans(batch, request, &refusal);
        }
        refusal.chosen_status = self.chosen_status(&refusal);
        refusal
    }

    fn chosen_status(&self, refusal: &Refusal) -> Option<StatusCode> {
        let status = self.responses.refusal_status.as_ref()?(refusal);
        // A proxy that asks would take success for leave to pass the request.
        let is_a_refusal = status.as_u16() >= 300;
        if !is_a_refusal && self.warned_of_status.is_first() {
            tracing::warn!(%status, "refusal_status gave a status below 300, so the usual one is sent");
        }
        is_a_refusal.then_some(status)
    }

    fn report_bans(&self, batch: &Batch, request: &Parts, refusal: &Refusal) {
        let Some(hook) = &self.responses.on_ban else { return };
        for charge in batch.charges.iter().filter(|charge| charge.answer.cause == Cause::NewBan) {
            let rule = self.set.rules[charge.rule].name.clone();
            let length = Duration::from_nanos(charge.answer.ban);
            hook(&NewBan { rule, length, client_ip: refusal.client_ip }, request);
        }
    }

    /// The response to a request whose batch was refused.
    pub(crate) fn refuse(&self, batch: &Batch, request: &Parts) -> Response {
        let refusal = self.refusal(batch, Some(request));
        let headline = refusal.allowance().and_then(|_| self.set.headline(batch));
        let prerendered = headline.map(|charge| &self.prerendered[charge.rule]);
        response::refuse(request, refusal, prerendered, self.responses.refusal_body.as_ref())
    }
}

/// Two closures cannot be told apart.
fn describe_key(matcher: &Matcher, rule: &CompiledRule) -> Option<(String, Option<u8>)> {
    let key = matcher.rules[rule.index].key.as_ref()?;
    let prefix = key.uses_address().then(|| matcher.settings.clients.ipv6_prefix());
    Some((format!("{key:?}"), prefix))
}

impl Owner for HttpRules {
    #[inline]
    fn rule_set(self: &Arc<Self>) -> &Arc<RuleSet> {
        &self.set
    }
}

impl fmt::Debug for Live<HttpRules> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.load().given().fmt(f)
    }
}
