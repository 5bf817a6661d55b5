//! The shares of a limit at which a rule alerts.

use crate::error::{ConfigError, ConfigErrorKind};

const MAX_THRESHOLDS: usize = Levels::BITS as usize;

/// Some of a rule's thresholds, with a bit for each from the lowest.
pub(crate) type Levels = u16;

/// Shares of a limit, in rising order.
#[derive(Debug, Clone, Default)]
pub(crate) struct Thresholds(Vec<f64>);

impl Thresholds {
    pub(crate) fn add(&mut self, shares: impl IntoIterator<Item = f64>) {
        // One too many is enough for the check to refuse.
        self.0.extend(shares.into_iter().take(MAX_THRESHOLDS + 1));
        self.0.sort_by(f64::total_cmp);
        self.0.dedup();
    }

    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        let refuse = |fault, remedy| Err(ConfigErrorKind::Rule.error(fault, remedy));
        if self.0.len() > MAX_THRESHOLDS {
            return refuse("there are more than 16 thresholds", "use fewer");
        }
        if !self.0.iter().all(|&share| share > 0.0 && share <= 1.0) {
            return refuse("a threshold is a share above 0 and up to 1", "write 80% as 0.8");
        }
        Ok(())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The shares of these levels, each with its own level.
    pub(crate) fn of(&self, levels: Levels) -> impl Iterator<Item = (Levels, f64)> {
        let all = self.0.iter().enumerate().map(|(index, &share)| (1 << index, share));
        all.filter(move |(level, _)| levels & level != 0)
    }

    /// Those that `used` of `limit` has reached. `alert.lua` mirrors this.
    pub(crate) fn reached(&self, used: u32, limit: u32) -> Levels {
        // The margin keeps 0.07 of 100 from being a little more than 7.
        let is_reached = |share: f64| f64::from(used) >= share * f64::from(limit) * (1.0 - 1e-12);
        self.of(Levels::MAX).filter(|&(_, share)| is_reached(share)).map(|(level, _)| level).sum()
    }
}
