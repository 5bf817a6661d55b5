//! Patterns that are valid, but look like another router's syntax and so miss the paths meant.

/// What the pattern probably meant, in axum's spelling, as advice for a warning.
pub(crate) fn likely_mistake(pattern: &str) -> Option<String> {
    let pattern = pattern.trim();
    let (method, path) = pattern.split_at(pattern.find('/')?);
    if path.contains(",/") || path.contains(";/") || path.contains('|') {
        return Some("give each path a pattern of its own, by calling route once for each".into());
    }
    let segments: Vec<&str> = path.split('/').collect();
    let mut respelled = Vec::new();
    for (index, segment) in segments.iter().enumerate() {
        let is_last = index + 1 == segments.len();
        respelled.push(respell(segment, is_last).unwrap_or_else(|| (*segment).to_owned()));
    }
    (respelled != segments).then(|| format!("write {method}{}", respelled.join("/")))
}

fn respell(segment: &str, is_last: bool) -> Option<String> {
    let enclosed = |open, close| segment.strip_prefix(open)?.strip_suffix(close);
    // Flask and Rocket, Next.js, and shell templates.
    let foreign = enclosed("<", ">").or(enclosed("[", "]")).or(enclosed("${", "}"));
    if let Some(inner) = foreign {
        let name = inner.rsplit(':').next().unwrap_or(inner);
        return Some(parameter(name, is_last && takes_the_rest(inner)));
    }
    if let Some((prefix, inner)) = segment.strip_suffix('}').and_then(|rest| rest.split_once('{')) {
        // Go, FastAPI and API Gateway. axum reads each of these as one segment.
        let name = inner.split(':').next().unwrap_or(inner);
        let is_mistaken = is_last && !inner.starts_with(['*', '{']) && takes_the_rest(inner);
        return is_mistaken.then(|| prefix.to_owned() + &parameter(name, true));
    }

    // A glob, or a regular expression.
    let wildcard = [".*", ".+", "*", "(.", "([", "(\\", "[0-9", "[a-z", "[^", "\\"];
    let Some(start) = wildcard.iter().filter_map(|mark| segment.find(mark)).min() else {
        return segment.strip_suffix('$').filter(|_| is_last).map(str::to_owned);
    };
    let (prefix, rest) = segment.split_at(start);
    let spans_segments = is_last && (rest.starts_with(['*', '.']) || rest.starts_with("(."));
    Some(prefix.to_owned() + if spans_segments { "{*rest}" } else { "{name}" })
}

fn takes_the_rest(parameter: &str) -> bool {
    parameter.contains("..")
        || parameter.starts_with("path:")
        || parameter.ends_with(":path")
        || parameter.ends_with(":.+")
        || (parameter.ends_with('+') && !parameter.contains(':'))
}

fn parameter(name: &str, is_rest: bool) -> String {
    let name = name.trim_matches(|c: char| !c.is_alphanumeric() && c != '_');
    if is_rest { format!("{{*{name}}}") } else { format!("{{{name}}}") }
}
