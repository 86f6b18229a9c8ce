//! Who is measured, and on what.

use serde::{Deserialize, Serialize};

/// The two ends, as hosts of a link.
pub const SERVER: usize = 0;
pub const CLIENT: usize = 1;

pub const GROUPS: [&str; 23] = [
    "apps",
    "grpc",
    "redis",
    "redis-new",
    "python",
    "languages",
    "sizes",
    "fan-in",
    "sparse",
    "busy",
    "on",
    "off",
    "cloud",
    "jumbo",
    "busy-poll",
    "busy-jumbo",
    "loss",
    "sharing",
    "stalls",
    "downloads",
    "curve",
    "memory",
    "idle",
];
/// Bytes, and requests in flight.
pub const SHAPES: [(usize, usize); 5] = [(64, 1), (64, 256), (1024, 256), (8192, 64), (64_000, 16)];
/// The sizes and numbers in flight on the links that are like a cloud's.
pub const CLOUD_SHAPES: [(usize, usize); 4] = [(64, 1), (64, 256), (1024, 256), (64_000, 16)];
/// The sizes and numbers in flight for the library and the daemons.
pub const APP_SHAPES: [(usize, usize); 5] =
    [(64, 1), (64, 256), (1024, 256), (70_000, 16), (1_000_000, 4)];
