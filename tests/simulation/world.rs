//! The state of one run: the fleet, the ledger, and what each node can know of it.

use std::collections::{BTreeSet, HashMap};

use crate::alerts::AlertRecord;
use crate::fleet::{self, Fleet};
use crate::judge::Conduct;
use crate::ledger::{Account, HOUR, Plan, Seconds};
use crate::redis_server::Server;
use crate::requests::Request;
use crate::scenario::{LARGEST_COST, PLANS, Setup, Step, USERS};

/// 27 February 2028, so that a leap month soon turns.
const START: Seconds = 1_835_222_400;

/// A rule's index, and a user's.
pub(crate) type KeyId = (usize, usize);

/// How many counts were compared with the ledger.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) exact: u64,
    pub(crate) bounded: u64,
    /// How many alerts had to have fired.
    pub(crate) alerts: u64,
}

/// A key's account, and how far the nodes are from agreeing on it.
pub(crate) struct Book {
    pub(crate) account: Account,
    /// The nodes that may hold writes to it which Redis lacks.
    pub(crate) unwritten: BTreeSet<usize>,
    /// The units of those writes.
    pub(crate) unwritten_units: u32,
    /// Whether any of them is from before the clock last moved.
    pub(crate) has_old_writes: bool,
    /// Whether a caller has ever refunded or reset it, which a node that is out may not know.
    pub(crate) was_relieved: bool,
    /// Whether it has ever refilled as a bucket.
    pub(crate) has_refilled: bool,
    /// The nodes that have refused it at this moment, and so may repeat that.
    pub(crate) refused_on: BTreeSet<usize>,
    /// By node: what it last saw in use, and what all nodes would have added if each had admitted as
    /// much as it has since. Kept only while the clock stands still.
    pub(crate) shares: HashMap<usize, u32>,
    pub(crate) alerts: AlertRecord,
}

pub(crate) struct World<'a> {
    pub(crate) setup: Setup,
    pub(crate) fleet: Fleet<'a>,
    pub(crate) now: Seconds,
    /// Each rule's own plan, or the last that it had if it is blocked.
    pub(crate) own_plans: Vec<Plan>,
    pub(crate) blocked: BTreeSet<usize>,
    pub(crate) user_plans: [usize; USERS],
    pub(crate) books: HashMap<KeyId, Book>,
    pub(crate) conduct: [Conduct; USERS],
    pub(crate) requests: Vec<Request>,
    pub(crate) last_request: usize,
    /// The nodes that may have released a user's slots, and not told Redis yet, each with that user.
    pub(crate) stale_leases: BTreeSet<(usize, usize)>,
    pub(crate) tally: Tally,
}

impl<'a> World<'a> {
    pub(crate) async fn new(setup: &Setup, redis: Option<&'a Server>) -> Self {
        let own_plans: Vec<_> = setup.rules.iter().map(|rule| rule.plans[0]).collect();
        let keys = (0..own_plans.len()).flat_map(|rule| (0..USERS).map(move |user| (rule, user)));
        Self {
            books: keys.map(|key| (key, Book::new(own_plans[key.0]))).collect(),
            setup: setup.clone(),
            fleet: Fleet::new(setup, redis, START).await,
            now: START,
            own_plans,
            blocked: BTreeSet::new(),
            user_plans: [0, if setup.rules[0].has_override { PLANS - 1 } else { 0 }],
            conduct: Default::default(),
            requests: Vec::new(),
            last_request: 0,
            stale_leases: BTreeSet::new(),
            tally: Tally::default(),
        }
    }

    /// Writes each step into `story` before it is taken.
    pub(crate) async fn play(mut self, steps: &[Step], story: &mut Vec<String>) -> Tally {
        for step in steps {
            story.push(format!("{:4} {step:?}", story.len()));
            self.take(step).await;
            self.judge_alerts(step).await;
        }

        story.push("every request ends".to_owned());
        while !self.requests.is_empty() {
            self.leave(0);
        }
        self.audit().await;
        for node in &self.fleet.nodes {
            assert_eq!(node.handle.stats().rule("cap").map_or(0, |cap| cap.used), 0);
        }
        self.tally
    }

    async fn take(&mut self, step: &Step) {
        match *step {
            Step::Request { node, user, cost, is_critical } => {
                self.request(node, user, cost, is_critical).await
            }
            Step::Abandon { node, user, cost } => self.abandon(node, user, cost).await,
            Step::State { which, total } => self.state(which, total),
            Step::Respond { which, is_free } => self.respond(which, is_free).await,
            Step::Settle { which } => self.settle(which),
            Step::Leave { which } => self.leave(which),
            Step::Batch { node, ref items, checked } => self.batch(node, items, checked).await,
            Step::Peek { node, rule, user } => self.peek(node, (rule, user)).await,
            Step::Usage { node, user } => self.usage(node, user).await,
            Step::Reset { node, rule, user } => self.reset(node, (rule, user)).await,
            Step::Pardon { node, user } => self.pardon(node, user).await,
            Step::Elsewhere { node, user } => self.elsewhere(node, user).await,
            Step::Ban { node, user, hours } => self.ban(node, user, hours * HOUR).await,
            Step::ChangePlan { user: 1, .. } if self.setup.rules[0].has_override => {}
            Step::ChangePlan { user, plan } => self.user_plans[user] = plan,
            Step::SetQuota { rule, plan } => self.set_quota(rule, plan),
            Step::Advance { hours } => self.advance(hours).await,
            Step::Flood { node } => self.flood(node).await,
            Step::Flush { node } => _ = self.flush(node).await,
            Step::Cut { node } => self.cut(node),
            Step::Freeze => self.fleet.freeze(),
            Step::Restart { node, is_killed, max_keys } => {
                self.restart(node, is_killed, max_keys).await
            }
            Step::LoseLeases => self.lose_leases().await,
            Step::Audit => self.audit().await,
        }
    }

