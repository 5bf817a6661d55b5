//! Builds the tree from YAML files. It accepts what envoyproxy/ratelimit accepts, and warns of what
//! that would silently ignore.

use std::collections::HashSet;
use std::mem::take;
use std::rc::Rc;
use std::sync::OnceLock;

use anyhow::{Result, ensure};
use tower_weir::{ConfigError, Quota};

use super::fields::{FILE_KEYS, Fields, LIMIT_KEYS, NODE_KEYS, Reader};
use super::files::Files;
use super::options::Options;
use super::tree::{Config, Level, Limit, Node};
use super::unit::{Rate, Unit};
use crate::config_file::ConfigFile;
use crate::config_map;
use crate::yaml::{self, Kind, Value};

/// A domain is a rule, and these are the library's limits on those.
const MAX_DOMAINS: usize = 10_000;
const MAX_DOMAIN_BYTES: usize = 512;
const MAX_QUOTAS: usize = 8;
const MAX_WARNINGS_SHOWN: usize = 50;

/// What must be remembered from one file to the next.
pub(super) struct Loader<'a> {
    options: &'a Options,
    config: Config,
    warnings: Vec<String>,
    names: HashSet<Box<str>>,
    /// Each name in a `replaces`, with the warning to give if no limit has it.
    replaced: Vec<(Box<str>, String)>,
}

impl Config {
    /// Logs a warning for each likely mistake.
    pub(crate) fn read(files: &Files, options: &Options) -> Result<Self> {
        let listing = files.list()?;
        for path in listing.skipped.iter().take(MAX_WARNINGS_SHOWN) {
            tracing::warn!(
                "{}: this is not read, as it is hidden or is no .yaml file",
                path.display()
            );
        }
        let root = files.root.display();
        ensure!(!listing.files.is_empty(), "{root} has no .yaml files; add one");

        let config = Self::parse(listing.files.iter().map(|path| ConfigFile::read(path)), options)?;
        ensure!(
            config.domains().len() > 0,
            "{root} has no domain; add a file, or a ConfigMap's key, with one"
        );
        Ok(config)
    }

    pub(crate) fn parse(
        files: impl IntoIterator<Item = Result<ConfigFile>>,
        options: &Options,
    ) -> Result<Self> {
        let mut loader = Loader::new(options);
        for file in files {
            loader.file(&file?)?;
        }

        let (config, warnings) = loader.finish();
        for warning in warnings.iter().take(MAX_WARNINGS_SHOWN) {
            tracing::warn!("{warning}");
        }
        if warnings.len() > MAX_WARNINGS_SHOWN {
            tracing::warn!("and {} more warnings", warnings.len() - MAX_WARNINGS_SHOWN);
        }
        Ok(config)
    }
}

impl<'a> Loader<'a> {
    pub(super) fn new(options: &'a Options) -> Self {
        Self {
            options,
            config: Config::default(),
            warnings: Vec::new(),
            names: HashSet::new(),
            replaced: Vec::new(),
        }
    }

    /// The tree, and the likely mistakes in it.
    pub(super) fn finish(mut self) -> (Config, Vec<String>) {
        let dangling = self.replaced.into_iter().filter(|(name, _)| !self.names.contains(name));
        self.warnings.extend(dangling.map(|(_, warning)| warning));
        (self.config, self.warnings)
    }

    /// A file of limits, or a manifest with some inside it.
    fn file(&mut self, file: &ConfigFile) -> Result<()> {
        let documents = yaml::parse(file)?;
        let Some(entries) = config_map::entries(file, &documents) else {
            return self.first_of(file, &documents);
        };

        for config_map::Entry { key, file } in entries {
            if file.text.contains("domain") || file.text.contains("descriptors") {
                self.first_of(&file, &yaml::parse(&file)?)?;
            } else if !key.ends_with(".toml") {
                self.warnings.push(format!(
                    "{}: the key {key:?} is not read, as it has no domain",
                    file.name
                ));
            }
        }
        Ok(())
    }

