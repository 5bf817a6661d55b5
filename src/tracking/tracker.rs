//! One rule's heavy keys, and the labels of its bans.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

use super::client::Client;
use super::places::LastRefusal;
use super::top::TopKeys;
use crate::ban::{BanList, MAX_BANS};
use crate::clock::{Nanos, SECOND};
use crate::key::{BoundedMap, Identity, KeyHash, KeyHasher};

/// What a node remembers of one rule's clients.
pub(crate) struct Tracker {
    places: usize,
    /// Made at the rule's first request.
    table: OnceLock<TopKeys>,
    ban_labels: RwLock<BoundedMap<Option<BanLabel>>>,
}

/// A banned key's identity, which is kept until its ban ends.
struct BanLabel {
    identity: Arc<Identity>,
    ends: Nanos,
}

/// What a rule made of one request.
#[derive(Clone, Copy)]
pub(crate) struct Visit {
    pub(crate) key: KeyHash,
    pub(crate) refused: Option<LastRefusal>,
    pub(crate) now: Nanos,
}

impl Tracker {
    /// For one of a layer's `rules`. With many, each has fewer places, which bounds the layer's memory.
    pub(crate) fn new(rules: usize) -> Self {
        let places = match rules {
            ..=100 => 512,
            101..=1_000 => 64,
            _ => 16,
        };
        Self { places, table: OnceLock::new(), ban_labels: BoundedMap::new(MAX_BANS).into() }
    }

    /// `identify` is called only if the key wins a place, and under no lock.
    #[inline(always)]
    pub(crate) fn count(&self, visit: Visit, identify: impl FnOnce() -> Identity) {
        let table = self.table.get_or_init(|| TopKeys::new(self.places));
        table.count(visit.key, visit.refused, visit.now, || Arc::new(identify()));
    }

    /// Keeps a label for a ban that has this much time left.
    pub(crate) fn label_ban(
        &self,
        key: KeyHash,
        time_left: Nanos,
        now: Nanos,
        identify: impl FnOnce() -> Arc<Identity>,
    ) {
        let ends = now.saturating_add(time_left);
        let labels = self.ban_labels.read();
        let known = labels.get(key).and_then(Option::as_ref);
        // Each answer from Redis puts the same ban's end at a slightly different moment.
        if known.is_some_and(|label| ends <= label.ends) {
            return;
        }
        let known = known.map(|label| label.identity.clone());
        drop(labels);

        let label = BanLabel { identity: known.unwrap_or_else(identify), ends: ends + SECOND };
        let is_live = |label: &Option<BanLabel>| label.as_ref().is_some_and(|it| it.ends > now);
        let mut labels = self.ban_labels.write();
        if labels.make_room(key, now, is_live, is_live) {
            *labels.get_or_default(key) = Some(label);
        }
    }

    pub(crate) fn forget_ban(&self, key: KeyHash) {
        self.ban_labels.write().remove(key);
    }

    /// Every key that has a place, the most refused first.
    pub(crate) fn all(&self, bans: Option<&BanList>, now: Nanos) -> Vec<Client> {
        let mut clients = self.table.get().map_or_else(Vec::new, |table| table.clients(now));
        for client in &mut clients {
            let ban = bans.and_then(|bans| bans.find(client.hash, 0, now));
            client.ban = ban.map_or(0, |ban| ban.time_left);
        }
        clients.sort_by(|a, b| a.rank().cmp(&b.rank()));
        clients
    }

    /// Up to `most` keys: half of them the most refused, and the others the busiest of the rest.
    pub(crate) fn top(&self, bans: Option<&BanList>, most: usize, now: Nanos) -> Vec<Client> {
        let mut clients = self.all(bans, now);
        if clients.len() > most {
            clients[most.div_ceil(2)..].sort_by_key(|client| Reverse(client.requests));
            clients.truncate(most);
            clients.sort_by(|a, b| a.rank().cmp(&b.rank()));
        }
        clients
    }

    /// The first `most` of the keys that are banned, and how many there are in all.
    pub(crate) fn banned(
        &self,
        bans: &BanList,
        hasher: &KeyHasher,
        most: usize,
        now: Nanos,
    ) -> (Vec<Client>, usize) {
        let mut in_force = bans.in_force(now);
        let total = in_force.len();
        let mut placed: HashMap<_, _> =
            self.all(None, now).into_iter().map(|client| (client.hash, client)).collect();
        if total > most {
            let rank = |&(key, time_left): &(KeyHash, Nanos)| {
                Reverse((placed.get(&key).map(|it| (it.refused, it.requests)), time_left))
            };
            in_force.select_nth_unstable_by_key(most, rank);
            in_force.truncate(most);
        }

        let client = |(key, ban)| {
            let unseen = || {
                let unnamed = || Arc::new(Identity::unnamed(hasher, key));
                Client::unseen(key, self.ban_label(key).unwrap_or_else(unnamed))
            };
            Client { ban, ..placed.remove(&key).unwrap_or_else(unseen) }
        };
        let mut clients: Vec<_> = in_force.into_iter().map(client).collect();
        clients.sort_by(|a, b| a.rank().cmp(&b.rank()));
        (clients, total)
    }

    /// Up to `most` of the keys that have a place or a ban, and a label that `is_wanted`.
    #[cfg(feature = "admin")]
    pub(crate) fn search(
        &self,
        is_wanted: impl Fn(&str) -> bool,
        most: usize,
        now: Nanos,
    ) -> Vec<Client> {
        let mut clients = self.all(None, now);
        clients.retain(|client| is_wanted(client.label()));

        let labels = self.ban_labels.read();
        let banned = labels.iter().filter_map(|(key, label)| Some((key, label.as_ref()?)));
        let banned = banned.filter(|(_, it)| it.ends > now && is_wanted(&it.identity.label));
        for (key, label) in banned.take(most) {
            if !clients.iter().any(|client| client.hash == key) {
                clients.push(Client::unseen(key, label.identity.clone()));
            }
        }
        clients.truncate(most);
        clients
    }

    /// A key's figures, or at least its label, if it has a place or a ban.
    pub(crate) fn find(&self, key: KeyHash, now: Nanos) -> Option<Client> {
        let placed = self.table.get().and_then(|table| table.client(key, now));
        placed.or_else(|| Some(Client::unseen(key, self.ban_label(key)?)))
    }

    fn ban_label(&self, key: KeyHash) -> Option<Arc<Identity>> {
        Some(self.ban_labels.read().get(key)?.as_ref()?.identity.clone())
    }
}
