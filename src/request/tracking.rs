//! The way into `tracking/`: each decided request is counted under its keys.
//!
//! A key's value is read from the request again, and only for the few keys that win a place or are banned.

use std::sync::Arc;

use super::matcher::Matcher;
use crate::ban::BanList;
use crate::batch::{Batch, Claim, KeyCharge, Mode};
use crate::clock::Nanos;
use crate::engine::{CompiledRule, RuleSet};
use crate::key::{Identity, KeyHash, KeyHasher, KeyValue, Labeller};
use crate::support::head::Head;
use crate::tracking::{Client, LastRefusal, Tracker, Visit};

/// The trackers of a layer's rules.
pub(crate) struct Trackers {
    /// In the order given. A rule with no key has none.
    by_rule: Box<[Option<Arc<Tracker>>]>,
    /// Each hasher that some rule uses.
    hashers: Vec<KeyHasher>,
}

/// A layer's trackers, with the rules that they are of.
#[derive(Clone, Copy)]
pub(crate) struct Tracking<'a> {
    pub(super) trackers: &'a Trackers,
    pub(super) matcher: &'a Matcher,
    pub(super) set: &'a RuleSet,
}

impl Trackers {
    /// `previous` gives the tracker that a rule takes over, if there is one.
    pub(super) fn new(
        matcher: &Matcher,
        set: &RuleSet,
        previous: impl Fn(&CompiledRule) -> Option<Arc<Tracker>>,
    ) -> Self {
        let tracker = |rule: &CompiledRule| {
            let is_tracked =
                matcher.settings.tracks_clients && matcher.rules[rule.index].key.is_some();
            let new = || Arc::new(Tracker::new(set.rules.len()));
            is_tracked.then(|| previous(rule).unwrap_or_else(new))
        };

        let mut hashers = Vec::<KeyHasher>::new();
        for rule in &set.rules {
            if !hashers.iter().any(|known| known.is_same(&rule.store.hasher)) {
                hashers.push(rule.store.hasher.clone());
            }
        }
        Self { by_rule: set.rules.iter().map(tracker).collect(), hashers }
    }
}

impl<'a> Tracking<'a> {
    #[inline(always)]
    pub(crate) fn tracker(self, rule: usize) -> Option<&'a Arc<Tracker>> {
        self.trackers.by_rule[rule].as_ref()
    }

    /// Counts a request that was admitted at once.
    #[inline(always)]
    pub(super) fn count_admission(self, claims: &[Claim], request: &Head, now: Nanos) {
        for &Claim { rule, key, .. } in claims {
            let Some(tracker) = self.tracker(rule) else { continue };
            tracker.count(Visit { key, refused: None, now }, || {
                self.identify(rule, key, self.value_in(rule, request).as_ref())
            });
        }
    }

    /// Counts a batch's final answers. `value_of` gives a charge's key as its caller had it.
    #[inline(never)]
    pub(crate) fn count(
        self,
        batch: &Batch,
        mut value_of: impl FnMut(&KeyCharge) -> Option<KeyValue>,
    ) {
        let now = batch.question.now;
        for charge in batch.charges.iter().filter(|it| it.took_part() && it.mode != Mode::Refund) {
            let Some(tracker) = self.tracker(charge.rule) else { continue };
            let Claim { rule, key, .. } = charge.claim();
            let mut identify = || self.identify(rule, key, value_of(charge).as_ref());

            let refusal =
                |grounds| LastRefusal { grounds, is_shadow: !charge.binds, cost: charge.cost };
            tracker.count(
                Visit { key, refused: self.set.grounds(charge).map(refusal), now },
                &mut identify,
            );
            if charge.answer.is_banned() {
                tracker.label_ban(key, charge.answer.ban, now, || Arc::new(identify()));
            }
        }
    }

    /// Labels a ban that has been set by hand, or forgets one that has been lifted.
    pub(crate) fn note_ban(self, rule: &CompiledRule, key: KeyHash, value: &KeyValue) {
        let Some(tracker) = self.tracker(rule.index) else { return };
        let now = self.set.clock().now();
        match ban_list(rule).and_then(|bans| bans.find(key, 0, now)) {
            Some(ban) => tracker.label_ban(key, ban.time_left, now, || {
                self.client(rule, key, Some(value)).identity
            }),
            None => tracker.forget_ban(key),
        }
    }

    /// A request's value for a rule's key.
    #[inline(never)]
    pub(crate) fn value_in(self, rule: usize, request: &Head) -> Option<KeyValue> {
        let key = self.matcher.rules[rule].key.as_ref()?;
        KeyValue::of(key, request, &self.matcher.settings.clients)
    }

    #[inline(never)]
    pub(crate) fn identify(self, rule: usize, key: KeyHash, value: Option<&KeyValue>) -> Identity {
        match self.labeller(rule) {
            Some(labeller) => labeller.identify(key, value),
            None => Identity::unnamed(&self.set.rules[rule].store.hasher, key),
        }
    }

    pub(crate) fn labeller(self, rule: usize) -> Option<Labeller<'a>> {
        Some(Labeller {
            key: self.matcher.rules[rule].key.as_ref()?,
            display: &self.matcher.rules[rule].given.display,
            clients: &self.matcher.settings.clients,
            hasher: &self.set.rules[rule].store.hasher,
            all_hashers: &self.trackers.hashers,
        })
    }

    /// What is known of one key, whether or not it is tracked.
    pub(crate) fn client(
        self,
        rule: &CompiledRule,
        key: KeyHash,
        value: Option<&KeyValue>,
    ) -> Client {
        let tracked = self.tracker(rule.index).and_then(|it| it.find(key, self.set.clock().now()));
        tracked.unwrap_or_else(|| Client::unseen(key, self.identify(rule.index, key, value).into()))
    }

    pub(crate) fn top(self, rule: &CompiledRule, most: usize) -> Vec<Client> {
        let now = self.set.clock().now();
        self.tracker(rule.index).map_or_else(Vec::new, |it| it.top(ban_list(rule), most, now))
    }

    /// The first `most` of a rule's bans, and how many it has in all.
    pub(crate) fn banned(self, rule: &CompiledRule, most: usize) -> (Vec<Client>, usize) {
        let Some((tracker, bans)) = self.tracker(rule.index).zip(ban_list(rule)) else {
            return (Vec::new(), 0);
        };
        tracker.banned(bans, &rule.store.hasher, most, self.set.clock().now())
    }
}

fn ban_list(rule: &CompiledRule) -> Option<&BanList> {
    rule.store.bans.as_ref().map(|bans| &*bans.list)
}
