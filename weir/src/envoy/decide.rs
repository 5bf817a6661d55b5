//! Puts a request's hits to the library, as one decision.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use tonic::Status;
use tower_weir::{Charge, ConfigError, Decision, Handle, Outcome, Quota, RateLimitBuilder, Rule};

use super::grpc::{self, Decide};
use super::matching::{self, Cost, Hit};
use super::metrics::Metrics;
use super::options::Options;
use super::tree::Config;
use super::wire::{Request, Response};
use super::{notation, reply};
use crate::refusal_log::{Occasion, RefusalLog};
use crate::text::printable;

/// Envoy's rate limit service: the tree in force, and the limits that count its hits.
pub(crate) struct Service {
    limits: Handle,
    config: Arc<ArcSwap<Config>>,
    options: Options,
    metrics: Metrics,
    refusals: Option<Arc<RefusalLog>>,
}

impl Service {
    /// `builder` has the store, and no rules.
    pub(crate) fn new(
        builder: RateLimitBuilder,
        config: Config,
        options: Options,
        refusals: Option<Arc<RefusalLog>>,
    ) -> Result<Self, ConfigError> {
        let service = Self {
            limits: builder.name("envoy").build()?.handle(),
            config: Arc::default(),
            refusals,
            metrics: Metrics::new(options.near_limit_ratio),
            options,
        };
        service.set_config(config)?;
        Ok(service)
    }

    pub(crate) fn options(&self) -> &Options {
        &self.options
    }

    pub(crate) fn limits(&self) -> Handle {
        self.limits.clone()
    }

    pub(crate) fn config(&self) -> Arc<Config> {
        self.config.load_full()
    }

    pub(crate) fn set_config(&self, config: Config) -> Result<(), ConfigError> {
        // Requests under way may still charge the old domains, so those stay until the next change.
        let old = self.config();
        let domains: BTreeSet<&str> = old.domains().chain(config.domains()).collect();
        if self.limits.replace_rules(domains.into_iter().map(|name| self.rule(name))).is_err() {
            self.limits.replace_rules(config.domains().map(|name| self.rule(name)))?;
        }
        config.domains().for_each(|domain| self.metrics.note_known_domain(domain));
        self.config.store(Arc::new(config));
        Ok(())
    }

    /// The library's rule for a domain.
    fn rule(&self, domain: &str) -> Rule {
        let tree = (self.config.clone(), Box::<[u8]>::from(domain.as_bytes()));
        let (config, name) = tree.clone();
        let write =
            move |key: &[u8]| notation::write(config.load().domain(&name).map(|it| it.1), key);
        let (config, name) = tree;
        let read =
            move |text: &str| notation::read(config.load().domain(&name).map(|it| it.1), text);
        Rule::for_charges(domain).show_keys_as(write, read)
    }

    async fn answer(&self, request: &Request) -> Result<Response, Status> {
        grpc::check(request)?;
        let config = self.config();
        let mut response = reply::without_limits(request.descriptors.len());
        let Some((domain, tree)) = config.domain(&request.domain) else {
            self.metrics.note_unknown_domain(&request.domain);
            return Ok(response);
        };
        let mut hits = matching::hits(tree, request, &self.options);
        for hit in hits.extract_if(.., |hit| hit.rate.is_none()) {
            response.statuses[hit.index].limit_remaining = u32::MAX;
            self.metrics.count(domain, &hit, None);
        }

        // The rare steps are boxed, since this future is copied for every call.
        let mut decider = None;
        if hits.iter().any(|hit| self.is_quota_mode(hit)) {
            decider = Box::pin(self.choose_quota_mode_decider(domain, &hits)).await?;
        }
        let charges = hits.iter().map(|hit| {
            let is_outvoted = self.is_quota_mode(hit) && decider != Some(&*hit.key);
            let charge = charge(domain, hit, hit.cost);
            if hit.is_shadow() || is_outvoted { charge.shadow() } else { charge }
        });
        let decision = self.check(charges.collect()).await?;
        if decision.refusal().is_some() {
            Box::pin(self.adopt_changed_quotas(domain, &hits, &decision)).await?;
        }
        for (hit, status) in hits.iter().zip(decision.statuses()) {
            response.statuses[hit.index] = reply::status(hit, status);
            self.metrics.count(domain, hit, Some(status));
            self.refusals.iter().for_each(|log| log.write(status, || self.occasion(request)));
        }
        if let Some(names) = &self.options.header_names {
            reply::add_limit_headers(&mut response, names);
        }
        if let Some(refusal) = decision.refusal()
            && !self.options.is_shadow
        {
            reply::refuse(&mut response, refusal);
        }
        Ok(response)
    }

