//! A service with a CPU-bound route and a cheap one, under a quota far above what it can do.
//! `scripts/overload` drives it.
//!
//!     cargo run --release --example overload --features system-load none|latency|cpu [SECONDS [FILE.svg]]
//!
//! It prints its address, serves for SECONDS (60), and reports on the second half of that time. With
//! a file to draw, each request takes twice the work for the middle third.

mod plot;

use std::error::Error;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::routing::get;
use plot::{BLUE, GREY, Line, Panel};
use plotters::style::RGBColor;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tower_weir::{Adaptive, Quota, RateLimitLayer, Rule};

const WORK_MILLISECONDS: u64 = 10;
const TARGET: Duration = Duration::from_millis(100);
/// A reply that takes longer is of no use to its client.
const USEFUL: Duration = Duration::from_millis(250);

struct Service {
    workers: Semaphore,
    work_milliseconds: AtomicU64,
    /// Each reply since this was last emptied: its latency, and how long it kept a worker.
    replies: Mutex<Vec<(Duration, Duration)>>,
    /// Requests to the cheap route since these were last emptied.
    cheap_served: AtomicU64,
    cheap_refused: AtomicU64,
}

/// Sits outside the limits, to see what they do to the cheap route.
async fn count_cheap(
    State(service): State<Arc<Service>>,
    request: Request,
    next: Next,
) -> Response {
    let is_cheap = request.uri().path() == "/cheap";
    let response = next.run(request).await;
    if is_cheap {
        let is_served = response.status().is_success();
        if is_served { &service.cheap_served } else { &service.cheap_refused }
            .fetch_add(1, Relaxed);
    }
    response
}

async fn work(State(service): State<Arc<Service>>) {
    let arrived = Instant::now();
    let _worker = service.workers.acquire().await;
    let began = Instant::now();
    let work = Duration::from_millis(service.work_milliseconds.load(Relaxed));
    let spin = move || {
        let started = Instant::now();
        while started.elapsed() < work {}
    };
    tokio::task::spawn_blocking(spin).await.expect("spinning does not panic");
    service.replies.lock().unwrap().push((arrived.elapsed(), began.elapsed()));
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let seconds: usize = arguments.get(1).map_or(Ok(60), |seconds| seconds.parse())?;
    let chart = arguments.get(2).map(Path::new);

    let workers = std::thread::available_parallelism()?.get();
    let nominal_capacity = workers as u32 * 1_000 / WORK_MILLISECONDS as u32;
    let rule = Rule::new("overload", Quota::per_second(10 * nominal_capacity));
    let rule = match arguments.first().map(String::as_str) {
        Some("none") => rule,
        Some("latency") => rule.adaptive(Adaptive::latency(TARGET)),
        Some("cpu") => rule.adaptive(Adaptive::cpu(0.8)),
        _ => return Err("say what to adapt by: none, latency or cpu".into()),
    };
    let limits = RateLimitLayer::builder().rule(rule).build()?;

    let service = Arc::new(Service {
        workers: Semaphore::new(workers),
        work_milliseconds: AtomicU64::new(WORK_MILLISECONDS),
        replies: Mutex::default(),
        cheap_served: AtomicU64::new(0),
        cheap_refused: AtomicU64::new(0),
    });
    let app = Router::new()
        .route("/costly", get(work))
        .route("/cheap", get(async || ""))
        .with_state(service.clone())
        .layer(limits)
        .layer(from_fn_with_state(service.clone(), count_cheap));
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("http://{}/", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, app).into_future());

    let line = |name, colour| Line { name, colour, values: Vec::new() };
    let mut lines = [
        line("capacity of the costly route", GREY),
        line("its useful replies", BLUE),
        line("cheap requests served", RGBColor(0, 158, 115)),
        line("cheap requests refused", RGBColor(213, 94, 0)),
    ];
    let (mut latencies, mut ticks) = (Vec::new(), tokio::time::interval(Duration::from_secs(1)));
    ticks.tick().await;
    for second in 0..seconds {
        let work =
            WORK_MILLISECONDS * if chart.is_some() && second * 3 / seconds == 1 { 2 } else { 1 };
        service.work_milliseconds.store(work, Relaxed);
        ticks.tick().await;
        let replies = std::mem::take(&mut *service.replies.lock().unwrap());
        let (replies, work_times): (Vec<_>, Vec<_>) = replies.into_iter().unzip();
        let worked = work_times.iter().sum::<Duration>().as_secs_f64();
        let capacity = if worked > 0.0 { (workers * replies.len()) as f64 / worked } else { 0.0 };
        let [served, refused] = [&service.cheap_served, &service.cheap_refused]
            .map(|count| count.swap(0, Relaxed) as f64);
        let figures = [capacity, useful(&replies), served, refused];
        lines.iter_mut().zip(figures).for_each(|(line, figure)| line.values.push(figure));
        latencies.extend(replies.into_iter().filter(|_| second >= seconds / 2));
    }

    latencies.sort();
    let (time, p99) = ((seconds - seconds / 2) as f64, latencies.get(latencies.len() * 99 / 100));
    let (all, p99) = (latencies.len() as f64 / time, p99.map_or(0, Duration::as_millis));
    let [served, refused] =
        [2, 3].map(|line| lines[line].values[seconds / 2..].iter().sum::<f64>());
    let (good, refused) = (useful(&latencies) / time, 100.0 * refused / (served + refused));
    println!("| {} | {all:.0} | {good:.0} | {p99} | {refused:.1}% |", arguments[0]);
    if let Some(file) = chart {
        let panel = Panel { title: format!("Adapting by {}", arguments[0]), lines: lines.into() };
        plot::draw(
            file,
            &[panel],
            1,
            1.0,
            (2.5 * f64::from(nominal_capacity), "requests a second"),
        )?;
    }
    Ok(())
}

fn useful(latencies: &[Duration]) -> f64 {
    latencies.iter().filter(|&&latency| latency <= USEFUL).count() as f64
}
