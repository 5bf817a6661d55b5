//! The library's answers, as Envoy reads them.

use std::cmp::Reverse;
use std::time::{Duration, SystemTime};

use tower_weir::{Outcome, Reason, Refusal};

use super::matching::Hit;
use super::unit::Rate;
use super::wire::{CurrentLimit, Header, OK, OVER_LIMIT, Response, Seconds, Status};

pub(super) fn without_limits(descriptors: usize) -> Response {
    let statuses = vec![Status { code: OK, ..Status::default() }; descriptors];
    Response { overall_code: OK, statuses, ..Response::default() }
}

pub(super) fn status(hit: &Hit, rate: Option<Rate>, answer: &tower_weir::Status) -> Status {
    let is_over = answer.outcome() == Outcome::Refused;
    let code = if is_over && !hit.is_shadow() { OVER_LIMIT } else { OK };
    // With no count at hand, a limit would tell the client that nothing is left of it.
    let is_unknown = answer.allowance().is_none() && !is_over;
    let Some(rate) = rate.filter(|_| !is_unknown) else {
        return Status { code, ..Status::default() };
    };
    let left = answer.allowance().filter(|_| !(is_over && hit.is_shadow()));
    let reset = answer.retry_after().or(answer.allowance().map(|left| left.reset()));
    let reset = reset.filter(|wait| !wait.is_zero()).unwrap_or_else(|| until_window_ends(rate));
    Status {
        code,
        current_limit: Some(CurrentLimit {
            requests_per_unit: rate.requests_per_unit,
            unit: rate.unit as i32,
            name: hit.name().to_owned(),
        }),
        limit_remaining: left.map_or(0, |left| left.remaining()),
        duration_until_reset: Some(Seconds {
            seconds: reset.as_secs() + u64::from(reset.subsec_nanos() > 0),
        }),
    }
}

/// For a count that is untouched or blocked, and so has no reset of its own. Only a window on the epoch
/// has an end then.
fn until_window_ends(rate: Rate) -> Duration {
    if rate != Rate::per(rate.unit, rate.requests_per_unit, false) {
        return Duration::ZERO;
    }
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let length = rate.unit.length().as_secs();
    Duration::from_secs(length - now % length)
}

/// The three headers of `LIMIT_RESPONSE_HEADERS_ENABLED`, for the limit that is over for longest, or has least left.
pub(super) fn add_limit_headers(response: &mut Response, names: &[String; 3]) {
    let limited = response.statuses.iter().filter_map(|it| Some((it, it.current_limit.as_ref()?)));
    let reset = |status: &Status| status.duration_until_reset.map_or(0, |reset| reset.seconds);
    let urgency = |it: &Status| {
        if it.code == OK {
            (true, it.limit_remaining, Reverse(0))
        } else {
            (false, 0, Reverse(reset(it)))
        }
    };
    let Some((status, limit)) = limited.min_by_key(|(status, _)| urgency(status)) else {
        return;
    };
    let values = [limit.requests_per_unit.into(), status.limit_remaining.into(), reset(status)];
    for (name, value) in names.iter().zip(values) {
        response
            .response_headers_to_add
            .push(Header { key: name.clone(), value: value.to_string() });
    }
}

/// Gives the response the headers and the body of the layer's own refusal. It sends no `content-type`,
/// which in a dry run Envoy would add to the application's own.
pub(super) fn refuse(response: &mut Response, refusal: &Refusal) {
    response.overall_code = OVER_LIMIT;
    // Any other body says 503, and Envoy will say 429.
    if refusal.reason() == Reason::OverQuota {
        response.raw_body = refusal.problem();
    }
    for (name, value) in &refusal.headers() {
        let value = value.to_str().unwrap_or_default().to_owned();
        response.response_headers_to_add.push(Header { key: name.to_string(), value });
    }
}
