//! Unix and TCP sockets as one type.

use std::io;
use std::path::PathBuf;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use socket2::{SockRef, Socket};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use wsmp_config::{ServerAddress, SocketAddress};
use wsmp_control::SocketFile;

use crate::dial::Dialer;

/// The most connections that the kernel keeps waiting, by default.
const MAX_BACKLOG: usize = 4096;

/// Every socket from here is non-blocking, and no longer known to tokio.
fn tcp(stream: TcpStream) -> io::Result<Socket> {
    stream.set_nodelay(true)?;
    Ok(stream.into_std()?.into())
}

/// The way to a service's application.
#[derive(Clone)]
pub(crate) enum Connector {
    Unix(PathBuf),
    Tcp(Dialer),
}

impl Connector {
    pub fn new(address: &SocketAddress) -> io::Result<Self> {
        match address {
            SocketAddress::Unix(path) => Ok(Self::Unix(path.clone())),
            SocketAddress::Tcp(address) => {
                Dialer::new(ServerAddress::parse(address).map_err(io::Error::other)?).map(Self::Tcp)
            }
        }
    }

    /// A socket, and a future that is ready once its host's name leads elsewhere.
    pub async fn connect(&self) -> io::Result<(Socket, BoxFuture<'_, ()>)> {
        match self {
            Self::Tcp(dialer) => {
                let (stream, peer) = dialer.connect().await?;
                Ok((tcp(stream)?, dialer.unlisted(peer).boxed()))
            }
            Self::Unix(path) => {
                let stream = wsmp_control::connect(path)?;
                stream.set_nonblocking(true)?;
                Ok((stream.into(), std::future::pending().boxed()))
            }
        }
    }
}

pub(crate) enum Listener {
    Unix { listener: UnixListener, _file: SocketFile },
    Tcp(TcpListener),
}

impl Listener {
    /// Whoever can connect calls with this node's key, so a Unix socket is for its user and group.
    pub fn bind(address: &SocketAddress) -> io::Result<Self> {
        match address {
            SocketAddress::Unix(path) => {
                let (file, listener) = SocketFile::bind(path, 0o660, None)?;
                listener.set_nonblocking(true)?;
                Ok(Self::Unix { listener: UnixListener::from_std(listener)?, _file: file })
            }
            SocketAddress::Tcp(address) => {
                let listener = std::net::TcpListener::bind(address).map_err(|error| {
                    io::Error::other(format!("cannot listen on {address}: {error}"))
                })?;
                SockRef::from(&listener).listen(MAX_BACKLOG as i32)?;
                listener.set_nonblocking(true)?;
                Ok(Self::Tcp(TcpListener::from_std(listener)?))
            }
        }
    }

    /// Stops listening, and returns the connections that were waiting: they may hold messages.
    pub fn close(self) -> Vec<Socket> {
        let socket = match &self {
            Self::Unix { listener, .. } => {
                // This refuses new connections. On TCP it would also reset those that wait.
                let _ = SockRef::from(listener).shutdown(std::net::Shutdown::Read);
                SockRef::from(listener)
            }
            Self::Tcp(listener) => SockRef::from(listener),
        };
        let accept = || -> io::Result<Socket> {
            let waiting = socket.accept()?.0;
            waiting.set_nonblocking(true)?;
            match self {
                Self::Unix { .. } => Ok(waiting),
                Self::Tcp(_) => waiting.set_tcp_nodelay(true).map(|()| waiting),
            }
        };
        std::iter::from_fn(|| accept().ok()).take(MAX_BACKLOG).collect()
    }

    pub async fn accept(&self) -> io::Result<Socket> {
        match self {
            Self::Unix { listener, .. } => Ok(listener.accept().await?.0.into_std()?.into()),
            Self::Tcp(listener) => tcp(listener.accept().await?.0),
        }
    }
}
