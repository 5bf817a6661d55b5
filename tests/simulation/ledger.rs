//! What each key has used, as a list of who took how much and until when.
//!
//! The manual leaves a few things open, such as the order of two nodes' late writes. The ledger
//! then keeps a *doubt* beside its figure, and the product must stay within that.

use jiff::ToSpan;
use jiff::tz::{Offset, TimeZone};

/// A moment since the epoch, or a length of time.
pub(crate) type Seconds = i64;

pub(crate) const HOUR: Seconds = 3_600;
/// A doubt that allows any count.
const ANY: u32 = 1_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    /// A unit comes back each `interval`, which divides an hour.
    Bucket {
        interval: Seconds,
    },
    /// A fixed window has one segment.
    Window {
        period: Seconds,
        segments: i64,
    },
    Log {
        period: Seconds,
    },
    /// A fixed window that turns this long after each period from the epoch.
    Anchored {
        period: Seconds,
        phase: Seconds,
    },
    /// A month that turns on this day, in a zone this many hours ahead of UTC.
    Month {
        offset: i8,
        day: i8,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Plan {
    pub(crate) shape: Shape,
    pub(crate) limit: u32,
}

impl Plan {
    pub(crate) fn is_bucket(self) -> bool {
        matches!(self.shape, Shape::Bucket { .. })
    }

    /// The usual length of its windows, if they are fixed.
    pub(crate) fn fixed_period(self) -> Option<Seconds> {
        match self.shape {
            Shape::Window { period, segments: 1 } | Shape::Anchored { period, .. } => Some(period),
            Shape::Month { .. } => Some(720 * HOUR),
            _ => None,
        }
    }

    /// When units that are taken at `now` stop counting. A bucket's drain instead.
    fn expiry(self, now: Seconds) -> Seconds {
        match self.shape {
            Shape::Bucket { .. } => Seconds::MAX,
            Shape::Window { period, segments } => now - now % (period / segments) + period,
            Shape::Log { period } => now + period,
            Shape::Anchored { period, phase } => now - (now - phase) % period + period,
            Shape::Month { offset, day } => {
                let zone = TimeZone::fixed(Offset::constant(offset));
                let local = jiff::Timestamp::from_second(now).unwrap().to_zoned_datetime(zone);
                let first = local.first_of_month().unwrap().start_of_day().unwrap();
                let turn = |months: i32| {
                    let month = first.checked_add(months.months()).unwrap();
                    let day = day.min(month.days_in_month());
                    month.checked_add((day - 1).days()).unwrap().timestamp().as_second()
                };
                if turn(0) > now { turn(0) } else { turn(1) }
            }
        }
    }
}

/// Units that one request took at one moment.
#[derive(Debug, Clone, Copy)]
struct Posting {
    request: usize,
    units: u32,
    until: Seconds,
}

/// One key of one rule.
#[derive(Debug, Clone)]
pub(crate) struct Account {
    pub(crate) plan: Plan,
    now: Seconds,
    /// Oldest first.
    postings: Vec<Posting>,
    /// Changes of plan since the key was last served.
    changes: u32,
    /// How many units fewer or more the product may count.
    under: u32,
    over: u32,
    /// The units are known, but not when they stop counting.
    is_blurred: bool,
    /// Its open window may be of an earlier anchor.
    is_off_grid: bool,
    /// Its plan is that of a late charge which found it empty, though the product may still
    /// know of a later admission.
    pub(crate) is_plan_provisional: bool,
    /// The end of the last fixed window that had units given back.
    refunded_until: Seconds,
}

impl Account {
    pub(crate) fn new(plan: Plan, now: Seconds) -> Self {
        Self {
            plan,
            now,
            postings: Vec::new(),
            changes: 0,
            under: 0,
            over: 0,
            is_blurred: false,
            is_off_grid: false,
            is_plan_provisional: false,
            refunded_until: 0,
        }
    }

    pub(crate) fn used(&self) -> u32 {
        self.postings.iter().map(|posting| posting.units).sum()
    }

    pub(crate) fn used_by(&self, request: usize) -> u32 {
        self.postings.iter().filter(|it| it.request == request).map(|it| it.units).sum()
    }

    pub(crate) fn least(&self) -> u32 {
        self.used().saturating_sub(self.under)
    }

    pub(crate) fn most(&self) -> u32 {
        self.used() + self.over
    }

    pub(crate) fn is_exact(&self) -> bool {
        self.least() == self.most()
    }

    pub(crate) fn is_blurred(&self) -> bool {
        self.is_blurred
    }

    pub(crate) fn doubt(&mut self, under: u32, over: u32) {
        self.under = (self.under + under).min(ANY);
        self.over = (self.over + over).min(ANY);
        // If it was ever empty, a window began on the new anchor.
        self.is_blurred |= self.is_off_grid && !self.is_exact();
    }

    pub(crate) fn doubt_all(&mut self) {
        self.doubt(ANY, ANY);
    }

    pub(crate) fn blur(&mut self) {
        self.is_blurred = true;
    }

    pub(crate) fn reset(&mut self) {
        *self = Self::new(self.plan, self.now);
    }

    pub(crate) fn advance(&mut self, now: Seconds) {
        if self.is_blurred && self.most() > 0 {
            self.doubt_all();
        }

        // Usage from another plan may be forgotten sooner than it is here, and late units with it.
        let is_forgotten = |posting: &Posting| posting.until <= now;
        if self.changes > 1 || self.plan.is_bucket() && self.postings.iter().any(is_forgotten) {
            self.doubt(self.used(), 0);
        }

        if let Shape::Bucket { interval } = self.plan.shape {
            let mut refilled = (now / interval - self.now / interval) as u32;
            for posting in &mut self.postings {
                let units = refilled.min(posting.units);
                posting.units -= units;
                refilled -= units;
            }
        }

        self.postings.retain(|posting| posting.until > now && posting.units > 0);
        self.now = now;
        if self.most() == 0 {
            self.reset();
        }
    }

    /// The same account at a later moment, absent other traffic.
    pub(crate) fn at(&self, moment: Seconds) -> Self {
        let mut later = self.clone();
        later.advance(moment);
        later
    }

    /// Moves to another plan, under which the units count as if they had been used just now.
    pub(crate) fn adopt(&mut self, plan: Plan) {
        let old = std::mem::replace(&mut self.plan, plan);
        if old == plan || self.most() == 0 {
            return;
        }
        self.changes += 1;
        if old.shape == plan.shape && !plan.is_bucket() {
            return;
        }
        if old.fixed_period().is_some() && old.fixed_period() == plan.fixed_period() {
            self.is_off_grid = true;
            return self.doubt(0, 0);
        }

        let last = self.postings.iter().map(|posting| posting.until).max().unwrap_or(0);
        let would_end = match old.shape {
            Shape::Bucket { interval } => self.now + interval * Seconds::from(self.most()),
            _ => last,
        };
        let until = match plan.shape {
            // After more changes, or with doubt, only the new pace bounds it.
            Shape::Bucket { interval } if self.changes == 1 && self.over == 0 => {
                would_end.max(self.now + interval * Seconds::from(plan.limit))
            }
            _ => plan.expiry(self.now),
        };
        self.postings.iter_mut().for_each(|posting| posting.until = until);
        // Usage from another plan may be forgotten after 30 days, just before a longer month ends.
        self.is_blurred |= plan.fixed_period().is_some_and(|period| until > self.now + period);
    }

    /// Takes the cost of a request that is being served.
    pub(crate) fn admit(&mut self, request: usize, units: u32) {
        if units > 0 {
            self.changes = 0;
            self.is_plan_provisional = false;
            if self.plan.is_bucket() {
                self.postings.iter_mut().for_each(|posting| posting.until = Seconds::MAX);
            }
        }
        self.charge(request, units);
    }

    /// Takes units after the fact. `own` is the request's plan, which only an absent key takes.
    pub(crate) fn charge_late(&mut self, request: usize, units: u32, own: Plan) {
        if self.most() == 0 {
            // A window that has been refunded to nothing may still hold its key in the latest plan.
            if self.plan != own && self.now < self.refunded_until {
                self.blur();
            }
            self.plan = own;
            self.is_plan_provisional = true;
        } else if self.is_plan_provisional && self.plan != own {
            // This request may be the key's latest admission.
            self.blur();
        } else if self.least() == 0 && self.plan != own {
            self.blur();
        }
        self.charge(request, units);
    }

    pub(crate) fn charge(&mut self, request: usize, units: u32) {
        if units > 0 {
            // A fixed window that is open runs to its end, whatever the anchor is now.
            let open = self.plan.fixed_period().and(self.postings.last());
            let until = open.map_or(self.plan.expiry(self.now), |posting| posting.until);
            self.postings.push(Posting { request, units, until });
        }
    }

    /// Gives back the newest of one request's units, or of anyone's. Returns how many no longer
    /// counted.
    pub(crate) fn give_back(&mut self, request: Option<usize>, mut units: u32) -> u32 {
        let postings = self.postings.iter_mut().rev();
        for posting in postings.filter(|it| request.is_none_or(|request| it.request == request)) {
            let returned = units.min(posting.units);
            posting.units -= returned;
            units -= returned;
            if returned > 0 && self.plan.fixed_period().is_some() {
                self.refunded_until = posting.until;
            }
        }
        self.postings.retain(|posting| posting.units > 0);
        units
    }
}
