//! Connections to an upstream, and getting a request onto one that still works.
//!
//! A server may close a kept connection at any moment. A request that meets this is sent again if it
//! provably was not processed, or if its method is idempotent.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use wsmp_http::Body;

use super::connection::{Connection, Http1, Http2, IDLE_TIMEOUT, Version, cause, head_len};
use super::io::{Filter, Filtered};
use super::upstream_socket::UpstreamSocket;
use crate::dial::{CONNECT_TIMEOUT, Dialer};
use crate::executor::Stream;

const LOG_GAP: Duration = Duration::from_secs(10);
/// The most HTTP/1.1 connections that are kept unused.
const MAX_IDLE: usize = 4096;
/// A server that closes each connection after one response, and does not say so, is given this long to do it.
const CLOSING: Duration = Duration::from_millis(250);
/// How often a request is sent in all.
const MAX_TRIES: usize = 3;

/// A connection that one request has from the pool.
pub(super) struct Pooled {
    connection: Connection,
    /// The generation of the pool when it was taken.
    generation: u64,
    is_reused: bool,
    /// It has had one response only, and that just now.
    is_suspect: bool,
}

impl Pooled {
    /// Takes the socket from hyper after a 101 `response`, with what hyper has read beyond that.
    pub async fn switch(self, response: Response<Incoming>) -> Option<(Stream, Bytes)> {
        let upgraded = hyper::upgrade::on(response).await.ok()?;
        let parts = upgraded.downcast::<TokioIo<Filtered<Arc<UpstreamSocket>>>>().ok()?;
        Some((parts.io.inner().0.stream().clone(), parts.read_buf))
    }

    /// The request's body has come to its end, so the connection may close in good order.
    pub fn end_upload(&mut self) {
        if let Connection::Http1(connection) = &mut self.connection {
            connection.is_uploading = false;
        }
    }
}

#[derive(Debug)]
pub(super) enum Failure {
    /// The upstream has not processed the request.
    Unsent(io::Error),
    Broken(hyper::Error),
}

/// Lets another task close our half of the connection that a request is on. A server that watches for
/// that stops its work and closes the other half. Any other answers as usual.
#[derive(Default)]
pub(super) struct HangUp(Mutex<(Option<Arc<UpstreamSocket>>, bool)>);

impl HangUp {
    /// Returns whether the request has been sent.
    pub fn now(&self) -> bool {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        state.1 = true;
        state.0.as_ref().map(|socket| socket.close_our_half()).is_some()
    }

    pub fn is_done(&self) -> bool {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).1
    }

    fn follow(&self, connection: Option<&Connection>) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).0 = match connection {
            Some(Connection::Http1(connection)) => Some(connection.socket.clone()),
            _ => None,
        };
    }
}

pub(super) struct Pool {
    dialer: Dialer,
    /// The service's name and its server's address, for the log.
    names: (String, String),
    version: Version,
    state: Mutex<State>,
    /// Held while an HTTP/2 connection is made, so that those who need it wait for that one.
    connecting: tokio::sync::Mutex<()>,
}

struct State {
    /// The unused ones, each with the time since when, and with the last to be used at the end.
    idle: VecDeque<(Http1, Instant)>,
    /// The last connection that was taken again had been closed at once. A request that races with such
    /// a close may have been read, and would fail.
    closes_unannounced: bool,
    /// Each with the time at which it is given up.
    shared: Vec<(Http2, Instant)>,
    /// How often the addresses have changed. Older connections are replaced, so that new addresses get their share.
    generation: u64,
    changes: Dialer,
    /// When a failure to connect may next be logged.
    next_log: Instant,
}

