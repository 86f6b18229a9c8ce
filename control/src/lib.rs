//! Reaching a running node: the control socket, and the metrics and health endpoints.

#![forbid(unsafe_code)]

mod calls;
mod exposition;
mod listeners;
mod messages;
mod metrics;
mod socket;
mod socket_file;
mod tunnels;

pub use calls::{Calls, GRPC_CODES};
pub use listeners::{Listeners, Listening};
pub use messages::{
    CertificateStatus, Command, NotUpgraded, Peer, Reductions, Reloaded, Session, SessionPage,
    Status, Upgraded, WorkerStatus,
};
pub use metrics::MetricsEndpoint;
pub use socket::{Control, Refusal, ask, is_running};
pub use socket_file::connect;
pub use tunnels::Tunnel;
