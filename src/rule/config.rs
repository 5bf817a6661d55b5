//! The part of a rule that has nothing to do with requests, and its checks.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use crate::alert::Thresholds;
use crate::algorithm::{Kind, Params, Reserve};
use crate::ban::Ban;
use crate::clock::{Anchor, Zone};
use crate::control::Adaptive;
use crate::error::{ConfigError, ConfigErrorKind};
use crate::quota::{MAX_SPAN, Quota};

const MAX_RULES: usize = 10_000;
const MAX_NAME_BYTES: usize = 512;

/// How a rule counts, as the user set it.
#[derive(Debug, Clone)]
pub(crate) struct RuleConfig {
    pub(crate) name: String,
    pub(crate) limit: Limit,
    pub(crate) scope: Scope,
    pub(crate) warm_up: Duration,
    pub(crate) adaptive: Option<Adaptive>,
    /// Requests bring a `fair_by` key.
    pub(crate) is_fair: bool,
    /// The share of the limit that is for critical requests alone.
    pub(crate) reserve: Option<f64>,
    pub(crate) shadow: bool,
    pub(crate) leased: bool,
    pub(crate) local: bool,
    pub(crate) across_nodes: bool,
    /// A response may give the charge back.
    pub(crate) refundable: bool,
    /// Requests may bring a quota of their own.
    pub(crate) has_plans: bool,
    /// Requests may bring a cap of their own.
    pub(crate) has_own_caps: bool,
    /// A request's cost is an estimate, which its handler may correct.
    pub(crate) has_estimate: bool,
    pub(crate) ban: Option<Ban>,
    pub(crate) thresholds: Thresholds,
    /// The zone that was named, or the name if no zone has it.
    pub(crate) time_zone: Option<Result<Zone, String>>,
    /// The zone is a limiter's, and another of its quotas may be the one that needs it.
    pub(crate) shares_time_zone: bool,
}

/// What a rule limits: a rate, or requests in flight.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Limit {
    Rate(Quota),
    InFlight(u32),
    /// A rate that each charge brings.
    Given,
}

/// Who shares one count, from the fewest to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    /// One client.
    Client,
    /// Everyone who makes the same kind of request.
    Group,
    Everyone,
}

/// The names that have been given to rules which the user did not name, each with its last suffix.
#[derive(Debug, Clone, Default)]
pub(crate) struct Names(HashMap<String, u32>);

impl Names {
    /// `base`, or the first of `base-2`, `base-3` and so on that has not been taken.
    pub(crate) fn take(&mut self, base: &str) -> String {
        let mut name = base.to_owned();
        let mut suffix = self.0.get(base).copied().unwrap_or(1);
        while self.0.contains_key(&name) {
            suffix += 1;
            name = format!("{base}-{suffix}");
        }
        self.0.insert(name.clone(), 1);
        self.0.insert(base.to_owned(), suffix);
        name
    }
}

impl RuleConfig {
    pub(crate) fn new(name: String, limit: Limit) -> Self {
        Self {
            name,
            limit,
            scope: Scope::Everyone,
            warm_up: Duration::ZERO,
            adaptive: None,
            is_fair: false,
            reserve: None,
            shadow: false,
            leased: false,
            local: false,
            across_nodes: false,
            refundable: false,
            has_plans: false,
            has_own_caps: false,
            has_estimate: false,
            ban: None,
            thresholds: Thresholds::default(),
            time_zone: None,
            shares_time_zone: false,
        }
    }

    pub(crate) fn quota(&self) -> Option<Quota> {
        match self.limit {
            Limit::Rate(quota) => Some(quota),
            Limit::InFlight(_) | Limit::Given => None,
        }
    }

    /// The params of a quota under this rule, whose time zone it takes.
    pub(crate) fn params_of(&self, quota: Quota) -> Result<Params, ConfigError> {
        let zone = if let Some(Ok(zone)) = self.time_zone { zone } else { Zone::UTC };
        Params::in_zone(quota, zone)
    }

    /// Whether its requests stay open, since some of their cost may come back.
    pub(crate) fn opens(&self) -> bool {
        self.has_estimate || self.refundable
    }

