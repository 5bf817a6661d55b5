//! A decision as a caller reads it, with no response made.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::request::Parts;
use smallvec::SmallVec;

use super::charge::{self, Charge};
use crate::algorithm::Verdict;
use crate::batch::{Ask, Batch, Cause, Claim, KeyCharge, Mode, Question};
use crate::clock::Nanos;
use crate::engine::{self, Allowance, Figures, Permit, Refusal, RuleSet, WaitIn};
use crate::error::ConfigError;
use crate::key::KeyValue;
use crate::quota::Quota;
use crate::request::HttpRules;

/// The answer to [`Handle::check`](crate::Handle::check) or
/// [`Handle::check_request`](crate::Handle::check_request). Unless it is a refusal, the ordinary
/// charges have been taken.
///
/// It holds any slots that it took under a [cap in flight](crate::Rule::in_flight) until it is
/// dropped. There is no response to see, so nothing is refunded and no latency is measured.
#[must_use]
pub struct Decision {
    refusal: Option<Refusal>,
    delay: Duration,
    statuses: Vec<Status>,
    client_ip: Option<IpAddr>,
    /// The rules that an admission's headers can describe, and their figures.
    shown: SmallVec<[(usize, Figures); 3]>,
    decided_at: Nanos,
    rules: Arc<HttpRules>,
    _slots: Option<Box<Permit<HttpRules>>>,
}

/// One charge's part in a [`Decision`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Status {
    rule: Arc<str>,
    outcome: Outcome,
    is_shadow: bool,
    quota: Option<Quota>,
    allowance: Option<Allowance>,
    retry_after: Option<Duration>,
    started_ban: Option<Duration>,
    refused_client: Option<Box<str>>,
}

/// What one rule said about one charge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// It had room. The charge was taken, unless another refused.
    Allowed,
    /// It had room after a delay.
    Delayed,
    /// It had no room, or the key is missing or banned, or the store is out and the policy is to refuse.
    Refused,
    /// Another charge was refused before Redis was asked about this one.
    NotAsked,
}

