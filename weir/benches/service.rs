//! `weir serve` beside a tonic server that answers OK without deciding, and the cost of loading.
//!
//!     cargo bench -p weir --profile release --bench service
//!
//! With `WEIR_BASELINE` set to another build of the program, it is beside that. It reads /proc, so it needs Linux.

#[expect(dead_code, reason = "nothing is refused here")]
#[path = "../src/envoy/wire.rs"]
mod wire;

use std::fmt::Write;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tonic::Status;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use wire::{Descriptor, Entry, OK, Request, Response};

const ROUNDS: usize = 21;
const CALLERS: usize = 64;
const CALLS_EACH: usize = 300;
const USERS: usize = 10_000;

/// A server in a process of its own, on one thread.
struct Process {
    child: Child,
    address: String,
}

impl Process {
    fn start(mut command: Command) -> Self {
        let mut child =
            command.env("TOKIO_WORKER_THREADS", "1").stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        Self { child, address: line.split_whitespace().last().unwrap().to_owned() }
    }

    fn weir(yaml: &tempfile::NamedTempFile) -> Self {
        Self::build_of_weir(env!("CARGO_BIN_EXE_weir"), yaml)
    }

    fn build_of_weir(program: &str, yaml: &tempfile::NamedTempFile) -> Self {
        let mut command = Command::new(program);
        command.args(["serve", "--http", "0", "--grpc", "0", "--envoy"]).arg(yaml.path());
        Self::start(command)
    }

    fn processor_time(&self) -> Duration {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap();
        let time = |thread: std::fs::DirEntry| {
            let figures = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
            Some(Duration::from_nanos(figures.split(' ').next()?.parse().ok()?))
        };
        threads.flatten().filter_map(time).sum()
    }

    fn peak_megabytes(&self) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1.024 / 1000.0
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

#[tokio::main]
async fn serve_bare() {
    let always_ok = tower::service_fn(async |request: tonic::Request<Request>| {
        let status = wire::Status { code: OK, ..Default::default() };
        let statuses = vec![status; request.get_ref().descriptors.len()];
        Ok::<_, Status>(tonic::Response::new(Response {
            overall_code: OK,
            statuses,
            ..Default::default()
        }))
    });
    let service = tower::service_fn(move |call: http::Request<tonic::body::Body>| async move {
        let mut grpc = tonic::server::Grpc::new(tonic_prost::ProstCodec::default());
        Ok::<_, std::convert::Infallible>(grpc.unary(always_ok, call).await)
    });

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("{}", listener.local_addr().unwrap());
    let connections = TcpIncoming::from(listener).with_nodelay(Some(true));
    Server::builder().serve_with_incoming(service, connections).await.unwrap();
}

/// A limit for everyone, for each user and for each path, and then one for each of many customers.
fn yaml(customers: usize) -> tempfile::NamedTempFile {
    let limit = "rate_limit:\n    unit: minute\n    requests_per_unit";
    let mut text = "domain: d\ndescriptors:\n".to_owned();
    for key in ["all", "user", "path"] {
        writeln!(text, "- key: {key}\n  {limit}: 1000000000").unwrap();
    }
    for n in 0..customers {
        writeln!(text, "- key: customer\n  value: customer-{n}\n  {limit}: {}", 100 + n).unwrap();
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

fn request(n: usize) -> Request {
    let descriptor = |key: &'static str, value: String| Descriptor {
        entries: vec![Entry { key: key.into(), value: value.into() }],
        ..Default::default()
    };
    let descriptors = vec![
        descriptor("all", "all".to_owned()),
        descriptor("user", format!("user-{}", n % USERS)),
        descriptor("path", format!("/items/{}", n % 10)),
    ];
    Request { domain: "d".into(), descriptors, hits_addend: 0 }
}

/// Calls a second, and the server's processor time for each in microseconds.
async fn round(server: &Process) -> [f64; 2] {
    let endpoint = Channel::from_shared(format!("http://{}", server.address)).unwrap();
    let channel = endpoint.connect().await.unwrap();
    let (start, time_before) = (Instant::now(), server.processor_time());
    let mut callers = tokio::task::JoinSet::new();
    for caller in 0..CALLERS {
        let mut client = tonic::client::Grpc::new(channel.clone());
        callers.spawn(async move {
            for n in caller * CALLS_EACH..(caller + 1) * CALLS_EACH {
                let path =
                    "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit".parse().unwrap();
                let codec = tonic_prost::ProstCodec::<Request, Response>::default();
                client.ready().await.unwrap();
                let reply = client.unary(tonic::Request::new(request(n)), path, codec).await;
                assert_eq!(reply.unwrap().get_ref().overall_code, OK);
            }
        });
    }
    callers.join_all().await;
    let calls = (CALLERS * CALLS_EACH) as f64;
    let time = server.processor_time().saturating_sub(time_before);
    [calls / start.elapsed().as_secs_f64(), time.as_secs_f64() * 1e6 / calls]
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

#[tokio::main(flavor = "current_thread")]
async fn compare_throughput() {
    let file = yaml(0);
    let mut bare = Command::new(std::env::current_exe().unwrap());
    bare.arg("--bare");
    let weir = Process::weir(&file);
    let (other, bare) = match std::env::var("WEIR_BASELINE") {
        Ok(program) => ("the baseline", Process::build_of_weir(&program, &file)),
        Err(_) => ("answering OK", Process::start(bare)),
    };
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push((round(&weir).await, round(&bare).await));
    }
    println!("| three descriptors | weir | {other} | ratio |\n|---|--:|--:|--:|");
    for (index, figure) in ["calls a second", "the server's time for a call, µs"].iter().enumerate()
    {
        let ours = median(rounds.iter().map(|(ours, _)| ours[index]));
        let bare = median(rounds.iter().map(|(_, bare)| bare[index]));
        let ratio = median(rounds.iter().map(|(ours, bare)| ours[index] / bare[index]));
        println!("| {figure} | {ours:.1} | {bare:.1} | {ratio:.2} |");
    }
}

fn measure_loading() {
    println!("\n| nodes | from start to listening, ms | peak memory, MB |\n|--:|--:|--:|");
    for nodes in [0, 2_500, 25_000] {
        let file = yaml(nodes);
        let load = |_| {
            let start = Instant::now();
            let weir = Process::weir(&file);
            (start.elapsed().as_secs_f64() * 1e3, weir.peak_megabytes())
        };
        let loads: Vec<_> = (0..9).map(load).collect();
        let time = median(loads.iter().map(|load| load.0));
        println!("| {nodes} | {time:.1} | {:.0} |", median(loads.iter().map(|load| load.1)));
    }
}

fn main() {
    if std::env::args().any(|argument| argument == "--bare") {
        return serve_bare();
    }
    compare_throughput();
    measure_loading();
}
