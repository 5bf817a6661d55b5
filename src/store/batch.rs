//! What a store is asked, and where it writes its answer.

use std::num::NonZero;
use std::pin::Pin;

use smallvec::SmallVec;

use crate::algorithm::{Params, Refund, Scale, Usage, Verdict};
use crate::clock::{Nanos, SECOND};
use crate::key::KeyHash;

/// Everything that one request would be charged, to be decided as one.
#[derive(Debug, Clone, Default)]
pub(crate) struct Batch {
    /// A store may change their order.
    pub(crate) charges: SmallVec<[KeyCharge; 4]>,
    pub(crate) question: Question,
}

/// What holds for all of a batch's charges.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Question {
    /// When it was decided.
    pub(crate) now: Nanos,
    /// The longest delay that may be reserved for it, unless that is left to the quotas.
    pub(crate) timeout: Option<Nanos>,
    /// See [`Demand::late`](crate::algorithm::Demand::late).
    pub(crate) late: Nanos,
    /// Commit nothing.
    pub(crate) is_dry_run: bool,
    /// Have Redis answer every charge, even if the node could refuse the batch by itself.
    pub(crate) asks_all: bool,
    /// Leave Redis's charges unasked.
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(crate) is_local_only: bool,
    /// A hash of the request's route, for adaptive rules. Zero if there is none.
    pub(crate) route: u32,
    /// Some charge has a mode or a quota that its rule would not have given it.
    pub(crate) is_customised: bool,
    /// Work out each charge's usage even if the request passes.
    pub(crate) wants_usage: bool,
    /// Give each committed charge a mark.
    pub(crate) wants_receipts: bool,
}

/// A batch that needs a shared store. Dropping it gives back what was taken on this node.
pub(crate) type PendingBatch = Pin<Box<dyn Future<Output = Batch> + Send>>;

/// Units that a request wants from one key of one rule, and the answer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct KeyCharge {
    rule: u16,
    /// Its index when it was added to its batch.
    position: u16,
    pub(crate) key: KeyHash,
    /// The units that must fit.
    pub(crate) cost: u32,
    /// The units that an [estimate](Mode::Estimate) takes if they do.
    pub(crate) reserves: u32,
    pub(crate) mode: Mode,
    /// Whether the request stays open, so that some of it may be given back.
    pub(crate) opens: bool,
    /// Whether a key that is in use is answered in its own quota, and stays in that.
    pub(crate) is_as_found: bool,
    /// Whether a refusal stops the request.
    pub(crate) binds: bool,
    /// A hash of the request's `fair_by` key.
    pub(crate) client: [u8; 3],
    /// Whether its rule will shed it, unless the store refuses it first.
    pub(crate) is_shed: bool,
    /// Set if it is not counted under its rule's params as they stand.
    own: Option<OwnParams>,

    /// Who is to give the verdict, or gave it.
    pub(crate) source: Source,
    /// `None` if it was not asked, because the batch was settled without it.
    pub(crate) verdict: Option<Verdict>,
    pub(crate) usage: Usage,
    /// The units that all nodes have told Redis are waiting for this key.
    pub(crate) announced: u32,
    /// Whether it added its key to a store that is near its cap.
    pub(super) is_newcomer: bool,
    /// Set if the cost was committed, and may have to be refunded: see [`Refund::mark`].
    pub(crate) mark: Option<NonZero<Nanos>>,
    /// Set if the request has been opened.
    pub(crate) hold: Option<HoldId>,
    /// When Redis admitted it.
    pub(crate) admission: Admission,
    /// If it was not admitted: how much of the key is held by open requests.
    pub(super) open: OpenUnits,
    /// Whether the client's settled usage leaves room for it under the whole quota.
    pub(crate) is_excused: bool,
    /// Whether its wait depends on something that nobody knows yet.
    pub(super) is_wait_unknown: bool,
}

/// Names an open request among those of its key.
pub(crate) type HoldId = NonZero<u64>;