    pub(crate) fn book(&mut self, key: KeyId) -> &mut Book {
        self.books.get_mut(&key).unwrap()
    }

    pub(crate) fn is_in_redis(&self, rule: usize) -> bool {
        self.fleet.is_shared() && !self.setup.rules[rule].is_local
    }

    /// The plan at `choice` under a rule. `None` is blocked.
    pub(crate) fn plan(&self, rule: usize, choice: usize) -> Option<Plan> {
        let setup = &self.setup.rules[rule];
        if setup.has_plans && choice > 0 {
            return Some(setup.plans[choice]);
        }
        (!self.blocked.contains(&rule)).then(|| self.own_plans[rule])
    }

    /// Whether what `node` sees of a key is what the ledger has.
    pub(crate) fn is_in_step(&self, node: usize, key: KeyId) -> bool {
        let is_current = self.books[&key].unwritten.iter().all(|&writer| writer == node);
        !self.is_in_redis(key.0) || is_current && !self.fleet.is_out(node)
    }

    /// Notes that `node` has changed a key by `units`, and may not have told Redis yet.
    pub(crate) fn note_write(&mut self, node: usize, key: KeyId, units: u32) {
        if self.is_in_redis(key.0) {
            let book = self.book(key);
            book.unwritten.insert(node);
            book.unwritten_units += units;
        }
    }

    /// Moves a key to a plan. Unless that `is_seen` by the store now, its moment is in doubt.
    pub(crate) fn adopt(&mut self, key: KeyId, plan: Plan, is_seen: bool) {
        let book = self.book(key);
        if book.account.plan != plan || book.account.is_blurred() {
            if book.has_old_writes {
                book.account.doubt_all();
            } else if !is_seen {
                book.account.blur();
            }
        }
        book.account.adopt(plan);
    }

    fn cut(&mut self, node: usize) {
        // A frozen Redis may yet make the node's last decision, whose reply is then lost.
        if self.fleet.is_frozen {
            self.books.values_mut().for_each(|book| book.account.doubt(0, LARGEST_COST));
        }
        self.fleet.cut(node);
    }

    fn set_quota(&mut self, rule: usize, plan: Option<Plan>) {
        let setup = &self.setup.rules[rule];
        if setup.warms_up || setup.is_leased {
            return;
        }
        for node in &self.fleet.nodes {
            node.handle.set_rule(fleet::rule(rule, setup, plan)).unwrap();
        }
        let Some(plan) = plan else {
            self.blocked.insert(rule);
            return;
        };

        self.blocked.remove(&rule);
        let old = std::mem::replace(&mut self.own_plans[rule], plan);
        for user in 0..USERS {
            // Memory converts its keys at once, and Redis when it next sees them.
            if self.books[&(rule, user)].account.plan == old {
                self.adopt((rule, user), plan, !self.is_in_redis(rule));
            }
        }
    }

    async fn advance(&mut self, hours: Seconds) {
        // An alert that was fired after the leap would be taken for one of a later window.
        if self.books.values().any(|book| book.alerts.may_be_on_its_way()) {
            for node in 0..self.setup.nodes {
                self.flush(node).await;
            }
        }

        self.now += hours * HOUR;
        self.fleet.set_time(self.now);
        for (&(rule, _), book) in &mut self.books {
            let setup = &self.setup.rules[rule];
            if !book.unwritten.is_empty() {
                book.has_old_writes = true;
                // What a bucket refilled meanwhile is known only to the node that was out.
                if book.account.plan.is_bucket() {
                    book.account.doubt(book.unwritten_units, book.unwritten_units);
                }
            }
            // Leased tokens refill while they are in hand.
            if setup.is_leased && self.fleet.is_shared() {
                book.account.doubt_all();
            }
            book.has_refilled |= book.account.plan.is_bucket();
            book.account.advance(self.now);
            book.refused_on.clear();
            book.shares.clear();
            // Nothing counts for as long as that.
            if hours > 1_000 && book.unwritten.is_empty() {
                book.account.reset();
            }
        }
        self.serve_waiters().await;
    }

    /// Whether it succeeded.
    pub(crate) async fn flush(&mut self, node: usize) -> bool {
        let is_done =
            !self.fleet.is_out(node) && self.fleet.nodes[node].handle.flush().await.is_ok();
        if is_done {
            self.books.values_mut().for_each(|book| book.mark_written(node));
            self.note_slots_told(node);
        }
        is_done
    }

    /// The first law: the books balance.
    pub(crate) async fn audit(&mut self) {
        self.requests.retain(|request| !request.is_waiting());
        self.fleet.restore().await;
        for node in 0..self.setup.nodes {
            self.flush(node).await;
        }
        for rule in 0..self.setup.rules.len() {
            for user in 0..USERS {
                self.peek(self.last_request % self.setup.nodes, (rule, user)).await;
            }
        }
        self.audit_slots().await;
        self.audit_clients().await;
    }
}

impl Book {
    fn new(plan: Plan) -> Self {
        Self {
            account: Account::new(plan, START),
            unwritten: BTreeSet::new(),
            unwritten_units: 0,
            has_old_writes: false,
            was_relieved: false,
            has_refilled: false,
            refused_on: BTreeSet::new(),
            shares: HashMap::new(),
            alerts: AlertRecord::default(),
        }
    }

    fn mark_written(&mut self, node: usize) {
        self.unwritten.remove(&node);
        if self.unwritten.is_empty() {
            self.unwritten_units = 0;
            self.has_old_writes = false;
        }
    }
}
