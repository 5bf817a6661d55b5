//! How to reach the control plane, from upstream's variables.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http::{HeaderMap, HeaderName};
use prost_types::value::Kind;
use prost_types::{ListValue, Struct};
use serde_json::Value as Json;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use super::wire::XdsNode;
use crate::config_file::read_bytes;
use crate::environment::{uses_tls, variable};

const TLS_VARIABLES: [&str; 4] = [
    "CONFIG_GRPC_XDS_SERVER_TLS_CACERT",
    "CONFIG_GRPC_XDS_CLIENT_TLS_CERT",
    "CONFIG_GRPC_XDS_CLIENT_TLS_KEY",
    "CONFIG_GRPC_XDS_SERVER_TLS_SAN",
];
const MAX_MESSAGE_BYTES: usize = 64 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// TCP's own, since a gRPC server by default drops a client that pings more than once in five minutes.
const KEEPALIVE: Duration = Duration::from_secs(15);

/// An xDS server, and who we are to it.
pub(crate) struct ControlPlane {
    pub(super) address: String,
    pub(super) node: XdsNode,
    pub(super) headers: HeaderMap,
    pub(super) max_message_bytes: usize,
    uses_tls: bool,
}

impl ControlPlane {
    pub(crate) fn from_environment() -> Result<Self> {
        let url =
            variable("CONFIG_GRPC_XDS_SERVER_URL").unwrap_or_else(|| "localhost:18000".to_owned());
        let max_message_bytes =
            variable("XDS_CLIENT_MAX_MSG_SIZE_IN_BYTES").map(|text| text.parse());
        let max_message_bytes = max_message_bytes
            .transpose()
            .context("XDS_CLIENT_MAX_MSG_SIZE_IN_BYTES is no number")?;
        let control_plane = Self {
            address: url.rsplit("//").next().unwrap_or_default().trim_matches('/').to_owned(),
            node: XdsNode {
                id: variable("CONFIG_GRPC_XDS_NODE_ID").unwrap_or_else(|| "default".to_owned()),
                metadata: variable("CONFIG_GRPC_XDS_NODE_METADATA")
                    .map(|text| metadata(&text))
                    .transpose()?,
            },
            headers: headers()?,
            max_message_bytes: max_message_bytes
                .filter(|&bytes| bytes > 0)
                .unwrap_or(MAX_MESSAGE_BYTES),
            uses_tls: uses_tls("CONFIG_GRPC_XDS_SERVER_USE_TLS", &TLS_VARIABLES)?
                || url.starts_with("https:"),
        };
        control_plane.endpoint()?;
        Ok(control_plane)
    }

    /// The certificates are read for each connection, so that it has any that were renewed.
    pub(super) fn endpoint(&self) -> Result<Endpoint> {
        let scheme = if self.uses_tls { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{}", self.address))
            .context("CONFIG_GRPC_XDS_SERVER_URL cannot be read; write it as HOST:PORT")?
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_keepalive(Some(KEEPALIVE))
            .tcp_keepalive_interval(Some(KEEPALIVE))
            .tcp_keepalive_retries(Some(3));
        if !self.uses_tls {
            return Ok(endpoint);
        }

        let [authority, certificate, key, name] = TLS_VARIABLES.map(variable);
        let read = |path: String| read_bytes(&PathBuf::from(path));
        let mut tls = ClientTlsConfig::new().timeout(CONNECT_TIMEOUT);
        tls = match authority {
            Some(path) => tls.ca_certificate(Certificate::from_pem(read(path)?)),
            None => tls.with_native_roots(),
        };
        ensure!(
            certificate.is_some() == key.is_some(),
            "{} and {} go together; set both",
            TLS_VARIABLES[1],
            TLS_VARIABLES[2]
        );
        if let Some((certificate, key)) = certificate.zip(key) {
            tls = tls.identity(Identity::from_pem(read(certificate)?, read(key)?));
        }
        if let Some(name) = name {
            tls = tls.domain_name(name);
        }
        endpoint.tls_config(tls).context("the certificates for xDS cannot be used")
    }
}

/// Their values can be tokens, so an error quotes none.
fn headers() -> Result<HeaderMap> {
    let text = variable("CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS").unwrap_or_default();
    let header = |pair: &str| {
        let (name, value) = pair.split_once(':')?;
        Some((HeaderName::try_from(name.trim()).ok()?, value.trim().parse().ok()?))
    };
    let headers = text.split_terminator(',').map(header).collect::<Option<_>>();
    headers.context(
        "CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS cannot be read; write name:value,name:value",
    )
}

fn metadata(text: &str) -> Result<Struct> {
    let object = serde_json::from_str(text)
        .ok()
        .context("CONFIG_GRPC_XDS_NODE_METADATA is no JSON object")?;
    Ok(to_struct(object))
}

fn to_struct(object: serde_json::Map<String, Json>) -> Struct {
    Struct { fields: object.into_iter().map(|(key, value)| (key, to_value(value))).collect() }
}

fn to_value(json: Json) -> prost_types::Value {
    let kind = match json {
        Json::Null => Kind::NullValue(0),
        Json::Bool(value) => Kind::BoolValue(value),
        Json::Number(value) => Kind::NumberValue(value.as_f64().unwrap_or_default()),
        Json::String(value) => Kind::StringValue(value),
        Json::Array(items) => {
            Kind::ListValue(ListValue { values: items.into_iter().map(to_value).collect() })
        }
        Json::Object(object) => Kind::StructValue(to_struct(object)),
    };
    prost_types::Value { kind: Some(kind) }
}
