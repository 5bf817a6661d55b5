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
/// assert_eq!(error.kind(), tower_weir::ConfigErrorKind::Route);
/// assert_eq!((error.setting(), error.value()), (Some("route"), Some("/users/:id")));
/// assert!(error.to_string().contains("{id}"));
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct ConfigError {
    kind: ConfigErrorKind,
    rule: Option<String>,
    setting: Option<&'static str>,
    value: Option<String>,
    message: String,
}

/// Which kind of setting a [`ConfigError`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ConfigErrorKind {
    /// A quota, or its text.
    Quota,
    /// A route pattern.
    Route,
    /// A key, a header's name, or a value that a rule's key cannot have.
    Key,
    /// A network, or how clients are found behind proxies.
    Address,
    /// A rule's name or options, or the number of rules or charges.
    Rule,
    /// No rule has the name that was given.
    UnknownRule,
    /// A store's settings.
    Store,
}

impl ConfigErrorKind {
    pub(crate) fn error(self, fault: impl fmt::Display, remedy: impl fmt::Display) -> ConfigError {
        let message = format!("{fault}; {remedy}");
        ConfigError { kind: self, rule: None, setting: None, value: None, message }
    }
}

impl ConfigError {
    pub(crate) fn unknown_rule(name: &str) -> Self {
        ConfigErrorKind::UnknownRule
            .error("there is no such rule", "see the names in stats()")
            .in_rule(name)
    }

    /// Which kind of setting is at fault.
    pub fn kind(&self) -> ConfigErrorKind {
        self.kind
    }

    pub(crate) fn in_rule(mut self, name: &str) -> Self {
        self.rule = Some(name.to_owned());
        self
    }

    /// The rule at fault, unless the setting belongs to no rule.
    pub fn rule(&self) -> Option<&str> {
        self.rule.as_deref()
    }

    pub(crate) fn in_setting(mut self, setting: &'static str) -> Self {
        self.setting = Some(setting);
        self
    }

    /// The method of the rule or the builder that was given the wrong thing, such as `"except_route"` or
    /// `"trusted_hops"`. A rule's own quota is `"quota"`. `None` if no one setting is at fault.
    pub fn setting(&self) -> Option<&str> {
        self.setting
    }

    pub(crate) fn with_value(mut self, value: &str) -> Self {
        self.value = Some(value.to_owned());
        self
    }

    /// The route pattern or the network at fault, as it was given, since a setting can have many.
    pub fn value(&self) -> Option<&str> {
        self.value.as_deref()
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

/// The shared store could not answer, or a saved store could not write its file. The message names the
/// cause and holds no password.
///
/// The memory store returns this only from `flush`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StoreError {
    kind: StoreErrorKind,
    pub(crate) cause: String,
}

/// Why a store gave a [`StoreError`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StoreErrorKind {
    /// The store's settings cannot work.
    Settings,
    /// The server cannot be reached, the connection broke, or it has been failing and is not asked.
    Unavailable,
    /// It did not answer in time.
    Timeout,
    /// It refused the credentials, or its ACL forbids a command.
    Denied,
    /// It answered with some other error, such as being out of memory.
    Server,
    /// A [saved store](crate::MemoryStore::saved_to) could not write its file.
    Disk,
}

impl StoreErrorKind {
    pub(crate) fn error(self, cause: impl fmt::Display) -> StoreError {
        StoreError { kind: self, cause: cause.to_string() }
    }
}

impl StoreError {
    /// What went wrong.
    pub fn kind(&self) -> StoreErrorKind {
        self.kind
    }
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind {
            StoreErrorKind::Settings => "",
            StoreErrorKind::Unavailable | StoreErrorKind::Timeout => "Redis did not answer: ",
            StoreErrorKind::Denied => "Redis denied access: ",
            StoreErrorKind::Server => "Redis answered with an error: ",
            StoreErrorKind::Disk => "the counts were not saved: ",
        })?;
        f.write_str(&self.cause)
    }
}

impl std::error::Error for StoreError {}

/// Why a key could not be looked up, reset or banned.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum LookupError {
    /// No rule has that name.
    UnknownRule,
    /// The rule's key cannot have that value. [`KeyValue`](crate::KeyValue) lists what each kind of key takes.
    WrongKey,
    /// The shared store did not answer.
    Store(StoreError),
    /// The rule has no [`Ban`](crate::Ban), so its requests are not checked for one.
    RuleHasNoBan,
    /// The rule holds as many bans as it can.
    TooManyBans,
}

impl From<StoreError> for LookupError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl fmt::Display for LookupError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnknownRule => f.write_str("no rule has that name"),
            Self::WrongKey => f.write_str("the rule's key cannot have that value"),
            Self::Store(error) => error.fmt(f),
            Self::RuleHasNoBan => f.write_str("the rule has no ban; give it one with Rule::ban"),
            Self::TooManyBans => f.write_str("the rule has no room for another ban"),
        }
    }
}

impl std::error::Error for LookupError {}
