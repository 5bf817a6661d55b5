//! The settings of an adaptive rule.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::error::{ConfigError, ConfigErrorKind};

const MIN_FLOOR: f64 = 0.001;
const MAX_LATENCY: Duration = Duration::from_secs(3_600);

/// Has a rule shed requests while the service is overloaded.
///
/// The rule's quota is still the ceiling. A request that is shed gets 503, and costs nothing. With
/// several signals, a request must pass them all.
///
/// ```
/// use std::time::Duration;
/// use tower_weir::{Adaptive, Quota, RateLimitLayer, Rule};
///
/// let overload = Rule::new("overload", Quota::per_second(5_000))
///     .adaptive(Adaptive::latency(Duration::from_millis(100)));
/// let limits = RateLimitLayer::builder().rule(overload).build()?;
/// # Ok::<(), tower_weir::ConfigError>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Adaptive {
    pub(super) latency: Option<Duration>,
    pub(super) gauges: Vec<Gauge>,
    pub(super) floor: Option<f64>,
}

/// A figure that is to be kept at or under a target.
#[derive(Clone)]
pub(super) struct Gauge {
    pub(super) target: f64,
    pub(super) source: Signal,
}

/// What a gauge measures.
#[derive(Clone)]
pub(super) enum Signal {
    #[cfg(feature = "system-load")]
    Cpu,
    #[cfg(feature = "system-load")]
    Memory,
    Custom(Arc<dyn Fn() -> f64 + Send + Sync>),
}

impl Adaptive {
    const NOTHING: Self = Self { latency: None, gauges: Vec::new(), floor: None };

    /// Keeps most replies within `target`, from calling the inner service to its response's head, by
    /// bounding the requests in flight. A route that is late by itself is shed by itself.
    ///
    /// Choose a target well above the latency of the service at rest: twice is enough. A service that
    /// is slower than that whatever its load is left alone, as long as its replies succeed.
    pub fn latency(target: Duration) -> Self {
        Self { latency: Some(target), ..Self::NOTHING }
    }

    /// Keeps CPU use near `target`, a share from 0 to 1 of the container's quota or else of the
    /// cores that the process may run on. Needs the `system-load` feature.
    #[cfg(feature = "system-load")]
    pub fn cpu(target: f64) -> Self {
        Self::gauge(target, Signal::Cpu)
    }

    /// Keeps memory use, page cache aside, under `target`, a share from 0 to 1 of the container's
    /// limit or else of the machine. Needs the `system-load` feature.
    #[cfg(feature = "system-load")]
    pub fn memory(target: f64) -> Self {
        Self::gauge(target, Signal::Memory)
    }

    /// Keeps a figure of your own, such as a queue's depth, near `target`.
    ///
    /// A passing request calls `read`, at most twice a second, so it should only load a number. A
    /// result that is not finite counts as unreadable.
    pub fn signal(target: f64, read: impl Fn() -> f64 + Send + Sync + 'static) -> Self {
        Self::gauge(target, Signal::Custom(Arc::new(read)))
    }

    /// Follows the signals of both. Of two latency targets the lower holds.
    pub fn and(mut self, other: Self) -> Self {
        self.latency = self.latency.into_iter().chain(other.latency).min();
        self.gauges.extend(other.gauges);
        self.floor = other.floor.or(self.floor);
        self
    }

    /// The share of the quota's rate below which CPU, memory and signals never cut the rule's total
    /// rate, from 0.001 to 1. The default is 0.01, or one unit in each period if that is more. The
    /// bound in flight of a latency target has no floor.
    pub fn floor(mut self, share: f64) -> Self {
        self.floor = Some(share);
        self
    }

    fn gauge(target: f64, source: Signal) -> Self {
        Self { gauges: vec![Gauge { target, source }], ..Self::NOTHING }
    }

    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        if self.latency.is_some_and(|target| target.is_zero() || target > MAX_LATENCY) {
            return Err(ConfigErrorKind::Rule.error(
                "the latency target is zero or over an hour",
                "choose about twice the service's latency at rest",
            ));
        }
        if self.floor.is_some_and(|floor| !(MIN_FLOOR..=1.0).contains(&floor)) {
            return Err(ConfigErrorKind::Rule
                .error("the adaptive floor is not a share from 0.001 to 1", "write 0.05 for 5%"));
        }
        self.gauges.iter().try_for_each(Gauge::check)
    }
}

impl Gauge {
    fn check(&self) -> Result<(), ConfigError> {
        let (most, remedy) = match self.source {
            Signal::Custom(_) => (f64::MAX, "give a finite number above 0"),
            #[cfg(feature = "system-load")]
            Signal::Cpu | Signal::Memory => (0.99, "give a share up to 0.99, such as 0.8 for 80%"),
        };
        if self.target > 0.0 && self.target <= most {
            return Ok(());
        }
        let fault = format_args!("the {} target is {}", self.name(), self.target);
        Err(ConfigErrorKind::Rule.error(fault, remedy))
    }

    pub(super) fn name(&self) -> &'static str {
        match self.source {
            #[cfg(feature = "system-load")]
            Signal::Cpu => "CPU",
            #[cfg(feature = "system-load")]
            Signal::Memory => "memory",
            Signal::Custom(_) => "signal",
        }
    }
}

impl fmt::Debug for Gauge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple(self.name()).field(&self.target).finish()
    }
}