impl Pool {
    pub fn new(dialer: Dialer, names: (String, String), version: Version) -> Self {
        let state = Mutex::new(State {
            idle: VecDeque::new(),
            closes_unannounced: false,
            shared: Vec::new(),
            generation: 0,
            changes: dialer.clone(),
            next_log: Instant::now(),
        });
        Self { dialer, names, version, state, connecting: Default::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        if state.changes.take_change() {
            state.generation += 1;
            state.idle.clear();
            state.shared.clear();
        }
        state
    }

    /// Lets go of the connections that have closed, or have been unused for too long.
    pub fn prune(&self) {
        let now = Instant::now();
        let mut state = self.state();
        state.idle.retain(|(connection, since)| {
            now - *since < connection.idle_timeout && !connection.is_closed()
        });
        state.shared.retain(|(connection, until)| now < *until && !connection.is_closed());
    }

    /// A connection that is ready for a request whose head has this [length](head_len).
    pub async fn take(&self, head_len: usize) -> io::Result<Pooled> {
        let kept = match self.version {
            Version::Http1 => self.take_idle().await,
            Version::Http2 => self.share(),
        };
        let pooled = match kept {
            Some(pooled) => pooled,
            None => Box::pin(self.add_connection()).await?,
        };
        match &pooled.connection {
            // What the server does about that must not touch other callers.
            Connection::Http2(shared) if shared.is_too_long(head_len) => {
                Box::pin(self.in_time(self.connect())).await
            }
            _ => Ok(pooled),
        }
    }

    async fn take_idle(&self) -> Option<Pooled> {
        loop {
            let now = Instant::now();
            let ((mut connection, since), generation) = {
                let mut state = self.state();
                let idle = match state.closes_unannounced {
                    true => state.idle.pop_front_if(|(_, since)| now - *since >= CLOSING),
                    false => state.idle.pop_back(),
                };
                (idle?, state.generation)
            };
            if now - since >= connection.idle_timeout {
                continue;
            }
            let is_suspect = connection.has_had_one_request() && now - since < CLOSING;
            if connection.is_usable().await {
                let connection = Connection::Http1(connection);
                return Some(Pooled { connection, generation, is_reused: true, is_suspect });
            }
            self.state().closes_unannounced |= is_suspect;
        }
    }

    fn share(&self) -> Option<Pooled> {
        let mut state = self.state();
        let generation = state.generation;
        let (shared, until) =
            state.shared.iter_mut().find(|(shared, _)| shared.has_room() && !shared.is_closed())?;
        *until = Instant::now() + IDLE_TIMEOUT;
        let connection = Connection::Http2(shared.clone());
        Some(Pooled { connection, generation, is_reused: true, is_suspect: false })
    }

    async fn add_connection(&self) -> io::Result<Pooled> {
        let add_shared = async {
            let _alone = self.connecting.lock().await;
            if let Some(pooled) = self.share() {
                return Ok(pooled);
            }
            let pooled = self.connect().await?;
            if let Connection::Http2(shared) = &pooled.connection {
                self.state().shared.push((shared.clone(), Instant::now() + IDLE_TIMEOUT));
            }
            Ok(pooled)
        };
        match self.version {
            Version::Http1 => self.in_time(self.connect()).await,
            Version::Http2 => self.in_time(add_shared).await,
        }
    }

    /// Limits how long `connecting` takes, and logs its failure unless one was logged lately.
    async fn in_time(
        &self,
        connecting: impl Future<Output = io::Result<Pooled>>,
    ) -> io::Result<Pooled> {
        let connected = tokio::time::timeout(CONNECT_TIMEOUT, connecting).await;
        connected.unwrap_or_else(|late| Err(late.into())).inspect_err(|error| {
            if self.may_log() {
                let (service, address) = &self.names;
                tracing::warn!(service, address, %error, "cannot connect to the application");
            }
        })
    }

    /// Logs that the server has taken a request, and has not answered it in time.
    pub fn log_silence(&self, cause: &str) {
        if self.may_log() {
            let (service, address) = &self.names;
            tracing::warn!(service, address, cause, "the application does not answer");
        }
    }

    fn may_log(&self) -> bool {
        let now = Instant::now();
        let mut state = self.state();
        let is_due = now >= state.next_log;
        if is_due {
            state.next_log = now + LOG_GAP;
        }
        is_due
    }

    async fn connect(&self) -> io::Result<Pooled> {
        let (stream, _) = self.dialer.connect().await?;
        let connection = Connection::open(stream, self.version).await?;
        let generation = self.state().generation;
        Ok(Pooled { connection, generation, is_reused: false, is_suspect: false })
    }

    /// Takes back a connection whose request and response have both come to their end.
    pub fn keep(&self, mut pooled: Pooled) {
        pooled.end_upload();
        if let Connection::Http1(connection) = pooled.connection {
            let mut state = self.state();
            state.closes_unannounced &= !pooled.is_reused;
            if state.idle.len() < MAX_IDLE && pooled.generation == state.generation {
                state.idle.push_back((connection, Instant::now()));
            }
        }
    }

    /// Sends `request` on the connection of `pooled`, or on another if need be, and waits for the
    /// response's head.
    pub async fn send(
        &self,
        mut pooled: Pooled,
        mut request: Request<Body>,
        hang_up: &HangUp,
    ) -> Result<(Response<Incoming>, Pooled), Failure> {
        let is_idempotent = request.method().is_idempotent();
        let mut may_have_run = None;
        let mut tries = 0;
        loop {
            tries += 1;
            let (head, body) = request.into_parts();
            let spare = body.try_clone().map(|body| Request::from_parts(head.clone(), body));
            hang_up.follow(Some(&pooled.connection));
            let sending = pooled.connection.send(Request::from_parts(head, body), spare.is_none());
            let mut error = match sending.await {
                Ok(response) => return Ok((response, pooled)),
                Err(error) => error,
            };
            let returned = error.take_message();
            let error = error.into_error();
            self.discard(&pooled.connection, &error, returned.is_some());
            let is_harmless = is_idempotent && pooled.is_reused && is_lost_connection(&error);
            let is_unread = returned.is_some()
                || (!hang_up.is_done() && pooled.connection.has_refused(&error).await);
            self.state().closes_unannounced |= pooled.is_suspect;
            let refusal = io::Error::other(wsmp_http::cause_of(&error));
            if !is_unread {
                may_have_run = Some(error);
            } else if may_have_run.is_none() {
                hang_up.follow(None);
            }
            let may_repeat = (is_unread || is_harmless) && tries < MAX_TRIES && !hang_up.is_done();
            let Some(again) = returned.or(spare).filter(|_| may_repeat) else {
                return Err(may_have_run.map_or(Failure::Unsent(refusal), Failure::Broken));
            };
            request = again;
            // The other kept connections may have met the same end, so the last try takes a new one.
            let next = if tries + 1 < MAX_TRIES {
                self.take(head_len(&request)).await
            } else {
                Box::pin(self.in_time(self.connect())).await
            };
            pooled = match next {
                Ok(next) => next,
                Err(cause) => {
                    return Err(may_have_run.map_or(Failure::Unsent(cause), Failure::Broken));
                }
            };
        }
    }

    /// Stops sharing an HTTP/2 connection that its server is leaving.
    fn discard(&self, connection: &Connection, error: &hyper::Error, is_returned: bool) {
        if let Connection::Http2(own) = connection
            && (is_returned || cause::<h2::Error>(error).is_some_and(h2::Error::is_go_away))
        {
            self.state().shared.retain(|(shared, _)| !shared.is(own));
        }
    }
}

/// A server that has answered wrongly, or has reset this one stream, would only do so again.
fn is_lost_connection(error: &hyper::Error) -> bool {
    !error.is_parse() && !cause::<h2::Error>(error).is_some_and(h2::Error::is_reset)
}

#[cfg(test)]
mod tests;
