//! One decision over rules that live in leases, in this node's memory and in Redis.
//!
//! What the node can take by itself is taken first, and given back if Redis refuses. So for a moment
//! a refused request can make another look over its limit, but too many are never admitted.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::{SmallVec, smallvec};
use tokio::time::Instant;

use super::leases::Refill;
use super::refusals::Shortage;
use super::settings::Outage;
use super::shared::Shared;
use super::transport::Fault;
use super::wire::{self, Action, Answer, Item};
use crate::algorithm::Ruling;
use crate::clock::{Clock, Nanos, SECOND};
use crate::runtime;
use crate::store::{Bill, Book, Charge, PendingBill, Placement, Source};

/// Beyond this many decisions waiting for Redis, the outage policy answers at once.
const MAX_WAITING: usize = 10_000;
const RETRY_AFTER_OUTAGE: Nanos = SECOND;

/// Indices into a bill, of charges that one script call can decide.
type Group = SmallVec<[usize; 4]>;

impl Shared {
    pub(in crate::store) fn decide(
        self: &Arc<Self>,
        books: &Arc<[Book]>,
        bill: &mut Bill,
    ) -> Option<PendingBill> {
        let mut any_local = false;
        for charge in &mut bill.charges {
            let book = &books[charge.rule];
            let Some(shelf) = &book.shelf else {
                any_local = true;
                continue;
            };
            if book.placement == Placement::Leased
                && let Some(unspent) = self.leases.spend(book, shelf, charge, bill.now)
            {
                self.give_back(unspent, bill.now);
            }
            self.repeat_refusal(book, charge, bill.timeout, bill.now);
        }
        if any_local {
            let is_local = |charge: &Charge| books[charge.rule].shelf.is_none();
            self.memory.decide(books, bill, is_local, !bill.is_blocked(books));
        }
        if bill.is_blocked(books) {
            self.undo(books, bill);
            return None;
        }
        if !bill.charges.iter().any(|charge| is_open(charge, bill.report)) {
            return None;
        }
        let tentative = Tentative {
            crowded: self.waiting.fetch_add(1, Relaxed) >= MAX_WAITING,
            shared: self.clone(),
            books: books.clone(),
            bill: std::mem::take(bill),
        };
        Some(Box::pin(tentative.finish()))
    }

    fn repeat_refusal(&self, book: &Book, charge: &mut Charge, timeout: Option<Nanos>, now: Nanos) {
        if charge.source == Source::Nobody {
            let is_leased = book.placement == Placement::Leased;
            let in_hand = if is_leased { self.leases.in_hand(book, charge) } else { 0 };
            self.refusals.repeat(book, charge, in_hand, timeout, now);
        }
    }

    /// Waits run from when the answer came, unless Redis is told the time.
    fn catch_up(&self, bill: &mut Bill) {
        if !matches!(self.clock, Clock::Manual(_)) {
            bill.now = self.clock.now();
        }
    }

    fn undo(&self, books: &[Book], bill: &mut Bill) {
        for charge in &mut bill.charges {
            if let Some(receipt) = charge.receipt() {
                self.credit(&books[charge.rule], receipt, bill.now);
                charge.mark = None;
            }
        }
    }

