//! The pages' templates, and what they work out for themselves.

use askama::Template;
use axum_core::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CONTENT_TYPE;

use super::change::ChangeKind;
use super::history::Results;
use super::lookup::LookupReport;
use super::plot::{self, Plot};
use super::report::{ClientReport, LayerReport, Overview, RuleReport};
use super::store::StoreKind;
use super::words;
use crate::tracking::Grounds;

/// What every page has around its content.
pub(super) struct Frame<'a> {
    pub(super) allows_changes: bool,
    pub(super) sign_in_url: Option<&'a str>,
    pub(super) has_several_layers: bool,
    /// The change that led to this page.
    pub(super) done: Option<ChangeKind>,
}

/// Every layer at a glance, with its busiest rules.
#[derive(Template)]
#[template(path = "overview.html", config = "src/admin/askama.toml")]
pub(super) struct OverviewPage<'a> {
    pub(super) frame: Frame<'a>,
    pub(super) overview: Overview,
    pub(super) filter: &'a str,
}

/// One rule, with all its top clients.
#[derive(Template)]
#[template(path = "rule.html", config = "src/admin/askama.toml")]
pub(super) struct RulePage<'a> {
    pub(super) frame: Frame<'a>,
    pub(super) layer: LayerReport,
    pub(super) rule: RuleReport,
}

/// One client under each rule.
#[derive(Template)]
#[template(path = "client.html", config = "src/admin/askama.toml")]
pub(super) struct ClientPage<'a> {
    pub(super) frame: Frame<'a>,
    pub(super) findings: LookupReport,
    /// Whether its address names the client, so that it can be fetched again.
    pub(super) is_live: bool,
}

/// Why something could not be done.
#[derive(Template)]
#[template(path = "fault.html", config = "src/admin/askama.toml")]
pub(super) struct FaultPage<'a> {
    pub(super) frame: Frame<'a>,
    pub(super) message: String,
}

impl OverviewPage<'_> {
    fn recent(&self) -> Results {
        self.overview.layers.iter().map(|layer| layer.recent).sum()
    }

    /// The rule on show that has refused most or, if none has, the shadow rule that would have.
    fn worst_rule(&self) -> Option<(&LayerReport, &RuleReport)> {
        let firsts = self.overview.layers.iter().filter_map(|it| Some((it, it.rules.first()?)));
        let refusals = |rule: &RuleReport| (rule.recent.turned_away(), rule.recent.shadow);
        firsts.max_by_key(|(_, rule)| refusals(rule)).filter(|(_, rule)| refusals(rule) > (0, 0))
    }

    /// The client on show that has been refused most, by a rule that is enforced if there is one.
    fn worst_client(&self) -> Option<(&LayerReport, &RuleReport, &ClientReport)> {
        let rules =
            self.overview.layers.iter().flat_map(|it| it.rules.iter().map(move |rule| (it, rule)));
        let firsts = rules.filter_map(|(layer, rule)| {
            let enforced = rule.top.iter().find(|it| it.refused > 0 && !it.is_shadow);
            Some((layer, rule, enforced.or(rule.top.first())?))
        });
        let refused = firsts.filter(|(.., client)| client.refused > 0);
        refused.max_by_key(|(.., client)| (!client.is_shadow, client.refused))
    }

    fn is_store_well(&self) -> bool {
        self.overview.layers.iter().all(|layer| layer.store.problems.is_empty())
    }

    fn has_many_rules(&self) -> bool {
        !self.filter.is_empty()
            || self.overview.layers.iter().any(|it| it.rule_count > it.rules.len())
    }
}

impl ChangeKind {
    fn describe(&self) -> &'static str {
        match self {
            Self::Reset => "The count is reset.",
            Self::Ban => "The client is banned.",
            Self::Lift => "The ban is lifted. The count is as it was.",
            Self::Pardon => "The client is let back in: its ban is lifted and its count is reset.",
            Self::Quota => {
                "The quota is changed on this node, until it restarts or its rules are replaced."
            }
        }
    }
}

impl StoreKind {
    fn describe(&self) -> &'static str {
        match self {
            Self::Memory => "in memory",
            Self::Saved => "in memory, saved to a file",
            #[cfg(feature = "redis")]
            Self::Redis => "in Redis",
        }
    }
}

pub(super) fn html(page: &impl Template) -> Response {
    match page.render() {
        Ok(text) => ([(CONTENT_TYPE, "text/html; charset=utf-8")], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}
