//! Reads the maps, lists and scalars of one YAML file, with an error or a warning for each mistake.

use std::fmt::Display;
use std::rc::Rc;

use anyhow::{Error, Result};

use crate::config_file::ConfigFile;
use crate::yaml::{Kind, Value};

pub(super) const FILE_KEYS: &[&str] = &["domain", "descriptors"];
pub(super) const NODE_KEYS: &[&str] = &[
    "key",
    "value",
    "rate_limit",
    "descriptors",
    "shadow_mode",
    "quota_mode",
    "detailed_metric",
    "value_to_metric",
    "share_threshold",
    "metadata",
    "show_keys",
    "charge",
];
pub(super) const LIMIT_KEYS: &[&str] =
    &["unit", "requests_per_unit", "unlimited", "quota", "name", "replaces"];

const MAX_TEXT_BYTES: usize = 4_096;

/// Reads typed fields out of one file's YAML, and gathers its warnings.
pub(super) struct Reader<'a> {
    pub(super) file: &'a ConfigFile,
    pub(super) warnings: &'a mut Vec<String>,
}

/// A map's values by name, without those that are null.
pub(super) struct Fields<'v>(Vec<(&'v str, &'v Value)>);

impl<'v> Fields<'v> {
    pub(super) fn get(&self, name: &str) -> Option<&'v Value> {
        let (_, value) = self.0.iter().rfind(|(key, _)| *key == name)?;
        (!matches!(value.kind, Kind::Null)).then_some(value)
    }
}

impl Reader<'_> {
    pub(super) fn error(&self, at: &Value, message: impl Display) -> Error {
        self.file.error(at.line, message)
    }

    pub(super) fn warn(&mut self, at: &Value, message: impl Display) {
        self.warnings.push(self.error(at, message).to_string());
    }

    pub(super) fn fields<'v>(&mut self, map: &'v Value, allowed: &[&str]) -> Result<Fields<'v>> {
        let Kind::Map(items) = &map.kind else {
            let keys = allowed.join(", ");
            return Err(
                self.error(map, format_args!("this is not a map; give it keys from {keys}"))
            );
        };
        let mut merged = Vec::new();
        let mut own: Vec<(&str, &Value)> = Vec::new();
        for pair in items.chunks_exact(2) {
            let key = &*pair[0];
            let value = &pair[1];
            let Kind::Text(name) = &key.kind else {
                return Err(self.error(key, "a key is not text; name it"));
            };
            let is_known = |keys: &[&str]| keys.contains(&&**name);
            if &**name == "<<" {
                let maps = if let Kind::List(maps) = &value.kind { maps } else { &pair[1..] };
                for map in maps.iter().rev() {
                    merged.extend(self.fields(map, allowed)?.0);
                }
            } else if is_known(allowed) {
                if let Some(earlier) = own.iter().position(|(key, _)| *key == &**name) {
                    self.warn(
                        key,
                        format_args!("{name} is given twice, and the last counts; remove one"),
                    );
                    own.remove(earlier);
                }
                own.push((name, value));
            } else if is_known(FILE_KEYS) || is_known(NODE_KEYS) || is_known(LIMIT_KEYS) {
                self.warn(
                    key,
                    format_args!("{name} is ignored at this depth; check its indentation"),
                );
            } else {
                let message = format!("unknown key {name:.60?}; use one of {}", allowed.join(", "));
                return Err(self.error(key, message));
            }
        }
        merged.extend(own);
        Ok(Fields(merged))
    }

    pub(super) fn list<'v>(&self, fields: &Fields<'v>, name: &str) -> Result<&'v [Rc<Value>]> {
        match fields.get(name) {
            None => Ok(&[]),
            Some(Value { kind: Kind::List(items), .. }) => Ok(items),
            Some(other) => Err(self
                .error(other, format_args!("{name} is not a list; start each item with \"- \""))),
        }
    }

    /// Empty if it is absent.
    pub(super) fn text<'v>(&self, fields: &Fields<'v>, name: &str) -> Result<&'v str> {
        let Some(value) = fields.get(name) else { return Ok("") };
        match &value.kind {
            Kind::Text(text) if text.len() <= MAX_TEXT_BYTES => Ok(text),
            Kind::Text(_) => {
                Err(self
                    .error(value, format_args!("{name} is longer than 4,096 bytes; shorten it")))
            }
            _ => {
                Err(self.error(value, format_args!("{name} is a list or a map; put it in quotes")))
            }
        }
    }

    pub(super) fn flag(&self, fields: &Fields, name: &str) -> Result<bool> {
        let Some(value) = fields.get(name) else { return Ok(false) };
        match self.text(fields, name)?.to_lowercase().as_str() {
            "true" | "yes" | "on" | "y" => Ok(true),
            "false" | "no" | "off" | "n" => Ok(false),
            other => {
                Err(self.error(value, format_args!("{name} is {other:?}; write true or false")))
            }
        }
    }

    /// A whole number as YAML 1.1 spells it, which is what envoyproxy/ratelimit reads.
    pub(super) fn count(&mut self, fields: &Fields, name: &str) -> Result<Option<u32>> {
        let Some(value) = fields.get(name) else { return Ok(None) };
        let text = self.text(fields, name)?;
        let digits = text.trim().replace('_', "");
        let count = if let Some(hex) = digits.strip_prefix("0x") {
            u32::from_str_radix(hex, 16)
        } else if digits.len() > 1 && digits.starts_with('0') {
            self.warn(value, format_args!("{name} starts with 0, so it is octal; remove the zero"));
            u32::from_str_radix(&digits, 8)
        } else {
            digits.parse()
        };
        let remedy = "write a whole number from 0 to 4294967295, in digits alone";
        count.map(Some).map_err(|_| self.error(value, format_args!("{name} is {text:?}; {remedy}")))
    }
}
