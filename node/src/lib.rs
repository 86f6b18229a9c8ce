//! A running node: its clients, its services, and its cluster and YX drivers.

#![forbid(unsafe_code)]

mod builder;
mod client;
mod cluster;
pub mod compress;
mod config;
mod debug;
mod error;
mod handle;
mod helpers;
pub mod internal;
pub mod load;
pub mod server;
mod stats;
mod worker;
mod yx;

pub use builder::{Access, ServerBuilder};
pub use client::pending::{Call, Pending};
pub use client::{Client, ClientBuilder};
pub use cluster::{Broadcast, Cluster, Peer};
pub use config::Config;
pub use error::{Error, ErrorKind};
pub use handle::Server;
pub use server::{Fault, Reply, Request, Responder, Service};
pub use stats::{Counter, Stats};
use wsmp_config::Io;
use wsmp_protocol::segment::MAX_MESSAGE as MAX_CONTENT;
pub use yx::YxSender;

debug_by_name!(
    Broadcast,
    Call<'_>,
    Client,
    ClientBuilder,
    Cluster,
    Pending,
    Server,
    ServerBuilder,
    YxSender
);
