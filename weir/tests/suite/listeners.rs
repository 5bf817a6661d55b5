//! What a caller can hold open, and what the process outlives.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Stdio;
use std::time::Duration;

use crate::support::grpc::*;
use crate::support::wire::{OK, OVER_LIMIT};
use crate::support::*;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
const FILES: &str = "--rules r.toml --envoy d.yaml";

fn files() -> Folder {
    let folder = Folder::with(
        "r.toml",
        "[[rule]]\nname = 'r'\nquota = '1/h max_wait 100h'\nroutes = '/paced'",
    );
    folder.write("d.yaml", domain(&node("key: k", 1_000)));
    folder
}

fn open(to: SocketAddr, bytes: &[u8]) -> TcpStream {
    let mut socket = TcpStream::connect(to).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(70))).unwrap();
    socket.write_all(bytes).unwrap();
    socket
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
        .concat()
}

/// The head of a call to `ShouldRateLimit`, and the start of a message that announces 4 MiB.
fn unfinished_call(stream: u32) -> Vec<u8> {
    let path = b"/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
    let head = [&[0x83, 0x86, 0x04, path.len() as u8][..], path].concat();
    [frame(1, 4, stream, &head), frame(0, 0, stream, &[0, 0, 0x3f, 0xff, 0xff])].concat()
}

/// Sends a ping, and reads until its answer. False if the connection ends first.
fn answers_a_ping(socket: &mut TcpStream) -> bool {
    socket.write_all(&frame(6, 0, 0, b"anybody?")).unwrap();
    let mut head = [0; 9];
    while socket.read_exact(&mut head).is_ok() && head[3] != 7 {
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        socket.read_exact(&mut payload).unwrap();
        if payload == b"anybody?" {
            return true;
        }
    }
    false
}

#[test]
fn a_connection_that_never_finishes_a_call_is_closed_within_a_minute() {
    let weir = files().serve(FILES);
    let sockets = [
        open(weir.http, b""),
        open(weir.http, b"GET /auth HTTP/1.1\r\nhost: a"),
        open(weir.http, b"POST /json HTTP/1.1\r\ncontent-length: 99\r\n\r\n{"),
        open(weir.grpc, b""),
        open(weir.grpc, PREFACE),
    ];
    for mut socket in sockets {
        let end = socket.read_to_end(&mut Vec::new());
        assert!(
            end.is_ok() || end.is_err_and(|it| it.kind() == std::io::ErrorKind::ConnectionReset)
        );
    }
}

