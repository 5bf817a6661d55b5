//! Checkout, browsing and crawlers on the same workers. `scripts/overload` drives it.
//!
//!     cargo run --release --example priorities [SECONDS [FILE.svg]]
//!
//! It prints its address and serves for SECONDS (60). It sheds all three alike for the first half of
//! that time, and by priority for the second. Then it reports on each half.

mod plot;

use std::error::Error;
use std::path::Path;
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
use tower_weir::{Adaptive, Priority, Quota, RateLimitLayer, Rule};

const ROUTES: [&str; 3] = ["/checkout", "/browse", "/crawl"];
const WORK: Duration = Duration::from_millis(10);
/// A reply that takes longer is of no use to its client.
const USEFUL: Duration = Duration::from_millis(250);
/// The seconds at the start of each half that its figures leave out.
const SETTLING: usize = 5;

/// One route's requests in one second.
#[derive(Clone, Copy, Default)]
struct Tally {
    ended: f64,
    in_time: f64,
}

type Tallies = Arc<Mutex<[Tally; 3]>>;

/// Sits outside the limits, to see refusals too.
async fn count(State(tallies): State<Tallies>, request: Request, next: Next) -> Response {
    let route = ROUTES.iter().position(|&route| route == request.uri().path());
    let arrived = Instant::now();
    let response = next.run(request).await;
    if let Some(route) = route {
        let tally = &mut tallies.lock().unwrap()[route];
        tally.ended += 1.0;
        tally.in_time += f64::from(response.status().is_success() && arrived.elapsed() <= USEFUL);
    }
    response
}

async fn work(State(workers): State<Arc<Semaphore>>) {
    let _worker = workers.acquire().await;
    let spin = || {
        let started = Instant::now();
        while started.elapsed() < WORK {}
    };
    tokio::task::spawn_blocking(spin).await.expect("spinning does not panic");
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let seconds: usize = arguments.first().map_or(Ok(60), |seconds| seconds.parse())?;

    let by_latency = Adaptive::latency(Duration::from_millis(100));
    let alike = RateLimitLayer::builder()
        .rule(Rule::new("overload", Quota::per_second(100_000)).adaptive(by_latency));
    let by_priority = (alike.clone())
        .route_priority("/checkout", Priority::Critical)
        .route_priority("/crawl", Priority::Low);
    let limits = alike.build()?;
    let handle = limits.handle();

    let workers = Arc::new(Semaphore::new(std::thread::available_parallelism()?.get()));
    let tallies = Tallies::default();
    let app = (ROUTES.iter().fold(Router::new(), |app, route| app.route(route, get(work))))
        .with_state(workers)
        .layer(limits)
        .layer(from_fn_with_state(tallies.clone(), count));
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("http://{}/", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, app).into_future());

    let mut each_second = Vec::new();
    let mut ticks = tokio::time::interval(Duration::from_secs(1));
    ticks.tick().await;
    for second in 0..seconds {
        if second == seconds / 2 {
            by_priority.clone().apply_to(&handle)?;
        }
        ticks.tick().await;
        each_second.push(std::mem::take(&mut *tallies.lock().unwrap()));
    }

    let (before, after) = each_second.split_at(seconds / 2);
    report("all alike", before.get(SETTLING..).unwrap_or_default());
    report("by priority", after.get(SETTLING..).unwrap_or_default());
    arguments.get(1).map_or(Ok(()), |file| draw(Path::new(file), &each_second))
}

/// Prints the share of each route's requests that was served in time, and the good replies a second.
fn report(name: &str, seconds: &[[Tally; 3]]) {
    let mut good = 0.0;
    print!("| {name} |");
    for route in 0..ROUTES.len() {
        let ended: f64 = seconds.iter().map(|it| it[route].ended).sum();
        let in_time: f64 = seconds.iter().map(|it| it[route].in_time).sum();
        good += in_time;
        print!(" {:.1}% |", 100.0 * in_time / ended);
    }
    println!(" {:.0} |", good / seconds.len() as f64);
}

fn draw(file: &Path, seconds: &[[Tally; 3]]) -> Result<(), Box<dyn Error>> {
    let line = |name, colour, figure: fn(&[Tally; 3]) -> f64| Line {
        name,
        colour,
        values: seconds.iter().map(figure).collect(),
    };
    let lines = vec![
        line("checkouts sent", GREY, |it| it[0].ended),
        line("checkouts in time", BLUE, |it| it[0].in_time),
        line("browsing in time", RGBColor(0, 158, 115), |it| it[1].in_time),
        line("crawlers in time", RGBColor(213, 94, 0), |it| it[2].in_time),
    ];

    let busiest = lines.iter().flat_map(|line| &line.values).copied().fold(1.0, f64::max);
    let title = format!("Five times capacity, with priorities from second {}", seconds.len() / 2);
    plot::draw(file, &[Panel { title, lines }], 1, 1.0, (1.6 * busiest, "requests a second"))
}
