//! One JSON object: its wanted fields, and the names of them all for an error.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt::Write;

use serde_json::Value;

use super::Skip;
use super::json_fields::read_object;
use super::named::{Names, Values};
use crate::text::printable;

const SURVEYED_OBJECTS: usize = 50;
const MAX_NAMES: usize = 80;

/// The values of the object that `text` starts with, and its length.
pub(super) fn read(text: &[u8], names: &Names) -> Result<(Values, usize), Skip> {
    match str::from_utf8(text).map(|text| read_object(text, names)) {
        Ok(Ok(read)) => Ok(read),
        _ => read_object(&repaired(text), names).map(|(values, _)| (values, text.len())),
    }
}

pub(super) fn is_damaged(line: &[u8]) -> bool {
    serde_json::from_str::<serde::de::IgnoredAny>(&repaired(line)).is_err()
}

/// nginx writes a client's bytes as they came, or as `\xFF`, and JSON allows neither. Both become `%FF`.
pub(super) fn repaired(line: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(line)
        && !text.contains("\\x")
    {
        return text.into();
    }
    let mut text = String::new();
    for chunk in line.utf8_chunks() {
        let pieces: Vec<_> =
            chunk.valid().split("\\\\").map(|piece| piece.replace("\\x", "%")).collect();
        text += &pieces.join("\\\\");
        chunk.invalid().iter().for_each(|byte| _ = write!(text, "%{byte:02X}"));
    }
    text.into()
}

/// The names of the fields that a log's first objects have.
#[derive(Default)]
pub(super) struct Survey {
    names: BTreeSet<String>,
    objects: usize,
}

impl Survey {
    pub(super) fn add_object(&mut self, object: &[u8]) {
        self.objects += 1;
        if self.objects <= SURVEYED_OBJECTS
            && let Ok(value) = serde_json::from_str(&repaired(object))
        {
            self.add_value("", &value);
        }
    }

    fn add_value(&mut self, path: &str, value: &Value) {
        let Value::Object(fields) = value else { return self.add([path]) };
        for (name, value) in fields {
            self.add_value(format!("{path}.{name}").trim_start_matches('.'), value);
        }
    }

    pub(super) fn add<'a>(&mut self, names: impl IntoIterator<Item = &'a str>) {
        let room = MAX_NAMES - self.names.len();
        self.names.extend(names.into_iter().take(room).map(|name| printable(name.as_bytes())));
    }

    pub(super) fn in_words(&self) -> Option<String> {
        let names = Vec::from_iter(self.names.iter().map(String::as_str));
        (!names.is_empty()).then(|| format!("The log's fields are: {}.", names.join(", ")))
    }
}
