//! Adaptive rules, against simulated services on paused time.

mod mixed;
mod one_pool;
mod signals;
mod simulation;
mod workloads;
