//! The choice of rate limit headers. `response/` writes them.

/// Which headers describe the limit, on admitted and refused requests alike.
///
/// They describe one rule: the refusing one with the longest wait, or else the one with least left.
/// `Retry-After` is sent with each of these choices.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Headers {
    /// The fields of draft 10 of the IETF's "RateLimit header fields for HTTP".
    ///
    /// `RateLimit: "api";r=4;t=9` gives the units left and the seconds until there are more.
    /// `RateLimit-Policy: "api";q=20;w=30` gives the quota and its window in seconds.
    #[default]
    Ietf,
    /// `X-RateLimit-Limit` (a token bucket's burst, or else the count), `X-RateLimit-Remaining`,
    /// and `X-RateLimit-Reset` (when there will be more, in seconds since the Unix epoch).
    Legacy,
    /// None. An admitted request then allocates nothing.
    None,
    /// The same fields as [`Ietf`](Self::Ietf), with the parameter names of draft 12:
    /// `RateLimit: "api";a=4;w=9`.
    Draft12,
}
