//! Addresses as people write them: `host:port`, `[v6]:port` or a bare host.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use crate::{DEFAULT_PORT, ValueError};

/// Where one or more servers are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ServerAddress {
    /// One address, for good.
    Numeric(SocketAddr),
    /// A host name and a port. What it stands for can change.
    Name(String, u16),
}

impl ServerAddress {
    /// Parses one, and asks no name server. A wildcard, as in a `listen` setting, means this host.
    pub fn parse(text: &str) -> Result<Self, ValueError> {
        let (host, port) = split(text, DEFAULT_PORT)?;
        let unfit = || ValueError::NotAServer(text.to_owned());
        // These take in `127.1` and `fe80::1%eth0`.
        if host.contains(':') || host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
            return as_server(first(text, DEFAULT_PORT)?).map(Self::Numeric).ok_or_else(unfit);
        }
        if port == 0 { Err(unfit()) } else { Ok(Self::Name(host.to_owned(), port)) }
    }

    /// Every address that it stands for now, IPv4 first. This may block for seconds.
    pub fn resolve(&self) -> Result<Vec<SocketAddr>, ValueError> {
        let records = match self {
            Self::Numeric(address) => return Ok(vec![*address]),
            Self::Name(host, port) => look_up(host, *port).map_err(|cause| invalid(self, cause))?,
        };
        let records: Vec<_> = records.into_iter().filter_map(as_server).collect();
        if records.is_empty() { Err(ValueError::NotAServer(self.to_string())) } else { Ok(records) }
    }
}

impl fmt::Display for ServerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Numeric(address) => address.fmt(f),
            Self::Name(host, port) => write!(f, "{host}:{port}"),
        }
    }
}

fn invalid(text: impl ToString, cause: io::Error) -> ValueError {
    ValueError::Address { text: text.to_string(), cause }
}

/// The host and the port, which is `default_port` if there is none.
fn split(text: &str, default_port: u16) -> Result<(&str, u16), ValueError> {
    let text = text.trim();
    let problem = |what: &str| invalid(text, io::Error::other(what));
    let is_ipv6 =
        |host: &str| host.split('%').next().is_some_and(|ip| ip.parse::<Ipv6Addr>().is_ok());
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') && !is_ipv6(text) => (host, Some(port)),
        // A resolver would read a port on its own as an IPv4 address in decimal.
        _ if text.bytes().all(|byte| byte.is_ascii_digit()) => ("", None),
        _ => (text, None),
    };
    let host = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
    if host.is_empty() {
        return Err(problem("the host is missing"));
    }
    if !host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:%".contains(&byte)) {
        return Err(problem("write a host's name or address, with no scheme, user or path"));
    }
    let port = port.map_or(Ok(default_port), str::parse);
    Ok((host, port.map_err(|_| problem("invalid port value"))?))
}

fn look_up(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let canonical = |address: SocketAddr| match address.ip().to_canonical() {
        ip @ IpAddr::V4(_) => SocketAddr::new(ip, port),
        IpAddr::V6(_) => address,
    };
    let mut records: Vec<_> = (host, port).to_socket_addrs()?.map(canonical).collect();
    records.sort_by_key(SocketAddr::is_ipv6);
    Ok(records)
}

/// The first address that `text` stands for now.
pub(crate) fn first(text: &str, default_port: u16) -> Result<SocketAddr, ValueError> {
    let (host, port) = split(text, default_port)?;
    let records = look_up(host, port).map_err(|cause| invalid(text.trim(), cause))?;
    records.first().copied().ok_or_else(|| invalid(text, io::Error::other("it has no address")))
}

fn as_server(mut address: SocketAddr) -> Option<SocketAddr> {
    match address.ip() {
        ip if address.port() == 0 || ip.is_multicast() => return None,
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    Some(address)
}
