//! A Unix socket's place in the file system.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use socket2::{Domain, SockAddr, Socket, Type};

/// A socket's address holds a path of at most this many bytes.
const MAX_ADDRESS: usize = 107;

/// The file of a listening socket.
pub(crate) struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl SocketFile {
    /// The one that is at `path` now.
    pub fn at(path: &Path) -> Option<Self> {
        Some(Self { path: path.to_owned(), inode: path.metadata().ok()?.ino() })
    }

    /// Listens at `path`, in place of any socket that a dead process left there.
    pub fn bind(path: &Path, mode: u32, group: Option<u32>) -> io::Result<(Self, Socket)> {
        // Two nodes that start together must not each take the other's socket for a stale one.
        let directory = File::open(path.with_file_name("."))?;
        directory.lock()?;
        if let Ok(existing) = path.symlink_metadata() {
            match connect(path) {
                _ if !existing.file_type().is_socket() => {
                    return Err(io::Error::other("a file of that name is in the way"));
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    fs::remove_file(path)?
                }
                _ => return Err(io::Error::other("another node is already running there")),
            }
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        with_address(path, |address| socket.bind(address))?;
        let file = Self::at(path).ok_or(io::ErrorKind::NotFound)?;
        // Nobody can connect before `listen`, so the mode is in force from the first moment.
        match restrict(path, mode, group).and_then(|()| socket.listen(1024)) {
            Ok(()) => Ok((file, socket)),
            Err(error) => {
                file.remove();
                Err(error)
            }
        }
    }

    /// Removes it, unless another has taken its place.
    pub fn remove(self) {
        if self.path.metadata().is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Says who may connect to the socket at `path`.
pub(crate) fn restrict(path: &Path, mode: u32, group: Option<u32>) -> io::Result<()> {
    fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
    std::os::unix::fs::chown(path, None, group)
}

/// Connects to the socket at `path`. A listener whose queue is full gives an error, not a wait.
pub fn connect(path: &Path) -> io::Result<UnixStream> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    with_address(path, |address| socket.connect(address))?;
    socket.set_nonblocking(false)?;
    Ok(socket.into())
}

/// A path too long for an address is reached through a descriptor of its directory.
fn with_address(path: &Path, call: impl FnOnce(&SockAddr) -> io::Result<()>) -> io::Result<()> {
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if path.as_os_str().len() > MAX_ADDRESS => {
            let directory = File::open(parent)?;
            call(&SockAddr::unix(
                Path::new(&format!("/proc/self/fd/{}", directory.as_raw_fd())).join(name),
            )?)
        }
        _ => call(&SockAddr::unix(path)?),
    }
}
