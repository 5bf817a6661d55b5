//! Which priority a request has.

use crate::control::Priority;
use crate::error::ConfigError;
use crate::route::{Pattern, RouteChoice};
use crate::rule::OnRequest;
use crate::support::head::Head;

/// How the user gives requests their priority.
#[derive(Clone, Default)]
pub(crate) struct PrioritySettings {
    pub(crate) choose: Option<OnRequest<Priority>>,
    pub(crate) routes: Vec<(String, Priority)>,
}

/// The same, checked.
pub(super) struct Priorities {
    choose: Option<OnRequest<Priority>>,
    routes: RouteChoice<Priority>,
}

impl Priorities {
    /// `None` if every request is normal.
    pub(super) fn new(
        settings: &PrioritySettings,
        parse: impl Fn(&str) -> Result<Pattern, ConfigError>,
    ) -> Result<Option<Self>, ConfigError> {
        let routes = settings.routes.iter().map(|(text, priority)| Ok((parse(text)?, *priority)));
        let routes = RouteChoice::new(routes.collect::<Result<_, ConfigError>>()?);
        let choose = settings.choose.clone();
        Ok((choose.is_some() || !routes.is_empty()).then_some(Self { choose, routes }))
    }

    pub(super) fn of(&self, request: &Head) -> Priority {
        let chosen = self.choose.as_ref().zip(request.parts).map(|(choose, parts)| choose(parts));
        match chosen.unwrap_or_default() {
            Priority::Normal if !self.routes.is_empty() => self.routes.least(request),
            chosen => chosen,
        }
    }
}

impl PrioritySettings {
    /// Whether any request could be critical.
    pub(super) fn has_critical(&self) -> bool {
        self.choose.is_some() || self.routes.iter().any(|(_, it)| *it == Priority::Critical)
    }
}
