//! The tower edge. It turns the engine's `Action` into a call or a response, and decides nothing.
//!
//! | file | its part |
//! |---|---|
//! | `builder.rs` | gathers the settings, and checks them once |
//! | `wrap.rs` | the `Layer`, whose clones and services all share one set of rules |
//! | `service.rs` | has the matcher fill a batch and the engine decide it, inside `call` |
//! | `future.rs` | waits if need be, calls the inner service, and finishes its response |
//! | `body.rs` | keeps a request's slots until its response's body ends |
//!
//! A request that memory admits at once is passed to the inner service within `call`, and its future
//! is not boxed. A refused one never reaches the inner service.

mod actual_cost;
mod body;
mod builder;
mod future;
mod service;
mod slot_guard;
mod waiting;
mod wrap;

pub use actual_cost::ActualCost;
pub use builder::RateLimitBuilder;
pub use future::ResponseFuture;
pub use service::RateLimit;
pub use slot_guard::SlotGuard;
pub use wrap::RateLimitLayer;
