//! What a node is for, and how its packets move.

use std::fmt;
use std::net::SocketAddr;

use wsmp_config::Io;

/// What a node is for.
#[derive(Clone, Copy, Debug)]
pub enum Role<'a> {
    /// It accepts sessions on the configured address, and may also call.
    Server,
    /// It only calls these servers, from a port of the kernel's choosing.
    Client(&'a [SocketAddr]),
}

/// The back end in use. XDP's modes are in order, from the fastest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    /// UDP sockets.
    Socket,
    /// AF_XDP, with the driver writing into our memory.
    ZeroCopy,
    /// AF_XDP, with the program in the driver and one copy.
    Copy,
    /// AF_XDP, with the program in the kernel's generic receive path.
    Generic,
}

impl Mode {
    /// The `io` setting that it belongs to.
    pub fn io(self) -> Io {
        if self == Self::Socket { Io::Socket } else { Io::Xdp }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Socket => "socket",
            Self::ZeroCopy => "zero-copy",
            Self::Copy => "native copy",
            Self::Generic => "generic",
        })
    }
}
