//! A key as text: `ip`, `header:x-api-key or ip`, `ip and route`.

use tower_weir::Key;

use crate::text::normalised_path;

const MAX_WORDS: usize = 31;
const REMEDY: &str = "write ip, bearer, host, route, header:NAME, query:NAME, cookie:NAME or \
                      path_param:NAME, and join them with and, or";

/// `and` binds more tightly than `or`.
pub(super) fn parse(text: &str, has_routes: bool) -> Result<Key, String> {
    let tidy = text.split(':').map(str::trim).collect::<Vec<_>>().join(":");
    let words: Vec<&str> = tidy.split_whitespace().collect();
    if words.len() > MAX_WORDS {
        return Err("the key has more than 16 parts; use fewer".to_owned());
    }
    let simple = |words: &[&str]| match words {
        [word] => simple_key(word, has_routes),
        _ => None,
    };
    let pair = |words: &[&str]| join(words, "and", simple, Key::and);
    join(&words, "or", pair, Key::or).ok_or_else(|| format!("{text:?} is not a key; {REMEDY}"))
}

fn join(
    words: &[&str],
    operator: &str,
    read: impl Fn(&[&str]) -> Option<Key>,
    combine: fn(Key, Key) -> Key,
) -> Option<Key> {
    let operands = words.split(|word| word.eq_ignore_ascii_case(operator)).map(read);
    operands.collect::<Option<Vec<_>>>()?.into_iter().reduce(combine)
}

fn simple_key(word: &str, has_routes: bool) -> Option<Key> {
    let (kind, name) = word.split_once(':').unwrap_or((word, ""));
    Some(match (kind.to_lowercase().replace('-', "_").as_str(), name) {
        ("ip", "") => Key::ip(),
        ("bearer", "") => Key::bearer(),
        ("host", "") => Key::host(),
        ("route", "") if has_routes => Key::pattern(),
        // With no router and no pattern, each path is a route.
        ("route", "") => Key::from_fn(|request| Some(normalised_path(request.uri.path()))),
        (_, "") => return None,
        ("header", name) => Key::header(name),
        ("query", name) => Key::query(name),
        ("cookie", name) => Key::cookie(name),
        ("path_param", name) => Key::path_param(name),
        _ => return None,
    })
}
