//! Builds the tree from YAML files. It accepts what envoyproxy/ratelimit accepts, and warns of what
//! that would silently ignore.

use std::collections::HashSet;
use std::path::Path;
use std::sync::OnceLock;

use anyhow::{Result, ensure};
use tower_weir::{ConfigError, Quota};

use super::fields::{FILE_KEYS, Fields, LIMIT_KEYS, NODE_KEYS, Reader};
use super::options::Options;
use super::tree::{Config, Level, Limit, Node};
use super::unit::{Rate, Unit};
use super::yaml::Value;
use super::{files, yaml};
use crate::config_file::ConfigFile;

/// A domain is a rule, and these are the library's limits on those.
const MAX_DOMAINS: usize = 10_000;
const MAX_DOMAIN_BYTES: usize = 512;
const MAX_WARNINGS_SHOWN: usize = 50;

/// What must be remembered from one file to the next.
struct Loader<'a> {
    options: &'a Options,
    names: HashSet<Box<str>>,
    /// Each name in a `replaces`, with the warning to give if no limit has it.
    replaced: Vec<(Box<str>, String)>,
}

impl Config {
    /// Logs a warning for each likely mistake.
    pub(crate) fn read(root: &Path, options: &Options) -> Result<Self> {
        let listing = files::list(root)?;
        for path in listing.skipped.iter().take(MAX_WARNINGS_SHOWN) {
            tracing::warn!("{}: this is not read, as it is no .yaml file", path.display());
        }
        ensure!(!listing.files.is_empty(), "{} has no .yaml files; add one", root.display());
        Self::parse(listing.files.iter().map(|path| ConfigFile::read(path)), options)
    }

    pub(crate) fn parse(
        files: impl IntoIterator<Item = Result<ConfigFile>>,
        options: &Options,
    ) -> Result<Self> {
        let mut config = Self::default();
        let mut warnings = Vec::new();
        let mut loader = Loader { options, names: HashSet::new(), replaced: Vec::new() };
        for file in files {
            loader.file(&mut Reader { file: &file?, warnings: &mut warnings }, &mut config)?;
        }
        let dangling = loader.replaced.into_iter().filter(|(name, _)| !loader.names.contains(name));
        warnings.extend(dangling.map(|(_, warning)| warning));
        for warning in warnings.iter().take(MAX_WARNINGS_SHOWN) {
            tracing::warn!("{warning}");
        }
        if warnings.len() > MAX_WARNINGS_SHOWN {
            tracing::warn!("and {} more warnings", warnings.len() - MAX_WARNINGS_SHOWN);
        }
        Ok(config)
    }
}

