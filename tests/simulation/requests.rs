//! A request's life: its decision, its totals, its response and its end.

use std::convert::Infallible;
use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use axum::body::Body;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::Response;
use tokio::sync::oneshot;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{ActualCost, Refusal};

use crate::fleet::Order;
use crate::judge::{Claim, Trial};
use crate::ledger::Plan;
use crate::scenario::kept;
use crate::world::{KeyId, World};

/// What a handler that has been called hands to the test.
struct Handler {
    cost: Option<ActualCost>,
    status: oneshot::Sender<u16>,
}

pub(crate) struct Request {
    id: usize,
    pub(crate) node: usize,
    pub(crate) order: Order,
    /// `None` once it has been answered.
    reply: Option<BoxFuture<'static, Response<Body>>>,
    called: Arc<Mutex<Option<Handler>>>,
    status: Option<oneshot::Sender<u16>>,
    cost: Option<ActualCost>,
    /// One for each rule. `None` is blocked.
    plans: Vec<Option<Plan>>,
    /// The rules' own plans when it arrived.
    own_plans: Vec<Option<Plan>>,
    /// One for each rule, once it is admitted.
    bills: Vec<Bill>,
    /// Whether Redis is known to have its slot.
    pub(crate) is_slot_in_redis: bool,
}

/// What a request has been charged under one rule.
#[derive(Clone, Copy, Default)]
struct Bill {
    /// The highest figure so far.
    reserved: u32,
    stated: Option<u32>,
    /// Whether it can still be given back, and so counts towards no ban.
    is_open: bool,
    is_waived: bool,
}

enum Progress {
    Called,
    Refused(Box<Refusal>),
    Queued,
}

impl Request {
    pub(crate) fn is_waiting(&self) -> bool {
        self.bills.is_empty()
    }

    pub(crate) fn is_in_flight(&self) -> bool {
        self.status.is_some()
    }

    /// Polls it until it is decided, or `is_queued`.
    async fn progress(&mut self, is_queued: impl Fn() -> bool) -> Progress {
        let reply = self.reply.as_mut().unwrap();
        let progress = poll_fn(|cx| match reply.poll_unpin(cx) {
            Poll::Ready(mut response) => Poll::Ready(Progress::Refused(Box::new(
                response.extensions_mut().remove().unwrap(),
            ))),
            Poll::Pending if self.called.lock().unwrap().is_some() => Poll::Ready(Progress::Called),
            Poll::Pending if is_queued() => Poll::Ready(Progress::Queued),
            Poll::Pending => Poll::Pending,
        });
        let progress = progress.await;
        if let Some(Handler { cost, status }) = self.called.lock().unwrap().take() {
            self.cost = cost;
            self.status = Some(status);
        }
        progress
    }
}

