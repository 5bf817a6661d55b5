//! Whether one decision kept the laws: its verdict, its wait and any ban.

use std::collections::BTreeSet;
use std::time::Duration;

use tower_weir::{Outage, Reason, Refusal};

use crate::fleet::{BAN_LENGTH, BAN_WINDOW, Order};
use crate::ledger::{Account, Plan, Seconds};
use crate::world::{KeyId, World};

/// What a decision asks of one key.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Claim {
    pub(crate) key: KeyId,
    /// `None` is blocked.
    pub(crate) plan: Option<Plan>,
    /// The units of that which are kept for critical requests, if it is not one.
    pub(crate) kept: u32,
    /// The room that it must find, and the units that it then takes.
    pub(crate) needs: u32,
    pub(crate) takes: u32,
    pub(crate) is_check: bool,
}

/// A decision, and how things stood before it.
pub(crate) struct Trial {
    node: usize,
    claims: Vec<Claim>,
    mishaps: u64,
    /// Set for a request, which also meets the cap and the queue.
    pub(crate) order: Option<Order>,
    pub(crate) has_waited: bool,
    /// The unconditional charges that had no room, or may have had none.
    overdrawn: Vec<Claim>,
    is_surely_overdrawn: bool,
}

/// One user's standing under the first rule's ban.
#[derive(Default)]
pub(crate) struct Conduct {
    /// When refusals may have counted, and when they must have.
    possible_strikes: Vec<Seconds>,
    certain_strikes: Vec<Seconds>,
    may_be_banned_until: Seconds,
    banned_until: Seconds,
    /// The nodes that have said that it is banned.
    known_on: BTreeSet<usize>,
}

impl Conduct {
    pub(crate) fn judge_shown_ban(&self, is_shown: bool, now: Seconds) {
        assert!(is_shown || self.banned_until <= now, "a ban is not shown");
        assert!(!is_shown || self.may_be_banned_until > now, "a ban is shown that nothing earned");
    }

    pub(crate) fn may_be_banned(&self, now: Seconds) -> bool {
        self.may_be_banned_until > now
    }

    /// A new process knows only the bans that Redis has.
    pub(crate) fn forget_on(&mut self, node: usize) {
        self.known_on.remove(&node);
    }

    pub(crate) fn ban_by_hand(&mut self, node: usize, until: Seconds) {
        // Other nodes may hold a copy of the last ban, or one from an outage.
        self.may_be_banned_until = self.may_be_banned_until.max(until);
        self.banned_until = until;
        self.certain_strikes.clear();
        self.known_on = BTreeSet::from([node]);
    }
}

impl Trial {
    pub(crate) fn begin(world: &World, node: usize, claims: Vec<Claim>) -> Self {
        Self {
            node,
            claims,
            mishaps: world.fleet.mishaps(node),
            order: None,
            has_waited: false,
            overdrawn: Vec::new(),
            is_surely_overdrawn: false,
        }
    }
}

impl Claim {
    fn limit(&self) -> u32 {
        self.plan.map_or(0, |plan| plan.limit) - self.kept
    }

    /// As a ban sees it.
    fn without_reserve(&self) -> Self {
        Self { kept: 0, ..*self }
    }

    fn fits_beside(&self, used: u32) -> bool {
        self.needs == 0 || used + self.needs <= self.limit()
    }
}

