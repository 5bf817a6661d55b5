//! A real redis-server on a free loopback port, stopped by its process id when dropped.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tower_weir::{Outage, RedisStore};

pub(crate) use super::ports::free_port;

pub(crate) struct Server {
    pub(crate) port: u16,
    process: Child,
    directory: TempDir,
    sentinel: bool,
}

impl Server {
    pub(crate) fn start() -> Self {
        Self::with("")
    }

    /// With more lines of configuration. Any that start with `sentinel` make it a Sentinel.
    pub(crate) fn with(configuration: &str) -> Self {
        let (port, directory) = (free_port(), tempfile::tempdir().unwrap());
        let text = format!("port {port}\nbind 127.0.0.1\nsave \"\"\n{configuration}\n");
        std::fs::write(directory.path().join("redis.conf"), text).unwrap();
        let sentinel = configuration.starts_with("sentinel");
        let mut server = Self { port, process: launch(&directory, sentinel), directory, sentinel };
        server.wait_until_up();
        server
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// A store that is patient on a busy machine, and makes any failure a 503 that tests will see.
    pub(crate) fn store(&self) -> RedisStore {
        strict(RedisStore::new(&self.url()).unwrap())
    }

    pub(crate) fn unshared_store(&self) -> RedisStore {
        static STORES: AtomicU32 = AtomicU32::new(0);
        self.store().prefix(&format!("test-{}", STORES.fetch_add(1, Relaxed)))
    }

    pub(crate) fn run<T: redis::FromRedisValue>(&self, words: &[&str]) -> T {
        self.try_run(words).unwrap()
    }

    pub(crate) fn try_run<T: redis::FromRedisValue>(
        &self,
        words: &[&str],
    ) -> redis::RedisResult<T> {
        let mut connection = redis::Client::open(self.url())?.get_connection()?;
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection)
    }

    pub(crate) fn keys(&self) -> Vec<String> {
        self.run(&["KEYS", "*"])
    }

    pub(crate) fn kill(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }

    pub(crate) fn restart(&mut self) {
        self.kill();
        self.process = launch(&self.directory, self.sentinel);
        self.wait_until_up();
    }

    /// It still accepts connections, and answers nothing.
    pub(crate) fn freeze(&self) {
        self.signal("STOP");
    }

    pub(crate) fn thaw(&self) {
        self.signal("CONT");
    }

    fn signal(&self, name: &str) {
        let command = format!("kill -{name} {}", self.process.id());
        assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success());
    }

    fn wait_until_up(&mut self) {
        let answers = || {
            let mut socket = TcpStream::connect(("127.0.0.1", self.port))?;
            socket.write_all(b"PING\r\n")?;
            socket.read_exact(&mut [0])
        };
        let deadline = Instant::now() + Duration::from_secs(30);
        while answers().is_err() {
            assert!(self.process.try_wait().unwrap().is_none(), "redis-server exited at start-up");
            assert!(Instant::now() < deadline, "redis-server did not start");
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

pub(crate) fn strict(store: RedisStore) -> RedisStore {
    store.timeout(Duration::from_secs(20)).on_outage(Outage::Refuse)
}

fn launch(directory: &TempDir, sentinel: bool) -> Child {
    Command::new("redis-server")
        .arg(directory.path().join("redis.conf"))
        .args(sentinel.then_some("--sentinel"))
        .current_dir(directory)
        .stdout(Stdio::null())
        .spawn()
        .expect("redis-server must be on the PATH; scripts/test installs it")
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
