//! Puts a request's hits to the library, as one decision.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tonic::Status;
use tower_weir::{ConfigError, Handle, Outcome, RateLimitBuilder, Rule};

use super::charges::{Answers, Asker, Question};
use super::grpc::{self, Decide};
use super::matching::{self, Cost, Hit};
use super::metrics::Metrics;
use super::options::Options;
use super::tree::Config;
use super::wire::{Request, Response};
use super::{notation, reply};
use crate::refusal_log::{Occasion, RefusalLog};
use crate::text::printable;

/// A domain that is removed keeps its counts for at least this long, since a control plane that restarts
/// can send an empty set first. Requests under way may still charge it, too.
const RETIREMENT: Duration = Duration::from_secs(600);

/// Envoy's rate limit service: the tree in force, and the limits that count its hits.
pub(crate) struct Service {
    limits: Handle,
    config: Arc<ArcSwap<Config>>,
    /// The domains that have a rule, each with the moment that it was removed, if it has been.
    known_domains: Mutex<BTreeMap<String, Option<Instant>>>,
    /// `None` until the first tree has come.
    domain_count: watch::Sender<Option<usize>>,
    options: Options,
    metrics: Metrics,
    refusals: Option<Arc<RefusalLog>>,
}

impl Service {
    /// `builder` has the store, and no rules.
    pub(crate) fn new(
        builder: RateLimitBuilder,
        options: Options,
        refusals: Option<Arc<RefusalLog>>,
    ) -> Result<Self, ConfigError> {
        Ok(Self {
            limits: builder.name("envoy").build()?.handle(),
            config: Arc::default(),
            known_domains: Mutex::default(),
            domain_count: watch::Sender::new(None),
            metrics: Metrics::new(options.near_limit_ratio),
            options,
            refusals,
        })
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

    pub(crate) fn domain_count(&self) -> watch::Receiver<Option<usize>> {
        self.domain_count.subscribe()
    }

    pub(crate) fn set_config(&self, config: Config) -> Result<(), ConfigError> {
        let mut known = self.known_domains.lock();
        known.retain(|_, removed| removed.get_or_insert_with(Instant::now).elapsed() < RETIREMENT);
        known.extend(config.domains().map(|name| (name.to_owned(), None)));
        if self.limits.replace_rules(known.keys().map(|name| self.rule(name))).is_err() {
            known.retain(|_, removed| removed.is_none());
            self.limits.replace_rules(known.keys().map(|name| self.rule(name)))?;
        }

        config.domains().for_each(|domain| self.metrics.note_known_domain(domain));
        let count = config.domains().len();
        self.config.store(Arc::new(config));
        self.domain_count.send_replace(Some(count));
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
            if self.domain_count.borrow().is_none() {
                return Err(Status::unavailable("no limits have come from the control plane yet"));
            }
            self.metrics.note_unknown_domain(&request.domain);
            return Ok(response);
        };
        let mut hits = matching::hits(tree, request, &self.options);
        for hit in hits.extract_if(.., |hit| hit.rate.is_none()) {
            response.statuses[hit.index].limit_remaining = u32::MAX;
            self.metrics.count(domain, &hit, None);
        }

        // The rare steps are boxed, since this future is copied for every call.
        let asker = Asker { limits: &self.limits, domain };
        let mut decider = None;
        if hits.iter().any(|hit| self.is_quota_mode(hit)) {
            decider = Box::pin(self.choose_quota_mode_decider(&asker, &hits)).await?;
        }
        let question = |hit| {
            let is_outvoted = self.is_quota_mode(hit) && decider != Some(&*hit.key);
            Question { is_shadow: hit.is_shadow() || is_outvoted, ..Question::new(hit) }
        };
        let questions: Vec<_> = hits.iter().map(question).collect();
        let answers = asker.ask(&questions).await?;
        if answers.refusal().is_some() {
            Box::pin(adopt_changed_quotas(&asker, &questions, &answers)).await?;
        }

        for (hit, rate, status) in answers.each(&questions) {
            response.statuses[hit.index] = reply::status(hit, rate, status);
            self.metrics.count(domain, hit, Some(status));
            self.refusals.iter().for_each(|log| log.write(status, || self.occasion(request)));
        }
        if let Some(names) = &self.options.header_names {
            reply::add_limit_headers(&mut response, names);
        }
        if let Some(refusal) = answers.refusal()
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
            address: value("remote_address")
                .or(value("masked_remote_address"))
                .and_then(|it| str::from_utf8(it).ok()?.split('/').next()?.parse().ok()),
            is_shadow: self.options.is_shadow,
        }
    }

    fn is_quota_mode(&self, hit: &Hit) -> bool {
        self.options.is_quota_mode || hit.place.is_some_and(|place| place.node.is_quota_mode)
    }

    /// Hits in quota mode refuse only if all of them are over. So one of them decides for all, and the
    /// rest are only counted. This returns its key: one that has room, or else the first that will.
    async fn choose_quota_mode_decider<'a>(
        &self,
        asker: &Asker<'_>,
        hits: &'a [Hit<'a>],
    ) -> Result<Option<&'a [u8]>, Status> {
        let candidates: Vec<&Hit> = hits.iter().filter(|hit| self.is_quota_mode(hit)).collect();
        if candidates.iter().any(|hit| hit.is_shadow() || matches!(hit.cost, Cost::Refund(_))) {
            return Ok(None);
        }
        if candidates.len() < 2 {
            return Ok(candidates.first().map(|hit| &*hit.key));
        }

        let probe = |hit: &&'a Hit<'a>| {
            let cost =
                if let Cost::Own(units) = hit.cost { Cost::Ordinary(units) } else { hit.cost };
            Question { hit, cost, is_probe: true, is_shadow: true }
        };
        let questions: Vec<_> = candidates.iter().map(probe).collect();
        let answers = asker.ask(&questions).await?;
        let soonest = answers.each(&questions).zip(&candidates).min_by_key(|((.., status), _)| {
            let wait = status.retry_after();
            (status.outcome() == Outcome::Refused, wait.is_none(), wait)
        });
        Ok(soonest.map(|(_, hit)| &*hit.key))
    }
}

/// A check leaves its key in the quota that it was counted in. So after a change from a month to a
/// minute, a budget that is only ever checked and reported would stay spent for the month.
async fn adopt_changed_quotas(
    asker: &Asker<'_>,
    questions: &[Question<'_>],
    answers: &Answers,
) -> Result<(), Status> {
    let stale = answers.each(questions).filter(|(hit, rate, status)| {
        let wait = status.retry_after().zip(*rate);
        hit.cost == Cost::Check && wait.is_some_and(|(wait, rate)| wait > rate.quota.period())
    });
    let touches: Vec<_> =
        stale.map(|(hit, ..)| Question { cost: Cost::Ordinary(0), ..Question::new(hit) }).collect();
    if !touches.is_empty() {
        asker.ask(&touches).await?;
    }
    Ok(())
}

impl Decide for Service {
    async fn decide(&self, request: Request) -> Result<Response, Status> {
        let start = Instant::now();
        let answer = self.answer(&request).await;
        self.metrics.count_call(start.elapsed(), answer.is_ok());
        answer
    }
}
