//! Resets, bans and changes of quota.

use std::net::IpAddr;
use std::time::Duration;

use http::request::Parts;
use serde::{Deserialize, Serialize};

use super::fault::AdminFault;
use super::layers::{ShownLayer, ShownLayers};
use super::{id, lookup};
use crate::error::LookupError;
use crate::key::KeyHash;
use crate::quota::{Quota, parse_duration};

/// What can be changed. The names are routes of the API.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ChangeKind {
    Reset,
    Ban,
    Lift,
    Pardon,
    Quota,
}

/// The fields of a form, of a query or of a JSON body. Their names are a promise.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Fields {
    pub(super) layer: Option<String>,
    pub(super) rule: Option<String>,
    /// A client's real value or its label.
    pub(super) key: Option<String>,
    pub(super) id: Option<String>,
    pub(super) length: Option<String>,
    pub(super) quota: Option<String>,
}

/// A change that has been made.
#[derive(Serialize)]
pub(super) struct Done {
    pub(super) layer: String,
    pub(super) rule: String,
    pub(super) label: Option<String>,
    pub(super) id: Option<String>,
}

impl ChangeKind {
    const ALL: [Self; 5] = [Self::Reset, Self::Ban, Self::Lift, Self::Pardon, Self::Quota];

    pub(super) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Reset => "reset",
            Self::Ban => "ban",
            Self::Lift => "lift",
            Self::Pardon => "pardon",
            Self::Quota => "quota",
        }
    }
}

/// Makes a change, and logs it.
pub(super) async fn make(
    layers: &ShownLayers,
    kind: ChangeKind,
    fields: &Fields,
    request: &Parts,
) -> Result<Done, AdminFault> {
    let rule = required(&fields.rule, "rule")?;
    let layer = layers.with_rule(fields.layer.as_deref(), rule)?;
    let from = layer.rules().matcher.client_ip(request);
    let done = Done { layer: layer.name.clone(), rule: rule.to_owned(), label: None, id: None };
    if kind != ChangeKind::Quota {
        return change_client(layer, kind, fields, from, done).await;
    }

    let quota: Quota = required(&fields.quota, "quota")?.parse()?;
    let old = layer.rules().set.find(rule).and_then(|rule| rule.config.quota());
    layer.handle.set_quota(rule, quota)?;
    tracing::warn!(
        limiter = ?layer.name,
        ?rule,
        old = old.map(|old| old.to_string()),
        new = quota.to_string(),
        from = from.map(tracing::field::display),
        "an operator has changed a quota"
    );
    Ok(done)
}

async fn change_client(
    layer: &ShownLayer,
    kind: ChangeKind,
    fields: &Fields,
    from: Option<IpAddr>,
    done: Done,
) -> Result<Done, AdminFault> {
    let rules = layer.rules();
    let rule = rules.set.find(&done.rule).ok_or(LookupError::UnknownRule)?;
    let has_key = rules.matcher.rules[rule.index].key.is_some();
    let client = match (&fields.id, &fields.key) {
        (Some(id), label) => {
            lookup::client_by_id(&rules, rule, id, label.as_deref().unwrap_or(""))?
        }
        (None, Some(text)) => lookup::client_by_text(&rules, rule, text).await?,
        (None, None) if has_key => return Err(AdminFault::bad("give the client's key or its id")),
        (None, None) => rules.tracking().client(rule, KeyHash::SHARED, None),
    };

    let length = if kind == ChangeKind::Ban { Some(ban_length(fields)?) } else { None };
    let handle = &layer.handle;
    let mut result = match kind {
        ChangeKind::Reset => handle.reset(&rule.name, client.key()).await,
        ChangeKind::Pardon => handle.pardon(&rule.name, client.key()).await,
        _ => handle.ban(&rule.name, client.key(), length.unwrap_or_default()).await,
    };
    if kind == ChangeKind::Pardon && result.is_ok() {
        for count in lookup::other_counts(&rules, rule, &client) {
            result = result.and(handle.pardon(&rule.name, count.key()).await);
        }
    }

    // After a timeout Redis may have made the change, so that is logged too.
    if matches!(result, Ok(()) | Err(LookupError::Store(_))) {
        tracing::warn!(
            limiter = ?layer.name,
            rule = ?rule.name,
            change = kind.name(),
            client = client.label(),
            length = length.map(tracing::field::debug),
            from = from.map(tracing::field::display),
            error = result.as_ref().err().map(tracing::field::display),
            "an operator has changed a client's standing"
        );
    }
    result?;
    Ok(Done {
        label: Some(client.label().to_owned()),
        id: Some(id::write(rule, client.hash)),
        ..done
    })
}

fn ban_length(fields: &Fields) -> Result<Duration, AdminFault> {
    match parse_duration(required(&fields.length, "length")?)? {
        Duration::ZERO => Err(AdminFault::bad("a ban needs a length; to end one, lift it")),
        length => Ok(length),
    }
}

pub(super) fn required<'a>(field: &'a Option<String>, name: &str) -> Result<&'a str, AdminFault> {
    let value = field.as_deref().filter(|value| !value.trim().is_empty());
    value.ok_or_else(|| AdminFault::bad(format!("give the {name}")))
}
