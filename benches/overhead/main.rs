//! The time that the layer adds to a request, beside its peers in the same run.
//!
//!     cargo bench -p benches --bench overhead [-- WORD]
//!
//! With a word, only the cases that have it in their name are run. `scripts/instructions` counts
//! the instructions of the same cases.

mod peers;
mod race;

use std::time::Duration;

use peers::{Pace, UserHeader};
use race::{Bare, ByLimiter, REQUESTS, Runner, Traffic, bare_router, count, race};
use tower::{Layer, ServiceBuilder};
use tower_governor::key_extractor::{GlobalKeyExtractor, PeerIpKeyExtractor};
use tower_weir::{
    Adaptive, Ban, Headers, Key, Limiter, MemoryStore, Quota, RateLimitBuilder, RateLimitLayer,
    Rule,
};

/// A key's state runs out between its visits.
const FLEETING: Pace = Pace { interval: Duration::from_nanos(1), burst: 100_000_000 };
/// Every key stays live.
const LIVE: Pace = Pace { interval: Duration::from_secs(1), burst: 100_000_000 };

fn quota(pace: Pace) -> Quota {
    Quota::new(1, pace.interval).burst(pace.burst)
}

fn plain() -> RateLimitBuilder {
    RateLimitLayer::builder().headers(Headers::None)
}

fn ours(traffic: Traffic, builder: RateLimitBuilder) -> Runner {
    Runner::new(traffic, builder.build().unwrap().layer(Bare))
}

fn is_counting() -> bool {
    std::env::args().any(|argument| argument == "--count")
}

fn compare(name: &str, runners: impl FnOnce() -> [Runner; 2]) {
    let filter = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    if filter.is_some_and(|word| !name.contains(&word)) {
        return;
    }
    if is_counting() {
        count(runners());
        println!("{REQUESTS} {name}");
    } else {
        let [this, other] = race(runners());
        println!("| {name} | {this:.0} | {other:.0} | {:.2} |", this / other);
    }
}

fn table(this: &str, other: &str) {
    if !is_counting() {
        println!("\n| case | {this}, ns | {other}, ns | ratio |\n|---|--:|--:|--:|");
    }
}

/// The peer with one rule by address, and no headers.
fn governor(traffic: Traffic, pace: Pace) -> Runner {
    Runner::new(traffic, pace.governor(PeerIpKeyExtractor).layer(Bare))
}

fn one_rule(traffic: Traffic, pace: Pace) -> [Runner; 2] {
    let room = MemoryStore::with_max_keys(traffic.keys.max(1_000_000) as usize);
    [ours(traffic, plain().per_user(quota(pace)).store(room)), governor(traffic, pace)]
}

/// The peer's third layer stands for one that a router has already chosen, so it matches no route.
fn three_tiers(traffic: Traffic, pace: Pace, headers: Headers) -> [Runner; 2] {
    let quota = quota(pace);
    let builder = plain()
        .user_key(Key::header("x-user"))
        .global(quota)
        .per_user(quota)
        .per_route("GET /r0/{id}", quota);
    let outer = ServiceBuilder::new()
        .layer(pace.governor(GlobalKeyExtractor))
        .layer(pace.governor(UserHeader));
    let peer = match headers {
        Headers::None => Runner::new(traffic, outer.layer(pace.governor(UserHeader)).service(Bare)),
        _ => {
            Runner::new(traffic, outer.layer(pace.governor_with_headers(UserHeader)).service(Bare))
        }
    };
    [ours(traffic, builder.headers(headers)), peer]
}

fn against_tower_governor() {
    let usual = Traffic::USUAL;
    table("tower-weir", "tower_governor");
    for (keys, pace) in [("", FLEETING), (", live keys", LIVE)] {
        compare(&format!("one IP rule{keys}"), || one_rule(usual, pace));
        compare(&format!("one IP rule with headers{keys}"), || {
            let peer = pace.governor_with_headers(PeerIpKeyExtractor).layer(Bare);
            [ours(usual, RateLimitLayer::builder().per_user(quota(pace))), Runner::new(usual, peer)]
        });
        compare(&format!("three tiers{keys}"), || three_tiers(usual, pace, Headers::None));
        compare(&format!("three tiers with headers{keys}"), || {
            three_tiers(usual, pace, Headers::Ietf)
        });
    }
    // What the clock and the live rules cost before anything is counted.
    compare("no rule, beside one global rule", || {
        [
            ours(usual, plain()),
            Runner::new(usual, FLEETING.governor(GlobalKeyExtractor).layer(Bare)),
        ]
    });
    compare("one IP rule with headers, through a Router", || {
        let routed = Traffic { is_routed: true, ..usual };
        let ours = RateLimitLayer::builder().per_user(quota(FLEETING)).build().unwrap();
        let peer = FLEETING.governor_with_headers(PeerIpKeyExtractor);
        [bare_router().layer(ours), bare_router().layer(peer)]
            .map(|router| Runner::new(routed, router.with_state(())))
    });
    compare("a refusal, with its body", || {
        let refused = Traffic { status: 429, ..usual };
        let once = Pace { interval: Duration::from_secs(3_600), burst: 1 };
        [ours(refused, RateLimitLayer::builder().per_user(quota(once))), governor(refused, once)]
    });

    // These cost time in the caches, which a count of instructions does not show.
    if is_counting() {
        return;
    }
    let two = Traffic { threads: 2, ..usual };
    compare("two threads, spread keys", || one_rule(two, FLEETING));
    compare("two threads, one global rule", || {
        [
            ours(two, plain().global(quota(FLEETING))),
            Runner::new(two, FLEETING.governor(GlobalKeyExtractor).layer(Bare)),
        ]
    });
    compare("two threads, three tiers", || three_tiers(two, FLEETING, Headers::None));
    let lasting = Pace { interval: Duration::from_secs(3_600), burst: 100 };
    compare("10,000,000 keys", || one_rule(Traffic { keys: 10_000_000, ..usual }, lasting));
}

