//! What a store is asked, and where it writes its answer.

use std::pin::Pin;

use smallvec::SmallVec;

use crate::algorithm::{Params, Refund, Scale, Usage, Verdict};
use crate::clock::Nanos;
use crate::key_hash::KeyHash;

/// Everything that one request would be charged, to be decided as one.
#[derive(Debug, Default)]
pub(crate) struct Batch {
    pub(crate) charges: SmallVec<[Charge; 4]>,
    /// When it was decided.
    pub(crate) now: Nanos,
    /// How long the caller will wait, unless that is left to the quotas.
    pub(crate) timeout: Option<Nanos>,
    /// Work out each charge's usage even if the request passes.
    pub(crate) wants_usage: bool,
}

/// A batch that needs a shared store. Dropping it gives back what was taken on this node.
pub(crate) type PendingBatch = Pin<Box<dyn Future<Output = Batch> + Send>>;

/// Units that a request wants from one key of one rule, and the answer.
#[derive(Debug, Clone)]
pub(crate) struct Charge {
    /// The rule's index.
    pub(crate) rule: usize,
    pub(crate) key: KeyHash,
    pub(crate) cost: u32,
    /// Whether a refusal stops the request.
    pub(crate) binds: bool,
    /// Set if it is not counted under its rule's params as they stand.
    own: Option<OwnParams>,

    /// Who is to give the verdict, or gave it.
    pub(crate) source: Source,
    /// `None` if it was not asked, because the batch was settled without it.
    pub(crate) verdict: Option<Verdict>,
    pub(crate) usage: Usage,
    /// Set if the cost was committed: see [`Refund::mark`].
    pub(crate) mark: Option<Nanos>,
}

#[derive(Debug, Clone)]
struct OwnParams {
    /// What the key's state is kept in.
    configured: Params,
    scale: Scale,
    /// The two together.
    in_force: Params,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(feature = "redis"), expect(dead_code))]
pub(crate) enum Source {
    Memory,
    /// Redis, now or a moment ago.
    Redis,
    Lease,
    /// An outage policy that passes or refuses without counting.
    OutagePolicy,
    /// The rule rejects a request that has no key.
    MissingKey,
}

/// What it takes to undo a charge.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Receipt {
    pub(crate) rule: usize,
    pub(super) key: KeyHash,
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(super) source: Source,
    pub(crate) refund: Refund,
}

impl Batch {
    #[inline]
    pub(crate) fn is_refused(&self) -> bool {
        self.charges.iter().any(Charge::blocks)
    }
}

impl Charge {
    #[inline]
    pub(crate) fn new(rule: usize, key: KeyHash, cost: u32, source: Source) -> Self {
        Self {
            rule,
            key,
            cost,
            binds: true,
            own: None,
            source,
            verdict: None,
            usage: Usage::default(),
            mark: None,
        }
    }

    /// Counts it under this share of `configured`.
    pub(crate) fn set_params(&mut self, configured: Params, scale: Scale) {
        self.own = Some(OwnParams { configured, scale, in_force: configured.scaled(scale) });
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
    pub(crate) fn in_force<'a>(&'a self, rules: &'a Params) -> &'a Params {
        self.own.as_ref().map_or(rules, |own| &own.in_force)
    }

    #[inline]
    pub(crate) fn scale(&self) -> Scale {
        self.own.as_ref().map_or(Scale::WHOLE, |own| own.scale)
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
        self.verdict.is_some() && !matches!(self.source, Source::OutagePolicy | Source::MissingKey)
    }

    /// Whether a client may be told of it.
    #[inline]
    pub(crate) fn is_shown(&self) -> bool {
        self.binds && self.has_usage()
    }

    pub(crate) fn receipt(&self) -> Option<Receipt> {
        let refund =
            Refund { cost: self.cost, scale: self.scale(), mark: self.mark?, only_if_last: false };
        Some(Receipt { rule: self.rule, key: self.key, source: self.source, refund })
    }
}
