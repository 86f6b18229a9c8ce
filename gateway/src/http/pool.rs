//! Connections to an HTTP upstream, kept for the next request.

use std::io;
use std::net::Shutdown;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::Full;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use socket2::{SockRef, Socket};

use crate::dial::Dialer;

const IDLE_TIMEOUT: Duration = Duration::from_secs(90);

pub(super) struct Connection {
    pub sender: SendRequest<Full<Bytes>>,
    pub hang_up: HangUp,
    /// That of the pool when it was made.
    generation: u64,
}

/// A second descriptor of a connection's socket.
pub(super) struct HangUp(Socket);

impl HangUp {
    /// Closes our half. A server that watches for that stops its work and closes the other half. Any
    /// other answers as usual. Either way we learn when it is done.
    pub fn now(&self) {
        let _ = self.0.shutdown(Shutdown::Write);
    }
}

pub(super) struct Pool {
    dialer: Dialer,
    state: Mutex<State>,
}

struct State {
    /// The one that was used last is at the end.
    idle: Vec<(Connection, Instant)>,
    /// How often the addresses have changed. Older connections are replaced, so that new addresses get their share.
    generation: u64,
    changes: Dialer,
}

impl Pool {
    pub fn new(dialer: Dialer) -> Self {
        Self {
            state: Mutex::new(State { idle: Vec::new(), generation: 0, changes: dialer.clone() }),
            dialer,
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let State { idle, generation, changes } = &mut *state;
        *generation += u64::from(changes.take_change());
        idle.retain(|(connection, since)| {
            connection.generation == *generation && since.elapsed() < IDLE_TIMEOUT
        });
        state
    }

    /// A connection that has been used before, and is ready for another request.
    pub async fn reuse(&self) -> Option<Connection> {
        loop {
            let (mut connection, _) = self.state().idle.pop()?;
            if connection.sender.ready().await.is_ok() {
                return Some(connection);
            }
        }
    }

    pub async fn connect(&self) -> io::Result<Connection> {
        let (stream, _) = self.dialer.connect().await?;
        let hang_up = HangUp(SockRef::from(&stream).try_clone()?);
        let (sender, driver) =
            http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        tokio::spawn(driver);
        Ok(Connection { sender, hang_up, generation: self.state().generation })
    }

    pub fn keep(&self, connection: Connection) {
        self.state().idle.push((connection, Instant::now()));
    }
}
