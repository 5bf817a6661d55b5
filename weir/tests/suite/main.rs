//! Runs the built program as a user would, on loopback.

mod admin;
mod check;
mod customers;
mod deploy;
mod envoy;
mod forward_auth;
mod grpc;
mod listeners;
mod operating;
mod proxies;
mod recipes;
mod redis;
mod replay;
mod replay_input;
mod replay_live;
mod settings;
mod state;
mod support;
mod xds;
