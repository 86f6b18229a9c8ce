//! The files of a node: `wsmp.toml` and its keys. `docs/configuration.md` describes them.

#![forbid(unsafe_code)]

mod error;
mod init;
pub mod keys;
mod schema;
#[cfg(test)]
mod tests;
mod text;
mod validate;
pub mod values;

pub use error::Error;
pub use init::init;
pub use schema::{Client, Config, Io, Outbound, Service, SocketAddress, Upstream};

/// The port of an address that names none.
pub const DEFAULT_PORT: u16 = 9767;
/// The name of service 0.
pub const ECHO: &str = "echo";
