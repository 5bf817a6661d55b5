//! The files inside a Kubernetes manifest.

use std::rc::Rc;

use crate::config_file::ConfigFile;
use crate::yaml::{Kind, Value};

/// One key of a ConfigMap.
pub(crate) struct Entry {
    pub(crate) key: String,
    /// Its errors give the manifest's name and lines.
    pub(crate) file: ConfigFile,
}

/// The entries of every ConfigMap and Secret's `stringData`, or `None` if `documents` are no manifest.
pub(crate) fn entries(manifest: &ConfigFile, documents: &[Rc<Value>]) -> Option<Vec<Entry>> {
    let is_an_object = |it: &Rc<Value>| it.get("apiVersion").is_some() && it.get("kind").is_some();
    documents.iter().any(is_an_object).then(|| {
        let objects = documents.iter().flat_map(|document| match document.get("items") {
            Some(Value { kind: Kind::List(items), .. }) => &items[..],
            _ => std::slice::from_ref(document),
        });
        let maps = objects.filter_map(|object| match object.get("kind")?.text()? {
            "ConfigMap" => object.get("data"),
            "Secret" => object.get("stringData"),
            _ => None,
        });

        let entry = |(key, value): (&str, &Value)| {
            let text = "\n".repeat(value.line.saturating_sub(1)) + value.text()?;
            Some(Entry {
                key: key.to_owned(),
                file: ConfigFile { name: manifest.name.clone(), text },
            })
        };
        maps.flat_map(Value::pairs).filter_map(entry).collect()
    })
}
