//! Real proxies on loopback, and an application behind them.

use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};

use tokio::runtime::Runtime;

use super::{Folder, Weir, eventually, free_port};

pub(crate) struct App {
    pub(crate) address: SocketAddr,
    _runtime: Runtime,
}

pub(crate) struct Proxy {
    pub(crate) address: SocketAddr,
    pub(crate) folder: Folder,
    process: Child,
}

impl App {
    pub(crate) fn start() -> Self {
        Self::serving(axum::Router::new().fallback("hello"))
    }

    pub(crate) fn serving(router: axum::Router) -> Self {
        let runtime = Runtime::new().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        runtime.spawn(
            axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>())
                .into_future(),
        );
        Self { address, _runtime: runtime }
    }
}

/// One of the manual's files, with the ports of these servers.
pub(crate) fn with_ports(text: &str, weir: &Weir, app: &App) -> String {
    let spare = SocketAddr::from(([127, 0, 0, 1], free_port()));
    let ports = [("8080", weir.http), ("8081", weir.grpc), ("3000", app.address), ("8079", spare)];
    let marked = ports.iter().fold(text.replace("8000", "<proxy>"), |text, (port, _)| {
        text.replace(port, &format!("<{port}>"))
    });
    ports.iter().fold(marked, |text, (port, address)| {
        text.replace(&format!("<{port}>"), &address.port().to_string())
    })
}

impl Proxy {
    /// `http` is the inside of that block.
    pub(crate) fn nginx(http: &str) -> Self {
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let file = format!(
            "daemon off; master_process off; pid pid; error_log stderr crit; events {{ worker_connections 1000; }}
             http {{ access_log access.log; {temporary} {http} }}"
        );
        Self::start("nginx -c config -e stderr -p .", &file)
    }

    pub(crate) fn caddy(site: &str) -> Self {
        let file = format!("{{\nadmin off\nauto_https off\n}}\n{site}");
        Self::start("caddy run --adapter caddyfile --config config", &file)
    }

    pub(crate) fn envoy(bootstrap: &str) -> Self {
        let flags = "--concurrency 1 --disable-hot-restart --file-flush-interval-msec 50";
        Self::start(&format!("envoy {flags} -c config.yaml"), bootstrap)
    }

    /// `files` are the static configuration and `dynamic.yaml`, with a line of `---` between them.
    pub(crate) fn traefik(files: &str) -> Self {
        let quiet = "global: { checkNewVersion: false, sendAnonymousUsage: false }";
        let proxy = Self::start("traefik --configFile config.yaml", &format!("{quiet}\n{files}"));
        eventually("Traefik had its routes", || {
            super::send(proxy.address, "GET /health", &[], b"").status != 404
        });
        proxy
    }

    pub(crate) fn haproxy(file: &str) -> Self {
        Self::start("haproxy -db -f config", file)
    }

    pub(crate) fn apache(modules: &[&str], site: &str) -> Self {
        let folder = library_folder("apache2", "apache2/modules");
        let load = |name: &&str| format!("LoadModule {name}_module {folder}/mod_{name}.so\n");
        let modules: String = modules.iter().map(load).collect();
        let file = format!(
            "{modules}Listen 127.0.0.1:<proxy>\nServerName shop.example\nPidFile pid\nErrorLog errors\n\
             DefaultRuntimeDir .\nUser nobody\nGroup nogroup\n{site}\n"
        );
        Self::start("apache2 -X -d . -f config", &file)
    }

    /// It takes messages over UDP, and writes them to a file for each of its own templates.
    pub(crate) fn rsyslog(templates: &[&str]) -> Self {
        let folder =
            library_folder("rsyslogd", &format!("{}-linux-gnu/rsyslog", std::env::consts::ARCH));
        let input = |kind| {
            format!(
                "module(load=\"{kind}\")\ninput(type=\"{kind}\" address=\"127.0.0.1\" port=\"<proxy>\")\n"
            )
        };
        let output = |name: &&str| {
            format!(
                "local7.* action(type=\"omfile\" file=\"./{name}\" template=\"RSYSLOG_{name}\")\n"
            )
        };
        let file =
            input("imudp") + &input("imtcp") + &templates.iter().map(output).collect::<String>();
        Self::start(&format!("rsyslogd -n -C -f config -i NONE -M {folder}"), &file)
    }

    fn start(command: &str, file: &str) -> Self {
        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let file = file.replace("<proxy>", &address.port().to_string());
        let folder = Folder::with("config", &file);
        let (main, second) = file.split_once("\n---\n").unwrap_or((&file, ""));
        folder.write("config.yaml", main);
        folder.write("dynamic.yaml", second);
        let mut words = command.split(' ');
        let process = Command::new(words.next().unwrap())
            .args(words)
            .current_dir(folder.path(""))
            .envs(["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, folder.path(""))))
            .stdout(Stdio::null())
            .stderr(std::fs::File::create(folder.path("errors")).unwrap())
            .spawn()
            .expect("the proxy must be on the PATH; scripts/test fetches it");
        let mut proxy = Self { address, folder, process };
        eventually("the proxy listened", || {
            let errors = std::fs::read_to_string(proxy.folder.path("errors")).unwrap();
            assert!(proxy.process.try_wait().unwrap().is_none(), "the proxy exited: {errors}");
            TcpStream::connect(address).is_ok()
        });
        proxy
    }
}

/// A folder under the `lib` that stands beside the program's `sbin`.
fn library_folder(program: &str, name: &str) -> String {
    let path = std::env::var_os("PATH").unwrap();
    let home = std::env::split_paths(&path).find(|folder| folder.join(program).exists());
    let home = home.expect("the server must be on the PATH; scripts/test fetches it");
    home.join("../lib").join(name).display().to_string()
}

impl Drop for Proxy {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