    #[inline]
    pub(crate) fn has_alerts(&self) -> bool {
        !self.thresholds.is_empty()
    }

    /// Whether its keys are meant to have quotas or caps of their own.
    pub(crate) fn has_own_quotas(&self) -> bool {
        self.has_plans || self.has_own_caps || matches!(self.limit, Limit::Given)
    }

    pub(crate) fn bans_everywhere(&self) -> bool {
        self.ban.is_some_and(|ban| ban.is_everywhere)
    }

    /// Whether it is counted on each node even if the store is shared.
    pub(crate) fn is_local(&self) -> bool {
        self.local || matches!(self.limit, Limit::InFlight(_)) && !self.across_nodes
    }

    /// The params of each rule, or the first fault among them.
    pub(crate) fn check_all(configs: &[Self]) -> Result<Vec<Params>, ConfigError> {
        if configs.len() > MAX_RULES {
            return Err(ConfigErrorKind::Rule.error(
                "there are more than 10,000 rules",
                "key one rule by route, or choose its quota per request",
            ));
        }
        let mut names = HashSet::new();
        let mut all_params = Vec::with_capacity(configs.len());
        for config in configs {
            let params = if names.insert(&config.name) {
                config.check()
            } else {
                Err(ConfigErrorKind::Rule.error("another rule has this name", "rename one"))
            };
            all_params.push(params.map_err(|error| error.in_rule(&config.name))?);
        }
        Ok(all_params)
    }

