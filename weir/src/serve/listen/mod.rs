//! The sockets, and the bounds on what a caller can hold open.
//!
//! | file | holds |
//! |---|---|
//! | `address.rs` | where each listener is, from the flags or upstream's variables |
//! | `socket.rs` | binding and accepting |
//! | `connections.rs` | the cap on connections, and which give way at it |
//! | `server.rs` | one connection's life, in HTTP/1 or in gRPC |
//! | `tls.rs` | gRPC's certificates |

mod address;
mod connections;
mod server;
mod socket;
mod tls;

pub(super) use self::address::{Arguments, bind_admin, bind_debug, bind_prometheus};
pub(super) use self::connections::Connections;
pub(super) use self::server::{GrpcRoutes, Server};
pub(super) use self::socket::Socket;
pub(super) use self::tls::Tls;
