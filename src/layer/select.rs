//! From a request to its charges.

use std::sync::Arc;

use http::request::Parts;
use smallvec::{SmallVec, smallvec};

use super::policy::{HttpRules, Routed};
use crate::algorithm::{Params, Usage};
use crate::engine::{Reason, Refusal};
use crate::head::Head;
use crate::key::{MissingKey, Source};
use crate::key_hash::KeyHash;
use crate::quota::Quota;
use crate::store::{Batch, Book, Charge, Want};

pub(super) type Wants = SmallVec<[Want; 8]>;

/// The last key that was found, since the rules for one user usually follow each other.
type LastKey<'a> = Option<(&'a Arc<Source>, &'a Book, Option<KeyHash>)>;

impl HttpRules {
    /// Adds a want for each rule that applies, in the rules' order. The error is the index of a rule
    /// that rejects the request for having no key.
    #[inline(always)]
    pub(super) fn select(&self, request: &Head, wants: &mut Wants) -> Result<(), usize> {
        if self.is_exempt(request) {
            return Ok(());
        }
        let (mut several, mut last_key) = (SmallVec::new(), None);
        for &index in self.matching_rules(request, &mut several) {
            if let Some(want) = self.want(index, request, &mut last_key)? {
                wants.push(want);
            }
        }
        Ok(())
    }

    /// The rules whose routes allow them to apply, in order. `several` is room to list them in, which
    /// is needed only if more than one pattern matches.
    #[inline(always)]
    fn matching_rules<'a>(
        &'a self,
        request: &Head,
        several: &'a mut SmallVec<[usize; 16]>,
    ) -> &'a [usize] {
        let (mut first, mut exempt) = (None, false);
        let mut excepted = SmallVec::<[usize; 4]>::new();
        if !self.routes.is_empty() {
            self.routes.find(request, &mut |routed| match routed {
                Routed::Exemption => exempt = true,
                Routed::Exception(index) => excepted.push(index),
                Routed::Rule(index) if first.is_none() => first = Some(index),
                Routed::Rule(index) => several.push(index),
            });
        }
        if exempt {
            return &[];
        }
        let listed = first.map_or(&self.everywhere, |index| &self.with_everywhere[index]);
        if several.is_empty() && excepted.is_empty() {
            return listed;
        }
        several.extend_from_slice(listed);
        several.sort_unstable();
        several.dedup();
        several.retain(|index| !excepted.contains(index));
        several
    }

    /// The refusal for an error from [`select`](Self::select).
    pub(super) fn missing_key(&self, rule: usize) -> Refusal {
        let name = self.limits.books()[rule].name.clone();
        Refusal::new(Reason::MissingKey, smallvec![name], None, None)
    }

    #[inline]
    fn is_exempt(&self, request: &Head) -> bool {
        let options = &self.options;
        let networks = &options.exempt_networks;
        let by_network = !networks.is_empty() && options.clients.is_within(networks, request);
        by_network
            || request
                .parts
                .is_some_and(|parts| options.exempt_conditions.iter().any(|holds| holds(parts)))
    }

    /// What the request wants from one rule, if that applies. The error is as for `select`.
    #[inline(always)]
    pub(super) fn want<'a>(
        &'a self,
        index: usize,
        request: &Head,
        last_key: &mut LastKey<'a>,
    ) -> Result<Option<Want>, usize> {
        let (rule, book) = (&self.rules[index], &self.limits.books()[index]);
        let filter = &self.filters[index];
        let networks = &filter.except_networks;
        if !networks.is_empty() && self.options.clients.is_within(networks, request) {
            return Ok(None);
        }
        let cost = match request.parts {
            Some(parts) if !rule.conditions.iter().all(|holds| holds(parts)) => return Ok(None),
            Some(parts) => rule.cost.as_ref().map_or(1, |cost| cost(parts)),
            None => 1,
        };
        let id = match (&filter.key, *last_key) {
            (None, _) => Some(KeyHash::SHARED),
            (Some(key), Some((last, its_book, id)))
                if Arc::ptr_eq(key, last) && book.hasher.is_same(&its_book.hasher) =>
            {
                id
            }
            (Some(key), _) => {
                let id = key.find(request, &self.options.clients, &book.hasher);
                *last_key = Some((key, book, id));
                id
            }
        };
        let id = match (id, rule.missing_key) {
            (Some(id), _) => id,
            (None, MissingKey::Share) => {
                if let Some(key) = &filter.key
                    && filter.warned_of_missing_key.is_first()
                {
                    self.options.warnings.warn(Some(&book.name), key.missing_warning());
                }
                KeyHash::SHARED
            }
            (None, MissingKey::Reject) if cost > 0 => {
                self.limits.count_refusal(index, 0);
                return if book.shadow { Ok(None) } else { Err(index) };
            }
            (None, _) => return Ok(None),
        };
        Ok(Some(Want { rule: index, id, cost, usage: Usage::default() }))
    }

    /// Adds a charge for each want, in the request's own quota where a rule lets it choose.
    pub(super) fn add_charges(&self, request: &Parts, wants: &[Want], batch: &mut Batch) {
        for want in wants {
            let plan = self.rules[want.rule].plan.as_ref().and_then(|choose| choose(request));
            let plan = plan.and_then(|quota| self.plan(quota, &self.limits.books()[want.rule]));
            batch.charges.push(Charge { plan, ..want.into() });
        }
    }

    /// The params of a request's own quota, unless the rule's are to apply.
    fn plan(&self, quota: Quota, book: &Book) -> Option<Params> {
        let params = Params::new(quota).inspect_err(|error| {
            if self.warned_of_plan.is_first() {
                tracing::warn!(
                    rule = ?book.name,
                    %quota,
                    "a quota chosen for a request cannot work, so the rule's own applies: {error}"
                );
            }
        });
        params.ok().filter(|params| *params != book.params)
    }
}
