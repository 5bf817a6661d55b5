//! Pardons, bans that hold everywhere, and what a node says of its clients.

use tower_weir::Reason;

use crate::fleet::Order;
use crate::world::World;

impl World<'_> {
    pub(crate) async fn pardon(&mut self, node: usize, user: usize) {
        let is_done = self.fleet.nodes[node].handle.pardon("0", user.to_string()).await.is_ok();
        self.note_reset(node, (0, user), is_done);
        if is_done {
            self.conduct[user].ban_by_hand(node, self.now);
        }
    }

    /// Only a ban can refuse it, and it costs nothing, so the ledger is not told of it.
    pub(crate) async fn elsewhere(&mut self, node: usize, user: usize) {
        let order = Order { user, plan: self.user_plans[user], cost: 1, is_critical: false };
        let request = http::Request::get("/other").extension(order).body(()).unwrap();
        let mishaps = self.fleet.mishaps(node);
        let decision = self.fleet.nodes[node].handle.check_request(&request.into_parts().0).await;
        let reason = decision.refusal().map(|refusal| refusal.reason());

        let setup = &self.setup.rules[0];
        if setup.ban_after.is_none() || !setup.bans_everywhere {
            return assert_eq!(reason, None);
        }
        assert!(reason.is_none_or(|reason| reason == Reason::Banned), "{decision:?}");
        if !self.fleet.is_out(node) && self.fleet.mishaps(node) == mishaps {
            self.conduct[user].judge_shown_ban(reason.is_some(), self.now);
        }
    }

    /// Each client that a node lists is a user, whose key leads to the same count as its name.
    pub(crate) async fn audit_clients(&self) {
        for node in &self.fleet.nodes {
            let handle = &node.handle;
            for client in handle.top("0") {
                assert!(self.setup.tracks_clients && client.refused() <= client.requests());
                let by_key = handle.peek("0", client.key()).await;
                let by_name = handle.peek("0", client.label()).await;
                if let (Ok(by_key), Ok(by_name)) = (by_key, by_name) {
                    assert_eq!(by_key.used(), by_name.used(), "{client:?}");
                }
            }

            // A ban from a file, or one whose client left before the answer, has no name.
            for client in handle.bans("0").iter().filter(|it| !it.label().starts_with('#')) {
                let user: usize = client.label().parse().unwrap();
                assert!(self.conduct[user].may_be_banned(self.now), "{client:?} earned no ban");
            }
        }
    }
}
