//! One node's way to Redis, which can be cut.

use std::net::TcpListener as StdListener;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

pub(crate) struct Switch {
    pub(crate) url: String,
    is_cut: watch::Sender<bool>,
}

impl Switch {
    pub(crate) fn to(server_port: u16) -> Self {
        let listener = StdListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = format!("redis://{}", listener.local_addr().unwrap());
        let is_cut = watch::Sender::new(false);
        tokio::spawn(accept(listener, server_port, is_cut.subscribe()));
        Self { url, is_cut }
    }

    /// Cutting closes each connection, whatever it is carrying, and every new one.
    pub(crate) fn set_cut(&self, is_cut: bool) {
        self.is_cut.send_replace(is_cut);
    }
}

async fn accept(listener: StdListener, server_port: u16, is_cut: watch::Receiver<bool>) {
    let listener = TcpListener::from_std(listener).unwrap();
    while let Ok((client, _)) = listener.accept().await {
        tokio::spawn(carry(client, server_port, is_cut.clone()));
    }
}

async fn carry(mut client: TcpStream, server_port: u16, mut is_cut: watch::Receiver<bool>) {
    let Ok(mut server) = TcpStream::connect(("127.0.0.1", server_port)).await else { return };
    for socket in [&client, &server] {
        socket.set_nodelay(true).unwrap();
    }
    tokio::select! {
        biased;
        _ = is_cut.wait_for(|&is_cut| is_cut) => {}
        _ = tokio::io::copy_bidirectional(&mut client, &mut server) => {}
    }
}
