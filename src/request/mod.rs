//! Where HTTP meets the engine: which rules a request is under, and the rules that a layer serves.

mod at_once;
mod matcher;
mod overrides;
mod priorities;
mod rule;
mod rules;
mod settings;
mod tracking;

pub(crate) use priorities::PrioritySettings;
pub(crate) use rules::{HttpRules, ResponseSettings};
pub(crate) use settings::MatcherSettings;
