//! Alerts in Redis, which alone knows what all nodes have settled, and so chooses the one that fires.

use super::answer;
use super::backend::RedisBackend;
use super::keys::Sides;
use super::rule::RedisRule;
use super::wire::{Item, Operation};
use crate::alert::{Alerts, Levels, Window};
use crate::batch::HoldId;
use crate::clock::Nanos;
use crate::error::StoreError;
use crate::key::KeyHash;
use crate::store::alerts::DueAlerts;
use crate::store::memory::Count;

impl RedisBackend {
    /// See [`Backend::claim_alerts`](crate::store::Backend::claim_alerts). It goes behind this node's late
    /// writes to the key.
    pub(in crate::store) async fn claim_alerts(
        &self,
        remote: &RedisRule,
        alerts: &Alerts,
        key: KeyHash,
        stated: Option<(HoldId, u32)>,
        now: Nanos,
    ) -> Result<Option<DueAlerts>, StoreError> {
        let params = remote.table.params_of(self.local_key(key)).unwrap_or(remote.params);
        let excuses = Some(remote.names.excuses(key));
        let item = Item {
            sides: Sides { excuses, alerts: Some(remote.names.alerts(key)), ..Sides::default() },
            shares: alerts.thresholds.of(Levels::MAX).map(|(_, share)| share).collect(),
            hold: stated.map(|(hold, _)| hold),
            cost: stated.map_or(0, |(_, units)| units),
            ..Item::new(remote.names.of(key), key.hash_tag(), params)
        };
        let keys = [(remote, key)];
        let reply = self.run_after_journal(Operation::ClaimAlerts, &keys, [item], now).await?;
        let Some(answer) = answer::answers(&reply.answers).next() else { return Ok(None) };

        // The key may be in a plan that this node has not seen.
        let (fired, won) = answer.levels;
        let mut count = Count { params, usage: answer.usage };
        count.params.limit = answer.limit;
        let ends = now.saturating_add(answer.usage.next);
        let window = Window { period: params.period, limit: answer.limit, ends };
        if !answer.is_in_other_params {
            alerts.list.mark(key, (&alerts.thresholds, fired), &window, now);
        }
        Ok((won != 0).then_some(DueAlerts { levels: won, count, window }))
    }
}
