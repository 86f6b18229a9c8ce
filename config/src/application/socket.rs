//! The local addresses of services and outbounds.

use std::fmt;
use std::path::PathBuf;

use crate::validate::{Problem, refuse_if, within};

/// The most connections that a tunnel carries at once, unless it has `max_connections`.
pub(super) const TUNNEL_CONNECTIONS: usize = 16_384;

/// A stream socket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SocketAddress {
    /// A path.
    Unix(PathBuf),
    /// `host:port`.
    Tcp(String),
}

impl SocketAddress {
    /// A path has a slash, or ends in `.sock`.
    pub(super) fn parse(text: &str) -> Self {
        let text = text.trim();
        let is_path = (text.contains('/') && !text.contains("://")) || text.ends_with(".sock");
        if is_path { Self::Unix(text.into()) } else { Self::Tcp(text.to_owned()) }
    }

    pub(crate) fn path_mut(&mut self) -> Option<&mut PathBuf> {
        if let Self::Unix(path) = self { Some(path) } else { None }
    }

    pub(super) fn of(socket: Option<&PathBuf>, tcp: Option<&String>) -> Option<Self> {
        socket.cloned().map(Self::Unix).or(tcp.cloned().map(Self::Tcp))
    }
}

impl fmt::Display for SocketAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => path.display().fmt(f),
            Self::Tcp(address) => address.fmt(f),
        }
    }
}

pub(super) fn check_port(setting: &str, address: Option<&String>) -> Result<(), Problem> {
    let Some(address) = address else { return Ok(()) };
    if address.trim_start().starts_with(':') && !address.contains("::") {
        let port = address.trim();
        return Err(Problem::of_table(format!(
            "`{setting}` is {address:?}, with no host; write \"127.0.0.1{port}\" for this host alone"
        )));
    }
    match address.rsplit_once(':') {
        Some((host, port)) if !host.contains('/') && port.parse::<u16>().is_ok() => Ok(()),
        _ => Err(Problem::of_table(format!("`{setting}` is {address:?}; it must be host:port"))),
    }
}

pub(super) fn check_tunnel(
    tunnel: Option<&SocketAddress>,
    max_connections: Option<usize>,
) -> Result<(), Problem> {
    refuse_if(max_connections.is_some() && tunnel.is_none(), "max_connections", "is for `tunnel`")?;
    within("max_connections", max_connections.unwrap_or(1), 1..=1 << 20)?;
    let Some(SocketAddress::Tcp(address)) = tunnel else { return Ok(()) };
    check_port("tunnel", Some(address)).map_err(|problem| {
        Problem::at(
            "tunnel",
            &format!("takes host:port, or a Unix socket's path with a slash in it: {problem}"),
        )
    })
}

pub(super) fn is_one_of<const N: usize>(are_set: [bool; N]) -> bool {
    are_set.into_iter().filter(|&is_set| is_set).count() == 1
}
