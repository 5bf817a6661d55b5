//! Runs the built program as a user would, on loopback.

mod admin;
mod check;
mod envoy;
mod forward_auth;
mod grpc;
mod operating;
mod proxies;
mod redis;
mod replay;
mod replay_input;
mod replay_live;
mod state;
mod support;
