//! The settings of `wsmp.toml` and their defaults.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer};
use wsmp_protocol::wire::message::MAX_SERVICE;
use wsmp_protocol::{ChannelSettings, Cipher, Dscp, ServerIdentity, Settings};

use crate::certificate::Certificate;
use crate::prefixes::{self, Prefix, Prefixes};
use crate::values::{self, readers};
use crate::yx::Yx;
use crate::{Cluster, DEFAULT_PORT, ECHO, Outbound, Service, ValueError, keys};

/// Which back end moves packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Io {
    /// AF_XDP where the driver offers zero-copy, and sockets elsewhere.
    #[default]
    Auto,
    /// AF_XDP in the best mode there is, or an error.
    Xdp,
    /// UDP sockets with GSO and GRO. They need no privileges.
    Socket,
}

impl Io {
    /// Parses `auto`, `xdp` or `socket`.
    fn parse(text: &str) -> Result<Self, ValueError> {
        values::one_of(text, &[("auto", Self::Auto), ("xdp", Self::Xdp), ("socket", Self::Socket)])
    }
}

impl FromStr for Io {
    /// The library's users see this type, so it stays.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text).map_err(|error| error.to_string())
    }
}

impl fmt::Display for Io {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Xdp => "xdp",
            Self::Socket => "socket",
        })
    }
}

/// How log lines are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    /// For people.
    Text,
    /// One object on each line.
    Json,
}

readers! {
    address: SocketAddr = values::address;
    duration: Duration = values::duration;
    size: usize = values::size;
    optional_size: Option<usize> = |text| values::size(text).map(Some);
    optional_duration: Option<Duration> = |text| values::duration(text).map(Some);
    io: Io = Io::parse;
    identity: ServerIdentity = keys::parse_server_identity;
    prefix: Prefix = prefixes::parse;
    endpoint: Option<SocketAddr> = |text| match values::address(text)? {
        _ if !text.contains(':') || text.trim_end().ends_with(']') => Err(ValueError::NoPort(text.to_owned())),
        address => Ok(Some(address)),
    };
    log_format: LogFormat = |text| values::one_of(text, &[("text", LogFormat::Text), ("json", LogFormat::Json)]);
    log_level: String = |text| values::one_of(text, &["error", "warn", "info", "debug"].map(|level| (level, level))).map(str::to_owned);
}

/// Defines functions for `deserialize_with` that read a list with one of the above.
macro_rules! list_readers {
    ($($name:ident: $type:ty = $reader:literal;)*) => {$(
        pub(crate) fn $name<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<$type>, D::Error> {
            #[derive(Deserialize)]
            struct One(#[serde(deserialize_with = $reader)] $type);
            Ok(Vec::<One>::deserialize(input)?.into_iter().map(|one| one.0).collect())
        }
    )*};
}

list_readers! {
    identities: ServerIdentity = "identity";
    prefix_list: Prefix = "prefix";
}

/// In the kernel's notation, or as a list.
fn cpus<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<usize>, D::Error> {
    values::cpus(&texts(input)?.join(",")).map_err(serde::de::Error::custom)
}

/// The items of a list, or a single value, each as text.
fn texts<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let items = match toml::Value::deserialize(input)? {
        toml::Value::Array(items) => items,
        one => vec![one],
    };
    let text = |item: &toml::Value| item.as_str().map_or_else(|| item.to_string(), str::to_owned);
    Ok(items.iter().map(text).collect())
}

/// A list of names, or one.
fn ciphers<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Cipher>, D::Error> {
    values::ciphers(texts(input)?).map_err(serde::de::Error::custom)
}

fn dscp<'de, D: Deserializer<'de>>(input: D) -> Result<Dscp, D::Error> {
    let byte = |value: &toml::Value| match value {
        toml::Value::String(text) => text.trim().parse().ok(),
        other => u8::try_from(other.as_integer()?).ok(),
    };
    let steps = match toml::Value::deserialize(input)? {
        toml::Value::Table(steps) => {
            steps.iter().map(|(priority, dscp)| priority.parse().ok().zip(byte(dscp))).collect()
        }
        one => byte(&one).map(|dscp| vec![(0, dscp)]),
    };
    let wanted = "`dscp` must be from 0 to 63, or a table of those by priority, such as { 0 = 10, 200 = 46 }";
    steps.and_then(Dscp::new).ok_or_else(|| serde::de::Error::custom(wanted))
}

