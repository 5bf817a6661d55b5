//! One request's wait, and the attempts that end it.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use smallvec::SmallVec;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::charges::{Wait, WaitingCharges};
use super::lines::{Lines, WaiterId};
use crate::algorithm::Verdict;
use crate::batch::{Ask, Batch, KeyCharge};
use crate::clock::{Clock, MILLISECOND, Moment, Nanos};
use crate::engine::live::Live;
use crate::engine::rule_set::Owner;
use crate::support::runtime;

/// How long a waiter may overstay its limit, and leave its turn unused before others pass it.
const GRACE: Nanos = 100 * MILLISECOND;
/// A waiter that is this little late was held up by its timer, and is counted as if on time.
const TIMER_SLACK: Nanos = 10 * MILLISECOND;
/// The head start that other nodes' waiters get over one that would go sooner than it was promised.
const HEAD_START: Nanos = 5 * MILLISECOND;

/// Where a request stands once the store has answered.
#[expect(clippy::large_enum_variant, reason = "it is moved once, and a box would allocate")]
pub(crate) enum Step<R: Owner> {
    /// Admitted unless the batch is refused, under these rules.
    Decided(Arc<R>, Batch),
    Queued(Box<Waiter<R>>),
}

/// A request in the queue, which has been charged nothing. Dropping it lets others move up.
pub(crate) struct Waiter<R: Owner> {
    live: Arc<Live<R>>,
    charges: WaitingCharges<R>,
    id: WaiterId,
    state: WaiterState,
    signal: Arc<Notify>,
    arrival: Moment,
    /// When it was to go, as things stood on arrival.
    promised: Nanos,
    /// When it is next to act.
    due: Nanos,
    /// The earliest that it can have been free to go.
    free_since: Nanos,
    /// How long the store took to answer it last.
    round_trip: Nanos,
}

/// Where a waiter stands.
#[derive(Clone, Copy, PartialEq, Eq)]
enum WaiterState {
    InLine,
    /// Its delay has passed on tokio's timer while a manual clock stood still, so its next attempt is
    /// its last, and may reserve a moment in the store.
    Overtime,
    Left,
}

impl<R: Owner> Waiter<R> {
    pub(super) fn new(
        live: Arc<Live<R>>,
        charges: WaitingCharges<R>,
        id: WaiterId,
        signal: Arc<Notify>,
        arrival: Moment,
        due: Nanos,
    ) -> Self {
        Self {
            live,
            charges,
            id,
            state: WaiterState::InLine,
            signal,
            arrival,
            promised: due,
            due,
            free_since: arrival.now,
            round_trip: 0,
        }
    }

    /// Waits until an [attempt](Self::attempt) is worth making.
    pub(crate) async fn turn(mut self: Box<Self>) -> Box<Self> {
        let mut has_news = false;
        loop {
            has_news |= self.follow_rules();
            let first_since = self.lock(|lines, id| lines.first_since(id));
            let Some(first_since) = first_since else {
                if self.wait_behind().await {
                    return self;
                }
                has_news = true;
                continue;
            };

            self.free_since = self.free_since.max(first_since);
            if self.due <= self.clock().now() || has_news && !self.look_again().await {
                return self;
            }

            let sleep = self.clock().sleep_until(self.due, self.arrival);
            match self.unless_signalled(sleep).await {
                None => has_news = true,
                Some(true) => (self.free_since, has_news) = (self.due, false),
                Some(false) => {
                    self.state = WaiterState::Overtime;
                    return self;
                }
            }
        }
    }

    /// Asks for all the request's charges. If they are granted, it must go on at once.
    pub(crate) async fn attempt(mut self: Box<Self>) -> Step<R> {
        self.follow_rules();
        let now = self.clock().now();
        let lateness = now.saturating_sub(self.free_since);
        let late = if lateness <= TIMER_SLACK || self.clock().is_manual() { lateness } else { 0 };

        let mut batch = self.charges.batch();
        batch.question.late = late + self.round_trip;
        if self.state == WaiterState::Overtime {
            batch.question.timeout = self.charges.question.timeout;
        }

        let mut answers = self.ask(batch, Ask::Commit).await;
        if !answers.is_refused() {
            self.leave(now - late);
            self.charges.forget_own_announcements(&mut answers);
        } else if self.state == WaiterState::InLine && self.reschedule(&answers) {
            return Step::Queued(self);
        } else {
            self.give_up(&mut answers);
        }

        self.charges.show_reservations(&mut answers);
        self.charges.count(&mut answers).await;
        Step::Decided(self.charges.owner.clone(), answers)
    }

    /// Sleeps until it has moved up. True if it is to try out of turn: its time is up, or nobody is
    /// polling the waiter in front.
    async fn wait_behind(&mut self) -> bool {
        let clock = self.clock();
        let deadline = self.deadline();
        let overdue = async {
            let has_come = clock.sleep_until(self.due.min(deadline), self.arrival).await;
            let since = clock.now();
            runtime::sleep_until(Instant::now() + Duration::from_nanos(GRACE)).await;
            has_come.then_some(since)
        };
        let since = match self.unless_signalled(overdue).await {
            None => return false,
            Some(Some(since)) => since,
            Some(None) => {
                self.state = WaiterState::Overtime;
                return true;
            }
        };

        if since >= deadline || self.lock(|lines, id| lines.is_stalled(id, since)) {
            return true;
        }

        // The line is slower than it was. Doubling the wait keeps the checks few.
        let now = self.clock().now();
        self.due = now + now.saturating_sub(self.arrival.now).max(GRACE);
        self.lock(|lines, id| lines.set_due(id, self.due));
        false
    }

