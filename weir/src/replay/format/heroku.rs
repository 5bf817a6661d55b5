//! Heroku's router.
//!
//! ```text
//! TIME heroku[router]: at=info method=GET path="/a" host=shop.example fwd="client, peer" status=200
//! ```

use memchr::{memmem, memrchr};

use super::fields::{last_address, number, request, unescape, until_quote, word};
use super::{Format, Found, Kept, Skip, time};
use crate::replay::record::Peer;

/// `quote` opens the path.
pub(super) fn parse<'a>(line: &'a [u8], quote: usize, kept: &Kept) -> Result<Found<'a>, Skip> {
    let head = &line[..quote];
    let (method, _) = word(after(head, b" method=").ok_or(Skip::Unrecognised)?);
    // An application's own lines can have a method and a path too.
    let prefix = &head[..memmem::rfind(head, b"at=").ok_or(Skip::Unrecognised)?];
    let (target, rest) = until_quote(&line[quote + 1..])?;
    let (trail, end) = until_quote(after(rest, b" fwd=\"").ok_or(Skip::Unrecognised)?)?;

    let mut record = request(method.into(), unescape(target))?;
    // A wrapper's time would stand further left.
    let mut words = prefix.rsplit(u8::is_ascii_whitespace);
    record.time = words.find_map(time::iso_at_end).ok_or(Skip::BadTime)?;
    record.status = number(word(after(end, b" status=").ok_or(Skip::CutOff)?).0).unwrap_or(0);

    // The router adds its own peer to what that has sent.
    record.peer = last_address(trail).map_or(Peer::Unknown, Peer::Address);
    kept.offer(&mut record, "x-forwarded-for", || {
        trail[..memrchr(b',', trail).unwrap_or(0)].into()
    });
    kept.offer(&mut record, "host", || word(after(rest, b" host=").unwrap_or_default()).0.into());
    Ok(Found::whole(Format::Heroku, record))
}

fn after<'a>(text: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    Some(&text[memmem::find(text, name)? + name.len()..])
}
