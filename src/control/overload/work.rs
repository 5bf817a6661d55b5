//! A request, as overload control sees it.

use crate::control::priority::Priority;

/// The route, client, cost and priority of one request.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Work {
    /// A hash of its route, or zero if the router names none.
    pub(crate) route: u32,
    /// A hash of its `fair_by` key, if the rule has one.
    pub(crate) client: Option<u32>,
    pub(crate) cost: u32,
    pub(crate) priority: Priority,
}

/// How a request that reached the service ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Success,
    /// The service worked, and found fault with the request.
    ClientError,
    ServerError,
    /// A timeout, a client that left, an error with no response, or a panic.
    Abandoned,
}
