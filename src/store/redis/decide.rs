//! One decision over rules that live in leases, in this node's memory and in Redis.
//!
//! What the node can take by itself is taken first, and given back if Redis refuses. So for a moment
//! a refused request can make another look over its limit, but too many are never admitted.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::{SmallVec, smallvec};
use tokio::time::Instant;

use super::backend::RedisBackend;
use super::leases::Refill;
use super::over_limit::Shortage;
use super::settings::Outage;
use super::transport::Fault;
use super::wire::{self, Action, Answer, Item};
use crate::algorithm::Verdict;
use crate::clock::{Clock, Nanos, SECOND};
use crate::runtime;
use crate::store::{Batch, Book, Charge, PendingBatch, Placement, Source};

/// Beyond this many decisions waiting for Redis, the outage policy answers at once.
const MAX_WAITING: usize = 10_000;
const RETRY_AFTER_OUTAGE: Nanos = SECOND;

/// Indices into a batch, of charges that one script call can decide.
type Group = SmallVec<[usize; 4]>;

impl RedisBackend {
    pub(in crate::store) fn decide(
        self: &Arc<Self>,
        books: &Arc<[Book]>,
        batch: &mut Batch,
    ) -> Option<PendingBatch> {
        let mut any_local = false;
        for charge in &mut batch.charges {
            let book = &books[charge.rule];
            let Some(remote) = &book.remote else {
                any_local = true;
                continue;
            };
            if book.placement == Placement::Leased
                && let Some(unspent) = self.leases.spend(book, remote, charge, batch.now)
            {
                self.give_back(unspent, batch.now);
            }
            self.repeat_refusal(book, charge, batch.timeout, batch.now);
        }
        if any_local {
            let is_local = |charge: &Charge| books[charge.rule].remote.is_none();
            self.memory.decide(books, batch, is_local, !batch.is_blocked(books));
        }
        if batch.is_blocked(books) {
            self.undo(books, batch);
            return None;
        }
        if !batch.charges.iter().any(|charge| is_open(charge, batch.report)) {
            return None;
        }
        let tentative = Tentative {
            crowded: self.waiting.fetch_add(1, Relaxed) >= MAX_WAITING,
            shared: self.clone(),
            books: books.clone(),
            batch: std::mem::take(batch),
        };
        Some(Box::pin(tentative.finish()))
    }

    fn repeat_refusal(&self, book: &Book, charge: &mut Charge, timeout: Option<Nanos>, now: Nanos) {
        if charge.source == Source::Nobody {
            let is_leased = book.placement == Placement::Leased;
            let in_hand = if is_leased { self.leases.in_hand(book, charge) } else { 0 };
            self.over_limit.repeat(book, charge, in_hand, timeout, now);
        }
    }

    /// Waits run from when the answer came, unless Redis is told the time.
    fn catch_up(&self, batch: &mut Batch) {
        if !matches!(self.clock, Clock::Manual(_)) {
            batch.now = self.clock.now();
        }
    }

    fn undo(&self, books: &[Book], batch: &mut Batch) {
        for charge in &mut batch.charges {
            if let Some(receipt) = charge.receipt() {
                self.refund(&books[charge.rule], receipt, batch.now);
                charge.mark = None;
            }
        }
    }

    /// Asks Redis about every open charge. Those that it does not answer in time stay open.
    async fn consult(self: &Arc<Self>, books: &[Book], batch: &mut Batch) {
        let deadline = self.servers.deadline();
        let Some(mut refills) = self.claim_refills(books, batch, deadline).await else {
            return;
        };
        let mut groups = self.groups(books, batch);
        while let Some(group) = groups.pop_front() {
            // After a refusal the rest are asked only for their waits.
            let action = if batch.is_blocked(books) { Action::DryRun } else { Action::Charge };
            let items = group.iter().filter_map(|&index| {
                item(
                    books,
                    batch,
                    &batch.charges[index],
                    refills.get(index).and_then(Option::as_ref),
                )
            });
            let job = self.job(action, batch.charges[group[0]].id.hash_tag(), batch.now, items);
            match self.servers.run(job, deadline).await {
                Ok(reply) => {
                    self.catch_up(batch);
                    for (&index, answer) in group.iter().zip(wire::answers(&reply)) {
                        let refill = refills.get_mut(index).and_then(Option::as_mut);
                        self.accept(books, batch, index, &answer, refill);
                    }
                }
                // While a slot migrates, its keys can be on two servers.
                Err(Fault::KeysApart) if group.len() > 1 => {
                    group.iter().rev().for_each(|&index| groups.push_front(smallvec![index]));
                }
                Err(_) => {}
            }
        }
    }

