//! The built program, in a folder of its own. It is stopped by its process id when dropped.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Reply, descriptor, eventually, send};

pub(crate) struct Folder {
    directory: TempDir,
    variables: Vec<(String, String)>,
}

pub(crate) struct Ended {
    pub(crate) is_success: bool,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

pub(crate) struct Weir {
    pub(crate) http: SocketAddr,
    pub(crate) grpc: SocketAddr,
    pub(crate) folder: Folder,
    pub(crate) process: Child,
    pub(crate) stdout: BufReader<std::process::ChildStdout>,
}

impl Folder {
    pub(crate) fn new() -> Self {
        Self { directory: tempfile::tempdir().unwrap(), variables: Vec::new() }
    }

    pub(crate) fn with(name: &str, content: impl AsRef<[u8]>) -> Self {
        let folder = Self::new();
        folder.write(name, content);
        folder
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub(crate) fn variable(mut self, name: &str, value: impl ToString) -> Self {
        self.variables.push((name.to_owned(), value.to_string()));
        self
    }

    /// An argument with spaces in it is written with `+` for each.
    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = self.command_of(env!("CARGO_BIN_EXE_weir"));
        command.args(arguments.split_whitespace().map(|argument| argument.replace('+', " ")));
        command
    }

    fn command_of(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.directory).env_clear().envs(self.variables.clone());
        command
    }

    pub(crate) fn run(&self, arguments: &str) -> Ended {
        let output = self.command(arguments).output().unwrap();
        Ended {
            is_success: output.status.success(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// The JSON of a replay, in which every line is accounted for.
    #[track_caller]
    pub(crate) fn replay(&self, arguments: &str) -> Value {
        let ended = self.run(&format!("replay --json {arguments}"));
        assert!(ended.is_success, "{}", ended.stderr);
        let report: Value = serde_json::from_str(&ended.stdout).unwrap();
        let [lines, requests, skipped] =
            ["lines", "requests", "skipped"].map(|it| report[it].as_u64().unwrap());
        assert_eq!(lines, requests + skipped);
        report
    }

    pub(crate) fn serve(self, arguments: &str) -> Weir {
        self.serve_on(&format!("--http 0 --grpc 0 {arguments}"))
    }

    pub(crate) fn serve_on(self, arguments: &str) -> Weir {
        let command = self.command(&format!("serve {arguments}"));
        self.start(command)
    }

    /// Serves once a shell has run `setup`.
    pub(crate) fn serve_after(self, setup: &str, arguments: &str) -> Weir {
        let script = format!("{setup}; exec \"$0\" serve --http 0 --grpc 0 {arguments}");
        let mut command = self.command_of("/bin/sh");
        command.args(["-c", &script, env!("CARGO_BIN_EXE_weir")]);
        self.start(command)
    }

    /// Runs a copy of the program as `ratelimit` with no arguments, and as nobody if the tests are root.
    pub(crate) fn serve_as_ratelimit(self) -> Weir {
        let root = self.directory.path();
        fs::set_permissions(root, fs::Permissions::from_mode(0o755)).unwrap();
        // A copy made here would be open for writing in the children of other tests, and could not be run.
        let copy =
            Command::new("cp").arg(env!("CARGO_BIN_EXE_weir")).arg(self.path("ratelimit")).status();
        assert!(copy.unwrap().success());

        let mut command = self.command_of(self.path("ratelimit"));
        if root.metadata().unwrap().uid() == 0 {
            command.uid(65_534).gid(65_534);
        }
        self.start(command)
    }

    fn start(self, mut command: Command) -> Weir {
        let log = File::create(self.path(".log")).unwrap();
        let mut process = command.stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let stdout = BufReader::new(process.stdout.take().unwrap());
        let unknown = SocketAddr::from(([127, 0, 0, 1], 0));
        let mut weir = Weir { http: unknown, grpc: unknown, folder: self, process, stdout };
        weir.grpc = weir.read_address();
        weir.http = weir.read_address();
        weir
    }
}

impl Weir {
    pub(crate) fn with_yaml(yaml: &str) -> Self {
        Folder::with("limits/d.yaml", yaml).serve("--envoy limits")
    }

    pub(crate) fn with_rules(rules: &str) -> Self {
        Folder::with("rules.toml", rules).serve("--rules rules.toml")
    }

    fn read_address(&mut self) -> SocketAddr {
        let mut line = String::new();
        self.stdout.read_line(&mut line).unwrap();
        let address = line.split_whitespace().last().and_then(|word| word.parse().ok());
        let address: SocketAddr =
            address.unwrap_or_else(|| panic!("weir did not start: {}", self.log()));
        if address.ip().is_unspecified() {
            ([127, 0, 0, 1], address.port()).into()
        } else {
            address
        }
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.folder.path(".log")).unwrap()
    }

    pub(crate) fn get(&self, path: &str) -> Reply {
        send(self.http, &format!("GET {path}"), &[], b"")
    }

    pub(crate) fn post(&self, body: impl AsRef<[u8]>) -> Reply {
        send(self.http, "POST /json", &[], body.as_ref())
    }

    /// Asks about these descriptors, in the domain `d`.
    pub(crate) fn ask_json(&self, descriptors: &[Value]) -> Reply {
        self.post(json!({ "domain": "d", "descriptors": descriptors }).to_string())
    }

    pub(crate) fn ask(&self, descriptors: &[&str]) -> Reply {
        self.ask_json(&descriptors.iter().map(|entries| descriptor(entries)).collect::<Vec<_>>())
    }

    /// How many of `times` requests pass.
    pub(crate) fn passes(&self, times: usize, descriptors: &[&str]) -> usize {
        (0..times).filter(|_| self.ask(descriptors).status == 200).count()
    }

    /// Describes a request to `/auth`, with any further header lines.
    pub(crate) fn auth(&self, client: &str, request: &str, more: &[&[u8]]) -> Reply {
        let (method, uri) = request.split_once(' ').unwrap();
        let lines = format!(
            "x-forwarded-for: {client}\r\nx-forwarded-method: {method}\r\nx-forwarded-uri: {uri}"
        );
        send(self.http, "GET /auth", &[&[lines.as_bytes()], more].concat(), b"")
    }

    /// The value of the series that is written this way, or 0.
    pub(crate) fn metric(&self, series: &str) -> u64 {
        let page = self.get("/metrics").body;
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.map_or(0, |value| value.parse().unwrap())
    }

    pub(crate) fn terminate(&self) {
        self.signal("TERM");
    }

    pub(crate) fn signal(&self, name: &str) {
        let signal = format!("kill -{name} {}", self.process.id());
        assert!(Command::new("sh").args(["-c", &signal]).status().unwrap().success());

        // On a busy machine a thread can still answer after `kill` has returned.
        let threads = || std::fs::read_dir(format!("/proc/{}/task", self.process.id()));
        let is_stopped = |thread: std::fs::DirEntry| {
            std::fs::read_to_string(thread.path().join("stat"))
                .map_or(true, |it| it.contains(") T "))
        };
        if name == "STOP" {
            eventually("it had stopped", || {
                threads().into_iter().flatten().flatten().all(is_stopped)
            });
        }
    }

    /// Makes a change to the files, and waits until it has been loaded with this result.
    pub(crate) fn reloads(&self, result: &str, change: impl FnOnce(&Folder)) {
        let series = format!("ratelimit_service_config_load_{result}");
        let before = self.metric(&series);
        change(&self.folder);
        eventually("the files were read again", || self.metric(&series) > before);
    }
}

impl Drop for Weir {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
