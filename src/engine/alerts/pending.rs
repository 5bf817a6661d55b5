//! The keys that Redis has yet to be asked about, in case an alert is due on them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use parking_lot::Mutex;

use crate::clock::Nanos;
use crate::key::KeyHash;
use crate::store::AlertTicket;

/// Beyond this many keys, an alert waits for its key's next charge.
const MAX_KEYS: usize = 100_000;

/// A rule's [serial](crate::store::StoreRule::serial), and one of its keys.
pub(super) type InquiryId = (u64, KeyHash);

/// One layer's inquiries.
#[derive(Default)]
pub(in crate::engine) struct PendingAlerts {
    places: Mutex<HashMap<InquiryId, InquiryPlace>>,
    /// The calls to Redis whose alerts have yet to be fired.
    under_way: AtomicUsize,
}

/// What is needed to ask about one key, and to fire its alerts.
#[derive(Clone)]
pub(super) struct Inquiry {
    pub(super) rule: Arc<str>,
    pub(super) text: Arc<str>,
    /// When its window has certainly ended.
    pub(super) expires: Nanos,
}

/// A key's latest inquiry.
struct InquiryPlace {
    inquiry: Inquiry,
    ticket: Arc<AlertTicket>,
    /// Counts the times that it has been renewed, so that an answer from before the last does not end it.
    version: u64,
    has_task: bool,
}

/// Counts a call as under way until it is dropped.
pub(super) struct UnderWay<'a>(&'a AtomicUsize);

impl PendingAlerts {
    /// Adds or renews an inquiry. Returns whether it needs a task, or `None` if there is no room.
    pub(super) fn add(&self, id: InquiryId, inquiry: Inquiry) -> Option<bool> {
        let mut places = self.places.lock();
        let Some(place) = places.get_mut(&id) else {
            if places.len() >= MAX_KEYS {
                return None;
            }
            let ticket = Arc::new(AlertTicket::new());
            places.insert(id, InquiryPlace { inquiry, ticket, version: 0, has_task: true });
            return Some(true);
        };

        place.inquiry = inquiry;
        place.version += 1;
        Some(!std::mem::replace(&mut place.has_task, true))
    }

    /// An inquiry, its ticket and its version.
    pub(super) fn get(&self, id: InquiryId) -> Option<(Inquiry, Arc<AlertTicket>, u64)> {
        self.places
            .lock()
            .get(&id)
            .map(|place| (place.inquiry.clone(), place.ticket.clone(), place.version))
    }

    pub(super) fn ids(&self) -> Vec<InquiryId> {
        self.places.lock().keys().copied().collect()
    }

    /// Ends an inquiry, unless it has been renewed since `version`. Returns whether it has ended.
    pub(super) fn finish(&self, id: InquiryId, version: u64) -> bool {
        let mut places = self.places.lock();
        if places.get(&id).is_some_and(|place| place.version != version) {
            return false;
        }
        places.remove(&id);
        if places.capacity() > 64.max(8 * places.len()) {
            places.shrink_to_fit();
        }
        true
    }

    /// An inquiry's task has gone, perhaps with its runtime.
    pub(super) fn abandon(&self, id: InquiryId) {
        if let Some(place) = self.places.lock().get_mut(&id) {
            place.has_task = false;
        }
    }

    pub(super) fn begin_call(&self) -> UnderWay<'_> {
        self.under_way.fetch_add(1, AcqRel);
        UnderWay(&self.under_way)
    }

    pub(super) fn has_calls_under_way(&self) -> bool {
        self.under_way.load(Acquire) > 0
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, AcqRel);
    }
}