    /// Waits out other requests' refills of this batch's leases, and claims those still needed.
    /// `None` if that settles the batch or takes too long.
    async fn claim_refills(
        self: &Arc<Self>,
        books: &[Book],
        batch: &mut Batch,
        deadline: Instant,
    ) -> Option<Vec<Option<Refill<'_>>>> {
        if !batch.charges.iter().any(|charge| books[charge.rule].placement == Placement::Leased) {
            return Some(Vec::new());
        }
        self.tend_leases();
        loop {
            match self.leases.claim(books, &mut batch.charges) {
                Ok(refills) => return Some(refills),
                Err(gate) => _ = runtime::timeout_at(deadline, gate.acquire()).await?,
            }
            // The refill may have brought tokens for this batch, or word that there are none.
            self.leases.pay(books, &mut batch.charges);
            for charge in &mut batch.charges {
                self.repeat_refusal(&books[charge.rule], charge, batch.timeout, batch.now);
            }
            if batch.is_blocked(books) {
                return None;
            }
        }
    }

    /// The open charges, by Cluster slot. Those that fewest clients share go first, so a client over
    /// its own limit never touches everyone's.
    fn groups(&self, books: &[Book], batch: &Batch) -> VecDeque<Group> {
        let charges = &batch.charges;
        let mut open: Group =
            (0..charges.len()).filter(|&index| is_open(&charges[index], batch.report)).collect();
        let place = |&index: &usize| {
            (self.servers.is_cluster())
                .then(|| (books[charges[index].rule].scope, charges[index].id.hash_tag()))
        };
        open.sort_by_key(place);
        open.chunk_by(|a, b| place(a) == place(b)).map(Group::from_slice).collect()
    }

    fn accept(
        &self,
        books: &[Book],
        batch: &mut Batch,
        index: usize,
        answer: &Answer,
        refill: Option<&mut Refill<'_>>,
    ) {
        let (charge, now) = (&mut batch.charges[index], batch.now);
        let book = &books[charge.rule];
        (charge.source, charge.verdict) = (Source::Redis, answer.verdict);
        (charge.usage, charge.mark) = (answer.usage, answer.mark);
        if let Some(remote) = &book.remote {
            remote.peak.observe(charge.id, charge.full_params(book), answer, now);
        }
        let asked = charge.cost - refill.as_ref().map_or(0, |refill| refill.in_hand);
        let gather = refill.is_some_and(|refill| {
            refill.fill(charge, answer, now);
            refill.is_hot(charge.cost) && batch.timeout.is_none_or(|timeout| timeout == 0)
        });
        let left = answer.limit.saturating_sub(answer.usage.used);
        let (cost, wait) = match answer.verdict {
            Verdict::Refuse { wait } => (asked, wait),
            Verdict::Never => (asked, Nanos::MAX),
            // The grant emptied the bucket, so there is no use asking when the lease runs out.
            Verdict::Pass { .. } if gather && left == 0 => (1, answer.usage.next),
            _ => return,
        };
        let shortage = Shortage { cost, wait, usage: answer.usage, gather };
        self.over_limit.remember(book, charge, shortage, batch.timeout, now);
    }

    /// Decides the charges that Redis left open.
    fn apply_outage_policy(&self, books: &[Book], batch: &mut Batch) {
        let unanswered = |charge: &Charge| is_open(charge, false);
        if !batch.charges.iter().any(unanswered) {
            return;
        }
        self.servers.health().fell_back();
        self.catch_up(batch);
        for charge in batch.charges.iter_mut().filter(|charge| unanswered(charge)) {
            match self.outage {
                Outage::Allow => {}
                Outage::Refuse => charge.verdict = Verdict::Refuse { wait: RETRY_AFTER_OUTAGE },
                Outage::Local => {
                    charge.id = self.local_id(charge.id);
                    charge.scale = charge.scale.divided_by(self.replicas);
                }
            }
        }
        if self.outage == Outage::Local {
            self.memory.decide(books, batch, unanswered, true);
        }
    }
}

/// Whether a charge still needs an answer. One that costs nothing does only for its usage.
fn is_open(charge: &Charge, report: bool) -> bool {
    charge.source == Source::Nobody && (charge.cost > 0 || report)
}

fn item(
    books: &[Book],
    batch: &Batch,
    charge: &Charge,
    refill: Option<&Refill<'_>>,
) -> Option<Item> {
    let book = &books[charge.rule];
    let (in_hand, extra) = refill.map_or((0, 0), |refill| (refill.in_hand, refill.wanted));
    Some(Item {
        cost: charge.cost - in_hand,
        extra,
        max_delay: charge.full_params(book).max_delay(batch.timeout),
        ..RedisBackend::item(book, book.remote.as_ref()?, charge, batch.now)
    })
}

/// A batch that is partly taken. Unless it is admitted, dropping it gives everything back.
struct Tentative {
    shared: Arc<RedisBackend>,
    books: Arc<[Book]>,
    batch: Batch,
    crowded: bool,
}

impl Tentative {
    async fn finish(mut self) -> Batch {
        let Self { shared, books, batch, crowded } = &mut self;
        if !*crowded {
            shared.consult(books, batch).await;
        }
        if !batch.is_blocked(books) {
            shared.apply_outage_policy(books, batch);
        }
        if batch.is_blocked(books) {
            shared.undo(books, batch);
        }
        std::mem::take(batch)
    }
}

impl Drop for Tentative {
    fn drop(&mut self) {
        self.shared.undo(&self.books, &mut self.batch);
        self.shared.waiting.fetch_sub(1, Relaxed);
    }
}
