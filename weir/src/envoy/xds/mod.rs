//! Limits from a control plane such as Envoy Gateway, over xDS in its state-of-the-world form.
//!
//! Each response replaces all the limits, and is ACKed. One that cannot be loaded is NACKed, and changes
//! nothing. While the control plane is away, the last good limits stay in force.

mod resources;
mod settings;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use http::uri::PathAndQuery;
use metrics::{Gauge, gauge};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Code;
use tonic::metadata::MetadataMap;
use tonic_prost::ProstCodec;

pub(crate) use self::settings::ControlPlane;
use self::wire::{DiscoveryRequest, DiscoveryResponse, ErrorDetail, METHOD, RESOURCE_TYPE};
use super::decide::Service;
use crate::notices;
use crate::reload::{LoadReport, Source};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const SUBJECT: &str = "control plane";

/// What lasts from one stream to the next.
struct Subscription {
    control_plane: ControlPlane,
    service: Arc<Service>,
    /// Of the limits in force.
    version: String,
    last_refused: Option<String>,
    report: LoadReport,
    is_connected: Gauge,
    /// Before the next attempt to connect.
    pause: Duration,
}

impl ControlPlane {
    /// Keeps the service's limits as the control plane has them, for good.
    pub(crate) async fn follow(self, service: Arc<Service>) {
        let mut subscription = Subscription {
            control_plane: self,
            service,
            version: String::new(),
            last_refused: None,
            report: LoadReport::new(Source::Xds),
            is_connected: gauge!("weir_xds_connected"),
            pause: FIRST_PAUSE,
        };
        loop {
            let Err(error) = subscription.stream().await;
            subscription.is_connected.set(0);
            let address = &subscription.control_plane.address;
            let message = format!(
                "the control plane at {address} is away, and the last limits stay in force: {error:#}"
            );
            if subscription.pause == FIRST_PAUSE {
                tracing::warn!("{message}");
            }
            notices::post(SUBJECT, message);

            tokio::time::sleep(subscription.pause).await;
            subscription.pause = LONGEST_PAUSE.min(2 * subscription.pause);
        }
    }
}

impl Subscription {
    async fn stream(&mut self) -> Result<std::convert::Infallible> {
        let channel = self.control_plane.endpoint()?.connect().await?;
        let mut client = tonic::client::Grpc::new(channel)
            .max_decoding_message_size(self.control_plane.max_message_bytes);
        client.ready().await?;
        // With nothing new to say, a server may not even send its headers.
        self.is_connected.set(1);
        notices::clear(SUBJECT);

        let (requests, sent) = mpsc::channel(1);
        requests.send(self.request(String::new(), None)).await?;
        let mut call = tonic::Request::new(ReceiverStream::new(sent));
        *call.metadata_mut() = MetadataMap::from_headers(self.control_plane.headers.clone());
        let codec = ProstCodec::<DiscoveryRequest, DiscoveryResponse>::default();
        let mut responses =
            client.streaming(call, PathAndQuery::from_static(METHOD), codec).await?.into_inner();

        while let Some(response) = responses.message().await? {
            self.pause = FIRST_PAUSE;
            if response.type_url == RESOURCE_TYPE || response.type_url.is_empty() {
                requests.send(self.apply(response).await?).await?;
            }
        }
        bail!("it has ended the stream")
    }

    /// Returns the ACK or the NACK.
    async fn apply(&mut self, response: DiscoveryResponse) -> Result<DiscoveryRequest> {
        let DiscoveryResponse { version_info, resources, nonce, .. } = response;
        let service = self.service.clone();
        let load = move || -> Result<()> {
            Ok(service.set_config(resources::load(&resources, service.options())?)?)
        };
        let result = tokio::task::spawn_blocking(load).await?;

        let is_repeated = self.last_refused.as_ref() == Some(&version_info);
        self.report.note(result.as_ref().err(), is_repeated);
        let Err(error) = result else {
            self.version = version_info;
            self.last_refused = None;
            return Ok(self.request(nonce, None));
        };

        // Some servers answer a NACK with the same resources at once.
        if is_repeated {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        self.last_refused = Some(version_info);
        let detail =
            ErrorDetail { code: Code::InvalidArgument as i32, message: format!("{error:#}") };
        Ok(self.request(nonce, Some(detail)))
    }

    fn request(
        &self,
        response_nonce: String,
        error_detail: Option<ErrorDetail>,
    ) -> DiscoveryRequest {
        DiscoveryRequest {
            version_info: self.version.clone(),
            node: Some(self.control_plane.node.clone()),
            type_url: RESOURCE_TYPE.to_owned(),
            response_nonce,
            error_detail,
        }
    }
}
