//! Each law of docs/architecture.md by example, on both stores. `redis/books.rs` has the examples that
//! need an outage or several nodes, and `tests/simulation/` mixes them all.

mod bans;
mod floods;
mod late_writes;
mod reads;
mod waits;
