//! Connecting to an application: at its Unix socket, or at whichever of its host's addresses answers.

use std::io;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use nix::errno::Errno;
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::net::TcpStream;
use tokio::sync::watch;
use wsmp_config::{ServerAddress, SocketAddress, values};
use wsmp_node::resolver::{Following, Resolver};

/// How long an application may take to accept a connection.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// An address that has not answered by then is raced against the next, as in RFC 8305.
const HEAD_START: Duration = Duration::from_millis(250);
/// A quiet connection to a host that has vanished ends within 30 s.
pub(crate) const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(15))
    .with_interval(Duration::from_secs(5))
    .with_retries(3);

/// Clones share one look-up, and begin with the addresses in turn.
#[derive(Clone)]
pub(crate) struct Dialer {
    /// `None` until the first look-up has ended.
    addresses: watch::Receiver<Option<Vec<SocketAddr>>>,
    shared: Arc<(AtomicUsize, Following)>,
}

impl Dialer {
    pub fn new(address: ServerAddress) -> io::Result<Self> {
        let (sender, addresses) = watch::channel(None);
        let following = Resolver::new(vec![address], values::wildcard(true))
            .follow(move |addresses| drop(sender.send_replace(Some(addresses))))?;
        Ok(Self { addresses, shared: Arc::new((AtomicUsize::new(0), following)) })
    }

    /// A connection that does not block, and the address that it is to.
    pub async fn connect(&self) -> io::Result<(Socket, SocketAddr)> {
        let addresses =
            self.addresses.clone().wait_for(Option::is_some).await.map(|known| known.clone());
        let mut addresses = addresses.ok().flatten().unwrap_or_default();
        let first = self.shared.0.fetch_add(1, Ordering::Relaxed) % addresses.len().max(1);
        addresses.rotate_left(first);
        let mut untried = addresses.into_iter();
        let mut attempts = FuturesUnordered::new();
        let mut failure = io::Error::other("its name does not resolve");
        loop {
            attempts.extend(untried.next().map(attempt));
            match tokio::time::timeout(HEAD_START, attempts.next()).await {
                Ok(Some(Ok(connected))) => return Ok(connected),
                Ok(Some(Err(error))) => failure = error,
                Ok(None) => return Err(failure),
                Err(_) => {}
            }
        }
    }

    /// Whether its addresses have changed since this clone was last asked.
    pub fn take_change(&mut self) -> bool {
        self.addresses.borrow_and_update().has_changed()
    }

    /// Waits until its name no longer stands for `address`.
    pub async fn unlisted(&self, address: SocketAddr) {
        let is_gone =
            |known: &Option<Vec<_>>| !known.iter().flatten().any(|&listed| listed == address);
        if self.addresses.clone().wait_for(is_gone).await.is_err() {
            std::future::pending().await
        }
    }
}

async fn attempt(address: SocketAddr) -> io::Result<(Socket, SocketAddr)> {
    let mut socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_keepalive(&KEEPALIVE)?;
    socket.set_tcp_nodelay(true)?;
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(Errno::EINPROGRESS as i32) => return Err(error),
        _ => {}
    }
    // Within one host it is made by now, and a worker need not wait for the gateway's thread.
    if socket.peer_addr().is_err() {
        let stream = TcpStream::from_std(socket.into())?;
        stream.writable().await?;
        socket = stream.into_std()?.into();
        // The server may have spoken and left by now, which `SO_ERROR` would report as a failure.
        // Peeking gives an error only if there is nothing to read, and leaves it pending otherwise.
        match socket.peek(&mut [MaybeUninit::uninit()]) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            _ => {}
        }
    }
    Ok((socket, address))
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

    /// A socket that does not block, and a future that is ready once its host's name leads elsewhere.
    pub async fn connect(&self) -> io::Result<(Socket, BoxFuture<'_, ()>)> {
        match self {
            Self::Tcp(dialer) => {
                let (stream, peer) = dialer.connect().await?;
                Ok((stream, dialer.unlisted(peer).boxed()))
            }
            Self::Unix(path) => {
                let stream = wsmp_control::connect(path)?;
                stream.set_nonblocking(true)?;
                Ok((stream.into(), std::future::pending().boxed()))
            }
        }
    }
}
