//! The `[[service]]` and `[[outbound]]` tables.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Deserializer};
use wsmp_protocol::ServerIdentity;
use wsmp_protocol::wire::message::MAX_SERVICE;

use crate::validate::{DAY, MILLISECOND, Problem, check_name, refuse_if, within};
use crate::values::{self, readers};
use crate::{Config, ValueError};

/// The most connections to one service's application.
const MAX_CONNECTIONS: usize = 64;

/// The most connections that a tunnel carries at once, unless it has `max_connections`.
const TUNNEL_CONNECTIONS: usize = 16_384;

/// Shorter than a client's default timeout, so that the caller hears the cause.
const TIMEOUT: Duration = Duration::from_millis(1500);

readers! {
    protocol_id: Option<u8> = |text| values::id(text, 0).map(Some);
    channel: Option<YxChannel> = |text| match text.trim() {
        word if word.eq_ignore_ascii_case("text") => Ok(Some(YxChannel::Text)),
        number => number.parse().map(YxChannel::Binary).map(Some).map_err(|_| ValueError::Channel(text.to_owned())),
    };
    tunnel: Option<SocketAddress> = |text| Ok(Some(SocketAddress::parse(text)));
    id: u8 = |text| values::id(text, 1);
    duration: Option<Duration> = |text| values::duration(text).map(Some);
    service: Option<ServiceRef> = |text| ServiceRef::parse(text).map(Some);
}

/// A `[[service]]`: an application that the node passes requests to.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(missing_docs, reason = "docs/reference/configuration.md describes each setting")]
pub struct Service {
    pub name: String,
    #[serde(default, deserialize_with = "id")]
    pub id: u8,
    /// The file gives no id, so other nodes may have another for it.
    #[serde(skip)]
    pub(crate) has_own_id: bool,
    #[serde(default, deserialize_with = "protocol_id")]
    pub protocol_id: Option<u8>,
    pub(crate) socket: Option<PathBuf>,
    tcp: Option<String>,
    http: Option<String>,
    grpc: Option<String>,
    #[serde(default, deserialize_with = "tunnel")]
    pub tunnel: Option<SocketAddress>,
    #[serde(default)]
    pub proxy_protocol: bool,
    max_connections: Option<usize>,
    pub content_type: Option<String>,
    #[serde(default)]
    pub preserve_host: bool,
    pub allow: Option<Vec<String>>,
    #[serde(default)]
    pub compress: bool,
    #[serde(default)]
    pub parity: bool,
    #[serde(default)]
    pub strict: bool,
    #[serde(default)]
    pub context: bool,
    #[serde(default)]
    pub caller: bool,
    #[serde(rename = "timeout", default, deserialize_with = "duration")]
    pub stated_timeout: Option<Duration>,
    #[serde(default = "one")]
    pub connections: usize,
}

/// Reads the services, and gives each that has no id the highest that is free.
pub(crate) fn services<'de, D: Deserializer<'de>>(list: D) -> Result<Vec<Service>, D::Error> {
    let mut services = Vec::<Service>::deserialize(list)?;
    let stated = Vec::from_iter(services.iter().map(|service| service.id));
    let mut free = (1..=MAX_SERVICE).rev().filter(|id| !stated.contains(id));
    for service in services.iter_mut().filter(|service| service.id == 0) {
        service.has_own_id = true;
        service.id = free.next().unwrap_or(0);
        // The id may change with the next reload, so the application must not see it.
        if service.socket.is_some() || service.tcp.is_some() {
            service.protocol_id.get_or_insert(0);
        }
    }
    Ok(services)
}

fn one() -> usize {
    1
}

/// An `[[outbound]]`: a socket through which applications call other nodes.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(missing_docs, reason = "docs/reference/configuration.md describes each setting")]
pub struct Outbound {
    name: Option<String>,
    pub(crate) socket: Option<PathBuf>,
    tcp: Option<String>,
    http: Option<String>,
    #[serde(default, deserialize_with = "tunnel")]
    pub tunnel: Option<SocketAddress>,
    max_connections: Option<usize>,
    pub to: Destination,
    #[serde(default)]
    hosts: Vec<String>,
    #[serde(default, deserialize_with = "service")]
    pub service: Option<ServiceRef>,
    #[serde(default, deserialize_with = "service")]
    pub protocol_0: Option<ServiceRef>,
    #[serde(default, deserialize_with = "crate::schema::identities")]
    pub server_identities: Vec<ServerIdentity>,
    #[serde(default, deserialize_with = "channel")]
    pub channel: Option<YxChannel>,
    #[serde(default)]
    pub strict: bool,
    #[serde(default)]
    pub wait_for_ready: bool,
}

