//! Adaptive rules, against simulated services on paused time.

mod mixed;
mod mixes;
mod one_pool;
mod priorities;
mod signals;
mod simulation;
mod workloads;
