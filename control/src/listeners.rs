//! A node's listening sockets, which one process leaves to the next in an upgrade.

use std::io;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use socket2::Socket;

use crate::socket_file::{self, SocketFile};

/// What the name of a Unix socket begins with. Its path follows.
const UNIX: &str = "unix:";

/// Makes listening sockets, or takes those of the same name that the process has inherited.
#[derive(Default)]
pub struct Listeners {
    inherited: Mutex<Vec<(String, OwnedFd)>>,
    open: Mutex<Vec<Weak<Listening>>>,
}

/// One listening socket. Dropping it removes its file, unless it is shared.
pub struct Listening {
    name: String,
    socket: Socket,
    file: Option<SocketFile>,
    is_shared: AtomicBool,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Listening {
    /// The socket.
    pub fn socket(&self) -> &Socket {
        &self.socket
    }

    /// Whether it is another process's. This one must then neither shut it down nor empty its queue.
    pub fn is_shared(&self) -> bool {
        self.is_shared.load(Ordering::Acquire)
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        self.file.take().filter(|_| !self.is_shared()).into_iter().for_each(SocketFile::remove);
    }
}

impl Listeners {
    /// With the sockets that [`Listeners::descriptors`] gave in the process before.
    pub fn inheriting(descriptors: Vec<(String, OwnedFd)>) -> Self {
        Self { inherited: Mutex::new(descriptors), open: Mutex::default() }
    }

    /// Listens at `path`. A socket that a dead process left there is replaced; a live one, or any
    /// other file, is an error.
    pub fn unix(&self, path: &Path, mode: u32, group: Option<u32>) -> io::Result<Arc<Listening>> {
        let name = format!("{UNIX}{}", path.display());
        let inherited = self.take(&name).pop().zip(SocketFile::at(path));
        let is_shared = inherited.is_some();
        let listen = || match inherited {
            Some((socket, file)) => {
                socket_file::restrict(path, mode, group).map(|()| (file, socket))
            }
            None => SocketFile::bind(path, mode, group),
        };
        let (file, socket) = listen().map_err(|error| {
            io::Error::other(format!("cannot listen on {}: {error}", path.display()))
        })?;
        Ok(self.add(Listening { name, socket, file: Some(file), is_shared: is_shared.into() }))
    }

    /// Listens on the TCP sockets that `bind` makes for `address`.
    pub fn tcp(
        &self,
        address: &str,
        bind: impl FnOnce() -> io::Result<Vec<TcpListener>>,
    ) -> io::Result<Vec<Arc<Listening>>> {
        let mut sockets = self.take(address);
        let is_shared = !sockets.is_empty();
        if !is_shared {
            sockets.extend(bind()?.into_iter().map(Socket::from));
        }
        let listening = |socket| Listening {
            name: address.to_owned(),
            socket,
            file: None,
            is_shared: is_shared.into(),
        };
        Ok(sockets.into_iter().map(|socket| self.add(listening(socket))).collect())
    }

    fn take(&self, name: &str) -> Vec<Socket> {
        lock(&self.inherited)
            .extract_if(.., |other| other.0 == name)
            .map(|(_, socket)| socket.into())
            .collect()
    }

    fn add(&self, listening: Listening) -> Arc<Listening> {
        let listening = Arc::new(listening);
        let mut open = lock(&self.open);
        open.retain(|other| other.strong_count() > 0);
        open.push(Arc::downgrade(&listening));
        listening
    }

    fn open(&self) -> Vec<Arc<Listening>> {
        lock(&self.open).iter().filter_map(Weak::upgrade).collect()
    }

    /// A copy of each open socket, with its name.
    pub fn descriptors(&self) -> io::Result<Vec<(String, OwnedFd)>> {
        let copy = |open: &Arc<Listening>| Ok((open.name.clone(), open.socket.try_clone()?.into()));
        self.open().iter().map(copy).collect()
    }

    /// Leaves the sockets to the process that has got their descriptors.
    pub fn hand_over(&self) {
        self.open().iter().for_each(|open| open.is_shared.store(true, Ordering::Release));
    }

    /// Makes the inherited sockets its own, and closes those that it has no use for.
    pub fn take_over(&self) {
        self.open().iter().for_each(|open| open.is_shared.store(false, Ordering::Release));
        for (name, _) in lock(&self.inherited).drain(..) {
            let file = name.strip_prefix(UNIX).and_then(|path| SocketFile::at(Path::new(path)));
            file.into_iter().for_each(SocketFile::remove);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn only_a_stale_socket_is_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let deep = directory.path().join("d".repeat(150));
        fs::create_dir(&deep).unwrap();
        let path = deep.join("control.sock");
        let listeners = Listeners::default();
        let listen = || listeners.unix(&path, 0o600, None);
        let refusal = || listen().err().unwrap().to_string();

        let first = listen().unwrap();
        assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600);
        assert!(refusal().contains("already running"));
        listeners.hand_over();
        drop(first);
        assert!(path.exists());
        drop(listen().unwrap());
        assert!(!path.exists());

        fs::write(&path, "data").unwrap();
        assert!(refusal().contains("in the way"));
        assert_eq!(fs::read(&path).unwrap(), b"data");
    }
}
