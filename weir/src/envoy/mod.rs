//! Envoy's rate limit protocol, configured by the YAML of envoyproxy/ratelimit.
//!
//! ```text
//! files → yaml → fields → load → tree
//!                                 ↓
//!         grpc, json → wire → matching → decide → reply
//! ```
//!
//! There can be more nodes than a layer has room for rules. So each *domain* is one of the library's
//! rules, and each descriptor is a charge to it, with its entries as the key and its node's quota. A
//! count therefore outlives any change to the tree that keeps its domain.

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
mod yaml;

pub(crate) use decide::Service;
pub(crate) use files::list as list_files;
pub(crate) use grpc::GrpcService;
pub(crate) use json::{MAX_JSON_BYTES, answer as answer_json};
pub(crate) use options::Options;
pub(crate) use tree::Config;
