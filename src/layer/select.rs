//! From a request to its charges.

use std::sync::atomic::Ordering::Relaxed;

use http::request::Parts;
use smallvec::{SmallVec, smallvec};

use super::policy::{Policy, Routed};
use crate::algorithm::Terms;
use crate::identity::Id;
use crate::key::{Key, MissingKey};
use crate::limiter::{Reason, Refusal};
use crate::quota::Quota;
use crate::store::{Bill, Book, Charge};

/// The last key that was found, since the rules for one user usually follow each other.
type LastKey<'a> = Option<(&'a Key, &'a Book, Option<Id>)>;

impl Policy {
    /// Adds a charge to `bill` for each rule that applies. The error is the index of a rule that
    /// rejects the request for having no key.
    #[inline]
    pub(super) fn select(&self, request: &Parts, bill: &mut Bill) -> Result<(), usize> {
        if self.is_exempt(request) {
            return Ok(());
        }
        let mut matched = SmallVec::<[usize; 8]>::new();
        let mut indices = &self.everywhere[..];
        if !self.routes.is_empty() {
            let mut exempt = false;
            matched.extend_from_slice(indices);
            self.routes.match_request(request, &mut |routed| match routed {
                Routed::Exemption => exempt = true,
                Routed::Rule(index) => {
                    let place = matched.iter().take_while(|&&other| other < index).count();
                    if matched.get(place) != Some(&index) {
                        matched.insert(place, index);
                    }
                }
            });
            indices = if exempt { &[] } else { &matched };
        }
        let mut last_key = None;
        for &index in indices {
            self.add_charge(index, request, &mut last_key, bill)?;
        }
        Ok(())
    }

    /// The refusal for an error from [`select`](Self::select).
    pub(super) fn missing_key(&self, rule: usize) -> Refusal {
        let name = self.limits.books()[rule].name.clone();
        Refusal::new(Reason::MissingKey, smallvec![name], None, None)
    }

    #[inline]
    fn is_exempt(&self, request: &Parts) -> bool {
        let options = &self.options;
        let networks = &options.exempt_networks;
        let by_network = !networks.is_empty() && options.clients.is_within(networks, request);
        by_network || options.exempt_conditions.iter().any(|holds| holds(request))
    }

    #[inline]
    fn add_charge<'a>(
        &'a self,
        index: usize,
        request: &Parts,
        last_key: &mut LastKey<'a>,
        bill: &mut Bill,
    ) -> Result<(), usize> {
        let (rule, book) = (&self.rules[index], &self.limits.books()[index]);
        if !rule.conditions.iter().all(|holds| holds(request)) {
            return Ok(());
        }
        let cost = rule.cost.as_ref().map_or(1, |cost| cost(request));
        let id = match (&rule.key, *last_key) {
            (None, _) => Some(Id::SHARED),
            (Some(key), Some((last, its_book, id)))
                if key.is_same(last) && book.digester.is_same(&its_book.digester) =>
            {
                id
            }
            (Some(key), _) => {
                let id = key.find(request, &self.options.clients, &book.digester);
                *last_key = Some((key, book, id));
                id
            }
        };
        let id = match (id, rule.missing_key) {
            (Some(id), _) => id,
            (None, MissingKey::Share) => {
                rule.key.iter().for_each(|key| key.warn_missing(&book.name));
                Id::SHARED
            }
            (None, MissingKey::Reject) if cost > 0 => {
                self.limits.count_refusal(index, 0);
                return if book.shadow { Ok(()) } else { Err(index) };
            }
            (None, _) => return Ok(()),
        };
        bill.charges.push(Charge::new(index, id, cost));
        if let Some(quota) = rule.plan.as_ref().and_then(|choose| choose(request))
            && let Some(charge) = bill.charges.last_mut()
        {
            charge.plan = self.plan(quota, book);
        }
        Ok(())
    }

    /// The terms of a request's own quota, unless the rule's are to apply.
    fn plan(&self, quota: Quota, book: &Book) -> Option<Terms> {
        let terms = Terms::new(quota).inspect_err(|error| {
            if !self.warned_of_plan.swap(true, Relaxed) {
                tracing::warn!(
                    rule = ?book.name,
                    %quota,
                    "a quota chosen for a request cannot work, so the rule's own applies: {error}"
                );
            }
        });
        terms.ok().filter(|terms| *terms != book.terms)
    }
}
