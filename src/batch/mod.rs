//! What the engine and the stores say to each other: a [`Claim`] goes in, and an [`Answer`] comes out.
//!
//! | file | holds |
//! |---|---|
//! | `claim.rs` | what a request wants of one key, which no store can change |
//! | `answer.rs` | the verdict on it, and its cause |
//! | `charge.rs` | the two together, with the quota that they are counted under |
//! | `receipt.rs` | what it takes to undo one |
//!
//! A [`Batch`] has all of one request's charges. It may have several keys of one rule, but never two
//! unanswered charges to one key.

mod answer;
mod charge;
mod claim;
mod receipt;

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use smallvec::SmallVec;

#[cfg(feature = "redis")]
pub(crate) use self::answer::{Admission, Tally};
pub(crate) use self::answer::{Answer, Cause, HoldId, OpenUnits};
pub(crate) use self::charge::KeyCharge;
pub(crate) use self::claim::{Claim, Mode, Venue};
pub(crate) use self::receipt::Receipt;
use crate::clock::Nanos;
use crate::key::KeyHash;

/// Everything that one request would be charged, to be decided as one.
#[derive(Debug, Clone, Default)]
pub(crate) struct Batch {
    /// A store may change their order.
    pub(crate) charges: SmallVec<[KeyCharge; 4]>,
    pub(crate) question: Question,
    pub(crate) texts: KeyTexts,
}

/// The real text of those of a batch's keys that an alert may have to name.
#[derive(Clone, Default)]
pub(crate) struct KeyTexts(Vec<(KeyHash, Arc<str>)>);

/// What holds for all of a batch's charges.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Question {
    /// When it was decided.
    pub(crate) now: Nanos,
    /// The longest delay that may be reserved for it, unless that is left to the quotas.
    pub(crate) timeout: Option<Nanos>,
    /// The longest that it may stay in a queue, if that is less than its quotas allow.
    pub(crate) wait_cap: Option<Nanos>,
    /// See [`Demand::late`](crate::algorithm::Demand::late).
    pub(crate) late: Nanos,
    /// A hash of the request's route, for adaptive rules. Zero if there is none.
    pub(crate) route: u32,
    /// Whether the caller needs each charge's usage even if the request passes.
    pub(crate) wants_usage: bool,
    /// Whether the caller needs Redis's answer to each charge, even if the node could refuse by itself.
    pub(crate) wants_all: bool,
    /// Whether the adaptive rules that leave it out are to be told how long it takes.
    pub(crate) is_watched: bool,
}

/// How a batch is put to a store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ask {
    /// Take every charge if all pass.
    Commit,
    /// Answer, and take nothing.
    Probe,
    /// The same, as far as this node can without Redis.
    LocalProbe,
}

/// A batch that needs a shared store. Dropping it gives back what was taken on this node.
pub(crate) type PendingBatch = Pin<Box<dyn Future<Output = Batch> + Send>>;

impl Question {
    /// A claim that binds nobody never joins a queue, so it always reserves its moment.
    #[inline]
    pub(crate) fn timeout_for(&self, claim: &Claim) -> Option<Nanos> {
        if claim.binds { self.timeout } else { None }
    }
}

impl KeyTexts {
    pub(crate) fn add(&mut self, key: KeyHash, text: String) {
        self.0.push((key, text.into()));
    }

    /// Empty for a count that is shared.
    pub(crate) fn of(&self, key: KeyHash) -> Arc<str> {
        self.0
            .iter()
            .find(|(known, _)| *known == key)
            .map(|(_, text)| text.clone())
            .unwrap_or_default()
    }
}

/// They may be API keys, so they are not shown.
impl fmt::Debug for KeyTexts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("KeyTexts").finish_non_exhaustive()
    }
}

impl Batch {
    pub(crate) fn new(charges: SmallVec<[KeyCharge; 4]>, question: Question) -> Self {
        Self { charges, question, texts: KeyTexts::default() }
    }

    /// Adds a claim like `model`, for `cost` units of `key`.
    #[inline(always)]
    pub(crate) fn add(&mut self, model: &Claim, key: KeyHash, cost: u32) -> &mut KeyCharge {
        // It is finished in place, since copying a charge just after writing its fields stalls the CPU.
        let position = self.charges.len();
        self.charges.push(KeyCharge::new(*model));

        let charge = &mut self.charges[position];
        charge.fill(position, key, cost);
        charge
    }

    /// Puts the charges back in the order that they were added.
    pub(crate) fn restore_order(&mut self) {
        self.charges.sort_unstable_by_key(KeyCharge::position);
    }

    #[inline]
    pub(crate) fn is_refused(&self) -> bool {
        self.charges.iter().any(KeyCharge::blocks)
    }
}
