//! From a request's descriptors to the limits that they meet.

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::options::Options;
use super::tree::{Level, Limit, Node};
use super::unit::{Rate, Unit};
use super::wire::{Descriptor, Request};

/// A descriptor's entries, joined into the bytes that name its count.
pub(super) type Key = SmallVec<[u8; 48]>;

/// A descriptor that has met a limit.
pub(super) struct Hit<'a> {
    /// Its place in the request.
    pub(super) index: usize,
    pub(super) descriptor: &'a Descriptor,
    /// `None` for an override.
    pub(super) place: Option<Place<'a>>,
    /// `None` if it is unlimited.
    pub(super) rate: Option<Rate>,
    /// What names its count. These bytes are hashed into Redis keys, so they can never change.
    pub(super) key: Key,
    pub(super) cost: Cost,
}

/// Where a descriptor's entries lead in the tree.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub(super) node: &'a Node,
    pub(super) limit: &'a Limit,
    /// The first two nodes on the way, which label its metrics.
    pub(super) leading: [Option<&'a Node>; 2],
}

/// What a descriptor does to its count.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cost {
    /// A cost that is taken only if the request is admitted.
    Ordinary(u32),
    /// The descriptor's own cost of 0: is anything left?
    Check,
    /// The descriptor's own cost. It may report work that is done, so it is always taken.
    Own(u32),
    Refund(u32),
}

impl Hit<'_> {
    pub(super) fn is_shadow(&self) -> bool {
        self.place.is_some_and(|place| place.node.is_shadow)
    }

    /// Its node's further quotas.
    pub(super) fn shorter_rates(&self) -> &[Rate] {
        self.place.map_or(&[], |place| &place.limit.shorter_rates)
    }

    pub(super) fn name(&self) -> &str {
        self.place.map_or("", |place| &place.limit.name)
    }
}

impl Cost {
    fn of(descriptor: &Descriptor, request: &Request, node: Option<&Node>) -> Self {
        let own = descriptor.hits_addend.map(|units| units.try_into().unwrap_or(u32::MAX));
        let ordinary = request.hits_addend.max(1);
        match own {
            _ if descriptor.is_negative_hits => Self::Refund(own.unwrap_or(ordinary)),
            None => Self::Ordinary(ordinary),
            Some(0) => Self::Check,
            Some(units) if node.is_some_and(|node| node.charges_if_admitted) => {
                Self::Ordinary(units)
            }
            Some(units) => Self::Own(units),
        }
    }
}

/// The hits of a request, without those that another replaces.
pub(super) fn hits<'a>(domain: &'a Level, request: &'a Request, options: &Options) -> Vec<Hit<'a>> {
    let mut hits = Vec::with_capacity(request.descriptors.len());
    for (index, descriptor) in request.descriptors.iter().enumerate() {
        let mut key = Key::new();
        let mut place = walk(domain, descriptor, &mut key);
        let cost = Cost::of(descriptor, request, place.map(|place| place.node));
        let mut rate = place.and_then(|place| place.limit.rate);
        if let Some(given) = overriding_rate(descriptor, options) {
            // Under another unit the two would convert one count back and forth, and so erase it.
            let has_same_windows = place.is_some_and(|place| !place.limit.is_quota_text)
                && rate.is_some_and(|rate| rate.unit == given.unit);
            if !has_same_windows {
                key = override_key(descriptor, given.unit);
            }
            (place, rate) = (None, Some(given));
        } else if place.is_none() {
            continue;
        }
        hits.push(Hit { index, descriptor, place, rate, key, cost });
    }

    drop_replaced(&mut hits);
    if hits.iter().any(|hit| hit.place.is_none()) {
        give_each_count_its_lowest_rate(&mut hits);
    }
    hits
}

/// Follows the entries down the tree, a level each and with no backtracking, and writes the key.
fn walk<'a>(domain: &'a Level, descriptor: &Descriptor, key: &mut Key) -> Option<Place<'a>> {
    let mut leading = [None; 2];
    let mut last: Option<&Node> = None;
    key.push(0);
    for (depth, entry) in descriptor.entries.iter().enumerate() {
        let node = last.map_or(domain, |node| &node.children).find(&entry.key, &entry.value)?;
        append(key, &entry.key);
        append(key, if node.shares_count { node.value.as_bytes() } else { &entry.value });
        if let Some(slot) = leading.get_mut(depth) {
            *slot = Some(node);
        }
        last = Some(node);
    }
    Some(Place { node: last?, limit: last?.limit.as_ref()?, leading })
}

/// An override with no valid unit is ignored, since an error would let the request pass unchecked.
fn overriding_rate(descriptor: &Descriptor, options: &Options) -> Option<Rate> {
    let given = descriptor.limit.as_ref()?;
    let unit = Unit::from_number(given.unit)?;
    Some(Rate::per(unit, given.requests_per_unit, options.has_calendar_months))
}

fn override_key(descriptor: &Descriptor, unit: Unit) -> Key {
    let mut key = Key::from_slice(&[unit as u8]);
    for entry in &descriptor.entries {
        append(&mut key, &entry.key);
        append(&mut key, &entry.value);
    }
    key
}

/// What names a count under one of its node's shorter quotas: the period is a last entry, with no name.
pub(super) fn key_under(key: &Key, rate: Rate) -> Key {
    let mut key = key.clone();
    append(&mut key, b"");
    append(&mut key, &(rate.quota.period().as_nanos() as u64).to_be_bytes());
    key
}

/// Each part has its length before it, so that no two lists of entries give one key.
pub(super) fn append(key: &mut Key, part: &[u8]) {
    key.extend_from_slice(&(part.len() as u32).to_be_bytes());
    key.extend_from_slice(part);
}

fn drop_replaced(hits: &mut Vec<Hit>) {
    let places = hits.iter().filter_map(|hit| hit.place);
    let replaced: HashSet<&str> =
        places.flat_map(|it| &it.limit.replaces).map(|it| &**it).collect();
    if !replaced.is_empty() {
        hits.retain(|hit| !replaced.contains(hit.name()));
    }
}

/// A count has one quota in a decision, but two overrides may give it two.
fn give_each_count_its_lowest_rate(hits: &mut [Hit]) {
    let mut lowest = HashMap::<Key, Rate>::default();
    for (key, rate) in hits.iter().filter_map(|hit| Some((hit.key.clone(), hit.rate?))) {
        let known = lowest.entry(key).or_insert(rate);
        if rate.requests_per_unit < known.requests_per_unit {
            *known = rate;
        }
    }
    hits.iter_mut().for_each(|hit| hit.rate = lowest.get(&hit.key).copied());
}