/// The part of a key's usage that belongs to requests which have not been settled.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct OpenUnits {
    pub(crate) all: u32,
    /// Those beyond what the requests are known to have used, which may come back.
    pub(crate) soft: u32,
}

/// A moment in Redis, in microseconds. In memory it is zero.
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

/// What is done with a charge's cost.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Mode {
    /// Taken if the batch is admitted.
    Ordinary,
    /// The same, but what is taken need not be what must fit.
    Estimate,
    /// It must fit, but is not taken.
    Check,
    /// Taken even if it does not fit.
    Unconditional,
    /// Given back. That is an [`Adjustment`](super::Adjustment), and the store only reads what is left.
    Refund,
}

impl Mode {
    /// Whether it is done whatever the verdicts. A store gets such charges in batches of their own,
    /// in which nothing binds.
    #[inline]
    pub(crate) fn is_forced(self) -> bool {
        matches!(self, Self::Unconditional | Self::Refund)
    }

    /// Whether it leaves its key as it is, and in the quota that it is in.
    #[inline]
    pub(crate) fn is_read(self) -> bool {
        matches!(self, Self::Check | Self::Refund)
    }
}

/// The quota of a charge that is not under its rule's own.
#[derive(Debug, Clone, Copy)]
struct OwnParams {
    /// What the key's state is kept in.
    configured: Params,
    scale: Scale,
}

/// Who is to answer a charge, or who did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(feature = "redis"), expect(dead_code))]
pub(crate) enum Source {
    Memory,
    /// Redis, now or a moment ago.
    Redis,
    Lease,
    /// This node's share of a rule in Redis, during an outage.
    Share,
    /// An outage policy that passes or refuses without counting, or a full queue for Redis.
    OutagePolicy,
    /// An adaptive rule, which has shed it.
    Shedder,
    /// The rule rejects a request that has no key.
    MissingKey,
    /// A quota that is blocked or unlimited.
    Quota,
    /// A ban on its key. The usage's `next` is the time that the ban has left.
    Ban,
    /// The same, for a ban that its own refusal has just started.
    NewBan,
}

/// What it takes to undo a charge.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Receipt {
    pub(crate) rule: usize,
    pub(crate) key: KeyHash,
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(crate) source: Source,
    /// What the units were charged under.
    pub(crate) params: Params,
    pub(crate) refund: Refund,
    /// When it was decided, by this node's clock.
    pub(crate) decided_at: Nanos,
    pub(crate) hold: Option<HoldId>,
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(crate) admission: Admission,
}

impl Question {
    /// A charge that binds nobody never joins a queue, so it always reserves its moment.
    #[inline]
    pub(super) fn timeout_for(&self, charge: &KeyCharge) -> Option<Nanos> {
        if charge.binds { self.timeout } else { None }
    }
}

impl Batch {
    /// Adds a binding charge, and returns it for any further settings.
    #[inline(always)]
    pub(crate) fn add(
        &mut self,
        rule: usize,
        key: KeyHash,
        cost: u32,
        source: Source,
    ) -> &mut KeyCharge {
        // Filled in place, since copying a charge just after writing its fields stalls the CPU.
        static BLANK: KeyCharge = KeyCharge::new(0, KeyHash::SHARED, 0, Source::Memory);
        let index = self.charges.len();
        self.charges.push(BLANK);
        let charge = &mut self.charges[index];
        charge.rule = rule as u16;
        charge.position = index as u16;
        charge.key = key;
        charge.cost = cost;
        charge.source = source;
        charge
    }

    /// Puts the charges back in the order that they were added.
    pub(crate) fn restore_order(&mut self) {
        self.charges.sort_unstable_by_key(|charge| charge.position);
    }

    #[inline]
    pub(crate) fn is_refused(&self) -> bool {
        self.charges.iter().any(KeyCharge::blocks)
    }
}