    fn first_of(&mut self, file: &ConfigFile, documents: &[Rc<Value>]) -> Result<()> {
        let Some(root) = documents.first() else {
            return Err(file.error(1, "the file is empty; give it a domain and descriptors"));
        };
        if let Some(second) = documents.get(1) {
            let message = "only the first document is read; give each domain its own file";
            self.warnings.push(file.error(second.line, message).to_string());
        }
        self.document(file, root)
    }

    /// Adds one domain. Errors name `file`.
    pub(super) fn document(&mut self, file: &ConfigFile, root: &Value) -> Result<()> {
        let mut config = take(&mut self.config);
        let mut warnings = take(&mut self.warnings);
        let result = self.domain(&mut Reader { file, warnings: &mut warnings }, root, &mut config);
        self.config = config;
        self.warnings = warnings;
        result
    }

    fn domain(&mut self, reader: &mut Reader, root: &Value, config: &mut Config) -> Result<()> {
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
            charges_if_admitted: match reader.text(&fields, "charge")?.trim() {
                "" | "always" => false,
                "if_admitted" => true,
                other => {
                    let message = format_args!("charge is {other:?}; write if_admitted or always");
                    return Err(reader.error(fields.get("charge").unwrap_or(item), message));
                }
            },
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
        } else if node.charges_if_admitted {
            reader.warn(item, "charge is not passed down; set it beside each rate_limit");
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
        let mut rates = self.rates(reader, map, &fields)?;
        Ok(Limit {
            rate: rates.pop(),
            shorter_rates: rates.into(),
            is_quota_text: fields.get("quota").is_some(),
            name: name.into(),
            replaces: replaces.into(),
            counters: OnceLock::new(),
        })
    }

    /// The shortest period first. There are none if it is unlimited.
    fn rates(&mut self, reader: &mut Reader, map: &Value, fields: &Fields) -> Result<Vec<Rate>> {
        let is_unlimited = reader.flag(fields, "unlimited")?;
        let count = reader.count(fields, "requests_per_unit")?;
        let unit_text = reader.text(fields, "unit")?;
        let at_unit = fields.get("unit").unwrap_or(map);
        if let Some(at) = fields.get("quota") {
            if is_unlimited || count.is_some() || !unit_text.is_empty() {
                let message = "quota replaces unit, requests_per_unit and unlimited; remove those";
                return Err(reader.error(at, message));
            }
            return quotas(reader, at);
        }

        match Unit::from_name(unit_text.trim()) {
            Some(_) if is_unlimited => {
                Err(reader.error(at_unit, "an unlimited limit has a unit; remove one of the two"))
            }
            None if is_unlimited => Ok(Vec::new()),
            Some(unit) => {
                if count.is_none() {
                    reader.warn(
                        map,
                        "requests_per_unit is missing, which blocks every request; set it",
                    );
                }
                Ok(vec![Rate::per(unit, count.unwrap_or(0), self.options.has_calendar_months)])
            }
            None => {
                let remedy = "use second, minute, hour, day, week, month or year";
                Err(reader.error(at_unit, format_args!("the unit is {unit_text:?}; {remedy}")))
            }
        }
    }
}

/// One quota, or a list of them.
fn quotas(reader: &Reader, at: &Value) -> Result<Vec<Rate>> {
    let items: Vec<&Value> = match &at.kind {
        Kind::List(items) => items.iter().map(|item| &**item).collect(),
        _ => vec![at],
    };
    if !(1..=MAX_QUOTAS).contains(&items.len()) {
        return Err(reader.error(at, "a limit takes from 1 to 8 quotas; list that many"));
    }

    let mut rates = Vec::new();
    for item in items {
        let text = item
            .text()
            .ok_or_else(|| reader.error(item, "a quota is text; write one such as 10/s"))?;
        let quota = parse_quota(text).map_err(|error| reader.error(item, error))?;
        // A count is named by its period, so that it outlasts a change to the list.
        if rates.iter().any(|other: &Rate| other.quota.period() == quota.period()) {
            return Err(reader.error(item, "two quotas have one period; keep the lower"));
        }
        rates.extend((quota != Quota::unlimited()).then(|| Rate::of(quota)));
    }
    rates.sort_by_key(|rate| rate.quota.period());
    Ok(rates)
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
