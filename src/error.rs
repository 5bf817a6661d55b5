//! The errors that set-up and administration can return.

use std::fmt;

/// A setting that cannot work. The message names the rule, the fault and the remedy.
///
/// ```
/// use tower_weir::{Quota, RateLimitLayer};
///
/// let error = RateLimitLayer::builder()
///     .per_route("/users/:id", Quota::per_second(5))
///     .build()
///     .unwrap_err();
/// assert_eq!(error.rule(), Some("/users/:id"));
/// assert!(error.to_string().contains("{id}"));
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct ConfigError {
    rule: Option<String>,
    message: String,
}

impl ConfigError {
    pub(crate) fn new(fault: impl fmt::Display, remedy: impl fmt::Display) -> Self {
        Self { rule: None, message: format!("{fault}; {remedy}") }
    }

    pub(crate) fn in_rule(mut self, name: &str) -> Self {
        self.rule = Some(name.to_owned());
        self
    }

    /// The rule at fault, unless the setting belongs to no rule.
    pub fn rule(&self) -> Option<&str> {
        self.rule.as_deref()
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(rule) = &self.rule {
            write!(f, "rule {rule:?}: ")?;
        }
        f.write_str(&self.message)
    }
}

// `main` and `unwrap` print this form, so it is the sentence too.
impl fmt::Debug for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ConfigError({self})")
    }
}

impl std::error::Error for ConfigError {}

/// The shared store could not answer. The message names the cause and holds no password.
///
/// The memory store never returns this.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StoreError(pub(crate) String);

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for StoreError {}
