//! A real headless Chromium, driven through chromedriver.

use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command, Stdio};

use fantoccini::{Client, ClientBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use serde_json::json;
use tempfile::TempDir;

use super::eventually;
use super::ports::free_port;

/// The driver and its browser are stopped when this is dropped.
pub(crate) struct Browser {
    pub(crate) page: Client,
    _driver: Driver,
}

struct Driver {
    process: Child,
    port: u16,
    profile: TempDir,
}

impl Browser {
    pub(crate) async fn start() -> Self {
        let port = free_port();
        let process = Command::new("chromedriver")
            .arg(format!("--port={port}"))
            .stdout(Stdio::null())
            .spawn()
            .expect("chromedriver must be on the PATH; scripts/test fetches it");
        let driver = Driver { process, port, profile: tempfile::tempdir().unwrap() };
        eventually("chromedriver listened", async || driver.connect().is_ok()).await;

        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
                     --disable-background-networking --disable-component-update --disable-dev-shm-usage";
        let mut flags: Vec<_> = flags.split_whitespace().map(str::to_owned).collect();
        flags.push(format!("--user-data-dir={}", driver.profile.path().display()));
        // Chromium will not start as root with its sandbox.
        if driver.profile.path().metadata().unwrap().uid() == 0 {
            flags.push("--no-sandbox".to_owned());
        }

        let options = [("goog:chromeOptions".to_owned(), json!({ "args": flags }))];
        let mut builder = ClientBuilder::new(HttpConnector::new());
        builder.capabilities(options.into_iter().collect());
        Self {
            page: builder.connect(&format!("http://127.0.0.1:{port}")).await.unwrap(),
            _driver: driver,
        }
    }

    pub(crate) async fn evaluate(&self, expression: &str) -> serde_json::Value {
        self.page.execute(&format!("return {expression}"), Vec::new()).await.unwrap()
    }

    /// Waits until the page's visible text has these words.
    pub(crate) async fn shows(&self, words: &str) {
        let text = || self.page.execute("return document.body.innerText", Vec::new());
        let has_words =
            |text: serde_json::Value| text.as_str().is_some_and(|it| it.contains(words));
        eventually(&format!("the page shows {words:?}"), async || {
            text().await.is_ok_and(has_words)
        })
        .await;
    }
}

impl Driver {
    fn connect(&self) -> std::io::Result<std::net::TcpStream> {
        std::net::TcpStream::connect(("127.0.0.1", self.port))
    }
}

/// Killing the driver alone would leave its browser running.
impl Drop for Driver {
    fn drop(&mut self) {
        use std::io::{Read, Write};
        if let Ok(mut socket) = self.connect() {
            _ = socket.set_read_timeout(Some(super::secs(10)));
            _ = socket.write_all(b"GET /shutdown HTTP/1.1\r\nHost: localhost\r\n\r\n");
            _ = socket.read(&mut [0]);
        }
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
