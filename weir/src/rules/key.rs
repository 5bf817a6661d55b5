//! A key as text: `ip`, `header:x-api-key or ip`, `ip and route`.

use tower_weir::{Key, normalised_path};

const MAX_WORDS: usize = 31;
const REMEDY: &str = "write ip, bearer, host, route, header:NAME, query:NAME, cookie:NAME or \
                      path_param:NAME, and join them with and, or";

/// The part of a request that a simple key reads.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Source {
    Address,
    Path,
    Query,
    /// By its name in lower case.
    Header(String),
}

/// A key, with what a replay and the checks need to know of its parts.
pub(super) struct ParsedKey {
    pub(super) key: Key,
    /// For each side of an `or`, all that it reads.
    pub(super) alternatives: Vec<Vec<Source>>,
    /// Whether some side is a path and nothing else, which all its clients share.
    pub(super) may_be_path_alone: bool,
    /// Whether it is made of addresses, hosts and routes alone, which are no secrets.
    pub(super) is_public: bool,
    pub(super) reads_a_path_param: bool,
}

/// `and` binds more tightly than `or`.
pub(super) fn parse(text: &str, has_routes: bool) -> Result<ParsedKey, String> {
    let tidy = text.split(':').map(str::trim).collect::<Vec<_>>().join(":");
    let words: Vec<&str> = tidy.split_whitespace().collect();
    if words.len() > MAX_WORDS {
        return Err("the key has more than 16 parts; use fewer".to_owned());
    }

    let not_a_key = || format!("{text:?} is not a key; {REMEDY}");
    let mut keys = Vec::new();
    let mut alternatives = Vec::new();
    let mut may_be_path_alone = false;
    for alternative in words.split(|word| word.eq_ignore_ascii_case("or")) {
        let parts = alternative.split(|word| word.eq_ignore_ascii_case("and"));
        let parts = parts.map(|words| simple_key(words, has_routes)).collect::<Option<_>>();
        let (parts, sources): (Vec<Key>, Vec<Source>) = parts.ok_or_else(not_a_key)?;
        let is_route =
            |word: &&str| ["route", "and"].iter().any(|it| word.eq_ignore_ascii_case(it));
        may_be_path_alone |= alternative.iter().all(is_route);
        keys.extend(parts.into_iter().reduce(Key::and));
        alternatives.push(sources);
    }
    let key = keys.into_iter().reduce(Key::or).ok_or_else(not_a_key)?;
    let is_public = |word: &&str| {
        ["ip", "host", "route", "and", "or"].iter().any(|it| word.eq_ignore_ascii_case(it))
    };
    Ok(ParsedKey {
        key,
        alternatives,
        may_be_path_alone,
        is_public: words.iter().all(is_public),
        reads_a_path_param: words.iter().any(|word| word.to_lowercase().starts_with("path")),
    })
}

fn simple_key(words: &[&str], has_routes: bool) -> Option<(Key, Source)> {
    let [word] = words else { return None };
    let (kind, name) = word.split_once(':').unwrap_or((word, ""));
    let header = |name: &str| Source::Header(name.to_lowercase());
    Some(match (kind.to_lowercase().replace('-', "_").as_str(), name) {
        ("ip", "") => (Key::ip(), Source::Address),
        ("bearer", "") => (Key::bearer(), header("authorization")),
        ("host", "") => (Key::host(), header("host")),
        ("route", "") if has_routes => (Key::pattern(), Source::Path),
        // With no router and no pattern, each path is a route.
        ("route", "") => (Key::from_fn(|it| Some(normalised_path(it.uri.path()))), Source::Path),
        (_, "") => return None,
        ("header", name) => (Key::header(name), header(name)),
        ("query", name) => (Key::query(name), Source::Query),
        ("cookie", name) => (Key::cookie(name), header("cookie")),
        ("path_param", name) => (Key::path_param(name), Source::Path),
        _ => return None,
    })
}
