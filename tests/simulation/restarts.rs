//! A node ends, and another takes its place. The ledger is not told, since no count may change.

use crate::scenario::USERS;
use crate::world::World;

impl World<'_> {
    /// With `is_killed` it ends just after a save, and its open requests stay charged as they are.
    pub(crate) async fn restart(&mut self, node: usize, is_killed: bool, max_keys: usize) {
        let has_counts = (0..self.setup.rules.len()).any(|rule| !self.is_in_redis(rule));
        if has_counts && !self.setup.is_saved || self.fleet.is_out(node) {
            return;
        }

        let mut last_file = None;
        if is_killed && !self.fleet.is_shared() {
            self.flush(node).await;
            last_file = Some(self.fleet.file(node));
            self.requests.clear();
            // A process that is killed fires no alerts for them. Its successor does, at the next charge.
            self.fleet.alerts.try_iter().for_each(drop);
            self.note_settled_in_silence();
        }
        while let Some(index) = self.requests.iter().position(|request| request.node == node) {
            self.leave(index);
        }
        if !self.flush(node).await {
            return;
        }

        let plans: Vec<_> = (0..self.own_plans.len()).map(|rule| self.plan(rule, 0)).collect();
        self.fleet.replace(node, &self.setup, &plans, max_keys, last_file).await;
        if self.is_in_redis(0) {
            (0..USERS).for_each(|user| self.conduct[user].forget_on(node));
        }
        for book in self.books.values_mut() {
            book.shares.remove(&node);
        }
    }
}