impl World<'_> {
    fn prepare(&mut self, node: usize, user: usize, cost: u32, is_critical: bool) -> Request {
        let called = Arc::new(Mutex::new(None));
        let handed_over = called.clone();
        let handler = service_fn(move |mut request: http::Request<Body>| {
            let (status, chosen) = oneshot::channel();
            let cost = request.extensions_mut().remove();
            *handed_over.lock().unwrap() = Some(Handler { cost, status });
            let respond = |status: u16| Response::builder().status(status).body(Body::empty());
            chosen.map(move |status| Ok::<_, Infallible>(respond(status.unwrap()).unwrap()))
        });

        let order = Order { user, plan: self.user_plans[user], cost, is_critical };
        let request = http::Request::get("/").extension(order).body(Body::empty()).unwrap();
        let reply = self.fleet.nodes[node].layer.layer(handler).oneshot(request);
        self.last_request += 1;
        Request {
            id: self.last_request,
            node,
            order,
            reply: Some(tokio::task::coop::unconstrained(reply).map(Result::unwrap).boxed()),
            called,
            status: None,
            cost: None,
            plans: (0..self.own_plans.len()).map(|rule| self.plan(rule, order.plan)).collect(),
            own_plans: (0..self.own_plans.len()).map(|rule| self.plan(rule, 0)).collect(),
            bills: Vec::new(),
            is_slot_in_redis: false,
        }
    }

    /// A request's plan under a rule. One that was the rule's own follows a change of that.
    fn plan_of(&self, request: &Request, rule: usize) -> Option<Plan> {
        let is_own = request.plans[rule] == request.own_plans[rule];
        if is_own { self.plan(rule, 0) } else { request.plans[rule] }
    }

    fn claims(&self, request: &Request) -> Vec<Claim> {
        let Order { user, cost, is_critical, .. } = request.order;
        let claim = |rule: usize| {
            let plan = self.plan_of(request, rule);
            let whole = plan.map_or(0, |plan| plan.limit);
            let kept = kept(self.setup.rules[rule].has_reserve, is_critical, whole);
            let limit = whole - kept;
            // An estimate of nothing, or of more than the quota, passes while anything is left.
            let is_open_ended = self.setup.rules[rule].has_estimate && !(1..=limit).contains(&cost);
            let (needs, takes) = if is_open_ended { (1, cost.min(limit)) } else { (cost, cost) };
            Claim { key: (rule, user), plan, kept, needs, takes, is_check: false }
        };
        (0..self.setup.rules.len()).map(claim).collect()
    }

    pub(crate) async fn request(&mut self, node: usize, user: usize, cost: u32, is_critical: bool) {
        let request = self.prepare(node, user, cost, is_critical);
        self.decide(request, false).await;
    }

    /// Each waiter has reached the end of its wait.
    pub(crate) async fn serve_waiters(&mut self) {
        while let Some(index) = self.requests.iter().position(Request::is_waiting) {
            let request = self.requests.remove(index);
            self.decide(request, true).await;
        }
    }

    async fn decide(&mut self, mut request: Request, has_waited: bool) {
        let handle = self.fleet.nodes[request.node].handle.clone();
        let may_queue = self.setup.has_queue && !has_waited;
        let delayed = || if may_queue { handle.stats().rule("queue").unwrap().delayed } else { 0 };
        let delayed_before = delayed();

        let claims = self.claims(&request);
        let mut trial = Trial::begin(self, request.node, claims.clone());
        trial.order = Some(request.order);
        trial.has_waited = has_waited;
        let progress = request.progress(|| delayed() > delayed_before).await;
        request.is_slot_in_redis = !self.fleet.is_out(request.node) && !self.had_mishap(&trial);
        // A slot may have been granted, and its answer lost or the request refused by another call.
        if !request.is_slot_in_redis || !matches!(progress, Progress::Called) {
            self.note_release(request.node, request.order.user);
        }

        match progress {
            Progress::Queued => {
                self.note_plans(&trial, false);
                self.requests.push(request);
            }
            Progress::Refused(refusal) => self.judge(trial, request.id, Some(&refusal)),
            Progress::Called => {
                self.judge(trial, request.id, None);
                let bill = |claim: &Claim| {
                    let is_open = claim.plan.is_some();
                    Bill { reserved: claim.takes, is_open, is_waived: !is_open, stated: None }
                };
                request.bills = claims.iter().map(bill).collect();
                self.requests.push(request);
                self.close_bills(self.requests.len() - 1);
            }
        }
    }

    /// In memory it is decided as it is sent. On Redis it must cost nothing.
    pub(crate) async fn abandon(&mut self, node: usize, user: usize, cost: u32) {
        let asks_redis = |rule| self.is_in_redis(rule) && !self.setup.rules[rule].is_leased;
        let is_pending = asks_redis(0) && self.plan(0, self.user_plans[user]).is_some();
        if !is_pending || self.fleet.is_out(node) || cost == 0 {
            return;
        }
        let mut request = self.prepare(node, user, cost, false);
        let trial = Trial::begin(self, node, self.claims(&request));
        if let Some(response) = request.reply.as_mut().unwrap().now_or_never() {
            return self.judge_loosely(trial, response.extensions().get());
        }

        // Lets the call go out, so that it is the answer that finds nobody.
        tokio::task::yield_now().await;
        drop(request);
        self.fleet.nodes[node].handle.flush().await.unwrap();
        self.judge_loosely(trial, None);
    }

    fn pick(&self, which: usize, fits: impl Fn(&Request) -> bool) -> Option<usize> {
        let fitting: Vec<_> =
            (0..self.requests.len()).filter(|&i| fits(&self.requests[i])).collect();
        fitting.get(which % fitting.len().max(1)).copied()
    }

    /// The second law: a higher figure counts at once, and a lower one does not.
    pub(crate) fn state(&mut self, which: usize, total: u32) {
        let Some(index) = self.pick(which, |request| request.cost.is_some()) else { return };
        for rule in 0..self.setup.rules.len() {
            let request = &self.requests[index];
            let bill = request.bills[rule];
            if !self.setup.rules[rule].has_estimate {
                continue;
            }
            request.cost.as_ref().unwrap().set(&rule.to_string(), total);
            if bill.is_waived {
                continue;
            }

            let (id, node, key) = (request.id, request.node, (rule, request.order.user));
            let own = self.plan_of(request, rule).unwrap_or(self.own_plans[rule]);
            let excess = total.saturating_sub(bill.reserved);
            if excess > 0 {
                self.charge_late(node, key, id, excess, own);
            }
            let reserved = bill.reserved + excess;
            self.requests[index].bills[rule] = Bill { reserved, stated: Some(total), ..bill };
            self.judge_budget(&self.requests[index], rule, reserved - total);
        }
    }

    /// What a request has left is what its key has, and what is `unused` of its own reservation.
    fn judge_budget(&self, request: &Request, rule: usize, unused: u32) {
        let setup = &self.setup.rules[rule];
        let account = &self.books[&(rule, request.order.user)].account;
        let left = request.cost.as_ref().unwrap().left(&rule.to_string()).unwrap();
        if self.plan_of(request, rule).is_none() {
            return assert_eq!(left, 0, "its rule has been blocked");
        }

        // On Redis it is what the node last heard, which the ledger does not follow.
        let is_plan_known =
            account.least() > 0 && !account.is_blurred() && !account.is_plan_provisional;
        if self.is_in_redis(rule) || setup.warms_up || !is_plan_known {
            return;
        }

        let whole = self.plan_of(request, rule).map_or(0, |plan| plan.limit);
        let kept = kept(setup.has_reserve, request.order.is_critical, whole);
        let with = |used| (account.plan.limit + unused).saturating_sub(used + kept);
        assert!(
            (with(account.most())..=with(account.least())).contains(&left),
            "{left} left of {account:?}"
        );
    }

    /// The third law: it is made in the key's plan, and in its `own` only if the key is absent.
    fn charge_late(&mut self, node: usize, key: KeyId, id: usize, units: u32, own: Plan) {
        let is_in_step = self.is_in_step(node, key);
        let latest = self.latest_plan(key);
        let book = self.book(key);
        let is_contested = book.account.plan != own || latest.is_some_and(|plan| plan != own);
        // With a clock that stands still, nothing tells two plans' admissions of nothing apart.
        if is_contested && (!is_in_step || latest.is_some() || book.has_old_writes) {
            book.account.blur();
        }
        book.account.charge_late(id, units, own);
        self.note_write(node, key, units);
    }

    /// The plan of an open request that reserved nothing, and so may have left no trace on its key.
    fn latest_plan(&self, (rule, user): KeyId) -> Option<Plan> {
        let is_empty = |it: &&Request| it.order.user == user && it.order.cost == 0;
        let mut plans =
            self.requests.iter().filter(is_empty).filter_map(|it| self.plan_of(it, rule));
        let account = &self.books[&(rule, user)].account;
        plans.rfind(|&plan| plan != account.plan || account.most() == 0)
    }

    pub(crate) async fn respond(&mut self, which: usize, is_free: bool) {
        let Some(index) = self.pick(which, Request::is_in_flight) else { return };
        let request = &mut self.requests[index];
        request.status.take().unwrap().send(if is_free { 204 } else { 200 }).unwrap();
        request.reply.take().unwrap().await;

        for rule in 0..self.setup.rules.len() {
            if is_free && self.setup.rules[rule].is_refundable {
                self.lower(index, rule, 0);
                self.requests[index].bills[rule].is_waived = true;
            }
        }
        self.close_bills(index);
    }

    pub(crate) fn settle(&mut self, which: usize) {
        if let Some(index) = self.pick(which, |request| request.cost.is_some()) {
            self.requests[index].cost = None;
            self.close_bills(index);
        }
    }

    pub(crate) fn leave(&mut self, which: usize) {
        let Some(index) = self.pick(which, |_| true) else { return };
        let request = &mut self.requests[index];
        request.reply = None;
        request.status = None;
        request.cost = None;
        self.close_bills(index);
    }

    /// Gives back the surplus of a request that has no `ActualCost` left, and closes what is final.
    fn close_bills(&mut self, index: usize) {
        for rule in 0..self.requests[index].bills.len() {
            let request = &self.requests[index];
            let (setup, bill) = (&self.setup.rules[rule], request.bills[rule]);
            let may_be_stated = setup.has_estimate && request.cost.is_some();
            let may_be_refunded = setup.is_refundable && request.is_in_flight();
            let (node, key) = (request.node, (rule, request.order.user));

            if let Some(stated) = bill.stated.filter(|_| !may_be_stated) {
                self.lower(index, rule, stated);
            }
            if bill.is_open && (bill.is_waived || !may_be_stated && !may_be_refunded) {
                self.requests[index].bills[rule].is_open = false;
                // Until Redis hears of its end, other nodes take it to be open.
                self.note_write(node, key, 0);
            }
        }
        let request = &self.requests[index];
        let is_over = request.reply.is_none() && request.cost.is_none();
        if !request.is_in_flight() {
            self.note_release(request.node, request.order.user);
        }
        if is_over {
            self.requests.remove(index);
        }
    }

    fn lower(&mut self, index: usize, rule: usize, total: u32) {
        let request = &mut self.requests[index];
        let surplus = request.bills[rule].reserved.saturating_sub(total);
        request.bills[rule].reserved -= surplus;
        let (id, node, key) = (request.id, request.node, (rule, request.order.user));
        if surplus == 0 {
            return;
        }

        let book = self.book(key);
        let is_exact = book.account.is_exact();
        let gone = book.account.give_back(Some(id), surplus);
        // A bucket does not know whose units have refilled, nor any key whose were refunded.
        if book.has_refilled || book.was_relieved || !is_exact {
            book.account.doubt(gone, 0);
        }
        book.shares.remove(&node);
        self.note_write(node, key, surplus);
    }

    /// The units of a key that open requests hold, and those that `node` knows may come back.
    pub(crate) fn open_units(&self, node: usize, (rule, user): KeyId) -> OpenUnits {
        let account = &self.books[&(rule, user)].account;
        let mut open = OpenUnits::default();
        for request in self.requests.iter().filter(|it| it.order.user == user) {
            let Some(bill) = request.bills.get(rule).filter(|bill| bill.is_open) else { continue };
            let is_refundable = self.setup.rules[rule].is_refundable && request.is_in_flight();
            let firm = if is_refundable { 0 } else { bill.stated.unwrap_or(0) };
            let soft = bill.reserved.saturating_sub(firm);
            open.counted += account.used_by(request.id);
            open.reserved += bill.reserved;
            if request.node == node {
                open.soft_here += account.used_by(request.id).saturating_sub(firm);
            }
            // A node cannot tell how much of another's reservation is firm.
            open.may_come_back |= if request.node == node { soft > 0 } else { bill.reserved > 0 };
        }
        open
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct OpenUnits {
    /// On all nodes: those that still count, and all that were taken.
    pub(crate) counted: u32,
    pub(crate) reserved: u32,
    /// On one node: those that count and are beyond what handlers have stated.
    pub(crate) soft_here: u32,
    /// Whether any may come back, for all that this node can know.
    pub(crate) may_come_back: bool,
}
