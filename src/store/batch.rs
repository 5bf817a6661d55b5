//! What a store is asked, and where it writes its answer.

use smallvec::SmallVec;

use super::Book;
use crate::algorithm::{Params, Refund, Scale, Usage, Verdict};
use crate::clock::Nanos;
use crate::key_hash::KeyHash;

/// Everything that one request would be charged, to be decided as one.
#[derive(Debug, Default)]
pub(crate) struct Batch {
    /// In the order of their books, which is the order that locks are taken in.
    pub(crate) charges: SmallVec<[Charge; 4]>,
    pub(crate) now: Nanos,
    /// How long the caller will wait, unless that is left to the quotas.
    pub(crate) timeout: Option<Nanos>,
    /// Work out each usage even if the request passes.
    pub(crate) report: bool,
}

/// Units that a request wants from one key of one rule.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Want {
    /// The index of the rule's book.
    pub(crate) rule: usize,
    pub(crate) id: KeyHash,
    pub(crate) cost: u32,
    /// The answer, if it is taken by the short cut.
    pub(crate) usage: Usage,
}

impl From<&Want> for Charge {
    #[inline]
    fn from(want: &Want) -> Self {
        Self { usage: want.usage, ..Self::new(want.rule, want.id, want.cost) }
    }
}

/// One rule's part of a [`Batch`].
#[derive(Debug, Clone)]
pub(crate) struct Charge {
    /// The index of the rule's book.
    pub(crate) rule: usize,
    pub(crate) id: KeyHash,
    pub(crate) cost: u32,
    pub(crate) scale: Scale,
    /// Params for this request, in place of the rule's.
    pub(crate) plan: Option<Params>,

    // The store's answer.
    pub(crate) source: Source,
    pub(crate) verdict: Verdict,
    pub(crate) usage: Usage,
    /// Set if the cost was taken: see [`Refund::mark`].
    pub(crate) mark: Option<Nanos>,
}

/// Who gave a charge its verdict.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// Nobody, so the usage is unknown.
    Nobody,
    Memory,
    /// Redis, now or a moment ago.
    #[cfg(feature = "redis")]
    Redis,
    #[cfg(feature = "redis")]
    Lease,
}

impl Batch {
    #[inline]
    pub(crate) fn is_blocked(&self, books: &[Book]) -> bool {
        self.charges.iter().any(|charge| charge.blocks(books))
    }
}

impl Source {
    #[inline]
    pub(crate) fn has_count(self) -> bool {
        self != Self::Nobody
    }
}

impl Charge {
    #[inline]
    pub(crate) fn new(rule: usize, id: KeyHash, cost: u32) -> Self {
        Self {
            rule,
            id,
            cost,
            scale: Scale::WHOLE,
            plan: None,
            source: Source::Nobody,
            verdict: Verdict::NOW,
            usage: Usage::default(),
            mark: None,
        }
    }

    /// The params as configured, before any scale.
    #[inline]
    pub(crate) fn full_params<'a>(&'a self, book: &'a Book) -> &'a Params {
        self.plan.as_ref().unwrap_or(&book.params)
    }

    /// The params in force for this request.
    #[inline]
    pub(crate) fn params(&self, book: &Book) -> Params {
        self.full_params(book).scaled(self.scale)
    }

    /// The most units there can be, as things stand.
    #[inline]
    pub(crate) fn limit(&self, book: &Book) -> u32 {
        self.scale.of(self.full_params(book).limit)
    }

    /// The whole units left.
    #[inline]
    pub(crate) fn left(&self, book: &Book) -> u32 {
        self.limit(book).saturating_sub(self.usage.used)
    }

    /// The time until there is more room. A full queue has that before any token arrives.
    #[inline]
    pub(crate) fn reset(&self) -> Nanos {
        match self.verdict {
            Verdict::Refuse { wait } => self.usage.next.min(wait),
            _ => self.usage.next,
        }
    }

    /// Whether this charge stops the request.
    #[inline]
    pub(crate) fn blocks(&self, books: &[Book]) -> bool {
        !self.verdict.passes() && !books[self.rule].shadow
    }

    pub(crate) fn receipt(&self) -> Option<Receipt> {
        Some(Receipt {
            rule: self.rule,
            id: self.id,
            #[cfg(feature = "redis")]
            source: self.source,
            refund: Refund {
                cost: self.cost,
                scale: self.scale,
                mark: self.mark?,
                only_if_last: false,
            },
        })
    }
}

/// What it takes to undo a charge.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Receipt {
    pub(crate) rule: usize,
    pub(crate) id: KeyHash,
    #[cfg(feature = "redis")]
    pub(crate) source: Source,
    pub(crate) refund: Refund,
}