/// The sizes and numbers in flight for gRPC.
pub const GRPC_SHAPES: [(usize, usize); 3] = [(64, 1), (64, 64), (64, 256)];
/// The sizes of values, and the numbers of clients, for Redis.
pub const REDIS_SHAPES: [(usize, usize); 3] = [(64, 1), (64, 50), (256_000, 4)];
pub const REDIS_WAYS: [Contestant; 4] = [Redis, RedisTunnel, RedisTlsProxies, RedisProxyFloor];
/// The sizes and numbers in flight for Python.
pub const PYTHON_SHAPES: [(usize, usize); 2] = [(64, 1), (64, 64)];
/// The sizes and numbers in flight for C and Go.
pub const LANGUAGE_SHAPES: [(usize, usize); 2] = [(64, 1), (64, 256)];
pub const LANGUAGES: [Contestant; 5] = [C, Library, Socket, Go, GrpcGo];
/// From small to the largest, with each side of the step from one envelope to several. They double
/// where the open calls outgrow the processor's cache, so that a slope there can be told from a cliff.
pub const SIZE_SHAPES: [(usize, usize); 9] = [
    (1024, 256),
    (8192, 64),
    (64_000, 16),
    (70_000, 16),
    (256 << 10, 8),
    (1_000_000, 4),
    (2 << 20, 2),
    (4 << 20, 2),
    (8 << 20, 2),
];
pub const SIZE_CONTESTANTS: [Contestant; 4] = [Library, Socket, Http2, Tls];
/// As many sessions or connections as calls.
pub const FAN_IN: (usize, usize) = (64, 1000);
/// Offered requests per second, for the latency curve.
const RATES: [u64; 6] = [10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Contestant {
    Xdp,
    Socket,
    Quic,
    Grpc,
    Tls,
    XdpFloor,
    MmsgFloor,
    GsoFloor,
    Http2,
    Library,
    LibraryTokio,
    AsyncService,
    Daemons,
    TlsTasks,
    TaskFloor,
    RelayFloor,
    Tonic,
    GrpcNodes,
    GrpcProxies,
    ProxyFloor,
    TonicFloor,
    SocketGcm,
    SocketJumbo,
    SocketToXdpJumbo,
    XdpBusyPoll,
    OwnPortsToXdp,
    OwnPortsToSocket,
    OwnPortsFloor,
    Python,
    Grpcio,
    C,
    Go,
    GrpcGo,
    GrpcTunnel,
    GrpcTlsProxies,
    Redis,
    RedisTunnel,
    RedisTlsProxies,
    RedisProxyFloor,
}

use Contestant::*;

pub const PROTOCOLS: [Contestant; 5] = [Xdp, Socket, Quic, Grpc, Tls];
pub const FLOORS: [Contestant; 3] = [XdpFloor, MmsgFloor, GsoFloor];

impl Contestant {
    pub fn label(self) -> &'static str {
        match self {
            Xdp => "wsmp, XDP",
            Socket => "wsmp, socket",
            Quic => "QUIC",
            Grpc => "gRPC",
            Tls => "pipelined TLS",
            XdpFloor => "AF_XDP floor",
            MmsgFloor => "sendmmsg floor",
            GsoFloor => "GSO floor",
            Http2 => "HTTP/2",
            Library => "library",
            LibraryTokio => "library, tokio",
            AsyncService => "library, async service",
            Daemons => "daemons",
            TlsTasks => "pipelined TLS, in tasks",
            TaskFloor => "task floor",
            RelayFloor => "relay floor",
            SocketGcm => "wsmp, socket, AES-GCM",
            SocketJumbo => "wsmp, socket, `frame_size = 8972`",
            SocketToXdpJumbo => "wsmp, socket to XDP, `frame_size = 8972`",
            XdpBusyPoll => "wsmp, XDP, busy polling",
            OwnPortsToXdp => "a socket each, to XDP",
            OwnPortsToSocket => "a socket each, to a socket",
            OwnPortsFloor => "a socket each, to the AF_XDP floor",
            Python => "Python package",
            Grpcio => "grpcio",
            C => "C library",
            Go => "Go package",
            GrpcGo => "grpc-go",
            Tonic => "wsmp-tonic",
            TonicFloor => "tonic floor",
            GrpcNodes => "gRPC through two nodes",
            GrpcProxies => "gRPC through two HAProxy",
            ProxyFloor | RedisProxyFloor => "proxy floor",
            GrpcTunnel => "gRPC through a tunnel",
            GrpcTlsProxies => "gRPC through two HAProxy in TCP mode",
            Redis => "Redis, direct and without TLS",
            RedisTunnel => "Redis through a tunnel",
            RedisTlsProxies => "Redis through two HAProxy",
        }
    }

    /// Its name on a command line.
    pub fn argument(self) -> String {
        clap::ValueEnum::to_possible_value(&self).expect("none is skipped").get_name().to_owned()
    }

    /// If it is `wsmp bench` against `wsmp serve`: their configuration, and the back end of the
    /// server and of the client.
    pub fn engine(self) -> Option<(&'static str, [&'static str; 2])> {
        match self {
            Xdp => Some(("wsmp.toml", ["xdp"; 2])),
            Socket => Some(("wsmp.toml", ["socket"; 2])),
            SocketGcm => Some(("gcm.toml", ["socket"; 2])),
            SocketJumbo => Some(("jumbo.toml", ["socket"; 2])),
            SocketToXdpJumbo => Some(("jumbo.toml", ["xdp", "socket"])),
            XdpBusyPoll => Some(("busy-poll.toml", ["xdp"; 2])),
            _ => None,
        }
    }

    /// If it passes through two nodes or two HAProxy: how their settings' files begin and end.
    pub fn middle(self) -> Option<(&'static str, &'static str)> {
        match self {
            GrpcNodes => Some(("grpc", "toml")),
            GrpcTunnel | RedisTunnel => Some(("tunnel", "toml")),
            GrpcProxies => Some(("haproxy", "cfg")),
            GrpcTlsProxies | RedisTlsProxies => Some(("tls", "cfg")),
            ProxyFloor | RedisProxyFloor => Some(("tcp", "cfg")),
            _ => None,
        }
    }

    /// Whether it never sleeps, so that a spinner beside it can only hinder it.
    pub fn polls(self) -> bool {
        FLOORS.contains(&self)
            || matches!(self, Tls | TlsTasks | TaskFloor | RelayFloor | OwnPortsFloor)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Case {
    /// One of [`GROUPS`]; it also says which network is used.
    pub group: String,
    pub size: usize,
    pub in_flight: usize,
    pub rate: Option<u64>,
}

impl Case {
    pub fn new(group: &str, (size, in_flight): (usize, usize)) -> Self {
        Self { group: group.to_owned(), size, in_flight, rate: None }
    }

    /// One call each millisecond, with sleep between them.
    pub fn sparse() -> Self {
        Self { rate: Some(1000), ..Self::new("sparse", (64, 1)) }
    }

    /// Whether a contestant is judged by its latency here, and not by its rate.
    pub fn is_about_latency(&self) -> bool {
        self.rate.is_some() || (self.in_flight == 1 && self.group != "busy")
    }

    pub fn label(&self) -> String {
        let size = match self.size {
            1_000_000 => "1 MB".to_owned(),
            size @ (64_000 | 70_000 | 256_000) => format!("{},000 B", size / 1000),
            size if size % (1 << 20) == 0 => format!("{} MiB", size >> 20),
            size if size % 1024 == 0 => format!("{} KiB", size / 1024),
            size => format!("{size} B"),
        };
        format!(
            "{size} × {}{}",
            self.in_flight,
            match self.group.as_str() {
                "loss" => ", 1% loss",
                "fan-in" => ", fan-in",
                "redis-new" => ", a new connection for each",
                _ => "",
            }
        )
    }
}

pub fn redis_cases() -> [Case; 4] {
    let [one, many, large] = REDIS_SHAPES.map(|shape| Case::new("redis", shape));
    [one, many, Case::new("redis-new", REDIS_SHAPES[0]), large]
}

/// One round, in order. The contestants of a case follow one another, so they meet the same machine.
pub fn matches() -> Vec<(Case, Contestant)> {
    let mut matches = Vec::new();
    let mut add = |case: Case, contestants: &[Contestant]| {
        matches.extend(contestants.iter().map(|&who| (case.clone(), who)))
    };
    for group in ["on", "off"] {
        for shape in SHAPES {
            add(Case::new(group, shape), &PROTOCOLS);
            add(Case::new(group, shape), if group == "on" { &[SocketGcm] } else { &[] });
            // A floor joins no packets, so a longer message has to arrive in one burst.
            let in_one_burst = if group == "on" { &[GsoFloor][..] } else { &[] };
            add(Case::new(group, shape), if shape.0 <= 1024 { &FLOORS } else { in_one_burst });
        }
    }
    for shape in CLOUD_SHAPES {
        add(Case::new("cloud", shape), &[Xdp, Socket]);
        add(Case::new("jumbo", shape), &[Xdp, Socket, SocketJumbo]);
        add(Case::new("busy-poll", shape), &[Xdp, XdpBusyPoll]);
    }
    add(Case::new("busy-jumbo", CLOUD_SHAPES[3]), &[SocketToXdpJumbo, SocketJumbo]);
    add(Case::new("loss", (1024, 32)), &PROTOCOLS);
    let [one, small, medium, large, huge] = APP_SHAPES.map(|shape| Case::new("apps", shape));
    add(one, &[Socket, Library, LibraryTokio, AsyncService, Daemons, RelayFloor, Tls, Http2, Grpc]);
    add(
        small,
        &[
            Socket,
            Library,
            AsyncService,
            TaskFloor,
            Daemons,
            RelayFloor,
            Tls,
            TlsTasks,
            Http2,
            Grpc,
        ],
    );
    add(medium, &[Library, Daemons, Tls, Http2, Grpc]);
    add(large, &[Library, Http2]);
    add(huge, &[Library, Http2]);
    let [one, some, many] = GRPC_SHAPES.map(|shape| Case::new("grpc", shape));
    add(
        one,
        &[Tonic, TonicFloor, Grpc, GrpcNodes, GrpcProxies, GrpcTunnel, GrpcTlsProxies, ProxyFloor],
    );
    add(some, &[GrpcNodes, GrpcProxies, GrpcTunnel, GrpcTlsProxies, ProxyFloor]);
    add(many, &[Tonic, TonicFloor, Grpc]);
    redis_cases().into_iter().for_each(|case| add(case, &REDIS_WAYS));
    PYTHON_SHAPES.into_iter().for_each(|shape| add(Case::new("python", shape), &[Python, Grpcio]));
    LANGUAGE_SHAPES.into_iter().for_each(|shape| add(Case::new("languages", shape), &LANGUAGES));
    SIZE_SHAPES.into_iter().for_each(|shape| add(Case::new("sizes", shape), &SIZE_CONTESTANTS));
    add(
        Case::new("fan-in", FAN_IN),
        &[Xdp, Socket, OwnPortsToXdp, OwnPortsToSocket, OwnPortsFloor, Quic, Grpc, Tls],
    );
    add(Case::sparse(), &[Library, LibraryTokio, Daemons]);
    add(Case::new("busy", (64, 1)), &[Library, LibraryTokio, Http2]);
    for rate in RATES {
        let contestants = if rate <= 300_000 { &PROTOCOLS[..] } else { &[Xdp, Socket, Tls] };
        add(Case { rate: Some(rate), ..Case::new("curve", (64, 1024)) }, contestants);
    }
    matches
}
