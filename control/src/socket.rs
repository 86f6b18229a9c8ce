//! The control socket: one line of JSON to a running node, and one line back.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Command, Listeners, Listening, connect};

/// The longest line in either direction: room for the largest broadcast, in base64.
const MAX_LINE: u64 = 12 << 20;
/// Commands are served one at a time, so a silent client is given this long and no more.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(1);
const NODE_TIMEOUT: Duration = Duration::from_secs(60);

/// A node's end of the control socket.
pub struct Control {
    listening: Arc<Listening>,
    stopping: AtomicBool,
}

impl Control {
    /// Listens at `path`, for the owner, root and the members of `group` alone.
    pub fn bind(listeners: &Listeners, path: &Path, group: Option<u32>) -> io::Result<Self> {
        let listening = listeners.unix(path, if group.is_some() { 0o660 } else { 0o600 }, group)?;
        Ok(Self { listening, stopping: AtomicBool::new(false) })
    }

    /// Answers commands until [`Control::stop`], or until one has handed the socket over.
    pub fn serve<E: ToString>(&self, mut handle: impl FnMut(Command) -> Result<Value, E>) {
        while !self.stopping.load(Ordering::Acquire) && !self.listening.is_shared() {
            let Ok((socket, _)) = self.listening.socket().accept() else {
                // Out of descriptors, most likely; they may come back.
                std::thread::sleep(Duration::from_millis(20));
                continue;
            };
            let stream = UnixStream::from(socket);
            let command = read_line(&stream, CLIENT_TIMEOUT)
                .map_err(|error| format!("the node cannot read the command: {error}"));
            let answer =
                command.and_then(|command| handle(command).map_err(|error| error.to_string()));
            // A client that has left needs no answer.
            let _ = write_line(&stream, &answer);
        }
    }

    /// Makes [`Control::serve`] return.
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Release);
        // This works even if someone has deleted the file, which a connection would not.
        if !self.listening.is_shared() {
            let _ = self.listening.socket().shutdown(std::net::Shutdown::Both);
        }
    }
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused)
}

/// Whether a node may be listening at `path`.
pub fn is_running(path: &Path) -> bool {
    !connect(path).is_err_and(|error| is_absent(&error))
}

/// Why the node did not carry a command out, in its own words.
#[derive(Debug, serde::Deserialize, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(String);

/// Gives `command` to the node that listens at `path`. The inner error is the node's refusal.
pub fn ask<T: DeserializeOwned>(path: &Path, command: &Command) -> io::Result<Result<T, Refusal>> {
    let place = path.display();
    let stream = connect(path).map_err(|error| {
        io::Error::other(match error.kind() {
            _ if is_absent(&error) => {
                format!("no node is running at {place}; start one with `wsmp serve`")
            }
            io::ErrorKind::PermissionDenied => {
                format!("only the node's user, root and `control_group` may use {place}")
            }
            _ => format!("cannot connect to {place}: {error}"),
        })
    })?;
    let answer = write_line(&stream, command).and_then(|()| read_line(&stream, NODE_TIMEOUT));
    answer.map_err(|error| io::Error::other(format!("the node at {place} gave no answer: {error}")))
}

fn read_line<T: DeserializeOwned>(stream: &UnixStream, timeout: Duration) -> io::Result<T> {
    stream.set_read_timeout(Some(timeout))?;
    let mut line = Vec::new();
    BufReader::new(stream.take(MAX_LINE)).read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line)?)
}

fn write_line(mut stream: &UnixStream, value: &impl Serialize) -> io::Result<()> {
    stream.set_write_timeout(Some(CLIENT_TIMEOUT))?;
    stream.write_all(&[serde_json::to_vec(value)?, vec![b'\n']].concat())
}
