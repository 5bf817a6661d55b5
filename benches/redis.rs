//! Three tiers on a real redis-server, beside one script call for each tier: the time that a request
//! waits, and the time that Redis itself spends.
//!
//!     cargo bench -p benches --bench redis --features redis

#[path = "../tests/suite/support/ports.rs"]
mod ports;
#[path = "../tests/suite/support/redis_server.rs"]
#[expect(dead_code, reason = "the tests use more of it")]
mod redis_server;

use std::convert::Infallible;
use std::future::ready;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use http::{HeaderValue, Request, Response};
use redis::io::tcp::TcpSettings;
use redis::{IntoConnectionInfo, Script};
use redis_server::Server;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Headers, Key, Quota, RateLimitLayer, Rule};

const USERS: u32 = 10_000;
const ROUNDS: usize = 7;
const ROUND: Duration = Duration::from_millis(700);

/// About the least that a token bucket on Redis's clock can do.
const BASELINE: &str = "
    local time = redis.call('TIME')
    local now = time[1] * 1e6 + time[2]
    local full_at = math.max(tonumber(redis.call('GET', KEYS[1])) or 0, now) + ARGV[1]
    if full_at - now > tonumber(ARGV[2]) then return 0 end
    redis.call('SET', KEYS[1], string.format('%d', full_at), 'PX', math.ceil((full_at - now) / 1000) + 1000)
    return 1";

/// Decides a request from the numbered user, which must be admitted.
type Decide = Arc<dyn Fn(u32) -> BoxFuture<'static, ()> + Send + Sync>;

async fn baseline(server: &Server) -> Decide {
    let info = server
        .url()
        .into_connection_info()
        .unwrap()
        .set_tcp_settings(TcpSettings::default().set_nodelay(true));
    let connection =
        redis::Client::open(info).unwrap().get_multiplexed_async_connection().await.unwrap();
    let script = Arc::new(Script::new(BASELINE));
    Arc::new(move |user| {
        let (mut connection, script) = (connection.clone(), script.clone());
        Box::pin(async move {
            for key in ["global".to_owned(), format!("user:{user}"), format!("route:{user}")] {
                let admitted: bool = script
                    .key(key)
                    .arg(1)
                    .arg(1_000_000_000)
                    .invoke_async(&mut connection)
                    .await
                    .unwrap();
                assert!(admitted);
            }
        })
    })
}

fn ours(server: &Server, wide: Quota, leased: bool) -> Decide {
    let user = Key::header("x-user");
    let rules = [
        Rule::new("global", wide),
        Rule::new("user", wide).key(user.clone()),
        Rule::new("route", wide).key(user).route("/"),
    ];
    let builder = RateLimitLayer::builder().headers(Headers::None).store(server.unshared_store());
    let builder = rules
        .into_iter()
        .fold(builder, |builder, rule| builder.rule(if leased { rule.leased() } else { rule }));
    let service = builder
        .build()
        .unwrap()
        .layer(service_fn(|_| ready(Ok::<_, Infallible>(Response::new(String::new())))));
    Arc::new(move |user| {
        let request =
            Request::builder().header("x-user", HeaderValue::from(user)).body(()).unwrap();
        service
            .clone()
            .oneshot(request)
            .map(|response| assert_eq!(response.unwrap().status(), 200))
            .boxed()
    })
}

/// Decisions a second, from `tasks` that each wait for one before they ask for the next.
async fn throughput(decide: &Decide, tasks: u32, users: u32) -> f64 {
    let start = Instant::now();
    let task = |task: u32| {
        let decide = decide.clone();
        tokio::spawn(async move {
            let mut done = 0;
            while done % 16 != 0 || start.elapsed() < ROUND {
                decide((done * tasks + task) % users).await;
                // As a server would between requests, so that replies from Redis get read.
                tokio::task::coop::consume_budget().await;
                done += 1;
            }
            done
        })
    };
    let done: u32 = join_all((0..tasks).map(task)).await.into_iter().map(Result::unwrap).sum();
    f64::from(done) / start.elapsed().as_secs_f64()
}

/// The median throughput of each, taking turns.
async fn race(contestants: [&Decide; 2], tasks: u32, users: u32) -> [f64; 2] {
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for (decide, rates) in contestants.iter().zip(&mut rates) {
            rates.push(throughput(decide, tasks, users).await);
        }
    }
    rates.map(median)
}

/// The microseconds that Redis has spent in scripts, by its own count.
fn script_time(server: &Server) -> f64 {
    let mut connection = redis::Client::open(server.url()).unwrap().get_connection().unwrap();
    let stats: String = redis::cmd("INFO").arg("commandstats").query(&mut connection).unwrap();
    let scripts = stats.lines().filter(|line| line.starts_with("cmdstat_eval"));
    let times = scripts.filter_map(|line| line.split(',').find_map(|it| it.strip_prefix("usec=")));
    times.map(|time| time.parse::<f64>().unwrap()).sum()
}

/// The median microseconds of Redis's own time for a decision of each, with `together` asked at once.
async fn race_in_redis(server: &Server, contestants: [&Decide; 2], together: u32) -> [f64; 2] {
    // Many short turns, since the machine's speed changes within a second.
    const DECISIONS: u32 = 160;
    const TURNS: usize = 101;
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..TURNS {
        for (decide, times) in contestants.iter().zip(&mut times) {
            let before = script_time(server);
            for first in (0..DECISIONS).step_by(together as usize) {
                join_all((first..first + together).map(|user| decide(user))).await;
            }
            times.push((script_time(server) - before) / f64::from(DECISIONS));
        }
    }
    times.map(median)
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

// One thread, which leaves a core to Redis on a small machine.
#[tokio::main(flavor = "current_thread")]
async fn main() {
    let server = Server::start();
    let wide = Quota::per_second(100_000_000);
    let baseline = baseline(&server).await;
    let plain = ours(&server, wide, false);
    let leased = ours(&server, wide, true);
    let row = |case: &str, [ours, baseline]: [f64; 2]| {
        println!("| {case} | {ours:.1} | {baseline:.1} | {:.2} |", ours / baseline)
    };

    println!("| three tiers | tower-weir | a call for each tier | ratio |\n|---|--:|--:|--:|");
    row("a lone request, µs", race([&plain, &baseline], 1, USERS).await.map(|rate| 1e6 / rate));
    row("64 at once, decisions a second", race([&plain, &baseline], 64, USERS).await);
    row("the same, leased, 64 hot users", race([&leased, &baseline], 64, 64).await);
    row("the same, leased, 10,000 users", race([&leased, &baseline], 64, USERS).await);

    // At these rates a key is still there at its next visit.
    let buckets = ours(&server, Quota::per_minute(1).burst(1_000_000), false);
    let windows = ours(&server, Quota::per_day(100_000_000).fixed_window(), false);
    for (kind, decide) in [("buckets", &buckets), ("fixed windows", &windows)] {
        for (how, together) in [("alone", 1), ("16 at once", 16)] {
            let times = race_in_redis(&server, [decide, &baseline], together).await;
            row(&format!("Redis's own µs: {kind}, {how}"), times);
        }
    }
}