    /// Asks Redis about every open charge. Those that it does not answer in time stay open.
    async fn consult(self: &Arc<Self>, books: &[Book], bill: &mut Bill) {
        let deadline = self.servers.deadline();
        let Some(mut refills) = self.claim_refills(books, bill, deadline).await else {
            return;
        };
        let mut groups = self.groups(books, bill);
        while let Some(group) = groups.pop_front() {
            // After a refusal the rest are asked only for their waits.
            let action = if bill.is_blocked(books) { Action::DryRun } else { Action::Charge };
            let items = group.iter().filter_map(|&index| {
                item(books, bill, &bill.charges[index], refills.get(index).and_then(Option::as_ref))
            });
            let job = self.job(action, bill.charges[group[0]].id.home(), bill.now, items);
            match self.servers.run(job, deadline).await {
                Ok(reply) => {
                    self.catch_up(bill);
                    for (&index, answer) in group.iter().zip(wire::answers(&reply)) {
                        let refill = refills.get_mut(index).and_then(Option::as_mut);
                        self.accept(books, bill, index, &answer, refill);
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

    /// Waits out other requests' refills of this bill's leases, and claims those still needed.
    /// `None` if that settles the bill or takes too long.
    async fn claim_refills(
        self: &Arc<Self>,
        books: &[Book],
        bill: &mut Bill,
        deadline: Instant,
    ) -> Option<Vec<Option<Refill<'_>>>> {
        if !bill.charges.iter().any(|charge| books[charge.rule].placement == Placement::Leased) {
            return Some(Vec::new());
        }
        self.tend_leases();
        loop {
            match self.leases.claim(books, &mut bill.charges) {
                Ok(refills) => return Some(refills),
                Err(gate) => _ = runtime::timeout_at(deadline, gate.acquire()).await?,
            }
            // The refill may have brought tokens for this bill, or word that there are none.
            self.leases.pay(books, &mut bill.charges);
            for charge in &mut bill.charges {
                self.repeat_refusal(&books[charge.rule], charge, bill.timeout, bill.now);
            }
            if bill.is_blocked(books) {
                return None;
            }
        }
    }

    /// The open charges, by Cluster slot. Those that fewest clients share go first, so a client over
    /// its own limit never touches everyone's.
    fn groups(&self, books: &[Book], bill: &Bill) -> VecDeque<Group> {
        let charges = &bill.charges;
        let mut open: Group =
            (0..charges.len()).filter(|&index| is_open(&charges[index], bill.report)).collect();
        let place = |&index: &usize| {
            (self.servers.is_cluster())
                .then(|| (books[charges[index].rule].scope, charges[index].id.home()))
        };
        open.sort_by_key(place);
        open.chunk_by(|a, b| place(a) == place(b)).map(Group::from_slice).collect()
    }

    fn accept(
        &self,
        books: &[Book],
        bill: &mut Bill,
        index: usize,
        answer: &Answer,
        refill: Option<&mut Refill<'_>>,
    ) {
        let (charge, now) = (&mut bill.charges[index], bill.now);
        let book = &books[charge.rule];
        (charge.source, charge.ruling) = (Source::Redis, answer.ruling);
        (charge.standing, charge.mark) = (answer.standing, answer.mark);
        if let Some(shelf) = &book.shelf {
            shelf.peak.observe(charge.id, charge.full_terms(book), answer, now);
        }
        let asked = charge.cost - refill.as_ref().map_or(0, |refill| refill.in_hand);
        let gather = refill.is_some_and(|refill| {
            refill.fill(charge, answer, now);
            refill.is_hot(charge.cost) && bill.timeout.is_none_or(|timeout| timeout == 0)
        });
        let left = answer.limit.saturating_sub(answer.standing.used);
        let (cost, wait) = match answer.ruling {
            Ruling::Refuse { wait } => (asked, wait),
            Ruling::Never => (asked, Nanos::MAX),
            // The grant emptied the bucket, so there is no use asking when the lease runs out.
            Ruling::Pass { .. } if gather && left == 0 => (1, answer.standing.next),
            _ => return,
        };
        let shortage = Shortage { cost, wait, standing: answer.standing, gather };
        self.refusals.remember(book, charge, shortage, bill.timeout, now);
    }

    /// Decides the charges that Redis left open.
    fn apply_outage_policy(&self, books: &[Book], bill: &mut Bill) {
        let unanswered = |charge: &Charge| is_open(charge, false);
        if !bill.charges.iter().any(unanswered) {
            return;
        }
        self.servers.health().fell_back();
        self.catch_up(bill);
        for charge in bill.charges.iter_mut().filter(|charge| unanswered(charge)) {
            match self.outage {
                Outage::Allow => {}
                Outage::Refuse => charge.ruling = Ruling::Refuse { wait: RETRY_AFTER_OUTAGE },
                Outage::Local => {
                    charge.id = self.local_id(charge.id);
                    charge.scale = charge.scale.divided_by(self.replicas);
                }
            }
        }
        if self.outage == Outage::Local {
            self.memory.decide(books, bill, unanswered, true);
        }
    }
}

/// Whether a charge still needs an answer. One that costs nothing does only for its standing.
fn is_open(charge: &Charge, report: bool) -> bool {
    charge.source == Source::Nobody && (charge.cost > 0 || report)
}

fn item(books: &[Book], bill: &Bill, charge: &Charge, refill: Option<&Refill<'_>>) -> Option<Item> {
    let book = &books[charge.rule];
    let (in_hand, extra) = refill.map_or((0, 0), |refill| (refill.in_hand, refill.wanted));
    Some(Item {
        cost: charge.cost - in_hand,
        extra,
        patience: charge.full_terms(book).patience(bill.timeout),
        ..Shared::item(book, book.shelf.as_ref()?, charge, bill.now)
    })
}

/// A bill that is partly taken. Unless it is admitted, dropping it gives everything back.
struct Tentative {
    shared: Arc<Shared>,
    books: Arc<[Book]>,
    bill: Bill,
    crowded: bool,
}

impl Tentative {
    async fn finish(mut self) -> Bill {
        let Self { shared, books, bill, crowded } = &mut self;
        if !*crowded {
            shared.consult(books, bill).await;
        }
        if !bill.is_blocked(books) {
            shared.apply_outage_policy(books, bill);
        }
        if bill.is_blocked(books) {
            shared.undo(books, bill);
        }
        std::mem::take(bill)
    }
}

impl Drop for Tentative {
    fn drop(&mut self) {
        self.shared.undo(&self.books, &mut self.bill);
        self.shared.waiting.fetch_sub(1, Relaxed);
    }
}
