//! The `[[service]]` table.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Deserializer};
use wsmp_protocol::wire::message::MAX_SERVICE;

use super::socket::{SocketAddress, TUNNEL_CONNECTIONS, check_port, check_tunnel, is_one_of};
use crate::validate::{DAY, MILLISECOND, Problem, check_name, refuse_if, within};
use crate::values::{self, readers};

/// The most connections to one service's application.
const MAX_CONNECTIONS: usize = 64;

/// Shorter than a client's default timeout, so that the caller hears the cause.
const TIMEOUT: Duration = Duration::from_millis(1500);

readers! {
    protocol_id: Option<u8> = |text| values::id(text, 0).map(Some);
    tunnel: Option<SocketAddress> = |text| Ok(Some(SocketAddress::parse(text)));
    id: u8 = |text| values::id(text, 1);
    duration: Option<Duration> = |text| values::duration(text).map(Some);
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
