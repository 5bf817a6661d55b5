//! A socket that listens, on TCP or on a path.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::{fmt, io};

use anyhow::{Context, Result, anyhow};
use socket2::{Domain, Type};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;

/// A connection that finds this queue full is not answered for a second, and a proxy takes that for an
/// outage. The system lowers it to its own cap.
const BACKLOG: i32 = 16_384;

/// A connection, of whatever kind.
pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// A bound socket.
pub(in crate::serve) enum Socket {
    Tcp(TcpListener, SocketAddr),
    #[cfg(unix)]
    Path(tokio::net::UnixListener, PathBuf),
}

impl Socket {
    /// `setting` is what an error tells the user to change.
    pub(super) fn bind(address: &str, setting: &str) -> Result<Self> {
        let bind = || {
            let mut result = Err(io::ErrorKind::AddrNotAvailable.into());
            for address in address.to_socket_addrs()? {
                result = result.or_else(|_| Self::bind_tcp(address));
            }
            result
        };
        bind().map_err(|error| {
            anyhow!("cannot listen on {address}: {error}; choose another with {setting} HOST:PORT")
        })
    }

    fn bind_tcp(address: SocketAddr) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(cfg!(unix))?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;

        let listener = TcpListener::from_std(socket.into())?;
        let address = listener.local_addr()?;
        Ok(Self::Tcp(listener, address))
    }

    #[cfg(unix)]
    pub(super) fn bind_path(path: PathBuf) -> Result<Self> {
        use std::os::unix::fs::FileTypeExt;
        let is_socket = path.metadata().is_ok_and(|it| it.file_type().is_socket());
        if is_socket && std::os::unix::net::UnixStream::connect(&path).is_err() {
            _ = std::fs::remove_file(&path);
        }
        let listener = tokio::net::UnixListener::bind(&path);
        Ok(Self::Path(
            listener.with_context(|| format!("cannot listen on {}", path.display()))?,
            path,
        ))
    }

    #[cfg(not(unix))]
    pub(super) fn bind_path(_: PathBuf) -> Result<Self> {
        None.context("this system has no Unix sockets; remove GRPC_UDS")
    }

    /// A path counts as loopback.
    pub(in crate::serve) fn address(&self) -> SocketAddr {
        match self {
            Self::Tcp(_, address) => *address,
            #[cfg(unix)]
            Self::Path(..) => (Ipv4Addr::LOCALHOST, 0).into(),
        }
    }

    pub(super) async fn accept(&self) -> io::Result<(Box<dyn Stream>, SocketAddr)> {
        match self {
            Self::Tcp(listener, _) => {
                let (stream, peer) = listener.accept().await?;
                _ = stream.set_nodelay(true);
                Ok((Box::new(stream), peer))
            }
            #[cfg(unix)]
            Self::Path(listener, _) => Ok((Box::new(listener.accept().await?.0), self.address())),
        }
    }
}

impl fmt::Display for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(_, address) => address.fmt(f),
            #[cfg(unix)]
            Self::Path(_, path) => path.display().fmt(f),
        }
    }
}
