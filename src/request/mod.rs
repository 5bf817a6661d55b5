//! Where HTTP meets the engine: which rules a request is under, and the rules that a layer serves.

mod at_once;
mod matcher;
mod rules;

pub(crate) use matcher::MatcherSettings;
pub(crate) use rules::{HttpRules, ResponseSettings};