impl KeyCharge {
    #[inline]
    pub(crate) const fn new(rule: usize, key: KeyHash, cost: u32, source: Source) -> Self {
        Self {
            rule: rule as u16,
            position: 0,
            key,
            cost,
            reserves: 0,
            mode: Mode::Ordinary,
            opens: false,
            is_as_found: false,
            binds: true,
            client: [0; 3],
            is_shed: false,
            own: None,
            source,
            verdict: None,
            usage: Usage { used: 0, next: 0 },
            announced: 0,
            is_newcomer: false,
            mark: None,
            hold: None,
            admission: Admission { time: 0, stamp: 0, is_listed: false },
            open: OpenUnits { all: 0, soft: 0 },
            is_excused: false,
            is_wait_unknown: false,
        }
    }

    /// Its rule's index.
    #[inline]
    pub(crate) fn rule(&self) -> usize {
        self.rule.into()
    }

    /// What tells it from the others in its batch, in whatever order they are.
    pub(crate) fn position(&self) -> u16 {
        self.position
    }

    pub(crate) fn set_rule(&mut self, index: usize) {
        self.rule = index as u16;
    }

    /// Counts it under this share of `configured`.
    pub(crate) fn set_params(&mut self, configured: Params, scale: Scale) {
        self.own = Some(OwnParams { configured, scale });
    }

    #[inline]
    pub(crate) fn own_params(&self) -> Option<&Params> {
        self.own.as_ref().map(|own| &own.configured)
    }

    /// The params before any scale, given those of its rule.
    #[inline]
    pub(crate) fn configured<'a>(&'a self, rules: &'a Params) -> &'a Params {
        self.own_params().unwrap_or(rules)
    }

    /// The params that it is checked against, given those of its rule.
    #[inline]
    pub(crate) fn in_force(&self, rules: &Params) -> Params {
        self.own.as_ref().map_or(*rules, |own| own.configured.scaled(own.scale))
    }

    #[inline]
    pub(crate) fn scale(&self) -> Scale {
        self.own.as_ref().map_or(Scale::WHOLE, |own| own.scale)
    }

    /// Has its figures show the limit of the quota that Redis found its key in.
    #[cfg(feature = "redis")]
    pub(super) fn show_limit(&mut self, rules: &Params, limit: u32) {
        let mut found = self.in_force(rules);
        found.limit = limit;
        self.set_params(found, Scale::WHOLE);
    }

    /// The units that it takes if it is admitted.
    #[inline]
    pub(crate) fn units_taken(&self) -> u32 {
        match self.mode {
            Mode::Ordinary | Mode::Unconditional => self.cost,
            Mode::Estimate => self.reserves,
            Mode::Check | Mode::Refund => 0,
        }
    }

    /// Makes its cost an estimate, given the params of its rule.
    pub(crate) fn estimate(&mut self, rules: &Params) {
        self.mode = Mode::Estimate;
        self.reserves = self.cost;
        self.cost = self.cost.max(1);
        self.fit_estimate(rules);
    }

    /// An estimate above the limit in force passes while anything is left, and takes all of that limit.
    #[inline]
    pub(crate) fn fit_estimate(&mut self, rules: &Params) {
        let limit = || self.scale().of(self.configured(rules).limit).max(1);
        if self.mode == Mode::Estimate && self.reserves > limit() {
            self.reserves = limit();
            self.cost = 1;
        }
    }

    /// The units that would have to come back for it to fit the whole quota.
    pub(super) fn shortfall(&self, rules: &Params) -> u32 {
        let room = self.configured(rules).room_before(self.cost);
        room.map_or(0, |room| self.usage.used.saturating_sub(room)).max(1)
    }

