//! Envoy's rate limit protocol, configured by the YAML of envoyproxy/ratelimit.
//!
//! ```text
//! files, xds → fields → load → tree
//!                               ↓
//! grpc, json → body → wire → matching → decide → charges → reply
//! ```
//!
//! There can be more nodes than a layer has room for rules. So each *domain* is one of the library's
//! rules, and each descriptor is a charge to it, with its entries as the key and its node's quota. A
//! count therefore outlives any change to the tree that keeps its domain.

mod body;
mod charges;
mod decide;
mod fields;
mod files;
mod grpc;
mod json;
mod labels;
mod load;
mod matching;
mod metrics;
mod notation;
mod options;
mod reply;
mod tree;
mod unit;
mod wire;
mod xds;

pub(crate) use decide::Service;
pub(crate) use files::Files;
pub(crate) use grpc::{METHOD as GRPC_METHOD, answer as answer_grpc};
pub(crate) use json::answer as answer_json;
pub(crate) use options::Options;
pub(crate) use tree::Config;
pub(crate) use xds::ControlPlane;