/// What an outbound's messages are sent to YX peers as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum YxChannel {
    /// Text, which has no channel.
    Text,
    /// Binary messages on this one.
    Binary(u16),
}

/// A service of another node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ServiceRef {
    /// By its id.
    Id(u8),
    /// By the name that its server knows.
    Name(String),
}

impl ServiceRef {
    /// Parses an id or a name.
    pub fn parse(text: &str) -> Result<Self, ValueError> {
        let id = text.parse().ok().filter(|&id| id <= MAX_SERVICE).map(Self::Id);
        let name = || check_name(text).ok().map(|()| Self::Name(text.to_owned()));
        id.or_else(name).ok_or_else(|| ValueError::ServiceRef(text.to_owned()))
    }
}

/// Where an outbound socket leads.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "WordOrList")]
pub enum Destination {
    /// Calls go to these addresses.
    Nodes(Vec<String>),
    /// One-way messages are broadcast to the cluster.
    Cluster,
    /// One-way messages are sent as YX.
    Yx,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "`to` must be a list of addresses, \"cluster\" or \"yx\"")]
enum WordOrList {
    Word(String),
    List(Vec<String>),
}

impl TryFrom<WordOrList> for Destination {
    type Error = Problem;

    fn try_from(written: WordOrList) -> Result<Self, Problem> {
        match written {
            WordOrList::List(list) if list.is_empty() => {
                Err(Problem::of_table("`to` needs at least one address"))
            }
            WordOrList::List(addresses) => Ok(Self::Nodes(addresses)),
            WordOrList::Word(word) => {
                let known =
                    values::one_of(&word, &[("cluster", &Self::Cluster), ("yx", &Self::Yx)]);
                let advice = format!("write addresses as a list, such as [{word:?}]");
                known.cloned().map_err(|problem| Problem::of_table(format!("{problem}; {advice}")))
            }
        }
    }
}

/// A stream socket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SocketAddress {
    /// A path.
    Unix(PathBuf),
    /// `host:port`.
    Tcp(String),
}

/// How a service's application is reached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Upstream {
    /// A socket that speaks LibraNet.
    LibraNet(SocketAddress),
    /// The URL of an HTTP/1.1 server.
    Http(String),
    /// `host:port` of a gRPC server.
    Grpc(String),
    /// Any server, whose bytes are passed on as they are.
    Tunnel(SocketAddress),
}

impl SocketAddress {
    /// A path has a slash, or ends in `.sock`.
    fn parse(text: &str) -> Self {
        let text = text.trim();
        let is_path = (text.contains('/') && !text.contains("://")) || text.ends_with(".sock");
        if is_path { Self::Unix(text.into()) } else { Self::Tcp(text.to_owned()) }
    }

    pub(crate) fn path_mut(&mut self) -> Option<&mut PathBuf> {
        if let Self::Unix(path) = self { Some(path) } else { None }
    }

