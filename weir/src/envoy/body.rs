//! Reads a call's body, within bounds on its size, on its time and on all the bodies that are under way.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::Body;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_BYTES_IN_ALL: usize = 256 << 20;

/// The bytes of the bodies that have come in several parts, and are not whole yet.
static BYTES_HELD: AtomicUsize = AtomicUsize::new(0);

/// Why a body was not read.
pub(super) enum BodyFault {
    TooLarge,
    NoRoom,
    Unfinished,
}

/// A part of [`BYTES_HELD`], until it is dropped.
struct Held(usize);

/// Memory follows the bytes that have come, whatever length they announce.
pub(super) async fn read(
    body: impl Body<Data = Bytes> + Unpin,
    max_bytes: usize,
) -> Result<Bytes, BodyFault> {
    tokio::time::timeout(TIMEOUT, gather(body, max_bytes))
        .await
        .unwrap_or(Err(BodyFault::Unfinished))
}

async fn gather(
    mut body: impl Body<Data = Bytes> + Unpin,
    max_bytes: usize,
) -> Result<Bytes, BodyFault> {
    let mut whole = BytesMut::new();
    let mut held = Held(0);
    while let Some(frame) = body.frame().await.map(|frame| frame.map_err(|_| BodyFault::Unfinished))
    {
        let Ok(part) = frame?.into_data() else { continue };
        if whole.len() + part.len() > max_bytes {
            return Err(BodyFault::TooLarge);
        }
        if whole.is_empty() && body.is_end_stream() {
            return Ok(part);
        }

        held.0 += part.len();
        if BYTES_HELD.fetch_add(part.len(), Relaxed) > MAX_BYTES_IN_ALL {
            return Err(BodyFault::NoRoom);
        }
        whole.extend_from_slice(&part);
    }
    Ok(whole.freeze())
}

impl Drop for Held {
    fn drop(&mut self) {
        if self.0 > 0 {
            BYTES_HELD.fetch_sub(self.0, Relaxed);
        }
    }
}
