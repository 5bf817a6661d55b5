//! A set of rules bound to a store and a clock.

use std::collections::HashMap;
use std::sync::Arc;

use super::config::RuleConfig;
use super::counters::Event;
use super::refusal::Allowance;
use super::rule::Meter;
use crate::algorithm::Params;
use crate::clock::{Clock, ManualClock, Nanos};
use crate::error::{ConfigError, StoreError};
use crate::key_hash::KeyHash;
use crate::store::{Backend, Batch, Book, Charge, Memory, PendingBatch, Settings, Want};

/// The short cut recurses once for each rule.
const MAX_AT_ONCE: usize = 16;

/// What stays when the rules are replaced.
pub(crate) struct Context {
    pub(crate) name: String,
    pub(super) clock: Clock,
    pub(super) backend: Backend,
    #[cfg(feature = "metrics")]
    pub(super) reporter: super::reporter::Reporter,
}

impl Context {
    pub(crate) fn new(
        name: String,
        store: Settings,
        clock: Option<ManualClock>,
    ) -> Result<Arc<Self>, ConfigError> {
        let clock = Clock::new(clock);
        Ok(Arc::new(Self {
            backend: Backend::new(&store, &name, &clock)?,
            name,
            clock,
            #[cfg(feature = "metrics")]
            reporter: Default::default(),
        }))
    }
}

/// Never changes. New rules make a new one, which shares usage with the old by rule name.
pub(crate) struct RuleSet {
    pub(super) engine: Arc<Context>,
    /// A rule's index is its place in these two.
    pub(super) books: Arc<[Book]>,
    pub(super) meters: Box<[Meter]>,
    all_are_plain: bool,
}

impl RuleSet {
    /// Checks every rule before it touches anything, so an error leaves `previous` as it was.
    pub(crate) fn new(
        engine: &Arc<Context>,
        specs: Vec<RuleConfig>,
        previous: Option<&Self>,
    ) -> Result<Arc<Self>, ConfigError> {
        let all_params = RuleConfig::check_all(&specs)?;
        let previous: HashMap<&str, (&Book, &Meter)> = (previous.into_iter())
            .flat_map(|limits| limits.books.iter().zip(&limits.meters))
            .map(|rule| (&*rule.0.name, rule))
            .collect();

        let now = engine.clock.now();
        let open = |((position, spec), params): ((usize, RuleConfig), Params)| {
            let (old_book, old_meter) = previous.get(&*spec.name).copied().unzip();
            let mode = (spec.scope, spec.placement(), spec.shadow);
            let book = (engine.backend).open(
                spec.name[..].into(),
                (params, spec.quota()),
                mode,
                old_book,
                now,
            );
            let meter = Meter::new((position, spec), &book, old_meter, now);
            (book, meter)
        };
        let mut rules: Vec<_> = specs.into_iter().enumerate().zip(all_params).map(open).collect();
        rules.sort_by_key(|(book, _)| book.lock_order());
        let (books, meters): (Vec<_>, Vec<_>) = rules.into_iter().unzip();

        let limits = Arc::new(Self {
            all_are_plain: meters.iter().all(|meter| meter.is_plain),
            engine: engine.clone(),
            books: books.into(),
            meters: meters.into(),
        });
        #[cfg(feature = "metrics")]
        engine.reporter.follow(&limits);
        Ok(limits)
    }

    pub(crate) fn engine(&self) -> &Arc<Context> {
        &self.engine
    }

    #[inline]
    pub(crate) fn clock(&self) -> &Clock {
        &self.engine.clock
    }

    #[inline]
    pub(crate) fn books(&self) -> &[Book] {
        &self.books
    }

    /// For each rule, in order, its place among the specs that were given.
    pub(crate) fn positions(&self) -> impl Iterator<Item = usize> {
        self.meters.iter().map(|meter| meter.position)
    }

    pub(crate) fn find(&self, name: &str) -> Option<usize> {
        self.books.iter().position(|book| &*book.name == name)
    }

    /// Admits and counts the usual request, whose rules are all plain and have room, with no batch.
    /// Gives each want its usage if `report`. If this is false nothing has changed.
    #[inline(always)]
    pub(crate) fn admit_at_once(&self, wants: &mut [Want], now: Nanos, report: bool) -> bool {
        let admitted = wants.len() <= MAX_AT_ONCE
            && (self.all_are_plain || wants.iter().all(|want| self.meters[want.rule].is_plain))
            && Memory::take_at_once(&self.books, wants, now, report);
        if admitted {
            wants.iter().for_each(|want| self.count(want.rule, Event::Allowed));
        }
        admitted
    }

    /// Takes every charge or none. The answers are in `batch`, or in the one that is returned.
    /// Either goes to [`settle`](Self::settle) next.
    #[inline]
    pub(crate) fn decide(&self, batch: &mut Batch) -> Option<PendingBatch> {
        for charge in &mut batch.charges {
            self.apply_controls(charge, batch.now);
        }
        self.engine.backend.decide(&self.books, batch)
    }

    #[inline]
    fn apply_controls(&self, charge: &mut Charge, now: Nanos) {
        let meter = &self.meters[charge.rule];
        if meter.is_controlled() {
            charge.scale = meter.scale(&self.books[charge.rule].params, charge.cost, now);
        }
    }

    pub(crate) async fn peek(&self, rule: usize, id: KeyHash) -> Result<Allowance, StoreError> {
        let (now, mut charge) = (self.clock().now(), Charge::new(rule, id, 0));
        self.apply_controls(&mut charge, now);
        let as_found = self.meters[rule].spec.has_plans;
        let charge = (self.engine.backend.peek(&self.books, charge, as_found, now)).await?;
        Ok(self.allowance(&charge))
    }

    pub(crate) async fn reset(&self, rule: usize, id: KeyHash) -> Result<(), StoreError> {
        let now = self.clock().now();
        self.engine.backend.reset(&self.books[rule], id, now).await
    }
}