    /// Says whose doing a refusal is, given its rule's params and the units that its key is `used`
    /// of the whole quota.
    pub(super) fn weigh(&mut self, rules: &Params, used: u32) {
        let params = self.configured(rules);
        let Some(room) = params.room_before(self.cost) else { return };
        let is_scaled = !self.scale().is_whole();
        // A bucket's wait allows for its scale. A window may have room as soon as that has grown.
        let may_grow = is_scaled && (!params.kind.is_bucket() || self.source == Source::Share);
        let OpenUnits { all, soft } = self.open;

        self.is_excused = (is_scaled || all > 0) && used.saturating_sub(all) <= room;
        self.is_wait_unknown = (may_grow || soft > 0) && used.saturating_sub(soft) <= room
            || is_scaled && self.verdict == Some(Verdict::Never);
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

    /// Refuses it for a ban with this much time left, or for as long as its rule does.
    pub(crate) fn ban(&mut self, time_left: Nanos) {
        self.shorten_unknown_wait();
        self.verdict = Some(match self.verdict {
            Some(Verdict::Never) => Verdict::Never,
            Some(Verdict::Refuse { wait }) if self.has_usage() || self.is_banned() => {
                Verdict::Refuse { wait: wait.max(time_left) }
            }
            _ => Verdict::Refuse { wait: time_left },
        });
        self.source = Source::Ban;
        self.usage = Usage { used: u32::MAX, next: time_left };
    }

    #[inline]
    pub(crate) fn is_banned(&self) -> bool {
        matches!(self.source, Source::Ban | Source::NewBan)
    }

    /// Whether a ban could apply to it. The count that missing keys share is never banned.
    pub(crate) fn can_be_banned(&self) -> bool {
        self.key != KeyHash::SHARED && !self.mode.is_forced()
    }

    /// Whether it is waiting for a verdict from `source`.
    #[inline]
    pub(super) fn awaits(&self, source: Source) -> bool {
        self.source == source && self.verdict.is_none()
    }

    #[inline]
    pub(crate) fn is_refused(&self) -> bool {
        self.verdict.is_some_and(|verdict| !verdict.passes())
    }

    /// Whether a lack of room would stop the request.
    pub(crate) fn can_block(&self) -> bool {
        self.binds && self.cost > 0 && !self.mode.is_forced()
    }

    /// Whether it stops the request.
    #[inline]
    pub(crate) fn blocks(&self) -> bool {
        self.binds && self.is_refused()
    }

    /// How long it holds the request up.
    #[inline]
    pub(crate) fn delay(&self) -> Nanos {
        match self.verdict {
            Some(Verdict::Pass { delay }) if self.binds => delay,
            _ => 0,
        }
    }

    /// Whether a count was consulted, so that the usage means something.
    #[inline]
    pub(crate) fn has_usage(&self) -> bool {
        self.verdict.is_some()
            && matches!(self.source, Source::Memory | Source::Redis | Source::Lease | Source::Share)
    }

    /// Whether a client may be told of it.
    #[inline]
    pub(crate) fn is_shown(&self) -> bool {
        self.binds && (self.has_usage() || self.is_banned())
    }

    /// See [`Refund::mark`]. Zero if nothing was committed.
    pub(super) fn mark(&self) -> Nanos {
        self.mark.map_or(0, NonZero::get)
    }

    /// A receipt for what it has taken, if anything. `rules` is the params of its rule.
    pub(crate) fn receipt(&self, rules: &Params, decided_at: Nanos) -> Receipt {
        let units = if self.mark.is_some() { self.units_taken() } else { 0 };
        Receipt {
            rule: self.rule(),
            key: self.key,
            source: self.source,
            params: *self.configured(rules),
            refund: Refund::new(units, self.scale(), self.mark()),
            decided_at,
            hold: self.hold,
            admission: self.admission,
        }
    }

    /// The receipt with which to undo it, if there is anything to undo. Its usage is then as before.
    pub(crate) fn take_back(&mut self, rules: &Params, decided_at: Nanos) -> Option<Receipt> {
        if self.mode.is_forced() || self.mark.is_none() && self.hold.is_none() {
            return None;
        }
        let receipt = self.receipt(rules, decided_at);
        self.mark = None;
        self.hold = None;
        self.usage = self.usage.refunded(receipt.refund.cost);
        Some(receipt)
    }
}
