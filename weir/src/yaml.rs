//! A YAML document as a tree that keeps each value's line and spelling.
//!
//! Descriptor values are compared as text, so `1.50`, `007` and `yes` must stay as they are written.

use std::collections::HashMap;
use std::rc::Rc;

use anyhow::Result;
use saphyr_parser::{Event, Parser, ScalarStyle};

use crate::config_file::ConfigFile;

const MAX_DEPTH: usize = 140;
/// The most that a document may weigh with its aliases written out. A value weighs its bytes and 16.
const MAX_WEIGHT: usize = 32 << 20;

/// A YAML value, and the line that it starts on.
pub(crate) struct Value {
    pub(crate) line: usize,
    pub(crate) kind: Kind,
}

/// The shapes of a YAML value.
pub(crate) enum Kind {
    Null,
    Text(Box<str>),
    List(Vec<Rc<Value>>),
    /// Keys and values, in turn.
    Map(Vec<Rc<Value>>),
}

impl Value {
    /// A map's keys that are text, with their values.
    pub(crate) fn pairs(&self) -> impl Iterator<Item = (&str, &Self)> {
        let items = if let Kind::Map(items) = &self.kind { &items[..] } else { &[] };
        items.chunks_exact(2).filter_map(|pair| Some((pair[0].text()?, &*pair[1])))
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Self> {
        self.pairs().find(|(name, _)| *name == key).map(|(_, value)| value)
    }

    pub(crate) fn text(&self) -> Option<&str> {
        if let Kind::Text(text) = &self.kind { Some(text) } else { None }
    }
}

/// A value, with its weight and depth once its aliases are written out.
#[derive(Clone)]
struct Measured {
    value: Rc<Value>,
    weight: usize,
    depth: usize,
}

/// A list or a map that has not ended yet.
struct Open {
    line: usize,
    anchor: usize,
    children: Vec<Rc<Value>>,
    weight_before: usize,
    depth: usize,
}

/// Assembles a file's values from the parser's events.
struct Builder<'a> {
    file: &'a ConfigFile,
    open: Vec<Open>,
    anchors: HashMap<usize, Measured>,
    documents: Vec<Rc<Value>>,
    weight: usize,
}

/// The file's documents that are not empty.
pub(crate) fn parse(file: &ConfigFile) -> Result<Vec<Rc<Value>>> {
    let mut builder = Builder {
        file,
        open: Vec::new(),
        anchors: HashMap::new(),
        documents: Vec::new(),
        weight: 0,
    };
    for event in Parser::new_from_str(&file.text) {
        let (event, span) = event.map_err(|error| {
            let remedy = "check the quotes and the indentation, which must be spaces";
            file.error(error.marker().line(), format_args!("not YAML: {}; {remedy}", error.info()))
        })?;
        builder.take(event, span.start.line())?;
    }
    Ok(builder.documents)
}

impl Builder<'_> {
    fn take(&mut self, event: Event, line: usize) -> Result<()> {
        let weight_before = self.weight;
        let mut depth = 0;
        match event {
            Event::Scalar(text, style, anchor, _) => {
                self.weight += 16 + text.len();
                let is_null = style == ScalarStyle::Plain
                    && matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                let kind = if is_null { Kind::Null } else { Kind::Text(text.into()) };
                // A block's text begins under its `|`.
                let line = line + usize::from(style == ScalarStyle::Literal);
                let value = Rc::new(Value { line, kind });
                self.add(Measured { value, weight: self.weight - weight_before, depth }, anchor);
            }
            Event::Alias(anchor) => {
                let Some(aliased) = self.anchors.get(&anchor).cloned() else {
                    return Err(self
                        .file
                        .error(line, "the alias is inside its anchor; move it out"));
                };
                self.weight += aliased.weight;
                depth = aliased.depth;
                self.add(aliased, 0);
            }
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                self.weight += 16;
                self.open.push(Open { line, anchor, children: Vec::new(), weight_before, depth });
            }
            Event::SequenceEnd => self.close(Kind::List),
            Event::MappingEnd => self.close(Kind::Map),
            _ => {}
        }

        if self.open.len() + depth > MAX_DEPTH {
            return Err(self.file.error(line, "it is nested more than 140 deep; flatten it"));
        }
        if self.weight > MAX_WEIGHT {
            let message = "it is too large, with any aliases written out; split the file";
            return Err(self.file.error(line, message));
        }
        Ok(())
    }

    fn close(&mut self, kind: fn(Vec<Rc<Value>>) -> Kind) {
        let Some(open) = self.open.pop() else { return };
        let value = Rc::new(Value { line: open.line, kind: kind(open.children) });
        let weight = self.weight - open.weight_before;
        self.add(Measured { value, weight, depth: open.depth + 1 }, open.anchor);
    }

    /// The parser numbers anchors from 1.
    fn add(&mut self, measured: Measured, anchor: usize) {
        if anchor > 0 {
            self.anchors.insert(anchor, measured.clone());
        }
        match self.open.last_mut() {
            Some(parent) => {
                parent.depth = parent.depth.max(measured.depth);
                parent.children.push(measured.value);
            }
            None if matches!(measured.value.kind, Kind::Null) => {}
            None => self.documents.push(measured.value),
        }
    }
}
