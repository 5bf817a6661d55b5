//! Picks the wanted fields out of a JSON object, without building the rest.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::Skip;
use super::named::{Names, Values, normalised};

/// The values of the object that `text` starts with, and its length.
pub(super) fn read_object(text: &str, names: &Names) -> Result<(Values, usize), Skip> {
    let mut reader = FieldReader { names, path: String::new(), values: names.no_values() };
    let mut deserializer = serde_json::Deserializer::from_str(text);
    match reader.deserialize(&mut deserializer) {
        Ok(()) => Ok((reader.values, deserializer.into_iter::<IgnoredAny>().byte_offset())),
        Err(error) if error.is_eof() => Err(Skip::CutOff),
        Err(_) => Err(Skip::Unrecognised),
    }
}

/// Walks a JSON value, and keeps only the fields that have a slot.
struct FieldReader<'a> {
    names: &'a Names,
    path: String,
    values: Values,
}

impl FieldReader<'_> {
    fn offer<E>(&mut self, value: impl fmt::Display) -> Result<(), E> {
        if let Some(slot) = self.names.slot(&self.path) {
            self.names.offer(&mut self.values, slot, || value.to_string().into_bytes());
        }
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for &mut FieldReader<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut FieldReader<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        #[derive(serde::Deserialize)]
        struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

        let parent = self.path.len();
        while let Some(Name(name)) = fields.next_key()? {
            self.path.extend((parent > 0).then_some('.'));
            self.path.extend(normalised(&name).take(100));
            fields.next_value_seed(&mut *self)?;
            self.path.truncate(parent);
        }
        Ok(())
    }

    /// Caddy has each header as a list of its lines. A key reads the first, but a trail ends in the last.
    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        if self.path.ends_with("forwarded_for") {
            let mut lines = Vec::<String>::new();
            while let Some(line) = items.next_element()? {
                lines.push(line);
            }
            return self.offer(lines.join(", "));
        }
        if items.next_element_seed(&mut *self)?.is_some() {
            while items.next_element::<IgnoredAny>()?.is_some() {}
        }
        Ok(())
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        self.offer(text)
    }

    fn visit_u64<E>(self, number: u64) -> Result<(), E> {
        self.offer(number)
    }

    fn visit_i64<E>(self, number: i64) -> Result<(), E> {
        self.offer(number)
    }

    fn visit_f64<E>(self, number: f64) -> Result<(), E> {
        self.offer(number)
    }

    fn visit_bool<E>(self, _: bool) -> Result<(), E> {
        Ok(())
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }
}
