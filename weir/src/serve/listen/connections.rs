//! The cap on a listener's connections.
//!
//! At the cap the idlest are closed, and a new one is always taken. One that was turned away would look
//! like an outage to its proxy, which would then let requests pass unchecked.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use metrics::{Counter, counter};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

/// Descriptors that connections leave for Redis, files and the other listeners.
const SPARE_DESCRIPTORS: u64 = 256;
/// A busy proxy can open more than this.
const FEW_CONNECTIONS: u64 = 1_000;
/// A proxy has sent its first call well within this.
const GRACE: Duration = Duration::from_secs(1);
/// Finding the idlest visits them all, so one part in this many is closed at once.
const CLOSED_AT_ONCE: usize = 32;

/// One listener's open connections.
pub(in crate::serve) struct Connections {
    cap: usize,
    open: Mutex<HashMap<u64, Arc<Activity>>>,
    next_id: AtomicU64,
    closed_for_room: Counter,
}

/// What one connection has been doing.
pub(super) struct Activity {
    opened: Instant,
    /// When a call last ended, in milliseconds from `opened`, plus one. Zero if none has.
    last_call: AtomicU64,
    open_calls: AtomicU32,
    must_close: Notify,
}

/// A connection's place, which it has until this is dropped.
pub(super) struct Seat {
    connections: Arc<Connections>,
    id: u64,
    pub(super) activity: Arc<Activity>,
}

/// A call that is under way until this is dropped.
pub(super) struct OpenCall(Arc<Activity>);

impl Connections {
    /// Raises the process's limit on descriptors, and returns the connections that each of the HTTP and
    /// gRPC listeners can have under it.
    pub(in crate::serve) fn affordable(wanted: u32) -> usize {
        let descriptors = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(1_024);
        let room = (descriptors - SPARE_DESCRIPTORS.min(descriptors / 2)) / 2;
        if room < FEW_CONNECTIONS.min(wanted.into()) {
            tracing::warn!(
                "the limit of {descriptors} file descriptors leaves room for {room} connections on each listener"
            );
        }
        room.clamp(2, wanted.into()) as usize
    }

    pub(super) fn new(cap: usize) -> Arc<Self> {
        let closed_for_room = counter!("weir_connections_evicted_total");
        Arc::new(Self { cap, open: Mutex::default(), next_id: 0.into(), closed_for_room })
    }

    /// The flag says whether others are closing to make room.
    pub(super) fn seat(self: &Arc<Self>) -> (Seat, bool) {
        let is_full = self.open.lock().len() >= self.cap;
        if is_full {
            self.close_the_idlest();
        }

        let id = self.next_id.fetch_add(1, Relaxed);
        let activity = Arc::new(Activity {
            opened: Instant::now(),
            last_call: 0.into(),
            open_calls: 0.into(),
            must_close: Notify::new(),
        });
        self.open.lock().insert(id, activity.clone());
        (Seat { connections: self.clone(), id, activity }, is_full)
    }

    pub(super) fn close_the_idlest(&self) {
        let mut open = self.open.lock();
        let mut ranked: Vec<_> =
            open.iter().map(|(id, activity)| (activity.worth(), *id)).collect();
        ranked.sort_unstable();

        for (_, id) in &ranked[..ranked.len().div_ceil(CLOSED_AT_ONCE)] {
            open.remove(id).inspect(|activity| activity.must_close.notify_one());
            self.closed_for_room.increment(1);
        }
    }
}

impl Activity {
    pub(super) fn begin_call(self: &Arc<Self>) -> OpenCall {
        self.open_calls.fetch_add(1, Relaxed);
        OpenCall(self.clone())
    }

    pub(super) fn has_had_a_call(&self) -> bool {
        self.last_call.load(Relaxed) > 0 || self.is_busy()
    }

    pub(super) async fn evicted(&self) {
        self.must_close.notified().await;
    }

    /// Returns once it has had no call for this long.
    pub(super) async fn idle_for(&self, time: Duration) {
        loop {
            let deadline = if self.is_busy() { Instant::now() } else { self.idle_since() } + time;
            if deadline <= Instant::now() {
                return;
            }
            tokio::time::sleep_until(deadline).await;
        }
    }

    fn is_busy(&self) -> bool {
        self.open_calls.load(Relaxed) > 0
    }

    fn idle_since(&self) -> Instant {
        self.opened + Duration::from_millis(self.last_call.load(Relaxed))
    }

    /// The least is closed first. A proxy opens an idle connection again, and loses nothing by that.
    fn worth(&self) -> (u8, Instant) {
        let class = match self.last_call.load(Relaxed) {
            _ if self.is_busy() => 3,
            0 if self.opened.elapsed() > GRACE => 0,
            0 => 2,
            _ => 1,
        };
        (class, self.idle_since())
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        self.0.last_call.store(self.0.opened.elapsed().as_millis() as u64 + 1, Relaxed);
        self.0.open_calls.fetch_sub(1, Relaxed);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.connections.open.lock().remove(&self.id);
    }
}
