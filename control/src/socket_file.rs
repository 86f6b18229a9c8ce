//! A Unix socket's place in the file system.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use socket2::{Domain, SockAddr, Socket, Type};

/// A socket's address holds a path of at most this many bytes.
const MAX_ADDRESS: usize = 107;

/// The file of a listening socket. Dropping this removes it, unless another has taken its place.
pub struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl SocketFile {
    /// Listens at `path`. A socket that a dead process left there is replaced; a live one, or any
    /// other file, is an error.
    pub fn bind(path: &Path, mode: u32, group: Option<u32>) -> io::Result<(Self, UnixListener)> {
        let attempt = || {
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
            let file = Self { path: path.to_owned(), inode: path.metadata()?.ino() };
            // Nobody can connect before `listen`, so the mode is in force from the first moment.
            fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
            std::os::unix::fs::chown(path, None, group)?;
            socket.listen(1024)?;
            Ok((file, socket.into()))
        };
        attempt().map_err(|error: io::Error| {
            io::Error::other(format!("cannot listen on {}: {error}", path.display()))
        })
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.path.metadata().is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_stale_socket_is_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let deep = directory.path().join("d".repeat(150));
        fs::create_dir(&deep).unwrap();
        let path = deep.join("control.sock");
        let refusal = || SocketFile::bind(&path, 0o600, None).err().unwrap().to_string();

        let (file, listener) = SocketFile::bind(&path, 0o600, None).unwrap();
        assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600);
        assert!(refusal().contains("already running"));
        drop(listener);
        std::mem::forget(file);
        drop(SocketFile::bind(&path, 0o600, None).unwrap());
        assert!(!path.exists());

        fs::write(&path, "data").unwrap();
        assert!(refusal().contains("in the way"));
        assert_eq!(fs::read(&path).unwrap(), b"data");
    }
}
