//! Picks the wanted fields out of a JSON object, without building the rest.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::Skip;

/// Where each wanted field's value goes, by the field's normalised path.
pub(super) type Slots = foldhash::HashMap<String, Slot>;

/// Where a field's value goes, and its rank among the fields that could fill that place.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub(super) index: usize,
    /// Of two fields for one slot, the lower wins.
    pub(super) rank: usize,
}

pub(super) fn normalised(name: &str) -> impl Iterator<Item = char> {
    name.chars().map(|it| if it == '-' { '_' } else { it.to_ascii_lowercase() })
}

/// For each slot, the best field's rank and text.
pub(super) type Values = Vec<Option<(usize, String)>>;

pub(super) fn read_object(text: &str, slots: &Slots, count: usize) -> Result<Values, Skip> {
    let mut reader = FieldReader { slots, path: String::new(), values: vec![None; count] };
    match reader.deserialize(&mut serde_json::Deserializer::from_str(text)) {
        Ok(()) => Ok(reader.values),
        Err(error) if error.is_eof() => Err(Skip::CutOff),
        Err(_) => Err(Skip::Unrecognised),
    }
}

/// Walks a JSON value, and keeps only the fields that have a slot.
struct FieldReader<'a> {
    slots: &'a Slots,
    path: String,
    values: Values,
}

impl FieldReader<'_> {
    fn offer<E>(&mut self, value: impl fmt::Display) -> Result<(), E> {
        if let Some(&Slot { index, rank }) = self.slots.get(&self.path)
            && self.values[index]
                .as_ref()
                .is_none_or(|(best, text)| rank < *best || text.is_empty())
        {
            let text = value.to_string();
            if !text.is_empty() || self.values[index].is_none() {
                self.values[index] = Some((rank, text));
            }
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
