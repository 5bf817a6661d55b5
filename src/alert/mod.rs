//! Alerts, which tell the application once that a key has used some share of its window.
//!
//! | file | holds |
//! |---|---|
//! | `thresholds.rs` | the shares, and which of them a key's usage has reached |
//! | `list.rs` | the alerts that this node knows have fired |
//!
//! Only *settled* usage counts: what open requests may yet give back does not. The engine comes in
//! through `engine/alerts/`, and Redis decides which node fires in `store/redis/alerts.rs`.

mod list;
mod thresholds;

pub(crate) use list::{AlertList, Mark, Window};
pub(crate) use thresholds::{Levels, Thresholds};

/// One rule's thresholds, and its list of those that have fired.
pub(crate) struct Alerts {
    pub(crate) thresholds: Thresholds,
    pub(crate) list: std::sync::Arc<AlertList>,
}