    /// Finds out when the store will have room. False if there is nothing to wait for.
    async fn look_again(&mut self) -> bool {
        let answers = self.ask(self.charges.batch(), Ask::Probe).await;
        self.reschedule(&answers)
    }

    async fn ask(&mut self, mut batch: Batch, ask: Ask) -> Batch {
        batch.question.wants_all = true;
        let asked_at = self.clock().now();
        if let Some(timeout) = self.charges.set().context.backend.timeout() {
            // Those behind would otherwise take a slow answer for a stall, and go out of turn.
            self.lock(|lines, id| lines.set_due(id, asked_at.saturating_add(timeout)));
        }

        let (answers, is_remote) = self.charges.ask(batch, ask).await;
        if is_remote {
            self.round_trip = answers.question.now.saturating_sub(asked_at).min(TIMER_SLACK);
        }
        answers
    }

    /// Moves to the lines that now hold it up. False if none does, or it cannot wait for them.
    fn reschedule(&mut self, answers: &Batch) -> bool {
        if answers.charges.iter().any(|charge| charge.binds && charge.answer.is_banned()) {
            return false;
        }

        let timeout = self.charges.question.timeout;
        let mut waits = SmallVec::<[Wait; 2]>::new();
        for index in self.charges.binding() {
            let charge = &answers.charges[index];
            if charge.answer.has_usage() && self.charges.params(index, answers).can_wait(timeout) {
                let time = if let Some(Verdict::Refuse { wait }) = charge.answer.verdict {
                    wait
                } else {
                    0
                };
                waits.push(Wait { index, time });
            }
        }
        let Some(longest) = waits.iter().map(|wait| wait.time).max().filter(|&time| time > 0)
        else {
            return false;
        };
        let mut due = answers.question.now.saturating_add(longest);
        if due > self.deadline().saturating_add(GRACE) {
            return false;
        }

        let charges = &self.charges;
        let has_room = self.lock(|lines, id| {
            waits.retain(|wait| wait.time > 0 || lines.has_place(id, charges.line(wait.index)));
            charges.keep_longest(&mut waits, answers);
            for &Wait { index, .. } in &waits {
                let line = charges.line(index);
                let ahead = lines.ahead(line);
                let has_room = lines.has_reservation(id, line)
                    || charges
                        .verdict_behind(index, answers, &ahead, timeout)
                        .is_some_and(Verdict::passes);
                if !has_room {
                    return false;
                }
                if answers.charges[index].answer.announced > ahead.units
                    && due + HEAD_START < self.promised
                {
                    due = answers.question.now + longest + HEAD_START;
                }
            }
            charges.hold(lines, id, &waits);
            lines.set_due(id, due);
            true
        });
        if !has_room {
            return false;
        }

        self.due = due;
        self.charges.note_delays(&waits);
        true
    }

    /// Leaves refused. The wait that it is told is until it could go at once, behind those who stay.
    fn give_up(&mut self, answers: &mut Batch) {
        let now = self.clock().now();
        self.leave(now);
        self.charges.forget_own_announcements(answers);

        self.charges.set().context.queue.update(now, |lines| {
            for index in self.charges.binding() {
                let charge = &answers.charges[index];
                if !charge.answer.is_refused() || self.outlasts_all_waiters(charge) {
                    continue;
                }
                let ahead = lines.ahead(self.charges.line(index));
                let verdict = self.charges.verdict_behind(index, answers, &ahead, Some(0));
                if verdict.is_some_and(|verdict| !verdict.passes()) {
                    answers.charges[index].answer.verdict = verdict;
                }
            }
        });
    }

    /// Whether the key's next unit comes so late that those who stay will have given up too.
    fn outlasts_all_waiters(&self, charge: &KeyCharge) -> bool {
        let Some(Verdict::Refuse { wait }) = charge.answer.verdict else { return false };
        let is_like_the_rest = charge.cost == 1 && self.charges.question.timeout.is_none();
        is_like_the_rest && wait > self.charges.longest_wait().saturating_add(GRACE)
    }

    /// Those behind it could have gone from `moment`.
    fn leave(&mut self, moment: Nanos) {
        if self.state != WaiterState::Left {
            self.lock(|lines, id| lines.leave(id, moment));
            self.state = WaiterState::Left;
            self.charges.withdraw();
        }
    }

    /// True if the rules have been replaced.
    fn follow_rules(&mut self) -> bool {
        let owner = self.live.load();
        let has_changed = !Arc::ptr_eq(&owner, &self.charges.owner);
        if has_changed {
            self.charges.follow(&owner);
        }
        has_changed
    }

    /// `None` if the signal comes before `sleep` ends.
    async fn unless_signalled<T>(&self, sleep: impl Future<Output = T>) -> Option<T> {
        let mut signalled = pin!(self.signal.notified());
        let mut sleep = pin!(sleep);
        poll_fn(|cx| match signalled.as_mut().poll(cx) {
            Poll::Ready(()) => Poll::Ready(None),
            Poll::Pending => sleep.as_mut().poll(cx).map(Some),
        })
        .await
    }

    fn lock<T>(&self, change: impl FnOnce(&mut Lines, WaiterId) -> T) -> T {
        self.charges.set().context.queue.update(self.clock().now(), |lines| change(lines, self.id))
    }

    fn deadline(&self) -> Nanos {
        self.arrival.now.saturating_add(self.charges.longest_wait())
    }

    fn clock(&self) -> &Clock {
        self.charges.set().clock()
    }
}

impl<R: Owner> Drop for Waiter<R> {
    fn drop(&mut self) {
        self.leave(self.clock().now());
    }
}
