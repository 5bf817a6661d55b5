//! Lines for whoever has started the program. They may have gone, and that must stop nothing.

use std::fmt::Display;
use std::io::{Write, stderr, stdout};

pub(crate) fn say(line: impl Display) {
    _ = writeln!(stdout(), "{line}");
}

pub(crate) fn complain(line: impl Display) {
    _ = writeln!(stderr(), "{line}");
}