    /// What a request's descriptors say of its route and its address.
    fn occasion(&self, request: &Request) -> Occasion {
        let value = |name| {
            let mut entries = request.descriptors.iter().flat_map(|it| &it.entries);
            entries.find(|entry| notation::is_named(&entry.key, name)).map(|entry| &entry.value[..])
        };
        let path = value("path").and_then(|path| path.split(|&byte| byte == b'?').next());
        let route = [value("method"), path.or(value("route"))].into_iter().flatten().map(printable);
        Occasion {
            route: route.reduce(|method, path| format!("{method} {path}")),
            address: value("remote_address").and_then(|it| str::from_utf8(it).ok()?.parse().ok()),
            is_shadow: self.options.is_shadow,
        }
    }

    /// A check leaves its key in the quota that it was counted in. So after a change from a month to a
    /// minute, a budget that is only ever checked and reported would stay spent for the month.
    async fn adopt_changed_quotas(
        &self,
        domain: &str,
        hits: &[Hit<'_>],
        decision: &Decision,
    ) -> Result<(), Status> {
        let is_in_a_slower_quota = |(hit, status): &(&Hit, &tower_weir::Status)| {
            let wait = status.retry_after().zip(hit.rate);
            matches!(hit.cost, Cost::Check)
                && wait.is_some_and(|(wait, rate)| wait > rate.quota.period())
        };
        let stale = hits.iter().zip(decision.statuses()).filter(is_in_a_slower_quota);
        let charges: Vec<_> =
            stale.map(|(hit, _)| charge(domain, hit, Cost::Ordinary(0))).collect();
        if !charges.is_empty() {
            drop(self.check(charges).await?);
        }
        Ok(())
    }

    fn is_quota_mode(&self, hit: &Hit) -> bool {
        self.options.is_quota_mode || hit.place.is_some_and(|place| place.node.is_quota_mode)
    }

    /// Hits in quota mode refuse only if all of them are over. So one of them decides for all, and the
    /// rest are only counted. This returns its key: one that has room, or else the first that will.
    async fn choose_quota_mode_decider<'a>(
        &self,
        domain: &str,
        hits: &'a [Hit<'a>],
    ) -> Result<Option<&'a [u8]>, Status> {
        let candidates: Vec<&Hit> = hits.iter().filter(|hit| self.is_quota_mode(hit)).collect();
        if candidates.iter().any(|hit| hit.is_shadow() || matches!(hit.cost, Cost::Refund(_))) {
            return Ok(None);
        }
        if candidates.len() < 2 {
            return Ok(candidates.first().map(|hit| &*hit.key));
        }

        let questions = candidates.iter().map(|hit| {
            let question = charge(domain, hit, Cost::Check).shadow();
            match hit.cost {
                Cost::Ordinary(units) | Cost::Own(units) => question.cost(units),
                Cost::Check | Cost::Refund(_) => question,
            }
        });
        let decision = self.check(questions.collect()).await?;
        let soonest = candidates.iter().zip(decision.statuses()).min_by_key(|(_, status)| {
            let wait = status.retry_after();
            (status.outcome() == Outcome::Refused, wait.is_none(), wait)
        });
        Ok(soonest.map(|(hit, _)| &*hit.key))
    }

    async fn check(&self, charges: Vec<Charge<'_>>) -> Result<Decision, Status> {
        self.limits.check(&charges).await.map_err(|error| Status::internal(error.to_string()))
    }
}

fn charge<'a>(domain: &'a str, hit: &Hit, cost: Cost) -> Charge<'a> {
    let quota = hit.rate.map_or(Quota::unlimited(), |rate| rate.quota);
    let charge = Charge::new(domain, &hit.key[..]).quota(quota);
    match cost {
        Cost::Ordinary(units) => charge.cost(units),
        Cost::Check => charge.check_only(),
        Cost::Own(units) => charge.cost(units).unconditional(),
        Cost::Refund(units) => charge.cost(units).refund(),
    }
}

impl Decide for Service {
    async fn decide(&self, request: Request) -> Result<Response, Status> {
        let start = Instant::now();
        let answer = self.answer(&request).await;
        self.metrics.count_call(start.elapsed(), answer.is_ok());
        answer
    }
}
