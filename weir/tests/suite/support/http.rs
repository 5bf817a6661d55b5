//! An HTTP client that sends exactly the bytes it is given.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    head: String,
    pub(crate) body: String,
}

/// `start` is a method and a target. Each header is a whole line.
pub(crate) fn send(to: SocketAddr, start: &str, headers: &[&[u8]], body: &[u8]) -> Reply {
    try_send(to, start, headers, body).expect("a whole response")
}

/// `None` if the connection ends before a response has come.
pub(crate) fn try_send(
    to: SocketAddr,
    start: &str,
    headers: &[&[u8]],
    body: &[u8],
) -> Option<Reply> {
    let length = body.len();
    let head =
        format!("{start} HTTP/1.1\r\nhost: shop\r\nconnection: close\r\ncontent-length: {length}");
    let request = [&[head.as_bytes()], headers, &[b"", body]].concat().join(&b"\r\n"[..]);
    let mut socket = TcpStream::connect(to).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    // A server that refuses a long body may close before it has read it all.
    _ = socket.write_all(&request);
    let mut bytes = Vec::new();
    _ = socket.read_to_end(&mut bytes);
    let text = String::from_utf8_lossy(&bytes);
    let (head, body) = text.split_once("\r\n\r\n")?;
    Some(Reply {
        status: head[9..12].parse().unwrap(),
        head: head.to_owned(),
        body: body.to_owned(),
    })
}

impl Reply {
    pub(crate) fn header(&self, wanted: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value)
    }

    pub(crate) fn retry_after(&self) -> Option<u64> {
        self.header("retry-after").map(|text| text.parse().unwrap())
    }

    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap()
    }
}
