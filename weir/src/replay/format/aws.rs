//! The logs of AWS's Application and Classic Load Balancers: fields between spaces, some in quotes.
//!
//! ```text
//! [type] time balancer peer:port target s s s status status bytes bytes "request" "agent" ...
//! ```

use super::fields::{self, address, number, request, request_line, unescape, until_quote, word};
use super::{Format, Found, Kept, Skip, time};
use crate::replay::record::Peer;

/// How many of an ALB's fields stand between the user agent and the time of arrival.
const BEFORE_ARRIVAL: usize = 7;

/// `quote` opens the request.
pub(super) fn parse<'a>(line: &'a [u8], quote: usize, kept: &Kept) -> Result<Found<'a>, Skip> {
    let mut words = line[..quote - 1].rsplit(|&byte| byte == b' ');
    let mut back = |skipped| words.nth(skipped).ok_or(Skip::Unrecognised);
    let (status, client, balancer, logged_at) = (back(3)?, back(4)?, back(0)?, back(0)?);
    let logged_at = time::iso_at_end(logged_at).ok_or(Skip::Unrecognised)?;
    let peer = fields::without_port(client).and_then(address).ok_or(Skip::Unrecognised)?;
    let is_alb = balancer.starts_with(b"app/")
        || matches!(back(0), Ok(b"http" | b"https" | b"h2" | b"grpcs" | b"ws" | b"wss"));

    let mut rest = &line[quote..];
    let (request_text, agent) = (field(&mut rest)?, field(&mut rest));
    let time = if is_alb {
        (0..BEFORE_ARRIVAL).try_for_each(|_| field(&mut rest).map(drop))?;
        time::parse(field(&mut rest)?)
    } else {
        Ok(logged_at)
    };

    let status = number(status).unwrap_or(0);
    let (method, url) = request_line(request_text, status)?;
    let mut record = request(method.into(), unescape(url))?;
    record.time = time?;
    record.status = status;
    record.peer = Peer::Address(peer);
    kept.offer(&mut record, "user-agent", || unescape(agent.unwrap_or_default()));
    kept.offer(&mut record, "host", || fields::host(url).into());
    Ok(Found::whole(if is_alb { Format::Alb } else { Format::Elb }, record))
}

fn field<'a>(rest: &mut &'a [u8]) -> Result<&'a [u8], Skip> {
    let field;
    (field, *rest) = match rest.trim_ascii_start() {
        [] => return Err(Skip::CutOff),
        [b'"', quoted @ ..] => until_quote(quoted)?,
        plain => word(plain),
    };
    Ok(field)
}
