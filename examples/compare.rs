//! One bursty trace through every algorithm, on a manual clock.
//!
//!     cargo run --example compare [FILE.svg]

mod plot;

use std::convert::Infallible;
use std::error::Error;
use std::path::PathBuf;
use std::time::Duration;

use futures_util::FutureExt;
use http::{Request, Response};
use plot::{BLUE, GREY, Line, Panel};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{ManualClock, Quota, RateLimitLayer, Rule};

const MILLISECONDS: usize = 16_000;
const STEP: usize = 250;

/// Whether a request arrives in this millisecond.
fn arrives(millisecond: usize) -> bool {
    let gap = match millisecond {
        // A burst across the turn of a window, and later a long overload.
        1_500..2_500 => 4,
        6_000..12_000 => 10,
        _ => 100,
    };
    millisecond.is_multiple_of(gap)
}

/// When each request that was served reached the handler, and how long it had waited.
fn serve(rule: Rule) -> Result<Vec<(usize, usize)>, Box<dyn Error>> {
    let clock = ManualClock::new();
    let layer = RateLimitLayer::builder().rule(rule).clock(clock.clone()).build()?;
    let service =
        layer.layer(service_fn(async |_| Ok::<_, Infallible>(Response::new(String::new()))));
    let (mut open, mut served) = (Vec::new(), Vec::new());
    for now in 0..MILLISECONDS {
        if arrives(now) {
            let reply = service.clone().oneshot(Request::new(()));
            open.push((now, Box::pin(tokio::task::coop::unconstrained(reply))));
        }
        open.retain_mut(|(sent, reply)| {
            let Some(Ok(response)) = reply.now_or_never() else { return true };
            served.extend(response.status().is_success().then_some((now, now - *sent)));
            false
        });
        clock.advance(Duration::from_millis(1));
    }
    Ok(served)
}

/// Requests a second, in each step.
fn rates(times: impl Iterator<Item = usize>) -> Vec<f64> {
    let mut rates = vec![0.0; MILLISECONDS / STEP];
    times.for_each(|time| rates[time / STEP] += 1_000.0 / STEP as f64);
    rates
}

// tokio's own time is paused, so that only the manual clock ends a wait.
#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), Box<dyn Error>> {
    let file = std::env::args_os()
        .nth(1)
        .map_or_else(|| std::env::temp_dir().join("algorithms.svg"), PathBuf::from);
    let quota = Quota::new(80, Duration::from_secs(2));
    let rule = |quota| Rule::new("compared", quota);
    let rules = [
        ("token bucket", rule(quota)),
        ("token bucket, max_wait 1 s", rule(quota.max_wait(Duration::from_secs(1)))),
        ("token bucket, initial 0", rule(quota.initial(0))),
        ("token bucket, warm-up 6 s", rule(quota).warm_up(Duration::from_secs(6))),
        ("leaky bucket, queue 80", rule(quota.leaky_bucket(80))),
        ("fixed window", rule(quota.fixed_window())),
        ("sliding window, 4 segments", rule(quota.sliding_window(4))),
        ("sliding log", rule(quota.sliding_log())),
    ];

    let offered = || (0..MILLISECONDS).filter(|&time| arrives(time));
    println!("{} requests offered to a quota of {quota}\n", offered().count());
    println!("| {:28} | served | most in any 2 s | longest wait, ms |", "algorithm");
    println!("|{:-<30}|-------:|----------------:|-----------------:|", "");
    let mut panels = Vec::new();
    for (name, rule) in rules {
        let served = serve(rule)?;
        let in_period_from =
            |first: usize| served[first..].partition_point(|(at, _)| *at < served[first].0 + 2_000);
        let most = (0..served.len()).map(in_period_from).max().unwrap_or(0);
        let longest = served.iter().map(|(_, waited)| *waited).max().unwrap_or(0);
        println!("| {name:28} | {:6} | {most:15} | {longest:16} |", served.len());
        let lines = vec![
            Line { name: "offered", colour: GREY, values: rates(offered()) },
            Line { name: "served", colour: BLUE, values: rates(served.iter().map(|(at, _)| *at)) },
        ];
        panels.push(Panel { title: name.to_owned(), lines });
    }
    plot::draw(&file, &panels, 2, STEP as f64 / 1_000.0, (270.0, "requests a second"))?;
    println!("\nDrew {}", file.display());
    Ok(())
}
