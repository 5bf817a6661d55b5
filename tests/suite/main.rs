//! The crate as its users see it. Tests inside `on_each_store!` run in memory and, with the `redis`
//! feature, on a real redis-server too.
#![cfg(feature = "axum")]

#[macro_use]
mod support;

#[cfg(feature = "admin")]
mod admin;
mod at_once;
mod bans;
mod buckets;
mod calendar;
mod clients;
mod config;
mod contention;
mod decisions;
mod grpc;
mod in_flight;
mod keys;
mod late_cost;
mod laws;
mod limiter;
mod memory;
#[cfg(feature = "metrics")]
mod metrics;
mod model;
#[cfg(target_os = "linux")]
mod nginx;
mod operating;
mod overload;
mod overrides;
mod priorities;
mod proxies;
mod queues;
mod quota_text;
#[cfg(feature = "redis")]
mod redis;
mod respelling;
mod responses;
mod routes;
mod saved;
mod selling;
mod sockets;
mod stacking;
mod waiting;
mod warm_up;
mod windows;
