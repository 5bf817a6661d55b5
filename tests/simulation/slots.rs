//! What the cap in flight must and may do, on one node or across all of them.

use std::time::{Duration, Instant};

use tower_weir::Outage;

use crate::fleet::{Order, cap_for};
use crate::requests::Request;
use crate::scenario::{CapSetup, USERS, kept};
use crate::world::World;

/// What a request may use of a cap with so many `slots`.
fn usable(setup: CapSetup, order: Order, slots: u32) -> u32 {
    slots - kept(setup.has_reserve, order.is_critical, slots)
}

impl World<'_> {
    pub(crate) fn is_cap_in_redis(&self) -> bool {
        self.fleet.is_shared() && self.setup.cap.is_some_and(|cap| cap.is_across_nodes)
    }

    fn slots(&self, user: usize, counts: impl Fn(&Request) -> bool) -> u32 {
        let holds = |it: &&Request| it.order.user == user && it.is_in_flight() && counts(it);
        self.requests.iter().filter(holds).count() as u32
    }

    /// Whether the cap has no room for a request.
    pub(crate) fn is_at_cap(&self, node: usize, order: Option<Order>) -> bool {
        let Some((setup, order)) = self.setup.cap.zip(order) else { return false };
        let whole = cap_for(setup, order);
        let cap = usable(setup, order, whole);
        let here = self.slots(order.user, |it| it.node == node);
        if !self.is_cap_in_redis() {
            return here >= cap;
        }
        if self.fleet.is_out(node) {
            let share = usable(setup, order, (whole / self.setup.nodes as u32).max(1));
            return here >= share || self.setup.outage == Outage::Refuse;
        }

        // The lease of a node that is out may have ended.
        let is_leased = |it: &Request| it.is_slot_in_redis && !self.fleet.is_out(it.node);
        here + self.slots(order.user, |it| it.node != node && is_leased(it)) >= cap
    }

    /// The same, or it may seem so for slots whose release is on its way.
    pub(crate) fn may_be_at_cap(&self, node: usize, order: Option<Order>) -> bool {
        let Some((cap, user)) =
            self.setup.cap.zip(order).map(|(cap, it)| (usable(cap, it, cap_for(cap, it)), it.user))
        else {
            return false;
        };
        let is_shared = self.is_cap_in_redis() && !self.fleet.is_out(node);
        let is_stale = self.stale_leases.iter().any(|&(holder, it)| holder != node && it == user);
        self.is_at_cap(node, order) || is_shared && (is_stale || self.slots(user, |_| true) >= cap)
    }

    /// Notes that Redis may have more of a user's slots for `node` than that holds.
    pub(crate) fn note_release(&mut self, node: usize, user: usize) {
        self.stale_leases.insert((node, user));
    }

    /// A flush has told Redis all that `node` holds.
    pub(crate) fn note_slots_told(&mut self, node: usize) {
        self.stale_leases.retain(|&(holder, _)| holder != node);
        let requests = self.requests.iter_mut().filter(|request| request.node == node);
        requests.for_each(|request| request.is_slot_in_redis = true);
    }

    /// With every node flushed, each sees just the slots that are in use.
    pub(crate) async fn audit_slots(&self) {
        if self.setup.cap.is_none() {
            return;
        }
        for (node, user) in
            (0..self.setup.nodes).flat_map(|it| (0..USERS).map(move |user| (it, user)))
        {
            let expected = self.slots(user, |it| it.node == node || self.is_cap_in_redis());
            if let Ok(read) = self.fleet.nodes[node].handle.peek("cap", user.to_string()).await {
                assert_eq!(read.used(), expected, "user {user} on node {node}");
            }
        }
    }

    /// Redis loses every lease, and the nodes must put theirs back by themselves.
    pub(crate) async fn lose_leases(&mut self) {
        if !self.is_cap_in_redis() {
            return;
        }
        self.audit().await;
        self.fleet.delete_keys("*:slots");

        let deadline = Instant::now() + Duration::from_secs(30);
        for user in 0..USERS {
            let read = async || self.fleet.nodes[0].handle.peek("cap", user.to_string()).await;
            while read().await.map(|it| it.used()) != Ok(self.slots(user, |_| true)) {
                assert!(Instant::now() < deadline, "user {user}'s slots were not put back");
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        }
    }
}