impl Decision {
    pub(crate) async fn on_charges(
        rules: Arc<HttpRules>,
        charges: &[Charge<'_>],
    ) -> Result<Self, ConfigError> {
        let mut batch = Batch::default();
        let positions = charge::fill(&mut batch, charges, &rules)?;
        if batch.charges.iter().any(|charge| charge.mode != Mode::Ordinary) {
            Box::pin(answer_in_advance(&rules.set, &mut batch)).await;
        }
        let rules = decide(rules, &mut batch, WaitIn::Caller).await;

        batch.restore_order();
        if rules.tracks_clients {
            rules.tracking().count(&batch, |charge| {
                let given = positions.iter().position(|&it| u16::from(it) == charge.position())?;
                Some(charges[given].key.clone())
            });
        }

        let mut statuses = Vec::with_capacity(charges.len());
        for (given, index) in charges.iter().zip(positions) {
            let charge = &batch.charges[usize::from(index)];
            statuses.push(Status::new(&rules, charge, given.quota, || Some(given.key.clone())));
        }
        Ok(Self::new(rules, &batch, statuses, None))
    }

    pub(crate) async fn on_request(
        rules: Arc<HttpRules>,
        request: &Parts,
        wait_in: WaitIn<'_, HttpRules>,
        wait_cap: Option<Nanos>,
    ) -> Self {
        let mut batch = Batch::default();
        batch.question.wait_cap = wait_cap;
        rules.select(&request.into(), &mut batch);
        // With no response to see, nothing can come back.
        for charge in batch.charges.iter_mut().filter(|charge| charge.opens) {
            *charge = charge.restated(Claim { opens: false, ..charge.claim() });
        }
        let rules = decide(rules, &mut batch, wait_in).await;

        let value_of = |charge: &KeyCharge| rules.tracking().value_in(charge.rule, &request.into());
        if rules.tracks_clients {
            rules.tracking().count(&batch, value_of);
        }

        batch.charges.sort_unstable_by_key(|charge| charge.rule);
        let status = |charge| Status::new(&rules, charge, None, || value_of(charge));
        let statuses = batch.charges.iter().filter(|it| it.took_part()).map(status).collect();
        Self::new(rules, &batch, statuses, Some(request))
    }

    fn new(
        rules: Arc<HttpRules>,
        batch: &Batch,
        statuses: Vec<Status>,
        request: Option<&Parts>,
    ) -> Self {
        let refusal = batch.is_refused().then(|| rules.refusal(batch, request));
        let delay = batch.charges.iter().map(KeyCharge::delay).max().unwrap_or(0);
        let holds_slots = refusal.is_none() && rules.set.needs_permit(batch);
        Self {
            delay: if refusal.is_some() { Duration::ZERO } else { Duration::from_nanos(delay) },
            refusal,
            statuses,
            client_ip: request.and_then(|request| rules.matcher.client_ip(request)),
            _slots: holds_slots.then(|| Box::new(Permit::unobserved(&rules, batch))),
            shown: rules.set.shown(batch).collect(),
            decided_at: batch.question.now,
            rules,
        }
    }

    /// Why it was refused, if it was. That converts to the response that the layer would give.
    pub fn refusal(&self) -> Option<&Refusal> {
        self.refusal.as_ref()
    }

    /// How long to wait before going on, under a rule that queues. That moment is reserved.
    pub fn delay(&self) -> Duration {
        self.delay
    }

    /// One for each charge, in order. For a request, one for each rule that applied, in the rules'
    /// order.
    pub fn statuses(&self) -> &[Status] {
        &self.statuses
    }

    /// The rate limit headers that the layer would send, with `Retry-After` if it is a refusal.
    pub fn headers(&self) -> HeaderMap {
        if let Some(refusal) = &self.refusal {
            return refusal.headers();
        }
        let mut headers = HeaderMap::new();
        if let Some(limits) = self.rules.headers_from(&self.shown, self.decided_at) {
            limits.apply(&mut headers);
        }
        headers
    }

    /// For a request, the address that [`Key::ip`](crate::Key::ip) finds, whatever the rules' keys.
    pub fn client_ip(&self) -> Option<IpAddr> {
        self.client_ip
    }
}

/// Answers the charges that cannot be part of the one commit: refunds, then unconditional charges,
/// then any check on a key that an ordinary charge is about to lock.
async fn answer_in_advance(set: &Arc<RuleSet>, batch: &mut Batch) {
    let question = Question { wants_usage: true, ..batch.question };
    let round = |is_due: &dyn Fn(&KeyCharge) -> bool| {
        let charges: SmallVec<_> = batch.charges.iter().copied().filter(is_due).collect();
        (!charges.is_empty()).then(|| Batch::new(charges, question))
    };
    let shares_its_key = |check: &KeyCharge| {
        let mut ordinary = batch.charges.iter().filter(|other| other.mode == Mode::Ordinary);
        ordinary.any(|other| (other.rule, other.key) == (check.rule, check.key))
    };

    // Both forced rounds start before the first await, since the caller may leave at any.
    let refunds = round(&|charge| charge.mode == Mode::Refund).map(|round| refund(set, round));
    let unconditional =
        round(&|charge| charge.mode == Mode::Unconditional).map(|round| set.force(round));
    let checks = round(&|charge| charge.mode == Mode::Check && shares_its_key(charge));

    let mut answers = SmallVec::<[KeyCharge; 4]>::new();
    if let Some(refunds) = refunds {
        answers.extend(refunds.await.charges);
    }
    if let Some(unconditional) = unconditional {
        answers.extend(unconditional.await.charges);
    }
    if let Some(mut round) = checks {
        round.question.wants_all = true;
        // Its twin is about to move the key to their quota, so its wait must be in that.
        for check in &mut round.charges {
            *check = check.restated(Claim { mode: Mode::Estimate, ..check.claim() });
        }
        if let Some(pending) = set.ask_store(&mut round, Ask::Commit) {
            round = pending.await;
        }
        answers.extend(round.charges);
    }

    for mut charge in answers {
        // One that Redis did not answer has no figures, and is not to be asked with its twin.
        if charge.answer.verdict.is_none() {
            charge.answer.give(Verdict::NOW, Cause::Outage);
        }
        batch.charges[usize::from(charge.position())] = charge;
    }
    // The rest are still asked, for their waits and their bans.
    batch.question.wants_all = batch.is_refused();
}

/// Makes a round of refunds, and reads what each key then has left.
fn refund(set: &Arc<RuleSet>, mut round: Batch) -> impl Future<Output = Batch> + use<> {
    let keys =
        round.charges.iter().map(|charge| (&set.rules[charge.rule], charge.key, charge.cost));
    // The reading goes behind them, so there is no need to wait for both.
    drop(set.adjust(Mode::Refund, keys));
    for charge in &mut round.charges {
        *charge = charge.restated(Claim { cost: 0, ..charge.claim() });
    }
    set.force(round)
}

/// Leaves the answers in `batch`, and returns the rules that gave them, which a wait may have changed.
async fn decide(
    rules: Arc<HttpRules>,
    batch: &mut Batch,
    wait_in: WaitIn<'_, HttpRules>,
) -> Arc<HttpRules> {
    batch.question.wants_usage = true;
    let Some(pending) = engine::decide(&rules, batch, wait_in).into_pending() else { return rules };

    // Boxed, or every caller's future would be large enough for a call to Redis.
    let (rules, answers) = Box::pin(async { pending.await.finish().await }).await;
    *batch = answers;
    rules
}

impl fmt::Debug for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decision")
            .field("refusal", &self.refusal)
            .field("delay", &self.delay)
            .field("statuses", &self.statuses)
            .finish_non_exhaustive()
    }
}

