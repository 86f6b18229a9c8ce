//! The files of a node: `wsmp.toml`, its keys and its certificate. `docs/reference/configuration.md` describes them.

#![forbid(unsafe_code)]

mod address;
mod application;
pub mod certificate;
mod cluster;
mod error;
mod explain;
mod init;
mod key_entry;
mod key_file;
mod key_store;
pub mod keys;
mod load;
pub mod prefixes;
mod schema;
mod secrets;
mod stamp;
#[cfg(test)]
mod tests;
mod text;
mod validate;
pub mod values;
pub mod yx;

pub use address::ServerAddress;
pub use application::{
    Destination, Outbound, Service, ServiceRef, SocketAddress, Upstream, YxChannel,
};
pub use cluster::Cluster;
pub use error::{Error, KeyError, ValueError};
pub use init::init;
pub use key_store::{KeyStore, StoredKey};
pub use load::Files;
pub use prefixes::Prefixes;
pub use schema::{Client, Config, Io, LogFormat};
pub use secrets::Secrets;
pub use stamp::Stamp;
pub use validate::{Problem, check_name};

/// The port of an address that names none.
pub const DEFAULT_PORT: u16 = 9767;
/// The name of service 0.
pub const ECHO: &str = "echo";
