//! What the crate has logged on this thread.

use std::cell::RefCell;
use std::io;
use std::sync::Once;

use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

thread_local! {
    static TEXT: RefCell<Option<String>> = const { RefCell::new(None) };
}

pub(crate) struct Logs;

impl Logs {
    pub(crate) fn capture() -> Self {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            // One subscriber for all threads, because tracing caches interest for all of them.
            let on_this_thread = dynamic_filter_fn(|_, _| TEXT.with_borrow(Option::is_some));
            let layer = tracing_subscriber::fmt::layer().with_writer(|| Self);
            tracing_subscriber::registry().with(layer.with_filter(on_this_thread)).init();
        });
        TEXT.set(Some(String::new()));
        Self
    }

    pub(crate) fn text(&self) -> String {
        TEXT.with_borrow(|text| text.clone().unwrap())
    }

    /// The lines at `level`, such as `WARN`.
    pub(crate) fn at(&self, level: &str) -> Vec<String> {
        let wanted = |line: &&str| line.contains(&format!(" {level} tower_weir"));
        self.text().lines().filter(wanted).map(str::to_owned).collect()
    }

    /// Asserts that there is exactly one line at `level`, and that it has these words.
    #[track_caller]
    pub(crate) fn assert_one(&self, level: &str, words: &str) {
        let lines = self.at(level);
        assert!(lines.len() == 1 && lines[0].contains(words), "{words:?} in {lines:#?}");
    }
}

impl io::Write for Logs {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        TEXT.with_borrow_mut(|text| {
            text.iter_mut().for_each(|text| *text += &String::from_utf8_lossy(bytes))
        });
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
