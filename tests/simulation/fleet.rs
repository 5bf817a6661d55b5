//! The real layers, their store, and its faults.

use std::path::PathBuf;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use http::StatusCode;
use http::request::Parts;
use tempfile::TempDir;
use tower_weir::{
    Ban, Handle, Key, ManualClock, MemoryStore, Priority, Quota, RateLimitBuilder, RateLimitLayer,
    RedisStore, Rule, UsageAlert,
};

use crate::ledger::{HOUR, Plan, Seconds, Shape};
use crate::redis_server::Server;
use crate::scenario::{CapSetup, PLANS, RuleSetup, Setup, USERS};
use crate::switch::Switch;

pub(crate) const BAN_LENGTH: Seconds = 3 * HOUR;
pub(crate) const BAN_WINDOW: Seconds = 2 * HOUR;
pub(crate) const MAX_KEYS: usize = 60;
pub(crate) const SHARES: [f64; 2] = [0.5, 1.0];
/// By plan, of which the first is the rule's own.
const CAPS: [u32; PLANS] = [3, 1, 6];
const TIMEOUT: Duration = Duration::from_millis(250);

/// What a request tells the rules.
#[derive(Clone, Copy)]
pub(crate) struct Order {
    pub(crate) user: usize,
    pub(crate) plan: usize,
    pub(crate) cost: u32,
    pub(crate) is_critical: bool,
}

pub(crate) struct Fleet<'a> {
    pub(crate) nodes: Vec<Node>,
    clock: ManualClock,
    redis: Option<&'a Server>,
    pub(crate) is_frozen: bool,
    /// The alerts of all nodes, each with the moment that it was fired.
    pub(crate) alerts: mpsc::Receiver<(UsageAlert, Seconds)>,
    alert_sender: mpsc::Sender<(UsageAlert, Seconds)>,
    prefix: String,
    /// For the nodes' files. It comes after them, so that it outlasts their last saves.
    folder: TempDir,
}

pub(crate) struct Node {
    pub(crate) layer: RateLimitLayer,
    pub(crate) handle: Handle,
    switch: Option<Switch>,
    /// From a fault until the node is seen to be back on Redis.
    is_out: bool,
}

pub(crate) fn duration(time: Seconds) -> Duration {
    Duration::from_secs(time as u64)
}

pub(crate) fn quota(plan: Plan) -> Quota {
    let over = |period| Quota::new(plan.limit, duration(period));
    match plan.shape {
        Shape::Bucket { interval } => over(interval * Seconds::from(plan.limit)),
        Shape::Window { period, segments: 1 } => over(period).fixed_window(),
        Shape::Window { period, segments } => over(period).sliding_window(segments as u32),
        Shape::Log { period } => over(period).sliding_log(),
        Shape::Anchored { period, phase } => over(period).anchored(UNIX_EPOCH + duration(phase)),
        Shape::Month { day: 1, .. } => Quota::per_month(plan.limit),
        Shape::Month { day, .. } => {
            format!("{}/month from 2030-01-{day}", plan.limit).parse().unwrap()
        }
    }
}

/// The cap in flight that a request meets.
pub(crate) fn cap_for(setup: CapSetup, order: Order) -> u32 {
    CAPS[if setup.has_plans { order.plan } else { 0 }]
}

fn cap(setup: CapSetup) -> Rule {
    let mut rule = Rule::in_flight("cap", CAPS[0]).key(by_user()).route("/");
    if setup.has_plans {
        rule = rule.cap_from(move |request| Some(cap_for(setup, order(request))));
    }
    if setup.has_reserve {
        rule = rule.reserve(0.25);
    }
    if setup.is_across_nodes { rule.across_nodes() } else { rule }
}

pub(crate) fn priority(is_critical: bool) -> Priority {
    if is_critical { Priority::Critical } else { Priority::Normal }
}

fn order(request: &Parts) -> Order {
    *request.extensions.get().unwrap()
}

fn by_user() -> Key {
    Key::from_fn(|request| Some(order(request).user.to_string()))
}

