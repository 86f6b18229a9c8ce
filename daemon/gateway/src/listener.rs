//! Accepting applications at an `[[outbound]]`, on a Unix or a TCP socket.

use std::io;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::os::fd::{AsRawFd, RawFd};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use socket2::{SockRef, Socket};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use wsmp_config::SocketAddress;
use wsmp_control::{Listeners, Listening};

use crate::destination::Routes;
use crate::dial::KEEPALIVE;

/// The most connections that the kernel keeps waiting, by default.
const MAX_BACKLOG: usize = 4096;

pub(crate) struct Accepted {
    pub socket: Socket,
    pub routes: Routes,
    /// It is held until the connection has ended.
    pub place: Option<OwnedSemaphorePermit>,
}

/// A Unix socket, or a TCP socket for each address that a name stands for.
pub(crate) struct Listener(Vec<AsyncFd<Shared>>);

struct Shared(Arc<Listening>);

impl AsRawFd for Shared {
    fn as_raw_fd(&self) -> RawFd {
        self.0.socket().as_raw_fd()
    }
}

impl Shared {
    fn accept(&self) -> io::Result<Socket> {
        let (socket, peer) = self.0.socket().accept()?;
        socket.set_nonblocking(true)?;
        if !peer.is_unix() {
            socket.set_tcp_nodelay(true)?;
        }
        Ok(socket)
    }
}

impl Listener {
    /// Whoever can connect calls with this node's key, so a Unix socket is for its user and group.
    pub fn bind(listeners: &Listeners, address: &SocketAddress) -> io::Result<Self> {
        let sockets = match address {
            SocketAddress::Unix(path) => vec![listeners.unix(path, 0o660, None)?],
            SocketAddress::Tcp(address) => {
                listeners.tcp(address.trim(), || bind_all(address)).map_err(|error| {
                    io::Error::other(format!("cannot listen on {address}: {error}"))
                })?
            }
        };
        let register = |listening: Arc<Listening>| {
            listening.socket().set_nonblocking(true)?;
            #[expect(unsafe_code, reason = "tokio has no safe way to register a descriptor")]
            // SAFETY: `Shared` keeps its socket open, and nothing replaces that socket's descriptor.
            Ok(unsafe { AsyncFd::register_with_interest(Shared(listening), Interest::READABLE) }?)
        };
        sockets.into_iter().map(register).collect::<io::Result<_>>().map(Self)
    }

    /// Gives `serve` each connection, until `routes` close or are handed over. It does not block, and tokio does not
    /// know it. While `limit` are open, further ones wait to be accepted.
    pub async fn run(self, mut routes: Routes, limit: usize, serve: impl Fn(Accepted)) {
        let places = Arc::new(Semaphore::new(limit));
        let mut handed_over = pin!(routes.handed_over());
        loop {
            let next = async { (places.clone().acquire_owned().await.ok(), self.accept().await) };
            tokio::select! {
                biased;
                () = &mut handed_over => return,
                has_changed = routes.changed() => if !has_changed {
                    break;
                },
                (place, socket) = next => match socket {
                    Ok(socket) => serve(Accepted { socket, routes: routes.clone(), place }),
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept an application");
                        tokio::time::sleep(Duration::from_secs(1)).await;
                    }
                },
            }
        }
        for socket in self.close() {
            serve(Accepted { socket, routes: routes.clone(), place: None });
        }
    }

    /// Stops listening, and returns the connections that were waiting: they may hold messages.
    fn close(self) -> Vec<Socket> {
        let mut waiting = Vec::new();
        for shared in self.0.iter().map(AsyncFd::get_ref).filter(|shared| !shared.0.is_shared()) {
            // This refuses new connections. On TCP it would also reset those that wait.
            if shared.0.socket().local_addr().is_ok_and(|address| address.is_unix()) {
                let _ = shared.0.socket().shutdown(std::net::Shutdown::Read);
            }
            waiting.extend(std::iter::from_fn(|| shared.accept().ok()).take(MAX_BACKLOG));
        }
        waiting
    }

    async fn accept(&self) -> io::Result<Socket> {
        std::future::poll_fn(|context| {
            for socket in &self.0 {
                while let Poll::Ready(mut ready) = socket.poll_read_ready(context)? {
                    if let Ok(accepted) = ready.try_io(|socket| socket.get_ref().accept()) {
                        return Poll::Ready(accepted);
                    }
                }
            }
            Poll::Pending
        })
        .await
    }
}

/// Listens at every address of this host that `address` stands for. `localhost` often has two.
fn bind_all(address: &str) -> io::Result<Vec<TcpListener>> {
    let mut records: Vec<SocketAddr> = address.trim().to_socket_addrs()?.collect();
    records.sort();
    records.dedup();
    let mut listeners = Vec::new();
    let mut failure = io::Error::other("its name has no address");
    for record in records {
        match TcpListener::bind(record) {
            Ok(listener) => {
                // The connections inherit this.
                SockRef::from(&listener).set_tcp_keepalive(&KEEPALIVE)?;
                SockRef::from(&listener).listen(MAX_BACKLOG as i32)?;
                listeners.push(listener);
            }
            Err(error) if is_foreign(&error) => failure = error,
            Err(error) => return Err(error),
        }
    }
    if listeners.is_empty() { Err(failure) } else { Ok(listeners) }
}

/// Whether a bind has failed because this host lacks the address, or its family.
fn is_foreign(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::AddrNotAvailable
        || error.raw_os_error() == Some(nix::errno::Errno::EAFNOSUPPORT as i32)
}
