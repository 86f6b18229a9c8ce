//! The `[[outbound]]` table.

use std::net::Ipv6Addr;
use std::path::PathBuf;

use serde::Deserialize;
use wsmp_protocol::ServerIdentity;
use wsmp_protocol::wire::message::MAX_SERVICE;

use super::socket::{SocketAddress, TUNNEL_CONNECTIONS, check_port, check_tunnel, is_one_of};
use crate::validate::{Problem, check_name, refuse_if};
use crate::values::{self, readers};
use crate::{Config, ValueError};

readers! {
    channel: Option<YxChannel> = |text| match text.trim() {
        word if word.eq_ignore_ascii_case("text") => Ok(Some(YxChannel::Text)),
        number => number.parse().map(YxChannel::Binary).map(Some).map_err(|_| ValueError::Channel(text.to_owned())),
    };
    tunnel: Option<SocketAddress> = |text| Ok(Some(SocketAddress::parse(text)));
    service: Option<ServiceRef> = |text| ServiceRef::parse(text).map(Some);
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

/// Whether `text` is a name or an address, as a URL has it.
fn is_host(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    let bracketed = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    bracketed.is_some_and(|address| address.parse::<Ipv6Addr>().is_ok())
        || (!text.is_empty() && text.bytes().all(is_plain))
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