/// The rule at `index`, with `own` as its own plan, or blocked.
pub(crate) fn rule(index: usize, setup: &RuleSetup, own: Option<Plan>) -> Rule {
    let mut rule = Rule::new(index.to_string(), own.map_or(Quota::blocked(), quota))
        .key(by_user())
        .route("/")
        .show_keys()
        .cost(|request| order(request).cost);
    let is_monthly = own.is_some_and(|plan| matches!(plan.shape, Shape::Month { .. }));
    if setup.offset == 9 && (setup.has_plans || is_monthly) {
        rule = rule.time_zone("Asia/Tokyo");
    }
    if setup.has_plans {
        let plans = setup.plans;
        let has_override = setup.has_override;
        if has_override {
            rule = rule.quota_for([(USERS - 1).to_string()], quota(plans[PLANS - 1]));
        }
        rule = rule.quota_from(move |request| match order(request).plan {
            _ if has_override && order(request).user == USERS - 1 => None,
            0 => None,
            plan => Some(quota(plans[plan])),
        });
    }
    if setup.has_estimate {
        rule = rule.estimate(|request| order(request).cost);
    }
    if setup.is_refundable {
        rule = rule.refund_when(|status| status == 204);
    }
    if let Some(refusals) = setup.ban_after {
        let ban = Ban::lasting(duration(BAN_LENGTH)).after(refusals as u32, duration(BAN_WINDOW));
        rule = rule.ban(if setup.bans_everywhere { ban.everywhere() } else { ban });
    }
    if setup.has_alerts {
        rule = rule.alert_at(SHARES);
    }
    if setup.warms_up {
        rule = rule.warm_up(duration(20 * HOUR));
    }
    if setup.has_reserve {
        rule = rule.reserve(0.25);
    }
    if setup.is_leased {
        rule = rule.leased();
    }
    if setup.is_local { rule.local() } else { rule }
}

/// `plans` are the rules' own.
fn builder(setup: &Setup, plans: &[Option<Plan>]) -> RateLimitBuilder {
    let flood = Rule::new("flood", Quota::per_day(3)).key(by_user()).when(|_| false);
    let mut builder = RateLimitLayer::builder()
        .rule(flood)
        .priority(|request| priority(order(request).is_critical));
    for (index, setup) in setup.rules.iter().enumerate() {
        builder = builder.rule(rule(index, setup, plans[index]));
    }
    if setup.has_own_responses {
        builder = builder.headers_for_every_rule().refusal_status(|refusal| {
            if refusal.is_blocked() { StatusCode::PAYMENT_REQUIRED } else { refusal.status() }
        });
    }
    if setup.tracks_clients {
        builder = builder.track_clients();
    }
    if let Some(setup) = setup.cap {
        builder = builder.rule(cap(setup));
    }
    if setup.has_queue {
        let paced = Quota::per_hour(2).burst(4).max_wait(duration(HOUR));
        builder = builder.rule(Rule::new("queue", paced).key(by_user()).route("/"));
    }
    builder
}

impl<'a> Fleet<'a> {
    pub(crate) async fn new(setup: &Setup, redis: Option<&'a Server>, now: Seconds) -> Self {
        static FLEETS: AtomicU32 = AtomicU32::new(0);
        let (alert_sender, alerts) = mpsc::channel();
        let mut fleet = Self {
            nodes: Vec::new(),
            clock: ManualClock::new(),
            redis,
            is_frozen: false,
            alerts,
            alert_sender,
            prefix: FLEETS.fetch_add(1, Relaxed).to_string(),
            folder: tempfile::tempdir().unwrap(),
        };
        fleet.set_time(now);

        let plans: Vec<_> = setup.rules.iter().map(|rule| Some(rule.plans[0])).collect();
        for index in 0..setup.nodes {
            fleet.nodes.push(fleet.start(index, setup, &plans, MAX_KEYS).await);
        }
        fleet
    }