#[cfg(target_os = "linux")]
#[test]
fn announced_bytes_take_no_memory() {
    let weir = files().serve(FILES);
    let kilobytes = || {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", weir.process.id())).unwrap();
        status
            .split("VmData:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    let before = kilobytes();
    let calls: Vec<u8> = (0..3_000).flat_map(|index| unfinished_call(1 + 2 * index)).collect();
    assert!(answers_a_ping(&mut open(weir.grpc, &[PREFACE, &calls].concat())));
    // The 12 GB that they announce would show even beside the allocator's own reserve.
    assert!(kilobytes() < before + 2_000_000);
}

#[test]
fn calls_that_were_reset_during_a_stall_do_not_end_the_connection() {
    let weir = files().serve(FILES);
    let mut socket = open(weir.grpc, PREFACE);
    assert!(answers_a_ping(&mut socket));

    weir.signal("STOP");
    for stream in (1..1_000).step_by(2) {
        socket
            .write_all(&[unfinished_call(stream), frame(3, 0, stream, &[0, 0, 0, 8])].concat())
            .unwrap();
    }
    weir.signal("CONT");
    assert!(answers_a_ping(&mut socket) && answers_a_ping(&mut socket));
}

#[tokio::test]
async fn idle_connections_give_way_when_descriptors_are_few() {
    let weir = files().serve_after("ulimit -n 64", FILES);
    let _idle: Vec<_> =
        (0..150).flat_map(|_| [weir.http, weir.grpc]).map(|to| open(to, b"")).collect();
    assert_eq!(weir.auth("192.0.2.1", "GET /", &[]).status, 200);
    assert_eq!(call(&connect(&weir), request("")).await.unwrap().overall_code, OK);
    assert!(weir.metric("weir_connections_evicted_total") > 200);
    weir.reloads("success", |folder| folder.write("d.yaml", domain(&node("key: k", 5))));
}

#[cfg(target_os = "linux")]
#[test]
fn it_raises_its_limit_on_descriptors_and_retries_a_reload_that_found_none() {
    let weir = files().serve_after("ulimit -S -n 100", FILES);
    let limit = |new| {
        let mut old = (0, 0);
        rlimit::prlimit(
            weir.process.id() as i32,
            rlimit::Resource::NOFILE,
            new,
            Some((&mut old.0, &mut old.1)),
        )
        .unwrap();
        old
    };
    let (soft, hard) = limit(None);
    assert_eq!(soft, hard);

    limit(Some((0, hard)));
    let _waiting = open(weir.grpc, b"");
    weir.folder.write("r.toml", "[[rule]]\nname = 'r'\nquota = 'blocked'");
    eventually("both failed", || {
        weir.log().contains("old rules stay") && weir.log().contains("cannot take a connection")
    });
    limit(Some((soft, hard)));
    eventually("it was loaded after all", || weir.auth("192.0.2.1", "GET /", &[]).status == 429);
}

#[test]
fn a_queue_cannot_take_every_connection() {
    let weir = files().serve(&format!("{FILES} --max-connections 8"));
    let call = b"GET /auth HTTP/1.1\r\nx-forwarded-uri: /paced\r\n\r\n";
    assert_eq!(weir.auth("192.0.2.1", "GET /paced", &[]).status, 200);
    let _waiting = [(); 4].map(|()| open(weir.http, call));
    eventually("four waited", || {
        weir.metric(r#"weir_requests_total{limiter="auth",rule="r",result="delayed"}"#) == 4
    });
    assert_eq!(
        ["GET /paced", "GET /"].map(|it| weir.auth("192.0.2.1", it, &[]).status),
        [429, 200]
    );
}

#[test]
fn many_headers_pass_and_too_many_are_refused_in_words() {
    let weir = files().serve(FILES);
    let status =
        |count| weir.auth("192.0.2.1", "GET /", &vec![&b"x-some: header"[..]; count]).status;
    assert_eq!([110, 1_900, 50_000].map(status), [200, 200, 431]);
}

#[tokio::test]
async fn beyond_a_cap_envoy_is_told_to_refuse() {
    let weir = files().serve(FILES);
    let mut client = tonic::client::Grpc::new(connect(&weir));
    client.ready().await.unwrap();
    let mut large = tonic::Request::new(request(vec![0; 4 << 20]));
    large.metadata_mut().insert("x-envoy-internal", "true".parse().unwrap());
    let path = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit".parse().unwrap();
    let reply =
        client.unary::<_, wire::Response, _>(large, path, tonic_prost::ProstCodec::default()).await;
    assert_eq!(reply.unwrap().get_ref().overall_code, OVER_LIMIT);
}

#[test]
fn sighup_reloads() {
    let weir = files().serve("--rules r.toml");
    weir.reloads("success", |_| weir.signal("HUP"));
}

#[test]
fn closed_pipes_stop_nothing() {
    let port = free_port();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let folder = Folder::new();
    let mut command = folder.command(&format!("serve --http {port} --grpc 0 --log-refusals"));
    let mut process =
        command.stdout(writer.try_clone().unwrap()).stderr(Stdio::from(writer)).spawn().unwrap();

    let address = SocketAddr::from(([127, 0, 0, 1], port));
    eventually("it listened or ended", || {
        TcpStream::connect(address).is_ok() || process.try_wait().unwrap().is_some()
    });
    let statuses = std::panic::catch_unwind(|| {
        (0..60).map(|_| send(address, "GET /auth", &[], b"").status).max()
    });
    process.kill().unwrap();
    process.wait().unwrap();
    assert_eq!(statuses.unwrap(), Some(429));
}
