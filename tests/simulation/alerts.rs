//! Whether each alert fired when it was due, and once.

use crate::fleet::SHARES;
use crate::ledger::Seconds;
use crate::scenario::{Step, USERS};
use crate::world::{KeyId, World};

/// What is known of one key's alerts.
#[derive(Default)]
pub(crate) struct AlertRecord {
    fired: Vec<Fired>,
    /// The most that can have been settled since every alert was last known to have arrived.
    peak: u32,
    /// The most that was settled before this step.
    before: u32,
}

/// One alert, and the window that it was in.
#[derive(Debug, Clone, Copy)]
struct Fired {
    share: f64,
    limit: u32,
    ends: Seconds,
    /// A month and a shorter window can end together.
    period: Option<Seconds>,
}

impl AlertRecord {
    /// The least threshold of any plan is three units.
    pub(crate) fn may_be_on_its_way(&self) -> bool {
        self.peak >= 3
    }
}

impl World<'_> {
    /// Called after each step.
    pub(crate) async fn judge_alerts(&mut self, step: &Step) {
        let rules = (0..self.setup.rules.len()).filter(|&rule| self.setup.rules[rule].has_alerts);
        let keys: Vec<_> =
            rules.flat_map(|rule| (0..USERS).map(move |user| (rule, user))).collect();
        let mut risen = Vec::new();
        for &key in &keys {
            let (least, most) = self.settled(key);
            // Redis counts what other nodes have yet to give back, and what a client has just abandoned.
            let abandoned = if let Step::Abandon { cost, .. } = step { *cost } else { 0 };
            let book = self.book(key);
            book.alerts.peak = book.alerts.peak.max(most + book.unwritten_units + abandoned);
            if least > std::mem::replace(&mut book.alerts.before, most) {
                risen.push((key, least));
            }
        }

        let is_well = (0..self.setup.nodes).all(|node| !self.fleet.is_out(node));
        if is_well && !risen.is_empty() {
            // The second round is for what the first has written.
            for node in (0..self.setup.nodes).chain(0..self.setup.nodes) {
                self.flush(node).await;
            }
        }
        self.take_in_alerts();

        for (key, settled) in risen {
            if is_well || !self.is_in_redis(key.0) {
                self.require_alerts(key, settled);
            }
        }
        for key in keys {
            if !self.is_in_redis(key.0) || matches!(step, Step::Audit) {
                let record = &mut self.book(key).alerts;
                record.peak = record.before;
            }
        }
    }

    /// Takes all that has been charged as settled, with no alert due for that.
    pub(crate) fn note_settled_in_silence(&mut self) {
        self.books.values_mut().for_each(|book| book.alerts.before = book.account.most());
    }

    /// The least and the most of a key's usage that no open request can give back.
    fn settled(&self, key: KeyId) -> (u32, u32) {
        let account = &self.books[&key].account;
        let soft: u32 =
            (0..self.setup.nodes).map(|node| self.open_units(node, key).soft_here).sum();
        (account.least().saturating_sub(self.open_units(0, key).reserved), account.most() - soft)
    }

    fn take_in_alerts(&mut self) {
        while let Ok((alert, moment)) = self.fleet.alerts.try_recv() {
            let key = (alert.rule().parse().unwrap(), alert.key().parse().unwrap());
            let left = alert.allowance();
            let ends = moment + left.reset().as_secs() as Seconds;
            let period = self.books[&key].account.plan.fixed_period();
            let new = Fired { share: alert.share(), limit: left.limit(), ends, period };

            let record = &mut self.book(key).alerts;
            assert!(
                f64::from(record.peak) >= new.share * f64::from(new.limit),
                "{alert:?} is early"
            );
            let is_twin = |old: &Fired| {
                (old.share, old.ends, old.period) == (new.share, new.ends, new.period)
                    && old.limit >= new.limit
            };
            assert!(!record.fired.iter().any(is_twin), "{alert:?} has fired before");
            record.fired.push(new);
        }
    }

    fn require_alerts(&mut self, key: KeyId, settled: u32) {
        let book = &self.books[&key];
        if book.account.is_blurred() || !book.account.is_exact() || !book.unwritten.is_empty() {
            return;
        }

        let limit = book.account.plan.limit;
        for share in
            SHARES.into_iter().filter(|share| f64::from(settled) >= share * f64::from(limit))
        {
            let covers = |it: &Fired| it.share == share && it.limit >= limit && it.ends > self.now;
            assert!(
                book.alerts.fired.iter().any(covers),
                "{key:?} has no alert at {share} of {limit}"
            );
            self.tally.alerts += 1;
        }
    }
}