    async fn start(
        &self,
        index: usize,
        setup: &Setup,
        plans: &[Option<Plan>],
        max_keys: usize,
    ) -> Node {
        let mut memory = MemoryStore::with_max_keys(max_keys);
        if setup.is_saved {
            memory = memory.saved_to(self.path(index));
        }
        let sender = self.alert_sender.clone();
        let clock = self.clock.clone();
        let builder = builder(setup, plans).clock(clock.clone()).on_alert(move |alert| {
            let now = clock.now().duration_since(UNIX_EPOCH).unwrap().as_secs();
            _ = sender.send((alert.clone(), now as Seconds));
        });

        let switch = self.redis.map(|server| Switch::to(server.port));
        let builder = match &switch {
            None => builder.store(memory),
            Some(switch) => {
                let store = RedisStore::new(&switch.url).unwrap().timeout(TIMEOUT);
                let store = store.prefix(&self.prefix).on_outage(setup.outage);
                let store = store.replicas(setup.nodes as u32).memory(memory);
                store.check().await.unwrap();
                builder.store(store)
            }
        };
        let layer = builder.build().unwrap();
        Node { handle: layer.handle(), layer, switch, is_out: false }
    }

    /// Ends a node and starts another, which finds `last_file` if that is given.
    pub(crate) async fn replace(
        &mut self,
        index: usize,
        setup: &Setup,
        plans: &[Option<Plan>],
        max_keys: usize,
        last_file: Option<Vec<u8>>,
    ) {
        drop(self.nodes.remove(index));
        if let Some(bytes) = last_file {
            std::fs::write(self.path(index), bytes).unwrap();
        }
        let node = self.start(index, setup, plans, max_keys).await;
        self.nodes.insert(index, node);
    }

    fn path(&self, node: usize) -> PathBuf {
        self.folder.path().join(node.to_string())
    }

    pub(crate) fn file(&self, node: usize) -> Vec<u8> {
        std::fs::read(self.path(node)).unwrap()
    }

    /// Deletes those of the fleet's keys in Redis whose names end as `pattern` does.
    pub(crate) fn delete_keys(&self, pattern: &str) {
        let server = self.redis.unwrap();
        for key in server.run::<Vec<String>>(&["KEYS", &format!("{}:{pattern}", self.prefix)]) {
            server.run::<()>(&["DEL", &key]);
        }
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.redis.is_some()
    }

    pub(crate) fn set_time(&self, now: Seconds) {
        self.clock.set(UNIX_EPOCH + duration(now));
    }

    pub(crate) fn is_out(&self, node: usize) -> bool {
        self.nodes[node].is_out
    }

    /// A number that grows whenever Redis has not served a node as usual.
    pub(crate) fn mishaps(&self, node: usize) -> u64 {
        let stats = self.redis.and_then(|_| self.nodes[node].handle.stats().redis);
        stats.map_or(0, |redis| redis.errors + redis.fallbacks + redis.overflows)
    }

    pub(crate) fn cut(&mut self, node: usize) {
        let node = &mut self.nodes[node];
        node.switch.iter().for_each(|switch| switch.set_cut(true));
        node.is_out = true;
    }

    pub(crate) fn freeze(&mut self) {
        self.redis.iter().for_each(|server| server.freeze());
        self.nodes.iter_mut().for_each(|node| node.is_out = true);
        self.is_frozen = true;
    }

    /// Ends every fault, and waits until each node decides on Redis again.
    pub(crate) async fn restore(&mut self) {
        if std::mem::take(&mut self.is_frozen) {
            self.redis.iter().for_each(|server| server.thaw());
        }
        self.nodes.iter().flat_map(|node| &node.switch).for_each(|switch| switch.set_cut(false));

        let deadline = Instant::now() + Duration::from_secs(30);
        for node in self.nodes.iter_mut().filter(|node| node.switch.is_some()) {
            while node.handle.flush().await.is_err() || !node.is_on_redis().await {
                assert!(Instant::now() < deadline, "a node did not come back to Redis");
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            node.is_out = false;
        }
    }
}

impl Node {
    async fn is_on_redis(&self) -> bool {
        let nothing = [tower_weir::Charge::new("flood", "probe").cost(0)];
        let decision = self.handle.check(&nothing).await.unwrap();
        let is_answered = decision.statuses()[0].allowance().is_some();
        is_answered && !self.handle.stats().redis.unwrap().in_outage
    }
}