    /// Gives a new quota to the one of `configs` that has this name.
    pub(crate) fn set_quota<'a>(
        mut configs: impl Iterator<Item = &'a mut Self>,
        name: &str,
        quota: Quota,
    ) -> Result<(), ConfigError> {
        let error = match configs.find(|config| config.name == name).map(|config| &mut config.limit)
        {
            Some(Limit::Rate(present)) => {
                *present = quota;
                return Ok(());
            }
            Some(Limit::Given) => ConfigErrorKind::Rule
                .error("this rule's charges bring their quotas", "change those"),
            Some(Limit::InFlight(_)) => ConfigErrorKind::Rule
                .error("a cap on requests in flight has no quota", "change it with set_rule"),
            None => return Err(ConfigError::unknown_rule(name)),
        };
        Err(error.in_rule(name))
    }

    fn check(&self) -> Result<Params, ConfigError> {
        self.check_options()?;
        self.check_cap_options()?;
        let params = self.check_limit()?;
        self.check_reserve(&params)?;
        self.check_time_zone(&params)?;
        self.check_alerts(&params).map_err(|error| error.in_setting("alert_at"))?;
        Ok(params)
    }

    fn check_options(&self) -> Result<(), ConfigError> {
        if self.name.is_empty() || self.name.len() > MAX_NAME_BYTES {
            let fault = "a name has from 1 to 512 bytes";
            return Err(ConfigErrorKind::Rule.error(fault, "choose a short name"));
        }
        if self.warm_up > MAX_SPAN {
            return refuse("warm_up", "the warm-up is longer than 20 years", "shorten it");
        }
        if self.leased && self.local {
            return refuse("leased", "a local rule has nothing to lease", "choose leased or local");
        }

        if let Some(adaptive) = &self.adaptive {
            adaptive.check().map_err(|error| error.in_setting("adaptive"))?;
        } else if self.is_fair {
            let fault = "fair_by chooses whom to shed, and this rule sheds nobody";
            return refuse("fair_by", fault, "make it adaptive");
        }

        let Some(ban) = &self.ban else { return Ok(()) };
        ban.check().map_err(|error| error.in_setting("ban"))?;
        if self.scope != Scope::Client {
            let fault =
                "the rule does not tell clients apart, so one of them could get everyone banned";
            return refuse("key", fault, "give it a key, such as Key::ip()");
        }
        Ok(())
    }

    fn check_cap_options(&self) -> Result<(), ConfigError> {
        let is_cap = matches!(self.limit, Limit::InFlight(_));
        if self.across_nodes && !is_cap {
            let fault =
                "across_nodes is for a cap in flight, and a quota on Redis is shared already";
            return refuse("across_nodes", fault, "remove it");
        }
        if self.across_nodes && self.local {
            let fault = "a local cap is each node's own";
            return refuse("across_nodes", fault, "choose across_nodes or local");
        }
        if self.has_own_caps && !is_cap {
            let fault = "cap_from is for a cap in flight, and this rule has a quota";
            return refuse("cap_from", fault, "use quota_from, or Rule::in_flight");
        }
        Ok(())
    }

    fn check_limit(&self) -> Result<Params, ConfigError> {
        let paces_itself = !self.warm_up.is_zero() || self.adaptive.is_some();
        let needs_a_rate = paces_itself || self.leased || self.opens() || self.has_plans;
        match self.limit {
            Limit::InFlight(0) => {
                refuse("in_flight", "the cap on requests in flight is zero", "allow at least 1")
            }
            Limit::InFlight(_) if needs_a_rate => refuse(
                "in_flight",
                "a cap on requests in flight cannot warm up, adapt, lease, refund, estimate or take a quota",
                "put that on a rule with a quota; for a cap by plan, use cap_from",
            ),
            Limit::InFlight(cap) => Ok(Params::in_flight(cap)),

            Limit::Given if paces_itself => refuse(
                "for_charges",
                "a rule with no quota of its own cannot warm up or adapt",
                "put that on a rule with a quota",
            ),
            Limit::Given => Params::new(Quota::unlimited()),

            Limit::Rate(quota) => {
                let params = self.params_of(quota).map_err(|error| error.in_setting("quota"))?;
                if self.leased && params.kind.is_counted() && !params.is_leasable() {
                    let fault = "only a token bucket without max_wait can be leased";
                    return refuse("leased", fault, "remove leased, or change the quota");
                }
                Ok(params)
            }
        }
    }

    fn check_reserve(&self, params: &Params) -> Result<(), ConfigError> {
        let Some(share) = self.reserve else { return Ok(()) };
        if !(0.0..1.0).contains(&share) {
            let fault = format!("a reserve is a share from 0 to less than 1, and this is {share}");
            return refuse("reserve", &fault, "write 0.2 to keep a fifth");
        }
        if self.leased {
            let fault = "tokens that a node has leased cannot be kept for critical requests";
            return refuse("reserve", fault, "choose leased or reserve");
        }
        if params.kind.is_counted() && Reserve::new(share).of(params.limit) >= params.limit {
            let fault =
                format!("the reserve leaves other requests nothing of a limit of {}", params.limit);
            return refuse("reserve", &fault, "keep less, or raise the limit or the burst");
        }
        Ok(())
    }

    /// A rule that is blocked or unlimited may have plans that are fixed windows, or be one again later.
    fn check_alerts(&self, params: &Params) -> Result<(), ConfigError> {
        if self.has_alerts() && params.kind != Kind::FixedWindow && params.kind.is_counted() {
            let fault = "an alert fires once in a window, and this rule has no fixed windows";
            let remedy = "use per_month, anchored or fixed_window";
            return Err(ConfigErrorKind::Rule.error(fault, remedy));
        }
        self.thresholds.check()
    }

    pub(crate) fn may_need_time_zone(&self, params: &Params) -> bool {
        let has_date = matches!(self.quota().and_then(|it| it.anchor), Some(Anchor::Local(_)));
        has_date || params.turns_at_midnight() || self.has_plans || !params.kind.is_counted()
    }

    fn check_time_zone(&self, params: &Params) -> Result<(), ConfigError> {
        let may_need_one = self.shares_time_zone || self.may_need_time_zone(params);
        match &self.time_zone {
            Some(Err(name)) => refuse(
                "time_zone",
                &format!("there is no time zone {name:?}"),
                "use a name from the tz database, such as \"Asia/Tokyo\"",
            ),
            Some(Ok(_)) if !may_need_one => refuse(
                "time_zone",
                "a time zone moves midnight, and nothing in this rule turns at midnight",
                "use per_month, or a fixed_window of whole days",
            ),
            _ => Ok(()),
        }
    }
}

fn refuse<T>(setting: &'static str, fault: &str, remedy: &str) -> Result<T, ConfigError> {
    Err(ConfigErrorKind::Rule.error(fault, remedy).in_setting(setting))
}
