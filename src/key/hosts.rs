//! A set of host names, some of them wildcards.

use super::fields::{host, host_name};
use crate::error::{ConfigError, ConfigErrorKind};
use crate::support::head::Head;

/// Each in the form that a request's is brought to. A wildcard is kept as its dot and what follows.
pub(crate) struct Hosts(Vec<Vec<u8>>);

impl Hosts {
    pub(crate) fn parse(items: &[String]) -> Result<Self, ConfigError> {
        let parse = |item: &String| {
            let name = item.trim();
            let name = name.strip_prefix('*').filter(|rest| rest.starts_with('.')).unwrap_or(name);
            let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte);
            let host = host_name(name.as_bytes());
            if !host.is_empty() && name.bytes().all(is_allowed) && !item.trim().starts_with('.') {
                return Ok(host.into_owned());
            }
            let fault = format_args!("{item:?} is not a host's name");
            let remedy =
                "write one like api.example.com or *.example.com, in ASCII and with no scheme";
            Err(ConfigErrorKind::Rule.error(fault, remedy).in_setting("hosts").with_value(item))
        };
        items.iter().map(parse).collect::<Result<_, _>>().map(Self)
    }

    /// Whether the request is for one of them, or does not say plainly which host it is for.
    pub(crate) fn may_include(&self, request: &Head) -> bool {
        let Some(host) = host(request).filter(|host| !host.is_empty()) else { return true };
        self.0
            .iter()
            .any(|it| if it.starts_with(b".") { host.ends_with(it) } else { *host == **it })
    }
}