fn against_tokio_rate_limit() {
    table("tower-weir", "tokio-rate-limit");
    compare("a refusal, beside tokio-rate-limit's", || {
        let refused = Traffic { status: 429, ..Traffic::USUAL };
        let builder = RateLimitLayer::builder().per_user(Quota::per_minute(1));
        [ours(refused, builder), Runner::new(refused, peers::tokio_rate_limit().layer(Bare))]
    });
}

fn against_itself() {
    table("1,000 rules", "10 rules");
    for (name, spread) in [
        ("route rules, requests to ten routes", false),
        ("route rules, requests to all of them", true),
    ] {
        compare(name, || {
            [1_000, 10].map(|rules| {
                let add = |builder: RateLimitBuilder, n| {
                    builder.per_route(&format!("GET /r{n}/{{id}}"), quota(FLEETING))
                };
                let routes = if spread { rules } else { 10 };
                ours(Traffic { routes, ..Traffic::USUAL }, (0..rules).fold(plain(), add))
            })
        });
    }
}

/// A save that falls within the race is part of its time.
fn saved_against_unsaved() {
    table("saved", "not saved");
    let folder = tempfile::tempdir().unwrap();
    let by_header = plain().user_key(Key::header("x-user"));
    for (name, builder) in [
        ("a saved store, by address", plain()),
        ("a saved store, by header", by_header),
        (
            "a saved store, by header and address",
            plain().user_key(Key::header("x-user").and(Key::ip())),
        ),
    ] {
        compare(name, || {
            let builder = builder.per_user(quota(LIVE));
            let store = MemoryStore::default().saved_to(folder.path().join(name));
            [builder.clone().store(store), builder].map(|builder| ours(Traffic::USUAL, builder))
        });
    }
}

/// Few keys all have places in the tracker, and many compete for them.
fn tracked_against_untracked() {
    table("tracked", "not tracked");
    let usual = Traffic::USUAL;
    let few = Traffic { keys: 100, ..usual };
    let by_address = || plain().per_user(quota(LIVE));
    let tiers = || {
        let by_user = by_address().user_key(Key::header("x-user"));
        by_user.global(quota(LIVE)).per_route("GET /r0/{id}", quota(LIVE))
    };
    for (name, traffic, builder) in [
        ("tracking 10,000 keys", usual, by_address()),
        ("tracking 100 keys", few, by_address()),
        ("tracking a new key each time", Traffic { all_new: true, ..usual }, by_address()),
        ("tracking three tiers", usual, tiers()),
        ("tracking 10,000 keys, two threads", Traffic { threads: 2, ..usual }, by_address()),
        ("tracking 100 keys, two threads", Traffic { threads: 2, ..few }, by_address()),
        ("tracking three tiers, two threads", Traffic { threads: 2, ..usual }, tiers()),
    ] {
        if traffic.threads == 1 || !is_counting() {
            compare(name, || {
                [builder.clone().track_clients(), builder].map(|it| ours(traffic, it))
            });
        }
    }
}

/// The peer has none of these, so each is set beside its one rule by address.
fn other_rules() {
    table("this rule", "tower_governor's bucket");
    let peer = || governor(Traffic::USUAL, Pace { interval: Duration::from_micros(1), ..LIVE });
    let (wide, hour) = (Quota::per_second(1_000_000), Duration::from_secs(3_600));
    let rule = |quota| Rule::new("r", quota);
    for (name, rule) in [
        ("leaky bucket", rule(wide.leaky_bucket(1_000))),
        ("fixed window", rule(wide.fixed_window())),
        ("sliding window", rule(wide.sliding_window(10))),
        ("sliding log", rule(wide.sliding_log())),
        ("warm-up", rule(wide).warm_up(hour)),
        ("adaptive", rule(wide).adaptive(Adaptive::latency(hour))),
        ("quota per request", rule(wide).quota_from(|_| Some(Quota::per_second(2_000_000)))),
        ("refund", rule(wide).refund_when(|_| true)),
        ("cap in flight", Rule::in_flight("r", 10)),
        ("ban", rule(wide).ban(Ban::lasting(hour))),
        ("shadow", rule(wide).shadow()),
    ] {
        compare(name, || [ours(Traffic::USUAL, plain().rule(rule.key(Key::ip()))), peer()]);
    }

    compare("expose_allowance", || {
        [ours(Traffic::USUAL, plain().per_user(wide).expose_allowance()), peer()]
    });
    compare("a new key each time", || {
        let lasting = plain().per_user(Quota::per_hour(1));
        [ours(Traffic { all_new: true, ..Traffic::USUAL }, lasting), peer()]
    });
    compare("Limiter::try_acquire", || {
        [Runner::new(Traffic::USUAL, ByLimiter(Limiter::new("r", wide).unwrap())), peer()]
    });
}

fn main() {
    against_tower_governor();
    against_tokio_rate_limit();
    against_itself();
    saved_against_unsaved();
    tracked_against_untracked();
    other_rules();
}