    fn of(socket: Option<&PathBuf>, tcp: Option<&String>) -> Option<Self> {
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

fn check_port(setting: &str, address: Option<&String>) -> Result<(), Problem> {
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

fn check_tunnel(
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

impl Service {
    /// The most connections that its tunnel carries at once.
    pub fn max_connections(&self) -> usize {
        self.max_connections.unwrap_or(TUNNEL_CONNECTIONS)
    }

    /// The one of `socket`, `tcp`, `http`, `grpc` and `tunnel` that is set.
    pub fn upstream(&self) -> Upstream {
        let socket =
            SocketAddress::of(self.socket.as_ref(), self.tcp.as_ref()).map(Upstream::LibraNet);
        let other = socket.or(self.grpc.clone().map(Upstream::Grpc));
        let other = other.or(self.tunnel.clone().map(Upstream::Tunnel));
        other.unwrap_or_else(|| Upstream::Http(self.http.clone().unwrap_or_default()))
    }

    /// Whether its application speaks HTTP or gRPC.
    pub fn is_http(&self) -> bool {
        self.http.is_some() || self.grpc.is_some()
    }

    /// Its `timeout`, or the default.
    pub fn timeout(&self) -> Duration {
        self.stated_timeout.unwrap_or(TIMEOUT)
    }

    pub(crate) fn validate(&self) -> Result<(), Problem> {
        check_name(&self.name)?;
        within("timeout", self.timeout(), MILLISECOND..=DAY)?;
        within("connections", self.connections, 1..=MAX_CONNECTIONS)?;
        let is_http = self.is_http();
        let on_demand = "is for `socket` and `tcp`; HTTP opens them as it needs them";
        refuse_if(self.connections > 1 && is_http, "connections", on_demand)?;
        let not_strict = "is for `socket` and `tcp`, without `strict`";
        refuse_if(self.context && (self.strict || is_http), "context", not_strict)?;
        refuse_if(self.caller && (self.strict || is_http), "caller", not_strict)?;
        refuse_if(
            self.protocol_id.is_some() && is_http,
            "protocol_id",
            "is for `socket` and `tcp`",
        )?;
        refuse_if(self.preserve_host && !is_http, "preserve_host", "is for `http` and `grpc`")?;
        if let Some(kind) = &self.content_type {
            refuse_if(self.http.is_none(), "content_type", "is for `http`")?;
            let is_printable = kind.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic());
            let wanted = "must be a media type, such as \"application/json\"";
            refuse_if(!kind.contains('/') || !is_printable, "content_type", wanted)?;
        }
        let Self { socket, tcp, http, grpc, tunnel, .. } = self;
        check_tunnel(tunnel.as_ref(), self.max_connections)?;
        refuse_if(self.proxy_protocol && tunnel.is_none(), "proxy_protocol", "is for `tunnel`")?;
        let for_messages = [
            ("connections", self.connections > 1),
            ("context", self.context),
            ("caller", self.caller),
            ("strict", self.strict),
            ("protocol_id", self.protocol_id.is_some()),
            ("compress", self.compress),
            ("parity", self.parity),
        ];
        for (setting, is_set) in for_messages {
            refuse_if(
                is_set && tunnel.is_some(),
                setting,
                "is not for `tunnel`, which passes bytes on as they are",
            )?;
        }
        let ways =
            [socket.is_some(), tcp.is_some(), http.is_some(), grpc.is_some(), tunnel.is_some()];
        check_port("tcp", tcp.as_ref())?;
        check_port("grpc", grpc.as_ref())?;
        let problem = match http {
            _ if !is_one_of(ways) => {
                "it needs exactly one of `socket`, `tcp`, `http`, `grpc` and `tunnel`"
            }
            Some(url) if !url.trim().to_ascii_lowercase().starts_with("http://") => {
                "`http` must begin with http://"
            }
            _ => return Ok(()),
        };
        Err(Problem::of_table(problem))
    }
}

/// Whether `text` is a name or an address, as a URL has it.
fn is_host(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    let bracketed = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    bracketed.is_some_and(|address| address.parse::<Ipv6Addr>().is_ok())
        || (!text.is_empty() && text.bytes().all(is_plain))
}

fn is_one_of<const N: usize>(are_set: [bool; N]) -> bool {
    are_set.into_iter().filter(|&is_set| is_set).count() == 1
}

impl Outbound {
    /// The most connections that its tunnel carries at once.
    pub fn max_connections(&self) -> usize {
        self.max_connections.unwrap_or(TUNNEL_CONNECTIONS)
    }

    /// The one of `socket`, `tcp`, `http` and `tunnel` that is set.
    pub fn address(&self) -> SocketAddress {
        SocketAddress::of(self.socket.as_ref(), self.tcp.as_ref().or(self.http.as_ref()))
            .or(self.tunnel.clone())
            .expect("validation requires one of the four")
    }

    /// What its figures and log lines call it: its `name`, or else its address with any first host.
    pub fn label(&self) -> String {
        let is_odd =
            |character: char| !character.is_ascii_alphanumeric() && !"-_./:[]".contains(character);
        let host = self.hosts().next().map_or(String::new(), |host| format!("/{host}"));
        self.name
            .clone()
            .unwrap_or_else(|| format!("{}{host}", self.address()).replace(is_odd, "_"))
    }

    /// The hosts whose requests it takes, in lower case and with no final dot. With none, it takes all.
    pub fn hosts(&self) -> impl Iterator<Item = String> {
        self.hosts.iter().map(|host| host.trim().trim_end_matches('.').to_ascii_lowercase())
    }

    /// Whether its applications speak HTTP or gRPC.
    pub fn is_http(&self) -> bool {
        self.http.is_some()
    }

    /// Whether it and `other` are served on one socket. Each with port 0 gets a port of its own.
    pub fn shares_socket_with(&self, other: &Self) -> bool {
        self.address() == other.address() && !self.address().to_string().ends_with(":0")
    }

    pub(crate) fn check_beside(&self, other: &Self) -> Result<(), Problem> {
        if !self.shares_socket_with(other) {
            return Ok(());
        }
        if self.hosts.is_empty() || other.hosts.is_empty() {
            let advice = if self.is_http() { "; give each of them `hosts`" } else { "" };
            return Err(Problem::of_table(format!("another outbound has this address{advice}")));
        }
        match self.hosts().find(|host| other.hosts().any(|theirs| theirs == *host)) {
            Some(host) => Err(Problem::at(
                "hosts",
                &format!("has {host:?}, as does another outbound at this address"),
            )),
            None => Ok(()),
        }
    }

    pub(crate) fn validate(&self, config: &Config) -> Result<(), Problem> {
        self.name.as_deref().map_or(Ok(()), check_name)?;
        check_port("tcp", self.tcp.as_ref())?;
        check_port("http", self.http.as_ref())?;
        refuse_if(!self.hosts.is_empty() && !self.is_http(), "hosts", "is for `http`")?;
        if let Some(host) = self.hosts().find(|host| !is_host(host)) {
            let what =
                format!("has {host:?}; write each name in full, with no scheme, port or path");
            return Err(Problem::at("hosts", &what));
        }
        check_tunnel(self.tunnel.as_ref(), self.max_connections)?;
        let is_tunnel = self.tunnel.is_some();
        let problem = match self.to {
            _ if !is_one_of([
                self.socket.is_some(),
                self.tcp.is_some(),
                self.is_http(),
                is_tunnel,
            ]) =>
            {
                "it needs exactly one of `socket`, `tcp`, `http` and `tunnel`"
            }
            _ if is_tunnel && self.service.is_none() => {
                "`tunnel` needs `service`, the name or id that its connections go to"
            }
            _ if self.is_http() && self.service.is_none() => {
                "`http` needs `service`, the name or id that its requests go to"
            }
            _ if (self.is_http() || is_tunnel) && self.strict => {
                "`strict` is for `socket` and `tcp`"
            }
            _ if !self.is_http() && self.wait_for_ready => "`wait_for_ready` is for `http`",
            Destination::Cluster | Destination::Yx if self.service.is_some() => {
                "`service` needs a list of addresses in `to`"
            }
            Destination::Cluster | Destination::Yx if !self.server_identities.is_empty() => {
                "`server_identities` needs a list of addresses in `to`"
            }
            Destination::Cluster | Destination::Nodes(_) if self.channel.is_some() => {
                "`channel` needs `to = \"yx\"`"
            }
            _ if self.protocol_0.is_some()
                && (self.service.is_some() || !matches!(self.to, Destination::Nodes(_))) =>
            {
                "`protocol_0` needs a list of addresses in `to`, and no `service`"
            }
            Destination::Cluster if config.cluster.is_none() => {
                "`to = \"cluster\"` needs a [cluster] table"
            }
            Destination::Yx if config.yx.is_none() => "`to = \"yx\"` needs a [yx] table",
            _ => return Ok(()),
        };
        Err(Problem::of_table(problem))
    }
}