/// A whole `wsmp.toml`.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(missing_docs, reason = "docs/reference/configuration.md describes each setting")]
pub struct Config {
    #[serde(deserialize_with = "address")]
    pub listen: SocketAddr,
    #[serde(deserialize_with = "io")]
    pub io: Io,
    pub interface: Option<String>,
    #[serde(deserialize_with = "cpus")]
    pub cpus: Vec<usize>,
    #[serde(deserialize_with = "duration")]
    pub spin: Duration,
    pub busy_poll: bool,
    pub key_file: PathBuf,
    pub identity_file: Option<PathBuf>,
    pub control_socket: PathBuf,
    pub control_group: Option<String>,
    #[serde(deserialize_with = "endpoint")]
    pub metrics: Option<SocketAddr>,
    #[serde(deserialize_with = "log_format")]
    pub log_format: LogFormat,
    #[serde(deserialize_with = "log_level")]
    pub log_level: String,
    #[serde(deserialize_with = "duration")]
    pub slow_call: Duration,
    /// A file, or `-` for standard output.
    pub access_log: Option<PathBuf>,
    #[serde(deserialize_with = "prefix_list")]
    pub(crate) allow_from: Vec<Prefix>,
    #[serde(deserialize_with = "prefix_list")]
    pub(crate) deny_from: Vec<Prefix>,
    pub hellos_per_source: u32,
    #[serde(deserialize_with = "duration")]
    pub drain_timeout: Duration,
    #[serde(deserialize_with = "duration")]
    pub upgrade_timeout: Duration,
    #[serde(with = "Transport")]
    pub transport: Settings,
    #[serde(with = "Limits")]
    pub(crate) limits: wsmp_protocol::Limits,
    pub certificate: Option<Certificate>,
    pub client: Client,
    #[serde(rename = "service", deserialize_with = "crate::application::services")]
    pub services: Vec<Service>,
    #[serde(rename = "outbound")]
    pub outbounds: Vec<Outbound>,
    pub cluster: Option<Cluster>,
    pub yx: Option<Yx>,
}

#[derive(Deserialize)]
#[serde(remote = "Settings", default = "Settings::default", deny_unknown_fields)]
struct Transport {
    #[serde(deserialize_with = "optional_size")]
    frame_size: Option<usize>,
    #[serde(deserialize_with = "optional_size")]
    segment_size: Option<usize>,
    #[serde(deserialize_with = "size")]
    batch_bytes: usize,
    #[serde(deserialize_with = "size")]
    window: usize,
    #[serde(deserialize_with = "ciphers")]
    ciphers: Vec<Cipher>,
    #[serde(deserialize_with = "dscp")]
    dscp: Dscp,
    #[serde(deserialize_with = "duration")]
    keepalive: Duration,
    #[serde(deserialize_with = "duration")]
    idle_timeout: Duration,
    #[serde(deserialize_with = "duration")]
    dead_timeout: Duration,
    #[serde(deserialize_with = "optional_duration")]
    stream_timeout: Option<Duration>,
    #[serde(deserialize_with = "duration")]
    session_age: Duration,
    #[serde(skip)]
    features: wsmp_protocol::Features,
    #[serde(skip)]
    limits: wsmp_protocol::Limits,
}

