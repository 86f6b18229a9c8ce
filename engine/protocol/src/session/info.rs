//! What an operator is told about a session.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::certificate::SpiffeId;
use crate::{Cipher, Key, SessionId};

/// One session, for an operator.
#[derive(Clone, Debug)]
pub struct SessionInfo {
    /// Our id for it.
    pub id: SessionId,
    /// The other end.
    pub peer: SocketAddr,
    /// The key that it was made with.
    pub key: Arc<Key>,
    /// The id that the other end's certificate has proved.
    pub identity: Option<SpiffeId>,
    /// What seals its envelopes.
    pub cipher: Cipher,
    /// Whether this end is the client.
    pub outgoing: bool,
    /// The time since its handshake.
    pub age: Duration,
    /// The smoothed round trip.
    pub round_trip: Duration,
    /// The largest frame that it sends, header included.
    pub frame_size: usize,
    /// Its congestion window in bytes. It has none while its path shows no congestion.
    pub window: Option<usize>,
    /// How often that has been reduced.
    pub reductions: Reductions,
    /// Requests served, or calls answered.
    pub requests: u64,
    /// Plaintext bytes received.
    pub bytes_received: u64,
    /// Frame bytes sent.
    pub bytes_sent: u64,
    /// The part of those that was sent again.
    pub bytes_resent: u64,
}

/// How often a session has reduced its congestion window, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reductions {
    /// For lost frames.
    pub loss: u64,
    /// For ECN marks.
    pub ecn: u64,
    /// How often a reduction was taken back, because its loss had nothing to do with load.
    pub undone: u64,
}