impl World<'_> {
    pub(crate) fn has_waiters(&self, user: usize) -> bool {
        self.requests.iter().any(|request| request.is_waiting() && request.order.user == user)
    }

    fn account(&self, claim: &Claim) -> &Account {
        &self.books[&claim.key].account
    }

    /// Whether Redis failed a node that had no fault, as it can on a machine that stalls.
    pub(crate) fn had_mishap(&self, trial: &Trial) -> bool {
        !self.fleet.is_out(trial.node) && self.fleet.mishaps(trial.node) > trial.mishaps
    }

    /// Whether the ledger's bounds hold for what the node saw of the key.
    fn sees(&self, trial: &Trial, claim: &Claim) -> bool {
        let is_leased = self.setup.rules[claim.key.0].is_leased && self.is_in_redis(claim.key.0);
        self.is_in_step(trial.node, claim.key) && !is_leased
    }

    fn must_refuse(&self, trial: &Trial, claim: &Claim) -> bool {
        let is_scaled =
            self.setup.rules[claim.key.0].warms_up && self.account(claim).plan.is_bucket();
        let used =
            if self.sees(trial, claim) && !is_scaled { self.account(claim).least() } else { 0 };
        !claim.fits_beside(used)
    }

    fn may_refuse(&self, trial: &Trial, claim: &Claim) -> bool {
        let is_repeated = self.is_in_redis(claim.key.0)
            && self.books[&claim.key].refused_on.contains(&trial.node);
        let is_uncertain = is_repeated
            || !self.sees(trial, claim)
            || self.setup.rules[claim.key.0].warms_up
            || self.has_waiters(claim.key.1);
        claim.needs > 0 && (is_uncertain || !claim.fits_beside(self.account(claim).most()))
    }

    /// Moves each key to its claim's plan, which a check does not.
    pub(crate) fn note_plans(&mut self, trial: &Trial, is_admitted: bool) {
        for claim in trial.claims.iter().filter(|claim| !claim.is_check) {
            let Some(plan) = claim.plan else { continue };
            // A node may refuse without asking Redis.
            let is_seen = !self.is_in_redis(claim.key.0) || is_admitted && self.sees(trial, claim);
            self.adopt(claim.key, plan, is_seen);
        }
    }

    pub(crate) fn charge_anyway(&mut self, trial: &mut Trial, claim: Claim) {
        trial.is_surely_overdrawn |=
            !self.fleet.is_out(trial.node) && self.must_refuse(trial, &claim);
        if self.may_refuse(trial, &claim) {
            trial.overdrawn.push(claim);
        }
        self.adopt(claim.key, claim.plan.unwrap(), self.sees(trial, &claim));
        let id = self.last_request;
        let is_seen = self.sees(trial, &claim);
        let had_mishap = self.had_mishap(trial);
        let book = self.book(claim.key);
        book.account.charge(id, claim.takes);
        if had_mishap {
            book.account.doubt_all();
        }
        if !is_seen || had_mishap {
            self.note_write(trial.node, claim.key, claim.takes);
        }
    }

    /// For a decision whose client did not stay to hear all of it.
    pub(crate) fn judge_loosely(&mut self, trial: Trial, refusal: Option<&Refusal>) {
        self.note_plans(&trial, false);
        let had_mishap = self.had_mishap(&trial);
        for claim in &trial.claims {
            let book = self.book(claim.key);
            book.refused_on.insert(trial.node);
            // The charge may have been made and refunded, which renews usage from another plan.
            book.account.blur();
            book.shares.remove(&trial.node);
            if had_mishap {
                book.account.doubt_all();
            }
        }
        if self.setup.rules[0].ban_after.is_some() {
            self.note_possible_strike(&trial, &trial.claims[0]);
            self.note_ban(&trial, refusal);
        }
    }

    /// Checks a decision, and enters it in the ledger for the request `id`.
    pub(crate) fn judge(&mut self, trial: Trial, id: usize, refusal: Option<&Refusal>) {
        if self.had_mishap(&trial) {
            trial.claims.iter().for_each(|claim| self.book(claim.key).account.doubt_all());
            for claim in &trial.claims {
                self.note_write(trial.node, claim.key, claim.takes);
            }
            return self.judge_loosely(trial, refusal);
        }
        self.note_plans(&trial, refusal.is_none());
        self.judge_bans(&trial, refusal);
        match refusal {
            None => self.judge_admission(&trial, id),
            Some(refusal) => self.judge_refusal(&trial, refusal),
        }
    }

    fn judge_admission(&mut self, trial: &Trial, id: usize) {
        assert!(!trial.is_surely_overdrawn, "it passed with no room");
        assert!(!self.is_at_cap(trial.node, trial.order), "it passed with no slot");
        for claim in &trial.claims {
            let account = self.account(claim);
            assert!(!self.must_refuse(trial, claim), "{claim:?} passed beside {account:?}");
        }
        for claim in trial.claims.iter().filter(|it| !it.is_check && it.plan.is_some()) {
            let is_seen = self.sees(trial, claim);
            let is_out = self.fleet.is_out(trial.node) && self.is_in_redis(claim.key.0);
            let setup = &self.setup.rules[claim.key.0];
            let is_plain =
                !setup.is_leased && !setup.warms_up && self.setup.outage == Outage::Local;
            let is_leased = setup.is_leased;
            let nodes = self.setup.nodes as u32;

            let book = self.book(claim.key);
            book.account.admit(id, claim.takes);
            // A bucket counts a waiter as of its turn, which a leap of the clock has passed.
            if trial.has_waited && book.account.plan.is_bucket() {
                book.account.doubt(claim.takes, 0);
            }
            // In an outage a node keeps to its share of what it last saw was left.
            if is_seen && is_plain {
                book.shares.insert(trial.node, book.account.least());
            } else if let Some(used) = book.shares.get_mut(&trial.node).filter(|_| is_out) {
                let needs = (claim.needs * nodes).min(claim.limit());
                assert!(
                    Claim { needs, ..*claim }.fits_beside(*used),
                    "{claim:?} is over its share"
                );
                *used += claim.takes * nodes;
            } else {
                book.shares.remove(&trial.node);
            }
            if is_out || is_leased {
                self.note_write(trial.node, claim.key, claim.takes);
            }
        }
    }

    fn judge_refusal(&mut self, trial: &Trial, refusal: &Refusal) {
        let mut is_by_another = refusal.reason() == Reason::Banned || !trial.overdrawn.is_empty();
        for name in refusal.rules() {
            match name.parse::<usize>() {
                Ok(_) if is_by_another => {}
                Ok(rule) => {
                    let mut claims = trial.claims.iter().filter(|claim| claim.key.0 == rule);
                    assert!(claims.any(|it| self.may_refuse(trial, it)), "{refusal} with room");
                }
                Err(_) => {
                    let may_be_full =
                        name == "queue" || self.has_waiters(trial.order.unwrap().user);
                    assert!(
                        may_be_full || self.may_be_at_cap(trial.node, trial.order),
                        "{refusal} with room"
                    );
                    is_by_another = true;
                }
            }
        }
        self.judge_wait(trial, refusal, is_by_another);

        let has_blocked_plan = trial.claims.iter().any(|claim| claim.plan.is_none());
        assert!(has_blocked_plan || !refusal.is_blocked(), "{refusal} is not for a blocked plan");
        assert_eq!(refusal.status() == 402, refusal.is_blocked() && self.setup.has_own_responses);

        for claim in &trial.claims {
            if self.may_refuse(trial, claim) {
                self.book(claim.key).refused_on.insert(trial.node);
            }
            // The node may have heard more of the key.
            if !self.fleet.is_out(trial.node) {
                self.book(claim.key).shares.remove(&trial.node);
                // With several calls, what was taken before the refusal is given back.
                self.note_write(trial.node, claim.key, 0);
            }
        }
    }

    /// The seventh law: a wait is true.
    fn judge_wait(&self, trial: &Trial, refusal: &Refusal, is_by_another: bool) {
        let is_hopeless = |claim: &Claim| !claim.fits_beside(0);
        let Some(wait) = refusal.retry_after() else {
            let mut claims = trial.claims.iter().chain(&trial.overdrawn);
            return assert!(claims.any(is_hopeless), "{refusal}, but a wait would help");
        };
        let is_known = |claim: &Claim| {
            let book = &self.books[&claim.key];
            let is_repeated =
                self.is_in_redis(claim.key.0) && book.refused_on.contains(&trial.node);
            let is_exact = book.account.is_exact() && !book.account.is_blurred();
            let is_scaled = self.setup.rules[claim.key.0].warms_up;
            self.sees(trial, claim) && is_exact && !is_repeated && !is_scaled
        };
        let has_waiters = trial.claims.iter().any(|claim| self.has_waiters(claim.key.1));
        if is_by_another || has_waiters || !trial.claims.iter().all(is_known) {
            return;
        }

        let is_refusing = |claim: &&Claim| self.must_refuse(trial, claim);
        let refusing: Vec<_> = trial.claims.iter().filter(is_refusing).collect();
        let is_open = |claim: &&Claim| {
            let open = self.open_units(trial.node, claim.key);
            claim.fits_beside(self.account(claim).used() - open.soft_here)
        };
        if refusing.iter().all(is_open) {
            return assert_eq!(wait, Duration::from_secs(1), "only open requests are in the way");
        }

        let then = self.now + wait.as_secs_f64().ceil() as Seconds;
        let was_asked = |claim: &Claim| refusal.rules().any(|it| it == claim.key.0.to_string());
        for claim in refusing.iter().filter(|claim| was_asked(claim)) {
            let may_be_unknown = self.open_units(trial.node, claim.key).may_come_back;
            let later = self.account(claim).at(then);
            assert!(may_be_unknown || claim.fits_beside(later.least()), "{refusal} is too soon");
        }
        let is_refused = |it: &&Claim| !it.fits_beside(self.account(it).at(then - 1).most());
        assert!(refusing.iter().any(is_refused), "{refusal} is too late");
    }

    /// The fourth law: a ban is for what the client did.
    fn judge_bans(&mut self, trial: &Trial, refusal: Option<&Refusal>) {
        let Some(refusals) = self.setup.rules[0].ban_after else { return };
        let mut users = BTreeSet::new();
        let claims: Vec<_> = trial.claims.iter().filter(|claim| claim.key.0 == 0).collect();
        let is_banned = refusal.is_some_and(|refusal| refusal.reason() == Reason::Banned);

        for claim in &claims {
            let (user, now) = (claim.key.1, self.now);
            let conduct = &self.conduct[user];
            let is_told = !self.fleet.is_out(trial.node) && !self.setup.rules[0].is_leased;
            let knows = conduct.known_on.contains(&trial.node) || is_told && refusal.is_none();
            assert!(is_banned || conduct.banned_until <= now || !knows, "a ban did not hold");
            if refusal.is_none() || users.contains(&user) {
                continue;
            }

            if self.note_possible_strike(trial, claim) {
                users.insert(user);
            }
            if self.is_certain_strike(trial, claim) && !is_banned {
                let strikes = &mut self.conduct[user].certain_strikes;
                strikes.retain(|&at| now - at < BAN_WINDOW);
                strikes.push(now);
                assert!(strikes.len() < refusals, "{claim:?} has earned a ban: {refusal:?}");
            }
        }
        self.note_ban(trial, refusal);
    }

    /// True if the client's settled usage may leave no room for the claim.
    fn note_possible_strike(&mut self, trial: &Trial, claim: &Claim) -> bool {
        let book = &self.books[&claim.key];
        let settled = book.account.most() - self.open_units(trial.node, claim.key).counted;
        let is_stale = !self.is_in_step(trial.node, claim.key)
            && (book.was_relieved || book.has_old_writes || book.account.is_blurred());
        // A plain rule's waiters are the client's doing.
        let is_possible = !claim.without_reserve().fits_beside(settled)
            || is_stale
            || self.has_waiters(claim.key.1);

        let now = self.now;
        let conduct = &mut self.conduct[claim.key.1];
        conduct.possible_strikes.retain(|&at| now - at < BAN_WINDOW);
        if is_possible {
            conduct.possible_strikes.push(now);
            if Some(conduct.possible_strikes.len()) >= self.setup.rules[0].ban_after {
                conduct.may_be_banned_until = conduct.may_be_banned_until.max(now + BAN_LENGTH);
            }
        }
        is_possible
    }

    fn is_certain_strike(&self, trial: &Trial, claim: &Claim) -> bool {
        let open = self.open_units(trial.node, claim.key);
        let settled = self.account(claim).least().saturating_sub(open.reserved);
        let is_other = |it: &&Claim| it.key != claim.key;
        // On Redis, a node that can refuse by itself asks about nothing else.
        let is_asked = !self.fleet.is_shared()
            || !self.may_be_at_cap(trial.node, trial.order)
                && !self.setup.has_queue
                && !trial.claims.iter().filter(is_other).any(|it| self.may_refuse(trial, it));
        let is_plain = self.sees(trial, claim) && !self.setup.rules[0].warms_up;
        is_plain && is_asked && !trial.has_waited && !claim.without_reserve().fits_beside(settled)
    }

    fn note_ban(&mut self, trial: &Trial, refusal: Option<&Refusal>) {
        if refusal.is_none_or(|refusal| refusal.reason() != Reason::Banned) {
            return;
        }
        let claims = trial.claims.iter().filter(|claim| claim.key.0 == 0);
        let users: BTreeSet<_> = claims.map(|claim| claim.key.1).collect();
        let may_be_banned = |user: &usize| self.conduct[*user].may_be_banned_until > self.now;
        assert!(users.iter().any(may_be_banned), "{users:?} did nothing to earn a ban");
        users.iter().for_each(|&user| self.conduct[user].certain_strikes.clear());
    }
}
