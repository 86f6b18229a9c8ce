//! The control socket: one line of JSON to a running node, and one line back.

#![forbid(unsafe_code)]

mod socket_file;
mod status;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use socket_file::{SocketFile, connect};
pub use status::Status;

/// The longest line in either direction.
const MAX_LINE: u64 = 1 << 20;
/// Commands are served one at a time, so a silent client is given this long and no more.
const CLIENT_PATIENCE: Duration = Duration::from_secs(1);
const NODE_PATIENCE: Duration = Duration::from_secs(10);

/// What a node can be asked.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Command {
    /// Answered with a [`Status`].
    Status,
}

/// A node's end of the control socket.
pub struct Control {
    _file: SocketFile,
    listener: UnixListener,
    stopping: AtomicBool,
}

impl Control {
    /// Listens at `path`, for the owner and root alone.
    pub fn bind(path: &Path) -> io::Result<Self> {
        let (file, listener) = SocketFile::bind(path, 0o600)?;
        Ok(Self { _file: file, listener, stopping: AtomicBool::new(false) })
    }

    /// Answers commands until [`Control::stop`].
    pub fn serve(&self, status: impl Fn() -> Status) {
        while !self.stopping.load(Ordering::Acquire) {
            let Ok((stream, _)) = self.listener.accept() else {
                // Out of descriptors, most likely; they may come back.
                std::thread::sleep(Duration::from_millis(20));
                continue;
            };
            let answer = match read_line(&stream, CLIENT_PATIENCE) {
                Ok(Command::Status) => Ok(status()),
                Err(error) => Err(format!("the node cannot read the command: {error}")),
            };
            // A client that has left needs no answer.
            let _ = write_line(&stream, &answer);
        }
    }

    /// Makes [`Control::serve`] return.
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Release);
        // This works even if someone has deleted the file, which a connection would not.
        let _ = socket2::SockRef::from(&self.listener).shutdown(std::net::Shutdown::Both);
    }
}

/// Asks the node that listens at `path` for its status.
pub fn status(path: &Path) -> io::Result<Status> {
    let place = path.display();
    let stream = socket_file::connect(path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            io::Error::other(format!("no node is running at {place}; start one with `wsmp serve`"))
        }
        io::ErrorKind::PermissionDenied => {
            io::Error::other(format!("only the node's user and root may use {place}"))
        }
        _ => io::Error::other(format!("cannot connect to {place}: {error}")),
    })?;
    let answer =
        write_line(&stream, &Command::Status).and_then(|()| read_line(&stream, NODE_PATIENCE));
    let answer: Result<Status, String> = answer.map_err(|error| {
        io::Error::other(format!("the node at {place} gave no answer: {error}"))
    })?;
    answer.map_err(io::Error::other)
}

fn read_line<T: DeserializeOwned>(stream: &UnixStream, patience: Duration) -> io::Result<T> {
    stream.set_read_timeout(Some(patience))?;
    let mut line = Vec::new();
    BufReader::new(stream.take(MAX_LINE)).read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line)?)
}

fn write_line(mut stream: &UnixStream, value: &impl Serialize) -> io::Result<()> {
    stream.set_write_timeout(Some(CLIENT_PATIENCE))?;
    stream.write_all(&[serde_json::to_vec(value)?, vec![b'\n']].concat())
}
