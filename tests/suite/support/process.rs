//! A second process, which can be killed. It is this test binary, running the same test in another role.

use std::io::{BufRead, BufReader, Write};
use std::process::{self, ChildStdout, Command, Stdio};

const ARGUMENT: &str = "WEIR_TEST_CHILD";
/// Tells the child's own lines from the test harness's.
const MARK: &str = "child says: ";

/// What the parent gave this process, if it is the child.
pub(crate) fn argument() -> Option<String> {
    std::env::var(ARGUMENT).ok()
}

/// For the child: writes a line that the parent is waiting for.
pub(crate) fn say(words: impl std::fmt::Display) {
    println!("{MARK}{words}");
}

/// For the child: waits until the parent tells it to go on, and ends if the parent has.
pub(crate) fn await_parent() {
    if std::io::stdin().read_line(&mut String::new()).unwrap() == 0 {
        process::exit(1);
    }
}

/// It is killed when dropped.
pub(crate) struct Child {
    process: process::Child,
    output: BufReader<ChildStdout>,
}

impl Child {
    /// Runs the calling test again, with an [`argument`].
    pub(crate) fn start(argument: &str) -> Self {
        Self::start_after("", argument)
    }

    /// The same, once a shell has run `setup`.
    pub(crate) fn start_after(setup: &str, argument: &str) -> Self {
        let mut process = Command::new("sh")
            .args(["-c", &format!("{setup}\nexec \"$@\""), "sh"])
            .arg(std::env::current_exe().unwrap())
            .args([std::thread::current().name().unwrap(), "--exact", "--nocapture"])
            .env(ARGUMENT, argument)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        Self { output: BufReader::new(process.stdout.take().unwrap()), process }
    }

    /// The next thing that it says. `None` once it has ended.
    pub(crate) fn hear(&mut self) -> Option<String> {
        let mut lines = (&mut self.output).lines().map(Result::unwrap);
        lines.find_map(|line| Some(line.split_once(MARK)?.1.to_owned()))
    }

    pub(crate) fn go_on(&mut self) {
        writeln!(self.process.stdin.as_ref().unwrap()).unwrap();
    }

    /// Waits for its end, and requires its test to have passed.
    pub(crate) fn finish(&mut self) {
        while self.hear().is_some() {}
        assert!(self.process.wait().unwrap().success());
    }

    /// With SIGKILL.
    pub(crate) fn kill(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}
