//! A log's record as the request that the library is asked about.

use std::net::{IpAddr, SocketAddr};

use axum::extract::ConnectInfo;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Request};

use super::clients::address_for_name;
use super::record::{Peer, Record};
use crate::text;

/// One request that is filled in again for each record, to save making it.
pub(super) struct LoggedRequest {
    pub(super) parts: Parts,
    /// The headers that records have, by index.
    headers: Vec<HeaderName>,
    needs_routes: bool,
}

impl LoggedRequest {
    /// `needs_routes` is whether anything will read the method or the target.
    pub(super) fn new(headers: &[HeaderName], needs_routes: bool) -> Self {
        Self { parts: Request::new(()).into_parts().0, headers: headers.to_vec(), needs_routes }
    }

    /// Returns the peer.
    pub(super) fn set(&mut self, record: &Record) -> Option<IpAddr> {
        let request = &mut self.parts;
        if self.needs_routes {
            request.method = Method::from_bytes(&record.method).unwrap_or_default();
            request.uri = text::target(&record.target).unwrap_or_default();
        }

        request.headers.clear();
        for (index, value) in &record.headers {
            if let Ok(value) = HeaderValue::from_bytes(value) {
                request.headers.insert(&self.headers[usize::from(*index)], value);
            }
        }

        let peer = match &record.peer {
            Peer::Address(address) => *address,
            Peer::Name(name) => address_for_name(name),
            Peer::Unknown => {
                request.extensions.remove::<ConnectInfo<SocketAddr>>();
                return None;
            }
        };
        let connection = ConnectInfo(SocketAddr::new(peer, 0));
        *request.extensions.get_or_insert(connection) = connection;
        Some(peer)
    }
}
