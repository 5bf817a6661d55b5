//! A real nginx on a free loopback port, with the `location` block that the manual shows.

use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::ports::free_port;

pub(crate) struct Nginx {
    pub(crate) address: SocketAddr,
    process: Child,
    _directory: TempDir,
}

/// The manual's block, passing to `upstream`.
pub(crate) fn manuals_location(upstream: &str) -> String {
    let page = include_str!("../../../docs/deploying.md");
    let block = page.split("```nginx").nth(1).unwrap().split("```").next().unwrap();
    block.replace("127.0.0.1:3000", upstream)
}

impl Nginx {
    pub(crate) fn start(location: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let configuration = format!(
            "daemon off; master_process off; pid pid; error_log stderr crit; events {{}}
             http {{
                 access_log off; client_max_body_size 10m; {temporary}
                 server {{ listen {address}; {location} }}
             }}"
        );
        std::fs::write(directory.path().join("nginx.conf"), configuration).unwrap();
        let process = Command::new("nginx")
            .args(["-c", "nginx.conf", "-e", "stderr", "-p"])
            .arg(directory.path())
            .spawn()
            .expect("nginx must be on the PATH; scripts/test fetches it");

        let mut nginx = Self { address, process, _directory: directory };
        let deadline = Instant::now() + Duration::from_secs(30);
        while TcpStream::connect(address).is_err() {
            assert!(nginx.process.try_wait().unwrap().is_none(), "nginx exited at start-up");
            assert!(Instant::now() < deadline, "nginx did not start");
            std::thread::sleep(Duration::from_millis(2));
        }
        nginx
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
