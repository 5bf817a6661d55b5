//! Where the limits come from: a rules file, Envoy's YAML, xDS or the sample. Each is followed as it changes.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use tower_weir::{RateLimitBuilder, RateLimitLayer};

use super::auth::ForwardAuth;
use super::sample;
use super::store::{Counts, Store};
use crate::environment::{self, stated_flag, variable};
use crate::envoy::{self, ControlPlane, Files};
use crate::refusal_log::RefusalLog;
use crate::reload::{Source, Watch};
use crate::rules::RulesFile;

/// Where Envoy's descriptors come from.
pub(super) enum Descriptors {
    Files(Files),
    Xds(ControlPlane),
    Sample,
}

/// What every layer of this process is built with.
pub(super) struct Builder<'a> {
    pub(super) store: &'a Store,
    pub(super) tracks_clients: bool,
    pub(super) refusals: Option<Arc<RefusalLog>>,
}

impl Descriptors {
    /// As upstream's variables say, if any does.
    pub(super) fn from_environment() -> Result<Option<Self>> {
        let kind = variable("CONFIG_TYPE").map(|kind| kind.to_uppercase());
        match kind.as_deref() {
            Some("GRPC_XDS_SOTW") => return Ok(Some(Self::Xds(ControlPlane::from_environment()?))),
            Some("FILE") => {}
            Some(other) => bail!("CONFIG_TYPE is {other:?}; choose FILE or GRPC_XDS_SOTW"),
            None => ensure!(
                variable("CONFIG_GRPC_XDS_SERVER_URL").is_none(),
                "CONFIG_GRPC_XDS_SERVER_URL is set, but CONFIG_TYPE is not; set that to GRPC_XDS_SOTW or FILE"
            ),
        }

        let names = ["RUNTIME_ROOT", "RUNTIME_SUBDIRECTORY", "RUNTIME_APPDIRECTORY"].map(variable);
        if names.iter().all(Option::is_none)
            && kind.is_none()
            && !environment::stands_in_for_upstream()
        {
            return Ok(None);
        }
        let [root, subdirectory, folder] = names;
        let root = root.unwrap_or_else(|| "/srv/runtime_data/current".to_owned());
        let parent = PathBuf::from(format!("{root}/{}", subdirectory.unwrap_or_default()));
        let path = parent.join(folder.as_deref().unwrap_or("config").trim_start_matches('/'));

        let watches_root = stated_flag("RUNTIME_WATCH_ROOT")?.unwrap_or(true);
        Ok(Some(Self::Files(if watches_root {
            Files::at_and_beside(&path)
        } else {
            Files::at(&path)
        })))
    }
}

impl Builder<'_> {
    /// With no `path`, the sample.
    pub(super) fn forward_auth(
        &self,
        path: Option<PathBuf>,
        max_waiting: usize,
    ) -> Result<Arc<ForwardAuth>> {
        let tracked = self.tracked();
        let build = |file: RulesFile| -> Result<_> {
            let builder = tracked(file.for_forward_auth()?).name("auth");
            let layer = self
                .store
                .give_to(builder, Counts::Rules)
                .build()
                .map_err(|error| file.locate(&error))?;
            Ok(Arc::new(ForwardAuth::new(
                layer.handle(),
                file.auth_settings()?,
                self.refusals.clone(),
                max_waiting,
            )))
        };
        let Some(path) = path else { return build(RulesFile::parse(sample::rules())?) };

        let watch = Watch::of_files(vec![path.clone()]);
        let auth = build(RulesFile::read(&path)?)?;
        let reloaded = auth.clone();
        watch.spawn(Source::Rules, move || {
            let file = RulesFile::read(&path)?;
            let settings = file.auth_settings()?;
            let builder = tracked(file.for_forward_auth()?);
            builder.apply_to(&reloaded.limits()).map_err(|error| file.locate(&error))?;
            reloaded.set_settings(settings);
            Ok(())
        })?;
        Ok(auth)
    }

    pub(super) fn envoy(&self, descriptors: Descriptors) -> Result<Arc<envoy::Service>> {
        let builder =
            self.store.give_to(self.tracked()(RateLimitLayer::builder()), Counts::Descriptors);
        let options = envoy::Options::from_environment()?;
        let service = Arc::new(envoy::Service::new(builder, options, self.refusals.clone())?);

        match descriptors {
            Descriptors::Sample => service
                .set_config(envoy::Config::parse([Ok(sample::envoy())], service.options())?)?,
            Descriptors::Xds(control_plane) => {
                _ = tokio::spawn(control_plane.follow(service.clone()))
            }
            Descriptors::Files(files) => {
                let listed = files.clone();
                let watch = Watch::new(move || listed.watched());
                let reloaded = service.clone();
                let load = move || {
                    Ok(reloaded.set_config(envoy::Config::read(&files, reloaded.options())?)?)
                };
                load()?;
                watch.spawn(Source::Envoy, load)?;
            }
        }
        Ok(service)
    }

    fn tracked(&self) -> fn(RateLimitBuilder) -> RateLimitBuilder {
        if self.tracks_clients { RateLimitBuilder::track_clients } else { std::convert::identity }
    }
}
