//! Makes one request of the events that tower-http's `TraceLayer` logs about it.

use std::collections::{BTreeMap, VecDeque};

use super::{Found, Skip};
use crate::replay::record::{Micros, Peer, Record};

/// More requests than this are never in flight at once, so the log must have no ends.
const MAX_OPEN: usize = 100_000;

/// What a line says about its request.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    /// It is the only line, as in any access log.
    Whole,
    Started,
    Finished,
    /// The application's own event in the request's span, with a status.
    Answered,
    /// Any other event in the span.
    During,
}

/// The requests that have started, oldest first for each method, target and client.
#[derive(Default)]
pub(super) struct Spans {
    open: BTreeMap<Vec<u8>, VecDeque<Found<'static>>>,
    count: usize,
    /// After that, an event of the application's is not the end of a request.
    has_seen_an_end: bool,
}

impl Spans {
    /// A request has the time of its start, and the rest from its end.
    pub(super) fn pair(
        &mut self,
        mut found: Found<'static>,
        stage: Stage,
    ) -> Result<Found<'static>, Skip> {
        match stage {
            Stage::Whole => Ok(found),
            Stage::During => Err(Skip::OtherMessage),
            Stage::Answered if self.has_seen_an_end || self.count > 0 => Err(Skip::OtherMessage),
            Stage::Started if self.count == MAX_OPEN => Ok(found),
            Stage::Started => {
                self.count += 1;
                let key = key(&found.record, &found.record.peer);
                self.open.entry(key).or_default().push_back(found);
                Err(Skip::Start)
            }
            Stage::Finished | Stage::Answered => {
                self.has_seen_an_end |= stage == Stage::Finished;
                // An application may add the client to the span after the start.
                let peers = [&found.record.peer, &Peer::Unknown];
                let start =
                    peers.into_iter().find_map(|peer| self.close(&key(&found.record, peer)));
                found.record.time = start.unwrap_or(found.record.time);
                Ok(found)
            }
        }
    }

    fn close(&mut self, key: &[u8]) -> Option<Micros> {
        let starts = self.open.get_mut(key)?;
        let start = starts.pop_front()?;
        if starts.is_empty() {
            self.open.remove(key);
        }
        self.count -= 1;
        Some(start.record.time)
    }

    pub(super) fn unfinished(&mut self) -> Vec<Found<'static>> {
        std::mem::take(self).open.into_values().flatten().collect()
    }
}

fn key(record: &Record, peer: &Peer) -> Vec<u8> {
    [&record.method[..], &record.target, format!("{peer:?}").as_bytes()].join(&b' ')
}
