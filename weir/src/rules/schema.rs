//! The rules file, as it is written. Its field names are a promise.

use std::fmt;

use serde::Deserialize;
use serde::de::{self, Deserializer, SeqAccess, Visitor};
use toml::Spanned;
use tower_weir::Priority;

/// A text, and where in the file it stands.
pub(super) type Text = Spanned<String>;

/// The whole file.
#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields, default)]
pub(super) struct File {
    pub(super) trusted_proxies: Option<Spanned<List>>,
    pub(super) trusted_hops: Option<Spanned<usize>>,
    pub(super) proxy_header: Option<Text>,
    pub(super) ipv6_prefix: Option<Spanned<u8>>,
    pub(super) exempt_routes: Option<Spanned<List>>,
    pub(super) exempt_networks: Option<Spanned<List>>,
    pub(super) critical_routes: Option<Spanned<List>>,
    pub(super) normal_routes: Option<Spanned<List>>,
    pub(super) low_routes: Option<Spanned<List>>,
    pub(super) headers: Option<Text>,
    pub(super) rule: Vec<Rule>,
}

impl File {
    /// Each list of routes with its priority. Of one pattern in two lists, the lower priority comes later.
    pub(super) fn priorities(&self) -> [(&Option<Spanned<List>>, Priority); 3] {
        [
            (&self.critical_routes, Priority::Critical),
            (&self.normal_routes, Priority::Normal),
            (&self.low_routes, Priority::Low),
        ]
    }
}

/// One `[[rule]]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Rule {
    pub(super) name: Text,
    pub(super) quota: Option<Text>,
    pub(super) key: Option<Text>,
    #[serde(default)]
    pub(super) show_keys: bool,
    pub(super) on_missing_key: Option<Text>,
    pub(super) routes: Option<Spanned<List>>,
    pub(super) except_routes: Option<Spanned<List>>,
    pub(super) except_networks: Option<Spanned<List>>,
    pub(super) networks: Option<Spanned<List>>,
    pub(super) hosts: Option<Spanned<List>>,
    #[serde(default, rename = "override")]
    pub(super) overrides: Vec<Override>,
    pub(super) cost: Option<u32>,
    #[serde(default)]
    pub(super) shadow: bool,
    pub(super) reserve: Option<Spanned<f64>>,
    pub(super) warm_up: Option<Text>,
    pub(super) time_zone: Option<Text>,
    pub(super) ban: Option<Ban>,

    // These need the response. Forward-auth refuses them, and a replay does what it can.
    pub(super) refund_when: Option<Spanned<List>>,
    pub(super) in_flight: Option<Spanned<u32>>,
    pub(super) adaptive: Option<Spanned<de::IgnoredAny>>,
    pub(super) estimate: Option<Spanned<de::IgnoredAny>>,
}

/// One `[[rule.override]]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Override {
    pub(super) keys: Spanned<List>,
    pub(super) quota: Text,
}

/// A rule's `ban`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { lasting = \"10min\" }")]
pub(super) struct Ban {
    pub(super) lasting: Text,
    pub(super) after: Option<u32>,
    pub(super) within: Option<Text>,
    pub(super) doubling_up_to: Option<Text>,
    #[serde(default)]
    pub(super) everywhere: bool,
}

/// A list of texts, which may be written without its brackets if there is one.
pub(super) struct List(pub(super) Vec<String>);

impl<'de> Deserialize<'de> for List {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(List(Vec::new()))
    }
}

impl<'de> Visitor<'de> for List {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text in quotes, or a list of such texts")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self, E> {
        Ok(Self(vec![text.to_owned()]))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(item) = items.next_element()? {
            self.0.push(item);
        }
        Ok(self)
    }
}

/// A list's items, or none if it is absent.
pub(super) fn items(list: &Option<Spanned<List>>) -> &[String] {
    list.as_ref().map_or(&[], |list| &list.get_ref().0)
}
