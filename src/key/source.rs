//! Where a key's value comes from, and its digest for one request.

use std::fmt;

use http::HeaderName;
use smallvec::SmallVec;

use super::{ClientFinder, Key};
use crate::error::ConfigError;
use crate::head::Head;
use crate::identity::{Digester, Id};

type WriteText = dyn Fn(&Head, &mut Text) -> fmt::Result + Send + Sync;

pub(super) enum Source {
    Ip,
    Header(Result<HeaderName, ConfigError>),
    /// An extension, by its type's name, or else a closure. An error in writing is a missing key.
    Text(Option<&'static str>, Box<WriteText>),
    Route,
    And(Key, Key),
    Or(Key, Key),
}

/// A displayed value, on the stack unless it is unusually long.
#[derive(Default)]
pub(super) struct Text(SmallVec<[u8; 256]>);

impl fmt::Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.extend_from_slice(text.as_bytes());
        Ok(())
    }
}

impl Key {
    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        match &self.0.source {
            Source::Header(Err(error)) => Err(error.clone()),
            Source::And(a, b) | Source::Or(a, b) => a.check().and_then(|()| b.check()),
            _ => Ok(()),
        }
    }

    /// Whether a count belongs to one client, and not to all who use a route.
    pub(crate) fn names_a_client(&self) -> bool {
        match &self.0.source {
            Source::Route => false,
            Source::And(a, b) | Source::Or(a, b) => a.names_a_client() || b.names_a_client(),
            _ => true,
        }
    }

    pub(crate) fn has_closure(&self) -> bool {
        match &self.0.source {
            Source::And(a, b) | Source::Or(a, b) => a.has_closure() || b.has_closure(),
            source => matches!(source, Source::Text(None, _)),
        }
    }

    #[inline(always)]
    pub(crate) fn find(
        &self,
        request: &Head,
        clients: &ClientFinder,
        digester: &Digester,
    ) -> Option<Id> {
        match &self.0.source {
            Source::Ip => clients.identify(request, digester),
            Source::Header(name) => {
                let value = request.headers.get(name.as_ref().ok()?)?;
                digest_text(digester, value.as_bytes().trim_ascii())
            }
            _ => self.find_composed(request, clients, digester),
        }
    }

    fn find_composed(
        &self,
        request: &Head,
        clients: &ClientFinder,
        digester: &Digester,
    ) -> Option<Id> {
        let find = |key: &Self| key.find(request, clients, digester);
        match &self.0.source {
            Source::Ip | Source::Header(_) => find(self),
            Source::Text(_, write) => {
                let mut text = Text::default();
                write(request, &mut text).ok()?;
                digest_text(digester, &text.0)
            }
            Source::Route => digest_text(digester, matched_template(request)?.as_bytes()),
            Source::And(left, right) => Some(left.pair(digester, find(left)?, find(right)?)),
            Source::Or(first, second) => match find(first) {
                Some(id) => Some(digester.arm(true, id)),
                None => Some(digester.arm(false, find(second)?)),
            },
        }
    }

    /// The identity of `self.and(..)`, which lives with whichever side names the client.
    pub(super) fn pair(&self, digester: &Digester, left: Id, right: Id) -> Id {
        digester.both(left, right, if self.names_a_client() { left } else { right })
    }

    pub(super) fn remedy(&self) -> String {
        match &self.0.source {
            Source::Ip => "serve the router with into_make_service_with_connect_info::<SocketAddr>() \
                           so that requests carry ConnectInfo (on hyper insert the peer's SocketAddr \
                           as an extension; on tonic enable the tonic feature)"
                .to_owned(),
            Source::Header(_) => "fall back with .or(Key::ip())".to_owned(),
            Source::Text(..) => {
                "put the layer that supplies it outside this one, or fall back with .or(Key::ip())".to_owned()
            }
            Source::Route => "add the layer with Router::route_layer, outside any nest_service".to_owned(),
            Source::And(a, b) => format!("{}, and {}", a.remedy(), b.remedy()),
            Source::Or(_, last) => last.remedy(),
        }
    }
}

#[inline]
pub(super) fn digest_text(digester: &Digester, text: &[u8]) -> Option<Id> {
    (!text.is_empty()).then(|| digester.text(text))
}

#[cfg(feature = "axum")]
fn matched_template<'a>(request: &Head<'a>) -> Option<&'a str> {
    Some(request.extensions.get::<axum::extract::MatchedPath>()?.as_str())
}

#[cfg(not(feature = "axum"))]
fn matched_template<'a>(_: &Head<'a>) -> Option<&'a str> {
    None
}
