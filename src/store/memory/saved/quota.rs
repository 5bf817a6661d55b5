//! A quota in the file. It is read back through the same checks as a user's.

use std::collections::HashMap;
use std::time::Duration;

use bytes::BufMut;

use super::format::{Input, Unreadable, put_text, require};
use crate::algorithm::{Kind, Params};
use crate::clock::{Calendar, Micros, Zone, nanos};
use crate::quota::Quota;

const NO_MAX_WAIT: u64 = u64::MAX;
const IMPOSSIBLE: &str = "a quota cannot work";

/// The zones that a file has named so far. Looking one up takes longer than reading a key.
pub(super) type Zones<'a> = HashMap<&'a str, Zone>;

pub(super) fn put(params: &Params, out: &mut Vec<u8>) {
    out.put_u8(params.kind as u8);
    out.put_u32_le(params.count);
    out.put_u64_le(params.period);

    if params.kind.is_bucket() {
        let max_wait = params.quota().and_then(|quota| quota.max_wait);
        out.put_u32_le(params.limit);
        out.put_u32_le(params.withheld);
        out.put_u64_le(max_wait.map_or(NO_MAX_WAIT, nanos));
    } else if params.kind == Kind::FixedWindow {
        let Calendar { is_monthly, zone, phase } = params.calendar().unwrap_or(Calendar::EPOCH);
        out.put_u8(is_monthly.into());
        out.put_i64_le(phase);
        put_text(&zone.name().unwrap_or_default(), out);
    } else {
        out.put_u32_le(params.segments.into());
    }
}

pub(super) fn read<'a>(input: &mut Input<'a>, zones: &mut Zones<'a>) -> Result<Params, Unreadable> {
    let number = input.u8()?;
    let kind = Kind::STORED.into_iter().find(|&kind| kind as u8 == number);
    let kind = kind.ok_or(Unreadable::Damaged("an algorithm is unknown"))?;
    let rate = Quota::new(input.u32()?, Duration::from_nanos(input.u64()?));

    let mut zone = Zone::UTC;
    let quota = if kind.is_bucket() {
        read_bucket(kind, rate, input)?
    } else if kind == Kind::FixedWindow {
        let is_monthly = input.flag()?;
        let phase = input.time()? as Micros;
        let name = input.text()?;
        // Without its zone a window still runs to its end, and the rule's own quota then takes over.
        if !name.is_empty() {
            zone = *zones.entry(name).or_insert_with(|| Zone::named(name).unwrap_or(Zone::UTC));
        }
        let anchor = Calendar { is_monthly, zone, phase }.anchor(nanos(rate.period));
        require(!is_monthly || rate.period == Quota::per_month(1).period, IMPOSSIBLE)?;
        Quota { is_monthly, anchor, ..rate.fixed_window() }
    } else {
        let segments = input.u32()?;
        if kind == Kind::SlidingLog { rate.sliding_log() } else { rate.sliding_window(segments) }
    };
    Params::in_zone(quota, zone).map_err(|_| Unreadable::Damaged(IMPOSSIBLE))
}

fn read_bucket(kind: Kind, rate: Quota, input: &mut Input) -> Result<Quota, Unreadable> {
    let limit = input.u32()?;
    let withheld = input.u32()?;
    let max_wait = Some(input.u64()?).filter(|&wait| wait != NO_MAX_WAIT);
    require(limit > 0 && withheld <= limit, IMPOSSIBLE)?;

    let quota = match kind {
        Kind::LeakyBucket => rate.leaky_bucket(limit - 1),
        _ => rate.burst(limit).initial(limit - withheld),
    };
    Ok(Quota { max_wait: max_wait.map(Duration::from_nanos), ..quota })
}
