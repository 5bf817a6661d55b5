//! The messages of the aggregated discovery service and of its rate limit resource, as far as they are used.

use prost::Message;
use prost_types::{Any, Struct};

pub(crate) const METHOD: &str =
    "/envoy.service.discovery.v3.AggregatedDiscoveryService/StreamAggregatedResources";
pub(crate) const RESOURCE_TYPE: &str =
    "type.googleapis.com/ratelimit.config.ratelimit.v3.RateLimitConfig";

/// A subscription, an ACK or a NACK.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct DiscoveryRequest {
    #[prost(string, tag = "1")]
    pub(crate) version_info: String,
    #[prost(message, optional, tag = "2")]
    pub(crate) node: Option<XdsNode>,
    #[prost(string, tag = "4")]
    pub(crate) type_url: String,
    #[prost(string, tag = "5")]
    pub(crate) response_nonce: String,
    #[prost(message, optional, tag = "6")]
    pub(crate) error_detail: Option<ErrorDetail>,
}

/// Who is asking.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct XdsNode {
    #[prost(string, tag = "1")]
    pub(crate) id: String,
    #[prost(message, optional, tag = "3")]
    pub(crate) metadata: Option<Struct>,
}

/// A `google.rpc.Status`.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct ErrorDetail {
    #[prost(int32, tag = "1")]
    pub(crate) code: i32,
    #[prost(string, tag = "2")]
    pub(crate) message: String,
}

/// All the resources of one type.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct DiscoveryResponse {
    #[prost(string, tag = "1")]
    pub(crate) version_info: String,
    #[prost(message, repeated, tag = "2")]
    pub(crate) resources: Vec<Any>,
    #[prost(string, tag = "4")]
    pub(crate) type_url: String,
    #[prost(string, tag = "5")]
    pub(crate) nonce: String,
}

/// A `RateLimitConfig`, which is what one YAML file holds.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct DomainResource {
    #[prost(string, tag = "1")]
    pub(crate) name: String,
    #[prost(string, tag = "2")]
    pub(crate) domain: String,
    #[prost(message, repeated, tag = "3")]
    pub(crate) descriptors: Vec<NodeResource>,
}

/// One of its descriptors.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct NodeResource {
    #[prost(string, tag = "1")]
    pub(crate) key: String,
    #[prost(string, tag = "2")]
    pub(crate) value: String,
    #[prost(message, optional, tag = "3")]
    pub(crate) rate_limit: Option<Policy>,
    #[prost(message, repeated, tag = "4")]
    pub(crate) descriptors: Vec<NodeResource>,
    #[prost(bool, tag = "5")]
    pub(crate) shadow_mode: bool,
    #[prost(bool, tag = "6")]
    pub(crate) detailed_metric: bool,
    #[prost(bool, tag = "7")]
    pub(crate) quota_mode: bool,
}

/// A descriptor's limit.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Policy {
    #[prost(int32, tag = "1")]
    pub(crate) unit: i32,
    #[prost(uint32, tag = "2")]
    pub(crate) requests_per_unit: u32,
    #[prost(bool, tag = "3")]
    pub(crate) unlimited: bool,
    #[prost(string, tag = "4")]
    pub(crate) name: String,
    #[prost(message, repeated, tag = "5")]
    pub(crate) replaces: Vec<Replaced>,
}

/// The name of a limit that another replaces.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Replaced {
    #[prost(string, tag = "1")]
    pub(crate) name: String,
}
