//! What a node can be asked, and what it answers. Scripts rely on the answers' field names.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::Calls;

/// What a node can be asked.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// Answered with a [`Status`].
    Status,
    /// Answered with the [`SessionPage`] at this place; the first is at `(0, 0)`.
    Sessions((usize, usize)),
    /// Answered with whether the key file has a key with this name or fingerprint, valid or not.
    HasKey(String),
    /// Answered with how many of these sessions there were.
    Close(Vec<u64>),
    /// Read the configuration and keys again. Answered with [`Reloaded`].
    Reload,
    /// Read only the keys again, so that a mistake in the configuration cannot hold up a revocation.
    ReloadKeys,
    /// Finish accepted work and exit.
    Drain,
    /// Start the binary that is now at the node's path, and leave the node to it. Answered with
    /// [`Upgraded`] or [`NotUpgraded`].
    Upgrade,
    /// Switch to this back end. Answered with a [`Status`].
    Io(String),
    /// Answered with each [`Peer`] of its cluster.
    Peers,
    /// Answered once another member has it.
    Broadcast {
        /// The service's id.
        service: u8,
        /// The content.
        base64: String,
    },
}

/// A running node's state.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// The node's version.
    pub version: String,
    /// Its process. A node of release 2 does not say, and cannot be upgraded in place.
    #[serde(default)]
    pub pid: Option<u32>,
    /// The processes from before an upgrade that are still finishing their work.
    #[serde(default)]
    pub predecessors: Vec<u32>,
    /// The address that it is bound to.
    pub listen: SocketAddr,
    /// The address of its metrics endpoint.
    pub metrics: Option<SocketAddr>,
    /// `"xdp"` or `"socket"`.
    pub io: String,
    /// `"zero-copy"`, `"native copy"` or `"generic"`; null on sockets.
    pub xdp_mode: Option<String>,
    /// Whether every thread runs.
    pub healthy: bool,
    /// Whether it is finishing its work in order to exit.
    pub draining: bool,
    /// The time since it started.
    pub uptime_seconds: u64,
    /// Established sessions, incoming and outgoing.
    pub sessions: usize,
    /// The sessions by their key exchange: `X25519MLKEM768` with certificates, and `X25519` without.
    #[serde(default)]
    pub key_exchanges: BTreeMap<String, usize>,
    /// Its own certificate, if it has one.
    #[serde(default)]
    pub certificate: Option<CertificateStatus>,
    /// Requests and one-way messages executed so far.
    pub requests: u64,
    /// Packets that the XDP program sent to a ring.
    pub xdp_redirected: u64,
    /// Each worker's part.
    pub workers: Vec<WorkerStatus>,
    /// Each service's requests. A node of release 1 does not say.
    #[serde(default)]
    pub services: Vec<Calls>,
    /// Each outbound's calls, by server.
    #[serde(default)]
    pub outbounds: Vec<Calls>,
    /// The connections of each service and outbound that is a tunnel.
    #[serde(default)]
    pub tunnels: Vec<crate::Tunnel>,
    /// How much of each limit is in use.
    pub usage: BTreeMap<String, usize>,
    /// Counts of ordinary activity.
    pub counters: BTreeMap<String, u64>,
    /// Counts of everything discarded or refused, by reason.
    pub drops: BTreeMap<String, u64>,
    /// What each counter means, for the metrics.
    #[serde(skip)]
    pub help: BTreeMap<&'static str, &'static str>,
    /// Sessions that have a congestion window, for the metrics.
    #[serde(skip)]
    pub congested: Vec<Session>,
}

/// The certificate that a node shows its peers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CertificateStatus {
    /// Its SPIFFE id.
    pub identity: String,
    /// When the first certificate of its chain expires, as in RFC 3339.
    pub expires: String,
    /// The time until then, which is negative afterwards.
    pub seconds_left: i64,
    /// Whether every peer must have one too.
    pub required: bool,
    /// The key exchange of its sessions.
    pub key_exchange: String,
    /// Why the files that are there now are not in use, if they are not.
    pub problem: Option<String>,
}

/// One worker's part of a [`Status`]. All but `sessions` count from the start.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[expect(missing_docs, reason = "they are the counters of the same names")]
pub struct WorkerStatus {
    pub sessions: usize,
    pub requests: u64,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    pub bytes_resent: u64,
    pub round_trips: u64,
    pub round_trip_nanos: u64,
    pub drops: u64,
}

/// Some of a node's sessions.
#[derive(Debug, Serialize, Deserialize)]
pub struct SessionPage {
    /// Perhaps none, even if more follow.
    pub sessions: Vec<Session>,
    /// The place of the next page.
    pub next: Option<(usize, usize)>,
}

/// One session.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "docs/reference/commands.md describes the fields")]
pub struct Session {
    pub id: String,
    pub peer: SocketAddr,
    pub direction: String,
    pub key: String,
    pub fingerprint: String,
    pub worker: u8,
    pub age_seconds: u64,
    pub round_trip_us: f64,
    pub paced: bool,
    /// The largest frame that it sends. A node of release 2 does not say.
    #[serde(default)]
    pub frame_size: Option<usize>,
    /// A node of release 2 leaves this field and the next out.
    #[serde(default)]
    pub congestion_window_bytes: Option<usize>,
    #[serde(default)]
    pub reductions: Reductions,
    /// What seals its envelopes. A node of release 1 does not say.
    #[serde(default)]
    pub cipher: String,
    /// A node of release 2 leaves this field and the next out.
    #[serde(default)]
    pub identity: Option<String>,
    #[serde(default)]
    pub key_exchange: String,
    pub requests: u64,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    pub bytes_resent: u64,
}

/// How often a session has reduced its congestion window.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Reductions {
    /// For lost frames.
    pub loss: u64,
    /// For ECN marks.
    pub ecn: u64,
    /// How often a reduction was taken back.
    pub undone: u64,
}

/// A member of the node's cluster.
#[derive(Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "docs/reference/commands.md describes the fields")]
pub struct Peer {
    pub address: SocketAddr,
    pub state: String,
    pub zone: String,
    pub this_node: bool,
    pub source: bool,
    pub subscriber: bool,
}

/// The outcome of a reload that was applied.
#[derive(Debug, Serialize, Deserialize)]
pub struct Reloaded {
    /// Settings that differ in the file, and keep their old value until the node is restarted.
    pub needs_restart: Vec<String>,
}

/// The outcome of an upgrade that has succeeded.
#[derive(Debug, Serialize, Deserialize)]
pub struct Upgraded {
    /// The process that serves now.
    pub pid: u32,
    /// Its version.
    pub version: String,
    /// The process that it has replaced.
    pub previous_pid: u32,
}

/// Why an upgrade has failed. The old process goes on serving.
#[derive(Debug, Serialize, Deserialize)]
pub struct NotUpgraded {
    /// In words.
    pub cause: String,
    /// Whether the configuration is at fault.
    pub is_usage: bool,
}