#[derive(Deserialize)]
#[serde(
    remote = "wsmp_protocol::Limits",
    default = "wsmp_protocol::Limits::default",
    deny_unknown_fields
)]
struct Limits {
    sessions: usize,
    half_open: usize,
    #[serde(deserialize_with = "size")]
    reassembly_bytes: usize,
    #[serde(deserialize_with = "size")]
    session_reassembly_bytes: usize,
    #[serde(deserialize_with = "size")]
    reply_bytes: usize,
    #[serde(deserialize_with = "size")]
    session_reply_bytes: usize,
    running: usize,
    #[serde(deserialize_with = "size")]
    request_bytes: usize,
    #[serde(deserialize_with = "size")]
    segment_bytes: usize,
    #[serde(deserialize_with = "size")]
    peer_segment_bytes: usize,
    peer_large_messages: usize,
    #[serde(deserialize_with = "size")]
    stream_bytes: usize,
    #[serde(deserialize_with = "size")]
    stream_buffer_bytes: usize,
    #[serde(deserialize_with = "size")]
    peer_stream_buffer_bytes: usize,
    peer_requests: u64,
    peer_handshakes: u64,
    trusted_keys: Vec<String>,
}

/// The `[client]` table: how this node calls others.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(missing_docs, reason = "docs/reference/configuration.md describes each setting")]
pub struct Client {
    pub key: Option<String>,
    #[serde(deserialize_with = "identities")]
    pub server_identities: Vec<ServerIdentity>,
    #[serde(deserialize_with = "duration")]
    pub timeout: Duration,
    pub retries: u32,
    #[serde(deserialize_with = "duration")]
    pub backoff_min: Duration,
    #[serde(deserialize_with = "duration")]
    pub backoff_max: Duration,
    #[serde(deserialize_with = "duration")]
    pub failover: Duration,
}

impl Client {
    /// For a channel with these settings.
    pub fn channel(&self) -> ChannelSettings {
        ChannelSettings {
            key: self.key.clone(),
            identities: self.server_identities.clone(),
            usual_timeout: self.timeout,
            backoff_min: self.backoff_min,
            backoff_max: self.backoff_max,
            failover: self.failover,
            ..ChannelSettings::default()
        }
    }
}

impl Default for Client {
    fn default() -> Self {
        let channel = ChannelSettings::default();
        Self {
            key: channel.key,
            server_identities: channel.identities,
            timeout: channel.usual_timeout,
            retries: 32,
            backoff_min: channel.backoff_min,
            backoff_max: channel.backoff_max,
            failover: channel.failover,
        }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: ([0, 0, 0, 0], DEFAULT_PORT).into(),
            io: Io::Auto,
            interface: None,
            cpus: Vec::new(),
            spin: Duration::from_micros(200),
            busy_poll: false,
            key_file: "keys.toml".into(),
            identity_file: None,
            control_socket: "control.sock".into(),
            control_group: None,
            metrics: None,
            log_format: LogFormat::Text,
            log_level: "info".to_owned(),
            slow_call: Duration::from_secs(1),
            access_log: None,
            allow_from: Vec::new(),
            deny_from: Vec::new(),
            hellos_per_source: 50_000,
            drain_timeout: Duration::from_secs(10),
            upgrade_timeout: Duration::from_secs(600),
            transport: Settings::default(),
            limits: wsmp_protocol::Limits::default(),
            certificate: None,
            client: Client::default(),
            services: Vec::new(),
            outbounds: Vec::new(),
            cluster: None,
            yx: None,
        }
    }
}

impl Config {
    /// Which sources the node listens to.
    pub fn prefixes(&self) -> Prefixes {
        Prefixes::new(&self.allow_from, &self.deny_from)
    }

    /// The id by which other nodes know the service with this name or number.
    pub fn service_id(&self, text: &str) -> Result<u8, ValueError> {
        if self.services.iter().any(|service| service.name == text && service.has_own_id) {
            return Err(ValueError::NoId(text.to_owned()));
        }
        self.local_service_id(text)
    }

    /// This node's id for the service with this name or number.
    pub(crate) fn local_service_id(&self, text: &str) -> Result<u8, ValueError> {
        let named = self.services.iter().map(|service| (&*service.name, service.id));
        let services = [(ECHO, 0)].into_iter().chain(named);
        let by_number = text.parse().ok().filter(|&id| id <= MAX_SERVICE);
        let by_name = services.clone().find(|service| service.0 == text).map(|service| service.1);
        by_number.or(by_name).ok_or_else(|| {
            let names: Vec<_> = services.map(|service| service.0).collect();
            ValueError::Service { text: text.to_owned(), known: names.join(", ") }
        })
    }
}
