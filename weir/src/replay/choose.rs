//! The lowest limits that would have left nearly every client alone.

use serde::Serialize;

use super::clients::Client;

pub(super) const PERIOD_NAMES: [&str; 3] = ["second", "minute", "hour"];
/// The shares of clients that a limit may touch, in thousandths and in words.
pub(super) const SHARES: [(usize, &str); 3] = [(0, "none"), (1, "0.1%"), (10, "1%")];
const MAX_LOG_COUNT: u32 = 1_000_000;
const NAMED_CLIENTS: usize = 3;

/// The clients' peaks in each period, highest first.
pub(super) struct Distribution(pub(super) [Vec<u32>; 3]);

/// A limit that would have touched a given share of the log's clients.
#[derive(Serialize)]
pub(super) struct Suggestion {
    pub(super) period: &'static str,
    /// The share of clients that it may touch.
    pub(super) touches: &'static str,
    pub(super) limit: u32,
    pub(super) clients_touched: usize,
    /// Some of the clients whose peak is the limit, the busiest first.
    pub(super) set_by: Vec<String>,
    pub(super) quota: String,
    pub(super) rust: String,
    pub(super) toml: String,
}

impl Distribution {
    pub(super) fn of(clients: &[Client]) -> Self {
        Self([0, 1, 2].map(|period| {
            let mut peaks: Vec<u32> = clients.iter().map(|client| client.peaks[period]).collect();
            peaks.sort_unstable_by(|a, b| b.cmp(a));
            peaks
        }))
    }

    /// How many clients a sliding log of `limit` in this period would refuse at least once.
    pub(super) fn touched(&self, period: usize, limit: u32) -> usize {
        self.0[period].partition_point(|&peak| peak > limit)
    }

    /// For each period, one for each share. There are none if there are no clients.
    pub(super) fn suggestions(&self, clients: &[Client], routes: &[String]) -> Vec<Suggestion> {
        let cases = (0..3).flat_map(|period| SHARES.map(|share| (period, share)));
        cases
            .filter_map(|(period, share)| self.suggestion(period, share, clients, routes))
            .collect()
    }

    fn suggestion(
        &self,
        index: usize,
        (thousandths, touches): (usize, &'static str),
        clients: &[Client],
        routes: &[String],
    ) -> Option<Suggestion> {
        let peaks = &self.0[index];
        let limit = *peaks.get(peaks.len() * thousandths / 1_000)?;
        let period = PERIOD_NAMES[index];
        // Beyond a log's size a token bucket stands in, which refuses no more than the log would.
        let (word, call) =
            if limit <= MAX_LOG_COUNT { (" sliding_log", ".sliding_log()") } else { ("", "") };
        let quota = format!("{limit}/{}{word}", ["s", "min", "h"][index]);
        let at_the_limit = clients.iter().filter(|client| client.peaks[index] == limit);
        Some(Suggestion {
            period,
            touches,
            limit,
            clients_touched: self.touched(index, limit),
            set_by: at_the_limit.take(NAMED_CLIENTS).map(|it| it.name.to_string()).collect(),
            rust: as_rust(routes, period, &format!("Quota::per_{period}({limit}){call}")),
            toml: format!("{}quota = \"{quota}\"\n", toml_head(routes, &format!("-{period}"))),
            quota,
        })
    }
}

fn as_rust(routes: &[String], period: &str, quota: &str) -> String {
    match routes {
        [] => format!(".per_user({quota})"),
        [route] => format!(".per_route({route:?}, {quota})"),
        _ => {
            let calls: String = routes.iter().map(|route| format!(".route({route:?})")).collect();
            format!(".rule(Rule::new(\"routes-{period}\", {quota}).key(Key::ip()){calls})")
        }
    }
}

/// A rule up to its quota. `ending` is added to its name.
fn toml_head(routes: &[String], ending: &str) -> String {
    let name = routes.first().map_or("client", |route| route);
    let routes = if routes.is_empty() { String::new() } else { format!("routes = {routes:?}\n") };
    format!("[[rule]]\nname = {:?}\nkey = \"ip\"\n{routes}", format!("{name}{ending}"))
}

/// The limits for a minute as Rust and as TOML, with all but the most generous commented out.
pub(super) fn snippets(suggestions: &[Suggestion], routes: &[String]) -> [String; 2] {
    let mut rust = String::new();
    let mut toml = toml_head(routes, "");
    for (index, it) in suggestions.iter().filter(|it| it.period == "minute").enumerate() {
        let (slashes, hash) = if index == 0 { ("", "") } else { ("// ", "# ") };
        rust += &format!("{slashes}{} // touches {}\n", it.rust, it.touches);
        toml += &format!("{hash}quota = \"{}\" # touches {}\n", it.quota, it.touches);
    }
    [rust, toml]
}