impl Status {
    /// `value` gives the charge's key as its caller had it.
    fn new(
        rules: &HttpRules,
        charge: &KeyCharge,
        given: Option<Quota>,
        value: impl FnOnce() -> Option<KeyValue>,
    ) -> Self {
        let set = &rules.set;
        let is_labelled =
            charge.answer.is_refused() && rules.tracking().tracker(charge.rule).is_some();
        let rule = &set.rules[charge.rule];
        let plan = || charge.own_params().filter(|own| *own != rule.params());
        Self {
            rule: rule.name.clone(),
            outcome: match charge.answer.verdict {
                Some(Verdict::NOW) => Outcome::Allowed,
                Some(Verdict::Pass { .. }) => Outcome::Delayed,
                Some(Verdict::Refuse { .. } | Verdict::Never) => Outcome::Refused,
                None => Outcome::NotAsked,
            },
            is_shadow: !charge.binds,
            quota: given.or_else(|| plan().map_or(rule.config.quota(), |plan| plan.quota())),
            allowance: (charge.answer.has_usage() || charge.answer.is_banned())
                .then(|| set.allowance(charge)),
            retry_after: if charge.answer.is_refused() {
                set.explain(charge).1.map(Duration::from_nanos)
            } else {
                None
            },
            started_ban: (charge.answer.cause == Cause::NewBan)
                .then(|| Duration::from_nanos(charge.answer.ban)),
            refused_client: is_labelled.then(|| {
                rules.tracking().identify(charge.rule, charge.key, value().as_ref()).label
            }),
        }
    }

    /// The rule's name.
    pub fn rule(&self) -> &str {
        &self.rule
    }

    /// What the rule said. Charges of one kind to one key are added up, and all have that sum's outcome.
    pub fn outcome(&self) -> Outcome {
        self.outcome
    }

    /// Whether the rule or the charge is a [shadow](crate::Rule::shadow), whose outcome holds nothing up.
    pub fn is_shadow(&self) -> bool {
        self.is_shadow
    }

    /// The quota that it was counted under. A cap on requests in flight has none.
    pub fn quota(&self) -> Option<Quota> {
        self.quota
    }

    /// What the key has left after the decision, if its count was consulted.
    pub fn allowance(&self) -> Option<&Allowance> {
        self.allowance.as_ref()
    }

    /// For a refused charge, the time until it alone would pass, unless waiting will not help.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    /// The length of the [ban](crate::Ban) that this refusal has just started, if it has. A shadow rule
    /// starts none.
    pub fn started_ban(&self) -> Option<Duration> {
        self.started_ban
    }

    /// For a refused charge, its key's [label](crate::Client::label), which is safe to log. It needs
    /// [`track_clients`](crate::RateLimitBuilder::track_clients), and a rule with a key.
    pub fn refused_client(&self) -> Option<&str> {
        self.refused_client.as_deref()
    }
}