impl Loader<'_> {
    fn file(&mut self, reader: &mut Reader, config: &mut Config) -> Result<()> {
        let documents = yaml::parse(reader.file)?;
        let Some(root) = documents.first() else {
            return Err(reader
                .file
                .error(1, "the file is empty; give it a domain and descriptors"));
        };
        if let Some(second) = documents.get(1) {
            reader.warn(second, "only the first document is read; give each domain its own file");
        }

        let fields = reader.fields(root, FILE_KEYS)?;
        let domain = reader.text(&fields, "domain")?;
        let refuse =
            |message: &str| Err(reader.error(fields.get("domain").unwrap_or(root), message));
        if domain.trim().is_empty() {
            return refuse("the domain is empty; give the one that Envoy's filter has");
        }
        if domain.len() > MAX_DOMAIN_BYTES {
            return refuse("the domain is longer than 512 bytes; shorten it");
        }

        if config.domain(domain.as_bytes()).is_some() && !self.options.merges_domains {
            return refuse(&format!(
                "duplicate domain {domain:?}: an earlier file has it; join them, or set \
                 MERGE_DOMAIN_CONFIG=true"
            ));
        }
        if config.domain(domain.as_bytes()).is_none() && config.domains().len() == MAX_DOMAINS {
            return refuse("there are more than 10,000 domains; use fewer");
        }
        self.level(reader, &fields, config.add_domain(domain))
    }

    fn level(&mut self, reader: &mut Reader, parent: &Fields, level: &mut Level) -> Result<()> {
        for item in reader.list(parent, "descriptors")? {
            let node = self.node(reader, item)?;
            level.insert(node).map_err(|node| {
                let fault = format!("duplicate descriptor {:?}", node.label());
                reader.error(item, format_args!("{fault} at this level; join the two"))
            })?;
        }
        Ok(())
    }

    fn node(&mut self, reader: &mut Reader, item: &Value) -> Result<Node> {
        let fields = reader.fields(item, NODE_KEYS)?;
        let mut node = Node {
            key: reader.text(&fields, "key")?.into(),
            value: reader.text(&fields, "value")?.into(),
            limit: None,
            children: Level::default(),
            is_shadow: reader.flag(&fields, "shadow_mode")?,
            is_quota_mode: reader.flag(&fields, "quota_mode")?,
            has_detailed_metric: reader.flag(&fields, "detailed_metric")?,
            has_value_in_metric: reader.flag(&fields, "value_to_metric")?,
            shows_keys: reader.flag(&fields, "show_keys")?,
            shares_count: reader.flag(&fields, "share_threshold")?,
        };
        if node.key.is_empty() {
            return Err(reader.error(item, "the descriptor has an empty key; give it one"));
        }

        if node.shares_count && !node.is_wildcard() {
            let message = "share_threshold needs a value with * in it; add one, or remove it";
            return Err(reader.error(fields.get("share_threshold").unwrap_or(item), message));
        }
        if let Some(limit) = fields.get("rate_limit") {
            node.limit = Some(Box::new(self.limit(reader, limit)?));
        } else if node.is_shadow {
            reader.warn(item, "shadow_mode is not passed down; set it beside each rate_limit");
        }
        self.level(reader, &fields, &mut node.children)?;
        Ok(node)
    }

    fn limit(&mut self, reader: &mut Reader, map: &Value) -> Result<Limit> {
        let fields = reader.fields(map, LIMIT_KEYS)?;
        let name = reader.text(&fields, "name")?;
        let mut replaces = Vec::new();
        for item in reader.list(&fields, "replaces")? {
            let item_fields = reader.fields(item, &["name"])?;
            let other = reader.text(&item_fields, "name")?;
            if other.is_empty() || other == name {
                let message = "replaces is empty or names its own limit; name another limit";
                return Err(reader.error(item, message));
            }
            let warning = format!("replaces {other:?}, which no limit is named; check the name");
            self.replaced.push((other.into(), reader.error(item, warning).to_string()));
            replaces.push(other.into());
        }

        if !name.is_empty() {
            self.names.insert(name.into());
        }
        Ok(Limit {
            rate: self.rate(reader, map, &fields)?,
            is_quota_text: fields.get("quota").is_some(),
            name: name.into(),
            replaces: replaces.into(),
            counters: OnceLock::new(),
        })
    }

    /// `None` if it is unlimited.
    fn rate(&mut self, reader: &mut Reader, map: &Value, fields: &Fields) -> Result<Option<Rate>> {
        let is_unlimited = reader.flag(fields, "unlimited")?;
        let count = reader.count(fields, "requests_per_unit")?;
        let unit_text = reader.text(fields, "unit")?;
        let at_unit = fields.get("unit").unwrap_or(map);
        if let Some(at) = fields.get("quota") {
            if is_unlimited || count.is_some() || !unit_text.is_empty() {
                let message = "quota replaces unit, requests_per_unit and unlimited; remove those";
                return Err(reader.error(at, message));
            }
            let quota = parse_quota(reader.text(fields, "quota")?);
            let quota = quota.map_err(|error| reader.error(at, error))?;
            return Ok((quota != Quota::unlimited()).then(|| Rate::of(quota)));
        }

        match Unit::from_name(unit_text.trim()) {
            Some(_) if is_unlimited => {
                Err(reader.error(at_unit, "an unlimited limit has a unit; remove one of the two"))
            }
            None if is_unlimited => Ok(None),
            Some(unit) => {
                if count.is_none() {
                    reader.warn(
                        map,
                        "requests_per_unit is missing, which blocks every request; set it",
                    );
                }
                Ok(Some(Rate::per(unit, count.unwrap_or(0), self.options.has_calendar_months)))
            }
            None => {
                let remedy = "use second, minute, hour, day, week, month or year";
                Err(reader.error(at_unit, format_args!("the unit is {unit_text:?}; {remedy}")))
            }
        }
    }
}

fn parse_quota(text: &str) -> Result<Quota, String> {
    let quota: Quota = text.parse().map_err(|error: ConfigError| error.to_string())?;
    if quota.can_wait() {
        return Err(format!(
            "the quota {text:?} makes requests wait, and Envoy does not; remove max_wait, or the \
             leaky bucket's queue"
        ));
    }
    Ok(quota)
}
