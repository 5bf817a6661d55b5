//! The steps that go through a handle.

use tower_weir::{Allowance, Charge, Outage};

use crate::fleet::{MAX_KEYS, Order, duration, priority, quota};
use crate::judge::{Claim, Trial};
use crate::ledger::Seconds;
use crate::scenario::{Item, Kind, kept};
use crate::world::{KeyId, World};

impl World<'_> {
    pub(crate) async fn batch(&mut self, node: usize, given: &[Item], checked: usize) {
        // Charges of one kind to one key would be added up, and a key takes one quota.
        let mut items = Vec::<Item>::new();
        for &item in given {
            let is_twin =
                |it: &Item| (it.rule, it.user, it.kind) == (item.rule, item.user, item.kind);
            if !items.iter().any(is_twin) {
                items.push(item);
            }
        }
        let is_lone_check = |item: &Item| {
            let mut on_key = items.iter().filter(|it| (it.rule, it.user) == (item.rule, item.user));
            on_key.all(|it| it.kind == Kind::CheckOnly)
        };
        let plan = |world: &Self, item: &Item| {
            let choice = if is_lone_check(item) { checked } else { world.user_plans[item.user] };
            world.plan(item.rule, choice)
        };
        if items.iter().any(|item| plan(self, item).is_none()) {
            return;
        }

        let names: Vec<_> = items.iter().map(|item| item.rule.to_string()).collect();
        let mut charges = Vec::new();
        for (item, name) in items.iter().zip(&names) {
            let mut charge = Charge::new(name, item.user.to_string())
                .cost(item.cost)
                .priority(priority(item.is_critical));
            if self.setup.rules[item.rule].has_plans {
                charge = charge.quota(quota(plan(self, item).unwrap()));
            }
            charges.push(match item.kind {
                Kind::Ordinary => charge,
                Kind::CheckOnly => charge.check_only(),
                Kind::Unconditional => charge.unconditional(),
                Kind::Refund => charge.refund(),
            });
        }

        let claim = |item: &Item| Claim {
            key: (item.rule, item.user),
            plan: plan(self, item),
            kept: kept(
                self.setup.rules[item.rule].has_reserve,
                item.is_critical || matches!(item.kind, Kind::Unconditional | Kind::Refund),
                plan(self, item).map_or(0, |plan| plan.limit),
            ),
            needs: item.cost,
            takes: if item.kind == Kind::CheckOnly { 0 } else { item.cost },
            is_check: item.kind == Kind::CheckOnly,
        };
        let claims_of = |kinds: &[Kind]| -> Vec<Claim> {
            items.iter().filter(|item| kinds.contains(&item.kind)).map(claim).collect()
        };
        let refunds = claims_of(&[Kind::Refund]);
        let unconditional = claims_of(&[Kind::Unconditional]);
        let mut trial = Trial::begin(self, node, claims_of(&[Kind::Ordinary, Kind::CheckOnly]));

        let decision = self.fleet.nodes[node].handle.check(&charges).await.unwrap();
        self.last_request += 1;
        refunds.iter().for_each(|claim| self.refund(node, claim));
        for claim in unconditional {
            self.charge_anyway(&mut trial, claim);
        }
        self.judge(trial, self.last_request, decision.refusal());
    }

    fn refund(&mut self, node: usize, claim: &Claim) {
        let is_in_step = self.is_in_step(node, claim.key);
        let is_leased = self.setup.rules[claim.key.0].is_leased;
        let book = self.book(claim.key);
        // It frees the newest units and no more than there are, so its order among others matters.
        if !is_in_step || is_leased {
            book.account.doubt(claim.takes, claim.takes);
            book.account.blur();
        }
        book.account.give_back(None, claim.takes);
        book.was_relieved = true;
        book.shares.clear();
        self.note_write(node, claim.key, claim.takes);
    }

    /// The fifth law: it changes nothing, and so the ledger is not told of it.
    pub(crate) async fn peek(&mut self, node: usize, key: KeyId) {
        let handle = &self.fleet.nodes[node].handle;
        let Ok(allowance) = handle.peek(&key.0.to_string(), key.1.to_string()).await else {
            return;
        };
        self.judge_read(node, key, &allowance);
    }

    /// Another read, of all a user's keys under the user's plan.
    pub(crate) async fn usage(&mut self, node: usize, user: usize) {
        let order = Order { user, plan: self.user_plans[user], cost: 1, is_critical: false };
        let request = http::Request::get("/").extension(order).body(()).unwrap().into_parts().0;
        let mishaps = self.fleet.mishaps(node);
        let Ok(all) = self.fleet.nodes[node].handle.usage(&request).await else {
            return assert_ne!(self.setup.outage, Outage::Local, "the node has figures of its own");
        };

        for (rule, allowance) in all[..self.setup.rules.len()].iter().enumerate() {
            let limit = self.plan(rule, order.plan).map_or(0, |plan| plan.limit);
            assert_eq!(allowance.rule(), rule.to_string());
            assert!(allowance.limit() == limit || self.setup.rules[rule].warms_up, "{allowance:?}");
            if self.fleet.mishaps(node) == mishaps {
                self.judge_read(node, (rule, user), allowance);
            }
        }
        if !self.fleet.is_out(node) && self.fleet.mishaps(node) == mishaps {
            self.conduct[user].judge_shown_ban(all[0].banned_for().is_some(), self.now);
        }
    }

    fn judge_read(&mut self, node: usize, key: KeyId, allowance: &Allowance) {
        let setup = &self.setup.rules[key.0];
        let book = &self.books[&key];
        let is_scaled = setup.warms_up && book.account.plan.is_bucket();
        let may_hold_leases = setup.is_leased && !book.unwritten.is_empty();
        let is_hidden = is_scaled || may_hold_leases || self.blocked.contains(&key.0);
        if is_hidden || self.has_waiters(key.1) || !self.is_in_step(node, key) {
            return;
        }

        let account = &book.account;
        assert!(
            (account.least()..=account.most()).contains(&allowance.used()),
            "the books do not balance for {key:?}: {allowance:?} against {account:?}"
        );
        if account.is_exact() { self.tally.exact += 1 } else { self.tally.bounded += 1 }
    }

    pub(crate) async fn reset(&mut self, node: usize, key: KeyId) {
        let handle = &self.fleet.nodes[node].handle;
        let is_done = handle.reset(&key.0.to_string(), key.1.to_string()).await.is_ok();
        self.note_reset(node, key, is_done);
    }

    pub(crate) fn note_reset(&mut self, node: usize, key: KeyId, is_done: bool) {
        let is_in_step = self.is_in_step(node, key);
        let may_arrive = self.fleet.is_frozen || !self.fleet.is_out(node);
        let book = self.book(key);
        if is_done {
            book.account.reset();
            book.was_relieved = true;
            book.shares.clear();
        }
        // Other nodes' writes land after it, and one that timed out may have been made.
        if is_done && !is_in_step || !is_done && may_arrive {
            book.account.doubt_all();
        }
    }

    pub(crate) async fn ban(&mut self, node: usize, user: usize, length: Seconds) {
        if self.setup.rules[0].ban_after.is_some() {
            let handle = &self.fleet.nodes[node].handle;
            if handle.ban("0", user.to_string(), duration(length)).await.is_ok() {
                self.conduct[user].ban_by_hand(node, self.now + length);
            }
        }
    }

    /// The sixth law: the ledger is not told of this either.
    pub(crate) async fn flood(&mut self, node: usize) {
        if self.fleet.is_out(node) {
            return;
        }
        self.last_request += 1;
        for name in 0..2 * MAX_KEYS {
            let charge = Charge::new("flood", format!("{}-{name}", self.last_request));
            drop(self.fleet.nodes[node].handle.check(&[charge]).await.unwrap());
        }
    }
}
