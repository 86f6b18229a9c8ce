//! Why a node could not start.

use std::io;
use std::net::SocketAddr;

/// What failed, on what, and what to do.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The settings ask for something that this host or build does not have.
    #[error("{0}")]
    Setting(String),
    /// The interface is not there, or not yet: its driver may still be loading.
    #[error("there is no interface {0:?}; `ip link` lists them")]
    NoInterface(String),
    /// The port could not be bound.
    #[error("cannot listen on {address}: {}", bind_advice(.cause))]
    Bind {
        /// What was asked for.
        address: SocketAddr,
        /// What the kernel said.
        cause: io::Error,
    },
    /// XDP could not be set up.
    #[error("cannot use XDP on {interface}: {problem}")]
    Xdp {
        /// The interface's name.
        interface: String,
        /// The cause and its fix.
        problem: String,
    },
    /// Some other resource could not be had.
    #[error("cannot start the workers: {0}")]
    System(#[from] io::Error),
}

fn bind_advice(cause: &io::Error) -> String {
    match cause.kind() {
        io::ErrorKind::AddrInUse => {
            "the port is already in use; `ss -ulpn` shows by whom".to_owned()
        }
        io::ErrorKind::AddrNotAvailable => {
            "this host has no such address; `ip address` lists them".to_owned()
        }
        io::ErrorKind::PermissionDenied => {
            "a port below 1024 needs root or CAP_NET_BIND_SERVICE".to_owned()
        }
        _ => cause.to_string(),
    }
}
