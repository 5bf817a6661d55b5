//! From a response's resources to a tree. They are restated as YAML values, so that one loader checks both.

use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use prost::Message;
use prost_types::Any;

use super::wire::{DomainResource, NodeResource, Policy, RESOURCE_TYPE};
use crate::config_file::ConfigFile;
use crate::envoy::load::Loader;
use crate::envoy::options::Options;
use crate::envoy::tree::Config;
use crate::envoy::unit::Unit;
use crate::yaml::{Kind, Value};

pub(super) fn load(resources: &[Any], options: &Options) -> Result<Config> {
    let mut loader = Loader::new(options);
    for resource in resources {
        ensure!(
            resource.type_url == RESOURCE_TYPE,
            "a resource has the type {:?}",
            resource.type_url
        );
        let domain =
            DomainResource::decode(&*resource.value).context("a resource cannot be decoded")?;
        let file = ConfigFile { name: format!("resource {:?}", domain.name), text: String::new() };
        let root =
            map([("domain", text(&domain.domain)), ("descriptors", nodes(&domain.descriptors))]);
        loader.document(&file, &root)?;
    }

    // Nobody has typed these, and Envoy Gateway sets shadow_mode on parents as a matter of course.
    let (config, warnings) = loader.finish();
    warnings.iter().for_each(|warning| tracing::debug!("{warning}"));
    Ok(config)
}

fn nodes(nodes: &[NodeResource]) -> Rc<Value> {
    let node = |node: &NodeResource| {
        map([
            ("key", text(&node.key)),
            ("value", text(&node.value)),
            ("rate_limit", node.rate_limit.as_ref().map_or_else(|| value(Kind::Null), policy)),
            ("descriptors", self::nodes(&node.descriptors)),
            ("shadow_mode", text(&node.shadow_mode)),
            ("detailed_metric", text(&node.detailed_metric)),
            ("quota_mode", text(&node.quota_mode)),
        ])
    };
    value(Kind::List(nodes.iter().map(node).collect()))
}

fn policy(policy: &Policy) -> Rc<Value> {
    let replaces = policy.replaces.iter().map(|it| map([("name", text(&it.name))]));
    map([
        ("unit", text(&Unit::from_number(policy.unit).map_or("UNKNOWN", Unit::name))),
        ("requests_per_unit", text(&policy.requests_per_unit)),
        ("unlimited", text(&policy.unlimited)),
        ("name", text(&policy.name)),
        ("replaces", value(Kind::List(replaces.collect()))),
    ])
}

fn map<const N: usize>(fields: [(&str, Rc<Value>); N]) -> Rc<Value> {
    value(Kind::Map(fields.into_iter().flat_map(|(key, value)| [text(&key), value]).collect()))
}

fn text(text: &impl ToString) -> Rc<Value> {
    value(Kind::Text(text.to_string().into()))
}

fn value(kind: Kind) -> Rc<Value> {
    Rc::new(Value { line: 0, kind })
}
