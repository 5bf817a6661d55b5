//! One decision for a request: by the short cut if it can be, or else with a batch.

use std::sync::Arc;

use axum_core::response::Response;
use http::request::Parts;

use super::future::{Held, Ticket, Turn};
use super::policy::HttpRules;
use super::select::Wants;
use crate::clock::Nanos;
use crate::engine::{Allowance, Figures, Refusal};
use crate::head::Head;
use crate::headers::Headers;
use crate::response::{self, RateLimitHeaders};
use crate::store::{Batch, PendingBatch, Want};

/// What to do with a request next.
pub(super) enum Step {
    Call(Ticket),
    Refuse(Response),
    Wait(Wait),
}

pub(super) enum Wait {
    ForStore(Arc<HttpRules>, PendingBatch),
    InQueue(Arc<HttpRules>, Nanos, Box<Ticket>),
}

/// Why a request did not take the short cut.
#[derive(Clone, Copy)]
pub(super) enum Detour {
    /// Its wants, at this time, need a batch.
    Batch(Nanos),
    /// This rule rejects it for having no key.
    MissingKey(usize),
}

impl HttpRules {
    /// Admits the usual request and gives it a `stamp`, or else leaves its `wants` for
    /// [`decide`](Self::decide). Both are filled in place, being too large to return cheaply.
    pub(super) fn admit_at_once(
        &self,
        request: &Head,
        wants: &mut Wants,
        stamp: &mut Option<RateLimitHeaders>,
    ) -> Result<(), Detour> {
        if !self.has_sole_rule {
            self.select(request, wants).map_err(Detour::MissingKey)?;
            return self.take(wants, stamp);
        }
        // The same steps, but with no list the compiler can keep everything in registers.
        let Some(want) = self.want(0, request, &mut None).map_err(Detour::MissingKey)? else {
            return Ok(());
        };
        self.take(&mut [want], stamp).inspect_err(|_| wants.push(want))
    }

    #[inline(always)]
    fn take(&self, wants: &mut [Want], stamp: &mut Option<RateLimitHeaders>) -> Result<(), Detour> {
        let (now, report) = (self.limits.clock().now(), self.options.headers != Headers::None);
        if self.options.expose_allowance || !self.limits.admit_at_once(wants, now, report) {
            return Err(Detour::Batch(now));
        }
        if report && let Some(charge) = self.limits.headline_at_once(wants) {
            *stamp = self.stamp(charge.rule, &self.limits.figures(&charge), now);
        }
        Ok(())
    }

    pub(super) fn decide(
        self: &Arc<Self>,
        request: &mut Parts,
        wants: &[Want],
        detour: Detour,
    ) -> Step {
        let mut batch = Batch::default();
        match detour {
            Detour::Batch(now) => batch.now = now,
            Detour::MissingKey(rule) => return self.refuse(request, self.missing_key(rule), None),
        }
        batch.report = self.options.headers != Headers::None || self.options.expose_allowance;
        self.add_charges(request, wants, &mut batch);
        match self.limits.decide(&mut batch) {
            None => self.conclude(request, &batch),
            Some(pending) => Step::Wait(Wait::ForStore(self.clone(), pending)),
        }
    }

    #[inline]
    fn conclude(self: &Arc<Self>, request: &mut Parts, batch: &Batch) -> Step {
        let Some(admission) = self.limits.settle(batch) else {
            let mut refusal = self.limits.refusal(batch);
            if self.options.headers == Headers::Legacy {
                refusal.made_at = batch.now;
            }
            return self.refuse(request, refusal, self.limits.headline(batch).map(|c| c.rule));
        };
        let headline = batch.report.then(|| self.limits.headline(batch)).flatten();
        if let Some(charge) = headline.filter(|_| self.options.expose_allowance) {
            let ours = self.limits.allowance(charge);
            let outer = request.extensions.get::<Allowance>();
            if outer.is_none_or(|outer| ours.remaining() <= outer.remaining()) {
                request.extensions.insert(ours);
            }
        }
        let ticket = match self.limits.hold(batch, &admission) {
            Some(hold) => {
                let (policy, delay) = (self.clone(), admission.delay);
                Ticket {
                    hold: Some(Held { hold, policy, decided_at: batch.now, delay }),
                    stamp: None,
                }
            }
            None => Ticket {
                hold: None,
                stamp: headline
                    .and_then(|c| self.stamp(c.rule, &self.limits.figures(c), batch.now)),
            },
        };
        match admission.delay {
            0 => Step::Call(ticket),
            delay => Step::Wait(Wait::InQueue(self.clone(), batch.now + delay, Box::new(ticket))),
        }
    }

    #[inline]
    pub(super) fn stamp(
        &self,
        rule: usize,
        figures: &Figures,
        now: Nanos,
    ) -> Option<RateLimitHeaders> {
        RateLimitHeaders::new(self.options.headers, &self.labels[rule], figures, now)
    }

    fn refuse(&self, request: &Parts, mut refusal: Refusal, headline: Option<usize>) -> Step {
        let options = &self.options;
        if self.uses_address {
            options.clients.warn_of_mistake(&request.into(), true);
        }
        refusal.client_ip = options.clients.address(&request.into());
        refusal.headers = options.headers;
        let label = headline.map(|rule| &self.labels[rule]);
        Step::Refuse(response::refuse(request, refusal, label, options.refusal_body.as_ref()))
    }
}

impl Wait {
    pub(super) fn into_turn(self, mut request: Parts) -> Turn {
        Box::pin(async move {
            let mut step = Step::Wait(self);
            loop {
                step = match step {
                    Step::Call(ticket) => return Ok((request, ticket)),
                    Step::Refuse(response) => return Err(response),
                    Step::Wait(Self::ForStore(policy, pending)) => {
                        let batch = pending.await;
                        policy.conclude(&mut request, &batch)
                    }
                    Step::Wait(Self::InQueue(policy, until, ticket)) => {
                        policy.limits.clock().sleep_until(until).await;
                        Step::Call(*ticket)
                    }
                };
            }
        })
    }
}
