//! The network between a node and Redis, on loopback: slow, or losing what it carries.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

/// It has a thread of its own, so that it carries on while the test's is blocked.
pub(crate) struct Link {
    port: u16,
    state: Arc<State>,
    runtime: Option<Runtime>,
}

#[derive(Default)]
struct State {
    accepted: AtomicUsize,
    /// Connections with a lower number carry nothing, and are not closed.
    forgotten: AtomicUsize,
    loses_replies: AtomicBool,
}

impl Link {
    pub(crate) fn to(server_port: u16, each_way: Duration) -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let port = listener.local_addr().unwrap().port();
        let state = Arc::new(State::default());
        runtime.spawn(accept(listener, server_port, each_way, state.clone()));
        Self { port, state, runtime: Some(runtime) }
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub(crate) fn connections(&self) -> usize {
        self.state.accepted.load(Relaxed)
    }

    /// Drops the open connections without a word, as a NAT does.
    pub(crate) fn forget_connections(&self) {
        self.state.forgotten.store(self.connections(), Relaxed);
    }

    pub(crate) fn lose_replies(&self, loses: bool) {
        self.state.loses_replies.store(loses, Relaxed);
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

async fn accept(listener: std::net::TcpListener, port: u16, delay: Duration, state: Arc<State>) {
    let listener = TcpListener::from_std(listener).unwrap();
    while let Ok((client, _)) = listener.accept().await {
        let number = state.accepted.fetch_add(1, Relaxed);
        let Ok(server) = TcpStream::connect(("127.0.0.1", port)).await else { continue };
        let [(from_client, to_client), (from_server, to_server)] = [client, server].map(|socket| {
            socket.set_nodelay(true).unwrap();
            socket.into_split()
        });
        for (from, to, is_reply) in
            [(from_client, to_server, false), (from_server, to_client, true)]
        {
            let state = state.clone();
            let is_lost = move || {
                number < state.forgotten.load(Relaxed)
                    || is_reply && state.loses_replies.load(Relaxed)
            };
            tokio::spawn(carry(from, to, delay, is_lost));
        }
    }
}

async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    delay: Duration,
    is_lost: impl Fn() -> bool,
) {
    let (on_the_way, mut arriving) = mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
    tokio::spawn(async move {
        while let Some((due, bytes)) = arriving.recv().await {
            sleep_until(due).await;
            _ = to.write_all(&bytes).await;
        }
    });
    let mut buffer = vec![0; 1 << 16];
    // As in TCP, nothing gets through after a gap.
    let mut has_gap = false;
    while let Ok(length @ 1..) = from.read(&mut buffer).await {
        has_gap |= is_lost();
        if !has_gap {
            _ = on_the_way.send((Instant::now() + delay, buffer[..length].to_vec()));
        }
    }
}
