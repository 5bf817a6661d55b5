//! The name that a server's certificate is checked against, where that is not its host.

use std::net::SocketAddr;

use redis::io::AsyncDNSResolver;
use redis::{AsyncConnectionConfig, ConnectionAddr, ConnectionInfo, RedisFuture};

/// Has the server's certificate checked against `name`. The redis crate checks it against the host,
/// so the name becomes the host, and is resolved as the real one.
pub(super) fn verify_as(
    name: Option<&str>,
    info: ConnectionInfo,
    config: AsyncConnectionConfig,
) -> (ConnectionInfo, AsyncConnectionConfig) {
    let mut place = info.addr().clone();
    let (Some(name), ConnectionAddr::TcpTls { host, .. }) = (name, &mut place) else {
        return (info, config);
    };
    let real_host = RealHost(std::mem::replace(host, name.to_owned()));
    (info.set_addr(place), config.set_dns_resolver(real_host))
}

/// A resolver that looks up this host, whatever name it is given.
struct RealHost(String);

impl AsyncDNSResolver for RealHost {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async move {
            let found: Vec<_> = tokio::net::lookup_host((&self.0[..], port)).await?.collect();
            Ok(Box::new(found.into_iter()) as Box<dyn Iterator<Item = SocketAddr> + Send>)
        })
    }
}
