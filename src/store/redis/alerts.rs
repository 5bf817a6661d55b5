//! Alerts in Redis, which alone knows what all nodes have settled, and so chooses the one that fires.

use parking_lot::Mutex;

use super::answer::{self, ScriptAnswer};
use super::backend::RedisBackend;
use super::keys::Sides;
use super::rule::RedisRule;
use super::wire::{self, Item, Operation};
use crate::alert::{Alerts, Levels, Window};
use crate::batch::HoldId;
use crate::clock::Nanos;
use crate::error::StoreError;
use crate::key::KeyHash;
use crate::store::alerts::DueAlerts;
use crate::store::memory::Count;

const MAX_WON: usize = 256;

/// Whom Redis gives the alerts that a claim wins. It gives them again to the same ticket, so that a reply
/// which is lost loses no alert.
pub(crate) struct AlertTicket {
    id: HoldId,
    /// The alerts that have been handed on, each by its share and its window's limit and end.
    won: Mutex<Vec<(f64, u32, u64)>>,
}

impl AlertTicket {
    pub(crate) fn new() -> Self {
        let id = HoldId::MIN.saturating_add(wire::random_id());
        Self { id, won: Mutex::default() }
    }

    /// Those of the levels that an answer awards which no earlier one has.
    fn take_new(&self, alerts: &Alerts, answer: &ScriptAnswer) -> Levels {
        let mut won = self.won.lock();
        let mut new = 0;
        for (level, share) in alerts.thresholds.of(answer.levels.1) {
            let alert = (share, answer.limit, answer.mark);
            if !won.contains(&alert) {
                won.push(alert);
                new |= level;
            }
        }
        // A key that is never idle keeps its ticket, and only its latest windows can be awarded again.
        let old = won.len().saturating_sub(MAX_WON);
        won.drain(..old);
        new
    }
}

impl RedisBackend {
    /// See [`Backend::claim_alerts`](crate::store::Backend::claim_alerts). It goes behind this node's late
    /// writes to the key.
    pub(in crate::store) async fn claim_alerts(
        &self,
        remote: &RedisRule,
        alerts: &Alerts,
        key: KeyHash,
        ticket: &AlertTicket,
        now: Nanos,
    ) -> Result<Option<DueAlerts>, StoreError> {
        let params = self.known_params(remote, key);
        let excuses = Some(remote.names.excuses(key));
        let item = Item {
            sides: Sides { excuses, alerts: Some(remote.names.alerts(key)), ..Sides::default() },
            shares: alerts.thresholds.of(Levels::MAX).map(|(_, share)| share).collect(),
            hold: Some(ticket.id),
            ..Item::new(remote.names.of(key), key.hash_tag(), params)
        };
        let keys = [(remote, key)];
        let reply = self.run_after_journal(Operation::ClaimAlerts, &keys, [item], now).await?;
        let Some(answer) = answer::answers(&reply.answers).next() else { return Ok(None) };

        // The key may be in a plan that this node has not seen.
        let (fired, _) = answer.levels;
        let mut count = Count { params, usage: answer.usage };
        count.params.limit = answer.limit;
        let ends = now.saturating_add(answer.usage.next);
        let window = Window { period: params.period, limit: answer.limit, ends };
        if !answer.is_in_other_params {
            alerts.list.mark(key, (&alerts.thresholds, fired), &window, now);
        }
        if self.servers.is_charged(key.hash_tag()) {
            self.take_in_reading(remote, key, &params, answer);
        }

        let won = ticket.take_new(alerts, &answer);
        Ok((won != 0).then_some(DueAlerts { levels: won, count, window }))
    }
}
