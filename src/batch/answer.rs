//! The verdict on one claim, and its cause.

use std::num::NonZero;

use crate::algorithm::{Usage, Verdict};
use crate::clock::{Nanos, SECOND};

/// What became of one claim.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Answer {
    /// `None` if it was not asked, because the batch was settled without it.
    pub(crate) verdict: Option<Verdict>,
    pub(crate) cause: Cause,
    /// Which count answered a claim on Redis, and so holds whatever was taken.
    pub(crate) tally: Option<Tally>,
    pub(crate) usage: Usage,
    /// The units that all nodes have told Redis are waiting for this key.
    pub(crate) announced: u32,
    /// The time that its key's ban has left, if it has one.
    pub(crate) ban: Nanos,

    /// Set if the cost was committed, and may have to be refunded: see
    /// [`Refund::mark`](crate::algorithm::Refund::mark).
    pub(crate) mark: Option<NonZero<Nanos>>,
    /// Set if the request has been opened.
    pub(crate) hold: Option<HoldId>,
    pub(crate) admission: Admission,

    /// Whether it was refused although the client's settled usage leaves room under the whole quota.
    pub(crate) is_excused: bool,
    /// Whether it repeats a refusal of Redis's, which a reset on another node may have overtaken.
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(crate) is_repeated: bool,
    /// Whether its wait depends on something that nobody knows yet.
    pub(super) is_wait_unknown: bool,
}

/// Why a claim has its verdict.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    /// Its key's count.
    Count,
    /// A quota that is blocked or unlimited, and so has no count.
    FixedQuota,
    /// An outage policy that passes or refuses without counting, or a full queue for Redis.
    Outage,
    /// An adaptive rule has shed it.
    Overload,
    /// The rule rejects a request that has no key.
    MissingKey,
    /// A ban on its key.
    Ban,
    /// The same, for a ban that its own refusal has just started.
    NewBan,
}

/// The counts that can answer for a rule in Redis.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(feature = "redis"), expect(dead_code))]
pub(crate) enum Tally {
    /// Redis's own, now or a moment ago.
    Redis,
    /// Tokens that this node has already paid for.
    Lease,
    /// This node's share of the key, during an outage.
    Share,
}

/// Names an open request among those of its key.
pub(crate) type HoldId = NonZero<u64>;

/// When Redis admitted a claim, in microseconds. In memory it is zero.
#[derive(Debug, Clone, Copy, Default)]
#[cfg_attr(not(feature = "redis"), expect(dead_code))]
pub(crate) struct Admission {
    /// By the key's clock, which a test may set.
    pub(crate) time: u64,
    /// By the server's, and different for each job, so that it orders the charge and a reset.
    pub(crate) stamp: u64,
    /// Whether Redis lists the request as open, and so must be told when it ends.
    pub(crate) is_listed: bool,
}

/// The part of a key's usage that belongs to requests which have not been settled.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct OpenUnits {
    pub(crate) all: u32,
    /// Those beyond what the requests are known to have used, which may come back.
    pub(crate) soft: u32,
}

impl Answer {
    pub(super) const NONE: Self = Self {
        verdict: None,
        cause: Cause::Count,
        tally: None,
        usage: Usage { used: 0, next: 0 },
        announced: 0,
        ban: 0,
        mark: None,
        hold: None,
        admission: Admission { time: 0, stamp: 0, is_listed: false },
        is_excused: false,
        is_repeated: false,
        is_wait_unknown: false,
    };

    /// Gives a verdict that does not come from a count.
    pub(crate) fn give(&mut self, verdict: Verdict, cause: Cause) {
        self.verdict = Some(verdict);
        self.cause = cause;
    }

    /// Gives a refusal whose wait cannot be known a short one. The queue needs the exact one until then.
    pub(crate) fn shorten_unknown_wait(&mut self) {
        if std::mem::take(&mut self.is_wait_unknown) {
            self.verdict = self.verdict.map(|verdict| match verdict {
                Verdict::Refuse { wait } => Verdict::Refuse { wait: wait.min(SECOND) },
                Verdict::Never => Verdict::Refuse { wait: SECOND },
                pass => pass,
            });
        }
    }

    #[inline]
    pub(crate) fn is_refused(&self) -> bool {
        self.verdict.is_some_and(|verdict| !verdict.passes())
    }

    #[inline]
    pub(crate) fn is_banned(&self) -> bool {
        matches!(self.cause, Cause::Ban | Cause::NewBan)
    }

    /// Whether a count was consulted, so that the usage means something.
    #[inline]
    pub(crate) fn has_usage(&self) -> bool {
        self.verdict.is_some() && self.cause == Cause::Count
    }
}
