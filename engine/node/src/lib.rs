//! A running node: its clients, its services, and its cluster and YX drivers.
//!
//! A call starts in `client`, crosses the wire through the worker's endpoint, and reaches its
//! [`Service`] in `server`. `worker` joins the two to the worker's loop, and [`Node`] is the handle
//! for everything else. The crate `wsmp` makes part of this public.

pub mod bridge;
mod client;
mod cluster;
mod config;
mod debug;
mod directory;
pub mod encoding;
pub mod error;
mod fault;
mod handle;
mod helpers;
pub mod host;
mod key_file;
mod reports;
pub mod resolver;
mod response;
mod serve;
pub mod server;
mod stats;
mod stream;
mod worker;
mod yx;

pub use client::{
    CallContext, CallOptions, Client, ClientSetup, LocalCall, LocalClient, Pending, PendingResponse,
};
pub use client::{connect_local, wait_within};
pub use cluster::{Broadcast, Cluster, Peer};
pub use config::NodeConfig;
pub use directory::ServiceInfo;
pub use error::{Error, ErrorKind};
pub use fault::Fault;
pub use handle::{Drain, Handover, Node, SessionPage};
pub use helpers::Permit;
pub use reports::AccessLog;
pub use response::Response;
pub use serve::serve;
pub use server::{Access, OwnedRequest, Reply, Request, Responder, Service, Services};
pub use stats::{CallStats, Counter, Stats, counters};
pub use stream::{CHUNK_BYTES, Message, StreamReceiver, StreamSender};
pub use wsmp_protocol::{CallKind, CallReport, Metadata, Metric, MetricKind, SessionInfo};
pub use yx::{YxMonitor, YxSender};

debug_by_name!(
    Broadcast,
    Cluster,
    LocalCall<'_>,
    LocalClient,
    Pending,
    PendingResponse,
    Response,
    StreamReceiver,
    StreamSender,
    YxSender
);
