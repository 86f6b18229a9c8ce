//! What `wsmp status` reports.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// A running node's state. Scripts rely on these names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// The node's version.
    pub version: String,
    /// The address that it is bound to.
    pub listen: SocketAddr,
    /// `"xdp"` or `"socket"`.
    pub io: String,
    /// `"zero-copy"`, `"native copy"` or `"generic"`; null on sockets.
    pub xdp_mode: Option<String>,
    /// The time since it started.
    pub uptime_seconds: u64,
    /// Established sessions, incoming and outgoing.
    pub sessions: usize,
    /// Requests and one-way messages executed so far.
    pub requests: u64,
    /// The same, for each worker.
    pub worker_requests: Vec<u64>,
    /// Packets that the XDP program sent to a ring.
    pub xdp_redirected: u64,
    /// How much of each limit is in use.
    pub usage: BTreeMap<String, usize>,
    /// Counts of ordinary activity.
    pub counters: BTreeMap<String, u64>,
    /// Counts of everything discarded or refused, by reason.
    pub drops: BTreeMap<String, u64>,
}
